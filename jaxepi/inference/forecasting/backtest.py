"""`backtest`: the forecasts that would have been made at past dates, against what came."""

import dataclasses
import os
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple, Unpack

import numpy as np
from jaxtyping import Float

from jaxepi import export
from jaxepi.errors import AccuracyWarning, InputError
from jaxepi.inference.fitting.fit import FitOptions
from jaxepi.inference.fitting.predictive import check_reach
from jaxepi.inference.forecasting.projection import (
    Projection,
    RowTime,
    project,
    room_for,
    row_time,
    rows_up_to,
)
from jaxepi.inference.forecasting.scores import HUB_LEVELS, flat_baseline, wis
from jaxepi.inference.likelihood.prepared_data import usable_model
from jaxepi.inference.observations.rows import Data, DataRows, as_rows, label
from jaxepi.inference.observations.series import Moment, Observed, ObserveTables, read_observe
from jaxepi.model.model import Model
from jaxepi.model.read_entry import as_count, located
from jaxepi.progress import progress, report

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

MAX_DATES = 2000


class Scored(NamedTuple):
    """One forecast value, with what was later observed. `horizon` is 1 for the first period."""

    as_of: Moment
    date: Moment
    horizon: int
    column: str
    truth: float
    quantiles: Float[np.ndarray, " levels"]
    wis: float
    baseline_wis: float

    def covers(self, percent: int) -> bool:
        lower, upper = (HUB_LEVELS.index((100 + sign * percent) / 200) for sign in (-1, 1))
        return bool(self.quantiles[lower] <= self.truth <= self.quantiles[upper])


@dataclasses.dataclass(frozen=True, eq=False)
class Backtest(export.Tabulated):
    """The scores of forecasts from past dates. Each is a mean over all that were `scored`.

    Attributes:
        scored: One entry for each date, period ahead, series and group that has a later value:
            its `as_of`, `date`, `horizon`, `column`, `truth`, `quantiles`, `wis` and
            `baseline_wis`.
        levels: The probabilities of those quantiles.
    """

    scored: tuple[Scored, ...]
    levels: tuple[float, ...]
    _times: np.ndarray
    _data: dict[str, np.ndarray]

    @property
    def forecasts(self) -> int:
        """How many values were forecast and scored."""
        return len(self.scored)

    @property
    def wis(self) -> float:
        """The weighted interval score. Lower is better."""
        return float(np.mean([own.wis for own in self.scored]))

    @property
    def baseline_wis(self) -> float:
        """That of the flat baseline, which expects the last value again."""
        return float(np.mean([own.baseline_wis for own in self.scored]))

    @property
    def relative_wis(self) -> float:
        """The ratio of the two. Below 1, the model beats the baseline."""
        return self.wis / self.baseline_wis if self.baseline_wis else np.inf

    @property
    def coverage(self) -> dict[str, float]:
        """The shares of the values that fell in the central "50" and "95" % intervals."""
        return {str(p): float(np.mean([own.covers(p) for own in self.scored])) for p in (50, 95)}

    def by(self, field: str) -> dict[object, "Backtest"]:
        """The same scores for each "horizon", "column" or "as_of" alone."""
        if field not in ("horizon", "column", "as_of"):
            raise InputError(f'give "horizon", "column" or "as_of", not {field!r:.40}.')
        parts: dict[object, list[Scored]] = {}
        for own in self.scored:
            parts.setdefault(getattr(own, field), []).append(own)
        return {key: dataclasses.replace(self, scored=tuple(own)) for key, own in parts.items()}

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each scored value, with its median, its intervals and both scores."""
        return export.backtest_table(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write that table as a `.csv` file."""
        export.save_backtest(self, path)

    def plot(self) -> "Figure":
        """Forecasts over the data, and both scores by date."""
        return export.plot_backtest(self)

    def __repr__(self) -> str:
        return (
            f"Backtest({self.forecasts} forecasts, WIS {self.wis:.4g} against the baseline's "
            f"{self.baseline_wis:.4g}, {self.coverage['95']:.0%} in the 95 % intervals)"
        )


def _history(rows: DataRows, values: np.ndarray) -> np.ndarray:
    """On the regular periods of the rows, with NaN for one that has no row."""
    if rows.step is None:
        return values
    places = np.rint((rows.times - rows.times[0]).astype(float) / rows.step).astype(int)
    history = np.full(places[-1] + 1, np.nan)
    history[places] = values
    return history


