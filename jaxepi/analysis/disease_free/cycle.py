"""One period of a model that repeats in time: its length, and steps that end at its jumps."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxepi.analysis.disease_free.linearise import Linearised
from jaxepi.analysis.disease_free.packing import Packing
from jaxepi.analysis.disease_free.pulses import timing, with_events
from jaxepi.backend.tracers import is_concrete
from jaxepi.backend.types import Namespace, Numeric
from jaxepi.expr.graph import Expr
from jaxepi.expr.symbols import Kind, split_index
from jaxepi.model.model import Model
from jaxepi.model.periodicity import frequencies
from jaxepi.numerics.monodromy import NODES
from jaxepi.solve.drivers.time_jumps import jump_times

# A common period is at most this many of the longest one. Weeks and years of 365.25 days need 28.
_MOST_TURNS = 64
# The steps of a period: at first, and at most. They grow by a factor of 8.
FIRST_STEPS, MOST_STEPS = 2**11, 2**17
# A period may hold one jump for so many steps.
_STEPS_PER_JUMP = 16
# With groups: the rows of the matrix of a step, at most; and the entries of those of all steps.
MOST_ROWS, _MOST_ENTRIES = 64, 2**24


class Cycle(NamedTuple):
    period: Float[Array, ""]
    # Its start, the jumps within it, and then its end as often as it takes to fill the array.
    breaks: Float[Array, " breaks"]
    # False if the waves have no common period.
    repeats: Bool[Array, ""]
    # For each piece between breaks, the number of the pulse that ends it, or −1.
    pulses: Int[Array, " pieces"]

    @property
    def crowded(self) -> Bool[Array, ""]:
        """Whether there may be more jumps than `breaks` holds."""
        return self.breaks[-2] < self.breaks[-1]


class Mesh(NamedTuple):
    """Steps over a cycle. Those that are left over have the length 0."""

    times: Float[Array, "steps nodes"]
    lengths: Float[Array, " steps"]
    # The number of the pulse at the end of each step, or −1; and the time just after its piece.
    pulses: Int[Array, " steps"]
    after: Float[Array, " steps"]


def _speeds(model: Model, part: Linearised) -> tuple[Expr, ...] | None:
    return frequencies(part.expressions, model.compartments)


def _common_period(
    model: Model, speeds: Sequence[Expr], xp: Namespace
) -> tuple[Array, Array, Array]:
    """The period, whether it is that of every wave, and the turns of the fastest wave in it."""
    sizes = xp.abs(xp.concatenate([model.scope(xp=xp)(speed).ravel() for speed in speeds]))
    slowest = xp.min(xp.where(sizes > 0, sizes, np.inf))
    slowest = xp.where(slowest < np.inf, slowest, 1)
    multiples = xp.arange(1, _MOST_TURNS + 1, dtype=model.dtype)
    turns = multiples[:, None] * sizes / slowest
    whole = xp.all(
        xp.abs(turns - xp.round(turns)) <= 16 * np.finfo(model.dtype).eps * turns, axis=1
    )
    first = xp.argmax(whole)
    return 2 * math.pi * multiples[first] / slowest, whole.any(), turns[first].max()


def is_moved(model: Model, part: Linearised) -> bool:
    """Whether the time moves the disease-free state."""
    pulsed = any(pulse.moves.flows for pulse in part.pulses)
    return pulsed or model.declaration.varies_with(Kind.TIME, *part.drift)


def _entries(model: Model, part: Linearised) -> int:
    """Those of the largest matrices that one step needs for the groups."""
    if part.grouped is None:
        return 1
    state = part.packing.systems * part.packing.size**2 * is_moved(model, part)
    return max(state, *(Packing(part.grouped, block).size ** 2 for block in part.blocks))


def most_steps(model: Model, part: Linearised) -> int:
    return min(MOST_STEPS, 2 ** int(math.log2(_MOST_ENTRIES / _entries(model, part))))


def first_steps(model: Model, part: Linearised, period: Numeric | None) -> int | None:
    """How many steps a period should get at first.

    None if it is known that there is no period, or if there are too many groups for matrices.
    """
    speeds, entries = _speeds(model, part), _entries(model, part)
    if entries > MOST_ROWS**2:
        return None
    first, most = FIRST_STEPS // 4 if entries > 16**2 else FIRST_STEPS, most_steps(model, part)
    if not speeds or len(speeds) == 1:
        return first
    used = {split_index(name)[0] for speed in speeds for name in speed.names}
    if not is_concrete([model.arrays[name] for name in used]):
        return min(8 * FIRST_STEPS, most)
    _, repeats, turns = _common_period(model, speeds, np)
    if not repeats:
        return None if period is None else min(8 * FIRST_STEPS, most)
    # Enough for two jumps in each turn.
    needed = max(2.5 * _STEPS_PER_JUMP * float(turns) / first, 1)
    return min(first * 8 ** math.ceil(math.log(needed, 8)), most)


def _with_pulses(
    model: Model, part: Linearised, jumps: Array, start: Array, end: Array
) -> tuple[Array, Array]:
    """The first of the jumps and the pulses in order, and the number of each pulse."""
    most, scope = len(jumps), model.scope(0)
    times, numbers = [jumps], [np.full(most, -1)]
    for number, (event, _) in enumerate(part.pulses):
        assert event.every is not None
        every = scope(event.every)
        for at in event.times:
            turns = jnp.ceil(lax.stop_gradient((start - scope(at)) / every))
            times.append(scope(at) + every * (turns + jnp.arange(most, dtype=model.dtype)))
            numbers.append(np.full(most, number))
    time, number = jnp.concatenate(times), jnp.asarray(np.concatenate(numbers), jnp.int32)
    # Pulses at one instant happen in the order of their list, whatever the rounding.
    blur = start / 64
    order = jnp.argsort(lax.stop_gradient(time) + blur * number)[:most]
    time, number = time[order], number[order]
    again = (jnp.diff(number, prepend=-1) == 0) & (jnp.diff(time, prepend=start) < blur)
    return jnp.where(time < end, time, end), jnp.where((time < end) & ~again, number, -1)


def cycle(model: Model, part: Linearised, period: Numeric | None, steps: int) -> Cycle:
    """The period that the form of the flows shows, or else the given one. It has a derivative."""
    speeds, repeats = _speeds(model, part), jnp.asarray(True)
    length = jnp.asarray(jnp.nan if period is None else period, model.dtype)
    if speeds:
        own, repeats, _ = _common_period(model, speeds, jnp)
        length = own if period is None else jnp.where(repeats, own, length)
        repeats |= period is not None
        if len({speed.names for speed in speeds}) > 1:
            # One wave cannot be stretched alone and keep a common period: no derivative is known.
            moved = sum(model.scope()(speed).sum() for speed in speeds if speed.names)
            length += 0 * jnp.sqrt(moved - lax.stop_gradient(moved))
    # From just after 0, so that a jump at 0 lies within, and moves both of its sides.
    start = 1024 * jnp.finfo(model.dtype).eps * lax.stop_gradient(length)
    bare = with_events(dataclasses.replace(model.declaration, flows=()), ())
    clocks = {timing(pulse.event) for pulse in part.pulses}
    exprs, end = tuple(e for e in part.expressions if e not in clocks), start + length
    jumps = jump_times(
        model.rebuilt(bare, model.arrays), start, end, steps // _STEPS_PER_JUMP, exprs
    )
    jumps, pulses = _with_pulses(model, part, jumps, start, end)
    breaks = jnp.concatenate([start[None], jumps, end[None]])
    return Cycle(length, breaks, repeats, jnp.append(pulses, -1))


def mesh(cycle: Cycle, steps: int, quarters: Numeric = 4) -> Mesh:
    """Equal steps within each piece between jumps, using so many quarters of `steps`."""
    starts, spans = cycle.breaks[:-1], jnp.diff(cycle.breaks)
    # Half of the steps go by length and half by piece, since a short pulse is often a strong one.
    used = starts < cycle.breaks[-1]
    shares = lax.stop_gradient(spans / cycle.period + used / used.sum()) / 2
    counts = quarters * jnp.floor(shares * (steps // 4)).astype(jnp.int32)
    ends, index = jnp.cumsum(counts), jnp.arange(steps)
    piece = jnp.minimum(jnp.searchsorted(ends, index, side="right"), used.sum() - 1)
    start, span, count = starts[piece], spans[piece], counts[piece]
    lengths = jnp.where(index < ends[-1], span / count, 0)
    within = (index - ends[piece] + count)[:, None] + NODES.astype(span.dtype)
    offsets = within * lengths[:, None]
    # The last node of a piece must stay on this side of the jump, whatever the rounding.
    margin = jnp.minimum(32 * jnp.finfo(span.dtype).eps * cycle.period, span / 2)[:, None]
    inside = jnp.clip(offsets, margin, span[:, None] - margin)
    times = start[:, None] + offsets + lax.stop_gradient(inside - offsets)
    pulses = jnp.where(index == ends[piece] - 1, cycle.pulses[piece], -1)
    return Mesh(times, lengths, pulses, start + span + lax.stop_gradient(cycle.breaks[0]) / 32)
