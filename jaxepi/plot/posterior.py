"""A posterior against its priors, and its draws in pairs."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from jaxepi.plot.style import colour, panels, styled

_MOST_NUMBERS, _MOST_POINTS = 8, 2000


@styled
def plot_posterior(
    draws: Mapping[str, np.ndarray],
    diverging: np.ndarray,
    priors: Mapping[str, tuple[np.ndarray, np.ndarray]],
) -> Figure:
    """`priors` has, by name, the values that its panels span and the prior's density at them."""
    names = list(draws)[:_MOST_NUMBERS]
    count, stride = len(names), -(-diverging.size // _MOST_POINTS)
    side = max(1.9, 4.5 / count)
    figure, axes = panels(count, count, size=(side, side), sharex="col")
    for k, ax in enumerate(axes):
        row, column = divmod(k, count)
        x, y, (grid, density) = draws[names[column]], draws[names[row]], priors[names[column]]
        if column > row:
            ax.set_visible(False)
        elif column == row:
            edges = np.linspace(grid[0], grid[-1], 41)
            heights = np.histogram(x, edges)[0] / x.size / np.diff(edges)
            ax.stairs(heights, edges, fill=True, color=colour(0), alpha=0.6, label="posterior")
            ax.plot(grid, density, color=colour(6), linewidth=1.2, label="prior")
            ax.set(xlim=edges[[0, -1]], ylim=(0, 1.2 * heights.max()), yticks=[])
        else:
            ax.plot(x.flat[::stride], y.flat[::stride], ".", color=colour(0), ms=2, alpha=0.3)
            if diverging.any():
                ax.plot(x[diverging], y[diverging], "x", color=colour(1), ms=4, label="diverged")
            ax.set_ylim(*priors[names[row]][0][[0, -1]])
            ax.tick_params(labelleft=not column)
        ax.locator_params(axis="x", nbins=3)
        ax.set_xlabel(names[column] if row == count - 1 else "")
        ax.set_ylabel(names[row] if row and not column else "")
    handles = {}
    for ax in axes:
        marks, labels = ax.get_legend_handles_labels()
        handles |= dict(zip(labels, marks, strict=True))
    title = f"the first {count} of {len(draws)}" if len(draws) > count else None
    figure.legend(handles.values(), handles.keys(), loc="upper right", title=title)
    return figure
