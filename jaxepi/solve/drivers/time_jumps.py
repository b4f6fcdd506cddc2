"""Jumps in time: a step is cut at each, and what jumps keeps one value throughout a step.

A path is continuous in the time of a jump. That time has its derivative in the lengths of the steps
around it, even if one of them is 0. Jumps at one instant are therefore passed one after the other,
in the order of their `rank`.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxepi.backend.tracers import with_value
from jaxepi.backend.types import Numeric
from jaxepi.expr.algebra import derivative
from jaxepi.expr.graph import ZERO, Expr, apply, substitute, symbol
from jaxepi.expr.lookup import Knots
from jaxepi.expr.symbols import TIME
from jaxepi.model.model import Model
from jaxepi.model.scope import Scope
from jaxepi.solve.clock import Tick
from jaxepi.solve.drivers.driver import Context, Driver, Step
from jaxepi.solve.equations.faults import BAD_TIMES
from jaxepi.solve.equations.stepped_flows import stepped
from jaxepi.solve.equations.time_edges import Edge
from jaxepi.solve.state import State

# The rank of jumps that no parameter moves. They are passed last, just after dated events.
_LAST = 2**30
# The stretches in which `jump_times` looks for the jumps of a curve.
_STRETCHES = 512


class Moment(NamedTuple):
    """A time, and how far the jumps at that very instant have been passed."""

    time: Array
    # Times that differ by less are the same, but for rounding.
    blur: Array
    rank: Array
    # At the first time of a run, what no parameter moves has passed already.
    is_first: Array | bool = False

    def has_passed(self, time: Array, rank: Array | int) -> Array:
        in_turn = (rank <= self.rank) | (self.is_first & (rank == _LAST))
        return (time < self.time - self.blur) | ((time <= self.time + self.blur) & in_turn)


class Ahead(NamedTuple):
    """The value of each edge now, and the next jump: infinite if there is none."""

    pieces: dict[str, Array]
    time: Array
    rank: Array
    # Whether some jumps follow each other too closely to be told apart.
    blurred: Array


def _line(edge: Edge, scope: Scope, now: Moment, rank: Array | int) -> tuple[Array, Array, Array]:
    """The value, the next jump, and the jumps in a unit of time, for an affine level."""
    slope, offset = scope(derivative(edge.level, TIME)), scope(substitute(edge.level, {TIME: ZERO}))
    flat, rising = slope == 0, slope > 0
    safe = jnp.where(flat, 1, slope)
    if edge.node.op == "floor":
        nearest = lax.stop_gradient(jnp.floor(slope * now.time + offset + 0.5))
        passed = now.has_passed((nearest - offset) / safe, rank)
        coming = nearest + jnp.where(passed, jnp.sign(slope), 0)
        value = jnp.where(flat, jnp.floor(offset), nearest - (passed != rising))
        return value, jnp.where(flat, jnp.inf, (coming - offset) / safe), jnp.abs(slope)
    if isinstance(knots := edge.node.value, Knots):
        # Read a little ahead, so that a knot at this very time is the one that is judged.
        level = lax.stop_gradient(offset + slope * (now.time + jnp.where(rising, 2, -2) * now.blur))
        last, index = len(knots.times) - 1, knots(scope, level, jnp)
        passed = now.has_passed((knots.time_of(index, jnp) - offset) / safe, rank)
        value = index - ((passed != rising) & (index >= 0) & ~flat)
        coming = value + rising
        time = (knots.time_of(coming, jnp) - offset) / safe
        return value, jnp.where(flat | (coming < 0) | (coming > last), jnp.inf, time), 0 * slope
    root = -offset / safe
    passed = now.has_passed(root, rank)
    # Any level of the right sign gives the comparison's value.
    level = jnp.where(flat, offset, jnp.where(passed == rising, 1, -1))
    value = scope.at({edge.name: level})(apply(edge.node.op, symbol(edge.name), 0))
    is_instant = edge.node.op in ("eq", "ne")
    return value, jnp.where(passed | flat | is_instant, jnp.inf, root), jnp.zeros_like(slope)


def _first_change(value: Callable[[Array], Array], low: Array, high: Array, blur: Array) -> Array:
    """By bisection, where `value` first differs from that at `low`; `high` if the ends agree."""
    first = value(low)

    def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = 0.5 * (ends[0] + ends[1])
        same, wide = value(middle) == first, ends[1] - ends[0] > blur
        return jnp.where(wide & same, middle, ends[0]), jnp.where(wide & ~same, middle, ends[1])

    low = jnp.where(value(high) == first, high, low)
    ends = (low, jnp.broadcast_to(high, low.shape))
    return lax.while_loop(lambda ends: jnp.any(ends[1] - ends[0] > blur), halve, ends)[1]


def _curve(
    edge: Edge, scope: Scope, now: Moment, end: Array, stretches: int
) -> tuple[Array, Array]:
    """The value and the next jump up to `end`, for a level with at most one turn in a stretch."""
    parameters, known, now, end = lax.stop_gradient((scope.parameters, dict(scope), now, end))
    fixed = Scope(scope.declaration, parameters, 0, scope.dtype).at(known)
    slope, margin = derivative(edge.level, TIME), 16 * now.blur

    def at(expr: Expr, time: Array) -> Array:
        return fixed.at({TIME: time})(expr)

    start = now.time + margin
    value = at(edge.node, start)
    length = (end + margin - start) / stretches

    def search(root: Array, stretch: Array) -> tuple[Array, None]:
        low, high = start + stretch * length, start + (stretch + 1) * length
        turn = _first_change(lambda time: at(slope, time) > 0, low, high, now.blur)
        high = jnp.where(at(edge.node, turn) != value, turn, high)
        jumps = jnp.isinf(root) & (at(edge.node, high) != value)
        low = jnp.where(jumps, low, high)
        change = _first_change(functools.partial(at, edge.node), low, high, now.blur)
        return jnp.where(jumps, change, root), None

    never = jnp.full(jnp.broadcast_shapes(value.shape, length.shape), jnp.inf, scope.dtype)
    root = lax.scan(search, never, jnp.arange(stretches, dtype=scope.dtype))[0]
    # The level stays the same at the root, which gives the root's derivative.
    place = jnp.where(jnp.isinf(root), start, root)
    steepness = at(slope, place)
    shift = -scope.at({TIME: place})(edge.level) / jnp.where(steepness == 0, jnp.inf, steepness)
    time = with_value(jnp.minimum(place, end), jnp.where(jnp.isinf(root), 0, shift))
    return value, jnp.where(jnp.isinf(root), jnp.inf, time)


def look_ahead(
    edges: Sequence[Edge], scope: Scope, now: Moment, end: Array, stretches: int = 1
) -> Ahead:
    """What holds just after `now`, and until when. Curves are searched only up to `end`."""
    movers = sorted({edge.parameters for edge in edges} - {()}, key=lambda own: (len(own), own))
    entries = math.prod(scope.declaration.shape) if scope.declaration.groups else 1

    def rank_of(edge: Edge) -> Array | int:
        if not edge.parameters:
            return _LAST - edge.is_event
        rank = 1 + entries * movers.index(edge.parameters)
        shape = scope.at({TIME: now.time})(edge.level).shape[:-1] if entries > 1 else ()
        # Each group's date has a derivative of its own, even where they are equal.
        return rank + jnp.arange(math.prod(shape)).reshape(*shape, 1) if shape else rank

    pieces, pairs, blurred = {}, [], jnp.zeros(now.time.shape, bool)

    def over_axes(values: Array, reduce: Callable[..., Array]) -> Array:
        values = jnp.broadcast_to(values, jnp.broadcast_shapes(values.shape, now.time.shape))
        return reduce(values, axis=tuple(range(values.ndim - now.time.ndim)))

    scope = scope.at({})
    for edge in edges:
        rank = rank_of(edge)
        if edge.form == "line":
            value, time, pace = _line(edge, scope, now, rank)
            blurred |= over_axes(pace * now.blur > 0.25, jnp.any)
        else:
            value, time = _curve(edge, scope, now, end, stretches)
        scope[edge.name] = pieces[edge.name] = lax.stop_gradient(value)
        pairs.append((over_axes(time, jnp.min) if isinstance(rank, int) else time, rank))

    def least(values: Iterable[Array]) -> Array:
        return functools.reduce(jnp.minimum, (over_axes(value, jnp.min) for value in values))

    soonest = least(lax.stop_gradient(t) for t, _ in pairs) + now.blur
    first = least(jnp.where(t <= soonest, rank, _LAST) for t, rank in pairs)
    time = least(jnp.where(rank == first, t, jnp.inf) for t, rank in pairs)
    return Ahead(pieces, time, first.astype(jnp.int32), blurred)


class Passed(NamedTuple):
    """The `rank` and `is_first` of a path's `Moment`, and the rank of the jump that it nears."""

    rank: Array
    is_first: Array
    coming: Array

    def symbols(self) -> dict[str, Array]:
        return {}


