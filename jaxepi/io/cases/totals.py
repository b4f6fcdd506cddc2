"""Rows that are totals of other rows, known by their label or by their numbers."""

import shlex
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxepi.io.cases.cells.headings import is_total
from jaxepi.io.cases.cells.wording import quoted
from jaxepi.io.cases.sheets.table import Table

_SAMPLE_TIMES = 200
_SAMPLE_ROWS = 300_000
_CANDIDATES = 8
_MAX_PARTS = 300


class Addends(NamedTuple):
    """Numbers that are to be added by time, each with its row in a table of labels."""

    values: NDArray[np.float64]
    times: NDArray[np.intp]
    rows: NDArray[np.intp]


class _Suspect(NamedTuple):
    column: int
    label: str
    evidence: str
    sure: bool


def check_totals(
    table: Table, columns: Sequence[int], addends: Addends, chosen: Collection[int]
) -> str | None:
    """Refuse to add a total to its parts, or give a note if a label only may be one.

    The labels are in `columns`. If the user has `chosen` a column's labels one by one, a total
    among them gets the note too.
    """
    known = np.flatnonzero(~np.isnan(addends.values))
    if not known.size:
        return None
    addends = Addends(addends.values[known], addends.times[known], addends.rows[known])
    suspects = [*_by_word(table, columns, addends), *_by_numbers(table, columns, _sample(addends))]
    if not suspects:
        return None
    # Of a name and a code for the same rows, show the name.
    suspect = max(suspects, key=lambda each: (each.sure, any(map(str.isalpha, each.label))))
    heading, label = table.header[suspect.column], suspect.label
    choice = shlex.quote(f"{heading}={label}")
    what = f"'{label}'" if label else f"an empty '{heading}'"
    if not suspect.sure or any(each.column in chosen for each in suspects if each.sure):
        return (
            f"{what} {suspect.evidence}. If it is their total, the sum counts people twice: "
            f"give --where {choice}."
        )
    own = [i for i, row in enumerate(addends.rows) if table.rows[row][suspect.column] == label]
    raise table.error(
        f"{what} {suspect.evidence}, so adding them up would count people twice. "
        f"Give --where {choice}, or a --where for each value that is to be added.",
        table.lines[addends.rows[own[addends.values[own].argmax()]]],
    )


