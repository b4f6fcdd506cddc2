"""A comparison as a table, with a row for each alternative, output and group, or as a dataset."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.analysis.alternatives.contrast import Contrast
from jaxepi.analysis.alternatives.result import Comparison, Curve
from jaxepi.analysis.run_totals import Labels
from jaxepi.errors import InputError
from jaxepi.io.files import PathLike, shortest, write_csv
from jaxepi.io.labelled import Labelled, date_attributes
from jaxepi.io.results import GroupAxes, check_suffix, free_name, provenance, write_netcdf

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_MOMENTS = ("mean", "stderr", "difference", "difference_stderr")


def _levels(comparison: Comparison) -> list[str]:
    return [f"q{50 + side * 50 * comparison.level:g}" for side in (-1, 1)]


def _statistics(comparison: Comparison, contrast: Contrast) -> dict[str, np.ndarray]:
    """Without ranges where nothing is random."""
    numbers = {name: getattr(contrast, name) for name in _MOMENTS}
    if comparison.is_random:
        numbers |= zip(_levels(comparison), contrast.range, strict=True)
        columns = (f"difference_{level}" for level in _levels(comparison))
        numbers |= zip(columns, contrast.difference_range, strict=True)
    return {name: np.asarray(value) for name, value in numbers.items()}


def _contrasts(comparison: Comparison, alternative: str) -> Iterator[tuple[str, str, Contrast]]:
    """Each output's name, kind and contrast. One that is by group is followed by its total."""
    for output, kind in comparison.outputs.items():
        yield output, kind, (contrast := comparison[alternative, output])
        if contrast.groups and contrast.has_total:
            yield free_name(f"total_{output}", comparison.outputs), kind, contrast.total


def _rows(comparison: Comparison) -> list[dict[str, object]]:
    """The mean time of a peak is also given as a date."""
    rows, calendar = [], comparison.model.calendar
    axes = GroupAxes(comparison.model, ("alternative", "output", "date", *_MOMENTS))
    for alternative in comparison.alternatives:
        for output, kind, contrast in _contrasts(comparison, alternative):
            statistics = _statistics(comparison, contrast).items()
            numbers = {name: shortest(values).ravel().tolist() for name, values in statistics}
            for k, labels in enumerate(itertools.product(*contrast.groups.values())):
                row: dict[str, object] = {"alternative": alternative, "output": output}
                row |= dict.fromkeys(axes.labels)
                row |= zip(axes(contrast.groups), labels, strict=True)
                row |= {name: values[k] for name, values in numbers.items()}
                if calendar and "peak_time" in comparison.outputs.values():
                    is_date = kind == "peak_time" and np.isfinite(numbers["mean"][k])
                    row["date"] = calendar.date_of(numbers["mean"][k]) if is_date else None
                rows.append(row)
    return rows


def _columns(comparison: Comparison, alternative: str) -> Iterator[tuple[str, Labels, np.ndarray]]:
    for output, _, contrast in _contrasts(comparison, alternative):
        for name, values in _statistics(comparison, contrast).items():
            yield f"{output}_{name}", contrast.groups, values
    lower, upper = _levels(comparison)

    def parts(name: str, groups: Labels, curve: Curve) -> list[tuple[str, Labels, np.ndarray]]:
        named = zip(("mean", lower, "q50", upper), map(np.asarray, curve), strict=True)
        return [(f"{name}_{part}", groups, values) for part, values in named]

    for name in comparison.curves:
        with contextlib.suppress(InputError):  # The groups were too large to keep.
            yield from parts(name, comparison.groups(name), comparison.curve(alternative, name))
        if comparison.groups(name):
            yield from parts(f"total_{name}", {}, comparison.curve(alternative, name, total=True))


def _labelled(comparison: Comparison) -> Labelled:
    columns: dict[str, tuple[Labels, np.ndarray]] = {}
    for own in zip(*(_columns(comparison, name) for name in comparison.alternatives), strict=True):
        name, groups, _ = own[0]
        columns[free_name(name, columns)] = (groups, np.stack([values for *_, values in own]))
    axes = GroupAxes(comparison.model, columns)
    alternative, time, date = (free_name(n, axes.labels) for n in ("alternative", "time", "date"))
    labels = {alternative: np.array(comparison.alternatives), time: np.asarray(comparison.times)}
    return Labelled(
        {
            name: ((alternative, time)[: values.ndim - len(groups)] + axes(groups), values)
            for name, (groups, values) in columns.items()
        },
        labels | axes.labels,
        provenance(comparison) | date_attributes(comparison.model.calendar, {date: time}),
    )


def comparison_dataset(comparison: Comparison) -> "xr.Dataset":
    return _labelled(comparison).dataset()


def comparison_table(comparison: Comparison) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(_rows(comparison))


def save_comparison(comparison: Comparison, path: PathLike) -> None:
    if check_suffix(path) == ".nc":
        write_netcdf(path, _labelled(comparison))
        return
    rows = _rows(comparison)
    write_csv(path, list(rows[0]), (list(row.values()) for row in rows))
