"""Steps of fifth order that estimate their own error, for a model without noise.

The pair is that of Dormand and Prince (1980). It is applied to each flow, so people are conserved
and counted to the same order. `StepControl` repeats a step that errs too much or turns negative.
"""

import functools
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxepi.backend.cpu_kernels import fence
from jaxepi.backend.reductions import largest_by_path
from jaxepi.backend.types import Values
from jaxepi.expr.graph import Expr
from jaxepi.model.features import GROUPED, RANDOM, Feature, features
from jaxepi.model.model import Model
from jaxepi.numerics.positive_transfer import negligible
from jaxepi.solve.equations.faults import note_fault
from jaxepi.solve.equations.flow_field import FlowField
from jaxepi.solve.equations.flow_rates import network
from jaxepi.solve.equations.stepped_flows import MOVING, stepped
from jaxepi.solve.schemes.scheme import Noise, Scheme
from jaxepi.solve.state import State

# Each stage's weights of the earlier ones. The last stage is the result.
_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
# The result less that of fourth order.
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
# Errors add up over the steps, so each is allowed this share of the tolerance.
_SHARE = 0.5


class Attempt(NamedTuple):
    """The error of the latest step, in units of what is allowed. It is NaN or ∞ if that failed."""

    error: Float[Array, " paths"]

    def symbols(self) -> dict[str, Array]:
        return {}


class _Slopes(NamedTuple):
    drift: Values
    flows: Values
    integrands: Values


def _slopes(field: FlowField, time: Array | float, values: Values) -> _Slopes:
    form, scope = field.form, field.scope(time, values)
    flows, drift = fence(tuple(map(scope, form.timed))), list(map(jnp.zeros_like, values))
    for arrow, flow in zip(field.arrows(values[0].dtype), flows, strict=True):
        if arrow.source is not None:
            drift[arrow.source] -= arrow.leaving(flow)
        if arrow.target is not None:
            drift[arrow.target] += arrow.arriving(flow)
    for move in form.moves:
        for k in move.compartments:
            arriving = scope.at({MOVING: values[k]})(move.arriving)
            drift[k] += arriving - scope(move.leaving) * values[k]
    integrands = field.integrand_values(form.timed_integrands, time, values)
    return _Slopes(fence(tuple(drift)), flows, integrands)


def _combined(weights: Sequence[float], stages: Sequence[Values], length: Array) -> Values:
    return tuple(
        length * sum(weight * own for weight, own in zip(weights, column, strict=False) if weight)
        for column in zip(*stages, strict=True)
    )


class AdaptiveScheme(Scheme):
    tolerance: float = eqx.field(static=True)

    supported: ClassVar = (
        Feature.TIME | Feature.TABLES | Feature.TRIGGERS | Feature.EVENTS | Feature.SCALES | GROUPED
    )
    cures: ClassVar = dict.fromkeys(RANDOM | Feature.SPACE, "Give a step dt in its place.")
    order: ClassVar = 5
    fusable: ClassVar[bool] = True

    def advance(self, field: FlowField, length: Array, state: State, noise: Noise | None) -> State:
        start, ledger = fence(state.values), state.ledger
        stages, reached, values = [_slopes(field, 0.0, start)], start, start
        for weights in _STAGES:
            gains = _combined(weights, [stage.drift for stage in stages], length)
            reached = tuple(map(jnp.add, start, gains))
            values = fence(tuple(jnp.where(own < 0, 0, own) for own in reached))
            stages.append(_slopes(field, sum(weights) * length, values))
        drifts, flows, integrands = zip(*stages, strict=True)
        moved = _combined(_STAGES[-1], flows, length)
        areas = _combined(_STAGES[-1], integrands, length)
        fault, subtracts = ledger.fault, network(field.declaration).subtracts
        for k, rate in enumerate(flows[-1]):
            # A formula that jumps may be read a rounding outside its piece in a sliver of a step.
            rate = jnp.where(length > 1e-9 * jnp.abs(field.origin), rate, 0)
            fault = note_fault(fault, k, rate, subtracts=subtracts[k])
        ledger = ledger._replace(
            counts=tuple(map(jnp.add, ledger.counts, field.counts(moved))),
            integrals=tuple(map(jnp.add, ledger.integrals, areas)),
            fault=fault,
        )

        # What starts from nothing has no size yet, and is measured against the busiest flow.
        busiest = functools.reduce(jnp.maximum, map(largest_by_path, moved), 0 * length)
        sizes = [
            jnp.where(first > 0, jnp.maximum(first, last), jnp.maximum(last, 1e-3 * busiest))
            for first, last in zip(start, values, strict=True)
        ]
        sizes += [
            jnp.abs(total) + length * functools.reduce(jnp.maximum, map(jnp.abs, column))
            for total, column in zip(ledger.integrals, zip(*integrands, strict=True), strict=True)
        ]
        errors = _combined(_ERROR, drifts, length) + _combined(_ERROR, integrands, length)
        least = negligible(length.dtype)
        shares = [jnp.abs(own) / (size + least) for own, size in zip(errors, sizes, strict=True)]
        shares += [jnp.where(own < -least, jnp.inf, 0).astype(own.dtype) for own in reached]
        worst = functools.reduce(jnp.maximum, map(largest_by_path, shares))
        error = lax.stop_gradient(worst) / (_SHARE * self.tolerance)
        return state._replace(values=values, ledger=ledger).holding(Attempt(error))


def abrupt_part(model: Model, integrands: tuple[Expr, ...] = ()) -> str | None:
    """What changes abruptly with the state, and so has no error of high order."""
    form = stepped(model.declaration, integrands)
    if form.fixed:
        return f'the flow "{model.flows[form.fixed[0]].name}", which can empty its source'
    return f"a formula that jumps where {form.gates[0].level} is 0" if form.gates else None


def locates_roughly(model: Model) -> bool:
    """Whether a moment within a step is found by a prediction whose error is not estimated."""
    curves = any(edge.form == "curve" for edge in stepped(model.declaration).edges)
    return curves or Feature.TRIGGERS in features(model)


def suits(model: Model, integrands: tuple[Expr, ...] = ()) -> bool:
    """Whether these steps can take the place of fixed ones without being asked for."""
    return (
        model.dtype == jnp.float64
        and features(model) in AdaptiveScheme.supported
        and not (locates_roughly(model) or abrupt_part(model, integrands))
    )
