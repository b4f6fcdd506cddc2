"""A schedule, above the epidemic with and without it."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Array
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi.model.model import Model
from jaxepi.model.parts.axes import Axis
from jaxepi.plot.groups import MAX_MULTIPLES
from jaxepi.plot.policy import draw_by_group, name_groups
from jaxepi.plot.style import COLOURS, colour, panels, styled
from jaxepi.plot.time_axis import date_ticks, mark_timeline, time_axis
from jaxepi.policy.controls import Controls
from jaxepi.policy.per_group import group_names
from jaxepi.policy.scheduled.result import Schedule


def _steps(panel: Axes, name: str, values: Array, edges: np.ndarray, by: Sequence[Axis]) -> None:
    """One control over time, with a line or a row for each regime or group."""
    columns = np.asarray(values).reshape(len(edges) - 1, -1).T
    if by and len(columns) > MAX_MULTIPLES:
        mesh = panel.pcolormesh(edges, np.arange(len(columns) + 1) - 0.5, columns)
        panel.figure.colorbar(mesh, ax=panel, label=name)
        name_groups(panel.yaxis, by)
        return
    labels = group_names(by) if by else [f"regime {k}" for k in range(len(columns))]
    lines = []
    for k, column in enumerate(columns):
        line = panel.stairs(column, edges, baseline=None, linewidth=1.6, color=colour(k + 2))
        line.set_linestyle("solid" if k < len(COLOURS) else "dashed")
        lines.append(line)
    panel.set_ylabel(name)
    if by:
        panel.legend(
            lines, labels, loc="center left", bbox_to_anchor=(1, 0.5), ncols=1 + len(lines) // 7
        )
    elif len(lines) > 1:
        panel.legend(lines, labels)


@styled
def plot_schedule(
    schedule: Schedule, controls: Controls, model: Model, controlled: Array, idle: Array
) -> Figure:
    """`model` has the chosen times. The two courses are `Totals.course`, at evenly spaced times."""
    edges, timeline = np.asarray(schedule.times), model.declaration.timeline
    stepwise = {n: values for n, values in schedule.controls.items() if n not in schedule.held}
    is_declared = bool(timeline.interventions or timeline.events)
    grouped = dict(controls.grouped)
    bars = [name for name in schedule.held if name in grouped]
    above = len(bars) + len(stepwise)
    figure, every = panels(
        above + 1,
        size=(6.4, 3.8 if not above else 2.4 if grouped else 2.0),
        height_ratios=[1.5 if grouped else 1] * above + [2],
    )
    for panel, name in zip(every, bars, strict=False):
        ruler = draw_by_group(panel, name, schedule.held[name], grouped[name])
        if model.calendar and name in controls.dated:
            date_ticks(ruler, model.calendar)
    axes = every[len(bars) :]
    for axis, (name, values) in zip(axes, stepwise.items(), strict=False):
        axis.sharex(axes[-1])
        axis.tick_params(labelbottom=False)
        _steps(axis, name, values, edges, grouped.get(name, ()))
    single = {name: value for name, value in schedule.held.items() if name not in grouped}
    held = controls.describe(single, schedule.control_dates)
    costs = f"cost {float(schedule.cost):.6g}, against {float(schedule.baseline):.6g}"
    costs += " as declared" if is_declared else " for doing nothing"
    every[0].set_title(f"{held}\n{costs}".strip())

    shown = model.infected or model.compartments
    positions = [model.compartments.index(name) for name in shown]
    courses = {"with the schedule": controlled, "as declared" if is_declared else "without": idle}
    for k, (label, course) in enumerate(courses.items()):
        total = np.asarray(course)[..., positions].sum(axis=-1)
        times = np.linspace(edges[0], edges[-1], total.shape[1])
        axes[-1].plot(times, total.mean(axis=0), color=colour(k), label=label)
        if len(total) > 1:
            low, high = np.quantile(total, [0.05, 0.95], axis=0)
            axes[-1].fill_between(times, low, high, color=colour(k), alpha=0.18, linewidth=0)
    band = " (mean, and 5 to 95 %)" if len(controlled) > 1 else ""
    axes[-1].set(ylabel=" + ".join(shown) + band, xlim=(edges[0], edges[-1]))
    axes[-1].set_ylim(bottom=0)
    switches = np.asarray(controlled)[..., len(model.compartments) :].mean(axis=0).T
    active = dict(zip((own.name for own in timeline.triggered), switches, strict=True))
    times = np.linspace(edges[0], edges[-1], controlled.shape[1])
    curves = axes[-1].get_legend_handles_labels()[0]
    keys = [mark_timeline(axis, model, times, active) for axis in axes][-1]
    time_axis(axes[-1], model)
    axes[-1].legend(handles=[*curves, *keys])
    return figure
