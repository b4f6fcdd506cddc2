"""The `[outputs]`: what to read off a run besides its compartments."""

import dataclasses
from collections.abc import Callable, Mapping

from jaxepi.errors import InputError
from jaxepi.expr.graph import Expr, substitute
from jaxepi.model.flow import arrow_name, names_flow
from jaxepi.model.parts.group_values import need_groups
from jaxepi.model.parts.groups import By, Groups
from jaxepi.model.read_entry import as_entry, as_expression, as_table, located

# Those with a value at each saved time, and those with one for a whole path.
SERIES = ("series", "incidence", "running")
NUMBERS = ("total", "peak", "peak_time", "final")


@dataclasses.dataclass(frozen=True)
class Output:
    """`of` is an expression, or the name of a flow."""

    name: str
    kind: str
    of: Expr | str
    # The axes of the groups that it keeps. By default a series keeps all, and a number none.
    by: By | None = None

    @property
    def is_series(self) -> bool:
        return self.kind in SERIES

    @property
    def has_total(self) -> bool:
        """Groups peak at different times, so their peaks add up to nothing."""
        return not (self.by and self.kind in ("peak", "peak_time"))

    def mapped(self, change: Callable[[Expr], Expr]) -> "Output":
        return self if isinstance(self.of, str) else dataclasses.replace(self, of=change(self.of))

    def to_entry(self) -> object:
        entry = self.of if isinstance(self.of, str) else as_entry(self.of)
        kept = {} if self.by is None else {"by": list(self.by)}
        return entry if self.kind == "series" else {self.kind: entry} | kept


def read_outputs(
    table: Mapping[str, object], regimes: int, groups: Groups | None = None
) -> tuple[Output, ...]:
    """An output may use the series that stand before it."""
    outputs, earlier = [], {}
    for name, entry in table.items():
        place, kind, by = f"[outputs] {name}", "series", None
        if isinstance(entry, Mapping):
            kinds = ("incidence", *NUMBERS)
            if "by" in (entry := as_table(entry, place, (*kinds, "by"))):
                with located(place):
                    by = need_groups(groups).read_by(entry.pop("by"))
            if len(entry) != 1:
                raise InputError(f"{place}: give exactly one of {', '.join(kinds)}.")
            ((kind, entry),) = entry.items()
        with located(place):
            of = (
                arrow_name(entry)
                if names_flow(entry)
                else substitute(as_expression(entry, regimes), earlier)
            )
        if kind == "series" and isinstance(of, Expr):
            earlier[name] = of
        outputs.append(Output(name, kind, of, by))
    return tuple(outputs)
