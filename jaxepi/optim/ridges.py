"""A search that follows ridges, such as that on which two waves of an epidemic are equally high.

The higher of two peaks has a kink. A backtracking search stalls there, and no move of a single
coordinate gains. Full BFGS with a weak Wolfe line search goes along it.
Bounds and constraints are further kinks, by exact penalties. It cannot be traced.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.optim.constrained import BoxProblem, Settings, Standings, survey
from jaxepi.optim.descent import evaluate
from jaxepi.optim.poll import poll
from jaxepi.progress import report

_WEIGHTS = (10.0, 1e3)
_TRIALS, _RESUMPTIONS = 20, 8
# A search starts this far from its point, since it cannot start on a kink.
_NUDGE = 2e-3
# The gain, as a share of the cost, at which the search goes on from a check.
_LEAST_GAIN = 1e-4

Sloped = Callable[[np.ndarray], tuple[float, np.ndarray]]


def _penalised(point: Array, args: tuple[BoxProblem, Array], _: Array | None) -> Array:
    problem, (scale, weight, slack) = args
    inside = jnp.where(point < 0, 0, jnp.where(point > 1, 1, point))
    cost, excess = problem.measure(inside, None)
    broken = jnp.maximum(excess + slack, 0).sum()
    return cost / scale + weight * broken + jnp.abs(point - inside).sum()


def _bfgs(function: Sloped, point: np.ndarray, settings: Settings) -> tuple[np.ndarray, bool]:
    """The end, and whether the search came to rest there."""
    (value, slope), size = function(point), len(point)
    inverse, values = np.eye(size) * 0.1 / max(float(np.linalg.norm(slope)), 1e-12), [value]
    for count in range(settings.steps):
        report(settings.task, count, settings.steps)
        direction = -inverse @ slope
        fall, short, long = slope @ direction, 0.0, np.inf
        if not fall < 0:
            return point, bool(np.isfinite(value))
        length, best = min(1, 0.5 / np.abs(direction).max()), None
        for _ in range(_TRIALS):
            tried, turned = function(point + length * direction)
            if not tried < value + 1e-4 * length * fall:
                long = length
            else:
                short, best = length, (tried, turned)
                if turned @ direction >= 0.5 * fall:
                    break
            length = (short + long) / 2 if np.isfinite(long) else 2 * length
        if best is None:
            return point, True
        move, change = short * direction, best[1] - slope
        point, (value, slope) = point + move, best
        if (curvature := move @ change) > 0:
            turn = np.eye(size) - np.outer(move, change) / curvature
            inverse = turn @ inverse @ turn.T + np.outer(move, move) / curvature
        values.append(value)
        earlier = values[-4 - size] if len(values) >= 4 + size else np.inf
        if earlier - value <= max(settings.tolerance, _LEAST_GAIN / 10) * abs(value):
            return point, True
    return point, False


def along_ridges(problem: BoxProblem, starts: Standings, settings: Settings) -> Standings:
    """The best end of all starts. It has settled if neither a poll nor a fresh start gains."""
    dtype, random = starts.points.dtype, np.random.default_rng(0)
    scale = float(np.nanmedian(np.abs(starts.costs))) or 1.0

    def merit(point: np.ndarray) -> tuple[float, float]:
        cost, excess = problem.measure(point.astype(dtype), None)
        if not np.isfinite(cost):
            return np.inf, np.inf
        return float(np.asarray(excess).max(initial=0)), float(cost)

    def descended(start: np.ndarray) -> tuple[np.ndarray, bool]:
        start = np.clip(start, _NUDGE, 1 - _NUDGE) + _NUDGE * random.uniform(-1, 1, len(start))
        end, rests = start, False
        for weight in _WEIGHTS:
            args = (problem, jnp.asarray([scale, weight, settings.slack], dtype))

            def function(point: np.ndarray, args: tuple = args) -> tuple[float, np.ndarray]:
                both = evaluate(_penalised, point[None].astype(dtype), args, None, jnp.int32(0))
                value, slope = (np.asarray(part, float)[0] for part in both)
                return (float(value), slope) if np.isfinite(slope).all() else (np.inf, 0 * point)

            end, rests = _bfgs(function, start, settings)
            end = np.clip(end, 0, 1)
            end = min(np.where(abs(end - end.round()) < 1e-4, end.round(), end), end, key=merit)
            if merit(end)[0] <= 0:
                break
        return end, rests

    def feasible_cost(point: np.ndarray | Array) -> float:
        excess, cost = merit(np.asarray(point))
        return cost if excess <= 0 else np.inf

    best, settled, interrupted = np.asarray(starts.point, float), False, None
    try:
        for start in np.asarray(starts.points, float):
            if np.isfinite(start).all():
                best = min(best, descended(start)[0], key=merit)
        for _ in range(_RESUMPTIONS):
            before, (again, rests) = merit(best), descended(best)
            least = max(_LEAST_GAIN, 10 * settings.tolerance) * max(abs(before[1]), 1e-3 * scale)
            best = poll(feasible_cost, min(best, again, key=merit), least, settings.reach)[0]
            best = np.asarray(best)
            excess, cost = merit(best)
            if excess >= 0.99 * before[0] and cost >= before[1] - least:
                settled = rests
                break
    except KeyboardInterrupt:
        interrupted = True
    points = np.full(starts.points.shape, np.nan, dtype)
    points[0] = best
    ended = survey(problem, points)
    return ended._replace(
        settled=jnp.full(len(points), settled),
        met=(ended.excess[0] <= 0).all(),
        interrupted=interrupted,
    )
