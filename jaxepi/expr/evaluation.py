"""The value of an expression, in JAX or (for checks that must not compile) in NumPy.

Empty compartments are ordinary states, so 0/0 is 0, and roots and powers of 0 have finite
derivatives.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi.backend.types import Namespace, Numeric
from jaxepi.expr.across import Product
from jaxepi.expr.graph import ACROSS, Expr, fold
from jaxepi.expr.matrix_support import links_name, supporting
from jaxepi.expr.network import NetworkCall

Option = TypeVar("Option", bound=Numeric)

REGIME = "#regime"  # The scope's entry for the regime that holds; no declared name can clash.

# Up to this many regimes, a chain of selects is faster than a gather, and so is its transpose.
SELECT_LIMIT = 8

_SAME_NAME = {
    "add": "add",
    "sub": "subtract",
    "mul": "multiply",
    "neg": "negative",
    **{name: name for name in ("exp", "log", "sin", "cos", "tanh", "abs", "expm1", "log1p")},
    "floor": "floor",
    "mod": "mod",
    "min": "minimum",
    "max": "maximum",
}
_TESTS = {
    "lt": "less",
    "le": "less_equal",
    "gt": "greater",
    "ge": "greater_equal",
    "eq": "equal",
    "ne": "not_equal",
}


@jax.custom_jvp
def quotient(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    """Division whose derivative never squares the denominator, which could underflow."""
    return jnp.divide(numerator, denominator)


@quotient.defjvp
def _quotient_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    result = quotient(*primals)
    return result, (tangents[0] - result * tangents[1]) / primals[1]


def root(value: Numeric, xp: Namespace = jnp) -> Array:
    """The square root, with derivative 0 at 0."""
    return xp.where(value == 0, 0.0, xp.sqrt(xp.where(value == 0, 1.0, value)))


def pick(options: Sequence[Option], index: Numeric, xp: Namespace = jnp) -> Option:
    """`options[index]`, elementwise where `index` is an array."""
    if isinstance(index, int):
        return options[index]
    result = options[0]
    for position in range(1, len(options)):
        result = xp.where(index == position, options[position], result)
    return result


def evaluate(
    expr: Expr,
    scope: Mapping[str, Numeric],
    xp: Namespace = jnp,
    done: dict[Expr, Numeric] | None = None,
) -> Numeric:
    """The value of `expr`, with its names looked up in `scope`. A constant stays a float."""
    known = {} if done is None else done

    def visit(node: Expr, args: list[Numeric]) -> Numeric:
        if node.op in _SAME_NAME:
            return getattr(xp, _SAME_NAME[node.op])(*args)
        if node.op in _TESTS:
            return xp.where(getattr(xp, _TESTS[node.op])(*args), 1.0, 0.0)
        if node.op == "matmul" and xp is jnp:
            return node.function(xp, *args, _links(node, known, scope))
        if node.op in ACROSS:
            return node.function(xp, *args)
        match node.op:
            case "constant":
                return node.number
            case "symbol":
                return scope[node.name]
            case "regime":
                return pick(args, scope[REGIME], xp)
            case "lookup":
                return node.function(scope, args[0], xp)
            case "where":
                return xp.where(args[0] != 0, args[1], args[2])
            case "sqrt":
                return root(args[0], xp)
            case "acos":  # Only for the jumps of a wave, which has none beyond ±1.
                inside = xp.abs(args[0]) < 1
                beyond = xp.where(args[0] > 0, 0.0, np.pi)
                return xp.where(inside, xp.arccos(xp.where(inside, args[0], 0.0)), beyond)
            case "div":
                return _divide(args[0], args[1], xp)
            case "pow":
                return _power(args[0], args[1], xp)
        if isinstance(node.value, NetworkCall):
            return node.value(scope, args, xp)
        return _call(node.function, args, xp)

    if xp is jnp:
        return fold(expr, visit, known)
    with np.errstate(all="ignore"):
        return fold(expr, visit, known)


def _links(
    product: Expr, values: Mapping[Expr, Numeric], scope: Mapping[str, Numeric]
) -> Numeric | None:
    """Where the matrix of a product is not 0, if the scope knows."""
    rank = -cast(Product, product.value).column.place
    support = supporting(product.args[0], lambda name: jnp.ndim(values[name]) >= rank)
    return scope.get(links_name(support))


def _divide(numerator: Numeric, denominator: Numeric, xp: Namespace) -> Numeric:
    if type(denominator) is float and denominator != 0:
        return numerator / denominator
    safe = xp.where((numerator == 0) & (denominator == 0), 1.0, denominator)
    return quotient(numerator, safe) if xp is jnp else numerator / safe


def _power(base: Numeric, exponent: Numeric, xp: Namespace) -> Numeric:
    if type(exponent) is float and exponent.is_integer() and abs(exponent) <= 64:
        return xp.asarray(base) ** int(exponent)
    at_zero = xp.where(exponent > 0, (exponent == 1) * base, xp.where(exponent < 0, np.inf, 1.0))
    return xp.where(base == 0, at_zero, xp.where(base == 0, 1.0, base) ** exponent)


def _call(function: Callable[..., Array], args: list[Numeric], xp: Namespace) -> Numeric:
    """A Python function of scalars that could not be turned into an expression."""
    if xp is jnp:
        return jnp.vectorize(function)(*args).astype(jnp.result_type(*args))
    with jax.ensure_compile_time_eval():
        return np.asarray(jnp.vectorize(function)(*args))
