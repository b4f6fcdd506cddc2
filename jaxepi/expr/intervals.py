"""Bounds on an expression while one of its symbols runs through a range: interval arithmetic."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.backend.types import Numeric
from jaxepi.expr.evaluation import REGIME, evaluate
from jaxepi.expr.graph import COMPARISONS, Expr, fold, symbol

_RISING = frozenset(
    "add exp log sqrt tanh expm1 log1p floor min max regime sum pick by_group".split()  # noqa: SIM905
)
_OTHERS = frozenset("symbol sub neg mul div pow abs sin cos mod where matmul".split())  # noqa: SIM905
_KNOWN = _RISING | _OTHERS | frozenset(COMPARISONS)


class Interval(NamedTuple):
    """An end is infinite or NaN where no bound is known."""

    low: Array
    high: Array

    @property
    def has_zero(self) -> Array:
        return (self.low <= 0) & (self.high >= 0)


def can_bound(expr: Expr, name: str) -> bool:
    """Whether `bounds` knows every operation that the symbol passes through."""
    return fold(
        expr, lambda node, args: all(args) and (name not in node.names or node.op in _KNOWN)
    )


class Values(Protocol):
    """Gives the value of a name, and when called that of an expression."""

    def __getitem__(self, name: str, /) -> Numeric: ...
    def __call__(self, expr: Expr, /) -> Array: ...


def bounds(expr: Expr, name: str, within: Interval, value_of: Values) -> Interval:
    """Limits that `expr` keeps while `name` is `within`. They close in as that range does."""

    def visit(node: Expr, args: list[Interval | None]) -> Interval | None:
        if name not in node.names:
            return None
        if node.op == "symbol":
            return within
        names = [f"#{k}" for k in range(len(args))]
        plain = Expr(node.op, tuple(map(symbol, names)), node.value)

        def at(*values: Array) -> Array:
            given = dict(zip(names, values, strict=True))
            return jnp.asarray(
                evaluate(plain, {REGIME: value_of[REGIME], **given}), within.low.dtype
            )

        ranges = [
            Interval(value_of(arg), value_of(arg)) if own is None else own
            for arg, own in zip(node.args, args, strict=True)
        ]
        return _through(node.op, at, ranges)

    return fold(expr, visit) or Interval(value_of(expr), value_of(expr))


def _hull(values: Sequence[Array]) -> Interval:
    return Interval(functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values))


def _unless(unbounded: Array, known: Interval) -> Interval:
    return Interval(
        jnp.where(unbounded, -jnp.inf, known.low), jnp.where(unbounded, jnp.inf, known.high)
    )


def _through(op: str, at: Callable[..., Array], args: Sequence[Interval]) -> Interval:
    first, last = args[0], args[-1]
    if op in ("sqrt", "log"):  # The true argument is not negative, whatever its bound is.
        return Interval(at(jnp.maximum(first.low, 0)), at(first.high))
    if op in _RISING:
        return Interval(at(*(arg.low for arg in args)), at(*(arg.high for arg in args)))
    if op == "neg":
        return Interval(-first.high, -first.low)
    if op == "abs":
        ends = _hull([at(end) for end in first])
        return Interval(jnp.where(first.has_zero, 0, ends.low), ends.high)
    if op in ("sin", "cos"):
        turns = [end / (2 * math.pi) - 0.25 * (op == "sin") for end in first]
        top, bottom = (jnp.floor(turns[1] - k) >= turns[0] - k for k in (0, 0.5))
        ends = _hull([at(end) for end in first])
        return Interval(jnp.where(bottom, -1, ends.low), jnp.where(top, 1, ends.high))
    if op == "where":
        holds, fails = ~first.has_zero, (first.low == 0) & (first.high == 0)
        either = _hull([*args[1], *last])
        ends = zip(args[1], last, either, strict=True)
        return Interval(*(jnp.where(holds, a, jnp.where(fails, b, both)) for a, b, both in ends))
    if op == "matmul":  # In the form of a middle and a radius, since signs may differ.
        (a, r), (b, s) = (((x.low + x.high) / 2, (x.high - x.low) / 2) for x in args)
        middle, radius = at(a, b), at(jnp.abs(a) + r, s) + at(r, jnp.abs(b))
        return Interval(middle - radius, middle + radius)
    corners = _hull([at(left, right) for left in first for right in last])
    if op == "div":
        is_zero = (first.low == 0) & (first.high == 0)
        return _unless(last.has_zero & ~is_zero, corners)
    if op == "pow":
        # A base below 0 with a fractional power is only the slack of its bound.
        zero = jnp.clip(0, first.low, first.high)
        values = [at(base, power) for base in (*first, zero) for power in last]
        return Interval(functools.reduce(jnp.fmin, values), functools.reduce(jnp.fmax, values))
    if op == "mod":
        wholes = _hull([jnp.floor(left / right) for left in first for right in last])
        same, cycle = wholes.low == wholes.high, _hull([0 * last.low, *last])
        return Interval(*(jnp.where(same, a, b) for a, b in zip(corners, cycle, strict=True)))
    if op in ("eq", "ne"):
        meet = (first.low <= last.high) & (last.low <= first.high)
        is_open = meet & ((first.low < first.high) | (last.low < last.high))
        return Interval(jnp.where(is_open, 0, corners.low), jnp.where(is_open, 1, corners.high))
    return corners
