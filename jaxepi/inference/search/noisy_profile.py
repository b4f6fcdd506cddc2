"""The profile interval of a likelihood that a particle filter estimates.

It is the Monte Carlo adjusted profile of Ionides, Bretó, Park, Smith and King (2017). The noisy
heights are smoothed, and the usual fall of 1.92 grows by the error in the place of their peak.
"""

import math

import numpy as np

from jaxepi.inference.likelihood.replicates import pooled
from jaxepi.inference.search.intervals import Z95, covariance
from jaxepi.inference.search.maximum import Optimum, Search
from jaxepi.inference.search.profile import Ridge
from jaxepi.optim.scoring import Foothold, step_up
from jaxepi.progress import report

# The walk to each side, in standard errors: its first stride, and how the later ones grow.
_STRIDE, _GROWTH, _MOST_POINTS = 0.4, 1.3, 22
# It ends at the second point in a row that is this far below the top.
_FAR_FALL = 3.0
_FILTERS, _NEIGHBOURS = 4, 9


def _height(search: Search, point: np.ndarray) -> Ridge:
    """From filters of its own, since the best of a search is too high by its luck."""
    return Ridge(point, float(pooled(search.values(np.tile(point, (_FILTERS, 1))), np)[0]))


def _side(search: Search, optimum: Optimum, top: Ridge, k: int, sign: int) -> list[Ridge]:
    matrix, free = covariance(optimum), np.arange(len(top.point)) != k
    sizes, axes = np.linalg.eigh(optimum.information[np.ix_(free, free)])
    others = Foothold(top.point, np.eye(len(free))[:, free] @ axes / np.sqrt(np.maximum(sizes, 2)))
    stride = sign * _STRIDE * min(math.sqrt(matrix[k, k]), 1)
    # Each point starts where the ridge so far is heading.
    heading, walk = np.clip(matrix[k] / matrix[k, k], -3, 3), [top]
    while len(walk) <= _MOST_POINTS:
        report("profiling", (sign > 0) + len(walk) / (_MOST_POINTS + 1), 2)
        others = others._replace(point=walk[-1].point + stride * heading)
        if not search.lower[k] <= others.point[k] <= search.upper[k]:
            break
        for share in (0.8, 0.5) if free.any() else ():
            others = step_up(search.terms, others, search.lower, search.upper, share)
        walk.append(_height(search, others.point))
        back = walk[max(len(walk) - 4, 0)].point
        heading = (heading + (others.point - back) / (others.point[k] - back[k])) / 2
        falls = [max(ridge.height for ridge in walk) - ridge.height for ridge in walk[-2:]]
        if min(falls) > _FAR_FALL or falls[-1] > 4 * _FAR_FALL:
            break
        stride *= _GROWTH if len(walk) > 6 else 1
    return walk[1:]


def _local_quadratic(x: np.ndarray, y: np.ndarray, at: float) -> tuple[np.ndarray, np.ndarray]:
    """Its coefficients in powers of x − at, with tricube weights, and their covariance."""
    distance = np.abs(x - at)
    reach = 1.2 * np.sort(distance)[min(max(_NEIGHBOURS, 3 * len(x) // 4), len(x)) - 1]
    weights = np.maximum(1 - (distance / reach) ** 3, 0) ** 3
    powers = np.vander(x - at, 3, increasing=True)
    smoother = np.linalg.pinv(powers.T * weights @ powers) @ (powers.T * weights)
    coefficients = smoother @ y
    freedom = weights @ np.sum((np.eye(len(x)) - powers @ smoother) ** 2, axis=1)
    variance = weights @ (y - powers @ coefficients) ** 2 / max(freedom, 1e-9)
    return coefficients, variance * smoother @ smoother.T


def adjusted_interval(x: np.ndarray, y: np.ndarray) -> tuple[float, float, float]:
    """From heights `y` at ascending `x`: the lower end, the peak and the upper end."""
    grid = np.interp(np.linspace(0, len(x) - 1, 40 * len(x)), np.arange(len(x)), x)
    smooth = np.array([_local_quadratic(x, y, at)[0][0] for at in grid])
    peak = grid[smooth.argmax()]
    (_, _, bend), errors = _local_quadratic(x, y, peak)
    # The peak's variance is that of the slope over (2 bend)². A flat profile has no peak to miss.
    missed = min(errors[1, 1] / (4 * max(-bend, 1e-12)), 0.5 + 4 * errors[0, 0])
    inside = np.flatnonzero(smooth > smooth.max() - Z95**2 * (0.5 + missed))
    lower = -math.inf if inside[0] == 0 else grid[inside[0] - 1 : inside[0] + 1].mean()
    upper = math.inf if inside[-1] == len(grid) - 1 else grid[inside[-1] : inside[-1] + 2].mean()
    return float(lower), float(peak), float(upper)


def with_noisy_profile(search: Search, optimum: Optimum, k: int) -> Optimum:
    top = _height(search, optimum.point)
    below, above = (_side(search, optimum, top, k, sign) for sign in (-1, 1))
    walk = [*below[::-1], top, *above]
    x, y = np.array([(ridge.point[k], ridge.height) for ridge in walk]).T
    # Where the likelihood is 0 or the model fails, it is enough to know that this is far outside.
    lower, peak, upper = adjusted_interval(x, np.maximum(y, y.max() - 5 * _FAR_FALL))
    if not lower <= top.point[k] <= upper:
        optimum = optimum._replace(point=walk[np.abs(x - peak).argmin()].point, converged=False)
    return optimum._replace(ranges={**optimum.ranges, k: (lower, upper)})
