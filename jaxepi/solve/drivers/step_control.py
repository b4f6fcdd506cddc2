"""Choosing each step by the error of the one before, and repeating a step that erred too much."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32

from jaxepi.solve.clock import Clock
from jaxepi.solve.drivers.driver import Context, Driver, Step
from jaxepi.solve.equations import faults
from jaxepi.solve.schemes.adaptive import Attempt
from jaxepi.solve.state import State

# The bounds on the change from one step to the next, and the margin below the ideal step.
_SHRINK, _GROW, _SAFETY = 0.1, 6.0, 0.9


class Pace(NamedTuple):
    length: Float[Array, " paths"]
    # Since the last saved time.
    attempts: Int32[Array, " paths"]

    def symbols(self) -> dict[str, Array]:
        return {}


class StepControl(Driver):
    """A derivative holds the steps fixed."""

    staggers: ClassVar[bool] = True

    def start(self, context: Context, state: State) -> State:
        zero = jnp.zeros(state.draws.shape, context.dtype)
        return state.holding(Pace(zero + context.dt, zero.astype(jnp.int32)))

    def open(self, state: State) -> State:
        pace = state.get(Pace)
        return state.holding(pace._replace(attempts=jnp.zeros_like(pace.attempts)))

    def next_stop(self, context: Context, state: State) -> Array:
        return jnp.minimum(state.get(Pace).length, lax.stop_gradient(context.dt))

    def review(
        self, context: Context, step: Step, before: tuple[State, Clock], after: tuple[State, Clock]
    ) -> tuple[State, Clock]:
        (asked, attempts), error = before[0].get(Pace), after[0].get(Attempt).error
        taken, blur = lax.stop_gradient((step.length, step.blur))
        ideal = _SAFETY * jnp.exp(-0.2 * jnp.log(jnp.maximum(error, 1e-10)))
        length = taken * jnp.where(ideal > _SHRINK, jnp.minimum(ideal, _GROW), _SHRINK)
        failed = before[0].ledger.fault != 0
        # A fault in a step that errs too much may be that step's own.
        kept = (error <= 1) | (taken <= blur) | failed
        # A step that a saved time or a jump cut short says nothing against a longer one.
        length = jnp.where((error <= 1) & (taken < asked), jnp.maximum(length, asked), length)
        state, clock = jax.tree.map(
            lambda new, old: jnp.where(kept, new, old),
            (after[0].without(Attempt), after[1]),
            before,
        )
        attempts, fault = attempts + step.running, state.ledger.fault
        fault = jnp.where((fault == 0) & (attempts > faults.MAX_ATTEMPTS), faults.TOO_STIFF, fault)
        fault = jnp.where((fault == 0) & kept & jnp.isnan(error), faults.NOT_FINITE, fault)
        length = jnp.where(fault != 0, jnp.inf, jnp.maximum(length, blur))
        pace = Pace(jnp.where(step.running, length, asked), attempts)
        return state._replace(ledger=state.ledger._replace(fault=fault)).holding(pace), clock
