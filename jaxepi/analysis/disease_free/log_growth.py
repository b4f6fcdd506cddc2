"""What noise takes from the growth rate of the logarithm of a rare infection."""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxepi.analysis.disease_free.linearise import Linearised, Slope, variance_of
from jaxepi.errors import InputError
from jaxepi.expr.algebra import derivative, factor, reached_across
from jaxepi.expr.graph import ONE, ZERO, Expr, apply, constant, substitute, symbol, total
from jaxepi.model.declaration import Declaration
from jaxepi.model.flow import Flow
from jaxepi.model.parts.events import SPREAD
from jaxepi.model.parts.parameter_noise import GAMMA, WHITE, ParameterNoise
from jaxepi.numerics.eigenvalues import perron_root
from jaxepi.numerics.gamma_process import growth_lost

# The size of a block is a weighted sum of its members. This gives the weight of the first of two
# members, times the second, as a share of that size.
Pairing = Callable[[str, str], Expr]

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(12)
# Values of the normal draw of an event's spread, each with its chance.
SPREAD_RULE = list(zip(_NODES.tolist(), (_WEIGHTS / _WEIGHTS.sum()).tolist(), strict=True))

# For what is worked out at every step of a simulation.
roughly_lost = functools.partial(growth_lost, density=3)


def quietly(declaration: Declaration, expr: Expr) -> Expr:
    """`expr` without the noise that acts in an instant."""
    return substitute(expr, {name: constant(value) for name, value in declaration.quiet.items()})


def over_spread(expr: Expr) -> Expr:
    """The mean of `expr` over the draw of an event's spread, by Gauss–Hermite quadrature."""
    if SPREAD not in expr.names:
        return expr
    return total(chance * substitute(expr, {SPREAD: constant(z)}) for z, chance in SPREAD_RULE)


def compartment_loss(
    declaration: Declaration, part: Linearised, block: Sequence[str], pair: Pairing
) -> Expr:
    """Half the variance that σ X dW gives the logarithm of the size."""
    levels = dict(zip(declaration.compartments, declaration.expanded.noise, strict=True))
    loss = total(0.5 * part.variance[name] * pair(name, name) ** 2 for name in block)
    return loss + total(
        levels[a] * levels[b] * pair(a, a) * pair(b, b)
        for k, a in enumerate(block)
        for b in block[:k]
        if declaration.source_of(a) == declaration.source_of(b)
    )


def parameter_loss(
    declaration: Declaration, part: Linearised, block: Sequence[str], pair: Pairing
) -> Expr:
    """What white and gamma noise take from the rate at which the flows make its logarithm grow."""
    losses = {WHITE: _white_loss, GAMMA: _gamma_loss}
    noises = (own for own in declaration.expanded.parameter_noise if own.kind in losses)
    return quietly(declaration, total(losses[own.kind](own, part, block, pair) for own in noises))


def _white_loss(
    noise: ParameterNoise, part: Linearised, block: Sequence[str], pair: Pairing
) -> Expr:
    size = total(
        derivative(part.entry(a, b), noise.symbol) * pair(a, b) for a in block for b in block
    )
    if (unit := factor(size, noise.level)) is not None:
        return 0.5 * variance_of(noise.level) * unit * unit
    return 0.5 * size * size


def _gamma_loss(
    noise: ParameterNoise, part: Linearised, block: Sequence[str], pair: Pairing
) -> Expr:
    rates, brought = dict[str | None, Expr](), dict[str | None, Expr]()
    for flow, carrier, _, slope in part.slopes:
        if carrier in block and (slope := derivative(slope, noise.symbol)) is not ZERO:
            source = flow.source if flow.source in block else None
            rates[source] = rates.get(source, ZERO) + (slope if source else ZERO)
            gain = slope * pair(str(flow.target), carrier) if flow.target in block else ZERO
            brought[source] = brought.get(source, ZERO) + gain
    held: dict[str | None, Expr] = {name: pair(name, name) for name in block if name in rates}
    if all(own is ZERO for own in (*held.values(), *brought.values())):
        return ZERO
    held[None] = total(pair(name, name) for name in block if name not in rates)
    numbers = (own.get(source, ZERO) for source in held for own in (held, rates, brought))
    is_sampled = any(pair(name, name).op == "div" for name in block)
    lost = roughly_lost if is_sampled else growth_lost
    return apply("call", variance_of(noise.level), *numbers, value=lost)


def _added(declared: Declaration, expr: Expr, of: Flow | str, keep: Collection[str] = ()) -> Expr:
    return declared.summed(expr, (axis for axis in declared.axes_of(of) if axis.name not in keep))


def weighed(
    declared: Declaration,
    slopes: Sequence[Slope],
    weights: Mapping[str, Expr],
    keep: Collection[str] = (),
) -> Expr:
    """With groups, how fast these flows change the sum of a block with `weights`, by `keep`."""

    def gain(flow: Flow) -> Expr:
        return weights.get(flow.target or "", ZERO) - weights.get(flow.source or "", ZERO)

    own = (slope for slope in slopes if slope.carrier in weights)
    return total(_added(declared, gain(s.flow) * s.value, s.flow, keep) for s in own)


