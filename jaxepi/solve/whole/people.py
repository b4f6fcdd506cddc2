"""The state of a model with `[counts]`, to the last person.

`State.values` and `Ledger.counts` hold the nearest floats, which is all that a rate needs. In
float32, what those lack is held here.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi.backend.cpu_kernels import fence
from jaxepi.backend.tracers import refusing_derivative
from jaxepi.expr.graph import Expr, fold
from jaxepi.model.parts.counts import MAX_PEOPLE
from jaxepi.model.scope import Scope
from jaxepi.numerics.whole_numbers import Whole
from jaxepi.solve.equations.faults import TOO_MANY
from jaxepi.solve.state import State


class Remainders(NamedTuple):
    values: tuple[Array | None, ...]
    counts: tuple[Array | None, ...]
    # The people along each counted flow since the first time.
    totals: tuple[Whole, ...]

    def symbols(self) -> dict[str, Array]:
        return {}


class Transfer(NamedTuple):
    """People who move: in the shapes of their source, their target and their flow."""

    source: int | None
    target: int | None
    # None for those who change their group.
    flow: int | None
    leaving: Whole
    arriving: Whole
    moved: Whole


def people(state: State) -> list[Whole]:
    """Those in each compartment."""
    return list(map(Whole, state.values, state.get(Remainders).values))


def latest_counts(state: State) -> list[Whole]:
    """Those along each counted flow. Whoever sets the ledger back to 0 need not know of this."""
    pairs = zip(state.ledger.counts, state.get(Remainders).counts, strict=True)
    return [
        Whole(count, None if rest is None else jnp.where(count == 0, 0, rest))
        for count, rest in pairs
    ]


def _unrounded(expr: Expr, scope: Scope) -> Whole:
    """The value of `expr`. Its numbers, sums and differences lose nothing in float32: N − 3."""

    def visit(node: Expr, args: list[Whole]) -> Whole:
        if node.op == "constant":
            lost = node.number - float(np.float32(node.number))
            return Whole(*(jnp.asarray(part, scope.dtype) for part in (node.number, lost)))
        if node.op in ("add", "sub"):
            return args[0].plus(args[1]) if node.op == "add" else args[0].minus(args[1])
        return Whole.of(scope(node))

    if scope.dtype != jnp.float32:
        return Whole.of(scope(expr))
    # A compiler may regroup sums of constants, which would lose what they are there to keep.
    return fold(scope.declaration.expand(expr), lambda *given: fence(visit(*given)))


def at_start(state: State, scope: Scope) -> State:
    """`state`, with each initial value rounded to the nearest whole number."""
    declaration, rounded = scope.declaration, []
    for name, expr, like in zip(
        declaration.compartments, declaration.initial, state.values, strict=True
    ):
        value, rest = _unrounded(expr, scope)
        value = refusing_derivative(
            value,
            f"[initial] {name} is a whole number under [counts], so nothing has a derivative in "
            "the parameters that it depends on. Hold them fixed, or use finite differences.",
        )
        whole = Whole.of(jnp.broadcast_to(jnp.round(value), like.shape))
        if rest is not None:
            whole = whole.plus(Whole.of(jnp.round((value - whole.value) + rest)))
        rounded.append(lax.stop_gradient(whole))
    counts = tuple(map(Whole.of, state.ledger.counts))
    return _holding(state, rounded, counts, counts)


def after(state: State, transfers: Sequence[Transfer], counted: Sequence[int]) -> State:
    """The state after `transfers`, which take no more than their sources hold."""
    values, counts = people(state), latest_counts(state)
    totals = list(state.get(Remainders).totals)
    for own in transfers:
        if own.source is not None:
            values[own.source] = values[own.source].minus(own.leaving)
        if own.target is not None:
            values[own.target] = values[own.target].plus(own.arriving)
        for place in (place for place, flow in enumerate(counted) if flow == own.flow):
            counts[place] = counts[place].plus(own.moved)
            totals[place] = totals[place].plus(own.moved)
    return _holding(state, fence(values), counts, totals)


def checked(state: State) -> State:
    """With a fault where people are too many to be counted exactly."""
    fault = state.ledger.fault
    for value in state.values:
        beyond = (value > MAX_PEOPLE).reshape(-1, len(fault)).any(axis=0)
        fault = jnp.where((fault == 0) & beyond, TOO_MANY, fault)
    return state._replace(ledger=state.ledger._replace(fault=fault))


def _holding(
    state: State, values: Sequence[Whole], counts: Sequence[Whole], totals: Sequence[Whole]
) -> State:
    in_values, in_counts = (tuple(own.rest for own in group) for group in (values, counts))
    ledger = state.ledger._replace(counts=tuple(own.value for own in counts))
    state = state._replace(values=tuple(own.value for own in values), ledger=ledger)
    return state.holding(Remainders(in_values, in_counts, tuple(totals)))
