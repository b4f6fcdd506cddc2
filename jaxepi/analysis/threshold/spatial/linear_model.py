"""A spatial model near its disease-free state, as a linear model that can itself be simulated."""

import dataclasses
import functools
from collections.abc import Collection, Sequence

from jaxepi.analysis.disease_free.carriers import in_any_regime
from jaxepi.analysis.disease_free.linearise import Linearised, linearise, needed
from jaxepi.errors import InputError
from jaxepi.expr.algebra import at_zero, degree, derivative, is_proportional, vanishes
from jaxepi.expr.graph import ONE, ZERO, Expr, apply, substitute, symbol, total
from jaxepi.expr.symbols import Kind
from jaxepi.model.declaration import Declaration
from jaxepi.model.flow import Flow, net_flow

ExprMatrix = tuple[tuple[Expr, ...], ...]


@dataclasses.dataclass(frozen=True)
class Linear:
    """d(block) = [∇·(k ∇) + jacobian] block dt + noise, in a background that ignores the block."""

    # The background and the block, with flows that are linear in the block.
    declaration: Declaration
    # The disease-free compartments that the Jacobian depends on, directly or not.
    background: tuple[str, ...]
    block: tuple[str, ...]
    jacobian: ExprMatrix
    # The part of the Jacobian that is new infections.
    infections: ExprMatrix = ()

    def indices(self, names: Sequence[str]) -> list[int]:
        return list(map(self.declaration.compartments.index, names))

    @functools.cached_property
    def drifts(self) -> tuple[Expr, ...]:
        return tuple(map(self.declaration.drift, self.background))

    @functools.cached_property
    def background_jacobian(self) -> ExprMatrix:
        return tuple(tuple(derivative(f, name) for name in self.background) for f in self.drifts)

    @property
    def is_affine(self) -> bool:
        return all(degree(drift, self.background) <= 1 for drift in self.drifts)


def _linear_flows(
    block: Sequence[str], jacobian: ExprMatrix, sudden: Collection[str]
) -> list[Flow]:
    """Only net rates, so that infection and recovery that nearly cancel need no small step."""
    flows = []
    for name, row in zip(block, jacobian, strict=True):
        rates: dict[str, Expr] = dict(zip(block, row, strict=True))
        for noise in sudden:  # It must stay outside the max.
            slope = total(derivative(rate, noise) * symbol(n) for n, rate in rates.items())
            flows.append(Flow(None, name, symbol(noise) * slope))
        rates = {n: substitute(rate, dict.fromkeys(sudden, ZERO)) for n, rate in rates.items()}
        flows.append(Flow(name, None, apply("max", -rates[name], 0) * symbol(name)))
        rates[name] = apply("max", rates[name], 0)
        flows.append(Flow(None, name, total(rate * symbol(n) for n, rate in rates.items())))
    return flows


def _where_inhabited(declaration: Declaration) -> Linearised:
    """The linearisation of a spatial model, without infection in cells that stay empty.

    The slope of β S I / (S + I) is β however small S is, but 0 if there is no S at all.
    """
    part, whole = linearise(declaration), linearise(declaration, everything=True)
    declared, starts = declaration.expanded, dict(zip(whole.live, whole.start, strict=True))
    assert declared.space is not None
    diffusion = dict(zip(declared.compartments, declared.space.diffusion, strict=True))

    def guarded(source: str | None, slope: Expr) -> Expr:
        if source not in starts or vanishes(slope, [source]):
            return slope
        feeding = needed(whole.live, whole.flows, [symbol(source)])
        births = [at_zero(f.rate, whole.live) for f in whole.flows if f.target in feeding]
        ways = [*births, *(table[name] for name in feeding for table in (starts, diffusion))]
        own = declared.initial[declared.compartments.index(source)]
        surely = any(way.op == "constant" and way.number > 0 for way in (own, *ways))
        if surely or declared.varies_with(Kind.FORCING, *ways):
            return slope
        return slope * apply("gt", total(in_any_regime(declared, way) for way in ways), 0)

    slopes = tuple(s._replace(value=guarded(s.flow.source, s.value)) for s in part.slopes)
    return dataclasses.replace(part, slopes=slopes)


@functools.lru_cache(maxsize=64)
def infection(declaration: Declaration) -> Linear:
    """A rare infection, on the disease-free process."""
    part = _where_inhabited(declaration)
    if declaration.varies_with(Kind.TIME, *part.expressions):
        raise InputError(
            "a flow depends on t, so a spatial model has no stationary threshold. Hold that "
            "parameter fixed, or read the growth rate off log_total in a simulation."
        )
    block = part.carriers
    jacobian = tuple(tuple(part.entry(row, name) for name in block) for row in block)
    infections = tuple(tuple(part.new_infections(row, name) for name in block) for row in block)
    initial = dict(zip(part.live, part.start, strict=True)) | dict.fromkeys(block, ONE)
    linear = declaration.restricted(
        initial, [*part.flows, *_linear_flows(block, jacobian, declaration.quiet)]
    )
    return Linear(linear, part.live, block, jacobian, infections)


@functools.lru_cache(maxsize=64)
def population(declaration: Declaration) -> Linear | None:
    """The disease-free population, if it is linear without births and so has an exponent."""
    part = linearise(declaration, everything=True)
    live = part.live
    if not live or not all(
        is_proportional(rate, live)
        and degree(rate, live) <= 1
        and not declaration.varies_with(Kind.TIME, rate)
        for *_, rate in part.flows
    ):
        return None
    jacobian = tuple(tuple(derivative(net_flow(part.flows, row), n) for n in live) for row in live)
    linear = declaration.restricted(dict.fromkeys(live, ONE), list(part.flows))
    return Linear(linear, (), live, jacobian)
