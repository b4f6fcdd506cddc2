"""Slopes from differences on common random numbers, where a path has no right derivative."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi.backend.tracers import is_concrete
from jaxepi.backend.types import AnyArray
from jaxepi.errors import InputError

# Each slope takes two runs for every value.
MAX_VALUES = 16
# Half the width of a difference, as a share of a range: wide enough to span many paths' jumps.
_DIFFERENCE = 0.02
WHOLE_PEOPLE = "a path of whole people"


def check_size(obstacle: str, size: int, cure: str) -> None:
    if size > MAX_VALUES:
        raise InputError(
            f"{obstacle} has no gradient, and without one at most {MAX_VALUES} values can "
            f"be chosen, not {size}. {cure}"
        )


def by_differences(
    measure: Callable[[AnyArray], tuple[Array, Array]], point: AnyArray
) -> tuple[Array, Array]:
    """The cost and the excess at a point of the unit box, with slopes in that point."""
    if is_concrete(point):
        return measure(point)
    size = len(point)
    here, moves = lax.stop_gradient(point), _DIFFERENCE * np.eye(size, dtype=point.dtype)
    above, below = jnp.minimum(here + moves, 1), jnp.maximum(here - moves, 0)
    shares = (point - here) / jnp.diag(above - below)

    def with_slope(values: Array) -> Array:
        return values[0] + shares @ (values[1 : size + 1] - values[size + 1 :])

    costs, excess = lax.map(measure, jnp.vstack([here, above, below]))
    return with_slope(costs), with_slope(excess)
