"""Results by group in a few lines, and the keys of the JSON that label them."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

from jaxepi.cli.display import short, table

if TYPE_CHECKING:
    from jaxepi.analysis.alternatives.result import Comparison
    from jaxepi.analysis.summary import Summary

# Of more groups than this, a table shows half as many.
MAX_ROWS = 20
_MAX_COLUMNS = 8


def labels(result: "Summary | Comparison", names: Iterable[str]) -> dict[str, object]:
    """The labels of each axis, and the axes in which the lists of each name end."""
    if not result.model.groups:
        return {}
    axes = {name: list(result.groups(name)) for name in names}
    return {"groups": result.model.groups, "axes": axes}


def tables(summary: "Summary") -> list[str]:
    """For each axis: the outputs of one number, and the series at the last time."""
    import numpy as np

    from jaxepi.analysis.run_totals import adds_up, along

    model, sections = summary.model, []
    outputs = model.declaration.timeline.outputs
    kinds = {own.name: own.kind for own in outputs if not own.is_series}

    def cell(name: str, value: float) -> str:
        is_date = kinds.get(name) == "peak_time" and math.isfinite(value)
        return str(model.calendar.date_of(value)) if model.calendar and is_date else short(value, 4)

    for axis, own in model.groups.items():
        columns: dict[str, np.ndarray] = {}
        for name in dict.fromkeys([*kinds, *summary.mean]):
            groups, mean = summary.groups(name), summary.mean[name]
            if axis in groups and (len(groups) == 1 or adds_up(model, name)):
                columns[name] = along(groups, mean if name in kinds else mean[-1], axis)
        if not (names := list(columns)[:_MAX_COLUMNS]):
            continue
        lead, places = f"{'Means by' if summary.paths_differ else 'By'} {axis}", range(len(own))
        if len(own) > MAX_ROWS:
            first = next((name for name in names if name in (*kinds, *model.infected)), names[0])
            places = np.argsort(-columns[first], kind="stable")[: MAX_ROWS // 2].tolist()
            lead += f", for the {len(places)} of {len(own):,} with the highest {first}"
        lead += ", with series at the last time" * any(name not in kinds for name in names)
        rows = [[own[k], *(cell(name, columns[name][k]) for name in names)] for k in places]
        sections.append(f"{lead}:\n{table(['', *names], rows)}")
    return sections
