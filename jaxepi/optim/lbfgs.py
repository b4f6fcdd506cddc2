"""Projected L-BFGS, with a line search that costs one gradient for each step of the driver.

Optax's L-BFGS knows no bounds, and searches in an inner loop that would hold up a whole batch of
starts and compile the objective again. The search here brackets the weak Wolfe conditions, which
also carries the method along kinks.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.optim.optax_steps import Region, choose, length

_MEMORY = 16


class _Place(NamedTuple):
    point: Array
    value: Array
    gradient: Array


class _Search(NamedTuple):
    direction: Array
    size: Array
    too_short: Array
    too_long: Array


class _State(NamedTuple):
    trial: Array
    done: Array
    base: _Place
    best: _Place
    search: _Search
    moves: Array
    changes: Array
    """Of the gradient over each of `moves`; the newest is first."""
    stalled_at: Array
    recent: Array
    """The values after the last few accepted steps; the newest is first."""
    blocked: Array
    """Whether the last trial had no finite value."""


class QuasiNewton(eqx.Module):
    region: Region
    tolerance: Array
    rate: Array
    gain: Array

    def start(self, point: Array) -> _State:
        point = self.region.nearest(point)
        zero, zeros = jnp.zeros((), point.dtype), jnp.zeros_like(point)
        place, no = _Place(point, zero + jnp.inf, zeros), zero > 0
        memory = jnp.zeros((_MEMORY, *point.shape), point.dtype)
        search = _Search(zeros, zero + 1, zero, zero + jnp.inf)
        recent = jnp.full(5, jnp.inf, point.dtype)
        return _State(point, no, place, place, search, memory, memory, zeros + jnp.inf, recent, no)

    def update(
        self,
        state: _State,
        value: Array,
        gradient: Array,
        count: Array,
        value_at: Callable[[Array], Array],
    ) -> _State:
        base, here = state.base, _Place(state.trial, value, gradient)
        best = choose(value < state.best.value, here, state.best)
        move = here.point - base.point
        slope = jnp.vdot(base.gradient, move)
        lower = (value < base.value) & (value <= base.value + 1e-4 * slope)
        further = self.region.nearest(base.point + 2 * state.search.size * state.search.direction)
        room = length(further - here.point) > 0.1 * length(move)
        steep = (jnp.vdot(gradient, move) < 0.9 * slope) & room
        search = _narrowed(state.search, lower, value - base.value, slope)
        narrow = search.too_short > 0.9 * search.too_long
        accept = (lower & ~steep) | narrow

        trial = self.region.nearest(base.point + search.size * search.direction)
        pinned = ~accept & (length(trial - base.point) <= self.tolerance)
        stalled = pinned | (accept & (count > 0) & (length(move) <= self.tolerance))
        # One stall may be the fault of the memory. A second in the same place is a minimum.
        again = stalled & (length(best.point - state.stalled_at) <= 10 * self.tolerance)
        reduced = self.region.reduced(best.point, best.gradient)
        change = gradient - base.gradient
        if self.region.project is not None:
            change = reduced - self.region.reduced(base.point, base.gradient)
            move = best.point - base.point
        moves, changes = (
            jnp.where(stalled, 0, jnp.where(accept, jnp.concatenate([new[None], old[:-1]]), old))
            for new, old in ((move, state.moves), (change, state.changes))
        )
        reach = jnp.where(stalled, 100 * self.tolerance, jnp.maximum(self.rate, length(move)))
        direction = self._direction(best.point, reduced, moves, changes, reach)
        turn, one = accept | stalled, jnp.ones_like(value)
        flat = state.recent[-1] - best.value < self.gain * jnp.abs(best.value)
        return _State(
            jnp.where(turn, self.region.nearest(best.point + direction), trial),
            again | (accept & flat) | (length(reduced) == 0),
            choose(turn, best, base),
            best,
            choose(turn, _Search(direction, one, 0 * one, jnp.inf * one), search),
            moves,
            changes,
            jnp.where(stalled, best.point, state.stalled_at),
            jnp.where(accept, jnp.append(best.value, state.recent[:-1]), state.recent),
            ~jnp.isfinite(value),
        )

    def finish(self, state: _State) -> tuple[Array, Array, Array]:
        point, value, _ = state.best
        return point, value, state.done & ~state.blocked & jnp.isfinite(value)

    def _direction(
        self, point: Array, reduced: Array, moves: Array, changes: Array, reach: Array
    ) -> Array:
        """The two-loop recursion on the coordinates that no bound holds."""
        limits = jnp.finfo(point.dtype)
        # In units of the gradient, so that squares of a large cost cannot overflow.
        unit = jnp.maximum(length(reduced), limits.tiny**0.5)
        free, slope = (reduced != 0).ravel(), reduced.ravel() / unit
        s, y = (jnp.where(free, rows.reshape(_MEMORY, -1), 0) for rows in (moves, changes / unit))
        sy, yy, ss = (s * y).sum(1), (y * y).sum(1), (s * s).sum(1)
        curved = sy > limits.eps**0.5 * jnp.sqrt(ss * yy)
        weights = jnp.where(curved, 1 / jnp.where(curved, sy, 1), 0)
        newest = jnp.argmax(curved)
        scale = jnp.where(curved.any(), sy[newest] / yy[newest], reach)

        def backward(vector: Array, pair: tuple) -> tuple[Array, Array]:
            move, change, weight = pair
            share = weight * jnp.vdot(move, vector)
            return vector - share * change, share

        def forward(vector: Array, pair: tuple) -> tuple[Array, None]:
            move, change, weight, share = pair
            return vector + (share - weight * jnp.vdot(change, vector)) * move, None

        vector, shares = jax.lax.scan(backward, slope, (s, y, weights))
        vector, _ = jax.lax.scan(forward, scale * vector, (s, y, weights, shares), reverse=True)
        direction = -vector.reshape(point.shape)
        direction /= jnp.maximum(1, length(direction) / (10 * jnp.maximum(reach, self.rate)))
        downhill = jnp.vdot(reduced, self.region.nearest(point + 1e-3 * direction) - point) <= 0
        return jnp.where(downhill, direction, -jnp.minimum(scale, reach) * reduced / unit)


def _narrowed(search: _Search, lower: Array, rise: Array, slope: Array) -> _Search:
    """The next size to try, when this one was too short (`lower`) or too long."""
    too_short = jnp.where(lower, search.size, search.too_short)
    too_long = jnp.where(lower, search.too_long, search.size)
    vertex = jnp.clip(jnp.nan_to_num(slope / (2 * (slope - rise))), 0.1, 0.5)
    inside = jnp.where(too_short > 0, (too_short + too_long) / 2, vertex * too_long)
    size = jnp.where(jnp.isfinite(too_long), inside, 3 * too_short)
    return _Search(search.direction, size, too_short, too_long)
