"""The cost and λ on a grid through a policy, for its figure."""

from typing import NamedTuple

import numpy as np

from jaxepi.backend.types import AnyArray
from jaxepi.policy.constant.cost import LongRunCost
from jaxepi.policy.constant.initial_states import started
from jaxepi.policy.threshold_function import Growth
from jaxepi.progress import report


class Landscape(NamedTuple):
    labels: list[str]
    axes: list[np.ndarray]
    cost: np.ndarray
    growth: np.ndarray | None
    excess: np.ndarray
    """The largest share by which a budget is exceeded; -1 if there is none."""
    optimum: list[float]
    margin: float
    disease_free: bool
    """Whether the cost is that without the disease, on both sides of λ = 0."""
    others: bool
    """Whether further controls are held at their optimal values."""


def landscape(
    problem: LongRunCost, growth: Growth | None, point: AnyArray, fades: bool
) -> Landscape:
    """If the disease `fades` where λ ≤ 0, a simulation there starts without it."""
    fades = fades and problem.route == "monte-carlo"
    controls, point = problem.controls, np.asarray(point)
    lower, upper = np.asarray(controls.lower), np.asarray(controls.upper)
    limits, units = np.asarray(problem.limits), np.asarray(problem.units)
    shown = list(np.flatnonzero(upper > lower)[:2]) or [0]
    costly = problem.route == "monte-carlo" or (growth is not None and growth.samples)
    shares = np.linspace(0, 1, {1: (201, 31), 2: (51, 17)}[len(shown)][costly])
    cost, rates, excess = np.empty((3, *[len(shares)] * len(shown)))
    for count, index in enumerate(np.ndindex(cost.shape)):
        report("drawing the landscape", count, cost.size)
        here = point.copy()
        here[shown] = shares[list(index)]
        model = problem.at(here)
        rates[index] = np.nan if growth is None else growth(model, problem.key)
        if fades and rates[index] <= 0:
            model = started(model, cleared=True)
        means = np.asarray(problem.means(model, problem.key))
        cost[index], excess[index] = means[0], ((means[1:] - limits) / units).max(initial=-1)
    return Landscape(
        labels=[controls.labels[k] for k in shown],
        axes=[lower[k] + (upper[k] - lower[k]) * shares for k in shown],
        cost=cost,
        growth=None if growth is None else rates,
        excess=excess,
        optimum=[float(lower[k] + (upper[k] - lower[k]) * point[k]) for k in shown],
        margin=0.0 if problem.limit is None else float(problem.limit.margin),
        disease_free=problem.limit is not None and bool(problem.limit.binding),
        others=len(shown) < int(np.count_nonzero(upper > lower)),
    )
