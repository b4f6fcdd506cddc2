"""Regime paths: every path has its own clock, and a step ends early where it meets a jump."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32, UInt32

from jaxepi.backend.random_streams import Purpose
from jaxepi.backend.types import DType
from jaxepi.expr.evaluation import REGIME, SELECT_LIMIT, pick
from jaxepi.model.model import Model
from jaxepi.solve.clock import Tick
from jaxepi.solve.drivers.driver import Context, Driver, Step
from jaxepi.solve.state import Sources, State

_NEVER = 1e30


class Regime(NamedTuple):
    """Where each path's chain stands."""

    index: Int32[Array, " paths"]  # pyright: ignore[reportIncompatibleMethodOverride]
    # The time until the next jump.
    wait: Float[Array, " paths"]
    jumps: UInt32[Array, " paths"]

    def symbols(self) -> dict[str, Array]:
        return {REGIME: self.index}


def prior(model: Model) -> Float[Array, " regimes"]:
    """The law that the first regime is drawn from."""
    start = model.declaration.start
    return model.stationary() if start is None else jnp.eye(model.regimes, dtype=model.dtype)[start]


def _look_up(table: Array, index: Array) -> Array:
    """`table[..., index]`, without a gather for a small table."""
    if table.shape[-1] > SELECT_LIMIT:
        return table[..., index]
    return pick([table[..., k, None] for k in range(table.shape[-1])], index)


def _score(value: Array) -> Array:
    """0, with the derivative of ln(value)."""
    logarithm = jnp.log(jnp.where(value > 0, value, 1))
    return logarithm - lax.stop_gradient(logarithm)


def _thresholds(probabilities: Array) -> Array:
    """Along the first axis: outcome k is drawn when a uniform exceeds k of these."""
    cumulative = jnp.cumsum(lax.stop_gradient(probabilities), axis=0)
    return jnp.where(cumulative < cumulative[-1], cumulative, 2)[:-1].astype(jnp.float32)


class Chain(Driver):
    """The tables that jumps are drawn from.

    Derivatives in the rates are unbiased in either of two ways. By default the jump times move
    with the rates, and the score covers only the choice of the first regime and of each
    destination. With `fixed_times` the whole regime path is held fixed and the score covers it
    all, which also suits quantities that are discontinuous in the jump times.
    """

    staggers: ClassVar[bool] = True

    holding: Float[Array, " regimes"]
    destination: Float[Array, "regimes-1 regimes"]
    first: Float[Array, " regimes-1"]
    first_score: Float[Array, " regimes"]
    jump_score: Float[Array, "regimes regimes"] | None
    stay_score: Float[Array, " regimes"] | None

    def __init__(self, model: Model, dtype: DType, fixed_times: bool) -> None:
        generator = model.generator().astype(dtype)
        leaving = -jnp.diag(generator)
        rates = generator + jnp.diag(leaving)
        leaves = leaving > 1 / _NEVER
        holding = jnp.where(leaves, 1 / jnp.where(leaves, leaving, 1), _NEVER)
        choice = rates * holding[:, None]
        first = prior(model)
        self.destination = _thresholds(choice.T)
        self.first, self.first_score = _thresholds(first), _score(first.astype(dtype))
        if fixed_times:
            self.holding = lax.stop_gradient(holding)
            self.jump_score, self.stay_score = _score(rates).T, lax.stop_gradient(leaving) - leaving
        else:
            self.holding, self.stay_score = holding, None
            self.jump_score = _score(choice).T if model.regimes > 2 else None

    def streams(self) -> dict[Purpose, int]:
        return dict.fromkeys([Purpose.START, Purpose.WAIT, Purpose.DESTINATION], 1)

    def _waiting(self, sources: Sources, index: Array, jumps: Array) -> Regime:
        """A chain that has just arrived in `index`."""
        exponential = -jnp.log(sources[Purpose.WAIT].uniform(jumps)[0]) + 1e-9
        wait = exponential.astype(self.holding.dtype) * _look_up(self.holding, index)
        return Regime(index, wait, jumps)

    def start(self, context: Context, state: State) -> State:
        passed = context.sources[Purpose.START].uniform(0) > self.first[:, None]
        index = jnp.sum(passed, axis=0, dtype=jnp.int32)
        regime = self._waiting(context.sources, index, jnp.zeros(index.shape, jnp.uint32))
        return state.holding(regime)._replace(score=_look_up(self.first_score, index))

    def next_stop(self, context: Context, state: State) -> Array:
        return state.get(Regime).wait

    def after_step(self, context: Context, state: State, step: Step, tick: Tick) -> State:
        (index, wait, jumps), score = state.get(Regime), state.score
        assert score is not None
        jumping, target = tick.stopped & (wait <= tick.reached), 1 - index
        if len(self.holding) > 2:
            uniform = context.sources[Purpose.DESTINATION].uniform(jumps)
            target = jnp.sum(uniform > _look_up(self.destination, index), axis=0, dtype=jnp.int32)
        if self.jump_score is not None:
            chosen = jnp.arange(len(self.holding))[:, None] == target
            score += jnp.sum(_look_up(self.jump_score, index) * (chosen & jumping), axis=0)
        if self.stay_score is not None:
            score += _look_up(self.stay_score, index) * tick.step
        fresh = self._waiting(context.sources, target, jumps + 1).wait
        wait = jnp.where(jumping, fresh, wait - tick.reached)
        regime = Regime(jnp.where(jumping, target, index), wait, jumps + jumping)
        return state.holding(regime)._replace(score=score)

    def resample(self, sources: Sources, copied: State, before: State) -> State:
        jumps = before.get(Regime).jumps + 1
        return copied.holding(self._waiting(sources, copied.get(Regime).index, jumps))

    def taking_over(self, state: State, earlier: "Chain") -> State:
        """What is left of an exponential wait is exponential, at whichever rate now holds."""
        regime = state.get(Regime)
        left = regime.wait / _look_up(earlier.holding, regime.index)
        return state.holding(regime._replace(wait=left * _look_up(self.holding, regime.index)))
