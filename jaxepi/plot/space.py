"""Figures of spatial runs: space–time maps on an interval; maps and an animation on a rectangle."""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from jaxepi.backend.multi_host import to_numpy
from jaxepi.backend.types import AnyArray
from jaxepi.errors import InputError
from jaxepi.io.files import PathLike, atomic
from jaxepi.model.features import is_random
from jaxepi.model.parts.space import Space
from jaxepi.plot.style import colour, panels, styled
from jaxepi.plot.time_axis import mark_timeline, time_axis
from jaxepi.solve.run import Run

_MAX_COMPARTMENTS, _MAX_MAPS, _MAX_FRAMES = 6, 4, 24


def _space(run: Run) -> Space:
    space = run.model.declaration.space
    if space is None:
        raise InputError("this run has no [space], so it has no maps. Use run.plot().")
    return space


def _shown(run: Run) -> list[str]:
    """The compartments in their order; of many, the infected ones first."""
    names, infected = run.model.compartments, run.model.infected
    kept = sorted(names, key=lambda name: name not in infected)[:_MAX_COMPARTMENTS]
    return [name for name in names if name in kept]


def _title(run: Run, name: str, time: float | None = None, which: bool = True) -> str:
    if time is not None:
        calendar = run.model.calendar
        name += f" on {calendar.dates(time)}" if calendar else f" at t = {time:.4g}"
    return name + ", first path" * (which and is_random(run.model))


def _evenly(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _limits(values: np.ndarray) -> Normalize:
    finite = values[np.isfinite(values)]
    return Normalize(0.0, float(finite.max(initial=0)) or 1.0)


def _map(axis: Axes, space: Space, field: np.ndarray, limits: Normalize | None) -> AxesImage:
    width, height = space.size
    aspect = "equal" if 1 / 3 <= width / height <= 3 else "auto"
    axis.set(xlabel="x", ylabel="y")
    return axis.imshow(
        field.T, origin="lower", extent=(0, width, 0, height), aspect=aspect, norm=limits
    )


def _totals(axis: Axes, run: Run, name: str) -> list[Artist]:
    times, totals = to_numpy(run.times), to_numpy(run.total(name))
    shade = colour(run.model.compartments.index(name))
    if run.paths > 1 and is_random(run.model):
        low, middle, high = np.quantile(totals, [0.05, 0.5, 0.95], axis=0)
        axis.fill_between(times, low, high, color=shade, alpha=0.2, lw=0, label="5 to 95 %")
        axis.plot(times, middle, color=shade, label=f"median of {run.paths}")
    axis.plot(times, totals[0], color="black", lw=0.8, label="first path")
    axis.set_ylabel(f"total {name}")
    time_axis(axis, run.model)
    triggered = run.model.declaration.timeline.triggered
    active = {own.name: to_numpy(run.active(own.name)).mean(axis=0) for own in triggered}
    return mark_timeline(axis, run.model, times, active)


def _space_time(figure: Figure, axis: Axes, run: Run, name: str) -> None:
    times, fields = to_numpy(run.snapshots), to_numpy(run[name][0])
    places = _space(run).centres()["x"]
    if len(times) == 1:
        axis.plot(places, fields[0])
        axis.set(xlabel="x", ylabel=name, title=_title(run, name, times[0]))
        return
    mesh = axis.pcolormesh(
        times, places, fields.T, shading="nearest", rasterized=True, norm=_limits(fields)
    )
    axis.set(ylabel="x", title=_title(run, name), xlim=(times[0], times[-1]))
    time_axis(axis, run.model)
    figure.colorbar(mesh, ax=axis, label=name)


@styled
def plot_space(run: Run, more: Sequence[Callable[[Axes], object]] = ()) -> Figure:
    """For each compartment, the first path in space, and the total over space of all paths.

    Each of `more` draws a further panel below them.
    """
    space, names, times = _space(run), _shown(run), to_numpy(run.snapshots)
    chosen = _evenly(len(times), _MAX_MAPS if len(space.cells) == 2 else 1)
    columns = len(chosen) + 1
    size = (2.7, 2.3) if len(space.cells) == 2 else (4.4, 2.6)
    figure, axes = panels(len(names) + math.ceil(len(more) / columns), columns, size=size)
    marks = []
    for row, name in enumerate(names):
        *maps, last = axes[row * columns : (row + 1) * columns]
        marks = _totals(last, run, name)
        if maps and len(space.cells) == 1:
            _space_time(figure, maps[0], run, name)
        elif maps:
            fields = to_numpy(run[name][0, chosen])
            for axis, field, time in zip(maps, fields, times[chosen], strict=True):
                _map(axis, space, field, _limits(fields))
                axis.set_title(_title(run, name, time))
            figure.colorbar(maps[-1].images[0], ax=maps[-1], label=name)
    if is_random(run.model):
        axes[columns - 1].legend(fontsize=8)
    below = axes[len(names) * columns :]
    for draw, axis in zip(more, below, strict=False):
        draw(axis)
    for axis in below[len(more) :]:
        axis.remove()
    if marks:
        figure.legend(handles=marks, loc="outside lower center", ncols=min(len(marks), 4))
    return figure


@styled
def save_animation(run: Run, path: PathLike) -> None:
    """A GIF of the first path of a run on a rectangle."""
    space, names, times = _space(run), _shown(run), to_numpy(run.snapshots)
    if len(space.cells) != 2 or not len(times) or Path(path).suffix.lower() != ".gif":
        raise InputError(f"{path}: an animation is a .gif of the snapshots of a 2-D run.")
    chosen = _evenly(len(times), _MAX_FRAMES)
    figure, axes = panels(1, len(names), size=(3.2, 2.8))
    frames = [to_numpy(run[name][0, chosen]) for name in names]
    for axis, name, fields in zip(axes, names, frames, strict=True):
        figure.colorbar(_map(axis, space, fields[0], _limits(fields)), ax=axis, label=name)
        axis.set_title(name)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # So that frames neither jitter nor pay for a layout each.
    writer = PillowWriter(fps=6)
    with atomic(path) as scratch, writer.saving(figure, scratch, dpi=80):
        for frame, time in enumerate(times[chosen]):
            for axis, name, fields in zip(axes, names, frames, strict=True):
                axis.images[0].set_data(fields[frame].T)
                axis.set_title(_title(run, name, time, which=False))
            writer.grab_frame()


@styled
def plot_fields(space: Space, panels_by_title: Mapping[str, Mapping[str, AnyArray]]) -> Figure:
    """Named fields by title: curves that share a panel on an interval, maps on a rectangle."""
    if len(space.cells) == 1:
        figure, axes = panels(1, len(panels_by_title), size=(4.6, 3.0))
        for axis, (title, fields) in zip(axes, panels_by_title.items(), strict=True):
            for name, field in fields.items():
                axis.plot(space.centres()["x"], field, label=name)
            axis.set(
                xlabel="x", ylabel=", ".join(fields) if len(fields) == 1 else "value", title=title
            )
            axis.update_datalim([(0, 0)])
            if len(fields) > 1:
                axis.legend()
        return figure
    maps = [(title, *pair) for title, fields in panels_by_title.items() for pair in fields.items()]
    figure, axes = panels(1, len(maps), size=(3.8, 3.1))
    for axis, (title, name, field) in zip(axes, maps, strict=True):
        field = np.asarray(field)
        limits = _limits(field) if field.min() >= 0 else None
        figure.colorbar(_map(axis, space, field, limits), ax=axis, label=name)
        axis.set_title(title)
    return figure
