"""Figures about a hidden regime: the beliefs along a signal, and the fixed guesses."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxepi.plot.style import colour, panels, styled

if TYPE_CHECKING:
    from jaxepi.analysis.threshold.fixed_guesses import Guesses
    from jaxepi.inference.signal.wonham import Beliefs

_MOST_LINES = 4


@styled
def plot_beliefs(beliefs: "Beliefs") -> Figure:
    times, regimes = np.asarray(beliefs.times), beliefs.belief.shape[-1]
    figure, (top, *lower) = panels(3, size=(7.0, 1.8), sharex=True)
    signal = np.asarray(beliefs.signal)
    marker = "." if np.isnan(signal).any() else ""  # A value between two gaps makes no line.
    top.plot(times, signal, color="black", linewidth=1, marker=marker, markersize=3)
    top.set_ylabel("signal y")
    laws = {"given the signal so far": beliefs.belief, "given the whole signal": beliefs.smoothed}
    for axis, (title, law) in zip(lower, laws.items(), strict=True):
        law = np.asarray(law)
        axis.set_title(title, loc="left")
        if regimes > _MOST_LINES:
            mesh = axis.pcolormesh(times, range(regimes), law.T, vmin=0, rasterized=True)
            figure.colorbar(mesh, ax=axis, label="probability")
            axis.set_ylabel("regime")
            axis.yaxis.set_major_locator(MaxNLocator(5, integer=True))
            continue
        # With two regimes, one line says it all.
        for k in range(regimes == 2, regimes):
            axis.plot(times, law[:, k], color=colour(k), label=f"regime {k}", linewidth=1)
        axis.set(ylabel="P(regime 1)" if regimes == 2 else "probability", ylim=(-0.02, 1.02))
    if 2 < regimes <= _MOST_LINES:
        figure.legend(handles=lower[0].get_lines(), loc="outside upper center", ncols=regimes)
    lower[-1].set_xlabel("time")
    return figure


@styled
def plot_guesses(compared: "Guesses") -> Figure:
    rows = compared.rows()
    figure, (axis,) = panels(size=(5.5, 1.0 + 0.3 * len(rows)))
    axis.axvline(0, color="black", linewidth=0.8)
    axis.axvline(float(compared.truth.value), color="grey", linewidth=0.8, linestyle="--")
    shades = {"overcautious": colour(1), "incautious": colour(2)}
    for place, (_, guess, label) in enumerate(rows):
        if guess is not None:
            value, error = float(guess.value), 2 * float(guess.stderr)
            axis.errorbar(value, place, xerr=error, fmt="o", color=shades.get(label, colour(0)))
    axis.set_yticks(
        range(len(rows)), [f"{name}: {label}" if label else name for name, _, label in rows]
    )
    axis.set(xlabel="threshold λ (below 0 the disease dies out)", ylim=(len(rows) - 0.5, -0.5))
    return figure
