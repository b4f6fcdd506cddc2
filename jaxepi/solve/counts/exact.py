"""`method = "exact"`: the Markov jump process, one person at a time (Gillespie 1977).

Each jump cuts a step of the time loop. So every other driver sees every state, and a wait that one
of them interrupts is simply drawn again, as it has no memory. Rates that change with time are
thinned (Lewis and Shedler 1979), under a bound that interval arithmetic proves.
"""

import itertools
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from jaxepi.backend.cpu_kernels import fence
from jaxepi.backend.random_streams import Purpose
from jaxepi.errors import InputError
from jaxepi.expr.intervals import Interval, bounds, can_bound
from jaxepi.expr.symbols import TIME
from jaxepi.model.declaration import Declaration
from jaxepi.model.features import Feature
from jaxepi.model.scope import Scope
from jaxepi.numerics.score_mean import score_of
from jaxepi.numerics.whole_numbers import Whole
from jaxepi.solve.clock import Tick
from jaxepi.solve.counts.scheme import SUPPORTED, CountScheme, checked_rates
from jaxepi.solve.drivers.driver import Context, Driver, Step
from jaxepi.solve.equations.faults import MAX_PATH_EVENTS, TOO_BUSY, UNBOUNDED
from jaxepi.solve.equations.flow_field import FlowField
from jaxepi.solve.equations.true_state import Probe
from jaxepi.solve.schemes.scheme import Candidate, Noise
from jaxepi.solve.state import State
from jaxepi.solve.whole.channels import ByOption, Channel, channels
from jaxepi.solve.whole.people import Transfer, checked

# The marks of a step that ends at a candidate for a jump, and where its bound does. Being below 0,
# they count as whole steps for `Triggers`.
_CANDIDATE, _EXPIRED = -1, -2
# A bound lies this far above the rates, or a derivative would miss their rise beyond it.
_MARGIN = 1.25
_SMALLEST_REACH = 1e-9


class Pace(NamedTuple):
    # The rate at which candidates come in this step.
    bound: Float[Array, " paths"]
    # The share of a whole step for which a bound is sought. It shrinks while bounds are slack.
    reach: Float[Array, " paths"]
    candidates: UInt32[Array, " paths"]

    def symbols(self) -> dict[str, Array]:
        return {}


def _is_timed(ways: Sequence[Channel]) -> bool:
    return any(way.is_timed for way in ways)


def _in_all(way: Channel, rates: ByOption, values: Sequence[Array]) -> ByOption:
    return rates if way.source is None else rates * values[way.source]


def _on_path(values: Array) -> Float[Array, " paths"]:
    rows = values.reshape(-1, values.shape[-1])
    return rows[0] if len(rows) == 1 else rows.sum(axis=0)


def check_bounded(declaration: Declaration) -> None:
    for way in channels(declaration):
        if not can_bound(way.rate, TIME):
            place = "[moves]" if way.flow is None else f'"{declaration.flows[way.flow].name}"'
            raise InputError(
                f'[counts] method = "exact" needs a bound on each rate over time, and {place} '
                "passes t to a Python function or a table at a time that the state sets. Write it "
                'as a formula, or use method = "binomial".'
            )


