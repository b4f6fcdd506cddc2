"""`Fit`: a fitted model, with its estimates, thresholds and forecast."""

import contextlib
import dataclasses
import datetime
import functools
from typing import TYPE_CHECKING, cast

import numpy as np

from jaxepi import export
from jaxepi.errors import InputError
from jaxepi.inference.fitting.predictive import Forecast, predictive
from jaxepi.inference.fitting.record import FitRecord
from jaxepi.inference.fitting.reproduction import Thresholds, thresholds
from jaxepi.inference.fitting.smoothing import Smoothed, smoothed
from jaxepi.inference.likelihood.log_likelihood import Filtering
from jaxepi.inference.sampling.posterior import Posterior
from jaxepi.inference.search.intervals import Estimate
from jaxepi.inference.search.training import Training
from jaxepi.model.model import Model
from jaxepi.model.parts.calendar import Date, without_dates
from jaxepi.model.read_entry import as_number
from jaxepi.numerics.chain_diagnostics import thinned

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# With fewer values than this for each parameter, Student's interval is at least 15 % wider.
_FEW_VALUES = 4
# As many draws as converged chains are worth at least.
_CARRIED = 400


@dataclasses.dataclass(frozen=True, eq=False)
class Fit(export.Tabulated):
    """The fit of a model: the maximum of its likelihood or posterior, or draws from the latter.

    Attributes:
        model: The model with the estimates as its parameters.
        estimates: By the names in `estimate`, each value with its 95 % interval.
        filtering: The likelihood at the estimates, with the state and regime at each row.
        converged: Whether the search ended at a maximum, or the chains of a posterior mixed.
        posterior: The draws, if they were asked for; otherwise None.
        training: If a network was estimated, how it did on the rows that were held out.
    """

    model: Model
    estimates: dict[str, Estimate]
    filtering: Filtering
    converged: bool
    _record: FitRecord
    posterior: Posterior | None = None
    training: Training | None = None
    _was_interrupted: bool = False

    @property
    def loglik(self) -> float:
        return float(self.filtering.loglik)

    @property
    def stderr(self) -> float:
        """The Monte Carlo standard error of `loglik`; 0 if it is exact."""
        return float(self.filtering.stderr)

    @property
    def start(self) -> datetime.date | float:
        """The date or time of the initial state, as `[observe] start` takes it."""
        origin = self._record.line.origin
        return (
            cast(datetime.date, origin.item())
            if isinstance(origin, np.datetime64)
            else float(origin)
        )

    @functools.cached_property
    def draws(self) -> dict[str, np.ndarray] | None:
        """400 draws of a posterior for the `draws` of other functions; None without a posterior.

        By parameter, an array whose first axis is the draws.
        """
        coordinates, optimum = self._record[:2]
        if optimum.draws is None:
            return None
        # Shuffled, so that the first few are as good a sample as any.
        points = np.random.default_rng(0).permutation(thinned(optimum.draws, _CARRIED))
        models = list(map(coordinates.model, points))
        names = dict.fromkeys(entry.parameter for entry in coordinates.entries)
        return {name: np.stack([own.arrays[name] for own in models]) for name in names}

    @functools.cached_property
    def smoothed(self) -> Smoothed:
        """The compartments, the parameters that walk and Rt at each row, given all the data."""
        return smoothed(self._record)

    @functools.cached_property
    def _thresholds(self) -> Thresholds:
        coordinates, optimum, _, line, _, key = self._record
        return thresholds(coordinates, optimum, key, line.start)

    @property
    def r0(self) -> Estimate | None:
        """R0 in each regime, before any intervention; None if the model has no threshold."""
        return self._thresholds.r0

    @property
    def r0_during(self) -> dict[str, Estimate]:
        """By intervention, R0 in each regime while that one alone holds."""
        return self._thresholds.during

    @property
    def threshold(self) -> Estimate | None:
        """λ with its 95 % interval; None if the model has no threshold."""
        return self._thresholds.growth

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed about the data, the ranges and the thresholds, as sentences."""
        return (*self._remarks, *self._thresholds.notes)

    @property
    def _remarks(self) -> tuple[str, ...]:
        space = self._record.coordinates
        entries = space.entries
        shares = dict.fromkeys(e.group for e in entries if (e.lower, e.upper) == (0, 1))
        kept = [f"Kept between 0 and 1: {', '.join(shares)}. [fit] bounds sets a range."]
        seen = int(np.sum(~np.isnan(self._record.prepared.seen)))
        few = [f"With {seen} values for {len(entries)} parameters, intervals run too narrow."]
        remarks = kept * bool(shares) + few * (
            seen < _FEW_VALUES * space.without_prior and not self.posterior
        )
        remarks += space.notes_on_priors() + ([self.training.note] if self.training else [])
        if ranges := self._record.optimum.ranges:
            names = ", ".join(dict.fromkeys(entries[k].group for k in ranges))
            widened = ", widened by its Monte Carlo error" * bool(self.filtering.particles)
            remarks.append(f"From the profile likelihood{widened}: the interval of {names}.")
        return (*self._record.line.notes, *remarks, *self._on_floors())

    def _on_floors(self) -> list[str]:
        floor = max(series.floor for series in self._record.observed.series)
        rows = np.flatnonzero(np.asarray(self.filtering.terms) < np.log(2 * floor)) if floor else []
        if not len(rows) or self._record.prepared.seen.shape[1] > 1:
            return []
        first = self._record.line.rows.place(int(rows[0]))
        return [f"The floor is most of the likelihood in {len(rows)} row(s), first in {first}."]

    def forecast(self, until: float | Date | str | None = None) -> Forecast:
        """Predictions up to `until`: a time of the model, or a date of its calendar.

        By default they go a quarter beyond the data, or as far as the model's tables do.

        Returns:
            A `Forecast`, with quantiles of shape (levels, rows, *groups), for the data's rows and
            later ones.

        Example:
            >>> decay = jaxepi.Model(initial={"I": 10}, flows={"I ->": "0.5 * I"})
            >>> observe = {"mean": "I", "family": "poisson", "start": 0}
            >>> data = {"time": [1, 2, 3], "cases": [6, 4, 2]}
            >>> jaxepi.fit(decay, data, observe=observe, estimate=[]).forecast(until=5)
            Forecast(2 periods to 5.0, of cases)
        """
        time = without_dates(until, self.model.calendar)
        return predictive(self._record, None if time is None else as_number(time, "until"))

    def plot(self, forecast: Forecast | None = None) -> "Figure":
        """The data, the fit and a forecast; for a filter also its sample size, regimes and Rt."""
        _, _, observed, line, _, _ = self._record
        data = {
            series.column: np.asarray(values)
            for series, values in zip(observed.series, line.rows.values, strict=True)
        }
        unit = observed.unit
        by = {series.column: series.by for series in observed.series}
        forecast = forecast or self.forecast()
        walked = None
        with contextlib.suppress(InputError):  # Too large to smooth; `smoothed` says so.
            walked = self.smoothed if self._record.coordinates.base.declaration.walks else None
        return export.plot_fit(data, by, self.filtering, forecast, unit, self.model, walked)

    def __repr__(self) -> str:
        error = f" ± {self.stderr:.2g}" if self.stderr else ""
        lines = [f"Fit(loglik={self.loglik:.4f}{error}, converged={self.converged})"]
        return "\n".join(lines + [f"  {name} = {e}" for name, e in self.estimates.items()])
