"""`optimize`: the constant controls with the least long-run cost.

The cost has a kink at λ = 0, where the optimum often lies and where a simulation never settles. So
there are two searches: one over the whole box, and one for the cheapest elimination, which is
smooth. The cheaper result wins.
"""

import dataclasses
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxepi.analysis.averages.request import Request
from jaxepi.analysis.threshold.result import INTERVAL
from jaxepi.backend.placement import pinned
from jaxepi.backend.threads import rehearsing
from jaxepi.backend.tracers import is_concrete, is_eager
from jaxepi.errors import InputError
from jaxepi.model.draws import GivenDraws, read_draws
from jaxepi.model.model import Model
from jaxepi.optim.constrained import Standings, finalists, survey, without_derivatives
from jaxepi.optim.minimise import minimise
from jaxepi.policy import checks
from jaxepi.policy.budget import check_budget
from jaxepi.policy.constant.cost import Limit, LongRunCost
from jaxepi.policy.constant.initial_states import forgets_outbreaks, started
from jaxepi.policy.constant.least_cost_at_limit import (
    NEAR,
    cheapest,
    cleared,
    cost_at_limit,
    is_on_limit,
    persists,
    with_envelope,
)
from jaxepi.policy.constant.request import Estimate, Task, read_task
from jaxepi.policy.constant.result import Policy
from jaxepi.policy.per_group import PerGroup
from jaxepi.policy.threshold_function import Growth

_COMPARISONS = 4
# Costs that differ by less than this share of the dearest start's count as equal.
_FLOOR = 1e-6


