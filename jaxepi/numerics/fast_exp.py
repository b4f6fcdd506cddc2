"""The exponential of the noise step, which XLA's own would make a quarter of a float64 step."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

_DEGREE = 12
# Added to a whole number k, this leaves the exponent field of 2**k in the lowest bits.
_OFFSET = 2.0**52 + 1023


@jax.jit(inline=True)
def _series(value: Array) -> Array:
    """2**k exp(rest), with |rest| ≤ ln(2) / 2. It needs no division."""
    value = jnp.where(value < -708, -708, value)
    doublings = jnp.floor(value * (1 / math.log(2)) + 0.5)
    rest = value - doublings * math.log(2)
    total = 1 / math.factorial(_DEGREE)
    for power in reversed(range(_DEGREE)):
        total = total * rest + 1 / math.factorial(power)
    bits = lax.bitcast_convert_type(doublings + _OFFSET, jnp.int64) << 52
    return total * lax.bitcast_convert_type(bits, jnp.float64)


@jax.custom_jvp
def noise_factor(logarithm: Array) -> Array:
    """exp, to rounding, from −708 to 709. σΔW − σ²h/2 cannot exceed ΔW²/2h, which is far less."""
    return _series(logarithm) if logarithm.dtype == jnp.float64 else jnp.exp(logarithm)


@noise_factor.defjvp
def _noise_factor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = noise_factor(*primals)
    return result, result * tangents[0]


def exprel(value: Array) -> Array:
    """(exp(value) − 1) / value, which is 1 at 0."""
    small = jnp.abs(value) < 0.03
    near, far = jnp.where(small, value, 0), jnp.where(small, 1, value)
    series = 1 / math.factorial(7)
    for power in reversed(range(1, 7)):
        series = series * near + 1 / math.factorial(power)
    return jnp.where(small, series, (noise_factor(far) - 1) / far)
