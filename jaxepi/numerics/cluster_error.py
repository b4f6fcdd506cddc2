"""The standard error of a mean of values that come in clusters."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def stderr_of_mean(values: Float[Array, "*shape paths"], period: int = 0) -> Float[Array, "*shape"]:
    """Values that lie a `period` apart may be alike, as on paths that share a parameter draw."""
    count = values.shape[-1]
    period = min(period or count, count)
    centred = values - values.mean(axis=-1, keepdims=True)
    whole = jnp.pad(centred, [(0, 0)] * (values.ndim - 1) + [(0, -count % period)])
    sums = whole.reshape(*values.shape[:-1], -1, period).sum(axis=-2)
    return sums.std(axis=-1, ddof=1) * period**0.5 / count
