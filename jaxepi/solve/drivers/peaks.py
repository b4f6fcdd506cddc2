"""The highest value that an expression has had, over every step, and when."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.expr.evaluation import quotient
from jaxepi.expr.graph import Expr
from jaxepi.solve.clock import Tick
from jaxepi.solve.drivers.driver import Context, Driver, Step
from jaxepi.solve.equations.true_state import Probe, in_full, true_values
from jaxepi.solve.state import State


class Peak(NamedTuple):
    value: Array
    time: Array

    def with_candidate(self, counts: Array | bool, value: Array, time: Array) -> "Peak":
        higher = counts & (value > self.value)
        return Peak(jnp.where(higher, value, self.value), jnp.where(higher, time, self.time))


class Highest(NamedTuple):
    peaks: tuple[Peak, ...]
    # Each expression and its slope at the start of the step that is being taken.
    opening: tuple[tuple[Array, Array], ...]

    def symbols(self) -> dict[str, Array]:
        return {}


class Peaks(Driver):
    """Where the slope turns within a step, the peak is a parabola's. So its time is smooth."""

    exprs: tuple[Expr, ...] = eqx.field(static=True)
    # The rates of the flows, in terms of the step's symbols.
    flows: tuple[Expr, ...] = eqx.field(static=True)

    def start(self, context: Context, state: State) -> State:
        declaration, zero = (
            context.model.declaration,
            jnp.zeros_like(state.ledger.fault, context.dtype),
        )
        zeros = [
            in_full(declaration, expr, zero, len(zero)) if declaration.groups else zero
            for expr in self.exprs
        ]
        peaks = tuple(Peak(zero - jnp.inf, zero) for zero in zeros)
        return state.holding(Highest(peaks, tuple((zero, zero) for zero in zeros)))

    def _look(
        self, context: Context, state: State, step: Step, time: Array
    ) -> list[tuple[Array, Array]]:
        probe = Probe(context.scope(step.symbols), self.flows)
        now = (true_values(context.model.declaration, state.values, state.lifts), time)
        return [(value(*now), probe.rate_of(value)(*now)) for value in map(probe.total, self.exprs)]

    # Both ends are read from just inside the step, since a formula may jump at either.
    def cut(self, context: Context, state: State, step: Step) -> tuple[State, Step]:
        opening = self._look(context, state, step, step.time + 2 * step.blur)
        return state.holding(state.get(Highest)._replace(opening=tuple(opening))), step

    def after_step(self, context: Context, state: State, step: Step, tick: Tick) -> State:
        highest, end, peaks = state.get(Highest), step.time + step.length, []
        closing = self._look(context, state, step, end - 2 * step.blur)
        for peak, (first, rise), (last, fall) in zip(*highest, closing, strict=True):
            turns = step.running & (rise > 0) & (fall < 0)
            wait = step.length * quotient(rise, jnp.where(turns, rise - fall, 1))
            # From the nearer end, so that the top is above both ends and moves on smoothly.
            top = jnp.maximum(first + 0.5 * rise * wait, last - 0.5 * fall * (step.length - wait))
            peak = peak.with_candidate(step.running, first, step.time)
            peak = peak.with_candidate(turns, top, step.time + wait)
            peaks.append(peak.with_candidate(step.running, last, end))
        return state.holding(highest._replace(peaks=tuple(peaks)))

    def close(self, context: Context, state: State, time: Array) -> State:
        probe, highest = Probe(context.scope(state.symbols)), state.get(Highest)
        values = true_values(context.model.declaration, state.values, state.lifts)
        pairs = zip(highest.peaks, self.exprs, strict=True)
        peaks = (peak.with_candidate(True, probe.total(e)(values, time), time) for peak, e in pairs)
        return state.holding(highest._replace(peaks=tuple(peaks)))
