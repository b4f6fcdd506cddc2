"""Expressions that read a table: which piece a time lies in, and that piece's polynomial.

Both are constant within a piece. So a table is an ordinary formula in the time, with one jump at
each knot, and every algorithm on formulas applies to it.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Literal

import numpy as np
from jaxtyping import Array

from jaxepi.backend.types import AnyArray, Namespace, Numeric

# Up to this many knots, comparing with each is faster than a search.
_FEW = 16


def _take(table: AnyArray, index: Array, xp: Namespace) -> Array:
    """`table[index]`, with the first and last entries repeated beyond the ends."""
    index = xp.clip(index, 0, len(table) - 1).astype(np.int32)
    if table.ndim > 1:  # Each row is a value by group.
        index = index.reshape((1,) * (table.ndim - index.ndim) + index.shape)
        return xp.take_along_axis(table, index, 0)[0]
    return table[index] if xp is np else xp.asarray(table).at[index].get(mode="promise_in_bounds")


@dataclasses.dataclass(frozen=True)
class Knots:
    """Increasing times. Called on a time, it gives the last one so far: −1 before the first."""

    times: tuple[float, ...]
    names = frozenset[str]()

    def __hash__(self) -> int:
        return hash((len(self.times), self.times[0], self.times[-1]))

    @functools.cached_property
    def spacing(self) -> float | None:
        """That of even times which a float holds exactly, as whole days are."""
        gaps = set(np.diff(self.times).tolist())
        exact = all((64 * value).is_integer() for value in (self.times[0], *gaps))
        return gaps.pop() if len(gaps) == 1 and exact else None

    def __call__(self, scope: Mapping[str, Numeric], time: Array, xp: Namespace) -> Array:
        time, times = xp.asarray(time), self.times
        if self.spacing:
            return xp.clip(xp.floor((time - times[0]) / self.spacing), -1, len(times) - 1)
        if len(times) <= _FEW:
            return xp.asarray(sum((time >= knot).astype(time.dtype) for knot in times)) - 1
        index, table = xp.full_like(time, -1), np.array(times, time.dtype)
        for power in reversed(range(len(times).bit_length())):
            later = xp.minimum(index + 2**power, len(times) - 1)
            index = xp.where(_take(table, later, xp) <= time, later, index)
        return index

    def time_of(self, index: Array, xp: Namespace) -> Array:
        """The time of a knot, or of the nearest one that exists."""
        if self.spacing:
            return self.times[0] + self.spacing * xp.clip(index, 0, len(self.times) - 1)
        return _take(np.array(self.times, index.dtype), index, xp)


@dataclasses.dataclass(frozen=True)
class Column:
    """Called on a piece, it gives its start, or a coefficient of the time since then.

    Before the first knot and after the last, the value is constant.
    """

    name: str
    knots: Knots
    part: Literal["start", "value", "secant", "slope", "square", "cube"]

    @property
    def names(self) -> frozenset[str]:
        return frozenset() if self.part == "start" else frozenset([self.name])

    @property
    def key(self) -> str:
        """Under this name a scope may hold its value on every piece, from −1 on."""
        return f"{self.name}:{self.part}"

    def __call__(self, scope: Mapping[str, Numeric], piece: Array, xp: Namespace) -> Array:
        piece = xp.asarray(piece)
        if self.part == "start":
            return self.knots.time_of(piece, xp)
        if self.key in scope:
            return _take(xp.asarray(scope[self.key]), piece + 1, xp)
        values = xp.asarray(scope[self.name])
        if self.part == "value":
            return _take(values, piece, xp)

        def gap_and_secant(index: Array) -> tuple[Array, Array]:
            gap = self.knots.time_of(index + 1, xp) - self.knots.time_of(index, xp)
            rise = _take(values, index + 1, xp) - _take(values, index, xp)
            return gap, rise / xp.where(gap > 0, gap, 1)

        gap, secant = gap_and_secant(piece)
        if self.part == "secant":
            return secant

        def slope_beside(other_gap: Array, other: Array) -> Array:
            """A weighted harmonic mean of two secants, which never overshoots (Fritsch–Butland)."""
            alike = secant * other > 0
            near, far = 2 * other_gap + gap, other_gap + 2 * gap
            mean = (near + far) * secant * other / xp.where(alike, near * other + far * secant, 1)
            return xp.where(other_gap > 0, xp.where(alike, mean, 0), secant)

        left, right = (slope_beside(*gap_and_secant(piece + side)) for side in (-1, 1))
        gap = xp.where(gap > 0, gap, 1)
        if self.part == "square":
            return (3 * secant - 2 * left - right) / gap
        return left if self.part == "slope" else (left + right - 2 * secant) / gap**2
