"""Comparisons on the state, such as `K > 0` or `H > beds`, within a step.

A gate is open for a share of the step, and a flow is the mean of its two branches with those
weights. The share follows from how fast the state approaches the gate's surface and leaves it.
If both branches push towards the surface, the state slides along it (Filippov's solution): a
ward stays just full. The share is continuous in the parameters, so it carries their derivative.
"""

import dataclasses
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.backend.cpu_kernels import fence
from jaxepi.expr.algebra import is_nonnegative, vanishes
from jaxepi.expr.evaluation import quotient
from jaxepi.expr.graph import ACROSS, COMPARISONS, ONE, ZERO, Expr, apply, fold, rebuild, uses
from jaxepi.model.scope import Scope

# A formula has a term for each combination of its gates. With more, they are left as they are.
MAX_GATES = 6


@dataclasses.dataclass(frozen=True)
class Gate:
    """Open while `level` is above 0. `name` is the symbol for the share of a step that it is."""

    name: str
    level: Expr
    # The rate of change of the level while the gate is open, and while it is shut.
    when_open: Expr
    when_shut: Expr
    is_stock: bool


def _as_level(node: Expr) -> tuple[Expr, bool] | None:
    """A comparison as `level > 0`, and whether it holds then or otherwise."""
    u, v = node.args
    if node.op in ("eq", "ne"):
        level = u if v is ZERO else v
        return (level, node.op == "ne") if ZERO in node.args and is_nonnegative(level) else None
    if node.op in ("lt", "ge"):
        u, v = v, u
    return None if u is ZERO and is_nonnegative(v) else (u - v, node.op in ("gt", "lt"))


def levels_in(expr: Expr, compartments: Sequence[str]) -> list[Expr]:
    """The levels of the innermost comparisons on the state."""
    levels: dict[Expr, None] = {}

    def visit(node: Expr, below: list[bool]) -> bool:
        if node.op not in COMPARISONS or node.names.isdisjoint(compartments):
            return any(below)
        if not any(below) and not uses(node, "call") and (read := _as_level(node)):
            levels[read[0]] = None
        return True

    fold(expr, visit)
    return list(levels)


def tests_emptiness(level: Expr, compartments: Sequence[str]) -> bool:
    """Whether the gate shuts only when compartments are empty, which few flows can bring about."""
    return is_nonnegative(level) and vanishes(level, level.names.intersection(compartments))


def held(expr: Expr, level: Expr, *, is_open: bool) -> Expr:
    """`expr` with one gate held open or shut, in a group's own terms alone."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op in ACROSS:
            return node
        if node.op in COMPARISONS and (read := _as_level(node)) and read[0] is level:
            return ONE if read[1] == is_open else ZERO
        return rebuild(node, args)

    return fold(expr, visit)


def averaged(expr: Expr, shares: Mapping[Expr, Expr], compartments: Sequence[str]) -> Expr:
    """`expr` averaged over a step in which each level is above 0 for its share."""

    def inside(node: Expr, args: list[Expr]) -> Expr:
        """Each group has a share of its own, so it is applied before groups are added up."""
        if node.op in ACROSS:
            args = [averaged(arg, shares, compartments) for arg in node.args]
        return rebuild(node, args)

    expr = fold(expr, inside) if shares and uses(expr, *ACROSS) else expr
    levels = [level for level in levels_in(expr, compartments) if level in shares]

    def over(expr: Expr, levels: Sequence[Expr]) -> Expr:
        if not levels:
            return expr
        share = shares[levels[0]]
        opened, shut = (over(held(expr, levels[0], is_open=x), levels[1:]) for x in (True, False))
        if opened is shut:
            return opened
        # A branch that never holds may well be undefined.
        opened = apply("where", apply("gt", share, 0), share * opened, 0)
        return opened + apply("where", apply("lt", share, 1), (1 - share) * shut, 0)

    return over(expr, levels) if len(levels) <= MAX_GATES else expr


def needed_gates(gates: Sequence[Gate], exprs: Sequence[Expr]) -> tuple[Gate, ...]:
    """The gates that `exprs` depend on, directly or through other gates."""
    names = frozenset().union(*(expr.names for expr in exprs))
    for _ in gates:
        names = names.union(
            *(g.when_open.names | g.when_shut.names for g in gates if g.name in names)
        )
    return tuple(gate for gate in gates if gate.name in names)


def open_shares(
    gates: Sequence[Gate], scopes: Sequence[Scope], step: Array, sweeps: int
) -> dict[str, Array]:
    """The share of the step for which each gate is open.

    `scopes` hold the state at the start, and perhaps a guess at the end. Each gate in turn allows
    for the shares so far. That of a stock starts at 1 and only falls, so none is overdrawn.
    """
    start = scopes[0]
    shares = {g.name: ((start(g.level) > 0) | g.is_stock).astype(start.dtype) for g in gates}
    for gate in tuple(gates) * sweeps:
        opened, shut = (
            sum(scope.at(shares)(rate) for scope in scopes) / jnp.asarray(len(scopes), start.dtype)
            for rate in (gate.when_open, gate.when_shut)
        )
        share, earlier = _open_share(start(gate.level), opened, shut, step), shares[gate.name]
        shares[gate.name] = fence(jnp.where(gate.is_stock & (earlier < share), earlier, share))
    return shares


def _open_share(level: Array, opened: Array, shut: Array, step: Array) -> Array:
    is_open = level > 0
    distance = jnp.where(is_open, level, -level)
    approach, onward = jnp.where(is_open, -opened, shut), jnp.where(is_open, -shut, opened)
    crosses = step * approach > distance
    reaches = crosses | ((distance == 0) & (approach > 0))
    before = quotient(jnp.where(crosses, distance, 0), jnp.where(crosses, step * approach, 1))
    slides = reaches & (onward < 0)
    beyond = quotient(jnp.where(slides, approach, 1), jnp.where(slides, approach - onward, 1))
    other = jnp.where(reaches, (1 - before) * beyond, 0)
    return jnp.where(is_open, 1 - other, other)
