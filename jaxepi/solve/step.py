"""One pass of the time loop: tick the clock, let the drivers prepare, step, and let them react."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi.backend.cpu_kernels import fence
from jaxepi.backend.tracers import with_value
from jaxepi.expr.graph import Expr
from jaxepi.expr.symbols import TIME
from jaxepi.model.model import Model
from jaxepi.solve.clock import Clock, Tick
from jaxepi.solve.drivers.driver import Context, Driver, Step
from jaxepi.solve.drivers.time_jumps import blur_at
from jaxepi.solve.equations.flow_field import FlowField
from jaxepi.solve.equations.log_scale import scaling
from jaxepi.solve.schemes.scheme import Scheme
from jaxepi.solve.state import Sources, State

# For the two phases of a coupled step, the quarters in each phase's opening and closing noise.
_HALVED = np.eye(4, dtype=np.int32).reshape(2, 2, 4)
_WHOLE = np.array([[[1, 1, 0, 0], [0, 0, 1, 1]], [[0] * 4] * 2], np.int32)


class Machinery(eqx.Module):
    """What a step is made with. `Stepper` builds it, and says what each field means."""

    model: Model
    coefficients: dict[str, Array]
    drivers: tuple[Driver, ...]
    halved: Array | None
    scheme: Scheme = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    counted: tuple[int, ...] = eqx.field(static=True)
    integrands: tuple[Expr, ...] = eqx.field(static=True)

    def context(self, sources: Sources, dt: Array) -> Context:
        return Context(self.model, sources, self.dtype, dt, self.coefficients)


class Leg(NamedTuple):
    """What stays the same from one saved time to the next."""

    machinery: Machinery
    sources: Sources
    start: Array
    length: Array
    dt: Array


def take_step(leg: Leg, carry: tuple[State, Clock]) -> tuple[State, Clock]:
    """A path that has reached the end of the interval takes an empty step, and stays as it is."""
    (state, clock), machinery = carry, leg.machinery
    context, drivers = machinery.context(leg.sources, leg.dt), machinery.drivers
    elapsed = clock.elapsed(leg.length, leg.dt)
    stops = [stop for own in drivers if (stop := own.next_stop(context, state)) is not None]
    tick, later = clock.tick(leg.dt, functools.reduce(jnp.minimum, stops) if stops else None)
    realigns = clock.into is not None and not any(driver.keeps_grid for driver in drivers)
    # After a stop the clock counts back from the end of the interval, and rounds as that does.
    blur = blur_at(jnp.abs(leg.start) + (leg.length if stops or realigns else elapsed + leg.dt))
    length, time = fence(tick.step), leg.start + elapsed
    step = Step(
        time, length, tick.running, state.symbols, blur, length, jnp.zeros(length.shape, jnp.int32)
    )
    if clock.into is not None:
        left = length - clock.into
        step = step._replace(time=time + clock.into, length=with_value(jnp.maximum(left, 0), left))
    if realigns:
        step = step._replace(floats=later.steps > 0)
    for driver in drivers:
        state, step = driver.cut(context, state, step)
    if clock.into is not None:
        share = lax.stop_gradient(step.length / jnp.where(length > 0, length, 1))
        step = fence(step._replace(unmoved=with_value(step.length, share * length)))
        ends, (passed, partway) = (
            step.cutter == 0,
            clock.cut(leg.dt, step.length, realigns=realigns),
        )
        later = jax.tree.map(functools.partial(jnp.where, ends), later, partway)
        reached = jnp.where(ends, tick.reached, passed)
        tick = Tick(step.length, reached, tick.stopped & ends, tick.running)
    if machinery.halved is None:
        normals = [driver.draw(leg.sources, state.draws) for driver in drivers]
        state = _solve(machinery, context, state, step, normals)
    else:
        state = _coupled_step(machinery, context, state, step)
    for driver in drivers:
        state = driver.after_step(context, state, step, tick)
    after = state._replace(draws=state.draws + tick.running), later
    for driver in drivers:
        after = driver.review(context, step, carry, after)
    return after


def _coupled_step(machinery: Machinery, context: Context, state: State, step: Step) -> State:
    """One step, or two half steps, on a Brownian path that is drawn by quarter steps."""
    counts = 4 * state.draws + np.arange(4, dtype=np.uint32).reshape(4, *[1] * state.draws.ndim)
    normals = [jax.vmap(d.draw, (None, 0))(context.sources, counts) for d in machinery.drivers]

    def phase(carry: tuple[State, Array], quarters: Array) -> tuple[tuple[State, Array], None]:
        state, time = carry
        length, unmoved = (0.5 * whole * quarters[0].sum() for whole in (step.length, step.unmoved))
        part = step._replace(time=time, length=length, unmoved=unmoved, quarters=quarters)
        return (_solve(machinery, context, state, part, normals), time + length), None

    phases = jnp.where(jnp.asarray(machinery.halved), _HALVED, _WHOLE).astype(machinery.dtype)
    return lax.scan(phase, (state, step.time), phases)[0][0]


def _solve(
    machinery: Machinery, context: Context, state: State, step: Step, normals: list[Array | None]
) -> State:
    """One step of the scheme, with what the drivers add to it."""
    for driver, own in zip(machinery.drivers, normals, strict=True):
        state, step = driver.before_step(context, state, step, own)
    model, scope = machinery.model, context.scope(step.symbols)
    scales = scaling(model.declaration)
    scope.update(zip(model.compartments, state.values, strict=True))
    scope[TIME] = step.time + 0.5 * step.length
    values, lifts = scales.normalise(state.values, state.lifts, [*map(scope, scales.imports)])
    field = FlowField(
        model.declaration,
        model.arrays,
        step.symbols,
        origin=step.time,
        lifts=lifts,
        counted=machinery.counted,
        integrands=machinery.integrands,
        dt=context.dt,
        coefficients=context.coefficients,
        shocks=step.shocks,
    )
    state = state._replace(values=values, lifts=lifts)
    return machinery.scheme.advance(field, step.length, state, step.noise)
