"""Flows as one step sees them: smooth, with a symbol for each thing that jumps."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

from jaxepi.expr.algebra import derivative
from jaxepi.expr.graph import ONE, ZERO, Expr, fold, substitute, symbol, total
from jaxepi.expr.growth_order import order_at_infinity, order_at_zero, summands
from jaxepi.expr.symbols import TIME
from jaxepi.model.declaration import Declaration
from jaxepi.model.flow import Flow
from jaxepi.solve.equations.flow_rates import Network, network, network_of
from jaxepi.solve.equations.state_gates import (
    Gate,
    averaged,
    held,
    levels_in,
    needed_gates,
    tests_emptiness,
)
from jaxepi.solve.equations.time_edges import Edge, pin_time

MOVING = "#moving"


class SteppedMove(NamedTuple):
    compartments: tuple[int, ...]
    # The rate at which a person leaves each group, and where those who are `MOVING` arrive.
    leaving: Expr
    arriving: Expr
    # From row to column.
    rates: Expr


@dataclasses.dataclass(frozen=True)
class Stepped:
    edges: tuple[Edge, ...]
    # How often each dated event has happened, in terms of the edges.
    event_counts: tuple[Expr, ...]
    gates: tuple[Gate, ...]
    # The flows and the integrands, in terms of the edges alone.
    timed: tuple[Expr, ...]
    timed_integrands: tuple[Expr, ...]
    # The same, in terms of the gates too.
    flows: Network
    integrands: tuple[Expr, ...]
    # The flows that do not slow down as their source empties, such as doses a day.
    fixed: tuple[int, ...]
    # The flows that level off as it fills. A long step cannot tell them from fixed ones.
    saturating: tuple[int, ...]
    # Those two kinds, and the flows that have an edge or a gate.
    rewritten: tuple[int, ...]
    moves: tuple[SteppedMove, ...]


def _is_fixed(rate: Expr, source: str | None, compartments: Sequence[str]) -> bool:
    """Whether the flow stays above 0 as its source empties, with those that it is shared with."""
    if source is None or rate is ZERO:
        return False
    shared = {source}

    def visit(node: Expr, _: list[None]) -> None:
        if node.op == "div" and source in node.args[1].names:
            shared.update(node.args[1].names.intersection(compartments))

    fold(rate, visit)
    return order_at_zero(rate, shared) <= 0


def _while_stocked(flow: Flow, compartments: Sequence[str]) -> Expr:
    """A fixed flow without the test that its source is not empty. Rationing sees to that."""
    rate = flow.rate
    for level in levels_in(rate, compartments):
        if flow.source in level.names and tests_emptiness(level, compartments):
            opened = held(rate, level, is_open=True)
            # A test that is also added up over the groups stays, or their count could divide by 0.
            rate = rate if level in levels_in(opened, compartments) else opened
    return rate if _is_fixed(rate, flow.source, compartments) else flow.rate


@functools.lru_cache(maxsize=256)
def stepped(
    declaration: Declaration, integrands: tuple[Expr, ...] = (), *, pinned: bool = True
) -> Stepped:
    """Without `pinned` there are no edges, and the time is read at each stage as it is."""
    names, exprs = declaration.compartments, (*network(declaration).totals, *integrands)
    counts = [event.count for event in declaration.expanded.timeline.events if event.times]
    moves = declaration.moves
    ends = (e for move in moves for e in (move.leaving, move.arriving(symbol(MOVING)), move.rates))
    read = (*exprs, *map(declaration.expand, ends))
    both, edges = pin_time(declaration, read, counts) if pinned else (read, ())
    exprs, travel, event_counts = both[: len(exprs)], both[len(exprs) :], both[len(read) :]
    flows = [flow._replace(rate=rate) for flow, rate in zip(declaration.flows, exprs, strict=False)]
    timed_integrands = exprs[len(flows) :]
    stocked = [_while_stocked(flow, names) for flow in flows]
    may_empty = {
        f.source for f, r in zip(flows, stocked, strict=True) if _is_fixed(r, f.source, names)
    }
    levels = dict.fromkeys(
        level
        for expr in exprs
        for level in levels_in(expr, names)
        if not tests_emptiness(level, names) or level.names & may_empty
    )
    shares = {level: symbol(f"#open{k}") for k, level in enumerate(levels)}
    mean_flows = [flow._replace(rate=averaged(flow.rate, shares, names)) for flow in flows]

    def gate(level: Expr, name: str) -> Gate:
        moving = (n for n in names if n in level.names)
        change = derivative(level, TIME) + total(
            derivative(level, n, declaration.drift(n, mean_flows)) for n in moving
        )
        opened, shut = (substitute(change, {name: share}) for share in (ONE, ZERO))
        return Gate(name, level, opened, shut, tests_emptiness(level, names))

    # Flows that share a stock must all slow down by the same shares, so they keep every test.
    rates = [
        averaged(own if len(levels_in(flow.rate, names)) < 2 else flow.rate, shares, names)
        for flow, own in zip(flows, stocked, strict=True)
    ]
    mean_integrands = tuple(averaged(expr, shares, names) for expr in timed_integrands)
    gates = [gate(level, share.name) for level, share in shares.items()]
    fixed = [k for k, flow in enumerate(flows) if _is_fixed(rates[k], flow.source, names)]
    saturating = [
        k
        for k, flow in enumerate(flows)
        if flow.source and k not in fixed and rates[k] is not ZERO
        if any(order_at_infinity(part, names) <= 0 for part in summands(rates[k]))
    ]
    changed = [k for k, rate in enumerate(network(declaration).totals) if rate is not rates[k]]
    return Stepped(
        edges=edges,
        event_counts=event_counts,
        gates=needed_gates(gates, [*rates, *mean_integrands]),
        timed=exprs[: len(flows)],
        timed_integrands=timed_integrands,
        flows=network_of(declaration, rates),
        integrands=mean_integrands,
        fixed=tuple(fixed),
        saturating=tuple(saturating),
        rewritten=tuple(sorted({*fixed, *saturating, *changed})),
        moves=tuple(
            SteppedMove(tuple(map(names.index, move.of)), *travel[3 * k : 3 * k + 3])
            for k, move in enumerate(moves)
        ),
    )
