"""Interventions that the state switches on and off, on each path by itself.

A step is cut where a second-order prediction says that a condition comes to hold. So the order
stays 2, and the time of the switch has its derivative. Noise crosses a level between steps, where
no prediction sees it: the switch then waits for the next step, and has no derivative.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.backend.tracers import refusing_derivative, with_value
from jaxepi.expr.evaluation import quotient, root
from jaxepi.expr.graph import Expr, apply, constant, symbol
from jaxepi.model.parts.interventions import Intervention, level_of
from jaxepi.solve.clock import Tick
from jaxepi.solve.drivers.driver import Context, Driver, Step
from jaxepi.solve.equations.true_state import Probe, in_full, true_values
from jaxepi.solve.state import State

# A level that was passed by less than this share of a step is a crossing that was just missed.
_MISSED = 0.1


class Switches(NamedTuple):
    # By symbol: 1 or 0, and whether it has changed within the clock's step.
    on: dict[str, Array]
    changed: dict[str, Array]
    # Of one that is switched by group: the groups that change first.
    coming: dict[str, Array]

    def symbols(self) -> dict[str, Array]:
        return self.on


def _to_change(intervention: Intervention) -> tuple[Expr, Expr]:
    """The condition on which it changes next, and its level. Where both hold, starting wins."""
    start, stop, on = intervention.start_when, intervention.stop_when, symbol(intervention.switch)
    assert start is not None
    stops = stop * apply("where", start, 0, 1) if stop else constant(0)
    level = level_of(stops) if stop and stops.op != "constant" else constant(-1)
    return apply("where", on, stops, start), apply("where", on, level, level_of(start))


class Triggers(Driver):
    staggers: ClassVar[bool] = True
    cuts: ClassVar[bool] = True

    interventions: tuple[Intervention, ...] = eqx.field(static=True)
    # The rates of the flows, in terms of the step's symbols.
    flows: tuple[Expr, ...] = eqx.field(static=True)
    is_noisy: bool = eqx.field(static=True)
    # The k-th intervention cuts a step with this mark plus k.
    mark: int = eqx.field(static=True)

    def start(self, context: Context, state: State) -> State:
        declaration, zero = context.model.declaration, jnp.zeros(state.draws.shape, context.dtype)
        off = {
            name: in_full(declaration, symbol(name), zero, len(zero))
            if declaration.groups
            else zero
            for name in (own.switch for own in self.interventions)
        }
        never = {name: value > 0 for name, value in off.items()}
        return state.holding(Switches(off, never, {n: v for n, v in never.items() if v.ndim > 1}))

    def cut(self, context: Context, state: State, step: Step) -> tuple[State, Step]:
        probe = Probe(context.scope(step.symbols), self.flows)
        now = (true_values(context.model.declaration, state.values, state.lifts), step.time)
        for k, own in enumerate(self.interventions):
            holds, height = map(probe.of_totals, _to_change(own))
            level, speed = height(*now), probe.rate_of(height)(*now)
            bend = probe.rate_of(probe.rate_of(height))(*now)
            if self.is_noisy:
                level = refusing_derivative(
                    level,
                    f"{own.place} is switched by the state, and under noise no single path has "
                    "the right derivative through that. Use finite differences with one key, or a "
                    "window.",
                )
            # The first root of level + speed · τ + bend · τ² / 2, in the form that cannot cancel.
            room = speed**2 - 2 * bend * level
            pace = speed + root(jnp.where(room > 0, room, 0))
            nears = (room > 0) & (pace > 0)
            wait = quotient(-2 * level, jnp.where(nears, pace, 1))
            is_due = holds(*now) != 0
            missed = nears & (wait > -_MISSED * context.dt)
            wait = jnp.where(
                is_due, with_value(jnp.zeros_like(wait), jnp.where(missed, wait, 0)), wait
            )
            # One change in a step, or conditions that undo each other would stop the clock.
            free = ~state.get(Switches).changed[own.switch]
            cuts = free & (is_due | (nears & (wait >= 0))) & (wait < step.length)
            if cuts.ndim > 1:
                waits, paths = jnp.where(cuts, wait, jnp.inf), cuts.shape[-1]
                first = waits.reshape(-1, paths).argmin(axis=0)
                # One at a time, so that each has the derivative of its own moment.
                chosen = jnp.arange(cuts.size // paths).reshape(*cuts.shape[:-1], 1) == first
                held = state.get(Switches)
                state = state.holding(held._replace(coming=held.coming | {own.switch: chosen}))
                wait = jnp.where(chosen & cuts, wait, 0).reshape(-1, paths).sum(axis=0)
                cuts = cuts.reshape(-1, paths).any(axis=0)
            step = step.shortened(self.mark + k, cuts, wait)
        return state, step

    def after_step(self, context: Context, state: State, step: Step, tick: Tick) -> State:
        on, changed, coming = (dict(part) for part in state.get(Switches))
        for k, own in enumerate(self.interventions):
            flips = (step.cutter == self.mark + k) & coming.get(own.switch, True)
            on[own.switch] = jnp.where(flips, 1 - on[own.switch], on[own.switch])
            changed[own.switch] = flips | (changed[own.switch] & (step.cutter > 0))
        return state.holding(Switches(on, changed, coming))
