"""Climbing a noisy log-likelihood by the method of scoring, from its values row by row.

Differences along each axis give every row's score. Their outer products add up to the information
(Berndt, Hall, Hall and Hausman 1974), so 2 passes for each coordinate buy a whole Newton step, and
nothing is differentiated. The axes then take the shape of that information. The differences are
kept a few times longer than the noise in a value, wherever the search is.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxepi.optim.noisy_quadratic import WIDEST

# For each point the term of each row, and last that of the prior. A pass that failed is not finite.
Terms = Callable[[Float[np.ndarray, "points size"]], Float[np.ndarray, "points rows"]]

# In the coordinates: the first differences, and the longest move.
_FIRST_WIDTH, _LONGEST = 0.03, 1.5
# Far from the top, the outer products overstate the curvature by as much as the fit is poor.
_STRIDES = np.array([0.3, 1, 2.5, 6, 15, 40])


class Foothold(NamedTuple):
    """A point on the way up. A column of `shape` is a step of one standard error."""

    point: np.ndarray
    shape: np.ndarray
    # The value before the last move, and the standard deviation of a value there.
    height: float = -np.inf
    noise: float = 1.0
    # What the last move was expected to gain.
    gain: float = np.inf

    @property
    def information(self) -> np.ndarray:
        return np.linalg.inv(self.shape @ self.shape.T)

    @property
    def is_near(self) -> bool:
        """Whether the last move was within what the noise and the skew of a likelihood explain."""
        return self.gain < 0.5 + 0.15 * self.shape.shape[1]


def first_foothold(point: np.ndarray) -> Foothold:
    return Foothold(point, _FIRST_WIDTH * np.eye(len(point)))


def _expansion(terms: Terms, at: Foothold) -> tuple[np.ndarray, np.ndarray, float, float] | None:
    """In units of `at.shape`: the slope and the curvature. Then the height and its noise."""
    size, lengths = at.shape.shape[1], np.linalg.norm(at.shape, axis=0)
    here = terms(np.tile(at.point, (3, 1)))
    if not len(here := here[np.isfinite(here).all(axis=1)]):
        return None
    noise = float(np.sqrt(here.var(axis=0, ddof=1).sum())) if len(here) > 1 else at.noise
    spans = np.minimum(max(1.5, 2.5 * noise), WIDEST / lengths)[:, None]
    shifts, middle = spans * at.shape.T, here.mean(axis=0)
    sides = terms(np.vstack([at.point + shifts, at.point - shifts])).reshape(2, size, -1)
    # Beside a region where the model fails, the difference is taken on one side.
    usable = np.isfinite(sides).all(axis=2, keepdims=True)
    above, below = np.where(usable, sides, middle)
    scores = (above - below) / (spans * np.maximum(usable.sum(axis=0), 1))
    curvature = scores[:, :-1] @ scores[:, :-1].T
    # Outer products miss the prior, and what only a row or two determine.
    bends = usable.all(axis=0) * (2 * middle - above - below) / spans**2
    own = np.maximum(np.diag(curvature) + np.maximum(bends[:, -1], 0), bends.sum(axis=1))
    np.fill_diagonal(curvature, np.where(np.any(usable, axis=(0, 2)), own, 16))
    return scores.sum(axis=1), curvature, float(middle.sum()), noise


def step_up(
    terms: Terms, at: Foothold, lower: np.ndarray, upper: np.ndarray, share: float = 1.0
) -> Foothold:
    """One move. Near the top, only this `share` of it and of the change in shape is taken."""
    if (expansion := _expansion(terms, at)) is None:
        return at._replace(height=-np.inf, gain=np.inf)
    slope, curvature, height, noise = expansion
    # The second term keeps the shape, and so the move, bounded along a flat direction.
    sizes, axes = np.linalg.eigh(curvature + at.shape.T @ at.shape / WIDEST**2)
    sizes = np.maximum(sizes, 1 / 9)
    step = axes @ (axes.T @ slope / sizes)
    move, gain = at.shape @ step, 0.5 * float(slope @ step)
    strides = np.array([share])
    if gain > 2 + 2 * noise:
        strides, share = _STRIDES, 1
    strides = np.unique(np.minimum(strides, _LONGEST / max(np.abs(move).max(), 1e-12)))
    trials = np.clip(at.point + strides[:, None] * move, lower, upper)
    heights = np.nan_to_num(terms(trials).sum(axis=1), nan=-np.inf, neginf=-np.inf)
    point = trials[heights.argmax()]
    if not heights.max() > height - 2 - 3 * noise:  # The quadratic was wrong, so trust it less far.
        point, sizes = at.point, 4 * np.maximum(sizes, 1)
    shape = at.shape @ (axes / np.sqrt(1 + share * (sizes - 1)))
    return Foothold(point, shape, height, noise, gain)


def ascent(terms: Terms, at: Foothold, lower: np.ndarray, upper: np.ndarray) -> Iterator[Foothold]:
    """Move after move, until the top is near, or the last few have gained nothing."""
    heights = []
    while True:
        yield (at := step_up(terms, at, lower, upper))
        heights.append(at.height)
        has_stalled = len(heights) > 6 and max(heights[-4:]) < max(heights[:-4]) + 0.5
        if (at.is_near and len(heights) > 2) or has_stalled or np.isinf(heights[-2:]).all():
            return
