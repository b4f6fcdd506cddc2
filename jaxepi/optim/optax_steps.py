"""The feasible region, and the rules by which an Optax optimiser moves one start within it.

A rule's state names the `trial` point to evaluate next and says when it is `done`. Its `update`
gets an infinite value and a zero gradient where either was not finite.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, PyTree

from jaxepi.errors import InputError

Tree = TypeVar("Tree")


def length(vector: Array) -> Array:
    return jnp.max(jnp.abs(vector))


def choose(condition: Array, first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


class Region(eqx.Module):
    """A box, or whatever `project(point, args)` projects onto."""

    lower: Array
    upper: Array
    project: Callable[[Array, PyTree], Array] | None
    args: PyTree

    def nearest(self, point: Array) -> Array:
        if self.project is None:
            return jnp.clip(point, self.lower, self.upper)
        return self.project(point, self.args).astype(point.dtype)

    def reduced(self, point: Array, gradient: Array) -> Array:
        """The gradient without the part that only presses against the boundary."""
        if self.project is None:
            held = jnp.where(gradient > 0, point <= self.lower, point >= self.upper)
            return jnp.where(held, 0, gradient)
        limits = jnp.finfo(point.dtype)
        reach = limits.eps ** (1 / 3) / jnp.maximum(length(gradient), limits.tiny**0.5)
        return (point - self.nearest(point - reach * gradient)) / reach


def _updates(
    optimizer: optax.GradientTransformation,
    inner: optax.OptState,
    point: Array,
    value: Array,
    gradient: Array,
    value_at: Callable[[Array], Array],
) -> tuple[PyTree, optax.OptState]:
    return optax.with_extra_args_support(optimizer).update(
        gradient, inner, point, value=value, grad=gradient, value_fn=value_at
    )


def usable(optimizer: object, point: Array) -> optax.GradientTransformation:
    """The user's optimiser as one that moves a single array, or an error with the reason."""
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optimizer.gradient_transformation()
    if not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(
            f"optimizer must be an Optax optimiser such as optax.adam(0.05), not {optimizer!r}."
        )
    return _tried(optimizer, jax.ShapeDtypeStruct(point.shape, point.dtype))


@functools.lru_cache(maxsize=32)
def _tried(
    optimizer: optax.GradientTransformation, like: jax.ShapeDtypeStruct
) -> optax.GradientTransformation:
    def first_step(tried: optax.GradientTransformation, point: Array) -> Array:
        inner = tried.init(point)
        updates, later = _updates(tried, inner, point, point.sum(), point, jnp.sum)
        choose(point.sum() > 0, inner, later)
        return (point + updates).reshape(point.shape)

    def looks_ahead(node: object) -> bool:
        return isinstance(node, optax.LookaheadState)

    # Some claim to take extra arguments, and do not.
    ways, errors = [optimizer, optax.GradientTransformation(*optimizer)], []
    with contextlib.suppress(Exception):
        state = jax.eval_shape(lambda x: optimizer.init(optax.LookaheadParams(x, x)), like)
        if any(map(looks_ahead, jax.tree.leaves(state, looks_ahead))):
            ways = [_with_slow_weights(optimizer)]
    for way in ways:
        try:
            jax.eval_shape(functools.partial(first_step, way), like)
            return way
        except Exception as error:  # An optimiser is the user's code, and may raise anything.
            errors.append(error)
    raise InputError(
        "optimizer: it cannot take a step from one array of parameters, its gradient, and the "
        f"extra arguments value, grad and value_fn ({type(errors[0]).__name__}: {errors[0]})"
    ) from errors[0]


def _with_slow_weights(lookahead: optax.GradientTransformation) -> optax.GradientTransformation:
    """`optax.lookahead` wants two sets of parameters. Here the slow one is part of its state."""

    def init(point: PyTree) -> optax.OptState:
        return point, lookahead.init(optax.LookaheadParams.init_synced(point))

    def update(updates: PyTree, state: PyTree, params: PyTree = None) -> tuple[PyTree, PyTree]:
        slow, inner = state
        both: PyTree = lookahead.update(updates, inner, optax.LookaheadParams(params, slow))
        return both[0].fast, (slow + both[0].slow, both[1])

    return optax.GradientTransformation(init, update)  # pyright: ignore[reportArgumentType]


class _PlainState(NamedTuple):
    trial: Array
    done: Array
    inner: optax.OptState
    best: Array
    value: Array
    calm: Array
    """Steps in a row that were shorter than the tolerance."""
    slope: Array
    """The reduced gradient at the best point."""
    first_slope: Array


