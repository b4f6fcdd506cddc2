"""The conditional value at risk of a cost that differs between paths, and its error."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxepi.numerics.cluster_error import stderr_of_mean
from jaxepi.numerics.score_mean import score_mean

# The width of the smoothed tail's edge, in standard deviations of the cost.
_BLUR = 0.03


def smooth_cvar(values: Float[Array, " paths"], score: Array | None, level: Array) -> Array:
    """min over z of z + E[(C - z)+] / (1 - level) (Rockafellar and Uryasev), with a soft edge.

    On a fixed sample the sharp edge has a kink wherever two paths change rank.
    """
    size = lax.stop_gradient(jnp.abs(values).max())
    size = jnp.where(size > 0, size, 1)
    values = values / size
    width = _BLUR * jnp.sqrt(values.var() + jnp.finfo(values.dtype).eps)
    fixed, blur = lax.stop_gradient((values, width))

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        above = jax.nn.sigmoid((fixed - middle) / blur).mean() > 1 - level
        return jnp.where(above, middle, ends[0]), jnp.where(above, ends[1], middle)

    edge, _ = lax.fori_loop(0, 50, halve, (fixed.min() - 20 * blur, fixed.max() + 20 * blur))
    tail = width * jax.nn.softplus((values - edge) / width)
    return size * (edge + score_mean(tail, score) / (1 - level))


@functools.partial(jax.jit, static_argnums=2)
def estimate(
    values: Float[Array, " paths"], level: Array | None = None, period: int = 0
) -> tuple[Array, Array]:
    """The mean, or the mean of the worst 1 - `level` of the paths, and its standard error.

    Paths that lie a `period` apart share their draw of the parameters.
    """
    if level is not None:
        edge = jnp.sort(values)[jnp.floor(level * len(values)).astype(int)]
        values = edge + jnp.maximum(values - edge, 0) / (1 - level)
    size = jnp.maximum(jnp.abs(values).max(), jnp.finfo(values.dtype).tiny)
    return values.mean(), size * (
        stderr_of_mean(values / size, period) if len(values) > 1 else 0 * values[0]
    )
