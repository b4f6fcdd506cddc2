"""A function of one state of a model with groups, at every path and saved time of a run."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxepi.expr.graph import symbol
from jaxepi.solve.run import Run, saved_scope

# The numbers that the points of one batch may hold together.
_ROOM = 2**18


def at_each_point(
    run: Run, function: Callable[[dict[str, Array]], Array], size: int
) -> Float[Array, "paths times"]:
    """`function` takes the values for a scope with one path, and works on `size` numbers."""
    declaration, shape = run.model.declaration, run.regime.shape
    known = dict(saved_scope(run)) | {name: run[name] for name in declaration.compartments}

    def as_points(name: str, values: Array) -> Array:
        if jnp.ndim(values) <= len(shape):
            return jnp.broadcast_to(values, shape).reshape(-1, 1)
        return values.reshape(math.prod(shape), *declaration.shape_of(symbol(name)), 1)

    points = {name: as_points(name, jnp.asarray(values)) for name, values in known.items()}
    count, side = math.prod(shape), min(max(_ROOM // size, 1), math.prod(shape))
    # Whole batches, since a last short one would be compiled by itself.
    order = jnp.minimum(jnp.arange(side * math.ceil(count / side)), count - 1)
    values = lax.map(
        lambda k: function({n: x[k] for n, x in points.items()}), order, batch_size=side
    )
    return values[:count].reshape(shape)
