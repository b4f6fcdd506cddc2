"""Arrows that carry a fixed number of people in a unit of time, for as long as there are any.

Weighting such an arrow by its source would make it too slow when the source is full, and too
fast when it is empty. So a rationed compartment shares out all that it holds and gets in a step:
each arrow takes what it asks for, or the same part of that if there is not enough.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.backend.types import Numeric, Values
from jaxepi.expr.evaluation import quotient
from jaxepi.numerics.sparse_elimination import Arrow


class Rationing(NamedTuple):
    # By compartment, where it is rationed. There the rates of its fixed arrows are given as 0.
    active: Mapping[int, Array]
    # By arrow, the people in a unit of time that the fixed ones ask for. It is given the stage at
    # the end of the step (None for the start), and what arrives in each compartment.
    demand: Callable[[Values | None, Mapping[int, Numeric]], Mapping[int, Array]]


class Rations(NamedTuple):
    """The arguments of `implicit_step`, and the people in a unit of time on each rationed arrow."""

    amounts: list[Numeric]
    kept: list[Numeric]
    carried: dict[int, Array]


def arrivals(
    arrows: Sequence[Arrow], carried: Sequence[Numeric], compartments: Mapping[int, object]
) -> dict[int, Numeric]:
    pairs = list(zip(arrows, carried, strict=True))
    return {k: sum(a.arriving(flow) for a, flow in pairs if a.target == k) for k in compartments}


def share_out(
    active: Mapping[int, Array],
    arrows: Sequence[Arrow],
    asked: Sequence[Array],
    arriving: Mapping[int, Numeric],
    values: Values,
    step: Numeric,
    ordinary: Rations,
) -> Rations:
    """`ordinary`, with the rationed compartments shared out by what their arrows have `asked`."""
    amounts, kept, carried = list(ordinary.amounts), list(ordinary.kept), {}
    for k, rationed in active.items():
        leaving = [j for j, arrow in enumerate(arrows) if arrow.source == k]
        # The shares of an empty compartment do not depend on the step, which may be 0.
        length = jnp.where(values[k] > 0, step, 1)
        there, wanted = (
            values[k] + length * arriving[k],
            length * sum(arrows[j].leaving(asked[j]) for j in leaving),
        )
        enough = there >= wanted
        whole = jnp.where(enough, there, wanted)
        whole = jnp.where(rationed & (whole > 0), whole, 1)
        stays = jnp.where(wanted > 0, 0, 1) * (there <= 0) + jnp.where(
            enough, quotient(there - wanted, whole), 0
        )
        # A trace must stay, or compartments that empty into each other would have no solution.
        kept[k] = jnp.where(rationed, stays + jnp.finfo(whole.dtype).eps ** 2, kept[k])
        served = jnp.where(enough, 1, quotient(there, whole))
        for j in leaving:
            amounts[j] = jnp.where(rationed, quotient(length * asked[j], whole), amounts[j])
            carried[j] = asked[j] * served
    return Rations(amounts, kept, carried)


def emptied(active: Mapping[int, Array], kept: Sequence[Numeric], stage: Values) -> Values:
    """`stage` with exactly 0 where nothing but rounding stayed."""
    eps = jnp.finfo(stage[0].dtype).eps
    return tuple(
        jnp.where(active[k] & (kept[k] <= 4 * eps), 0, value) if k in active else value
        for k, value in enumerate(stage)
    )
