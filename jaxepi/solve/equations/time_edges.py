"""Where a formula jumps or bends in time, found from its form.

Each comparison and each `floor` of the time becomes a symbol, which keeps one value for a whole
step, and an `Edge`, which says when that value changes.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Literal

from jaxepi.expr.algebra import degree, derivative
from jaxepi.expr.graph import COMPARISONS, ZERO, Expr, apply, fold, rebuild, substitute, symbol
from jaxepi.expr.lookup import Column
from jaxepi.expr.symbols import TIME, Kind
from jaxepi.model.declaration import Declaration
from jaxepi.solve.equations.log_scale import stored_name

_PIECE, _WAVE = "#piece", "#wave"


@dataclasses.dataclass(frozen=True)
class Edge:
    """A symbol that is constant between jumps.

    Attributes:
        name: The symbol. Later edges may use it.
        node: What it stands for: a comparison, a `floor`, or the piece of a table.
        level: The value at whose passing of 0, of a whole number or of a knot it jumps.
        form: "line" if `level` is affine in the time, and "curve" if its jumps must be searched.
    """

    name: str
    node: Expr
    level: Expr
    form: Literal["line", "curve"]
    # Whether an event happens at its jumps, so that a step must be cut even at its very end.
    is_event: bool = False

    @property
    def parameters(self) -> tuple[str, ...]:
        """Those that move its jumps."""
        return tuple(sorted(n for n in self.level.names if n != TIME and not n.startswith("#")))


def pin_time(
    declaration: Declaration, exprs: Sequence[Expr], event_counts: Sequence[Expr]
) -> tuple[tuple[Expr, ...], tuple[Edge, ...]]:
    """Both, with a symbol for each thing that jumps in time; and the edges, inner ones first."""
    edges: dict[Expr, Edge] = {}

    def edge(node: Expr) -> Expr:
        level = node.args[0] if len(node.args) == 1 else node.args[0] - node.args[1]
        if TIME not in level.names:
            return node
        form = "line" if degree(level, [TIME]) == 1 else "curve"
        return symbol(edges.setdefault(node, Edge(f"{_PIECE}{len(edges)}", node, level, form)).name)

    def above(level: Expr) -> Expr | None:
        """`level > 0` for a line or a single wave, whose jumps have a closed form."""
        if degree(level, [TIME]) == 1:
            return edge(apply("gt", level, 0))
        if (wave := _single_wave(level)) is None:
            return None
        # cos(phase) > c within arccos(c) of each whole turn.
        mean, size, phase = wave
        width, turn = apply("acos", -mean / size), 2 * math.pi
        entered, left = (edge(apply("floor", x / turn)) for x in (phase + width, phase - width))
        falling = apply("where", apply("lt", size, 0), 1 - (entered - left), apply("gt", mean, 0))
        return apply("where", apply("gt", size, 0), entered - left, falling)

    def visit(node: Expr, args: list[Expr]) -> Expr:
        node = rebuild(node, args)
        if TIME not in node.names or declaration.varies_with(Kind.COMPARTMENT | Kind.DRIVEN, node):
            return node
        if not node.args or not node.names.isdisjoint(stored):
            return node
        u, v = node.args[0], node.args[-1]
        match node.op:
            case "floor" | "lookup" if not isinstance(node.value, Column):
                return edge(node)
            case "mod":
                return u - v * edge(apply("floor", u / v))
            case "gt" | "le" | "lt" | "ge" if degree(u - v, [TIME]) > 1:
                positive = above(u - v if node.op in ("gt", "le") else v - u)
                if positive is None:
                    return edge(node)
                return positive if node.op in ("gt", "lt") else 1 - positive
            case op if op in COMPARISONS:
                return edge(node)
            # A bend costs no order, but a narrow spike made of two could be stepped over.
            case "abs" if positive := above(u):
                return apply("where", positive, u, -u)
            case "min" | "max" if positive := above(u - v):
                return apply("where", positive, *((u, v) if node.op == "max" else (v, u)))
        return node

    stored = set(map(stored_name, declaration.compartments))
    done: dict[Expr, Expr] = {}
    pinned = tuple(fold(e, visit, done) if TIME in e.names else e for e in (*exprs, *event_counts))
    of_events = frozenset().union(*(count.names for count in pinned[len(exprs) :]))
    return pinned, tuple(
        dataclasses.replace(e, is_event=e.name in of_events) for e in edges.values()
    )


def _single_wave(level: Expr) -> tuple[Expr, Expr, Expr] | None:
    """The mean, size and phase if `level` is mean + size · cos(phase), with an affine phase."""
    waves: set[Expr] = set()

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op in ("sin", "cos") and degree(node.args[0], [TIME]) == 1:
            waves.add(node)
            return symbol(_WAVE)
        return rebuild(node, args)

    rest = fold(level, visit)
    if len(waves) != 1 or TIME in rest.names or degree(rest, [_WAVE]) != 1:
        return None
    (wave,) = waves
    phase = wave.args[0] - (math.pi / 2 if wave.op == "sin" else 0)
    return substitute(rest, {_WAVE: ZERO}), derivative(rest, _WAVE), phase
