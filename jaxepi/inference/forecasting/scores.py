"""The weighted interval score, and the flat forecast that others are measured against."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxepi.errors import InputError

# Those of the forecast hubs.
HUB_LEVELS = (0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99)
_WALKS = 20_000


def wis(
    quantiles: Float[ArrayLike, "levels *shape"],
    truth: Float[ArrayLike, "*shape"],
    levels: Sequence[float] = HUB_LEVELS,
) -> Float[np.ndarray, "*shape"]:
    """The weighted interval score of a forecast (Bracher et al. 2021). Lower is better.

    It is in the units of the data. For a forecast of one sure value, it is the distance to that.

    Args:
        quantiles: The forecast, with the levels as its first axis.
        truth: What was then observed, in the shape of the other axes.
        levels: The probabilities of the quantiles; by default the 23 of the forecast hubs.

    Returns:
        A score for each value of `truth`.

    Example:
        >>> float(jaxepi.wis([60, 80, 100], 70, levels=[0.25, 0.5, 0.75]))
        10.0
    """
    quantiles, truth = np.asarray(quantiles, float), np.asarray(truth, float)
    if quantiles.shape != (len(levels), *truth.shape):
        raise InputError(
            f"quantiles has the shape {quantiles.shape}, but {len(levels)} levels and this truth "
            f"need {(len(levels), *truth.shape)}."
        )
    shares = np.reshape(levels, (-1, *[1] * truth.ndim))
    return 2 * np.mean(((truth < quantiles) - shares) * (quantiles - truth), axis=0)


def flat_baseline(
    history: Float[np.ndarray, " periods"], ahead: int, random: np.random.Generator
) -> Float[np.ndarray, "levels ahead"]:
    """The hubs' baseline: the last value, and for each period a past change with a random sign.

    `history` has NaN for a period without a value. A series that was never negative stays so.
    """
    seen, changes = np.flatnonzero(~np.isnan(history)), np.diff(history)
    if not seen.size:
        return np.full((len(HUB_LEVELS), ahead), np.nan)
    changes = changes[~np.isnan(changes)]
    changes = np.append(changes, -changes) if changes.size else np.zeros(1)
    moved, columns = np.zeros(_WALKS), []
    for step in range(seen[-1] + 1 - len(history), ahead):
        moved = moved + random.permutation(np.resize(random.permutation(changes), _WALKS))
        if step >= 0:
            columns.append(np.quantile(np.append(moved, -moved), HUB_LEVELS))
    quantiles = history[seen[-1]] + np.stack(columns, axis=1)
    return np.maximum(quantiles, 0) if history[seen].min() >= 0 else quantiles