def grouped_loss(declared: Declaration, part: Linearised, weights: Mapping[str, Expr]) -> Expr:
    """With groups, what noise on compartments and on parameters takes from the growth rate.

    The members of the block are the keys of `weights`, and their weighted sum is 1. Noise that is
    `by` an axis is independent along it, so its losses add up.
    """
    assert declared.groups is not None
    levels, loss = dict(zip(declared.compartments, declared.expanded.noise, strict=True)), ZERO

    def over(expr: Expr, by: Collection[str]) -> Expr:
        return declared.summed(expr, (axis for axis in declared.axes if axis.name in by))

    for source in dict.fromkeys(map(declared.source_of, weights)):
        names = [name for name in weights if declared.source_of(name) == source]
        by, level = dict(declared.groups.noise_by).get(names[0], ()), levels[names[0]]
        # One level stays outside the square, where a root keeps its derivative at 0.
        is_one = {levels[name] for name in names} == {level} and not declared.dimensions(level)
        shares = {n: (ONE if is_one else levels[n]) * weights[n] * symbol(n) for n in names}
        size = total(_added(declared, share, name, by) for name, share in shares.items())
        loss += over(0.5 * (variance_of(level) if is_one else ONE) * size * size, by)
    for noise in (own for own in declared.expanded.parameter_noise if own.kind in (WHITE, GAMMA)):
        by = declared.groups.by_name.get(noise.symbol, ())
        slopes = [
            slope._replace(value=derivative(slope.value, noise.symbol))
            for slope in part.slopes
            if slope.carrier in weights and noise.symbol in slope.value.names
        ]
        size, variance = weighed(declared, slopes, weights, by), variance_of(noise.level)
        if noise.kind == WHITE:
            units = [s._replace(value=factor(s.value, noise.level)) for s in slopes]
            if all(slope.value is not None for slope in units):
                size = weighed(declared, units, weights, by)
            else:
                variance = ONE
            loss += over(0.5 * variance * size * size, by)
        elif leaving := [slope.flow.name for slope in slopes if slope.flow.source in weights]:
            raise InputError(
                f'{noise.place}: with [groups], λ cannot take gamma noise on "{leaving[0]}", which '
                "leaves an infected compartment. Use white noise or a walk."
            )
        elif size is not ZERO:
            loss += over(apply("call", variance, ONE, ZERO, size, value=roughly_lost), by)
    return quietly(declared, loss)


def measured(declaration: Declaration, part: Linearised, block: Sequence[str]) -> Sequence[str]:
    """The members whose sum is taken as the size of a block. All sums grow at the same rate.

    White noise cannot run a flow backwards from an empty member, which adds to the drift there.
    So the size must not change along such a flow. It is simplest if no such noise changes it.
    """
    sudden = {own.symbol: own for own in declaration.parameter_noise if own.kind in (WHITE, GAMMA)}
    slopes = [s for s in part.slopes if s.carrier in block and s.value.names & sudden.keys()]
    touched = {end for slope in slopes for end in slope.flow[:2]}
    stopping = [
        slope.flow
        for slope in slopes
        if slope.flow.target in block
        if slope.flow.target != slope.carrier or reached_across([slope.value], [slope.carrier])
        if any(sudden[name].kind == WHITE for name in slope.value.names & sudden.keys())
    ]
    ends = {end for flow in stopping for end in flow[:2]}
    for left_out in (touched, set(), ends):
        kept = [name for name in block if name not in left_out]
        if kept and all((flow.source in kept) == (flow.target in kept) for flow in stopping):
            return kept
    each = "group" if declaration.groups else "one"
    raise InputError(
        f"white noise on a parameter feeds every {each} of {', '.join(block)} from another, and "
        "stops at an empty compartment, so λ cannot be measured. Use gamma noise or a walk."
    )


def by_shares(shares: Mapping[str, Expr], kept: Sequence[str]) -> Pairing:
    """The pairing for the plain sum of the members that are `kept`."""
    return lambda row, column: shares[column] if row in kept else ZERO


def alone(row: str, column: str) -> Expr:
    """The pairing for a block of one."""
    return ONE


def _leading(row: str, column: str) -> Expr:
    return symbol(f"#pair:{row}:{column}")


def weight_of(name: str) -> Expr:
    """With groups, the symbol in `noise_loss` for w. The carriers themselves stand for u."""
    return symbol(f"#weight:{name}")


def noise_loss(declaration: Declaration, part: Linearised, block: Sequence[str]) -> Expr:
    """What all noise takes from w·I at I = u, for the leading eigenvectors w and u."""
    if declaration.groups:
        loss = grouped_loss(declaration, part, {name: weight_of(name) for name in block})
    else:
        losses = (compartment_loss, parameter_loss)
        loss = total(loss(declaration, part, block, _leading) for loss in losses)

    def share(name: str) -> Expr:
        return weight_of(name) * symbol(name) if declaration.groups else _leading(name, name)

    for event in declaration.expanded.timeline.events:
        scaled = ((name, times) for name, times in event.factors if name in block)
        change = total(_added(declaration, (k - 1) * share(n), n) for n, k in scaled)
        loss -= (event.rate or ZERO) * over_spread(apply("log1p", change))
    return loss


def pairs_of(
    block: Sequence[str], jacobians: Float[Array, "regimes size size"]
) -> dict[str, Array]:
    """The values of the symbols in `noise_loss`: the slope of the eigenvalue in each entry."""
    pairs = jax.vmap(jax.grad(perron_root))(jacobians)
    return {
        _leading(row, column).name: pairs[:, i, j]
        for i, row in enumerate(block)
        for j, column in enumerate(block)
    }
