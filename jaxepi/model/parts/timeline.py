"""Everything that a model says about real time, as one part of its declaration."""

import dataclasses
import re
from collections.abc import Callable, Collection, Mapping

from jaxepi.expr.graph import Expr
from jaxepi.expr.parser import called_in, parse
from jaxepi.model.parts.alternatives import Alternative
from jaxepi.model.parts.calendar import Calendar, without_dates
from jaxepi.model.parts.events import Event
from jaxepi.model.parts.group_values import is_by_group
from jaxepi.model.parts.interventions import Intervention
from jaxepi.model.parts.outputs import Output
from jaxepi.model.parts.time_tables import TimeTable
from jaxepi.model.read_entry import is_number, located

KEYS = ("calendar", "tables", "interventions", "events", "outputs", "alternatives")


@dataclasses.dataclass(frozen=True)
class Timeline:
    calendar: Calendar | None = None
    tables: tuple[TimeTable, ...] = ()
    interventions: tuple[Intervention, ...] = ()
    events: tuple[Event, ...] = ()
    outputs: tuple[Output, ...] = ()
    alternatives: tuple[Alternative, ...] = ()

    def table(self, name: str) -> TimeTable | None:
        return next((table for table in self.tables if table.name == name), None)

    @property
    def triggered(self) -> tuple[Intervention, ...]:
        """The interventions that the state switches."""
        return tuple(own for own in self.interventions if own.start is None)

    @property
    def changed(self) -> frozenset[str]:
        """The parameters that interventions change."""
        return frozenset(n for own in self.interventions for n, _ in (*own.sets, *own.scales))

    def mapped(self, change: Callable[[Expr], Expr]) -> "Timeline":
        return dataclasses.replace(
            self,
            interventions=tuple(own.mapped(change) for own in self.interventions),
            events=tuple(event.mapped(change) for event in self.events),
            outputs=tuple(output.mapped(change) for output in self.outputs),
        )

    def to_tables(self, values: Mapping[str, object]) -> dict[str, object]:
        """`values` holds those of the tables."""
        tables = {
            "calendar": self.calendar and self.calendar.to_table(),
            "tables": {table.name: table.to_table(values[table.name]) for table in self.tables},
            "interventions": {own.name: own.to_table() for own in self.interventions},
            "events": [event.to_table() for event in self.events],
            "outputs": {output.name: output.to_entry() for output in self.outputs},
            "alternatives": {own.name: own.to_table() for own in self.alternatives},
        }
        return {key: table for key, table in tables.items() if table}


def plain_entry(value: object, calendar: Calendar | None, callables: Collection[str]) -> object:
    """`value` with dates as times, and with text that calls one of `callables` parsed."""
    if isinstance(value, Mapping):
        if is_by_group(value) and "file" in value:  # Its name and its options are no formulas.
            return value
        entries = {}
        for key, entry in value.items():
            with located(f'"{key}"' if re.search(r"\W", str(key)) else str(key)):
                entries[key] = plain_entry(entry, calendar, callables)
        return entries
    if isinstance(value, list | tuple) and not all(map(is_number, value)):
        return [plain_entry(entry, calendar, callables) for entry in value]
    value = without_dates(value, calendar)
    if isinstance(value, str) and called_in(value) & set(callables):
        return parse(value, callables)
    return value
