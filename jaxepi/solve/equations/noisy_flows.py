"""The part of each flow that white or gamma noise multiplies, and that noise over half a step."""

import functools
from typing import NamedTuple

from jaxtyping import Array

from jaxepi.expr.algebra import derivative, reached_across, vanishes
from jaxepi.expr.graph import ZERO, Expr
from jaxepi.model.declaration import Declaration
from jaxepi.model.parts.parameter_noise import WHITE
from jaxepi.solve.equations.flow_rates import Network, network_of


class WhiteShock(NamedTuple):
    """ΔW, and its variance."""

    increment: Array
    time: Array


class GammaShock(NamedTuple):
    """ΔG in two parts: one of its jumps, picked in proportion to its size, and all the others."""

    jump: Array
    rest: Array
    # The chance that two points of `rest` lie in different jumps: 0 for one jump, 1 for a drift.
    smoothness: Array


class Shocks(NamedTuple):
    """For each half of a step, by the symbol of the noise."""

    opening: dict[str, WhiteShock | GammaShock]
    closing: dict[str, WhiteShock | GammaShock]


class NoisyFlows(NamedTuple):
    """`network` has the flows' slopes in the noise as its totals; all but `moved` are 0."""

    network: Network
    moved: tuple[int, ...]


@functools.lru_cache(maxsize=256)
def noisy_flows(declaration: Declaration, totals: tuple[Expr, ...], name: str) -> NoisyFlows:
    """Of the flows with these `totals`, the part that the noise with this symbol multiplies."""
    slopes = [derivative(total, name) for total in totals]
    moved = tuple(k for k, slope in enumerate(slopes) if slope is not ZERO)
    return NoisyFlows(network_of(declaration, slopes), moved)


@functools.lru_cache(maxsize=256)
def may_be_stopped(declaration: Declaration) -> bool:
    """Whether white noise can ask a compartment for people while it is empty.

    It is then held there, as E is in an SEIR, and the error of a mean falls only as √dt.
    """
    declared = declaration.expanded
    return any(
        not vanishes(slope, [end]) or reached_across([slope], [end])
        for noise in declared.parameter_noise
        if noise.kind == WHITE
        for flow in declared.flows
        if (slope := derivative(flow.rate, noise.symbol)) is not ZERO
        for end in filter(None, (flow.source, flow.target))
    )