def _scores(
    observed: Observed, seen: DataRows, made: Projection, truth: DataRows
) -> Iterator[Scored]:
    names = [name for series in observed.series for name in series.columns]
    quantiles = np.concatenate(
        [own.reshape(*own.shape[:2], -1) for own in made.quantiles.values()], axis=2
    )
    past, later = (np.asarray(rows.columns(observed.series)) for rows in (seen, truth))
    gaps = np.abs((truth.times[:, None] - made.dates).astype(float))
    slack = 1e-6 * float((made.dates[0] - seen.times[-1]).astype(float))
    for k, name in enumerate(names):
        history, due = _history(seen, past[:, k]), np.flatnonzero(~np.isnan(quantiles[0, :, k]))
        if np.isnan(np.diff(history)).all():  # A series with a longer period than the rows have.
            history = history[~np.isnan(history)]
        flat = flat_baseline(history, max(len(due), 1), np.random.default_rng(0))
        for step, baseline in zip(due.tolist(), flat.T, strict=False):
            row, own = gaps[:, step].argmin(), quantiles[:, step, k]
            if gaps[row, step] <= slack and not np.isnan(later[row, k] + baseline[0]):
                value = float(later[row, k])
                scores = float(wis(own, value)), float(wis(baseline, value))
                yield Scored(
                    seen.written[-1], made.dates[step], step + 1, name, value, own, *scores
                )


def _dates(rows: DataRows, start: RowTime, end: RowTime | None) -> np.ndarray:
    """Those of the rows from `start` to `end` that have a later row."""
    times, first = rows.written[:-1], row_time(start, rows, "the first date")
    last = rows.written[-1] if end is None else row_time(end, rows, "the last date")
    if first < rows.written[0]:
        rows_up_to(rows, start, "the first date")
    dates = times[(times >= first) & (times <= last)]
    if not dates.size:
        raise InputError(
            f"no row from {label(first)} to {label(last)} has a later one to be scored against. "
            f"The data run from {label(rows.written[0])} to {label(rows.written[-1])}."
        )
    if len(dates) > MAX_DATES:
        raise InputError(
            f"that is {len(dates):,} dates to forecast from; the limit is {MAX_DATES:,}."
        )
    return dates


def backtest(
    model: Model,
    data: Data,
    *,
    observe: ObserveTables,
    ahead: int,
    start: RowTime,
    end: RowTime | None = None,
    vintage: Callable[[Moment], Data] | None = None,
    **options: Unpack[FitOptions],
) -> Backtest:
    """Forecast from each past row in turn, and score the forecasts against the later rows.

    Each is what `forecast` gives with that `as_of`: a new fit from the same guesses, which sees no
    later row. All share their compiled programs.

    Args:
        model: Any model that `fit` takes.
        data: The observations, as for `fit`.
        observe: The `[observe]` table, or a list of them.
        ahead: The number of reporting periods in each forecast.
        start: The date or time of the first row to forecast from.
        end: That of the last; by default the row before the last one.
        vintage: For data that were revised: a function from such a date to the data as they then
            stood. Forecasts are made from those, and scored against `data`.
        **options: The other arguments of `fit`, such as `estimate`, `key` and `posterior`.

    Returns:
        A `Backtest`, with `wis`, `baseline_wis`, `coverage` and the number of `forecasts`.

    Example:
        >>> decay = jaxepi.Model(initial={"I": 100}, flows={"I ->": "0.5 * I"})
        >>> observe = {"mean": "I", "family": "poisson", "start": 0}
        >>> data = {"time": [1, 2, 3, 4], "cases": [61, 37, 22, 14]}
        >>> test = jaxepi.backtest(decay, data, observe=observe, ahead=2, start=2, estimate=[])
        >>> test.forecasts, test.wis < test.baseline_wis
        (3, True)
    """
    usable_model(model, "backtest")
    observed, ahead = read_observe(model, observe), as_count(ahead, "ahead")
    truth = as_rows(data, observed)
    dates = _dates(truth, start, end)
    views = [
        rows_up_to(as_rows(vintage(date), observed) if vintage else truth, date) for date in dates
    ]
    room = room_for(max(check_reach(model, rows, observe, None, ahead) for rows in views))
    scored, doubts = [], {}
    for done, (date, rows) in enumerate(zip(dates, views, strict=True)):
        report("forecasting", done, len(dates))
        with (
            warnings.catch_warnings(record=True) as caught,
            progress(lambda *_: None),
            located(f"the forecast from {label(date)}"),
        ):
            warnings.simplefilter("always", AccuracyWarning)
            made = project(model, rows, observe, ahead, options, room)
        if made.fit._was_interrupted:
            raise KeyboardInterrupt
        for own in caught:
            if issubclass(own.category, AccuracyWarning):
                doubts.setdefault(str(own.message)[:30], (own.message, {}))[1][date] = None
            else:
                warnings.warn(own.message, stacklevel=2)
        scored += _scores(observed, rows, made, truth)
    for message, when in doubts.values():
        first = f"in {len(when)} of {len(dates)} forecasts, first from {label(next(iter(when)))}"
        warnings.warn(f"{first}: {message}", AccuracyWarning, stacklevel=2)
    if not scored:
        raise InputError(
            "no forecast falls on a later row that has a value, so none can be scored. The rows "
            "must be regular, as those of a daily or weekly report are."
        )
    names = (name for series in observed.series for name in series.columns)
    columns = dict(zip(names, np.asarray(truth.columns(observed.series)).T, strict=True))
    return Backtest(tuple(scored), HUB_LEVELS, truth.times, columns)
