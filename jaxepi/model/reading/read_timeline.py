"""From the tables about real time to a `Timeline`."""

import dataclasses
from collections.abc import Collection, Mapping

from jaxepi.expr.parser import normalise
from jaxepi.model.parts.alternatives import read_alternatives
from jaxepi.model.parts.calendar import is_date, read_calendar
from jaxepi.model.parts.events import read_events
from jaxepi.model.parts.groups import Groups
from jaxepi.model.parts.interventions import read_intervention
from jaxepi.model.parts.outputs import read_outputs
from jaxepi.model.parts.time_tables import read_time_table
from jaxepi.model.parts.timeline import Timeline, plain_entry
from jaxepi.model.read_entry import as_named, as_table, located

# The tables whose entries are formulas, in which a date or a call of a table may stand.
_WITH_FORMULAS = (
    "initial",
    "parameters",
    "flows",
    "interventions",
    "events",
    "outputs",
    "alternatives",
    "moves",
)
# Those whose formulas do not change with time, so that only a network can be called in them.
_TIMELESS = ("noise", "switching", "hidden", "space")


def read_dates_and_tables(
    tables: Mapping[str, object],
    reserved: Collection[str],
    groups: Groups | None,
    networks: Collection[str],
) -> tuple[Timeline, dict[str, object], dict[str, object]]:
    """The calendar and the `[tables]`, their values, and all tables with dates as times."""
    calendar, time_tables, values = read_calendar(tables["calendar"]), [], {}
    for name, entry in as_named(tables["tables"], "[tables]", reserved).items():
        with located(f"[tables] {name}"):
            table, values[name] = read_time_table(name, entry, calendar, groups)
        time_tables.append(table)
    if calendar:
        given = as_table(tables["parameters"], "[parameters]")
        dated = frozenset(normalise(name) for name, value in given.items() if is_date(value))
        calendar = dataclasses.replace(calendar, dated=dated)
    timeline, plain = Timeline(calendar, tuple(time_tables)), dict(tables)
    for key in (*_WITH_FORMULAS, *(_TIMELESS if networks else ())):
        with located(f"[{key}]"):
            plain[key] = plain_entry(tables[key], calendar, [*values, *networks])
    return timeline, values, plain


def read_timeline(
    tables: Mapping[str, object],
    timeline: Timeline,
    regimes: int,
    taken: Collection[str],
    groups: Groups | None,
) -> Timeline:
    """`timeline` with its other tables. An output cannot have a name that is `taken`."""
    entries = as_table(tables["interventions"], "[interventions]").items()
    interventions = tuple(read_intervention(name, entry, regimes) for name, entry in entries)
    events = read_events(tables["events"], regimes)
    if calendar := timeline.calendar:
        times = [time for own in interventions for time in (own.start, own.end) if time]
        times += [time for event in events for time in event.times]
        periods = {own.every for own in (*interventions, *events)}
        named = (time for time in times if time.op == "symbol" and time not in periods)
        dated = calendar.dated.union(str(time.name) for time in named)
        calendar = dataclasses.replace(calendar, dated=dated)
    names = [table.name for table in timeline.tables]
    return dataclasses.replace(
        timeline,
        calendar=calendar,
        interventions=interventions,
        events=events,
        outputs=read_outputs(as_named(tables["outputs"], "[outputs]", taken), regimes, groups),
        alternatives=read_alternatives(tables["alternatives"], regimes, names),
    )
