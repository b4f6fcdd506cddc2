"""Flows that depend on time: whether they repeat, and how often."""

import functools
import math
from collections.abc import Iterable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxepi.backend.types import Numeric
from jaxepi.expr.algebra import degree, derivative
from jaxepi.expr.graph import ONE, Expr, apply, fold
from jaxepi.expr.symbols import TIME
from jaxepi.model.model import Model


def frequencies(exprs: Iterable[Expr], declared: Iterable[str] = ()) -> tuple[Expr, ...] | None:
    """The ω of every sin(ωt + c), cos(ωt + c) and t % (2π / ω); None if `t` enters in another way.

    ω may not depend on any of the `declared` compartments.
    """
    speeds: dict[Expr, None] = {}
    changing = frozenset(declared)

    def repeats(node: Expr, parts: list[bool]) -> bool:
        if TIME not in node.names:
            return True
        if speed := _speed(node):
            speeds[speed] = None
            return changing.isdisjoint(speed.names)
        return node.op != "symbol" and all(parts)

    return tuple(speeds) if all(fold(expr, repeats) for expr in exprs) else None


def _speed(node: Expr) -> Expr | None:
    """The ω of a wave or a remainder of the time."""
    if node.op in ("sin", "cos"):
        phase, cycle = node.args[0], None
    elif node.op == "mod":
        phase, cycle = node.args
        # The whole days of floor(t) % 7 repeat as t % 7 does.
        if phase.op == "floor" and cycle.op == "constant" and cycle.number.is_integer():
            phase = phase.args[0]
    elif node.op == "sub":  # t - 7 * floor(t / 7) and t / 7 - floor(t / 7) are remainders too.
        phase, whole = node.args
        cycles = (ONE, *(whole.args if whole.op == "mul" else ()))
        pairs = ((cycle, apply("floor", phase / cycle)) for cycle in cycles)
        if not (cycle := next((c for c, n in pairs if whole in (c * n, n * c)), None)):
            return None
    else:
        return None
    if degree(phase, [TIME]) != 1 or (cycle and TIME in cycle.names):
        return None
    return derivative(phase, TIME) * (2 * math.pi / cycle if cycle else 1)


def longest_period(model: Model, speeds: Iterable[Expr], period: Numeric | None = None) -> Array:
    """`period` if it is given, else that of the slowest wave; 0 if nothing repeats."""
    if period is not None:
        return jnp.asarray(period, model.dtype)
    scope = lax.stop_gradient(model).scope()
    sizes = [jnp.abs(scope(speed)) for speed in speeds]
    periods = [jnp.max(jnp.where(size > 0, 2 * math.pi / size, 0)) for size in sizes]
    return functools.reduce(jnp.maximum, periods, jnp.zeros((), model.dtype))