class TimeJumps(Driver):
    """Cuts a step at the next jump, and gives it the value of each edge."""

    cuts: ClassVar[bool] = True

    edges: tuple[Edge, ...] = eqx.field(static=True)
    mark: int = eqx.field(static=True)

    def start(self, context: Context, state: State) -> State:
        # A date at the very start is still to be passed, so that it has a derivative.
        zero = jnp.zeros(state.draws.shape, jnp.int32)
        return state.holding(Passed(zero, zero == 0, zero))

    def cut(self, context: Context, state: State, step: Step) -> tuple[State, Step]:
        passed, left = state.get(Passed), step.length
        now = Moment(step.time, step.blur, passed.rank, passed.is_first)
        ahead = look_ahead(self.edges, context.scope(step.symbols), now, now.time + left)
        gap = jnp.where(jnp.isfinite(ahead.time), ahead.time - now.time, 2 * (left + now.blur) + 1)
        at_end = jnp.abs(gap - left) <= now.blur
        pins = ahead.rank < _LAST if step.floats is None else (ahead.rank < _LAST) | step.floats
        cuts = jnp.where(at_end, pins, gap < left) & ~ahead.blurred
        part = with_value(jnp.where(at_end, left, jnp.where(gap <= now.blur, 0, gap)), gap)
        fault = state.ledger.fault
        fault = jnp.where(ahead.blurred & (fault == 0), BAD_TIMES, fault)
        state = state._replace(ledger=state.ledger._replace(fault=fault))
        step = step._replace(symbols=step.symbols | ahead.pieces).shortened(self.mark, cuts, part)
        return state.holding(passed._replace(coming=ahead.rank)), step

    def after_step(self, context: Context, state: State, step: Step, tick: Tick) -> State:
        rank, is_first, coming = state.get(Passed)
        moved = step.running & ((step.length > 0) | (step.cutter == 0))
        rank = jnp.where(step.cutter == self.mark, coming, jnp.where(moved, _LAST, rank))
        return state.holding(Passed(rank, is_first & ~moved, coming))


