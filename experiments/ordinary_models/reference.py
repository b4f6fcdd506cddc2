"""Paths, λ, R0, derivatives and optima of a recipe, by SciPy and NumPy alone."""

import itertools
import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from scipy import integrate, optimize

from experiments.ordinary_models.recipe import Function, Recipe

Pool = tuple[str, ...]
# As a share of the population: what counts as nobody, and the infection of the linear model.
_NOBODY, _RARE = 1e-11, 1e-30


def _view(recipe: Recipe, time: float, state: np.ndarray) -> SimpleNamespace:
    view = SimpleNamespace(**recipe.values, t=time)
    vars(view).update(zip(recipe.initial, state.tolist(), strict=False))
    for name, formula in recipe.formulas.items():
        setattr(view, name, formula.value(view))
    return view


def initial_state(recipe: Recipe) -> np.ndarray:
    values = SimpleNamespace(**recipe.values)
    return np.array([term.value(values) for term in recipe.initial.values()], float)


def _edges(recipe: Recipe, start: float, end: float) -> list[float]:
    """The two ends, and every time between them at which a rate jumps."""
    jumps = [date(SimpleNamespace(**recipe.values)) for date in recipe.dates]
    if period := recipe.period:
        cycles = range(math.floor(start / period), math.ceil(end / period))
        jumps += [cycle * period + phase for cycle in cycles for phase in recipe.phases]
    return sorted({start, end, *(time for time in jumps if start + 1e-8 < time < end - 1e-8)})


def _arrivals(recipe: Recipe, view: SimpleNamespace, names: Pool) -> float:
    return sum(flow.rate.value(view) for flow in recipe.flows if flow.target in names)


def _drift(recipe: Recipe, view: SimpleNamespace, empty: set[Pool]) -> list[float]:
    """An empty pool passes on those who arrive, and nobody else."""
    change = dict.fromkeys([*recipe.initial, None], 0.0)
    for flow in recipe.flows:
        if flow.pool not in empty:
            rate = flow.rate.value(view)
        else:
            rate = _arrivals(recipe, view, (flow.source,)) if flow.source in flow.pool else 0.0
        change[flow.source] -= rate
        change[flow.target] += rate
    return [change[name] for name in recipe.initial]


def _smooth_stretch(
    recipe: Recipe,
    state: np.ndarray,
    span: tuple[float, float],
    cost: Function | None,
    frozen: bool = False,
) -> list[integrate.OdeSolution]:
    """Between two jumps in time, restarted wherever a pool runs out or begins to fill."""
    (start, end), size, names = span, recipe.values["N0"], list(recipe.initial)

    def view(time: float, state: np.ndarray) -> SimpleNamespace:
        inside = min(max(time, span[0] + 1e-9), end - 1e-9)
        return _view(recipe, span[0] if frozen else inside, state)

    def slope(time: float, state: np.ndarray) -> list[float]:
        now = view(time, state)
        return [*_drift(recipe, now, empty), cost(now) if cost else 0.0]

    def held(pool: Pool, _: float, state: np.ndarray) -> float:
        return sum(state[names.index(name)] for name in pool) - _NOBODY * size

    def spare(pool: Pool, time: float, state: np.ndarray) -> float:
        return recipe.values[recipe.capacities[pool]] - _arrivals(recipe, view(time, state), pool)

    def event(pool: Pool) -> Callable[[float, np.ndarray], float]:
        def watched(time: float, state: np.ndarray) -> float:
            return (spare if pool in empty else held)(pool, time, state)

        watched.terminal, watched.direction = True, -1
        return watched

    pools, pieces = list(recipe.capacities), []
    empty = {p for p in pools if held(p, start, state) <= 0 < spare(p, start, state)}
    while start < end:
        solved = integrate.solve_ivp(
            slope,
            (start, end),
            state,
            method="LSODA" if frozen else "DOP853",
            rtol=1e-10,
            atol=(1e-13 if frozen else 1e-17) * size,
            # So that no short spell of a full queue falls within one step.
            max_step=2.0 if pools and not frozen else np.inf,
            events=[event(pool) for pool in pools],
            dense_output=True,
        )
        if not solved.success or len(pieces) > 100:
            raise RuntimeError(f"the reference failed at t = {solved.t[-1]}: {solved.message}")
        pieces.append(solved.sol)
        start, state = solved.t[-1], solved.y[:, -1].copy()
        for pool, times in zip(pools, solved.t_events, strict=True):
            if len(times):
                empty ^= {pool}
                state[[names.index(name) for name in pool]] = 0
    return pieces


def solve(
    recipe: Recipe, times: np.ndarray, state: np.ndarray | None = None, cost: Function | None = None
) -> np.ndarray:
    """Shape (times, compartments + 1). The last column is the integral of `cost`."""
    state = np.append(initial_state(recipe) if state is None else state, 0)
    pieces = []
    for span in itertools.pairwise(_edges(recipe, times[0], times[-1])):
        pieces += _smooth_stretch(recipe, state, span, cost)
        state = pieces[-1](span[1])
    owners = np.searchsorted([piece.t_max for piece in pieces], times)
    return np.array([pieces[k](time) for k, time in zip(owners, times, strict=True)])


def paths(recipe: Recipe) -> dict[str, np.ndarray]:
    """Each compartment at `recipe.times`."""
    return dict(zip(recipe.initial, solve(recipe, recipe.times).T, strict=False))


