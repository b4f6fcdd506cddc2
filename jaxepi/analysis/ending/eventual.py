"""The form that a model has for good, once every date in it has passed."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxepi.backend.tracers import is_concrete
from jaxepi.expr.algebra import degree, derivative, is_nonnegative
from jaxepi.expr.graph import COMPARISONS, ZERO, Expr, apply, fold, rebuild, substitute
from jaxepi.expr.lookup import Column, Knots
from jaxepi.expr.symbols import TIME, Kind, split_index
from jaxepi.model.declaration import Declaration
from jaxepi.model.model import Model
from jaxepi.model.parts.events import Event

_UNDEFINED = apply("log", -1)
_AFTER_TABLE = {
    "error": "keeps its last value, although no run may go beyond it",
    "hold": "keeps its last value",
    "zero": "is 0",
}


class Eventual(NamedTuple):
    form: Expr
    # The times after which it has that form.
    dates: tuple[Expr, ...]


@functools.lru_cache(maxsize=4096)
def eventually(declaration: Declaration, expr: Expr) -> Eventual:
    """A written-out expression, as it is after its last test, bend or table row in the time."""
    dates: dict[Expr, None] = {}
    beyond: set[Expr] = set()
    drifting = declaration.names_of(Kind.COMPARTMENT | Kind.DRIVEN)

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if isinstance(node.value, Column) and node.value.part != "value" and node.args[0] in beyond:
            return ZERO
        own, knots = rebuild(node, args), node.value if isinstance(node.value, Knots) else None
        if own.op != node.op or not (knots or own.op in (*COMPARISONS, "min", "max", "abs")):
            return own
        level = args[0] if len(args) == 1 else args[0] - args[1]
        if degree(level, [TIME]) != 1 or not level.names.isdisjoint(drifting):
            return own
        slope, offset = derivative(level, TIME), substitute(level, {TIME: ZERO})
        falls, flat = is_nonnegative(-slope), substitute(own, {TIME: ZERO})
        last = knots.times[0 if falls else -1] if knots else 0
        dates[apply("where", slope, (last - offset) / slope, 0)] = None
        if own.op in COMPARISONS:
            return apply("where", slope, apply(own.op, slope, 0), flat)
        if knots:
            beyond.add(node)
            limit, flat = -1 if falls else len(knots.times) - 1, _UNDEFINED
        elif own.op == "abs":
            limit = -args[0] if falls else args[0]
        else:
            limit = args[(own.op == "max") == falls]
        # The form is chosen for parameters that are not negative.
        expected = apply("lt" if falls else "gt", slope, 0)
        return apply("where", expected, limit, apply("where", slope, _UNDEFINED, flat))

    form = fold(expr, visit) if TIME in expr.names else expr
    return Eventual(form, tuple(dates))


def known_value(model: Model, expr: Expr, **values: np.ndarray | float) -> np.ndarray | None:
    """The value of a written-out expression; None if it needs a parameter that is traced."""
    used = {split_index(name)[0] for name in expr.names} & model.arrays.keys()
    if not is_concrete([model.arrays[name] for name in used]):
        return None
    return np.asarray(model.scope(xp=np).at(values)(expr))


def goes_on(model: Model, event: Event) -> bool:
    """Whether a written-out event is sure to happen from the start as it will for ever."""
    if event.every is None:
        return event.rate is not None
    delays = [known_value(model, at - event.every) for at in event.times if at is not ZERO]
    return all(delay is not None and np.all(delay <= 0) for delay in delays)


def with_tables_held(model: Model) -> Model:
    """The model whose tables keep their last values, where running out of them is an error."""
    timeline = model.declaration.timeline
    tables = tuple(
        dataclasses.replace(own, outside="hold") if own.outside == "error" else own
        for own in timeline.tables
    )
    timeline = dataclasses.replace(timeline, tables=tables)
    return model.rebuilt(dataclasses.replace(model.declaration, timeline=timeline), model.arrays)


def lasting(model: Model) -> Model:
    """The model with only what holds in the end, from its own initial state; itself if all does.

    What repeats does so from t = 0, in its own phase. Interventions that the state switches stay.
    Formulas are written out, so replace parameters before, and see `eventually` for expressions.
    """
    if not any(what_ends(model)):
        return model
    declared = with_tables_held(model).declaration.expanded
    events = tuple(
        event if goes_on(model, event) else _begun(event)
        for event in declared.timeline.events
        if event.every or event.rate
    )
    timeline = dataclasses.replace(
        declared.timeline,
        interventions=declared.timeline.triggered,
        events=events,
        outputs=(),
        alternatives=(),
    )
    ended = dataclasses.replace(declared, timeline=timeline)
    return model.rebuilt(ended.mapped(lambda e: eventually(declared, e).form), model.arrays)


def _begun(event: Event) -> Event:
    assert event.every is not None
    return dataclasses.replace(
        event, times=tuple(apply("mod", t, event.every) for t in event.times)
    )


def last_date(model: Model, *exprs: Expr) -> Array:
    """The time from which the model and `exprs` have their lasting form; at least 0."""
    declared = model.declaration.expanded
    events = declared.timeline.events
    used = [*exprs, *(flow.rate for flow in declared.flows), *(m.rates for m in declared.moves)]
    used += [move.rate for event in events for move in event.moves]
    dates = {date: None for expr in used for date in eventually(declared, expr).dates}
    times = [at for event in events for at in event.times]
    fixed = max([0, *(at.number for at in times if at.op == "constant")])
    dates |= {at: None for at in times if at.op != "constant"}
    latest = functools.reduce(functools.partial(apply, "max"), dates, ZERO + fixed)
    return model.scope()(latest).max()


def what_ends(model: Model) -> Iterator[str]:
    """In words, each thing that is not in the end as it is at the start."""
    declaration = model.declaration
    timeline = declaration.timeline
    for own in timeline.interventions:
        if own.start:
            fate = "repeats for ever" if own.every else "is over" if own.end else "holds for good"
            yield f"the intervention '{own.name}' {fate}"
    for event in declaration.expanded.timeline.events:
        if not goes_on(model, event):
            name = f"the event '{event.name}'" if event.name else event.place
            yield f"{name} {'repeats for ever' if event.every else 'is over'}"
    for table in timeline.tables:
        if table.outside in _AFTER_TABLE:
            yield f"the table '{table.name}' {_AFTER_TABLE[table.outside]}"
    formulas = [(f'the flow "{flow.name}"', flow.rate) for flow in declaration.flows]
    formulas += [(f"the formula '{name}'", formula) for name, formula in declaration.definitions]
    formulas += [(move.place, move.rates) for move in declaration.moves]
    formulas += [(event.place, move.rate) for event in timeline.events for move in event.moves]
    formulas += [
        (own.place, entry)
        for own in timeline.interventions
        for _, entry in (*own.sets, *own.scales)
    ]
    named = [name for name, expr in formulas if eventually(declaration, expr).form is not expr]
    if not named and not timeline.tables and len(timeline.triggered) == len(timeline.interventions):
        # A test may show the time only once a formula such as day = "t + 1" is written out.
        written = [(f'the flow "{flow.name}"', flow.rate) for flow in model.flows]
        written += [(move.place, move.rates) for move in declaration.expanded.moves]
        named = [name for name, expr in written if eventually(declaration, expr).form is not expr]
    yield from (f"{name} is as after its last date" for name in dict.fromkeys(named))
