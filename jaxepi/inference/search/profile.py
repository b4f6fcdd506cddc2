"""Profile intervals of an exact likelihood.

A parameter is moved to either side, with the others fitted anew, until the log-likelihood has
fallen by 1.92. A date, or anything else that moves a jump, always gets one: the likelihood has a
corner or a step wherever the jump passes a row of the data, and the curvature there says nothing.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.inference.search.intervals import Z95, covariance
from jaxepi.inference.search.maximum import Optimum, Search
from jaxepi.progress import report

_FALL = Z95**2 / 2
# The walk goes on to this fall, since beyond a step the likelihood may rise again.
_FAR_FALL = 3 * _FALL
_GROWTH, _BISECTIONS, _RESTARTS = 1.6, 6, 6
# A gain in the log-likelihood that is worth starting again for.
_GAIN = 0.01


class Ridge(NamedTuple):
    """The best point with one coordinate held, and its log-likelihood."""

    point: np.ndarray
    height: float


def _best_with(search: Search, optimum: Optimum, point: np.ndarray, free: np.ndarray) -> Ridge:
    """Maximise over the `free` coordinates, in units in which the curvature is about 1."""
    from scipy.optimize import minimize  # Slow to import, and most fits need no profile.

    curvatures, axes = np.linalg.eigh(optimum.information[np.ix_(free, free)])
    basis = np.eye(len(point))[:, free] @ (axes / np.sqrt(np.maximum(np.abs(curvatures), 1)))
    met = []

    def depth(shift: np.ndarray) -> tuple[float, np.ndarray]:
        trial = np.clip(point + basis @ shift, search.lower, search.upper)
        (value,), (slope,) = search.gradients(trial[None])
        met.append(Ridge(trial, value))
        return min(-value, 1e30), -slope @ basis

    if free.any():
        options = {"gtol": 0.02, "maxiter": 25}
        minimize(depth, np.zeros(free.sum()), jac=True, method="BFGS", options=options)
    else:
        depth(np.empty(0))
    return max(met, key=lambda ridge: ridge.height)


def _side(search: Search, optimum: Optimum, top: Ridge, k: int, sign: int) -> tuple[Ridge, Ridge]:
    """The end of the interval on one side, at infinity if it has none, and the best point met."""
    free = np.arange(len(top.point)) != k
    limit = (search.upper if sign > 0 else search.lower)[k]

    def moved(ridge: Ridge, place: float) -> Ridge:
        return _best_with(search, optimum, np.where(free, ridge.point, place), free)

    walk, offset = [top], np.clip(0.3 * math.sqrt(covariance(optimum)[k, k]), 1e-3, 0.1)
    while walk[-1].height > top.height - _FAR_FALL and sign * (limit - walk[-1].point[k]) > 0:
        walk.append(moved(walk[-1], top.point[k] + sign * offset))
        offset *= _GROWTH
        if np.isclose(walk[-1].point[k], limit):
            break
    level = top.height - _FALL
    last = max(j for j, ridge in enumerate(walk) if ridge.height > level)
    inside = walk[last]
    if last == len(walk) - 1:
        end = Ridge(np.where(free, inside.point, sign * np.inf), inside.height)
    else:
        outside = walk[last + 1]
        for _ in range(_BISECTIONS):
            walk.append(middle := moved(inside, (inside.point[k] + outside.point[k]) / 2))
            inside, outside = (middle, outside) if middle.height > level else (inside, middle)
        share = 1 if search.rough[k] else (inside.height - level) / (inside.height - outside.height)
        place = inside.point[k] + share * (outside.point[k] - inside.point[k])
        end = Ridge(np.where(free, inside.point, place), level)
    return end, max(walk, key=lambda ridge: ridge.height)


def with_profiles(search: Search, optimum: Optimum, chosen: Sequence[int]) -> Optimum:
    """`optimum` with the intervals of these coordinates. One that meets a higher point moves on."""
    for attempt in range(_RESTARTS + 1):
        top = Ridge(optimum.point, search.gradients(optimum.point[None])[0][0])
        ranges, highest = dict(optimum.ranges), top
        for done, k in enumerate(k for k in chosen if k not in optimum.ranges):
            report("profiling", done, len(chosen))
            (below, left), (above, right) = (_side(search, optimum, top, k, s) for s in (-1, 1))
            ranges[k] = below.point[k], above.point[k]
            highest = max(highest, left, right, key=lambda ridge: ridge.height)
        settled = highest.height < top.height + 5 * _GAIN
        if settled or attempt == _RESTARTS:
            return optimum._replace(ranges=ranges, converged=optimum.converged and settled)
        optimum = search.exact(highest.point[None])
        optimum = profiled(search, optimum) if search.rough.any() else optimum
    return optimum


def profiled(search: Search, optimum: Optimum) -> Optimum:
    """`optimum` with the intervals of its rough coordinates, and a covariance to match them."""
    rough = search.rough
    ends: dict[int, list[Ridge]] = {}
    top, settled = _best_with(search, optimum, optimum.point, ~rough), False
    for attempt in range(_RESTARTS + 1):
        highest = top
        for done, k in enumerate(np.flatnonzero(rough).tolist()):
            report("finding the intervals", done, int(rough.sum()))
            sides = [_side(search, optimum, top, k, sign) for sign in (-1, 1)]
            ends[k] = [end for end, _ in sides]
            highest = max(highest, *(best for _, best in sides), key=lambda ridge: ridge.height)
        settled = highest.height < top.height + _GAIN
        if settled or attempt == _RESTARTS or search.interrupted:
            break
        optimum = search.polish(highest.point)
        top = _best_with(search, optimum, optimum.point, ~rough)

    smooth = search.polish(top.point, ~rough) if not rough.all() else None
    point = smooth.point if smooth else top.point
    matrix = _covariance(ends, point, rough, covariance(smooth) if smooth else np.empty((0, 0)))
    ranges = {k: (below.point[k], above.point[k]) for k, (below, above) in ends.items()}
    converged = settled and math.isfinite(top.height) and (smooth is None or smooth.converged)
    return Optimum(point, np.linalg.inv(matrix), optimum.resolution, converged, ranges)


def _covariance(
    ends: dict[int, list[Ridge]], point: np.ndarray, rough: np.ndarray, given: np.ndarray
) -> np.ndarray:
    """That of the normal law with these ridges, and with `given` where the rough ones are held."""
    columns = []
    for k, sides in ends.items():
        below, above = (np.where(np.isfinite(e.point), e.point, point) for e in sides)
        width = sides[1].point[k] - sides[0].point[k]
        # Along the ridge, every coordinate follows the one that is moved by their regression.
        slopes = (above - below) / width
        slopes[k] = 1
        columns.append(slopes * np.clip(width / (2 * Z95), 1e-5, 10) ** 2)
    with_rough = np.stack(columns, axis=1)
    spreads = np.sqrt(np.diag(with_rough[rough]))
    sizes = np.outer(spreads, spreads)
    shares, axes = np.linalg.eigh((with_rough[rough] + with_rough[rough].T) / (2 * sizes))
    among = (axes * np.maximum(shares, 0.01)) @ axes.T * sizes
    with_rough[rough] = among
    matrix = with_rough @ np.linalg.solve(among, with_rough.T)
    matrix[np.ix_(~rough, ~rough)] += given
    return matrix
