"""What the long run of a model with a schedule is taken from: its end alone, or all of it."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxtyping import Array

from jaxepi.analysis.averages.time_average import people_along
from jaxepi.analysis.disease_free.pulses import as_flows, scale_moves
from jaxepi.analysis.ending.eventual import (
    eventually,
    goes_on,
    last_date,
    lasting,
    with_tables_held,
)
from jaxepi.analysis.ending.memory import forgets, is_positive
from jaxepi.analysis.long_run.equilibrium import conserves
from jaxepi.errors import InputError
from jaxepi.expr.across import Listed
from jaxepi.expr.algebra import degree, vanishes
from jaxepi.expr.graph import Expr, apply, substitute, total
from jaxepi.expr.growth_order import order_at_zero
from jaxepi.model.features import is_random
from jaxepi.model.flow import Flow
from jaxepi.model.model import Model


class Course(NamedTuple):
    """A model and expressions to average, and the same as they are in the end."""

    model: Model
    exprs: tuple[Expr, ...]
    ended: Model
    ended_exprs: tuple[Expr, ...]
    # The end of the schedule, if the paths must go through it.
    since: Array | None


def people_of(model: Model, flow: Flow) -> Expr:
    """What to average for the people along a written-out flow, with those who move at once."""
    declaration = model.declaration
    if flow.name in declaration.sudden_flows:
        return people_along(flow)
    # A rate that is the same in all groups of the flow still has a mean for each.
    people = flow.rate
    for axis in declaration.axes_of(flow) if declaration.groups else ():
        if declaration.groups and axis not in declaration.axes_of(people):
            each = Listed(declaration.groups.dimensions((axis.name,)))
            people *= apply("by_group", *[1] * axis.size, value=each)
    return people


def _has_one_end(model: Model, ended: Model) -> bool:
    """Whether the long run is the same whatever the schedule did before it ended."""
    # The form does not show which groups an infection reaches, or whether chance has ended it.
    if model.declaration.axes or model.declaration.counts:
        return False
    declared, infected = model.declaration.expanded, model.infected
    flows = (*ended.flows, *as_flows(ended.declaration.timeline.events))
    nonlinear = [flow for flow in ended.flows if degree(flow.rate, model.compartments) > 1]
    # Reinfection or scarce treatment can sustain an infection that could not invade.
    if len({flow.source for flow in nonlinear}) > 1 or any(
        flow.source in infected
        or flow.target not in infected
        or order_at_zero(flow.rate, infected) > 1
        for flow in nonlinear
    ):
        return False
    past = [
        m
        for e in declared.timeline.events
        if not goes_on(model, e)
        for m in (*e.moves, *scale_moves(e))
    ]
    changed = [f for f, own in zip(model.flows, ended.flows, strict=True) if f.rate is not own.rate]
    first = total(declared.initial[model.compartments.index(name)] for name in infected)
    if any(move.source in infected for move in past) or (
        infected and not is_positive(model, first)
    ):
        return False
    steady = [
        f
        for f in flows
        if f.source in infected
        or f.rate.names.isdisjoint(infected)
        or not vanishes(f.rate, infected)
    ]
    moved = (*past, *changed, *as_flows(declared.timeline.events))
    same_size = conserves(ended) and not any(None in flow[:2] for flow in moved)
    return bool(forgets(ended, model.compartments, steady, any_size=same_size))


def course_of(model: Model, exprs: Sequence[Expr]) -> Course:
    """Only what holds in the end, where that is sure to do. Tables keep their last values."""
    declared, ended = model.declaration.expanded, lasting(model)
    for own in declared.timeline.triggered:
        if own.stop_when is None and is_random(model):
            raise InputError(
                f"{own.place} is an intervention with start_when that never stops, so in the long "
                "run it may come on after a wait that no path covers. Add stop_when."
            )
    people = {people_along(flow).name: people_of(ended, flow) for flow in ended.flows}
    final = tuple(substitute(eventually(declared, expr).form, people) for expr in exprs)
    if not declared.switches and (ended is model or _has_one_end(model, ended)):
        return Course(ended, final, ended, final, None)
    return Course(with_tables_held(model), tuple(exprs), ended, final, last_date(model, *exprs))
