"""A root of a function of one number: walk along a ladder to a change of sign, then close in."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi.backend.tracers import is_concrete
from jaxepi.optim.constrained import repeat
from jaxepi.progress import report

WithSlope = Callable[[Array], tuple[Array, Array]]

_MOST_STEPS = 100


class Walk(NamedTuple):
    rungs: Float[Array, " rungs"]
    values: Float[Array, " rungs"]
    """NaN where the walk did not go, or the function has no value."""
    order: Array
    taken: Array
    next: Array
    crossing: Array
    """The rung after which the sign changes, or -1."""
    going: Array


class Bracket(NamedTuple):
    above: Array
    below: Array
    point: Array
    taken: Array
    going: Array


def walk(function: WithSlope, rungs: Array, first: int, task: str) -> Walk:
    """From `rungs[first]`, first the way that the slope points to 0, and then the other way."""

    def step(state: Walk) -> Walk:
        if is_concrete(state):
            report(task, int(state.taken), len(rungs))
        return _climbed(state, *function(state.next))

    return repeat(lambda state: state.going, step, _set_out(rungs, first))


def close_in(function: WithSlope, walked: Walk, accuracy: float) -> Array:
    """Newton's method, which bisects whenever it would leave the bracket or is slow."""
    state = repeat(
        lambda state: state.going,
        lambda state: _narrowed(state, *function(state.point), accuracy),
        _bracket(walked),
    )
    return state.point


@jax.jit
def _set_out(rungs: Array, first: Array) -> Walk:
    order, zero = jnp.full(len(rungs), first, jnp.int32), jnp.int32(0)
    return Walk(rungs, jnp.nan * rungs, order, zero, rungs[first], zero - 1, zero == 0)


@jax.jit
def _climbed(state: Walk, value: Array, slope: Array) -> Walk:
    here, size = state.order[state.taken], len(state.rungs)
    ahead = (jnp.arange(size) - here) * jnp.where(value * slope > 0, -1, 1)
    order = jnp.argsort(jnp.where(ahead >= 0, ahead, size - ahead)).astype(jnp.int32)
    order, count = jnp.where(state.taken == 0, order, state.order), state.taken + 1
    values = state.values.at[here].set(value)
    low, high = values[:-1], values[1:]
    changes = ((low > 0) & (high <= 0)) | ((low <= 0) & (high > 0))
    crossing = jnp.where(changes.any(), jnp.argmax(changes), -1).astype(jnp.int32)
    following = state.rungs[order[count % size]]
    going = (crossing < 0) & (count < size)
    return Walk(state.rungs, values, order, count, following, crossing, going)


@jax.jit
def _bracket(walked: Walk) -> Bracket:
    pair = walked.crossing + jnp.arange(2)
    (a, b), (at_a, at_b) = walked.rungs[pair], walked.values[pair]
    above, below = jnp.where(at_a > 0, a, b), jnp.where(at_a > 0, b, a)
    point = a + (b - a) * jnp.nan_to_num(at_a / (at_a - at_b), nan=0.5)
    exists = walked.crossing >= 0
    return Bracket(above, below, jnp.where(exists, point, jnp.nan), jnp.int32(0), exists)


@jax.jit
def _narrowed(state: Bracket, value: Array, slope: Array, accuracy: Array) -> Bracket:
    above = jnp.where(value > 0, state.point, state.above)
    below = jnp.where(value > 0, state.below, state.point)
    newton = state.point - value / slope
    inside = jnp.sign(newton - above) * jnp.sign(newton - below) <= 0
    point = jnp.where(inside & (state.taken % 8 < 7), newton, (above + below) / 2)
    going = (jnp.abs(point - state.point) > accuracy * jnp.abs(point)) & (state.taken < _MOST_STEPS)
    return Bracket(above, below, point, state.taken + 1, going)
