"""Events, on dates and at random times: people move in an instant, by the state just before."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, UInt32

from jaxepi.backend.random_streams import Purpose
from jaxepi.backend.tracers import with_value
from jaxepi.expr.algebra import is_proportional
from jaxepi.expr.evaluation import quotient
from jaxepi.expr.graph import Expr
from jaxepi.model.parts.events import Event
from jaxepi.solve.clock import Tick
from jaxepi.solve.drivers.driver import Context, Driver, Step
from jaxepi.solve.drivers.scales import scaled, spread_draw, spread_streams
from jaxepi.solve.equations.faults import BAD_EVENT
from jaxepi.solve.equations.flow_field import unlift
from jaxepi.solve.equations.flow_rates import arrow_of
from jaxepi.solve.equations.log_scale import power_of_two, scaling, stored_name
from jaxepi.solve.equations.true_state import Probe, true_values
from jaxepi.solve.state import Sources, State
from jaxepi.solve.whole.events import move_whole_people

# On the scale of a source that has all but vanished, any true number is more than it holds.
_MOST_DOUBLINGS = 60


def _happen(
    context: Context,
    state: State,
    step: Step,
    time: Array,
    event: Event,
    happens: Array,
    counted: tuple[int, ...],
    occasion: Array,
) -> State:
    """The state after `event` where it `happens`. A vanishing infection keeps its scale."""
    declaration, dtype = context.model.declaration, context.dtype
    names, scales = declaration.compartments, scaling(declaration)
    values, lifts, shape = list(state.values), list(state.lifts), state.values[0].shape
    true, axes = true_values(declaration, state.values, state.lifts), tuple(range(len(shape) - 1))
    # A formula that jumps at this very time is read after its jump, whatever the rounding.
    stored = dict(zip(map(stored_name, names), state.values, strict=True))
    symbols = step.symbols | spread_draw(context, event, occasion)
    scope = Probe(context.scope(symbols).at(stored)).at(true, time + 2 * step.blur)
    if declaration.counts:
        stream = context.sources[Purpose.ROUNDING].fresh(occasion).branches(event.number)
        return move_whole_people(state, scope, event, happens, counted, stream)
    fault, no_lift = state.ledger.fault, jnp.zeros(shape[-1:], jnp.int32)

    def lift_of(compartment: int) -> Array:
        group = scales.group_of(compartment)
        return no_lift if group is None else state.lifts[group]

    def asked(people: Expr) -> tuple[Array, Array]:
        """The people of a move, times 2**lift, and that lift."""
        for group, members in enumerate(scales.groups):
            if is_proportional(people, [names[k] for k in members]):
                return scope.at({names[k]: state.values[k] for k in members})(people), state.lifts[
                    group
                ]
        return scope(people), no_lift

    amounts: list[tuple[Array, Array]] = []
    arrows = [arrow_of(declaration, move) for move in event.moves]
    for move in event.moves:
        amount, lift = asked(event.enabled * move.rate)
        amount = jnp.broadcast_to(
            jnp.where(happens, amount, 0), (*declaration.shape_of(move), shape[-1])
        )
        fault = jnp.where((fault == 0) & ~(amount >= 0).all(axes), BAD_EVENT, fault)
        if move.source:
            own = lift_of(names.index(move.source))
            amount, lift = (
                amount * power_of_two(jnp.minimum(own - lift, _MOST_DOUBLINGS), dtype),
                own,
            )
        amounts.append((amount, lift))
    for source in dict.fromkeys(move.source for move in event.moves if move.source):
        k, leaving = (
            names.index(source),
            [j for j, m in enumerate(event.moves) if m.source == source],
        )
        wanted = sum(arrows[j].leaving(amounts[j][0]) for j in leaving)
        short = wanted > values[k]
        for j in leaving:
            share = quotient(amounts[j][0], jnp.where(short, wanted, 1))
            amounts[j] = (jnp.where(short, share * values[k], share), amounts[j][1])
        values[k] = jnp.where(short, 0, values[k] - wanted)
    counts = list(state.ledger.counts)
    for move, arrow, (amount, lift) in zip(event.moves, arrows, amounts, strict=True):
        for place, flow in enumerate(counted):  # A flow may have several counters.
            if flow == declaration.flow_index(move.name):
                counts[place] += unlift(amount, lift)
        if move.target:
            k = names.index(move.target)
            if (group := scales.group_of(k)) is not None:
                # The target comes down to the scale of what arrives, if that is the coarser.
                lower = jnp.where(
                    (amount > 0).any(axes), jnp.minimum(lifts[group], lift), lifts[group]
                )
                for member in scales.groups[group]:
                    values[member] = unlift(values[member], lifts[group] - lower)
                lifts[group], lift = lower, jnp.maximum(lift - lower, 0)
            values[k] = values[k] + arrow.arriving(unlift(amount, lift))
    ledger = state.ledger._replace(counts=tuple(counts), fault=fault)
    state = state._replace(values=tuple(values), lifts=tuple(lifts), ledger=ledger)
    return scaled(scope, state, event, happens)


class Happened(NamedTuple):
    """How often each dated event has; infinite before the first step."""

    counts: tuple[Array, ...]

    def symbols(self) -> dict[str, Array]:
        return {}


class DatedEvents(Driver):
    """`TimeJumps` cuts the step at each date, so an event is due wherever its count has risen."""

    events: tuple[Event, ...] = eqx.field(static=True)
    # `Event.count`, in terms of the edges.
    counts: tuple[Expr, ...] = eqx.field(static=True)
    counted: tuple[int, ...] = eqx.field(static=True)

    def streams(self) -> dict[Purpose, int]:
        return spread_streams(self.events)

    def start(self, context: Context, state: State) -> State:
        return state.holding(
            Happened((jnp.full(state.draws.shape, jnp.inf, context.dtype),) * len(self.events))
        )

    def cut(self, context: Context, state: State, step: Step) -> tuple[State, Step]:
        scope, counts = context.scope(step.symbols), []
        for event, expr, before in zip(
            self.events, self.counts, state.get(Happened).counts, strict=True
        ):
            count = lax.stop_gradient(scope(expr))
            count = count.max(axis=tuple(range(count.ndim - before.ndim)))
            # Times of one event that fall together are one occasion.
            state = _happen(
                context,
                state,
                step,
                step.time,
                event,
                step.running & (count > before),
                self.counted,
                count.astype(jnp.uint32),
            )
            counts.append(
                jnp.where(step.running & ((count > before) | jnp.isinf(before)), count, before)
            )
        return state.holding(Happened(tuple(counts))), step


class Hazards(NamedTuple):
    """For each random event, the integral of its rate that is still to pass, and its draws."""

    left: tuple[Float[Array, " paths"], ...]
    draws: tuple[UInt32[Array, " paths"], ...]

    def symbols(self) -> dict[str, Array]:
        return {}


class RandomEvents(Driver):
    """Poisson times. A derivative holds them fixed, and the score has the effect of their rates."""

    staggers: ClassVar[bool] = True
    cuts: ClassVar[bool] = True

    events: tuple[Event, ...] = eqx.field(static=True)
    counted: tuple[int, ...] = eqx.field(static=True)
    # The k-th event cuts a step with this mark plus k.
    mark: int = eqx.field(static=True)

    def streams(self) -> dict[Purpose, int]:
        return {Purpose.EVENT: len(self.events)} | spread_streams(self.events)

    def _drawn(self, sources: Sources, draws: Array, like: Array) -> Hazards:
        exponentials = -jnp.log(sources[Purpose.EVENT].uniform(draws)).astype(like.dtype)
        return Hazards(tuple(exponentials), tuple(draws))

    def _rates(self, context: Context, step: Step) -> list[Array]:
        scope = context.scope(step.symbols)
        return [scope(event.rate) for event in self.events if event.rate]

    def start(self, context: Context, state: State) -> State:
        zero = jnp.zeros(state.draws.shape, context.dtype)
        draws = jnp.zeros((len(self.events), *zero.shape), jnp.uint32)
        first = self._drawn(context.sources, draws, zero)
        return state.holding(first)._replace(score=zero if state.score is None else state.score)

    def cut(self, context: Context, state: State, step: Step) -> tuple[State, Step]:
        for k, rate in enumerate(lax.stop_gradient(self._rates(context, step))):
            wait = jnp.maximum(state.get(Hazards).left[k], 0) / jnp.where(rate > 0, rate, 1)
            step = step.shortened(
                self.mark + k, (rate > 0) & (wait < step.length), with_value(wait, -step.time)
            )
        return state, step

    def after_step(self, context: Context, state: State, step: Step, tick: Tick) -> State:
        (left, draws), score = map(list, state.get(Hazards)), state.score
        assert score is not None
        fresh = self._drawn(context.sources, jnp.stack(draws) + 1, score).left
        length = lax.stop_gradient(step.length)
        for k, (event, rate) in enumerate(
            zip(self.events, self._rates(context, step), strict=True)
        ):
            happens = step.cutter == self.mark + k
            state = _happen(
                context,
                state,
                step,
                step.time + step.length,
                event,
                happens,
                self.counted,
                draws[k],
            )
            log_likelihood = jnp.log(jnp.where(happens, rate, 1)) - rate * length
            score += with_value(jnp.zeros_like(score), log_likelihood)
            left[k] = jnp.where(happens, fresh[k], left[k] - lax.stop_gradient(rate) * length)
            draws[k] += happens
        return state.holding(Hazards(tuple(left), tuple(draws)))._replace(score=score)

    def resample(self, sources: Sources, copied: State, before: State) -> State:
        left, draws = before.get(Hazards)
        return copied.holding(self._drawn(sources, jnp.stack(draws) + 1, left[0]))