class Candidates(Driver):
    """Cuts a step where somebody may move."""

    staggers: ClassVar[bool] = True
    cuts: ClassVar[bool] = True
    keeps_grid: ClassVar[bool] = True

    ways: Sequence[Channel] = eqx.field(static=True)

    def streams(self) -> dict[Purpose, int]:
        return {Purpose.COUNT: 2 + any(way.size > 1 for way in self.ways), Purpose.ROUNDING: 2}

    def start(self, context: Context, state: State) -> State:
        zero = jnp.zeros(state.draws.shape, context.dtype)
        state = state._replace(score=zero if state.score is None else state.score)
        return state.holding(Pace(zero, zero + 1, state.draws))

    def _bound(self, scope: Scope, state: State, times: Interval) -> Array:
        total, paths = jnp.zeros_like(times.low), len(times.low)
        for way in self.ways:
            if way.is_timed:
                high = bounds(way.rate, TIME, times, scope).high
                rates = way.per_person(high, scope, paths)
            else:
                rates = way.rates(scope, paths)
                rates = jnp.where(rates < jnp.inf, rates, 0)  # The step reports it.
            total += _on_path(_in_all(way, jnp.maximum(rates, 0), state.values))
        return lax.stop_gradient(total)

    def _uniform(self, context: Context, state: State, number: int) -> Array:
        """In (0, 1], and with every bit that the precision holds."""
        own = context.sources[Purpose.COUNT]
        bits = type(own)(own.offset[number], own.increment[number]).bits(state.draws)
        return fence(((bits >> 1).astype(jnp.int32).astype(context.dtype) + 0.5) * 2.0**-31)

    def cut(self, context: Context, state: State, step: Step) -> tuple[State, Step]:
        pace, fault = state.get(Pace), state.ledger.fault
        scope = Probe(context.scope(step.symbols)).at(state.values, step.time)
        reach = lax.stop_gradient(jnp.minimum(pace.reach * context.dt, step.length))
        bound = self._bound(scope, state, Interval(step.time, step.time + reach))
        if _is_timed(self.ways):
            is_lost = ~(bound < jnp.inf) & (fault == 0) & step.running
            fault = jnp.where(is_lost & (pace.reach < _SMALLEST_REACH), UNBOUNDED, fault)
            expires = (is_lost | (reach < step.length)) & (fault == 0) & (pace.reach < 1 + is_lost)
            step = step.shortened(_EXPIRED, expires, jnp.where(is_lost, 0, reach))
            grown = jnp.where(expires, jnp.minimum(2 * pace.reach, 1), pace.reach)
            pace = pace._replace(reach=jnp.where(is_lost, pace.reach / 8, grown))
            bound = jnp.where(is_lost, 0, _MARGIN * bound)
        fault = jnp.where((fault == 0) & (pace.candidates > 2 * MAX_PATH_EVENTS), TOO_BUSY, fault)
        bound = fence(jnp.where(fault == 0, bound, 0))
        # A short wait needs the fine end of the uniform.
        # One that is rounded to 1 would let the rest of the step pass without any event.
        uniform = jnp.minimum(self._uniform(context, state, 0).astype(jnp.float32), 1 - 2.0**-24)
        exponential = -jnp.log1p(-uniform)
        wait = fence(exponential.astype(context.dtype) / bound)
        state = state._replace(ledger=state.ledger._replace(fault=fault))
        step = step.shortened(_CANDIDATE, wait < step.length, wait)
        return state.holding(pace._replace(bound=bound)), step

    def before_step(
        self, context: Context, state: State, step: Step, normals: Array | None
    ) -> tuple[State, Step]:
        last = self.streams()[Purpose.COUNT] - 1
        uniforms = self._uniform(context, state, 1), self._uniform(context, state, last)
        return state, step._replace(noise=Candidate(step.cutter == _CANDIDATE, uniforms))

    def after_step(self, context: Context, state: State, step: Step, tick: Tick) -> State:
        pace = state.get(Pace)
        return state.holding(
            pace._replace(candidates=pace.candidates + (step.cutter == _CANDIDATE))
        )

    def close(self, context: Context, state: State, time: Array) -> State:
        return checked(state)


def _one_entry(rates: ByOption, uniform: Array) -> Bool[Array, "options *axes paths"]:
    """One on each path, in proportion to `rates`, and never one whose rate is 0."""
    rows = rates.reshape(-1, len(uniform))
    running = jnp.where(rows > 0, jnp.cumsum(rows, axis=0), 0)
    chosen = jnp.argmax(running >= uniform * running.max(axis=0), axis=0)
    return (jnp.arange(len(rows))[:, None] == chosen).reshape(rates.shape)


class ExactScheme(CountScheme):
    supported: ClassVar = SUPPORTED
    cures: ClassVar = {**dict.fromkeys(Feature, 'Use method = "binomial".'), **CountScheme.cures}

    def draw(
        self, field: FlowField, length: Array, state: State, noise: Noise | None
    ) -> tuple[State, list[Transfer]]:
        assert isinstance(noise, Candidate)
        ways, pace = channels(field.declaration, field.integrands), state.get(Pace)
        if not ways:
            return state, []
        state, each = checked_rates(field, ways, state, length, share=1)
        rates = [_in_all(way, own, state.values) for way, own in zip(ways, each, strict=True)]
        running = fence(list(itertools.accumulate(map(_on_path, lax.stop_gradient(rates)))))
        is_timed, total = _is_timed(ways), running[-1]
        level = fence(noise.uniforms[0] * (pace.bound if is_timed else total))
        is_thinned = noise.comes & (level > total)
        # The likelihood of a thinned path is in its candidates, whose times are held fixed.
        slope = jnp.where(is_thinned, -1 / (pace.bound - total), 0) if is_timed else -length
        assert state.score is not None
        score, transfers = state.score, []
        for way, own, low, high in zip(ways, rates, [0, *running], running, strict=False):
            moves = noise.comes & (low < level) & (level <= high)
            if way.size > 1:
                moves &= _one_entry(lax.stop_gradient(own), noise.uniforms[1])
            moved = jnp.broadcast_to(moves, own.shape).astype(own.dtype)
            score += score_of(own, slope + moved / jnp.where(moves, own, 1))
            transfers.append(way.transfer(Whole.of(moved)))
        if is_timed:
            is_slack = is_thinned & (total < 0.5 * pace.bound)
            halved = jnp.maximum(pace.reach / 2, _SMALLEST_REACH)
            state = state.holding(pace._replace(reach=jnp.where(is_slack, halved, pace.reach)))
        return state._replace(score=score), transfers
