"""The noise σ X dW. Over a time h it is exactly the factor exp(σ ΔW − σ² h / 2)."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.backend.cpu_kernels import fence
from jaxepi.backend.random_streams import Gaussian, Purpose
from jaxepi.backend.types import Numeric
from jaxepi.expr.evaluation import REGIME, root
from jaxepi.model.scope import Scope
from jaxepi.solve.drivers.brownian_fields import unit_noise
from jaxepi.solve.drivers.driver import Context, Driver, Step
from jaxepi.solve.equations.flow_rates import network
from jaxepi.solve.schemes.scheme import Logs, NoiseFactors, kick
from jaxepi.solve.state import Sources, State

# Noise over less than this share of a step is put off to the next draw. The factor goes with the
# root of the time, so the derivative of a very short one is all variance, and at 0 it is lost.
SLIVER = 1e-3


class Owed(NamedTuple):
    """Time whose noise is still to be drawn."""

    time: Array
    # The regime that it was in.
    regime: Array | None

    def symbols(self) -> dict[str, Array]:
        return {}

    def scope(self, context: Context, state: State) -> Scope:
        return context.scope(state.symbols | ({} if self.regime is None else {REGIME: self.regime}))


class Increments(Driver):
    """Hands ΔW to a scheme that integrates the noise itself."""

    keeps_grid: ClassVar[bool] = True

    count: int = eqx.field(static=True)
    # Whether steps are cut at jumps, which can leave slivers.
    is_cut: bool = eqx.field(static=True)

    def streams(self) -> dict[Purpose, int]:
        return dict.fromkeys([Purpose.RADIUS, Purpose.ANGLE], (self.count + 1) // 2)

    def start(self, context: Context, state: State) -> State:
        return (
            self._owing(state, jnp.zeros(state.draws.shape, context.dtype))
            if self.is_cut
            else state
        )

    def _owing(self, state: State, time: Array) -> State:
        return state.holding(Owed(time, state.symbols.get(REGIME)))

    def _due(self, context: Context, state: State, time: Array) -> tuple[State, Array]:
        """The time to draw noise for now, after `time` more has passed."""
        if not self.is_cut:
            return state, time
        time = state.get(Owed).time + time
        due = time > SLIVER * context.dt
        return self._owing(state, jnp.where(due, 0, time)), jnp.where(due, time, 0)

    def draw(self, sources: Sources, count: Array) -> Array:
        return Gaussian(sources[Purpose.RADIUS], sources[Purpose.ANGLE]).draw(count)

    def before_step(
        self, context: Context, state: State, step: Step, normals: Array | None
    ) -> tuple[State, Step]:
        assert normals is not None
        state, time = self._due(context, state, step.length)
        return state, step._replace(noise=root(time) * normals.astype(context.dtype))


class SplitBrownian(Increments):
    """The exact factors for both halves of a step, each with a draw of its own."""

    # Whether the path is drawn by quarter steps, to be shared with a run at half the step.
    is_coupled: bool = eqx.field(static=True)

    def draw(self, sources: Sources, count: Array) -> Array:
        draw = super().draw
        return (
            draw(sources, count)
            if self.is_coupled
            else jnp.stack([draw(sources, 2 * count + k) for k in (0, 1)])
        )

    def before_step(
        self, context: Context, state: State, step: Step, normals: Array | None
    ) -> tuple[State, Step]:
        assert normals is not None
        scope, halves = context.scope(state.symbols), []
        for draw in step.by_half(normals) if self.is_coupled else normals:
            state, time = self._due(context, state, 0.5 * step.length)
            halves.append(log_factors(draw, scope, time))
        return state, step._replace(noise=NoiseFactors(*halves))


class Brownian(Increments):
    """The exact factors. The second half of a step is drawn together with the next one's first."""

    def open(self, state: State) -> State:
        nothing = jnp.zeros(state.draws.shape, state.values[0].dtype)
        return state if self.is_cut else self._owing(state, nothing)

    def before_step(
        self, context: Context, state: State, step: Step, normals: Array | None
    ) -> tuple[State, Step]:
        assert normals is not None
        owed, half = state.get(Owed), 0.5 * step.length
        due, time = step.running, half
        if self.is_cut:
            due &= owed.time + half > SLIVER * context.dt
            time = jnp.where(due, half, 0)
        earlier = (owed.scope(context, state), jnp.where(due, owed.time, 0))
        opening = log_factors(normals, context.scope(state.symbols), time, earlier)
        regime = None if owed.regime is None else jnp.where(due, state.regime_index, owed.regime)
        state = state.holding(Owed(jnp.where(due, half, owed.time + step.length), regime))
        return state, step._replace(noise=NoiseFactors(opening, [None] * len(opening)))

    def close(self, context: Context, state: State, time: Array) -> State:
        owed, normals = state.get(Owed), self.draw(context.sources, state.draws)
        scope = owed.scope(context, state)
        if self.is_cut:
            state, time = self._due(context, state, jnp.zeros_like(owed.time))
        else:
            state, time = state.without(Owed), owed.time
        values = kick(state.values, log_factors(normals, scope, time))
        return state._replace(values=values, draws=state.draws + 1)


def log_factors(
    normals: Array, scope: Scope, time: Numeric, before: tuple[Scope, Numeric] | None = None
) -> Logs:
    """The noise over `time` in the regime of `scope`.

    `before` adds a stretch of time in another regime to the same draw, which is exact because
    the two factors are independent and log-normal.
    """
    declaration = scope.declaration
    logs: list[Array | None] = [None] * len(declaration.compartments)
    earlier, extra = before or (scope, 0.0)
    length = fence(root(time + extra))
    units = unit_noise(declaration, normals, scope.dtype)
    for k, unit in zip(network(declaration).noisy, units, strict=True):
        level = scope(declaration.noise[k])
        spread, variance = level * length, level**2 * (time + extra)
        if before is not None and scope.varies_by_regime(declaration.noise[k]):
            previous = earlier(declaration.noise[k])
            variance = level**2 * time + previous**2 * extra
            # At σ = 0 the root has no derivative; this has the one-sided one.
            linear = (level * time + previous * extra) / jnp.where(length > 0, length, 1)
            spread = jnp.where(variance > 0, root(variance), linear)
        logs[k] = spread * unit.draw - 0.5 * variance * unit.variance
    return logs
