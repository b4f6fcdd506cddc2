"""People who change their group: `[moves]`, over half a step on either side of the flows.

In a time h a person makes at most two moves. With z = h × the rate of leaving a group, a share
1 / (1 + z + z²/2) of it stays, and a share z / (2 + z) of those who arrive goes on at once. That
agrees with exp(hQ) to second order, and needs only two products with the matrix. Nothing is
subtracted, so at any step nobody is lost and no group turns negative.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.backend.cpu_kernels import fence
from jaxepi.backend.types import Numeric, Values
from jaxepi.model.scope import Scope
from jaxepi.solve.equations.stepped_flows import MOVING, SteppedMove


def travel(moves: Sequence[SteppedMove], scope: Scope, values: Values, step: Numeric) -> Values:
    """The values after each of `moves` in turn. A step of 0 leaves them exactly as they are."""
    results = list(values)
    for move in moves:
        moved = _mover(move, scope, step)
        # Compartments of one shape share their products with the matrix.
        for shape in dict.fromkeys(values[k].shape for k in move.compartments):
            alike = [k for k in move.compartments if values[k].shape == shape]
            stacked = jax.vmap(moved)(jnp.stack([results[k] for k in alike]))
            for k, after in zip(alike, stacked, strict=True):
                results[k] = fence(after)
    return tuple(results)


def _mover(move: SteppedMove, scope: Scope, step: Numeric) -> Callable[[Array], Array]:
    pace = step * scope(move.leaving)
    stays, settles = fence((1 / (1 + pace * (1 + 0.5 * pace)), 1 / (1 + 0.5 * pace)))

    def moved(people: Array) -> Array:
        stayed = people * stays
        arrived = scope.at({MOVING: fence(stayed * (step * (1 + 0.5 * pace)))})(move.arriving)
        settled = fence(arrived * settles)
        after = stayed + settled + scope.at({MOVING: settled * (0.5 * step)})(move.arriving)
        # Only a negative rate can do that.
        return jnp.where((after < 0) | (pace < 0), jnp.nan, after)

    return moved
