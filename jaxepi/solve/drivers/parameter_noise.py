"""Drawing the noise on parameters, for each half of a step."""

import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi.backend.cpu_kernels import fence
from jaxepi.backend.random_streams import Gaussian, Purpose
from jaxepi.backend.tracers import with_value
from jaxepi.expr.evaluation import root
from jaxepi.model.parts.parameter_noise import GAMMA, WALK, WHITE, ParameterNoise
from jaxepi.numerics.fast_exp import exprel, noise_factor
from jaxepi.numerics.gamma_process import BOOSTS, gamma_increment
from jaxepi.solve.drivers.brownian import SLIVER
from jaxepi.solve.drivers.driver import Context, Driver, Step
from jaxepi.solve.equations.noisy_flows import GammaShock, Shocks, WhiteShock
from jaxepi.solve.state import Sources, State

# The exponential draws of a gamma increment. The last one splits it into its jumps.
_EXPONENTIALS = BOOSTS + 1


class Walked(NamedTuple):
    """By its symbol, the logarithm of the factor that each walk has reached."""

    logs: dict[str, Float[Array, "*axes paths"]]
    # Time whose noise is still to be drawn; None if no step is cut.
    owed: Array | None

    def symbols(self) -> dict[str, Array]:
        return {name: noise_factor(log) for name, log in self.logs.items()}


class NoisyParameters(Driver):
    """A step sees a walk as it is halfway, and gets white and gamma noise as its `shocks`."""

    keeps_grid: ClassVar[bool] = True

    noises: tuple[ParameterNoise, ...] = eqx.field(static=True)
    # That of each noise on one path: it has a draw for each group along the axes of its `by`.
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    # Whether steps are cut at jumps, which can leave slivers.
    is_cut: bool = eqx.field(static=True)
    # Whether the path is drawn by quarter steps, to be shared with a run at half the step.
    is_coupled: bool = eqx.field(static=True)

    def _rows(self, before: int | None = None) -> tuple[int, int]:
        """The normal and the exponential draws of the first so many noises, or of all."""
        sizes = list(map(math.prod, self.shapes[:before]))
        jumping = (size for size, own in zip(sizes, self.noises, strict=False) if own.kind == GAMMA)
        return sum(sizes), _EXPONENTIALS * sum(jumping)

    def streams(self) -> dict[Purpose, int]:
        normals, exponentials = self._rows()
        counts = dict.fromkeys([Purpose.PARAMETER_RADIUS, Purpose.PARAMETER_ANGLE], normals)
        return counts | ({Purpose.GAMMA: exponentials} if exponentials else {})

    def start(self, context: Context, state: State) -> State:
        paths = context.sources[Purpose.START].offset.shape[1:]
        logs = {
            noise.symbol: jnp.zeros((*shape, *paths), context.dtype)
            for noise, shape in zip(self.noises, self.shapes, strict=True)
            if noise.kind == WALK
        }
        owed = jnp.zeros(state.draws.shape, context.dtype) if self.is_cut else None
        return state.holding(Walked(logs, owed))

    def draw(self, sources: Sources, count: Array) -> Float[Array, "*halves draws paths"]:
        """For each half of a step, or for one quarter: the normal draws, then the exponential."""
        pairs = Gaussian(sources[Purpose.PARAMETER_RADIUS], sources[Purpose.PARAMETER_ANGLE])
        normals = pairs.draw(count)

        def part(side: int, count: Array) -> Array:
            if Purpose.GAMMA not in sources:
                return normals[:, side]
            # Rare large jumps come from the smallest of these, where floats are the finest.
            uniform = jnp.minimum(sources[Purpose.GAMMA].uniform(count), 1 - 2.0**-24)
            return jnp.concatenate([normals[:, side], -jnp.log1p(-uniform)])

        if self.is_coupled:
            return fence(part(0, count))
        return fence(jnp.stack([part(side, 2 * count + side) for side in (0, 1)]))

    def _own(self, draws: Array, k: int) -> Float[Array, "parts draws *axes paths"]:
        """The draws of the k-th noise: its normal one, and any exponential ones."""
        (normal, exponential), after, normals = self._rows(k), self._rows(k + 1), self._rows()[0]
        rows = [draws[:, normal : after[0]], draws[:, normals + exponential : normals + after[1]]]
        own = jnp.concatenate(rows, axis=1) if after[1] > exponential else rows[0]
        return own.reshape(len(draws), -1, *self.shapes[k], draws.shape[-1])

    def before_step(
        self, context: Context, state: State, step: Step, normals: Array | None
    ) -> tuple[State, Step]:
        assert normals is not None
        scope, half = context.scope(step.symbols), 0.5 * step.length
        (logs, owed), times = state.get(Walked), [half, half]
        for side in (0, 1) if owed is not None else ():
            assert owed is not None
            due = step.running & (owed + half > SLIVER * context.dt)
            times[side], owed = jnp.where(due, owed + half, 0), jnp.where(due, 0, owed + half)
        shocks, halfway, ended = Shocks({}, {}), {}, {}
        for k, noise in enumerate(self.noises):
            name, draws = noise.symbol, self._own(normals, k).astype(context.dtype)
            units = step.by_half(draws[:, 0]) if self.is_coupled else draws[:, 0]
            for side, time in enumerate(times):
                if noise.kind == WHITE:
                    shocks[side][name] = WhiteShock(fence(root(time) * units[side]), time)
                elif noise.kind == GAMMA:
                    shocks[side][name] = self._jumps(scope(noise.level), step, draws, side, time)
                else:
                    pull, log = scope(noise.pull), halfway[name] if side else logs[name]
                    spread = scope(noise.level) * root(time * exprel(-2 * pull * time))
                    log = fence(log * noise_factor(-pull * half) + spread * units[side])
                    (ended if side else halfway)[name] = log
        symbols = step.symbols
        if not context.model.declaration.counts:  # A binomial step takes the rates of its start.
            symbols = symbols | fence(Walked(halfway, None).symbols())
        step = step._replace(symbols=symbols, shocks=shocks if shocks.opening else None)
        return state.holding(Walked(ended, owed)), step

    def _jumps(self, level: Array, step: Step, draws: Array, side: int, time: Array) -> GammaShock:
        """Those of half a step, with the variance of `time`."""
        if step.quarters is None:
            size = gamma_increment(time, level, draws[side, 0], draws[side, 1:-1])
            split = draws[side, -1]
        else:
            chosen, rows = step.quarters[side], jnp.moveaxis(draws, 0, 1)
            count = chosen.sum().clip(1)
            sizes = fence(gamma_increment(time / count, level, rows[0], rows[1:-1]))
            size, split = (
                jnp.asarray(sum(weights[k] * own[k] for k in range(4)))
                for weights, own in ((chosen, sizes), (_first_of(chosen), rows[-1]))
            )
        if self.is_cut:  # A sliver moves its mean at once, and puts off only its variance.
            size += 0.5 * step.length - time
            size = with_value(jnp.maximum(size, 0), size)
        # The shares of the jumps follow the Poisson–Dirichlet law, whatever their sum.
        size, time = fence(size), jnp.where(time > 0, time, 1)
        rest = fence(size * noise_factor(-split * (level**2 / time)))
        return GammaShock(size - rest, rest, time / (time + level**2))


def _first_of(chosen: Float[Array, " 4"]) -> list[Array]:
    """1 for the first of the quarters that are `chosen`, which lie side by side."""
    return [chosen[k] * (1 - chosen[k - 1] * (k > 0)) for k in range(4)]
