"""Forecasts in the format of the forecast hubs, and the table of a backtest."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.errors import InputError
from jaxepi.inference.forecasting.backtest import Backtest
from jaxepi.inference.forecasting.projection import Projection
from jaxepi.inference.observations.series import Moment
from jaxepi.io.files import PathLike, write_csv

if TYPE_CHECKING:
    import pandas as pd

_HUB = (
    *("reference_date", "target", "horizon", "target_end_date", "location"),
    *("output_type", "output_type_id", "value"),
)
_INTERVALS = {
    "lower_95": 0.025,
    "lower_50": 0.25,
    "median": 0.5,
    "upper_50": 0.75,
    "upper_95": 0.975,
}
# Not "horizon", which the hubs count from 0.
_SCORED = ("as_of", "date", "ahead", "column", "truth", *_INTERVALS, "wis", "baseline_wis")


def _cell(value: Moment) -> str | float:
    if isinstance(value, np.datetime64):
        return str(value)
    return int(value) if float(value).is_integer() else float(f"{value:.10g}")


def _hub_rows(made: Projection, location: str) -> Iterator[tuple]:
    """Horizon 0 is the first period after the data, and its end is the reference date."""
    for series in made.fit._record.observed.series:
        quantiles = made.quantiles[series.column].reshape(len(made.levels), len(made.dates), -1)
        for group, name in enumerate(series.columns):
            target = series.target + name.removeprefix(series.column)
            for horizon, date in enumerate(made.dates):
                lead = _cell(made.dates[0]), target, horizon, _cell(date), location, "quantile"
                for level, value in zip(made.levels, quantiles[:, horizon, group], strict=True):
                    if not np.isnan(value):
                        yield *lead, level, _cell(value)


def _scored_rows(test: Backtest) -> Iterator[tuple]:
    places = [test.levels.index(level) for level in _INTERVALS.values()]
    for own in test.scored:
        numbers = own.truth, *own.quantiles[places], own.wis, own.baseline_wis
        yield _cell(own.as_of), _cell(own.date), own.horizon, own.column, *map(_cell, numbers)


def check_name(path: PathLike) -> None:
    if Path(path).suffix.lower() != ".csv":
        raise InputError(f"{path}: the name of a table of forecasts must end in .csv.")


def hub_table(made: Projection, location: str) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(_hub_rows(made, location), columns=list(_HUB))


def save_hub_table(made: Projection, path: PathLike, location: str) -> None:
    check_name(path)
    write_csv(path, _HUB, _hub_rows(made, location))


def backtest_table(test: Backtest) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(_scored_rows(test), columns=list(_SCORED))


def save_backtest(test: Backtest, path: PathLike) -> None:
    check_name(path)
    write_csv(path, _SCORED, _scored_rows(test))
