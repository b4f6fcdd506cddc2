"""What the time loop asks of a driver: anything that acts on a path besides its flows."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxepi.backend.random_streams import Purpose
from jaxepi.backend.types import DType
from jaxepi.expr.evaluation import REGIME
from jaxepi.model.model import Model
from jaxepi.model.scope import Scope
from jaxepi.solve.clock import Clock, Tick
from jaxepi.solve.equations.noisy_flows import Shocks
from jaxepi.solve.schemes.scheme import Noise
from jaxepi.solve.state import Sources, State


class Context(NamedTuple):
    """What every driver may read."""

    model: Model
    sources: Sources
    dtype: DType
    # The length of a step that nothing cuts short.
    dt: Array
    # What was worked out from the tables before the loop.
    coefficients: Mapping[str, Array]

    def scope(self, symbols: Mapping[str, Array]) -> Scope:
        """Evaluates expressions with what the drivers hold."""
        model = self.model
        scope = Scope(model.declaration, model.arrays, symbols.get(REGIME, 0), self.dtype)
        return scope.at({**self.coefficients, **symbols})


class Step(NamedTuple):
    """The step that a scheme is about to take. Each driver adds its part."""

    time: Array
    length: Array
    running: Array
    # What the drivers hold during it.
    symbols: dict[str, Array]
    # The rounding error of `time`.
    blur: Array
    # `length`, without the derivative that a cut gave it.
    unmoved: Array
    # The mark of the driver that cut it short; 0 where it ends with the clock's step. It is
    # negative where the scheme's own draw did.
    cutter: Array
    # Whether its end moves with an earlier cut, so that a fixed jump at that end must pin it.
    floats: Array | None = None
    noise: Noise | None = None
    shocks: Shocks | None = None
    # In a run at two steps on one Brownian path: which quarters of the longer make up each half.
    quarters: Float[Array, "2 4"] | None = None

    def shortened(self, mark: int, cuts: Array, length: Array) -> "Step":
        """The step, ended after `length` on the paths where a driver `cuts` it."""
        cuts &= self.running
        return self._replace(
            length=jnp.where(cuts, length, self.length), cutter=jnp.where(cuts, mark, self.cutter)
        )

    def by_half(self, normals: Float[Array, "4 *shape"]) -> list[Array]:
        """A standard normal for each half, from one for each of the `quarters`."""
        assert self.quarters is not None
        scale = lax.rsqrt(self.quarters[0].sum().clip(1))
        return [scale * sum(row[k] * normals[k] for k in range(4)) for row in self.quarters]


class Driver(eqx.Module):
    """Each hook does nothing unless a driver overrides it. They are listed in the order of use.

    A driver keeps what it holds in the state, under a type of its own: see `State.holding`.
    """

    # Whether it stops paths at different times, so that each needs its own clock.
    staggers: ClassVar[bool] = False
    # Whether its `cut` may shorten a step.
    cuts: ClassVar[bool] = False
    # Whether it draws for each step. A cut must then leave the later steps where they were, or a
    # path would leap as a date moves past a step.
    keeps_grid: ClassVar[bool] = False

    def streams(self) -> dict[Purpose, int]:
        """How many random streams of each purpose it needs on a path."""
        return {}

    def start(self, context: Context, state: State) -> State:
        """At the first time. The compartments are filled afterwards, as they may depend on it."""
        return state

    def open(self, state: State) -> State:
        """At the start of an interval."""
        return state

    def next_stop(self, context: Context, state: State) -> Array | None:
        """The time from the clock's anchor at which a step must end."""
        return None

    def cut(self, context: Context, state: State, step: Step) -> tuple[State, Step]:
        """Act as a step starts, and perhaps shorten it."""
        return state, step

    def draw(self, sources: Sources, count: Array) -> Array | None:
        """The standard normals of the step with this number."""
        return None

    def before_step(
        self, context: Context, state: State, step: Step, normals: Array | None
    ) -> tuple[State, Step]:
        """With `step.quarters`, `normals` has a first axis of four draws."""
        return state, step

    def after_step(self, context: Context, state: State, step: Step, tick: Tick) -> State:
        """It must leave a path that is not `tick.running` as it is."""
        return state

    def review(
        self, context: Context, step: Step, before: tuple[State, Clock], after: tuple[State, Clock]
    ) -> tuple[State, Clock]:
        """What to go on from. It may take the whole step back."""
        return after

    def close(self, context: Context, state: State, time: Array) -> State:
        """At the end of an interval."""
        return state

    def resample(self, sources: Sources, copied: State, before: State) -> State:
        """Draw anew what `copied` knows of its ancestors' future."""
        return copied
