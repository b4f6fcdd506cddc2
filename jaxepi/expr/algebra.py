"""What can be proved about an expression from its form: derivatives, zeros, factors, degree.

The answers hold for all non-negative parameter values, so they stay valid under `jit` and `vmap`.
"""

import dataclasses
import math
from collections.abc import Callable, Collection, Hashable, Iterable

import jax
import numpy as np
from jaxtyping import Array

from jaxepi.expr.across import Pick, Product, Sum
from jaxepi.expr.evaluation import REGIME, evaluate
from jaxepi.expr.graph import (
    ACROSS,
    COMPARISONS,
    LINEAR_ACROSS,
    ONE,
    ZERO,
    Expr,
    apply,
    fold,
    nodes,
    rebuild,
    substitute,
    symbol,
    total,
    uses,
)
from jaxepi.expr.network import NetworkCall


@dataclasses.dataclass(frozen=True)
class _Partial:
    """The partial derivative of an opaque function."""

    function: Callable[..., Array]
    index: int

    def __call__(self, *args: Array) -> Array:
        return jax.jacfwd(self.function, self.index)(*(1.0 * arg for arg in args))


def _partial(function: Callable[..., Array], index: int) -> Hashable:
    is_network = isinstance(function, NetworkCall)
    return function.partial(index) if is_network else _Partial(function, index)


def derivative(expr: Expr, name: str, along: Expr = ONE) -> Expr:
    """The derivative of `expr` as the symbol `name` changes at the rate `along`.

    All groups of the symbol change at once, so this is a product with the Jacobian.
    """

    def visit(node: Expr, slopes: list[Expr]) -> Expr:
        if name not in node.names or node.op in (*COMPARISONS, "floor", "lookup"):
            return ZERO
        if node.op == "symbol":
            return along
        u, v, du, dv = node.args[0], node.args[-1], slopes[0], slopes[-1]
        match node.op:
            case "add" | "sub" | "neg" | "regime":
                return apply(node.op, *slopes)
            case op if op in LINEAR_ACROSS:
                return rebuild(node, slopes)
            case "matmul":
                return rebuild(node, [du, v]) + rebuild(node, [u, dv])
            case "mul":
                return du * v + u * dv
            case "div":
                return du / v - node * dv / v
            case "mod":
                return du - apply("floor", u / v) * dv
            case "pow":
                return v * u ** (v - 1) * du + node * apply("log", u) * dv
            case "where":
                return apply("where", u, slopes[1], dv)
            case "min" | "max":
                return apply("where", apply("le" if node.op == "min" else "ge", u, v), du, dv)
            case "call":
                return total(
                    apply("call", *node.args, value=_partial(node.function, index)) * slope
                    for index, slope in enumerate(slopes)
                )
        return du * _OUTER_SLOPE[node.op](u, node)

    return fold(expr, visit)


_OUTER_SLOPE: dict[str, Callable[[Expr, Expr], Expr]] = {
    "exp": lambda u, f: f,
    "expm1": lambda u, f: f + 1,
    "log": lambda u, f: 1 / u,
    "log1p": lambda u, f: 1 / (1 + u),
    "sqrt": lambda u, f: 0.5 / f,
    "sin": lambda u, f: apply("cos", u),
    "cos": lambda u, f: -apply("sin", u),
    "tanh": lambda u, f: 1 - f * f,
    "abs": lambda u, f: apply("where", apply("lt", u, 0), -1, 1),
}

_KEEP_SIGN = ("add", "mul", "div", "pow", "min", "regime", "tanh", "expm1", "log1p", "floor")


def is_nonnegative(expr: Expr) -> bool:
    """Whether `expr` cannot be negative while none of its names is."""

    def visit(node: Expr, signs: list[bool]) -> bool:
        if node.op == "constant":
            return node.number >= 0
        if node.op == "where":
            return all(signs[1:])
        if node.op in ("max", "mod"):
            return any(signs) if node.op == "max" else signs[1]
        always = node.op in ("symbol", "exp", "sqrt", "abs", *COMPARISONS)
        return always or (node.op in (*_KEEP_SIGN, *ACROSS) and all(signs))

    return fold(expr, visit)


