"""How far a gamma-distributed time is expected to outlast a given one."""

import jax.numpy as jnp
from jax.scipy.special import gammaincc, gammaln, ndtr
from jaxtyping import Array, Float

from jaxepi.backend.types import AnyArray

# Below this ratio of sd to mean the law is taken as normal: its skew is then under 0.02.
_NARROW = 0.01


def mean_excess(times: Float[AnyArray, " times"], mean: Array, sd: Array) -> Float[Array, " times"]:
    """E max(D − time, 0), which is the integral of the survival function from each time on."""
    is_narrow = sd < _NARROW * mean
    shape = (mean / jnp.where(is_narrow, mean, sd)) ** 2
    x = jnp.where(times > 0, times, 1) * shape / mean
    # Q(k + 1, x) = Q(k, x) + x^k e^(−x) / Γ(k + 1), so one incomplete gamma function serves.
    last_term = jnp.exp(shape * jnp.log(x) - x - gammaln(shape + 1))
    skewed = (mean - times) * gammaincc(shape, x) + mean * last_term
    width = jnp.maximum(sd, 1e-6 * mean)
    z = (mean - times) / width
    normal = width * (z * ndtr(z) + jnp.exp(-0.5 * z**2) / (2 * jnp.pi) ** 0.5)
    return jnp.where(times > 0, jnp.where(is_narrow, normal, skewed), mean - times)