class Plain(eqx.Module):
    """An Optax optimiser on a fixed function. Keeps the best point that it visits."""

    region: Region
    optimizer: optax.GradientTransformation
    tolerance: Array

    def start(self, point: Array) -> _PlainState:
        point = self.region.nearest(point)
        zero, inner = jnp.zeros((), point.dtype), self.optimizer.init(point)
        return _PlainState(point, zero > 0, inner, point, zero + jnp.inf, zero, zero, zero)

    def update(
        self,
        state: _PlainState,
        value: Array,
        gradient: Array,
        count: Array,
        value_at: Callable[[Array], Array],
    ) -> _PlainState:
        finite, better = jnp.isfinite(value), value <= state.value
        reduced = self.region.reduced(state.trial, gradient)
        updates, inner = _updates(
            self.optimizer, state.inner, state.trial, value, reduced, value_at
        )
        trial = self.region.nearest(state.trial + updates)
        finite &= jnp.isfinite(trial).all()
        trial = jnp.where(finite, trial, (state.trial + state.best) / 2)
        calm = jnp.where(length(trial - state.trial) <= self.tolerance, state.calm + 1, 0)
        return _PlainState(
            trial,
            (calm >= 10) & self._is_level(state),
            choose(finite, inner, state.inner),
            jnp.where(better, state.trial, state.best),
            jnp.minimum(value, state.value),
            calm,
            jnp.where(better, length(reduced), state.slope),
            jnp.where(count == 0, length(gradient), state.first_slope),
        )

    def finish(self, state: _PlainState) -> tuple[Array, Array, Array]:
        return state.best, state.value, self._is_level(state) & jnp.isfinite(state.value)

    def _is_level(self, state: _PlainState) -> Array:
        # Short steps alone prove nothing: the optimiser may be pausing, or its rate be small.
        return state.slope <= jnp.sqrt(self.tolerance) * state.first_slope


class _Sums(NamedTuple):
    terms: Array
    point: Array
    value: Array
    gradient: Array
    square: Array


class _AveragedState(NamedTuple):
    trial: Array
    done: Array
    inner: optax.OptState
    last: Array
    """The latest point with a finite value."""
    value: Array
    anchor: Array
    """Where the averaging began."""
    sums: _Sums
    complete: Array
    first_slope: Array


class Averaged(eqx.Module):
    """An Optax optimiser on noisy gradients, averaged over the last third of its steps."""

    region: Region
    optimizer: optax.GradientTransformation | None
    tolerance: Array
    rate: Array
    steps: Array

    def _optimizer(self) -> optax.GradientTransformation:
        def falling(count: ArrayLike) -> Array:
            share = jnp.minimum(count / (0.8 * self.steps), 1).astype(self.rate.dtype)
            return self.rate * (0.05 + 0.95 * jnp.cos(jnp.pi / 2 * share) ** 2)

        # A short memory, since gradients far from the optimum can be larger by many orders.
        return self.optimizer or optax.adam(falling, b1=0.8, b2=0.95, eps=1e-15)

    def start(self, point: Array) -> _AveragedState:
        point = self.region.nearest(point)
        zero, zeros = jnp.zeros((), point.dtype), jnp.zeros_like(point)
        sums, inner = _Sums(zero, zeros, zero, zeros, zeros), self._optimizer().init(point)
        return _AveragedState(
            point, zero > 0, inner, point, zero + jnp.inf, point, sums, zero > 0, zero
        )

    def update(
        self,
        state: _AveragedState,
        value: Array,
        gradient: Array,
        count: Array,
        value_at: Callable[[Array], Array],
    ) -> _AveragedState:
        point, finite = state.trial, jnp.isfinite(value)
        # Dropping the outward part of a noisy gradient at a bound would bias the search inwards.
        pull = gradient if self.region.project is None else self.region.reduced(point, gradient)
        updates, inner = _updates(self._optimizer(), state.inner, point, value, pull, value_at)
        trial = self.region.nearest(point + updates)
        finite &= jnp.isfinite(trial).all()
        late = count >= 2 * self.steps // 3
        added = jax.tree.map(jnp.add, state.sums, _Sums(1, point, value, gradient, gradient**2))  # pyright: ignore[reportArgumentType]
        return _AveragedState(
            jnp.where(finite, trial, (point + state.last) / 2),
            state.done,
            choose(finite, inner, state.inner),
            jnp.where(finite, point, state.last),
            jnp.where(finite, value, state.value),
            jnp.where(late, state.anchor, trial),
            choose(late & finite, added, state.sums),
            count + 1 >= self.steps,
            jnp.where(count == 0, length(gradient), state.first_slope),
        )

    def finish(self, state: _AveragedState) -> tuple[Array, Array, Array]:
        count = jnp.maximum(state.sums.terms, 1)
        _, point, value, gradient, square = (total / count for total in state.sums)
        point, value = choose(state.sums.terms > 0, (point, value), (state.last, state.value))
        point = self.region.nearest(point)
        stderr = jnp.sqrt(jnp.maximum(square - gradient**2, 0) / count)
        slope = jnp.abs(self.region.reduced(point, gradient))
        level, still = slope <= 4 * stderr, jnp.abs(state.last - state.anchor) <= self.tolerance
        if self.optimizer is not None:  # It may be pausing, or its rate be small.
            still &= slope <= jnp.sqrt(self.tolerance) * state.first_slope
        return point, value, (level | still).all() & state.complete & (state.sums.terms >= 5)
