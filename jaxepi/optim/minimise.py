"""A search that earns `converged`: it crosses the jumps of a cost, and has its answer checked.

A gradient is blind to a jump. So each is first blurred into a wide ramp, which narrows from one
search to the next. The answer is then compared with points around it, and the search goes on from
any that is better.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi.backend.tracers import is_eager
from jaxepi.backend.types import AnyArray, Numeric
from jaxepi.optim.constrained import (
    BoxProblem,
    Settings,
    Standings,
    search,
    survey,
    without_derivatives,
)
from jaxepi.optim.optax_steps import choose
from jaxepi.optim.poll import Reach, groups, poll

# The widths of a ramp, as shares of what is compared. The last is the margin that stays.
BLURS = (0.5, 0.1, 0.02, 0.004, 0.0008, 0.0002)
# How often the search goes on from a better point before it gives up.
_RESUMPTIONS = {Reach.NEAR: 6, Reach.AROUND: 8, Reach.EVERYWHERE: 24}


def sharpest(problem: BoxProblem) -> BoxProblem:
    """The problem with its narrowest ramps, if it has any jumps."""
    return problem.blurred(BLURS[-1]) or problem


def minimise(
    problem: BoxProblem, standings: Standings, settings: Settings, *, explore: bool = True
) -> Standings:
    """`search`, for any cost. Without `explore`, the starts are taken to be near the answer."""
    problem, standings = without_derivatives((problem, standings))
    sharp, starts = sharpest(problem), standings.points
    standings = search(sharp, standings, settings, explore=explore)
    jumps = sharp is not problem
    try:
        if jumps and explore and not standings.interrupted:
            # A wide ramp can also mislead, so the plain search keeps its say.
            narrowed = _narrowed(problem, starts, settings)
            if narrowed.interrupted:
                return standings._replace(interrupted=True)
            standings = choose(_merit(narrowed) < _merit(standings), narrowed, standings)
        if standings.interrupted:
            return standings
        for _ in range(_RESUMPTIONS[settings.reach]):
            least_gain = _least_gain(sharp, standings, settings)
            point, gains = _polled(sharp, standings, least_gain, settings.reach)
            if not is_eager((point, gains)):
                return standings._replace(settled=standings.settled & ~jnp.asarray(gains))
            if gains:
                points = jnp.asarray(standings.points).at[standings.best].set(point)
                standings = search(sharp, survey(sharp, points), settings, explore=False)
            elif jumps and (other := _toggled(sharp, standings, least_gain, settings)):
                standings = other
            else:
                return standings
            if standings.interrupted:
                return standings
    except KeyboardInterrupt:
        return standings._replace(interrupted=True)
    return standings._replace(settled=standings.settled & False)


def _narrowed(problem: BoxProblem, starts: Array, settings: Settings) -> Standings:
    def stage(points: Array, blur: Numeric) -> tuple[Array, Standings]:
        blurred = problem.blurred(blur) or problem
        ended = search(blurred, survey(blurred, points), settings, explore=False)
        return ended.points, ended

    if not is_eager((problem, starts)):
        stages = lax.scan(stage, starts, np.array(BLURS, starts.dtype))[1]
        return jax.tree.map(lambda leaf: leaf[-1], stages)
    points, ended = stage(starts, BLURS[0])
    for blur in BLURS[1:]:
        if not ended.interrupted:
            points, ended = stage(points, blur)
    return ended


def _merit(standings: Standings) -> Array:
    """The best start's cost; infinite if it breaks a constraint."""
    return jnp.where(standings.is_feasible, standings.costs[standings.best], jnp.inf)


def _least_gain(problem: BoxProblem, standings: Standings, settings: Settings) -> Numeric:
    """The fall in cost that the search's own tolerances do not explain."""
    eager = is_eager((problem, standings))
    _, costs, _, multipliers, _, best, *_ = jax.device_get(standings) if eager else standings
    share = max(10 * settings.tolerance, 1e-6, 100 * float(jnp.finfo(costs.dtype).eps))
    gain = share * abs(costs[best]) + 4 * settings.slack * multipliers[best].sum()
    if settings.key is None:
        return gain
    # Where a fixed sample is not continuous, a neighbour can be cheaper by luck.
    keys = jax.random.split(settings.key, 8)
    return gain + 5 * lax.map(lambda key: problem.measure(standings.point, key)[0], keys).std()


def _polled(
    problem: BoxProblem, standings: Standings, least_gain: Numeric, reach: Reach
) -> tuple[AnyArray, Array | bool]:
    def feasible_cost(point: AnyArray) -> Numeric:
        cost, excess = problem.measure(point, None)
        if is_eager(cost):
            return float(cost) if (np.asarray(excess) <= 0).all() else np.inf
        return jnp.where((excess <= 0).all(), cost, jnp.inf)

    return poll(feasible_cost, standings.point, least_gain, reach)


def _toggled(
    problem: BoxProblem, standings: Standings, least_gain: Numeric, settings: Settings
) -> Standings | None:
    """A better answer with one control switched off or on, and the others adapted to that."""
    if settings.reach < Reach.EVERYWHERE:
        return None
    point, count = np.asarray(standings.point), len(standings.points)
    on = point[point > 0].mean() if point.any() else 0.5
    trials = np.where(groups(len(point)), np.where(point > 0, 0, on), point).astype(point.dtype)
    trials = np.pad(trials, ((0, -len(trials) % count), (0, 0)), constant_values=np.nan)
    for starts in trials.reshape(-1, count, len(point)):
        other = search(problem, survey(problem, starts), settings, explore=False)
        if other.interrupted:
            return standings._replace(interrupted=True)
        if _merit(other) < _merit(standings) - least_gain:
            return other
    return None
