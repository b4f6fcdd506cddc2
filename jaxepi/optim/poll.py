"""A look around a point without gradients, which sees the jumps and valleys that they miss."""

import enum
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxepi.backend.tracers import is_eager
from jaxepi.backend.types import AnyArray, Numeric
from jaxepi.progress import report

# With more coordinates than this, neighbours move together.
MOST_GROUPS = 32


class Reach(enum.IntEnum):
    """How many values each coordinate is tried at."""

    NEAR = 0
    AROUND = 1
    EVERYWHERE = 2


# Each move takes x to factor·x + shift. Factors find the scale of an answer under generous bounds.
_MOVES = {
    Reach.NEAR: [(1, 0.03), (1, -0.03)],
    Reach.AROUND: [
        *((1, shift) for shift in (0.2, -0.2, 0.003, -0.003)),
        *((factor, 0) for factor in (0, 0.5, 0.9, 1.1, 2)),
        (0, 1),
    ],
    Reach.EVERYWHERE: [
        *((factor, 0) for factor in (0.99, 1.01, 0.999, 1.001)),
        *((0, share) for share in (*np.arange(1, 32) / 32, *np.logspace(-9, -2, 15))),
    ],
}


def groups(size: int) -> np.ndarray:
    """For each set of coordinates that move together, a row that marks them."""
    count = min(size, MOST_GROUPS)
    return np.arange(size) * count // size == np.arange(count)[:, None]


def poll(
    value_at: Callable[[AnyArray], Numeric],
    point: Float[AnyArray, " size"],
    least_gain: Numeric,
    reach: Reach,
) -> tuple[Float[AnyArray, " size"], Array | bool]:
    """Move all coordinates of a point in the unit box, then each in turn, and keep what pays.

    Returns the point reached, and whether any move lowered the value by more than `least_gain`.
    """
    marks = groups(len(point))
    marks = np.vstack([marks.any(axis=0), marks]) if len(marks) > 1 else marks

    def moves(up_to: Reach) -> np.ndarray:
        listed = [move for level in Reach if level <= up_to for move in _MOVES[level]]
        return np.array(listed, point.dtype).T[..., None]

    if not is_eager((point, least_gain)):
        factors, shifts = moves(reach)
        trials = jnp.where(marks[:, None], jnp.clip(factors * point + shifts, 0, 1), point)
        trials = jnp.vstack([point, trials.reshape(-1, len(point))])
        values = jnp.nan_to_num(lax.map(value_at, trials), nan=jnp.inf, posinf=jnp.inf)
        gains = values.min() < values[0] - least_gain
        return jnp.where(gains, trials[values.argmin()], point), gains

    point = np.asarray(point)
    value, gains = float(value_at(point)), False
    for count, mark in enumerate(marks):
        report("checking the answer", count, len(marks))
        factors, shifts = moves(reach if count else max(reach, Reach.AROUND))
        trials = np.unique(np.where(mark, np.clip(factors * point + shifts, 0, 1), point), axis=0)
        for trial in trials[(trials != point).any(axis=1)]:
            if (tried := float(value_at(trial))) < value - least_gain:
                point, value, gains = trial, tried, True
    return point, gains
