"""Events that multiply compartments, and the drift that compensates for them."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, UInt32

from jaxepi.backend.random_streams import Gaussian, Purpose, Streams
from jaxepi.expr.graph import ZERO
from jaxepi.model.parts.events import SPREAD, Event
from jaxepi.model.scope import Scope
from jaxepi.solve.drivers.driver import Context, Driver, Step
from jaxepi.solve.schemes.scheme import Logs, NoiseFactors
from jaxepi.solve.state import State

_SPREADS = (Purpose.SPREAD_RADIUS, Purpose.SPREAD_ANGLE)


def spread_streams(events: Sequence[Event]) -> dict[Purpose, int]:
    """An event with a spread takes the stream of its own number."""
    count = max((event.number for event in events if event.spread is not ZERO), default=0)
    return dict.fromkeys(_SPREADS, count) if count else {}


def spread_draw(
    context: Context, event: Event, occasion: UInt32[Array, "*paths"]
) -> dict[str, Array]:
    """The symbol of the normal draw that spreads the factors of `event` on this occasion."""
    if event.spread is ZERO:
        return {}
    own = slice(event.number - 1, event.number)
    streams = (context.sources[purpose] for purpose in _SPREADS)
    normals = Gaussian(*(Streams(s.offset[own], s.increment[own]) for s in streams)).draw(occasion)
    return {SPREAD: normals[0, 0].astype(context.dtype)}


def scaled(scope: Scope, state: State, event: Event, happens: Array) -> State:
    """The state with the factors of `event`, where it `happens`."""
    values = list(state.values)
    for name, factor in event.factors:
        k = scope.declaration.compartments.index(name)
        values[k] = values[k] * jnp.where(happens, scope(factor), 1)
    return state._replace(values=tuple(values))


class Compensation(Driver):
    """The drift that undoes the mean effect of the jumps, as an exact factor on each half step."""

    events: tuple[Event, ...] = eqx.field(static=True)

    def before_step(
        self, context: Context, state: State, step: Step, normals: Array | None
    ) -> tuple[State, Step]:
        scope, names = context.scope(step.symbols), context.model.compartments

        def with_drift(logs: Logs) -> Logs:
            logs = list(logs)
            for name, rate in (pair for event in self.events for pair in event.compensation):
                k, loss = names.index(name), 0.5 * step.length * scope(rate)
                logs[k] = -loss if (log := logs[k]) is None else log - loss
            return logs

        plain = NoiseFactors([None] * len(names), [None] * len(names))
        noise = step.noise if isinstance(step.noise, NoiseFactors) else plain
        return state, step._replace(
            noise=NoiseFactors(with_drift(noise.opening), with_drift(noise.closing))
        )
