"""A panel's axis of time: its dates, and the interventions and events along it.

Curves are drawn against the model's own times, and only the ticks are dates. Call these under
`styled`, after the curves.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import ArrayLike
from matplotlib import dates, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxepi.expr.graph import Expr
from jaxepi.model.model import Model
from jaxepi.model.parts.calendar import DAYS, Calendar
from jaxepi.model.parts.events import Event
from jaxepi.model.parts.interventions import Intervention

# Pale, and unlike the curves' colours.
_SHADES = ("#5B6B7A", "#C9A227", "#7B5EA7", "#3E9C94", "#B5654D")
_OPACITY = 0.17
_MARKERS = "vDos^"
# More repeats than this cannot be told apart, and are drawn as one stretch.
_MOST_REPEATS = 400


class _DateTicks(ticker.Locator):
    def __init__(self, calendar: Calendar, most: int) -> None:
        self.calendar, self.most = calendar, most

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        return self.tick_values(*self.axis.get_view_interval())

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        origin, days = float(dates.date2num(self.calendar.start)), DAYS[self.calendar.unit]
        try:
            first, last = (dates.num2date(origin + days * time) for time in sorted((vmin, vmax)))
            ticks = dates.AutoDateLocator(minticks=3, maxticks=8).tick_values(first, last)  # pyright: ignore[reportArgumentType]
        except (ValueError, OverflowError):  # Beyond the year 9999.
            return []
        times = (np.asarray(ticks) - origin) / days
        # The 29th and the 1st would be written over each other.
        gaps = np.diff(times, append=np.inf)
        times = times[gaps > 0.6 * np.median(gaps[:-1])] if len(times) > 2 else times
        return times[:: max(math.ceil(len(times) / self.most), 1) if self.most < 8 else 1].tolist()


class _DateLabels(ticker.Formatter):
    """As short as the ticks allow, with a second line wherever the year or the day changes."""

    def __init__(self, calendar: Calendar) -> None:
        self.calendar = calendar

    def __call__(self, x: float, pos: int | None = None) -> str:
        return str(self.calendar.dates(x))

    def format_ticks(self, values: list[float]) -> list[str]:
        instants = self.calendar.instants(values)

        def all_start(unit: str) -> bool:
            return bool((instants.astype(f"datetime64[{unit}]") == instants).all())

        forms = {"Y": ("%Y", ""), "M": ("%b", "%Y"), "D": ("%d %b", "%Y"), "m": ("%H:%M", "%d %b")}
        upper, lower = forms[next(filter(all_start, forms))]
        labels, before = [], ""
        for instant in instants.tolist():
            label, period = instant.strftime(upper), instant.strftime(lower)
            label = label.lstrip("0") if upper.startswith("%d") else label
            labels.append(label if period == before else f"{label}\n{period}")
            before = period
        return labels


def date_ticks(axis: Axis, calendar: Calendar, ticks: int = 8) -> None:
    axis.set_major_locator(_DateTicks(calendar, ticks))
    axis.set_major_formatter(_DateLabels(calendar))


def time_axis(axes: Axes, model: Model, ticks: int = 8) -> None:
    """Label the horizontal axis as the time, or with about so many dates if there is a calendar."""
    if model.calendar is None:
        axes.set_xlabel("time")
    else:
        date_ticks(axes.xaxis, model.calendar, ticks)


def mark_timeline(
    axes: Axes, model: Model, times: ArrayLike, active: Mapping[str, ArrayLike] | None = None
) -> list[Artist]:
    """Shade the interventions and mark the dated events, from the first of `times` to the last.

    Args:
        axes: A panel whose horizontal axis is the model's time.
        model: Its timeline is drawn.
        times: The saved times.
        active: For each intervention that the state switches, the share of paths on which it
            holds at each of `times`, such as `run.active(name).mean(0)`. Others are not drawn.
            Further axes, those of groups, are averaged.

    Returns:
        Keys that name what was drawn, the same for every panel, for `figure.legend(handles=...)`.
    """
    times, timeline, keys = np.asarray(times, float), model.declaration.timeline, []
    first, last = times[0], times[-1]
    strip = {"transform": axes.get_xaxis_transform(), "linewidth": 0, "zorder": 0}
    heights = axes.get_ylim()
    for index, own in enumerate(timeline.interventions):
        shade, label = _SHADES[index % len(_SHADES)], own.name
        if own.start is None:
            shares = np.asarray((active or {}).get(own.name, np.zeros(len(times))), float)
            shares = shares.reshape(len(times), -1).mean(axis=1)
            # Each stretch of one share is one bar, from its first saved time to the next stretch.
            opens = np.flatnonzero(np.diff(shares, prepend=-1))
            spans = np.stack([times[opens], np.append(times[opens[1:]], last)], axis=1)
            spans, shares = spans[shares[opens] > 0], shares[opens][shares[opens] > 0]
            more = "paths or groups" if model.groups else "paths"
            label += f" (darker: on more {more})" if (shares < 1).any() else ""
        else:
            spans = windows(model, own, first, last)
            shares = np.ones(len(spans))
        if len(spans):
            fills = [to_rgba(shade, _OPACITY * share) for share in shares]
            bars = [(start, end - start) for start, end in spans]
            axes.broken_barh(bars, (0, 1), facecolors=fills, **strip)
            keys.append(Patch(facecolor=to_rgba(shade, _OPACITY), label=_shown(label)))
    for index, event in enumerate(timeline.events):
        if len(instants := event_times(model, event, first, last)):
            look = {"marker": _MARKERS[index % len(_MARKERS)], "markersize": 4, "color": "0.3"}
            axes.plot(instants, np.ones(len(instants)), clip_on=False, **look, **strip)
            label = event.name or ", ".join([*(m.name for m in event.moves), *dict(event.scales)])
            keys.append(Line2D([], [], linewidth=0, label=_shown(label), **look))
    axes.set_ylim(heights)
    if last > first:
        axes.set_xlim(first, last)
    return keys


def windows(model: Model, window: Intervention, first: float, last: float) -> np.ndarray:
    """The starts and ends, as (windows, 2), of an intervention with `from`, between two times."""
    start, end = _time(model, window.start), _time(model, window.end)
    starts = _repeats(start, _time(model, window.every), first - (end - start), last)
    spans = np.stack([starts, starts + (end - start)], axis=1)
    if len(spans) >= _MOST_REPEATS:
        spans = np.array([[spans[0, 0], spans[-1, 1]]])
    spans = spans.clip(first, last)
    return spans[spans[:, 1] > spans[:, 0]]


def event_times(model: Model, event: Event, first: float, last: float) -> np.ndarray:
    """When an event happens between two times; never, for one at a rate."""
    every = _time(model, event.every)
    rounds = [_repeats(_time(model, at), every, first, last) for at in event.times]
    instants = np.sort(np.concatenate([[], *rounds]))
    return instants[(instants >= first) & (instants <= last)]


def _time(model: Model, entry: Expr | None) -> float:
    """What is left out is infinite."""
    return math.inf if entry is None else float(model.scope(xp=np)(entry).ravel()[0])


def _repeats(start: float, every: float, first: float, last: float) -> np.ndarray:
    if math.isinf(every):
        return np.array([start])
    low, high = max(math.ceil((first - start) / every), 0), math.floor((last - start) / every)
    rounds = np.linspace(low, high, min(max(high - low + 1, 0), _MOST_REPEATS))
    return start + every * rounds.round()


def _shown(label: str) -> str:
    """A legend would leave out a name that starts with an underscore."""
    return f" {label}" if label.startswith("_") else label
