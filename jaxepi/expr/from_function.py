"""A Python function to an expression, so that both kinds of flow share every algorithm."""

import inspect
import keyword
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Literal, Var
from jaxtyping import ArrayLike

from jaxepi.backend.tracers import is_concrete
from jaxepi.errors import InputError
from jaxepi.expr.graph import COMPARISONS, UNARY, Expr, apply, constant, symbol

_SAME_NAME = {"add", "sub", "mul", "div", "pow", "neg", "min", "max", *UNARY, *COMPARISONS}
_REWRITTEN: dict[str, Callable[..., Expr]] = {
    "square": lambda u: u**2,
    "rsqrt": lambda u: 1 / apply("sqrt", u),
    "logistic": lambda u: 0.5 + 0.5 * apply("tanh", 0.5 * u),
    "ceil": lambda u: -apply("floor", -u),
    "copy": lambda u: u,
    "and": lambda u, v: u * v,
    "or": lambda u, v: apply("max", u, v),
    "not": lambda u: 1 - u,
    "select_n": lambda test, otherwise, chosen: apply("where", test, chosen, otherwise),
}
# Functions of `jax.numpy` whose own steps would hide that they jump.
_CALLS: dict[str, Callable[..., Expr]] = {
    "remainder": lambda u, v: apply("mod", u, v),
    "floor_divide": lambda u, v: apply("floor", u / v),
}


class _Opaque(Exception):
    """The function does something that expressions cannot say."""


def from_function(function: Callable[..., object]) -> Expr:
    """Trace a function whose argument names are compartments, parameters or `t`.

    Arithmetic becomes an expression. Anything else (an interpolated table, a neural network)
    is kept as a call of the function itself.
    """
    names = [
        name.removesuffix("_") if keyword.iskeyword(name.removesuffix("_")) else name
        for name, argument in inspect.signature(function).parameters.items()
        if argument.default is argument.empty
    ]
    symbols = [symbol(name) for name in names]
    try:
        traced = jax.make_jaxpr(function)(*[1.0] * len(names))
    except (jax.errors.JAXTypeError, TypeError, AttributeError, ValueError) as error:
        raise InputError(
            "the function cannot be traced by JAX. Its arguments are single numbers, named after "
            "compartments, parameters or t; use jax.numpy for mathematics and jnp.where for `if`. "
            "Write @ and sums over groups as text. " + str(error).splitlines()[0]
        ) from error
    if not is_concrete(traced.consts):
        raise InputError("the function closes over a traced value. Make that value a parameter.")
    if [getattr(result, "shape", None) for result in traced.out_avals] != [()]:
        raise InputError("the function must return one number.")
    try:
        return _translate(traced, symbols)[0]
    except _Opaque:
        return apply("call", *symbols, value=function)


def _number(value: ArrayLike) -> Expr:
    if np.ndim(value) or not np.isfinite(value):
        raise _Opaque
    return constant(np.asarray(value).item())


def _translate(traced: ClosedJaxpr, inputs: Sequence[Expr]) -> list[Expr]:
    known = dict(zip(traced.jaxpr.invars, inputs, strict=True))
    known.update(zip(traced.jaxpr.constvars, map(_number, traced.consts), strict=True))

    def read(atom: Var | Literal) -> Expr:
        return _number(atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in traced.jaxpr.eqns:
        name, args = equation.primitive.name, [read(atom) for atom in equation.invars]
        kind = equation.outvars[0].aval
        if not isinstance(kind, ShapedArray) or kind.shape or kind.dtype.kind not in "fb":
            raise _Opaque
        if name in ("jit", "pjit") and (known_call := _CALLS.get(equation.params["name"])):
            results = [known_call(*args)]
        elif name in ("jit", "pjit", "custom_jvp_call"):
            inner = equation.params["call_jaxpr" if name == "custom_jvp_call" else "jaxpr"]
            results = _translate(inner, args)
        elif name in _SAME_NAME:
            results = [apply(name, *args)]
        elif name in _REWRITTEN:
            results = [_REWRITTEN[name](*args)]
        elif name == "integer_pow":
            results = [args[0] ** equation.params["y"]]
        elif name == "convert_element_type":
            results = [args[0] if kind.dtype.kind == "f" else apply("ne", args[0], 0)]
        else:
            raise _Opaque
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in traced.jaxpr.outvars]