def optimize(
    model: Model,
    *,
    controls: Mapping[str, Sequence[float]],
    cost: object,
    budget: Mapping[str, float] | None = None,
    per_regime: Sequence[str] = (),
    per_group: PerGroup | None = None,
    key: Array | None = None,
    method: str | None = None,
    optimizer: optax.GradientTransformation | None = None,
    starts: int | None = None,
    steps: int = 200,
    tolerance: float | None = None,
    paths: int | None = None,
    until: float | None = None,
    dt: float | None = None,
    draws: GivenDraws | None = None,
) -> Policy:
    """The constant controls with the least long-run mean cost.

    Works under `jit` and `vmap`. The result's `cost` is differentiable in the other parameters;
    its `controls` count as constants.

    Args:
        model: Any declared model without space.
        controls: The bounds of each parameter that may be chosen, as in `{"p": [0, 2]}`.
        cost: An expression: the cost per unit of time.
        budget: Limits on the long-run means of flows or expressions, also per unit of time:
            `{"S -> V": 500}`.
        per_regime: Controls that take a value for each regime.
        per_group: Controls that take a value for each group of an axis, or of a list of axes, as
            in `{"p": "age"}`. Either bound of such a control may be a list or a table by label.
        key: The random key, if anything is simulated; by default that of seed 0.
        method: "exact" or "monte-carlo", for the cost. By default exact where that is possible.
        optimizer: An Optax optimiser to explore with, in place of Adam. It sees each control as
            a share of its range, and the cost in units of the best start's.
        starts: The number of starting points: 32 if exact, and 8 if simulated.
        steps: The most gradients for each start in each stage of the search.
        tolerance: A start stops when five steps gain less than this share of the cost.
        paths: The size of the search's sample; 64 by default.
        until: The length of a simulated path, of which the first quarter is burn-in.
        dt: The time step of a simulation. Both are chosen from the model's rates by default.
        draws: By parameter, an array whose first axis is the draws, such as a fit's `draws`. The
            cost and the budgets are then means over them.

    Returns:
        A `Policy`. Each of its `controls` is a number, or has the shape (regimes,) or (*groups,).

    Example:
        >>> scenario = jaxepi.load("sisv-policy")
        >>> best = jaxepi.optimize(scenario.model, **scenario.policy)
        >>> float(best.controls["p"]), round(float(best.cost), 3)
        (2.0, 20.098)
    """
    model, key = pinned((model, key))
    request = Request(key, tolerance, paths, until, dt, None)
    task = read_task(
        model,
        controls,
        cost,
        budget,
        per_regime,
        per_group,
        method,
        request,
        optimizer,
        starts,
        steps,
    )
    task = dataclasses.replace(task, draws=read_draws(model, draws, without=task.controls.names))
    try:
        growth = task.growth()
    except InputError:  # Imported cases, say. The cost needs no threshold.
        growth = None
    whole, gone = _problems(task, None if task.draws else growth)  # Draws smooth the kink out.
    has_exact_ending = whole.simulates and gone is not None and not gone.simulates
    with rehearsing(
        lambda: gone and cheapest(task, gone, task.starts(gone), insist=False),
        when=has_exact_ending and is_eager((model, key)),
    ):
        first = task.survey(whole)
        anywhere = minimise(whole, first, task.settings(whole, "optimising"))
    ends, judge = anywhere.points, whole
    ending, wins, interrupted = None, False, bool(anywhere.interrupted)
    try:
        if whole.route == "monte-carlo" and not interrupted:
            judge, anywhere = _refined(task, whole, anywhere)
            interrupted = bool(anywhere.interrupted)
        if gone is not None and growth is not None and not interrupted:
            if gone.route == "monte-carlo":
                gone = gone.but(dt=judge.dt)
            gone, ending = _ending(task, gone, growth, anywhere, ends)
        if ending is not None and gone is not None and gone.limit is not None:
            wins = _is_cheaper(task, judge, gone.limit, ending, anywhere)
            interrupted = bool(ending.interrupted)
    except KeyboardInterrupt:
        interrupted = True

    def if_endemic() -> tuple:
        model = whole.at(anywhere.point)
        model = started(model) if whole.route == "monte-carlo" else model
        estimate = task.estimate(whole, model, interrupted)
        if task.budget:
            estimate = with_envelope(judge, anywhere, estimate)
        return anywhere.point, estimate, anywhere.converged

    def if_gone() -> tuple:
        assert gone is not None and ending is not None
        return ending.point, cost_at_limit(task, gone, ending), ending.converged

    if is_concrete(wins) and not (wins or interrupted):
        check_budget(anywhere, task.budget, "policy", searched=True)
    if not is_concrete(wins):
        chosen = jax.tree.map(lambda a, b: jnp.where(wins, a, b), if_gone(), if_endemic())
    else:
        chosen = if_gone() if wins else if_endemic()
        if not (wins or interrupted) and ending is not None and whole.route == "monte-carlo":
            # Just above λ = 0 an outbreak returns so slowly that the search's paths can miss it.
            other = if_gone()
            wins = bool(ending.met and _clearly_below(other[1], chosen[1]))
            wins = wins and not persists(task, ending.point)
            chosen = other if wins else chosen
    point, estimate, converged = chosen
    converged = converged & (not interrupted) & task.keeps_budget(estimate)
    if judge.route == "monte-carlo" and judge.paths == 1 and task.request.until is None:
        # Without noise, a search that saw another cost than the true one was misled.
        seen, true, error = anywhere.costs[anywhere.best], estimate[0][0], estimate[1][0]
        converged &= wins | (
            jnp.abs(seen - true)
            <= 0.02 * jnp.abs(true) + 4 * error + _FLOOR * jnp.nanmax(jnp.abs(first.costs))
        )
    checks.warn_unless_converged(converged, interrupted)
    binds = ending is not None and wins & is_on_limit(ending)
    return task.report(judge, growth, point, estimate, converged, interrupted, wins, binds)


def _clearly_below(first: Estimate, second: Estimate) -> Array:
    return (first[0] + INTERVAL * jnp.hypot(first[1], second[1]) < second[0])[0]


def _problems(task: Task, growth: Growth | None) -> tuple[LongRunCost, LongRunCost | None]:
    """The cost everywhere, and that of an elimination if it is worth a search of its own."""
    whole = task.exact(extinct=False)
    if whole is None:
        whole = task.simulated()
        if task.model.declaration.counts:  # Chance ends the infection on both sides of λ = 0.
            return whole, None
        whole = whole.but(model=started(whole.model, established=True))
    elif task.request.until is not None:
        raise InputError(
            "until has no effect, as this long-run cost is exact. For a finite horizon choose a "
            "schedule, by giving intervals too."
        )
    if growth is None or whole.route == "stateless" or not forgets_outbreaks(task.model):
        return whole, None
    limit = task.limit(growth, 0.0)
    if gone := task.exact(extinct=True):
        return whole, gone.but(limit=limit)
    if whole.route != "monte-carlo":
        return whole, None
    # With the limit in place but idle, both searches run one program.
    gone = cleared(whole.but(limit=limit))
    return whole if growth.samples else whole.but(limit=limit), gone