def _sample(addends: Addends) -> Addends:
    """Whole times, spread over the series."""
    times = np.unique(addends.times[addends.values != 0])
    stride = 1 + max(len(times) // _SAMPLE_TIMES, len(addends.times) // _SAMPLE_ROWS)
    kept = np.isin(addends.times, times[:: max(1, min(stride, len(times) // 10))])
    _, renumbered = np.unique(addends.times[kept], return_inverse=True)
    return Addends(addends.values[kept], renumbered, addends.rows[kept])


def _by_word(table: Table, columns: Sequence[int], addends: Addends) -> Iterator[_Suspect]:
    """The largest row at the peak, if its label says so. Somme is a place too, but small."""
    peak = addends.times == np.bincount(addends.times, addends.values).argmax()
    if not peak.any():
        return
    rivals = [table.rows[i] for i in addends.rows[peak]]
    values = addends.values[peak]
    # A total of a single part is only as large as that part.
    for largest in (rivals[k] for k in np.flatnonzero(values == values.max())[:_CANDIDATES]):
        for column in columns:
            if is_total(largest[column]) and any(row[column] != largest[column] for row in rivals):
                yield _Suspect(column, largest[column], "is a total of other rows", sure=True)


def _by_numbers(table: Table, columns: Sequence[int], addends: Addends) -> Iterator[_Suspect]:
    rivals = np.bincount(addends.times)
    if len(rivals) < 2 or rivals.max() < 3:
        return
    for column in columns:
        codes: dict[str, int] = {}
        coded = np.array(
            [codes.setdefault(table.rows[i][column], len(codes)) for i in addends.rows]
        )
        if not 1 < len(codes) <= 2 * rivals.max():
            continue  # a constant, or a measurement
        sums = np.zeros((len(codes), len(rivals)))
        sizes = np.zeros(sums.shape, dtype=np.int64)
        np.add.at(sums, (coded, addends.times), addends.values)
        np.add.at(sizes, (coded, addends.times), 1)
        labels = list(codes)
        for candidate in np.argsort(-sums.sum(axis=1), kind="stable")[:_CANDIDATES]:
            if verdict := _judge(sums, sizes, int(candidate), labels):
                yield _Suspect(column, labels[candidate], *verdict)


def _judge(
    sums: NDArray[np.float64], sizes: NDArray[np.int64], candidate: int, labels: list[str]
) -> tuple[str, bool] | None:
    """The evidence that one label is a total, and whether it is sure.

    `sums` and `sizes` are the sum and the number of the rows of each label at each time.
    """
    shared = (sizes[candidate] > 0) & (sizes.sum(axis=0) > sizes[candidate])
    sums, sizes = sums[:, shared], sizes[:, shared]
    total, amounts, rows = sums[candidate], sums.sum(axis=1), sizes.sum(axis=1)
    others = np.flatnonzero((np.arange(len(labels)) != candidate) & sums.any(axis=1))
    if amounts[candidate] <= 0 or not others.size:
        return None
    rest, breadth = sums[others].sum(axis=0), rows[others].sum() / rows[candidate]
    # Women nearly equal men and unknown together. Beside such a peer, only exact sums count.
    peers = (amounts[others] > 0.9 * amounts[candidate]) & (rows[others] < 1.5 * rows[candidate])
    # Beside continents and countries, the world is half of the rest.
    for levels in (1, 2, 3):
        if breadth < 2 * levels - 0.5 or (levels > 1 and peers.any()):
            break
        what = "the sum of the other rows" + ("", " over 2", " over 3")[levels - 1]
        if _agree(total, rest / levels, 0, times=levels + 1):
            return f"equals {what}", True
        if not peers.any() and _agree(total, rest / levels, 0.05 / levels**2, times=2 * levels + 1):
            return f"nearly equals {what}", levels == 1
    smaller = others[amounts[others] < amounts[candidate]]
    if parts := _parts(total, sums, smaller[:_MAX_PARTS]):
        return f"equals the sum of {quoted([labels[i] for i in parts], 3)}", True
    if breadth >= 1.5 and not peers.any() and _agree(total, rest, 0.2, times=2, share=0.6):
        return "is close to the sum of the other rows", False
    return None


def _parts(
    total: NDArray[np.float64], sums: NDArray[np.float64], among: NDArray[np.intp]
) -> list[int]:
    """Two or more labels that add up to `total`, as England's regions do beside Wales."""
    if len(among) < 2:
        return []
    from scipy.optimize import nnls

    try:
        weights, _ = nnls(sums[among].T, total)
    except RuntimeError:  # no solution within its iterations
        return []
    parts = among[weights > 0.5]
    # Among many labels some subset fits by chance, so this takes more times, and exact sums.
    times = 3 + len(among) // 3
    return (
        parts.tolist()
        if len(parts) > 1 and _agree(total, sums[parts].sum(axis=0), 0, times=times)
        else []
    )


def _agree(
    total: NDArray[np.float64],
    parts: NDArray[np.float64],
    tolerance: float,
    *,
    times: int,
    share: float = 0.75,
) -> bool:
    """Whether two series agree at `times` or more, and at a `share` of those that are not 0."""
    size = np.maximum(np.abs(total), np.abs(parts))
    # From 10 on, the parts may lack one person.
    slack = (
        np.maximum(tolerance * size, (size >= 10) & (total > parts)) if tolerance else 1e-9 * size
    )
    close = (np.abs(total - parts) <= slack) & (size > 0)
    # A running total that stands still repeats one coincidence.
    moved = (np.diff(total, prepend=np.nan) != 0) | (np.diff(parts, prepend=np.nan) != 0)
    return bool(
        close.sum() >= times
        and close[moved & (size > 0)].sum() >= share * np.sum(moved & (size > 0))
    )
