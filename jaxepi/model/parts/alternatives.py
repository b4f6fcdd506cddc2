"""The `[alternatives]`: other versions of a scenario, for `compare`."""

import dataclasses
from collections.abc import Collection

import numpy as np

from jaxepi.errors import InputError
from jaxepi.expr.graph import Expr
from jaxepi.expr.parser import normalise
from jaxepi.model.read_entry import as_entry, as_expression, as_list, as_number, as_table, located

BASELINE = "baseline"
# A table's value at one time: a number, or one for each group.
Row = float | tuple["Row", ...]


@dataclasses.dataclass(frozen=True)
class Alternative:
    name: str
    # The names of interventions and events.
    without: tuple[str, ...]
    # By parameter, an expression; by table, its values.
    sets: tuple[tuple[str, Expr | tuple[Row, ...]], ...]

    @property
    def place(self) -> str:
        return f'[alternatives] "{self.name}"'

    @property
    def values(self) -> dict[str, object]:
        """The arguments of `Model.replace`."""
        return {
            n: as_entry(v) if isinstance(v, Expr) else np.array(v).tolist() for n, v in self.sets
        }

    def to_table(self) -> dict[str, object]:
        table = {"without": list(self.without), "set": self.values}
        return {key: entry for key, entry in table.items() if entry}


def _row(value: object) -> Row:
    entries = as_list(value)
    return as_number(value, "each value") if entries is None else tuple(map(_row, entries))


def read_alternatives(
    table: object, regimes: int, tables: Collection[str]
) -> tuple[Alternative, ...]:
    alternatives = []
    for name, entry in as_table(table, "[alternatives]").items():
        place = f'[alternatives] "{name}"'
        if name == BASELINE:
            raise InputError(f"{place}: that is the name of the scenario itself. Choose another.")
        entry = as_table(entry, place, ("without", "set"))
        without = entry.get("without", [])
        without = [without] if isinstance(without, str) else without
        if not isinstance(without, list | tuple) or not all(isinstance(n, str) for n in without):
            raise InputError(f'{place}: without must be a list of names, such as ["lockdown"].')
        sets = []
        for key, value in as_table(entry.get("set"), f"{place} set").items():
            with located(f"{place} set {key}"):
                if (key := normalise(key)) in tables and np.ndim(np.array(value, object)):
                    sets.append((key, tuple(map(_row, np.array(value, object)))))
                else:
                    sets.append((key, as_expression(value, regimes)))
        alternatives.append(Alternative(name, tuple(without), tuple(sets)))
    return tuple(alternatives)
