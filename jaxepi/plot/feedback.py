"""A feedback rule as a curve or a map for each control, and its cost beside simpler policies."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi.analysis.alternatives.wording import rounded
from jaxepi.plot.style import colour, panels, styled
from jaxepi.policy.feedback.result import FeedbackPolicy

_POINTS, _MOST_REGIMES, _MOST_DOTS = 80, 4, 600


def _grid(policy: FeedbackPolicy, place: int) -> np.ndarray:
    """Over what the rule has met, since elsewhere it has learnt nothing."""
    low, high = np.quantile(policy._readings[:, place], [0.002, 0.998])
    return np.linspace(low, high if high > low else low + 1, _POINTS)


def _curves(axes: Axes, policy: FeedbackPolicy, name: str, place: int, cases: dict) -> None:
    along, grid = policy.inputs[place], _grid(policy, place)
    for k, (label, held) in enumerate(cases.items()):
        values = policy.controls_at(held | {along: grid})[name]
        axes.plot(grid, values, color=colour(k), label=label or "feedback")
    if (simple := policy.simple) and simple.watches == along:
        ends, off, on = (simple.stop, simple.start), simple.controls[name], simple.acting[name]
        xs = [grid[0], ends[1], ends[1], grid[-1], ends[0], ends[0]]
        ys = np.array([off, off, on, on, on, off])
        axes.plot(xs, ys, color="grey", linestyle=":", label="simple rule")
    met = np.quantile(policy._readings[:, place], np.linspace(0.005, 0.995, 100))
    marks = {"color": "0.4", "transform": axes.get_xaxis_transform(), "label": "where paths go"}
    axes.plot(met, np.full(len(met), 0.02), "|", markersize=4, **marks)
    axes.set(xlabel=along, ylabel=name, xlim=(grid[0], grid[-1]))
    axes.legend()


def _map(axes: Axes, policy: FeedbackPolicy, name: str, places: list[int], held: dict) -> None:
    (across, up), (xs, ys) = (policy.inputs[k] for k in places), (_grid(policy, k) for k in places)
    values = policy.controls_at(held | {across: xs, up: ys[:, None]})[name]
    lower, upper = next(ends for own, _, *ends in policy._rule.controls if own == name)
    mesh = axes.pcolormesh(xs, ys, values, vmin=lower, vmax=upper, rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, label=name)
    shown = np.random.default_rng(0).permutation(policy._readings)[:_MOST_DOTS, places]
    axes.scatter(*shown.T, s=2, color="white", alpha=0.5, linewidths=0)
    axes.set(xlabel=across, ylabel=up, xlim=(xs[0], xs[-1]), ylim=(ys[0], ys[-1]))


def _costs(axes: Axes, policy: FeedbackPolicy) -> None:
    """On the same paths, the differences are known far better than the costs."""
    kinds = {"simple rule": policy.simple, "schedule": policy.schedule, "constant": policy.constant}
    shown = {name: own for name, own in kinds.items() if own}
    losses, errors = zip(*((own.loss, 2 * own.loss_stderr) for own in shown.values()), strict=True)
    axes.errorbar(losses, list(shown), xerr=errors, fmt="o")
    axes.axvline(0, color=colour(0), linewidth=0.8)
    label = f"cost above the feedback's {rounded(policy.cost)},\nwith two standard errors"
    axes.set(xlabel=label, ylim=(len(shown) - 0.5, -0.5))
    axes.locator_params("x", nbins=4)


@styled
def plot_feedback(policy: FeedbackPolicy) -> Figure:
    inputs, names = policy._rule.inputs, [name for name, *_ in policy._rule.controls]
    usual = dict(zip(policy.inputs, np.median(policy._readings, axis=0), strict=True))
    cases = {"": usual}
    for own in (own for own in inputs if own.regimes):
        shown = range(min(own.regimes, _MOST_REGIMES))
        cases = {f"regime {k}": usual | {own.name: k} for k in shown}
    places = [k for k, own in enumerate(inputs) if not own.regimes][:2] or [0]
    places.sort(key=lambda k: inputs[k].name != "t")
    drawn = {inputs[k].name for k in places}
    others = (
        f"{n} = {usual[n]:.3g}"
        for n, own in zip(usual, inputs, strict=True)
        if n not in drawn and not own.regimes
    )
    others, columns = ", ".join(others), len(cases) if len(places) > 1 else 1
    figure, every = panels(len(names), columns + 1)
    for row, name in enumerate(names):
        *own, beside = every[row * (columns + 1) : (row + 1) * (columns + 1)]
        for axes, (label, held) in zip(own, cases.items(), strict=False):
            if len(places) > 1:
                _map(axes, policy, name, places, held)
                axes.set_title(", ".join(filter(None, [label, others])) or "Dots: where paths go")
            else:
                _curves(axes, policy, name, places[0], cases)
        _costs(beside, policy) if not row else beside.set_axis_off()
    return figure
