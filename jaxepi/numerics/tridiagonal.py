"""Implicit Euler steps of diffusion along the first axis, by an elimination that never subtracts.

So every entry of the result is non-negative and has a small relative error, however tiny it is.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxepi.backend.cpu_kernels import one_kernel

Lines = Float[Array, "cells *lines"]


def outflow(faces: Array, values: Array, axis: int = 0) -> Array:
    """What each cell loses to its neighbours. `faces[i]` joins cells i and i + 1; the last is 0."""
    flux = faces * (values - jnp.roll(values, -1, axis))
    return flux - jnp.roll(flux, 1, axis)


def _eliminate(faces: Lines) -> Lines:
    """The inverse pivots. Each pivot is its column's sum plus the face to the next cell."""

    def row(column_sum: Array, face: Array) -> tuple[Array, Array]:
        inverse = 1 / (column_sum + face)
        return 1 + face * inverse * column_sum, inverse

    return lax.scan(row, jnp.ones_like(faces[0]), faces)[1]


def _at(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, 0, allow_negative_indices=False)


def _put(array: Array, row: Array, index: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def _substitute(inverses: Lines, shares: Lines, values: Lines) -> Lines:
    """One sweep down the rows and one back up, in place."""
    first, end = jnp.int32(1), jnp.int32(len(values))

    def down(i: Array, z: Array) -> Array:
        return _put(z, _at(z, i) + _at(shares, i - 1) * _at(z, i - 1), i)

    def up(done: Array, z: Array) -> Array:
        i = end - 1 - done
        return _put(z, _at(inverses, i) * _at(z, i) + _at(shares, i) * _at(z, i + 1), i)

    values = lax.fori_loop(first, end, down, values)
    return lax.fori_loop(first, end, up, _put(values, inverses[-1:] * values[-1:], end - 1))


def resolvent(faces: Lines) -> Callable[[Lines], Lines]:
    """The map from b to the z that solves z + outflow(faces, z) = b."""
    fixed = lax.stop_gradient(faces)
    inverses = one_kernel(_eliminate)(fixed)
    shares = fixed * inverses

    def solve(values: Lines) -> Lines:
        # Derivatives are further solves with the same pivots, so no loop is differentiated.
        return lax.custom_linear_solve(
            lambda z: z + outflow(faces, z),
            values,
            lambda _, right: one_kernel(_substitute)(inverses, shares, right),
            symmetric=True,
        )

    return solve
