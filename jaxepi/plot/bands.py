"""A summary's series in one panel: the bands of its quantiles, their keys, and its unit."""

import math

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxepi.analysis.summary import Summary
from jaxepi.model.features import is_random
from jaxepi.model.parts.calendar import DAYS
from jaxepi.plot.style import colour
from jaxepi.solve.run import incidence_key


def _incidences(summary: Summary) -> set[str]:
    """The series that count people since the saved time before."""
    outputs = summary.model.declaration.timeline.outputs
    counted = {incidence_key(flow.name) for flow in summary.model.flows} & summary.mean.keys()
    return counted | {output.name for output in outputs if output.kind == "incidence"}


def per(summary: Summary, length: float) -> str:
    if (calendar := summary.model.calendar) is None:
        return "per unit of time" if math.isclose(length, 1) else f"per {length:.3g} units of time"
    days = length * DAYS[calendar.unit]
    whole = (unit for unit, own in DAYS.items() if math.isclose(days, own, rel_tol=1e-4))
    return f"per {next(whole, f'{days:.3g} days')}"


def per_interval(summary: Summary, name: str) -> tuple[np.ndarray, str]:
    """For each time, the factor that makes an incidence one of the usual interval, and its unit."""
    if name not in _incidences(summary) or not (lengths := np.diff(summary.times)).any():
        return np.ones(len(summary.times)), ""
    # The first time ends no interval, and a short one must not look like a fall.
    usual = float(np.median(lengths[lengths > 0]))
    scale = usual / np.append(np.nan, np.where(lengths > 0, lengths, np.nan))
    return scale, f" {per(summary, usual)}"


def _pairs(summary: Summary) -> list[tuple[int, int, float]]:
    """The levels that bound each band, and its opacity."""
    order = np.argsort(summary.levels).tolist()
    pairs = zip(order[: len(order) // 2], order[::-1], strict=False)
    return [(low, high, 0.18 if low == order[0] else 0.32) for low, high in pairs]


def band_keys(summary: Summary) -> list[Artist]:
    if not summary.paths_differ:
        return [Line2D([], [], color=colour(0), label="one random path")] * is_random(summary.model)
    keys: list[Artist] = [Line2D([], [], color=colour(0), label="median")] * (0.5 in summary.levels)
    for low, high, opacity in _pairs(summary):
        label = f"{100 * summary.levels[low]:g} to {100 * summary.levels[high]:g} % of paths"
        keys.append(Patch(color=colour(0), alpha=opacity, linewidth=0, label=label))
    return [*keys, Line2D([], [], color="0.25", linewidth=0.5, label="single paths")]


def shade(axes: Axes, summary: Summary, times: np.ndarray, quantiles: np.ndarray, hue: str) -> None:
    for low, high, opacity in _pairs(summary):
        axes.fill_between(times, quantiles[low], quantiles[high], color=hue, alpha=opacity, lw=0)


def bands(
    axes: Axes,
    summary: Summary,
    times: np.ndarray,
    quantiles: np.ndarray,
    paths: np.ndarray,
    hue: str,
) -> None:
    if not summary.paths_differ or len(paths) == 1:
        axes.plot(times, paths[0], color=hue)
        return
    shade(axes, summary, times, quantiles, hue)
    axes.plot(times, paths[:3].T, color="0.25", linewidth=0.5, alpha=0.6)
    if 0.5 in summary.levels:
        axes.plot(times, quantiles[summary.levels.index(0.5)], color=hue)
