"""Choosing a step from the model's own rates."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi.backend.tracers import computed_now
from jaxepi.backend.types import Numeric, Values
from jaxepi.expr.algebra import derivative
from jaxepi.expr.graph import ZERO, Expr, apply, symbol, total
from jaxepi.expr.symbols import TIME, Kind
from jaxepi.model.declaration import Declaration
from jaxepi.model.model import Model
from jaxepi.model.parts.counts import BINOMIAL
from jaxepi.model.parts.parameter_noise import GAMMA, WALK
from jaxepi.model.periodicity import frequencies
from jaxepi.model.scope import Scope
from jaxepi.solve.drivers.time_jumps import jump_times
from jaxepi.solve.equations.flow_rates import network
from jaxepi.solve.equations.log_scale import stored_name
from jaxepi.solve.equations.stepped_flows import Stepped, stepped
from jaxepi.solve.schemes.diffusion import diffuse
from jaxepi.solve.schemes.flow_step import gate_shares, move_people
from jaxepi.solve.schemes.moves import travel

# The step times the fastest rate is at most this.
RESOLUTION = 0.1
# A binomial step lengthens a stay by half of itself, which this keeps to 1 %.
_BINOMIAL_RESOLUTION = 0.02
_PILOT_STEPS = 300
# The jumps in time that the pilot stops at. It meets the later pieces by chance.
_PILOT_JUMPS = 200
# A flow that saturates is resolved only if it is at most this many times as fast as the rest.
_MOST_STIFFNESS = 100


def _fastest(*rates: Numeric) -> Array:
    """The largest finite entry."""
    peaks = [jnp.max(jnp.where(jnp.isfinite(rate), rate, 0)) for rate in rates]
    return functools.reduce(jnp.maximum, peaks)


def _sensitivity(declaration: Declaration, flow: int, name: str, noise: str = "") -> Expr:
    """How fast a flow answers to a compartment. Groups are nudged in proportion to their size.

    With the symbol of a `noise`, it is the part of the flow that the noise multiplies.
    """
    rate, axes = network(declaration).totals[flow], declaration.axes_of(name)
    rate = derivative(rate, noise) if noise else rate
    if not declaration.groups or name not in rate.names:
        return apply("abs", derivative(rate, name))
    people = total(symbol(n) for n in declaration.compartments if declaration.axes_of(n) == axes)
    lacking = [axis for axis in axes if axis not in declaration.axes_of(declaration.flows[flow])]
    return apply("abs", derivative(rate, name, people)) / declaration.summed(people, lacking)


def _pace(declaration: Declaration, flow: int, name: str) -> Expr:
    """The sensitivity, as a rate that a step must resolve.

    Where a few cases move many healthy people, as by a call to vaccinate, it is huge and yet no
    rate: the healthy act back on the cases only in proportion. There both count by their shares.
    """
    own, infected = declaration.flows[flow], declaration.infected
    sensitivity, rate = _sensitivity(declaration, flow, name), network(declaration).totals[flow]
    responds = (
        name in infected and name in rate.names and {own.source, own.target}.isdisjoint(infected)
    )
    if not responds or own.source is None:
        return sensitivity
    change, source = apply("abs", derivative(rate, name, symbol(name))), symbol(own.source)
    return apply("where", apply("gt", sensitivity * source, change), change / source, sensitivity)


def _roughness_rate(scope: Scope, compartment: int, growth: Array) -> Array:
    """The rate r for which splitting diffusion from the flows and noise errs by about r³h².

    That error comes from their commutators, so it is nil where flows and noise are uniform, and
    does not grow with the number of cells where they are smooth.
    """
    space = scope.declaration.space
    assert space is not None
    coefficient = scope(space.diffusion[compartment]).mean()
    slopes = sum(
        jnp.mean(jnp.diff(growth, axis=axis) ** 2) / width**2
        for axis, width in enumerate(space.widths)
        if growth.ndim > 1 and growth.shape[axis] > 1
    )
    cubed = coefficient * slopes
    if modes := space.spectrum(compartment):
        variance = (scope(scope.declaration.noise[compartment]) ** 2).mean()
        bending = float(modes.weights @ modes.eigenvalues**2) / math.prod(space.size)
        cubed += variance * coefficient**2 * bending
    return jnp.cbrt(cubed)


def spatial_rates(scope: Scope) -> list[Array]:
    """What space adds to the rates of the model. `scope` holds a state."""
    declaration, space = scope.declaration, scope.declaration.space
    assert space is not None
    paces = []
    for k, name in enumerate(declaration.compartments):
        growth = scope(derivative(declaration.expanded.drift(name), name))
        paces.append(_roughness_rate(scope, k, growth))
        if modes := space.spectrum(k):
            paces.append(scope(declaration.noise[k]) ** 2 * float(modes.variance().max()))
    return paces


def _people_moving(
    form: Stepped, scope: Scope, values: Values, moved: Sequence[Array], step: Array
) -> Array:
    """In a unit of time and in each regime, from those who `moved` along the flows in a step."""
    paces = [amount / jnp.where(step > 0, step, 1) for amount in moved]
    paces += [scope(move.leaving) * values[k] for move in form.moves for k in move.compartments]
    return sum((pace.sum(tuple(range(pace.ndim - 1))) for pace in paces), jnp.zeros(1, step.dtype))


class Pilot(NamedTuple):
    """What a noise-free run meets, in the regime where it is most."""

    fastest: Array
    # The people who move in the whole run, and the most in a unit of time.
    moved: Array
    busiest: Array


def fastest_rate(model: Model, start: Numeric, length: Numeric) -> Array:
    return pilot_run(model, start, length).fastest


@jax.jit
def pilot_run(model: Model, start: Numeric, length: Numeric) -> Pilot:
    """A rough run without noise, in each regime by itself.

    Its fastest rate covers the flows' sensitivity to each compartment, their change in time, the
    noise variance, and the speed of a filter that is carried along. Jumps need no smaller step, nor
    does diffusion by itself.
    """
    model = lax.stop_gradient(model)
    declaration, flows, names = model.declaration, network(model.declaration), model.compartments
    fixed = model.scope().undriven()
    arrows = flows.arrows
    form, edges = stepped(declaration, pinned=False), stepped(declaration).edges
    plain = [k for k in range(len(arrows)) if k not in (*form.fixed, *form.saturating)]
    leaving = [declaration.expand(m.leaving) for m in declaration.moves]
    variances = [
        (total(_sensitivity(declaration, k, n, own.symbol) for k in plain) * scale) ** 2
        for own in declaration.expanded.parameter_noise
        if own.kind != WALK
        for scale in [own.level if own.kind == GAMMA else 1]
        for n in names
    ]
    sensitivities = [
        [total(_pace(declaration, k, n) for k in chosen) for n in names] + leaving + variances
        for chosen in (plain, [*plain, *form.saturating])
    ]
    births = [(k, flow.target) for k, flow in enumerate(declaration.flows) if flow.source is None]
    breeding = [_sensitivity(declaration, k, str(target)) for k, target in births]
    # A schedule's size and slope are compared over the whole run, as a flow may pass through 0.
    timed: list[Expr] = [
        flow if rate is None else rate
        for flow, rate in zip(flows.totals, flows.per_person, strict=True)
        if declaration.varies_with(Kind.TIME, flow)
    ]
    timed += [rate for rate in leaving if declaration.varies_with(Kind.TIME, rate)]

    def pilot(values: Values, times: Array) -> tuple[Values, tuple]:
        def scope_at(elapsed: Numeric, values: Values) -> Scope:
            # At the ends of a step, a formula that jumps there may be on either side.
            time = times.mean() if edges else times[0] if isinstance(elapsed, float) else times[1]
            return fixed.at(dict(zip(names, values, strict=True)) | {TIME: time})

        scope = scope_at(0.0, values)
        both = [scope, scope.undriven(1.0)] if declaration.switches else [scope]
        seen = (
            [
                _fastest(0.0, *(s(e) for s in both for e in exprs if e is not ZERO))
                for exprs in sensitivities
            ],
            [_fastest(jnp.abs(scope(derivative(expr, TIME)))) for expr in timed],
            [_fastest(scope(expr)) for expr in timed],
        )
        # Births are explicit, so a long step would blow up a population that breeds itself.
        step = jnp.minimum(times[1] - times[0], 0.3 / _fastest(0.0, *map(scope, breeding)))
        shares = gate_shares(form, scope_at, arrows, values, step, step)
        values, moved = move_people(
            form,
            lambda *place: scope_at(*place).at(shares),
            arrows,
            values,
            step,
            step,
            corrections=1,
        )
        pace = (
            _people_moving(form, scope, values, moved, step) if declaration.counts else step[None]
        )
        return diffuse(scope, travel(form.moves, scope, values, step), step), (*seen, pace)

    # Steps that grow geometrically resolve a fast start as well as a slow end.
    ends = (
        np.geomspace(1e-3, 1, _PILOT_STEPS // 4)
        if model.grid
        else np.geomspace(1e-5, 1, _PILOT_STEPS)
    )
    times = jnp.asarray(start + length * np.concatenate([[0], ends]), model.dtype)
    if edges:
        times = jnp.sort(jnp.append(times, jump_times(model, start, start + length, _PILOT_JUMPS)))
    times = jnp.stack([times[:-1], times[1:]], axis=1)
    initial = tuple(
        jnp.broadcast_to(fixed(value), (*declaration.shape_of(name), model.regimes))
        for name, value in zip(names, declaration.initial, strict=True)
    )
    # The pilot has no events, so it starts with the people that they bring in from outside.
    at_start = fixed.at(dict(zip(names, initial, strict=True)) | {TIME: times[0, 0]})
    at_start.update(zip(map(stored_name, names), initial, strict=True))
    moves = [move for event in declaration.timeline.events for move in event.moves]
    seeds = [m for m in moves if m.target and (not m.source or m.target in declaration.infected)]
    if seeds:
        brought = (
            total(
                declaration.summed(
                    m.rate, set(declaration.axes_of(m)) - set(declaration.axes_of(name))
                )
                for m in seeds
                if m.target == name
            )
            for name in names
        )
        initial = tuple(
            own + jnp.nan_to_num(at_start(e)).clip(0)
            for own, e in zip(initial, brought, strict=True)
        )
    _, ((changes, with_saturating), slopes, sizes, busy) = lax.scan(pilot, initial, times)
    if model.grid:  # The peak of a point source is gone at once, and must not set the step.
        changes, with_saturating = changes[1:], with_saturating[1:]
    paces = [changes, *(fixed(level) ** 2 for level in declaration.noise)]
    paces += [fixed(pace) for own in declaration.walks for pace in (own.level**2, own.pull)]
    paces += [jnp.abs(fixed(r)) for own in declaration.timeline.events for _, r in own.compensation]
    if model.grid:
        means = (value.mean(axis=tuple(range(len(model.grid)))) for value in initial)
        paces += spatial_rates(fixed.at(dict(zip(names, means, strict=True)) | {TIME: times[0, 0]}))
    paces += [2 * slope.max() / size.max() for slope, size in zip(slopes, sizes, strict=True)]
    if declaration.tracks_belief and declaration.hidden:
        levels = fixed(declaration.hidden.signal) / fixed(declaration.hidden.scale)
        paces += [-jnp.diag(model.generator()), jnp.ptp(levels) ** 2]
    for edge in edges:  # The search along a curve allows for one turn in a step.
        waves = frequencies([edge.level], [e.name for e in edges]) if edge.form == "curve" else ()
        paces += [0.1 * jnp.abs(fixed(speed)) for speed in waves or ()]
    fastest, stiffest = _fastest(*paces), _fastest(with_saturating)
    resolved = stiffest <= _MOST_STIFFNESS * jnp.maximum(fastest, 10 / length)
    fastest = jnp.where(resolved, jnp.maximum(fastest, stiffest), fastest)
    return Pilot(fastest, jnp.nansum(busy * jnp.diff(times), axis=0).max(), _fastest(busy))


def step_now(model: Model, start: Numeric, length: Numeric) -> Array:
    """`choose_step`, as a known number if its arguments are known, even under `jit`."""
    with computed_now((model, start, length)):
        return choose_step(model, start, length)


@jax.jit
def choose_step(model: Model, start: Numeric, length: Numeric) -> Array:
    """A step for a run of this length: 1, 2 or 5 times a power of ten."""
    start, length = lax.stop_gradient((start, length))
    resolution = _BINOMIAL_RESOLUTION if model.declaration.counts == BINOMIAL else RESOLUTION
    longest = jnp.minimum(resolution / fastest_rate(model, start, length), length / 100)
    longest = jnp.where(longest > 0, longest, 1.0) * (1 + 1e-5)
    decade = 10.0 ** jnp.floor(jnp.log10(longest))
    return decade * jnp.where(longest >= 5 * decade, 5, jnp.where(longest >= 2 * decade, 2, 1))
