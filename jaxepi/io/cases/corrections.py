"""Arithmetic on a series in time order: cumulative counts and negative corrections."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from jaxepi.io.cases.cells.wording import counted, listing

Negatives = Literal["keep", "zero", "missing", "backfill", "error"]
Combine = Literal["sum", "last"]

_TREATMENTS = {
    "keep": "Kept, so that the total matches the file; "
    "--negatives zero, missing or backfill removes them.",
    "zero": "Set to zero, which raises the total.",
    "missing": "Treated as missing.",
    "backfill": "Set to zero and taken off the counts just before.",
}


def combine_rows(
    values: NDArray[np.float64], starts: NDArray[np.intp], how: Combine
) -> NDArray[np.float64]:
    """One value for each group of rows beginning at `starts`. A sum skips missing values."""
    if how == "last":
        return values[np.append(starts[1:], len(values)) - 1]
    known = np.add.reduceat(~np.isnan(values), starts, dtype=np.int64)
    return np.where(known > 0, np.add.reduceat(np.nan_to_num(values), starts), np.nan)


def short_sums(
    values: NDArray[np.float64], starts: NDArray[np.intp]
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Which sums have fewer parts than an earlier one, and which only for a while, by a gap."""
    known = np.add.reduceat(~np.isnan(values), starts, dtype=np.int64)
    short = known < np.maximum.accumulate(known)
    recovers = known < np.maximum.accumulate(known[::-1])[::-1]
    return short, short & recovers & np.logical_or.reduceat(np.isnan(values), starts)


def difference(
    totals: NDArray[np.float64], absent: NDArray[np.int64]
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """The increases of a cumulative count from zero, and which span more than one period."""
    known = np.flatnonzero(~np.isnan(totals))
    counts = np.full_like(totals, np.nan)
    counts[known] = np.diff(totals[known], prepend=0.0)
    lumped = np.zeros(len(totals), dtype=bool)
    lumped[known[1:]] = (np.diff(known) > 1) | (absent[known[1:]] > 0)
    lumped[known[:1]] = totals[known[:1]] != 0
    return counts, lumped


def looks_cumulative(values: NDArray[np.float64], *, named: bool) -> bool:
    """Whether a series rises but for a few corrections. One `named` as a total may be short."""
    known = values[~np.isnan(values)]
    steps = np.diff(known)
    rises, falls = np.count_nonzero(steps > 0), np.flatnonzero(steps < 0)
    if rises < (2 if named else 10) or len(steps) < (2 if named else 20):
        return False
    if not falls.size:
        return True
    # A correction is followed by further rises, or is small. A wave goes on falling.
    recovers = (steps[falls[-1] :] > 0).any()
    slight = known[-1] >= 0.95 * known.max() and falls[-1] - 1 not in falls
    return bool(len(falls) <= max(1, rises // 7) and (recovers or slight))


def treat_negatives(
    values: NDArray[np.float64], labels: Sequence[str], how: Negatives
) -> tuple[NDArray[np.float64], str | None]:
    """The values with negative corrections handled, and a note that lists them."""
    negative = np.flatnonzero(values < 0)
    if not negative.size:
        return values, None
    examples = listing([f"{values[i]:.15g} at {labels[i]}" for i in negative.tolist()], 3)
    note = f"{counted(len(negative), 'negative value')} ({examples}). {_TREATMENTS[how]}"
    if how == "keep":
        return values, note
    values = values.copy()
    if how != "backfill":
        values[negative] = 0.0 if how == "zero" else np.nan
        return values, note
    owed = 0.0
    for i in np.flatnonzero(~np.isnan(values))[::-1]:
        balance = values[i] - owed
        values[i], owed = max(balance, 0.0), max(-balance, 0.0)
    return values, f"{note} Earlier counts fall short by {owed:.15g}." if owed else note
