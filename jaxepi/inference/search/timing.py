"""What a fit must know of real time: which parameters are times, and which rows the data reach."""

from collections.abc import Sequence

import numpy as np

from jaxepi.errors import InputError
from jaxepi.expr.graph import COMPARISONS, Expr, nodes
from jaxepi.expr.lookup import Column
from jaxepi.expr.symbols import TIME, Kind, split_index
from jaxepi.inference.observations.stops import ModelTimeline
from jaxepi.model.features import is_random
from jaxepi.model.model import Model
from jaxepi.model.parts.calendar import Calendar
from jaxepi.model.parts.time_tables import TimeTable
from jaxepi.solve.equations.stepped_flows import stepped

# How many rows of a table, or groups of a parameter, can be estimated: exactly, and by a filter.
MAX_ROWS, MAX_FILTERED_ROWS = 200, 30


def shown(time: float, calendar: Calendar | None) -> str:
    entry = calendar.as_entry(time) if calendar else time
    return f"{entry:g}" if isinstance(entry, int | float) else str(entry)


def times(model: Model) -> frozenset[str]:
    """The parameters that are moments, for which 0 is no special value."""
    declaration, timeline = model.declaration, model.declaration.expanded.timeline
    moments = [time for own in timeline.interventions for time in (own.start, own.end) if time]
    moments += [time for event in timeline.events for time in event.times]
    for edge in stepped(declaration).edges:
        if edge.node.op in COMPARISONS and all(arg.op == "symbol" for arg in edge.node.args):
            moments += edge.node.args
    named = frozenset(time.name for time in moments if time.op == "symbol")
    return named | (model.calendar.dated if model.calendar else frozenset())


def movers(model: Model) -> frozenset[str]:
    """The parameters that move a jump: times, lengths, periods, and the levels of triggers."""
    triggered = model.declaration.expanded.timeline.triggered
    names = [name for edge in stepped(model.declaration).edges for name in edge.parameters]
    names += [name for own in triggered for entry in own.timing.values() for name in entry.names]
    smooth = {table.name for table in model.declaration.timeline.tables}
    return frozenset(split_index(name)[0] for name in names) - smooth


def rows_in_reach(
    model: Model,
    table: TimeTable,
    line: ModelTimeline,
    process: Sequence[Expr],
    observation: Sequence[Expr],
) -> dict[int, str]:
    """The rows of a table that bear on the data, each with its date or time."""
    knots = np.array(table.knots.times)
    reached = np.zeros(len(knots), bool)
    cuts = np.union1d(np.linspace(line.start, line.stops[-1], 4096), knots)
    cuts = cuts[(cuts >= line.start) & (cuts <= line.stops[-1])]
    during = np.r_[(cuts[1:] + cuts[:-1]) / 2, line.start]
    # An event reads the table at an instant, which may be the last one.
    during = np.r_[during, cuts[-1]] if model.declaration.timeline.events else during
    for exprs, moments in ((process, during), (observation, line.times)):
        for node in nodes(*exprs):
            if node.value != Column(table.name, table.knots, "value"):
                continue
            time = node.args[0].args[0]
            if model.declaration.varies_with(Kind.COMPARTMENT | Kind.DRIVEN, time):
                reached[:] = True
                continue
            read = np.ravel(model.scope(xp=np).at({TIME: moments[:, None]})(time))
            if table.outside == "zero":
                read = read[(read >= knots[0]) & (read <= knots[-1])]
            before, after = np.searchsorted(knots, read, "right") - 1, np.searchsorted(knots, read)
            for rows in (before,) if table.between == "step" else (before, after):
                reached[rows.clip(0, len(knots) - 1)] = True
    most = MAX_FILTERED_ROWS if is_random(model) else MAX_ROWS
    if not 0 < reached.sum() <= most:
        raise InputError(
            f"[fit] estimate: {reached.sum():,} rows of '{table.name}' bear on the data, and 1 to "
            f"{most} can be estimated. Change its times, or estimate a factor in front of it."
        )
    return {int(row): shown(float(knots[row]), model.calendar) for row in np.flatnonzero(reached)}
