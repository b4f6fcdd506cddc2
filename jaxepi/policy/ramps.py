"""Costs with their jumps blurred into ramps, along which a gradient can lead.

A jump at a time, such as `t > T`, needs none: the solver ends a step there.
"""

import functools
from collections.abc import Iterable

import jax.numpy as jnp

from jaxepi.backend.types import Numeric
from jaxepi.expr.algebra import derivative, is_nonnegative
from jaxepi.expr.graph import (
    COMPARISONS,
    ONE,
    ZERO,
    Expr,
    apply,
    constant,
    fold,
    rebuild,
    substitute,
    symbol,
    total,
    uses,
)
from jaxepi.expr.symbols import Kind, split_index
from jaxepi.model.declaration import Declaration
from jaxepi.model.model import Model
from jaxepi.policy.charges import OUTPUT
from jaxepi.policy.controls import Controls, names_in, with_values

_BLUR, _STEP, _SPAN = "#blur", "#step", "#span:"


def is_rough(model: Model, costs: Iterable[Expr]) -> bool:
    """Whether a cost or a flow may jump, so that a gradient tells only part of the story."""
    exprs = (
        *costs,
        *(flow.rate for flow in model.flows),
        *(move.rates for move in model.declaration.expanded.moves),
    )
    jumps = (uses(expr, *COMPARISONS, "where", "floor", "mod", "call") for expr in exprs)
    return bool(model.declaration.timeline.events) or any(jumps)


def with_ramps(
    model: Model, controls: Controls, costs: tuple[Expr, ...], blur: Numeric, dt: Numeric
) -> tuple[Model, tuple[Expr, ...]] | None:
    """The blurred `costs`, and the model with the parameters that they use; None without jumps."""
    ramps = tuple(_ramped(model.declaration, controls.names, cost) for cost in costs)
    if ramps == costs:
        return None
    lower, upper = (controls.values(jnp.full(controls.size, end, model.dtype)) for end in (0, 1))
    spans = {_SPAN + name: (upper[name] - lower[name]).max() for name in controls.names}
    widths = {_BLUR: jnp.asarray(blur, model.dtype), _STEP: jnp.asarray(dt, model.dtype)}
    return with_values(model, spans | widths), ramps


@functools.lru_cache(maxsize=64)
def _ramped(declaration: Declaration, controls: tuple[str, ...], cost: Expr) -> Expr:
    shares: set[Expr] = set()  # The blurred tests, which run from 0 to 1.

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op in COMPARISONS:
            if args[0] in shares and args[1] is ZERO and node.op in ("eq", "ne"):
                ramp = args[0] if node.op == "ne" else 1 - args[0]
            elif (ramp := _ramp(declaration, controls, node)) is None:
                return node
            shares.add(ramp)
            return ramp
        if node.op == "where":
            # A root or a logarithm may have no value on the other side of its test.
            if args[0] in shares and not any(map(_is_partial, args[1:])):
                blend = args[0] * args[1] + (1 - args[0]) * args[2]
                shares.update([blend] if {*args[1:]} == {ZERO, ONE} else [])
                return blend
            return apply("where", node.args[0], *args[1:])
        blurred = rebuild(node, args)
        tests = (arg in shares or arg.op in COMPARISONS or arg is ONE for arg in args)
        if blurred is not node and node.op in ("mul", "min", "max", "sub") and all(tests):
            shares.add(blurred)
        return blurred

    return fold(cost, visit)


def _is_partial(expr: Expr) -> bool:
    def visit(node: Expr, parts: list[bool]) -> bool:
        whole = node.op == "pow" and node.args[1] in map(constant, range(2, 5))
        return any(parts) or (
            node.op in ("sqrt", "log", "log1p", "pow", "div", "call")
            and not whole
            and not is_nonnegative(node.args[-1 if node.op == "div" else 0])
        )

    return fold(expr, visit)


def _ramp(declaration: Declaration, controls: tuple[str, ...], test: Expr) -> Expr | None:
    """What stands in for a comparison, if the state, an output or a control can tip it."""
    controlled = not names_in([test]).isdisjoint(controls)
    of_outputs = any(name.startswith(OUTPUT) for name in test.names)
    if not (of_outputs or declaration.varies_with(Kind.COMPARTMENT, test)) and (
        not controlled or declaration.varies_with(Kind.TIME, test)
    ):
        return None
    above, below = test.args[::-1] if test.op in ("lt", "le") else test.args
    gap = above - below
    terms = _terms(gap)
    if len(terms) == 1:
        return _switch(controls, test, terms[0]) if controlled else None
    if test.op in ("eq", "ne"):
        return None
    # A ramp that lasts a step on either side makes the time spent beyond it smooth on a grid.
    drift = declaration.expanded.drift
    speed = total(derivative(gap, name, along=drift(name)) for name in declaration.compartments)
    size = 0.5 * total(apply("abs", term) for term in terms)
    width = apply("sqrt", (symbol(_BLUR) * size) ** 2 + (symbol(_STEP) * speed) ** 2)
    return _smooth_step(0.5 + 0.5 * gap / width)


def _switch(controls: tuple[str, ...], test: Expr, term: Expr) -> Expr:
    """A test against 0, such as whether a control is on: its own value at 0, and a ramp beside."""
    spans = {
        name: symbol(_SPAN + base)
        for name in term.names
        if (base := split_index(name)[0]) in controls
    }
    away = apply("tanh", apply("abs", term / (3 * symbol(_BLUR) ** 2 * substitute(term, spans))))
    at_zero = ONE if test.op in ("eq", "le", "ge") else ZERO
    # At 0 itself the ramp rises to the side of larger controls, and so holds them on their bound.
    beside = apply(
        "where", term, test, apply(test.op, *(substitute(arg, spans) for arg in test.args))
    )
    return at_zero + (beside - at_zero) * away


def _smooth_step(position: Expr) -> Expr:
    """Exactly 0 below 0 and 1 above 1, with two continuous derivatives."""
    x = apply("min", apply("max", position, 0), 1)
    return x**3 * (10 + x * (6 * x - 15))


def _terms(expr: Expr) -> list[Expr]:
    """What is added or subtracted in `expr`."""
    return fold(
        expr,
        lambda node, parts: (
            [term for part in parts for term in part]
            if node.op in ("add", "sub", "neg")
            else [node]
        ),
    )
