"""Increments of a gamma process, as a smooth function of a fixed number of draws.

There is no rejection loop, so a step stays one kernel, and the derivative of a draw in the level
and in the time is that of the law. A gamma variate of shape a is one of shape a + 6, times
U**(1 / (a + k)) for k = 0 to 5. The first is a Cornish–Fisher series in a normal draw: its
relative error is below 1e-6 within two standard deviations, and 2e-4 within four.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.backend.types import Numeric
from jaxepi.numerics.fast_exp import exprel

BOOSTS = 6

# ln(G / a) = Σ_n a**(-n / 2) z**(n % 2) P_n(z²), from n = 1. Each row is a P_n, lowest power first.
_SERIES = (
    (1,),
    (-1 / 3, -1 / 6),
    (5 / 36, 1 / 36),
    (-29 / 810, -59 / 1620, -1 / 270),
    (599 / 38880, 29 / 4860, 1 / 4320),
    (37 / 25515, -817 / 408240, -1 / 9072, 1 / 17010),
    (-418583 / 146966400, -149683 / 146966400, -14951 / 48988800, -139 / 5443200),
    (3877 / 1968300, 226939 / 110224800, 8587 / 12247200, 1033 / 9185400, 1 / 204120),
    (
        -24039619 / 21163161600,
        -30397 / 37791360,
        -81691 / 391910400,
        -5791 / 293932800,
        -571 / 2351462400,
    ),
)


def gamma_increment(
    time: Array, level: Numeric, normal: Array, exponentials: Float[Array, "boosts *shape"]
) -> Array:
    """A gamma variate with mean `time` and variance `level**2 * time`. Either may be 0."""
    passes, variance = time > 0, level * level
    time = jnp.where(passes, time, 1)
    boosted = time + BOOSTS * variance
    width, square, logarithm = level / jnp.sqrt(boosted), normal * normal, 0.0
    for power, row in reversed(list(enumerate(_SERIES, 1))):
        term = row[-1]
        for coefficient in row[-2::-1]:
            term = term * square + coefficient
        logarithm = width * (logarithm + (term * normal if power % 2 else term))
    for k in range(BOOSTS):
        logarithm -= exponentials[k] * (variance / (time + k * variance))
    return jnp.where(passes, boosted * jnp.exp(logarithm), 0)


def _jump_rule(density: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for ∫ f(y) exp(−y) dy. They crowd towards 0, where f may bend sharply."""
    places = np.arange(-3.5, 3.8, 1 / density)
    nodes = np.exp(places - np.exp(-places))
    return nodes, nodes * np.exp(-nodes) * (1 + np.exp(-places)) / density


def growth_lost(variance: Array, *sources: Numeric, density: int = 12) -> Array:
    """By how much the jumps of a gamma process make ln X grow more slowly than their mean would.

    `sources` has three numbers for each source of people: its share of X, the rate at which each
    of its people leaves, and the share of X that it adds to X in a unit of time. A jump x acts
    at these rates for a time x, and such jumps come at the rate exp(−x / variance) / (variance x).
    The quadrature errs by about 1e-12 at the default `density`, and by 1e-5 at a quarter of it.
    """
    dtype = jnp.result_type(variance, *sources)
    nodes, weights = (own.astype(dtype) for own in _jump_rule(density))
    held, rates, brought = (jnp.asarray(sources[k::3], dtype)[:, None] for k in range(3))
    jumps, net = variance * nodes, brought - held * rates
    lasts = exprel(-jumps * rates)
    slope = (net * lasts).sum(axis=0)
    # The factor is 1 + change. Near 1 and near 0, its logarithm needs another form.
    change = jumps * slope
    tiny, falls = jnp.abs(change) < 1e-4, change < -0.5
    plain = jnp.where(tiny | falls, 1, change)
    ratio = jnp.where(tiny, 1 - change * (1 / 2 - change / 3), jnp.log1p(plain) / plain)
    left = (held * jnp.exp(-jumps * rates) + jumps * brought * lasts).sum(axis=0)
    left = jnp.where(falls, jnp.maximum(left, jnp.finfo(dtype).tiny ** 0.5), 1)
    growth = jnp.where(falls, jnp.log(left) / jnp.where(falls, jumps, 1), slope * ratio)
    return (weights * (net.sum() - growth)).sum()