def _settled(recipe: Recipe) -> tuple[float, np.ndarray]:
    """A time after every date, and the state that a population without infection tends to."""
    healthy, size = recipe.replace(I0=0.0), recipe.values["N0"]
    late = math.ceil(recipe.until / (recipe.period or 1)) * (recipe.period or 1)
    state = solve(healthy, np.array([0, late]))[-1]
    # The clock is stopped. The run ends at rest, where a stiff solver would stall on rounding.
    for end in late + 4.0 ** np.arange(3, 12):
        before, state = state, _smooth_stretch(healthy, state, (late, end), None, True)[-1](end)
        if np.abs(state - before).max() < 1e-9 * size:
            break
    state = state[:-1]
    if recipe.cycling:
        # A period's map x → x + r + A (x' − x) is affine, so its powers sum by doubling.
        index = [list(recipe.initial).index(name) for name in recipe.cycling]
        ends = np.array([late, late + recipe.period])
        starts = [state, *(state + size * np.eye(len(state))[index])]
        first, *moved = (solve(healthy, ends, start)[-1, index] for start in starts)
        power, shift = (np.array(moved) - first).T / size, first - state[index]
        for _ in range(14):
            power, shift = power @ power, shift + power @ shift
        state[index] += shift
    return late, np.where(state > 100 * _NOBODY * size, state, 0)


def _linear(recipe: Recipe, time: float, state: np.ndarray) -> np.ndarray:
    """The matrices of new infections and of all other flows, for a rare infection."""
    carriers, rare = recipe.carriers, _RARE * recipe.values["N0"]
    matrices = np.zeros((2, len(carriers), len(carriers)))
    view = _view(recipe, time, state)
    vars(view).update(dict.fromkeys(carriers, 0.0))
    flows = [flow for flow in recipe.flows if flow.source in carriers or flow.target in carriers]
    for column, name in enumerate(carriers):
        setattr(view, name, rare)
        for flow in flows:
            rate = flow.rate.value(view) / rare
            for end, sign in ((flow.source, -1), (flow.target, 1)):
                if rate and end in carriers:
                    matrices[0 if flow.new else 1, carriers.index(end), column] += sign * rate
        setattr(view, name, 0.0)
    return matrices


def _rightmost(matrix: np.ndarray) -> float:
    return float(np.linalg.eigvals(matrix).real.max())


def _exponentials(matrices: np.ndarray) -> np.ndarray:
    """By a series and squaring. SciPy's `expm` would wake the BLAS threads for each small one."""
    result = identity = np.eye(matrices.shape[-1])
    for order in range(8, 0, -1):
        result = identity + matrices @ result / (256 * order)
    return np.linalg.matrix_power(result, 256)


def initial_growth(recipe: Recipe) -> float:
    """The growth rate of a rare infection at the start, with the infected counted as healthy."""
    return _rightmost(_linear(recipe, 0.0, initial_state(recipe.replace(I0=0.0))).sum(axis=0))


class Threshold(NamedTuple):
    growth: float
    r0: float


def threshold(recipe: Recipe) -> Threshold:
    """λ and R0 in the long run. With a period they are Floquet's exponent and Bacaër's number."""
    late, state = _settled(recipe)
    if recipe.period is None:
        new, other = _linear(recipe, late, state)
        return Threshold(_rightmost(new + other), _rightmost(new @ np.linalg.inv(-other)))

    spans = itertools.pairwise(_edges(recipe, late, late + recipe.period))
    cuts = np.unique([t for a, b in spans for t in np.linspace(a, b, max(round(b - a), 16) + 1)])
    widths = np.diff(cuts)[:, None, None]
    nodes = cuts[:-1, None] + widths[:, 0] * (0.5 + np.array([-1, 1]) * math.sqrt(3) / 6)
    states = solve(recipe, np.append(late, nodes), state)[1:]
    matrices = np.array([_linear(recipe, *at) for at in zip(nodes.flat, states, strict=True)])

    def exponent(divisor: float) -> float:
        """By Magnus's method of order 4, with new infections divided by `divisor`."""
        rates = matrices[:, 0] / divisor + matrices[:, 1]
        a, b = rates[::2] * widths, rates[1::2] * widths
        monodromy, logs = np.eye(len(recipe.carriers)), 0.0
        for step in _exponentials((a + b) / 2 + math.sqrt(3) / 12 * (b @ a - a @ b)):
            monodromy = step @ monodromy
            largest = np.abs(monodromy).max()
            monodromy, logs = monodromy / largest, logs + math.log(largest)
        return (logs + math.log(_rightmost(monodromy))) / recipe.period

    new, other = matrices.mean(axis=0)
    averaged = _rightmost(new @ np.linalg.inv(-other))
    if averaged < 1e-7:
        return Threshold(exponent(1), 0.0)
    return Threshold(exponent(1), optimize.brentq(exponent, averaged / 5, averaged * 5, rtol=1e-10))


def derivative(function: Callable[[Recipe], float], recipe: Recipe, name: str) -> float:
    """By a central difference in one parameter."""
    value = recipe.values[name]
    below, above = (function(recipe.replace(**{name: value * (1 + h)})) for h in (-1e-4, 1e-4))
    return (above - below) / (2e-4 * value)


def total_cost(recipe: Recipe, cost: Function) -> float:
    return float(solve(recipe, recipe.times[[0, -1]], cost=cost)[-1, -1])


def least_cost(
    recipe: Recipe, cost: Function, name: str, bounds: tuple[float, float]
) -> tuple[float, float]:
    """The best value of one control and its cost: a grid, and then Brent's method near its best."""

    def total(value: float) -> float:
        return total_cost(recipe.replace(**{name: value}), cost)

    grid = np.linspace(*bounds, 13)
    costs = [total(value) for value in grid]
    best = int(np.argmin(costs))
    near = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = optimize.minimize_scalar(total, bounds=near, options={"xatol": 1e-4 * np.ptp(bounds)})
    return (found.x, found.fun) if found.fun < costs[best] else (grid[best], costs[best])