def blur_at(size: Array) -> Array:
    """The rounding error of a time that was added up from parts of this size."""
    return 4 * jnp.finfo(size.dtype).eps * lax.stop_gradient(size)


@functools.partial(jax.jit, static_argnames=("most", "exprs"))
def jump_times(
    model: Model, start: Numeric, end: Numeric, most: int, exprs: tuple[Expr, ...] = ()
) -> Float[Array, " most"]:
    """The first `most` times in (start, end] at which a flow or one of `exprs` jumps or bends.

    They are sorted, padded with `end`, and differentiable. Those of all regimes count. If the
    last one is below `end`, there may be more.
    """
    start, end = jnp.asarray(start, model.dtype), jnp.asarray(end, model.dtype)
    edges = stepped(model.declaration, exprs).edges
    if not edges:
        return jnp.full(most, end)
    blur = blur_at(jnp.abs(start) + jnp.abs(end))

    def following(now: Moment, _: None) -> tuple[Moment, Array]:
        ahead = look_ahead(edges, model.scope(), now, end, _STRETCHES)
        within = ahead.time <= end + blur
        time = jnp.where(
            within,
            with_value(jnp.clip(ahead.time, now.time, end), jnp.where(within, ahead.time, 0)),
            end,
        )
        return Moment(time, blur, jnp.where(within, ahead.rank, _LAST)), time

    return lax.scan(following, Moment(start, blur, jnp.int32(_LAST)), length=most)[1]
