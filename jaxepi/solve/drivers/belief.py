"""The Wonham filter, carried along a simulated path.

A step is a Strang splitting of the filter's equation: predict over half the step, weigh by the
signal of each half in turn, and predict again. The weighing is Bayes' rule, exact for any signal.
"""

from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi.backend.cpu_kernels import fence
from jaxepi.backend.random_streams import Gaussian, Purpose
from jaxepi.backend.types import Values
from jaxepi.expr.evaluation import SELECT_LIMIT, quotient, root
from jaxepi.model.model import Model
from jaxepi.model.parts.hidden import belief_name
from jaxepi.numerics.positive_transfer import negligible
from jaxepi.solve.drivers import belief_prediction
from jaxepi.solve.drivers.driver import Context, Driver, Step
from jaxepi.solve.drivers.regimes import prior
from jaxepi.solve.state import Sources, State

W = TypeVar("W")


class Belief(NamedTuple):
    # For each regime, its probability on each path given the signal so far.
    weights: Values
    signal: Float[Array, " paths"]

    def symbols(self) -> dict[str, Array]:
        return {belief_name(k): weight for k, weight in enumerate(self.weights)}


class Filter(Driver):
    """Draws the signal, and filters it. Flows see the belief in the middle of each step."""

    keeps_grid: ClassVar[bool] = True

    first: Float[Array, " regimes"]

    def __init__(self, model: Model) -> None:
        self.first = prior(model)

    def streams(self) -> dict[Purpose, int]:
        return dict.fromkeys([Purpose.SIGNAL_RADIUS, Purpose.SIGNAL_ANGLE], 1)

    def start(self, context: Context, state: State) -> State:
        paths, dtype = state.ledger.fault.shape, context.dtype
        weights = tuple(jnp.full(paths, weight, dtype) for weight in self.first)
        return state.holding(Belief(weights, jnp.zeros(paths, dtype)))

    def draw(self, sources: Sources, count: Array) -> Float[Array, "2 paths"]:
        return Gaussian(sources[Purpose.SIGNAL_RADIUS], sources[Purpose.SIGNAL_ANGLE]).draw(count)[
            0
        ]

    def before_step(
        self, context: Context, state: State, step: Step, normals: Array | None
    ) -> tuple[State, Step]:
        assert normals is not None
        halves = normals if step.quarters is None else step.by_half(normals[:, 0])
        noise = [root(0.5 * step.unmoved) * normal for normal in halves]
        midway, belief = filter_step(
            context.model, state.get(Belief), state.regime_index, step.unmoved, noise
        )
        return state.holding(belief), step._replace(symbols=step.symbols | midway.symbols())


def _factors(gaps: Array, scale: Array, time: Array, noise: Array) -> Array:
    """Likelihood ratios against the true regime, so that none exceeds exp(noise² / (2 time))."""
    limit = float(jnp.finfo(time.dtype).max) ** 0.25
    contrast = jnp.clip(gaps / scale, -limit, limit)
    return jnp.exp(contrast * (noise - 0.5 * contrast * time))


def filter_step(
    model: Model, belief: Belief, regime: Array | int, step: Array, noise: Sequence[Array]
) -> tuple[Belief, Belief]:
    """The belief in the middle of a step within one regime, and at its end.

    `noise` holds the independent increments of the signal's W over the two halves of the step.
    """
    hidden, dtype, half = model.declaration.hidden, belief.signal.dtype, 0.5 * step
    assert hidden is not None
    scale = model.scope(0)(hidden.scale).astype(dtype)
    level = model.scope(regime)(hidden.signal).astype(dtype)
    floor = negligible(dtype)

    def weigh_few(weights: Values, increment: Array) -> Values:
        gaps = (model.scope(k)(hidden.signal).astype(dtype) - level for k in range(model.regimes))
        weighted = [
            fence((weight + floor) * _factors(gap, scale, half, increment))
            for weight, gap in zip(weights, gaps, strict=True)
        ]
        total = sum(weighted[1:], weighted[0])
        return fence(tuple(quotient(weight, total) for weight in weighted))

    def weigh_many(weights: Array, increment: Array) -> Array:
        gaps = model.scope()(hidden.signal).astype(dtype).reshape(-1, 1) - level
        weighted = (weights + floor) * _factors(gaps, scale, half, increment)
        return fence(quotient(weighted, weighted.sum(axis=0)))

    def split(predict: Callable[[W], W], weigh: Callable[[W, Array], W], start: W) -> tuple[W, ...]:
        middle = weigh(predict(start), noise[0])
        return start, middle, predict(weigh(middle, noise[1]))

    if model.regimes <= SELECT_LIMIT:
        start, middle, end = split(belief_prediction.of_few(model, half), weigh_few, belief.weights)
    else:
        predict = belief_prediction.of_many(model, half)
        start, middle, end = split(predict, weigh_many, jnp.stack(belief.weights))
    # A path that has finished takes empty steps, which must not change it even by rounding.
    end = jax.tree.map(lambda new, old: jnp.where(step > 0, new, old), end, start)
    halfway = belief.signal + (level * half + scale * noise[0])
    last = halfway + (level * half + scale * noise[1])
    return Belief(tuple(middle), halfway), Belief(tuple(end), last)
