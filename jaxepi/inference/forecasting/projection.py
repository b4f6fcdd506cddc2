"""`forecast`: fit the data up to a date, and go on from the state that they lead to."""

import dataclasses
import math
import os
from typing import TYPE_CHECKING, Unpack

import numpy as np

from jaxepi import export
from jaxepi.errors import InputError
from jaxepi.inference.fitting.fit import FitOptions, fit_rows
from jaxepi.inference.fitting.predictive import Forecast, check_reach, predictive
from jaxepi.inference.fitting.result import Fit
from jaxepi.inference.forecasting.scores import HUB_LEVELS
from jaxepi.inference.likelihood.prepared_data import usable_model
from jaxepi.inference.observations.rows import Data, DataRows, as_rows, label
from jaxepi.inference.observations.series import Moment, ObserveTables, read_observe
from jaxepi.model.model import Model
from jaxepi.model.parts.calendar import Date, is_date
from jaxepi.model.read_entry import as_count, as_number

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# A date, or a number in the data's own unit.
RowTime = Date | str | float


@dataclasses.dataclass(frozen=True, eq=False)
class Projection(export.Tabulated):
    """What will be reported in the periods after the data.

    Attributes:
        times: The model's time at the end of each period ahead.
        dates: The same times as the data write them: dates, or numbers in the data's unit.
        levels: The probabilities of the quantiles, which are the 23 of the forecast hubs.
        quantiles: By series, an array of shape (levels, periods, *groups). It is NaN where a
            series with a longer period has no report.
        fit: The fit that it goes on from.
    """

    times: np.ndarray
    dates: np.ndarray
    levels: tuple[float, ...]
    quantiles: dict[str, np.ndarray]
    fit: Fit
    _whole: Forecast

    def to_pandas(self, location: str = "") -> "pd.DataFrame":
        """The table of the forecast hubs, with a row for each series, period and level."""
        return export.hub_table(self, location)

    def save(self, path: str | os.PathLike[str], location: str = "") -> None:
        """Write that table as a `.csv` file."""
        export.save_hub_table(self, path, location)

    def plot(self) -> "Figure":
        """The fan of the forecast, after the last stretch of the data."""
        return export.plot_projection(self)

    def __repr__(self) -> str:
        names = ", ".join(self.quantiles)
        return f"Projection({len(self.times)} periods to {self.dates[-1]}, of {names})"


def row_time(value: RowTime, rows: DataRows, name: str) -> Moment:
    """`value` in a form that compares with the times of the rows."""
    if rows.dated != is_date(value):
        kind = "dates" if rows.dated else "numbers"
        raise InputError(
            f"{name} is {value!s:.40}, but the times of the data are {kind}. Give one such as "
            f"{label(rows.written[-1]).removeprefix('time ')}."
        )
    try:
        return np.datetime64(str(value)[:10], "D") if rows.dated else as_number(value, name)
    except ValueError:
        raise InputError(f"{name}: {value!s:.40} is no day of the calendar.") from None


def rows_up_to(rows: DataRows, as_of: RowTime, name: str = "as_of") -> DataRows:
    last = row_time(as_of, rows, name)
    count = int(
        np.sum(rows.written <= (last + 1e-9 * abs(last) if isinstance(last, float) else last))
    )
    if not count:
        raise InputError(
            f"{name} is {as_of}, which is before the first row, {label(rows.written[0])}. So there "
            "are no data to forecast from. Give a later one."
        )
    return rows.first(count)


def room_for(stops: int) -> int:
    """A round number of stops, so that next week's file can use this week's compiled programs."""
    unit = max(2 ** (math.ceil(math.log2(stops)) - 3), 16)
    return unit * math.ceil(stops / unit)


def project(
    model: Model,
    rows: DataRows,
    observe: ObserveTables,
    ahead: int,
    options: FitOptions,
    room: int | None = None,
) -> Projection:
    stops = check_reach(model, rows, observe, None, ahead)
    fitted = fit_rows(model, rows, observe, options, room or room_for(stops))
    whole = predictive(fitted._record, None, ahead, HUB_LEVELS)
    later = whole.ahead
    quantiles = {name: own[:, later] for name, own in whole.quantiles.items()}
    return Projection(whole.times[later], whole.dates[later], HUB_LEVELS, quantiles, fitted, whole)


def forecast(
    model: Model,
    data: Data,
    *,
    observe: ObserveTables,
    ahead: int,
    as_of: RowTime | None = None,
    **options: Unpack[FitOptions],
) -> Projection:
    """Fit a model to the data, and forecast what will be reported next.

    With noise or switching, the paths go on from the particles at the last row. The quantiles allow
    for that state, the noise to come, the error of the estimates, and the scatter of the reports.

    Args:
        model: Any model that `fit` takes.
        data: The observations, as for `fit`.
        observe: The `[observe]` table, or a list of them.
        ahead: The number of reporting periods to forecast.
        as_of: The date or time of the last row that may be used, as the data write it.
        **options: The other arguments of `fit`, such as `estimate`, `key` and `posterior`.

    Returns:
        A `Projection`, with quantiles of shape (23, ahead, *groups) for each series.

    Example:
        >>> decay = jaxepi.Model(initial={"I": 10}, flows={"I ->": "0.5 * I"})
        >>> observe = {"mean": "I", "family": "poisson", "start": 0}
        >>> data = {"time": [1, 2, 3], "cases": [6, 4, 2]}
        >>> jaxepi.forecast(decay, data, observe=observe, ahead=2, as_of=2, estimate=[])
        Projection(2 periods to 4.0, of cases)
    """
    usable_model(model, "forecast")
    rows = as_rows(data, read_observe(model, observe))
    rows = rows if as_of is None else rows_up_to(rows, as_of)
    return project(model, rows, observe, as_count(ahead, "ahead"), options)
