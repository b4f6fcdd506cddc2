"""Whole numbers that stay exact in float32, which by itself holds them only up to 2**24."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike


class Whole(NamedTuple):
    """The nearest float, and what it lacks. Sums are exact up to 2**47.

    Float64 lacks nothing, so its `rest` is None and costs nothing.
    """

    value: Array
    rest: Array | None

    @classmethod
    def of(cls, value: Array) -> "Whole":
        return cls(value, jnp.zeros_like(value) if value.dtype == jnp.float32 else None)

    def plus(self, other: "Whole") -> "Whole":
        if self.rest is None or other.rest is None:
            return Whole(self.value + other.value, None)
        total, lost = _two_sum(self.value, other.value)
        return Whole(*_two_sum(total, lost + (self.rest + other.rest)))

    def minus(self, other: "Whole") -> "Whole":
        return self.plus(Whole(-other.value, None if other.rest is None else -other.rest))

    def where(self, condition: ArrayLike, other: "Whole") -> "Whole":
        """This number where `condition` holds, and the other elsewhere."""
        value = jnp.where(condition, self.value, other.value)
        if self.rest is None or other.rest is None:
            return Whole(value, None)
        return Whole(value, jnp.where(condition, self.rest, other.rest))

    def at_most(self, limit: "Whole") -> "Whole":
        return limit.where(self.minus(limit).value > 0, self)

    def summed(self, axes: Sequence[int]) -> "Whole":
        """The sum over `axes`, which stay with a size of 1."""
        axes = tuple(axes)
        if not axes:
            return self
        if self.rest is None:
            return Whole(self.value.sum(axes, keepdims=True), None)
        # Digits in base 2**12 add up exactly, in int32 too.
        total, left = Whole.of(jnp.zeros((), self.value.dtype)), self.value
        for unit in (2.0**36, 2.0**24, 2.0**12, 1.0):
            digit = jnp.floor(left / unit) + (self.rest if unit == 1 else 0)
            left = left - digit * unit
            added = digit.astype(jnp.int32).sum(axes, jnp.int32, keepdims=True)
            for part in (added >> 12 << 12, added & 4095):
                total = total.plus(Whole.of(part.astype(left.dtype) * unit))
        # A NaN has no digits.
        return total._replace(value=total.value + 0 * self.value.sum(axes, keepdims=True))


def _two_sum(left: Array, right: Array) -> tuple[Array, Array]:
    """The rounded sum and its error, exactly (Knuth)."""
    total = left + right
    right_part = total - left
    return total, (left - (total - right_part)) + (right - right_part)
