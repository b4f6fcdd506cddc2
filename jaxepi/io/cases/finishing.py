"""The last steps on series in time order: differencing, the window, and checks on the values."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxepi.errors import InputError
from jaxepi.io.cases import corrections
from jaxepi.io.cases.cells.headings import suggests
from jaxepi.io.cases.cells.wording import counted, listing
from jaxepi.io.cases.corrections import Negatives
from jaxepi.io.cases.result import Cases
from jaxepi.io.cases.row_times import RowTimes, Window
from jaxepi.io.text import printable


def differenced(cases: Cases, breaks: Sequence[np.datetime64]) -> Cases:
    """The increases of running totals. A total is lacking just after each of `breaks`."""
    absent = np.zeros(len(cases.times), dtype=np.int64)
    if cases.step is not None:
        absent[1:] = np.diff(cases.times).astype(np.float64) > 1.5 * cases.step
    for day in breaks:
        absent[np.flatnonzero(cases.times > day)[:1]] = 1
    values, lumped = {}, {}
    for name, totals in cases.values.items():
        values[name], lumped[name] = corrections.difference(totals, absent)
    notes = (*cases.notes, "The counts are cumulative, and are differenced.")
    return replace(cases, values=values, lumped=lumped, notes=notes)


def windowed(cases: Cases, row_times: RowTimes, window: Window) -> Cases:
    """The cases inside a window."""
    if all(bound is None for bound in window):
        return cases
    inside = row_times.inside(cases.times, window)
    if not inside.any():
        raise InputError(
            f"{cases.path}: no row lies between --from and --to. "
            f"The file runs from {cases.labels[0]} to {cases.labels[-1]}."
        )
    return replace(
        cases,
        times=cases.times[inside],
        values={name: values[inside] for name, values in cases.values.items()},
        labels=tuple(cases.labels[i] for i in np.flatnonzero(inside)),
        source_rows=cases.source_rows[inside],
        lumped={name: lumped[inside] for name, lumped in cases.lumped.items()},
        notes=(*cases.notes, f"The window keeps {inside.sum()} of {counted(len(inside), 'time')}."),
    )


def checked(cases: Cases, negatives: Negatives, *, cumulative: bool, by_group: bool) -> Cases:
    """The cases with negative values handled, and notes on what a fit should know."""
    treated, notes = {}, list(cases.notes)
    empty = [name for name, values in cases.values.items() if np.isnan(values).all()]
    if empty and not (by_group and len(empty) < len(cases.values)):
        raise InputError(
            f"{cases.path}: '{empty[0]}' is missing in every row from {cases.labels[0]} to "
            f"{cases.labels[-1]}. Choose another column, or other rows."
        )
    notes += [f"There is no value at all for {listing(empty, 3)}."] * bool(empty)
    for name, values in cases.values.items():
        if negatives == "error" and (negative := np.flatnonzero(values < 0)).size:
            what = "falls by" if cumulative else "is"
            size = abs(values[negative[0]]) if cumulative else values[negative[0]]
            raise InputError(
                f"{cases.place(int(negative[0]))}: '{name}' {what} {size:.15g}, a negative count. "
                "Give --negatives zero, missing or backfill to handle such corrections."
            )
        treated[name], note = corrections.treat_negatives(values, cases.labels, negatives)
        notes += [f"{name}: {note}"] if note else []
        if lumped := [cases.labels[i] for i in np.flatnonzero(cases.lumped[name])]:
            notes.append(
                f"{name}: The increase at {listing(lumped, 3)} has no total just before it, "
                "so it may cover more than one period."
            )
        named = suggests(name, "cumulative")
        if not (cumulative or cases.count_rows) and corrections.looks_cumulative(
            values, named=named
        ):
            often = "seldom" if (np.diff(values[~np.isnan(values)]) < 0).any() else "never"
            notes.append(f"{name}: It {often} falls. If it is a running total, give --cumulative.")
    if cases.absent:
        notes.append(f"No row for {counted(cases.absent, 'time')} between the first and the last.")
    return replace(cases, values=treated, notes=tuple(map(printable, notes)))
