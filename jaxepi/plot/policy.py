"""The cost landscape of a policy, its values by group, and λ around a critical value."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis as Ruler
from matplotlib.axis import XAxis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from jaxepi.model.model import Model
from jaxepi.model.parts.axes import Axis
from jaxepi.plot.groups import label_ticks
from jaxepi.plot.style import colour, panels, styled
from jaxepi.plot.time_axis import time_axis
from jaxepi.policy.constant.landscape import Landscape
from jaxepi.policy.controls import Controls
from jaxepi.policy.critical import Critical
from jaxepi.policy.per_group import group_names

_Style = Literal["solid", "dashed"]
_STAR: dict = {"marker": "*", "markersize": 15, "linestyle": "none", "clip_on": False, "zorder": 5}
_STAR |= {"color": colour(1), "markeredgecolor": "white"}
_OVER = (0.8, 0.8, 0.8, 0.7)


def name_groups(ruler: Ruler, axes: Sequence[Axis]) -> None:
    """Label an axis on which the groups stand at 0, 1, 2 and so on."""
    label_ticks(ruler, group_names(axes))
    ruler.set_label_text(", ".join(axis.name for axis in axes))
    letters = sum(len(own.get_text()) + 2 for own in ruler.get_ticklabels())
    if isinstance(ruler, XAxis) and letters > 70:
        ruler.set_tick_params(labelrotation=90)


def draw_by_group(panel: Axes, name: str, values: ArrayLike, axes: Sequence[Axis]) -> Ruler:
    """Bars, or a heat map for several axes. Returns the axis on which the values are read."""
    values = np.asarray(values)
    if len(axes) == 1:
        panel.bar(np.arange(len(values)), values, color=colour(2))
        ruler = panel.yaxis
    else:
        image = panel.imshow(values.reshape(-1, axes[-1].size), aspect="auto", interpolation="none")
        name_groups(panel.yaxis, axes[:-1])
        ruler = panel.figure.colorbar(image, ax=panel).ax.yaxis
    name_groups(panel.xaxis, axes[-1:])
    ruler.set_label_text(name)
    return ruler


@styled
def plot_by_group(controls: Controls, values: Mapping[str, ArrayLike], least: float) -> Figure:
    grouped = dict(controls.grouped)
    figure, axes = panels(len(grouped), size=(6.4, 3.0))
    for panel, (name, by) in zip(axes, grouped.items(), strict=True):
        draw_by_group(panel, name, values[name], by)
    others = controls.describe({n: np.asarray(values[n]) for n in values if n not in grouped})
    axes[0].set_title(f"{others}\ncost {least:.6g}".strip())
    return figure


@styled
def plot_critical(
    critical: Critical, values: np.ndarray, growth: ArrayLike, model: Model
) -> Figure:
    figure, (axis,) = panels(size=(5.0, 3.4))
    value, growth = float(critical.value), np.asarray(growth)
    axis.axhline(0, color="0.5", linewidth=0.8)
    axis.plot(values, growth)
    axis.fill_between(
        values, growth, where=growth <= 0, interpolate=True, alpha=0.15, label="dies out"
    )
    root = critical.date or f"{value:.5g}"
    axis.plot(value, 0, label=f"λ = 0 at {critical.parameter} = {root}", **_STAR)
    if critical.date:
        time_axis(axis, model)
    axis.set(xlabel=critical.parameter, ylabel="threshold λ")
    axis.legend()
    return figure


@styled
def plot_landscape(landscape: Landscape, least: float) -> Figure:
    figure, (axis,) = panels(size=(5.8, 4.2))
    what = "cost without the disease" if landscape.disease_free else "long-run cost"
    levels: dict[float, _Style] = {0 - landscape.margin: "dashed", 0.0: "solid"}
    growth, is_limited = landscape.growth, bool((landscape.excess > 0).any())
    crossed: dict[float, _Style] = {
        level: style
        for level, style in levels.items()
        if growth is not None and (growth < level).any() and (growth > level).any()
    }
    if len(landscape.axes) == 1:
        _curve(axis, landscape, least, crossed)
        axis.set_ylabel(what)
    else:
        filled = axis.contourf(*landscape.axes, landscape.cost.T, levels=30, alpha=0.85)
        figure.colorbar(filled, label=what)
        for level, style in crossed.items():
            axis.contour(
                *landscape.axes,
                np.asarray(growth).T,
                [level],
                colors="black",
                linestyles=style,
            )
        if is_limited:
            axis.contourf(*landscape.axes, landscape.excess.T, [0, np.inf], colors=[_OVER])
        axis.plot(*landscape.optimum, **_STAR)
        axis.set_ylabel(landscape.labels[1])
    axis.set_xlabel(landscape.labels[0])
    keys: list[Artist] = [Line2D([], [], label=f"optimum, cost {least:.6g}", **_STAR)]
    keys += [
        Line2D([], [], color="black", linestyle=s, label=f"λ = {v:g}") for v, s in crossed.items()
    ]
    keys += [Patch(color=_OVER, label="over budget")] * is_limited
    figure.legend(handles=keys, loc="outside lower center", ncols=3)
    notes = ["other controls at their optimum"] if landscape.others else []
    if growth is not None and 0.0 not in crossed:
        notes.append(f"λ {'>' if (growth > 0).any() else '≤'} 0 throughout")
    axis.set_title("; ".join(notes), pad=10)
    return figure


def _curve(axis: Axes, landscape: Landscape, least: float, crossed: dict[float, _Style]) -> None:
    (values,) = landscape.axes
    axis.plot(values, landscape.cost)
    if (over := landscape.excess > 0).any():
        whole_height = axis.get_xaxis_transform()
        axis.fill_between(values, 0, 1, where=over, color=_OVER, transform=whole_height)
    axis.plot(*landscape.optimum, least, **_STAR)
    for level, style in crossed.items():
        gap = np.asarray(landscape.growth) - level
        for k in np.flatnonzero((gap[:-1] > 0) != (gap[1:] > 0)):
            root = values[k] + (values[k + 1] - values[k]) * gap[k] / (gap[k] - gap[k + 1])
            axis.axvline(root, color="black", linestyle=style)