def at_zero(expr: Expr, names: Collection[str], positive: Collection[str] | None = None) -> Expr:
    """`expr` with `names` set to zero and common factors cancelled.

    If only the names in `positive` are sure to be above 0, a quotient stays 0 where it is 0/0.
    """

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "symbol":
            return ZERO if node.name in names else node
        if node.op == "lookup" and any(n in names for n in node.names - node.args[0].names):
            return ZERO  # A table whose values are all 0.
        if node.op == "div" and (cancelled := factor(args[0], args[1])):
            if positive is None or not is_nonnegative(args[1]):
                return cancelled
            return apply("where", substitute(args[1], dict.fromkeys(positive, ONE)), cancelled, 0)
        if len(args) == 2 and ZERO in args and not node.names.isdisjoint(names):
            other = args[1] if args[0] is ZERO else args[0]
            above = "gt" if args[0] is ZERO else "lt"  # 0 > other, or other < 0
            if (
                (node.op == "pow" and args[0] is ZERO and is_nonnegative(other))
                or (node.op in ("min", above) and is_nonnegative(other))
                or (node.op == "max" and is_nonnegative(-other))
            ) and other is not ZERO:
                return ZERO
        return rebuild(node, args)

    return fold(expr, visit)


def reached_across(exprs: Iterable[Expr], names: Collection[str]) -> set[str]:
    """The axes along which a formula reads other groups of `names` than its own."""
    axes: set[str] = set()
    for node in nodes(*exprs):
        if not node.names.isdisjoint(names):
            if isinstance(node.value, Sum | Pick):
                axes.update(dimension.name for dimension in node.value.over)
            elif isinstance(node.value, Product):
                axes.add(node.value.row.name)
    return axes


def vanishes(expr: Expr, names: Collection[str]) -> bool:
    """Whether `expr` is zero whenever all of `names` are.

    An opaque Python function has no form to inspect, so it is tried at many points instead.
    """
    rest = at_zero(expr, names)
    if rest is ZERO or not uses(rest, "call") or expr.names.isdisjoint(names):
        return rest is ZERO
    generator = np.random.default_rng(0)
    # A network may learn any value.
    rest = _masked(within_group(rest), "#network", lambda node: isinstance(node.value, NetworkCall))
    scope = {name: 10 ** generator.uniform(-3, 3, 256) for name in rest.names}
    values = evaluate(rest, scope | {REGIME: generator.integers(8, size=256)}, np)
    return bool(np.any(values == 0) and np.all((values == 0) | np.isnan(values)))


def within_group(expr: Expr) -> Expr:
    """`expr` with a symbol for whatever reaches across groups, which one group cannot decide."""
    return _masked(expr, "#across", lambda node: node.op in ACROSS)


def _masked(expr: Expr, prefix: str, is_hidden: Callable[[Expr], bool]) -> Expr:
    names: dict[Expr, Expr] = {}

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if is_hidden(node):
            return names.setdefault(node, symbol(f"{prefix}{len(names)}"))
        return rebuild(node, args)

    return fold(expr, visit)


def stops_when_empty(rate: Expr, source: str) -> bool:
    """Whether a flow cannot be positive once its source is 0, as min(beds - H, W) cannot."""

    def visit(node: Expr, at_most_zero: list[bool]) -> bool:
        match node.op:
            case "min":
                return any(at_most_zero)
            case "add" | "max" | "regime" | "where":
                return all(at_most_zero[node.op == "where" :])
            case "mul" | "div":
                u, v = node.args
                return (at_most_zero[0] and is_nonnegative(v)) or (
                    node.op == "mul" and at_most_zero[1] and is_nonnegative(u)
                )
        return node is ZERO

    return vanishes(rate, [source]) or fold(at_zero(rate, [source]), visit)


