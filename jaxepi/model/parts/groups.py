"""The `[groups]` and `[moves]`: the axes that a model holds for, and who has which of them."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence

from jaxepi import export
from jaxepi.errors import InputError, suggest
from jaxepi.expr.across import Dimension
from jaxepi.expr.graph import ONE, Expr, apply
from jaxepi.expr.parser import as_read, normalise
from jaxepi.model.parts.axes import Axis
from jaxepi.model.parts.labels import as_label
from jaxepi.model.read_entry import (
    as_count,
    as_entry,
    as_expression,
    as_list,
    as_named,
    as_table,
    is_number,
    located,
)

# Along one axis. A matrix over so many takes 128 MiB.
MAX_LABELS = 4096
# Groups times compartments. A step of one path holds about 32 arrays of that size: 1 GiB.
MAX_VALUES = 2**22

# Names of axes. A name that stands twice makes a matrix: first its rows, then its columns.
By = tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Move:
    """People who change their group along one axis, at `rates` from row to column."""

    axis: str
    rates: Expr
    of: tuple[str, ...]

    @property
    def place(self) -> str:
        return f"[moves] {self.axis}"

    @property
    def leaving(self) -> Expr:
        """The rate at which a person leaves each group."""
        return apply("matmul", self.rates, ONE)

    def arriving(self, people: Expr) -> Expr:
        """Those who reach each group in a unit of time."""
        return apply("matmul", people, self.rates)


@dataclasses.dataclass(frozen=True)
class Groups:
    axes: tuple[Axis, ...]
    # Of each compartment, and of the parameters and tables that are arrays by group.
    by: tuple[tuple[str, By], ...] = ()
    # Of the compartments whose groups do not all follow one Brownian motion.
    noise_by: tuple[tuple[str, By], ...] = ()
    moves: tuple[Move, ...] = ()

    @property
    def names(self) -> By:
        return tuple(axis.name for axis in self.axes)

    @functools.cached_property
    def by_name(self) -> dict[str, By]:
        return dict(self.by)

    def dimensions(self, by: By) -> tuple[Dimension, ...]:
        """Where the dimensions of an array that is `by` these axes lie in a value."""
        count, found = len(self.axes), []
        for position, name in enumerate(by):
            index, is_column = self.names.index(name), name in by[:position]
            place = -count - 2 if is_column else index - count - 1
            found.append(Dimension(name, place, self.axes[index].labels, is_column))
        return tuple(found)

    def shape(self, by: By) -> tuple[int, ...]:
        """That of an array by these axes."""
        return tuple(dimension.size for dimension in self.dimensions(by))

    def with_by(self, changes: Mapping[str, By | None]) -> "Groups":
        """With the axes of these names changed, or removed by None."""
        merged = sorted((self.by_name | dict(changes)).items())
        return dataclasses.replace(self, by=tuple((n, by) for n, by in merged if by is not None))

    def read_by(self, value: object, *, matrix: bool = False) -> By:
        """A user's `by`. Only that of a `matrix` may repeat an axis; others come in order."""
        listed = [value] if isinstance(value, str) else as_list(value)
        if listed is None or not all(isinstance(name, str) for name in listed):
            raise InputError(f'by names an axis or lists some, such as "{self.names[0]}".')
        by = tuple(normalise(str(name)) for name in listed)
        for name in by:
            if name not in self.names:
                raise InputError(f"by: there is no axis '{name}'. {suggest(name, self.names)}")
        if len(by) - len(set(by)) > matrix:
            most = "only one axis may stand twice" if matrix else "no axis may stand twice here"
            raise InputError(f"by = {list(by)}: {most}.")
        if math.prod(self.shape(by)) > MAX_LABELS**2:
            raise InputError(
                f"by = {list(by)} makes {math.prod(self.shape(by)):,} values; the limit is "
                f"{MAX_LABELS**2:,}. Write it as a product of values with fewer axes."
            )
        return by if matrix else tuple(name for name in self.names if name in by)

    def mapped(self, change: Callable[[Expr], Expr]) -> "Groups":
        moves = tuple(dataclasses.replace(move, rates=change(move.rates)) for move in self.moves)
        return dataclasses.replace(self, moves=moves)

    def restricted(self, compartments: Sequence[str]) -> "Groups":
        """The same groups for a model that has only these compartments."""
        moves = (
            dataclasses.replace(move, of=tuple(name for name in move.of if name in compartments))
            for move in self.moves
        )
        return dataclasses.replace(self, moves=tuple(move for move in moves if move.of))

    def to_tables(self) -> dict[str, object]:
        moves: dict[str, list[object]] = {}
        for move in self.moves:
            entry = {"rates": as_entry(move.rates), "of": list(move.of)}
            moves.setdefault(move.axis, []).append(entry)
        tables: dict[str, object] = {"groups": {a.name: list(a.labels) for a in self.axes}}
        written = {axis: own[0] if len(own) == 1 else own for axis, own in moves.items()}
        return tables | ({"moves": written} if moves else {})


def _labels(entry: object, axis: str) -> tuple[str, ...]:
    if isinstance(entry, Mapping):
        entry = export.read_group_labels(entry, axis)
    listed = range(as_count(entry, "a number of groups")) if is_number(entry) else entry
    if not isinstance(listed, range) and not (listed := as_list(entry)):
        raise InputError('give the labels of its groups, such as ["0-19", "20-64", "65+"].')
    if len(listed) > MAX_LABELS:
        raise InputError(f"it has {len(listed):,} groups; the limit is {MAX_LABELS:,}.")
    labels, seen = tuple(map(as_label, listed)), set()
    for label in labels:
        if as_read(label) in seen:
            raise InputError(f"the label '{label}' stands twice.")
        seen.add(as_read(label))
    return labels


def read_groups(table: object, compartments: int) -> Groups | None:
    axes = []
    for name, entry in as_named(table, "[groups]", ()).items():
        with located(f"[groups] {name}"):
            labels = _labels(entry, name)
        axes.append(Axis(name, len(labels), 1.0, labels))
    if (values := math.prod(axis.size for axis in axes) * compartments) > MAX_VALUES:
        raise InputError(
            f"[groups]: {' × '.join(f'{axis.size:,}' for axis in axes)} groups of {compartments} "
            f"compartments make {values:,} values; the limit is {MAX_VALUES:,}. Merge some groups."
        )
    return Groups(tuple(axes)) if axes else None


def read_moves(
    table: object, groups: Groups, compartments: Sequence[str], regimes: int
) -> tuple[Move, ...]:
    """An axis has one entry, or a list of them for compartments that move differently."""
    moves = []
    for key, entries in as_table(table, "[moves]").items():
        with located("[moves]"):
            (axis,) = groups.read_by(key)
        place, able = f"[moves] {axis}", [n for n in compartments if axis in groups.by_name[n]]
        for entry in entries if isinstance(entries, list | tuple) else [entries]:
            entry = as_table(entry, place, ("rates", "of"), ["rates"])
            named = entry.get("of", able)
            named = [named] if isinstance(named, str) else as_list(named)
            if not named:
                raise InputError(f'{place}: of must list compartments, such as ["S", "R"].')
            of = [normalise(str(name)) for name in named]
            for name in of:
                if name not in able:
                    raise InputError(
                        f"{place} of: '{name}' is not a compartment by {axis}. "
                        + suggest(name, able)
                    )
            with located(f"{place} rates"):
                rates = as_expression(entry["rates"], regimes)
            moves.append(Move(axis, rates, tuple(name for name in able if name in of)))
    return tuple(moves)
