"""`jaxepi simulate --observe`: synthetic data, written as `jaxepi fit` reads them."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

from jaxepi.cli.display import table
from jaxepi.errors import InputError

if TYPE_CHECKING:
    from jaxtyping import Array

    from jaxepi.io.scenario import Scenario

_DEFAULT_UNTIL = 50


def write_observations(
    scenario: "Scenario", key: "Array", until: float | None, dt: float | None, out: str | None
) -> tuple[dict[str, object], str]:
    """Draw one row for each reporting period, or unit of time from the start up to `until`."""
    import numpy as np

    from jaxepi.inference.likelihood.synthetic import observe_regularly
    from jaxepi.inference.observations.series import read_observe
    from jaxepi.io.files import write_csv
    from jaxepi.model.parts.calendar import without_dates
    from jaxepi.model.read_entry import as_number
    from jaxepi.version import __version__

    if out and Path(out).suffix.lower() not in (".csv", ".txt"):
        raise InputError(f"{out}: synthetic data are written as a table. End the name in .csv.")
    until = scenario.run.get("until", _DEFAULT_UNTIL) if until is None else until
    until = as_number(without_dates(until, scenario.model.calendar), "--until", positive=True)
    times, data = observe_regularly(scenario.model, scenario.observe, until, key, dt)
    dated = times.dtype.kind == "M"
    columns = {
        name: values.tolist()
        for series in read_observe(scenario.model, scenario.observe).series
        for name, values in zip(
            series.columns, np.reshape(data[series.column], (len(times), -1)).T, strict=True
        )
    }
    header = ["date" if dated else "time", *columns]
    labels = [str(time) if dated else f"{time:.12g}" for time in times]
    rows = [
        [label, *("NA" if math.isnan(value) else f"{value:.12g}" for value in values)]
        for label, *values in zip(labels, *columns.values(), strict=True)
    ]
    result: dict[str, object] = {"times": labels if dated else times, "observations": columns}
    if not out:
        return result, table(header, rows, indent="")
    # Text that starts with a minus sign would be quoted as a formula, so numbers go as numbers.
    cells = [[float(cell) if cell.startswith("-") else cell for cell in row] for row in rows]
    write_csv(out, header, cells, notes=[f"Synthetic data from jaxepi {__version__}"])
    text = f"Wrote {len(rows)} rows of {', '.join(data.values)} to {out}."
    return result | {"files": [out]}, text