def factor(expr: Expr, divisor: Expr | str) -> Expr | None:
    """`expr / divisor` without a division, or None if `divisor` is not visibly a factor."""
    divisor = symbol(divisor) if isinstance(divisor, str) else divisor

    def visit(node: Expr, parts: list[Expr | None]) -> Expr | None:
        if node is ZERO:
            return ZERO
        if node is divisor:
            return ONE
        divided = [part for part in parts if part is not None]
        match node.op, parts:
            case "mul" | "div", [Expr() as part, _]:
                return apply(node.op, part, node.args[1])
            case "mul", [_, Expr() as part]:
                return node.args[0] * part
            case "add" | "sub" | "neg" | "regime", _ if len(divided) == len(parts):
                return apply(node.op, *divided)
            case "where", [_, Expr() as chosen, Expr() as otherwise]:
                return apply("where", node.args[0], chosen, otherwise)
            case "pow", [Expr() as part, _]:
                base, exponent = node.args
                if exponent.op == "constant" and exponent.number >= 1:
                    return part * base ** (exponent - 1)
        return None

    return fold(expr, visit)


def degree(expr: Expr, names: Collection[str]) -> float:
    """An upper bound on the degree of `expr` as a polynomial in `names`; infinite if it is none.

    A degree of at most 1 proves that `expr` is affine.
    """

    def visit(node: Expr, degrees: list[float]) -> float:
        if node.names.isdisjoint(names):
            return 0
        match node.op:
            case "symbol":
                return 1
            case "add" | "sub" | "neg" | "regime" | "sum" | "pick" | "by_group":
                return max(degrees)
            case "mul" | "matmul":
                return sum(degrees)
            case "div" if degrees[1] == 0:
                return degrees[0]
            case "where" if degrees[0] == 0:
                return max(degrees)
            case "pow" if node.args[1].op == "constant":
                exponent = node.args[1].number
                if exponent > 0 and exponent.is_integer():
                    return degrees[0] * exponent
        return math.inf

    return fold(expr, visit)


def is_proportional(expr: Expr, names: Collection[str]) -> bool:
    """Whether multiplying all of `names` by c > 0 multiplies `expr` by c."""

    def visit(node: Expr, powers: list[float]) -> float:
        if node.names.isdisjoint(names):
            return 0
        match node.op:
            case "symbol":
                return 1
            case "mul" | "matmul":
                return powers[0] + powers[1]
            case "div":
                return powers[0] - powers[1]
            case "add" | "sub" | "neg" | "min" | "max" | "regime" | "abs" | "sum" | "pick":
                alike = {p for p, arg in zip(powers, node.args, strict=True) if arg is not ZERO}
                return alike.pop() if len(alike) == 1 else math.nan
            case "where" if powers[0] == 0:
                return visit(Expr("add", node.args[1:]), powers[1:])
        return math.nan if any(powers) else 0

    return expr is ZERO or fold(expr, visit) == 1


def without_cancellation(expr: Expr) -> Expr:
    """`expr` with 1 − exp(u), 1 − p**u and log(1 + u) in forms that stay exact for tiny u."""

    def exponent_of(node: Expr) -> Expr | None:
        if node.op == "pow" and node.args[1].op != "constant" and node.args[0].op == "sub":
            return (
                node.args[1] * apply("log", node.args[0]) if node.args[0].args[0] is ONE else None
            )
        return node.args[0] if node.op == "exp" else None

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "sub" and args[0] is ONE and (power := exponent_of(args[1])):
            return -apply("expm1", power)
        if node.op == "sub" and args[1] is ONE and (power := exponent_of(args[0])):
            return apply("expm1", power)
        if node.op == "log" and args[0].op == "add" and ONE in args[0].args:
            left, right = args[0].args
            return apply("log1p", right if left is ONE else left)
        return rebuild(node, args)

    return fold(expr, visit)
