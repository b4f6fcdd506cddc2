"""95 % intervals from the curvature of the log-likelihood, or from a posterior's draws."""

import dataclasses
import datetime
import itertools
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from jaxtyping import Float

from jaxepi.errors import AccuracyWarning
from jaxepi.inference.search.coordinates import Coordinates
from jaxepi.inference.search.group_entries import axes_of
from jaxepi.inference.search.maximum import Optimum
from jaxepi.model.parts.calendar import DAYS, Calendar

Z95 = 1.959963984540054
# A standard error, in a coordinate, at which an interval spans a factor of about 20,000.
_UNDETERMINED = 2.5
# Two parameters are confounded if each is this loose, and this much looser for the other's sake.
_LOOSE, _INFLATION = 0.3, 7.0
_NUMBERS = ("value", "lower", "upper", "stderr", "mean", "sd", "rhat", "ess")


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A value with its 95 % interval and standard error. Each is an array if by regime or group.

    Attributes:
        value: The estimate, or a posterior's median. For a table it has an entry for each row.
        lower: The lower end of the interval; NaN for a row that does not bear on the data.
        upper: The upper end.
        stderr: The standard error, or a posterior's standard deviation.
        date: For a time of a model with a calendar, the nearest date; otherwise None.
        lower_date: The same for `lower`, if that is finite.
        upper_date: The same for `upper`.
        by: For a parameter by group, the axes of the arrays.
        labels: For each of those axes, the labels of its groups.
        mean: The mean of a posterior; otherwise None, as are the next three.
        sd: Its standard deviation.
        rhat: R-hat, which tends to 1 as the chains come to agree.
        ess: The effective sample size: how many independent draws the chains are worth.
    """

    value: float | np.ndarray
    lower: float | np.ndarray
    upper: float | np.ndarray
    stderr: float | np.ndarray
    date: datetime.date | None = None
    lower_date: datetime.date | None = None
    upper_date: datetime.date | None = None
    by: tuple[str, ...] = ()
    labels: tuple[tuple[str, ...], ...] = ()
    mean: float | np.ndarray | None = None
    sd: float | np.ndarray | None = None
    rhat: float | np.ndarray | None = None
    ess: float | np.ndarray | None = None

    def _numbers(self) -> dict[str, float | np.ndarray]:
        return {name: own for name in _NUMBERS if (own := getattr(self, name)) is not None}

    def by_label(self) -> dict[str, "Estimate"]:
        """The estimate of each group, under its label. Those of several axes are joined by commas.

        Example:
            >>> from jaxepi.inference.search.intervals import Estimate
            >>> both = Estimate([1, 5], [0, 4], [2, 6], [1, 1], by=("age",), labels=(("a", "b"),))
            >>> both.by_label()["b"]
            5 (4 to 6)
        """
        names = map(", ".join, itertools.product(*self.labels)) if self.labels else ()
        flat = {field: np.ravel(own).tolist() for field, own in self._numbers().items()}
        return {
            name: Estimate(**{field: own[k] for field, own in flat.items()})
            for k, name in enumerate(names)
        }

    def __repr__(self) -> str:
        if self.labels:
            return repr(self.by_label())
        if self.date:
            ends = f"{self.lower_date or 'any date'} to {self.upper_date or 'any date'}"
            return f"{self.date} ({ends}), t = {self.value:.5g}"
        parts = zip(*map(np.atleast_1d, (self.value, self.lower, self.upper)), strict=True)
        shown = [f"{value:.5g} ({lower:.4g} to {upper:.4g})" for value, lower, upper in parts]
        return f"[{', '.join(shown)}]" if np.ndim(self.value) else shown[0]


def covariance(optimum: Optimum) -> np.ndarray:
    """In the coordinates. A flat direction gets a large variance in place of an infinite one."""
    curvatures, axes = np.linalg.eigh(optimum.information)
    return (axes / np.maximum(curvatures, optimum.resolution)) @ axes.T


def _listed(names: Sequence[str]) -> str:
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


def _doubts(coordinates: Coordinates, optimum: Optimum) -> np.ndarray:
    """Warn of what the data do not determine. Returns the entries that have no interval."""
    entries, matrix = coordinates.entries, covariance(optimum)
    spread = np.sqrt(np.diag(matrix))
    alone = 1 / np.sqrt(np.diag(np.linalg.inv(matrix)))
    unknown = spread > _UNDETERMINED
    tied = (spread > _LOOSE) & (spread > _INFLATION * alone) & (alone < 1)
    linked = np.abs(matrix / np.outer(spread, spread)) > 0.7
    messages, left = [], set(np.flatnonzero(tied))
    while left:
        group = sorted(k for k in left if linked[min(left), k])
        left -= set(group)
        if len(group) == 1:
            tied[group] = False
            continue
        # On a ridge, however its slope shares out the variance, no member is determined.
        unknown[group] = spread[group].max() > 0.7 / math.sqrt(optimum.resolution)
        messages.append(
            f"the data cannot tell {_listed([entries[k].name for k in group])} apart: a change in "
            "one is nearly undone by the rest. Fix one of them at a known value, or observe "
            "another series."
        )
    for k in np.flatnonzero(unknown & ~tied):
        messages.append(_undetermined(coordinates, int(k), optimum.point[k]))
    for message in messages:
        warnings.warn(message, AccuracyWarning, stacklevel=5)
    return unknown


def _undetermined(coordinates: Coordinates, k: int, end: float) -> str:
    entry, start = coordinates.entries[k], coordinates.start()[k]
    bounded = math.isfinite(entry.upper - entry.lower)
    moved = end if bounded else end - start
    if abs(moved) < 3 or (entry.is_time and not bounded):
        return f"the data say little about {entry.name}. Fix it at a known value."
    edge = entry.upper if moved > 0 else entry.lower
    cure = "Fix it there, or widen its [fit] bounds" if edge and math.isfinite(edge) else "Fix it"
    return (
        f"the likelihood is highest as {entry.name} tends to "
        f"{entry.shown(edge, coordinates.base.calendar)}, so it has no interval. "
        f"{cure}, or simplify the model."
    )


def estimates(coordinates: Coordinates, optimum: Optimum) -> dict[str, Estimate]:
    """Wald intervals in the coordinates, so that they stay within the bounds."""
    if not coordinates.entries:
        return {}
    point, unknown = optimum.point, _doubts(coordinates, optimum)
    spread = np.sqrt(np.diag(covariance(optimum)))
    reach = np.where(unknown, np.inf, Z95 * spread)
    down, up = -reach, reach.copy()
    for k, ends in optimum.ranges.items():
        down[k], up[k] = np.array(ends) - point[k]
    value, lower, upper, below, above = (
        np.array(coordinates.values(point + shift), float) for shift in (0, down, up, -1e-4, 1e-4)
    )
    stderr = np.where(unknown, np.inf, spread * (above - below) / 2e-4)
    return by_name(coordinates, {"value": value, "lower": lower, "upper": upper, "stderr": stderr})


def summary(draws: Float[np.ndarray, "draws *numbers"]) -> dict[str, np.ndarray]:
    """The fields of an `Estimate` that draws give."""
    value, lower, upper = np.quantile(draws, [0.5, 0.025, 0.975], axis=0)
    sd = draws.std(axis=0, ddof=1)
    return dict(zip(_NUMBERS, (value, lower, upper, sd, draws.mean(axis=0), sd), strict=False))


def by_name(coordinates: Coordinates, columns: Mapping[str, np.ndarray]) -> dict[str, Estimate]:
    """From each field of an `Estimate` by entry, the estimates by the names in `estimate`."""

    def packed(numbers: Iterable, **rest: object) -> Estimate:
        return Estimate(**dict(zip(columns, numbers, strict=True)), **rest)  # pyright: ignore

    by_group = {}
    for entry in {entry.group: entry for entry in coordinates.entries}.values():
        members = [k for k, other in enumerate(coordinates.entries) if other.group == entry.group]
        numbers = np.stack(list(columns.values()))[:, members]
        if (axes := axes_of(coordinates.base, entry.parameter)) and entry.group != entry.name:
            arrays = numbers.reshape(len(columns), *(axis.size for axis in axes))
            by, labels = zip(*((axis.name, axis.labels) for axis in axes), strict=True)
            by_group[entry.group] = packed(arrays, by=by, labels=labels)
            continue
        if entry.row is not None and not axes:
            held = np.array(coordinates.base.arrays[entry.parameter], float)
            rows = np.stack([held, *[np.nan * held] * (len(columns) - 1)])
            rows[:, np.array([coordinates.entries[k].position for k in members])] = numbers
            numbers = rows
        single = entry.group == entry.name
        calendar = coordinates.base.calendar if single and entry.is_time else None
        date, first, last = (_nearest_date(calendar, time) for time in numbers[:3, 0])
        numbers = numbers[:, 0].tolist() if single else numbers
        by_group[entry.group] = packed(numbers, date=date, lower_date=first, upper_date=last)
    return by_group


def _nearest_date(calendar: Calendar | None, time: float) -> datetime.date | None:
    if calendar is None or not abs(time) * DAYS[calendar.unit] < 500 * 365:
        return None
    return calendar.date_of(time + 0.5 / DAYS[calendar.unit])