def _refined(
    task: Task, problem: LongRunCost, anywhere: Standings
) -> tuple[LongRunCost, Standings]:
    """The finalists, moved again on longer paths with the step that suits the best one."""
    assert problem.until is not None and problem.dt is not None
    dt, until, _ = task.plan(problem, anywhere.point)
    if not problem.model.declaration.counts:  # Their steps are too short for paths of this length.
        until = jnp.clip(until, 4 * problem.until, 16 * problem.until)
    # A path without noise that starts at rest gains nothing from its length.
    enough = task.request.until or (problem.troughs and problem.paths == 1)
    problem = problem.but(dt=dt, until=problem.until if enough else until)
    settings = task.settings(problem, "refining")
    ended = minimise(problem, survey(problem, finalists(anywhere)), settings, explore=False)
    return task.within_budget(problem, ended, started(problem.at(ended.point)), settings)


def _ending(
    task: Task, gone: LongRunCost, growth: Growth, anywhere: Standings, ends: Array
) -> tuple[LongRunCost, Standings | None]:
    if not gone.simulates:
        return cheapest(task, gone, task.starts(gone), insist=False)
    # A simulated search is dear: go on from the starts that came close to ending the disease, or
    # else from one that ended it before it moved.
    starts, unit = _near_limit(task, growth, ends.at[anywhere.best].set(anywhere.point))
    if is_concrete(starts) and np.isnan(starts).all():
        starts = np.array(_near_limit(task, growth, jnp.asarray(task.starts(gone)))[0])
        starts[np.flatnonzero(np.isfinite(starts[:, 0]))[:-1]] = np.nan
    if is_concrete(starts) and np.isnan(starts).all():
        return gone, None
    return cheapest(task, gone, starts, insist=False, unit=unit)


def _near_limit(task: Task, growth: Growth, points: Array) -> tuple[Array, Array]:
    model = without_derivatives(task.model)
    rates = jnp.stack([growth(task.controls.apply(model, point), task.key(0)) for point in points])
    corners = jnp.stack([growth(corner, task.key(0)) for corner in task.controls.corners(model)])
    unit = jnp.nanmax(jnp.abs(corners))
    return _distinct(points, rates < NEAR * unit), unit


@jax.jit
def _distinct(points: Array, wanted: Array) -> Array:
    alike = jnp.abs(points[:, None] - points).max(axis=-1) < 0.1
    repeated = jnp.tril(alike & wanted, -1).any(axis=1)
    return jnp.where((wanted & ~repeated)[:, None], points, jnp.nan)


def _is_cheaper(
    task: Task, whole: LongRunCost, limit: Limit, ending: Standings, anywhere: Standings
) -> Array | bool:
    """Whether the elimination beats the other search, or is where that was heading."""
    whole = without_derivatives(whole)
    costs = [ending.costs[ending.best], anywhere.costs[anywhere.best]]
    if whole.route == "monte-carlo":
        keys = jax.random.split(task.key(2), _COMPARISONS if whole.paths > 1 else 1)
        models = cleared(whole).at(ending.point), whole.at(anywhere.point)
        costs = [sum(whole.means(model, key)[0] for key in keys) for model in models]
    model = task.controls.apply(without_derivatives(task.model), anywhere.point)
    rate = limit.growth(model, task.key(0)) / limit.unit
    wins = _prefers(costs[0], costs[1], ending, anywhere, rate, whole.route == "monte-carlo")
    return wins and not persists(task, ending.point) if is_concrete(wins) else wins


@jax.jit
def _prefers(
    gone: Array, other: Array, ending: Standings, anywhere: Standings, rate: Array, simulated: Array
) -> Array:
    # On the kink itself the elimination wins a tie, since it stops a little short of its limit.
    near = jnp.finfo(gone.dtype).eps ** 0.5
    rounding = jnp.where(rate < 10 * near, 10 * near * jnp.abs(other), 0)
    # Below the threshold, a simulated cost differs from the disease-free one only by a transient.
    # Just above it, no path is long enough to tell.
    cheaper = (gone <= other + rounding) | (simulated & (rate <= 1e-4))
    return (cheaper | ~anywhere.is_feasible) & ending.is_feasible
