"""A model as boxes and arrows."""

import math
import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch

from jaxepi.errors import InputError
from jaxepi.expr.graph import ZERO
from jaxepi.model.flow import Flow
from jaxepi.model.model import Model
from jaxepi.plot.style import colour, panels, styled

MAX_COMPARTMENTS = 60
# In inches: from one box to the next in a row and in a column, and half a box's height.
_ACROSS, _DOWN, _HALF = 2.1, 2.6, 0.24
_IN_A_ROW, _LETTERS, _LINES = 7, 20, 3


def _places(names: tuple[str, ...]) -> dict[str, np.ndarray]:
    """In the declared order. Every other row runs backward, so that neighbours stay so."""
    length = math.ceil(len(names) / math.ceil(len(names) / _IN_A_ROW))
    cells = (divmod(k, length) for k in range(len(names)))
    spots = ((length - 1 - column if row % 2 else column, -row) for row, column in cells)
    return {n: np.multiply(own, (_ACROSS, _DOWN)) for n, own in zip(names, spots, strict=True)}


def _write(axes: Axes, place: np.ndarray, text: str, **alignment: str) -> None:
    lines = textwrap.wrap(
        text.replace(" * ", "·").replace(" - ", "−"), _LETTERS, max_lines=_LINES, placeholder=" …"
    )
    backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.6, "alpha": 0.85}
    style: dict = {"ha": "center", "va": "center", "size": 8, "bbox": backing} | alignment
    axes.text(place[0], place[1], "\n".join(lines), **style)


def _arrow(
    axes: Axes, flow: Flow, boxes: dict[str, FancyBboxPatch], places: dict, *, sudden: bool
) -> list[np.ndarray]:
    """Draws it, and returns the points that it reaches."""
    bend, aside = 0.0, np.array([0.22 * sudden, 0])
    if flow.source is None:
        end = places[flow.target] + aside
        start = label = end + np.array([0, 0.75])
        alignment = {"va": "bottom"} | ({"ha": "left"} if sudden else {})
    elif flow.target is None:
        start = places[flow.source] + aside
        end = label = start - np.array([0, 0.75])
        alignment = {"va": "top"} | ({"ha": "left"} if sudden else {})
    else:
        start, end = places[flow.source], places[flow.target]
        names, (run, rise) = list(places), end - start
        is_next = names.index(flow.target) - names.index(flow.source) == 1 and not sudden
        length = math.hypot(run, rise)
        # An arc clears the arrows of births and deaths, and a longer one the shorter.
        height = 0 if is_next else 0.55 if length < 1.1 * _ACROSS else 1.0 + 0.1 * length
        bend = -2 * (height + 0.3 * sudden) / length
        label = (start + end) / 2 + bend / 2 * np.array([rise, -run])
        alignment = {"va": "bottom"} if is_next else {}
        label = label + np.array([0, 0.06 * is_next])
    arrow = FancyArrowPatch(
        tuple(start),
        tuple(end),
        patchA=boxes.get(flow.source or ""),
        patchB=boxes.get(flow.target or ""),
        arrowstyle="-|>",
        connectionstyle=f"arc3,rad={bend}",
        mutation_scale=11,
        color="0.25",
        linestyle="--" if sudden else "-",
    )
    axes.add_patch(arrow)
    _write(axes, label, str(flow.rate), **alignment)
    return [label + np.array([0, 0.3]), label - np.array([0, 0.3])]


def _caption(model: Model) -> str:
    declared = model.declaration
    pairs = zip(model.compartments, declared.noise, strict=True)
    noisy = [name for name, level in pairs if level is not ZERO]
    noisy += [own.name for own in declared.parameter_noise]
    parts = {
        "Orange: infected": model.infected,
        f"noise on {', '.join(noisy)}": noisy,
        f"{model.regimes} regimes": model.regimes > 1,
        f"each by {' and '.join(model.groups)}": model.groups,
        "in space": model.grid,
        "whole people": declared.counts,
        "dashed: at events": any(event.moves for event in declared.timeline.events),
    }
    return "; ".join(text for text, applies in parts.items() if applies)


@styled
def plot_diagram(model: Model, title: str = "") -> Figure:
    if (count := len(model.compartments)) > MAX_COMPARTMENTS:
        raise InputError(
            f"the model has {count} compartments; a diagram's limit is {MAX_COMPARTMENTS}. "
            "Write ages and places as [groups]."
        )
    figure, (axes,) = panels()
    places, boxes = _places(model.compartments), {}
    for name, (x, y) in places.items():
        half, ink = min(max(0.3, 0.05 * len(name)), 0.6), colour(name in model.infected)
        boxes[name] = FancyBboxPatch(
            (x - half, y - _HALF), 2 * half, 2 * _HALF, "round,pad=0.04", color=ink, zorder=3
        )
        axes.add_patch(boxes[name])
        size = min(12, 150 / len(name))
        axes.text(x, y, name, ha="center", va="center", color="white", size=size, weight="bold")
    reached = [place + np.array([0, side]) for place in places.values() for side in (-0.4, 0.4)]
    for flow in model.declaration.flows:
        reached += [] if flow.rate is ZERO else _arrow(axes, flow, boxes, places, sudden=False)
    for move in (move for event in model.declaration.timeline.events for move in event.moves):
        reached += _arrow(axes, move, boxes, places, sudden=True)
    (left, bottom), (right, top) = np.min(reached, axis=0), np.max(reached, axis=0)
    axes.set(xlim=(left - 1, right + 1), ylim=(bottom, top), aspect="equal")
    axes.set_axis_off()
    letters = int(13 * (right - left + 2))
    axes.set_title(textwrap.fill(title, letters))
    figure.supxlabel(textwrap.fill(_caption(model), letters), size=8, color="0.3")
    figure.set_size_inches(right - left + 2.2, top - bottom + 0.5 + 0.5 * bool(title))
    return figure
