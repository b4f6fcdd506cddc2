"""When the last infected person of a path is gone."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxepi.solve.clock import Tick
from jaxepi.solve.drivers.driver import Context, Driver, Step
from jaxepi.solve.state import State


class FreeSince(NamedTuple):
    # Infinite while anybody is infected.
    time: Float[Array, " paths"]

    def symbols(self) -> dict[str, Array]:
        return {}


class Extinction(Driver):
    """It looks at both ends of a step, since an event may act at either."""

    def start(self, context: Context, state: State) -> State:
        return state.holding(FreeSince(jnp.full(state.ledger.fault.shape, jnp.inf, context.dtype)))

    def _look(self, context: Context, state: State, time: Array) -> State:
        model, since = context.model, state.get(FreeSince).time
        values = (state.values[model.compartments.index(name)] for name in model.infected)
        present = ((own > 0).reshape(-1, len(since)).any(axis=0) for own in values)
        since = jnp.minimum(since, lax.stop_gradient(time))
        return state.holding(
            FreeSince(jnp.where(functools.reduce(jnp.logical_or, present), jnp.inf, since))
        )

    def cut(self, context: Context, state: State, step: Step) -> tuple[State, Step]:
        return self._look(context, state, step.time), step

    def after_step(self, context: Context, state: State, step: Step, tick: Tick) -> State:
        return self._look(context, state, step.time + step.length)
