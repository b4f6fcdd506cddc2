"""Paths that each have other parameters: path i takes draw i, and the draws repeat."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxepi.model.draws import Draws, draw_count, with_draw
from jaxepi.model.model import Model

Result = TypeVar("Result")
Paths = Callable[[Model, PyTree, int, Array | int], Result]


def map_draws(
    run: Paths[Result],
    model: Model,
    arguments: PyTree,
    draws: Draws | None,
    paths: int,
    first: Array | int = 0,
) -> Result:
    """`run(model, arguments, paths, first)`, with a model for each path if there are `draws`."""
    if draws is None:
        return run(model, arguments, paths, first)
    return _each(run, model, arguments, draws, paths, first)


@functools.partial(jax.jit, static_argnums=(0, 4))
def _each(
    run: Paths[Result],
    model: Model,
    arguments: PyTree,
    draws: Draws,
    paths: int,
    first: Array | int,
) -> Result:
    def one(number: Array) -> Result:
        own = with_draw(model, draws, number % draw_count(draws))
        return jax.tree.map(lambda leaf: leaf[0], run(own, arguments, 1, number))

    return jax.vmap(one)(jnp.uint32(first) + jnp.arange(paths, dtype=jnp.uint32))
