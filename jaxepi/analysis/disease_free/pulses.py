"""Events as formulas: whom they move, how often, and in a model of only some compartments."""

import dataclasses
from collections.abc import Iterable, Sequence

from jaxepi.expr.algebra import factor
from jaxepi.expr.graph import ONE, ZERO, Expr, apply, symbol, total
from jaxepi.expr.symbols import TIME
from jaxepi.model.declaration import Declaration
from jaxepi.model.flow import Flow, net_flow
from jaxepi.model.parts.events import Event


def moved(event: Event) -> tuple[Flow, ...]:
    """The people of each move, who are never more than its source holds."""

    def people(move: Flow) -> Expr:
        if move.source is None:
            return move.rate
        asked = [other.rate for other in event.moves if other.source == move.source]
        # A share of the source stays linear in it.
        if share := factor(total(asked), move.source):
            return move.rate / apply("where", apply("gt", share, 1), share, 1)
        fitting = apply("min", total(asked), symbol(move.source))
        return fitting if len(asked) == 1 else move.rate / total(asked) * fitting

    moves = tuple(move._replace(rate=event.enabled * people(move)) for move in event.moves)
    return (*moves, *scale_moves(event, moves))


def scale_moves(event: Event, before: Sequence[Flow] = ()) -> tuple[Flow, ...]:
    """The people whom its factors remove and add, after the moves `before`."""
    moves = []
    for name, times in event.factors:
        people = symbol(name) + net_flow(before, name)
        moves.append(Flow(name, None, apply("max", 1 - times, 0) * people))
        moves.append(Flow(None, name, apply("max", times - 1, 0) * people))
    return tuple(move for move in moves if move.rate is not ZERO)


def losses_as_flows(losses: Iterable[tuple[str, Expr]]) -> tuple[Flow, ...]:
    """Flows by which compartments fall at these rates for each person, which may be negative."""
    flows = []
    for name, loss in losses:
        flows.append(Flow(name, None, apply("max", loss, 0) * symbol(name)))
        flows.append(Flow(None, name, apply("max", -loss, 0) * symbol(name)))
    return tuple(flow for flow in flows if flow.rate is not ZERO)


def pace(event: Event) -> Expr:
    """How often it happens in a unit of time, in the long run."""
    return event.rate or (len(event.times) / event.every if event.every else ZERO)


def timing(event: Event) -> Expr:
    """An expression that depends on the time and the regime as the event does."""
    return event.rate or (apply("mod", symbol(TIME), event.every) if event.every else event.count)


def as_flows(events: Iterable[Event]) -> tuple[Flow, ...]:
    """Steady flows that move about as many people."""
    flows = []
    for event in events:
        flows += (move._replace(rate=pace(event) * move.rate) for move in moved(event))
        flows += losses_as_flows(event.compensation)
    return tuple(flows)


def with_events(
    declaration: Declaration, events: Iterable[tuple[Event, Iterable[Flow]]]
) -> Declaration:
    """With only these events, which move these people. Each move has a flow to be counted along."""
    kept, flows = [], {flow.name: flow for flow in declaration.flows}
    for event, moves in events:
        merged: dict[tuple[str | None, str | None], Expr] = {}
        for source, target, people in moves:
            merged[source, target] = merged.get((source, target), ZERO) + people
        own = tuple(Flow(*ends, people) for ends, people in merged.items())
        flows |= {move.name: move._replace(rate=ZERO) for move in own if move.name not in flows}
        if own:
            kept.append(dataclasses.replace(event, moves=own, enabled=ONE, scales=()))
    timeline = dataclasses.replace(declaration.timeline, events=tuple(kept))
    return dataclasses.replace(declaration, flows=tuple(flows.values()), timeline=timeline)
