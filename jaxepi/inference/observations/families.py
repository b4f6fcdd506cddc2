"""The laws of an observation around its mean: their log-densities, and draws from them.

The count densities are written as a deviance from the value at mean = count (Loader 2000), so that
no large terms cancel. That keeps them accurate for counts in the millions, in float32 too.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, gammaln
from jaxtyping import Array

from jaxepi.backend.types import AnyArray, Namespace
from jaxepi.solve.equations.flow_field import lifted_log, unlift

# Each family, with the key of [observe] that gives its spread.
SPREADS = {
    "poisson": None,
    "negative_binomial": "dispersion",
    "binomial": "size",
    "normal": "scale",
    "rounded_normal": "scale",
    "lognormal": "scale",
}
COUNTS = ("poisson", "negative_binomial", "binomial", "rounded_normal")
# Those whose mean may be below 0, and those whose spread may be 0.
_SIGNED, _MAY_BE_SURE = ("normal", "rounded_normal"), ("binomial", "rounded_normal")

_HALF_LOG_TAU = 0.5 * math.log(2 * math.pi)
# Above this mean, JAX's Poisson sampler (float32 inside) is less exact than a skewed normal.
_LARGE_MEAN = 1e4


class Prediction(NamedTuple):
    """What a state says about one series. The mean is `stored / 2**lift`."""

    stored: Array
    lift: Array | None
    spread: Array

    @property
    def mean(self) -> Array:
        return unlift(self.stored, self.lift)

    def is_valid(self, family: str) -> Array:
        return _has_law(family, self.mean, self.spread, jnp) & jnp.isfinite(self.stored)


def _slack(size: AnyArray, xp: Namespace) -> Array:
    """How far rounding may have moved a binomial's size, as it is read from a table."""
    return xp.minimum(1e-5 * size, 1e-3)


def _has_law(family: str, mean: AnyArray, spread: AnyArray, xp: Namespace) -> Array:
    valid = xp.isfinite(mean) & ((mean >= 0) | (family in _SIGNED))
    if family == "binomial":
        valid &= xp.isfinite(spread) & (mean <= spread + _slack(spread, xp))
    return valid & (spread >= 0 if family in _MAY_BE_SURE else spread > 0)


def requirement(family: str, spread: object) -> str:
    """What `is_valid` asks, to follow "the mean must be"."""
    if family == "binomial":
        return f"from 0 to its size, {spread}"
    least = "0 or more" if family in _MAY_BE_SURE else "above 0"
    rest = f", and its {key}, {spread}, {least}" if (key := SPREADS[family]) else ""
    return ("finite" if family in _SIGNED else "0 or more") + rest


def _stirling_error(x: Array) -> Array:
    """ln Γ(x) less Stirling's formula."""
    small, large = jnp.where(x < 12, x, 1), 1 / jnp.where(x < 12, 12, x)
    direct = gammaln(small) - (small - 0.5) * jnp.log(small) + small - _HALF_LOG_TAU
    square = large * large
    series = large * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))
    return jnp.where(x < 12, direct, series)


def _peak(count: Array) -> Array:
    """The Poisson log-probability of a count above 0, where that is the mean."""
    return -0.5 * jnp.log(count) - _HALF_LOG_TAU - _stirling_error(count)


def _binomial(value: Array, prediction: Prediction) -> Array:
    """Poisson successes and failures, given their sum. A size need not be whole."""
    size, excess = prediction.spread, value - prediction.mean
    failures = size - value
    slack = _slack(size, jnp) + jnp.finfo(size.dtype).tiny ** 0.4
    some_fail = failures > slack
    possible = (failures >= -slack) & (~some_fail | (prediction.mean < size))
    failures = jnp.where(some_fail & possible, failures, 1)
    change = jnp.where(some_fail & possible, excess / failures, 0)
    # Without a success the two peaks cancel, and their derivatives might overflow.
    seen = (value > 0) & possible
    peaks = jnp.where(some_fail, _peak(jnp.where(seen, failures, 1)), 0)
    peaks = jnp.where(seen, peaks - _peak(jnp.where(seen, size, 1)), 0)
    others = peaks + failures * jnp.log1p(change) - excess
    return jnp.where(possible, log_density("poisson", value, prediction) + others, -jnp.inf)


def _log_below(x: Array) -> Array:
    """ln Φ(x). The derivative of JAX's own overflows far in the tail."""
    near, far = jnp.where(x > -12, x, 0), jnp.minimum(x, -11)
    series = jnp.polyval(jnp.array([10395, -945, 105, -15, 3, -1, 0], x.dtype), 1 / far**2)
    tail = jnp.log1p(series) - 0.5 * far**2 - jnp.log(-far) - _HALF_LOG_TAU
    return jnp.where(x > -12, jnp.log(0.5 * erfc(-near / 2**0.5)), tail)


def _rounded_normal(value: Array, mean: Array, scale: Array) -> Array:
    """The chance that a normal value rounds to `value`. All below ½ count as 0."""
    is_sure = scale < jnp.finfo(scale.dtype).tiny ** 0.2
    scale = jnp.where(is_sure, 1, scale)
    z, half = jnp.abs(value - mean) / scale, 0.5 / scale
    # Over a narrow stretch the two values of Φ would cancel, so the density is integrated.
    is_narrow = half * (1 + z) < 0.05
    u, v = (jnp.where(is_narrow, own, 0) ** 2 for own in (half * z, half))
    bend = jnp.log1p((u - v) / 6 + (u * u - 6 * u * v + 3 * v * v) / 120)
    narrow = bend - 0.5 * z**2 - jnp.log(scale) - _HALF_LOG_TAU
    upper = _log_below(jnp.where(value > 0, half - z, (0.5 - mean) / scale))
    # The bound holds exactly, and matters only where rounding has swallowed the difference.
    gap = jnp.minimum(_log_below(-half - z) - upper, -2 * half * z)
    wide = upper + jnp.log(-jnp.expm1(jnp.where(is_narrow | (value <= 0), -1, gap)))
    result = jnp.where(value > 0, jnp.where(is_narrow, narrow, wide), upper)
    hits = jnp.maximum(jnp.round(mean), 0) == value
    return jnp.where(is_sure, jnp.where(hits, 0, -jnp.inf), result)


def log_density(family: str, value: Array, prediction: Prediction) -> Array:
    """The log-density of `value`: −∞ where it cannot occur, with a derivative of 0 there."""
    stored, lift, spread = prediction
    if family == "normal":
        return -0.5 * ((value - prediction.mean) / spread) ** 2 - jnp.log(spread) - _HALF_LOG_TAU
    if family == "binomial":
        return _binomial(value, prediction)
    if family == "rounded_normal":
        return _rounded_normal(value, prediction.mean, spread)
    seen = value > 0
    y = jnp.where(seen, value, 1)
    # Dividing by a mean near the smallest float would overflow in a derivative.
    alive = stored > jnp.finfo(stored.dtype).tiny ** 0.8
    log_ratio = lifted_log(jnp.where(alive, stored / y, 1), lift)
    if family == "lognormal":
        result = -0.5 * (log_ratio / spread) ** 2 - jnp.log(spread * y) - _HALF_LOG_TAU
        return jnp.where(alive & seen, result, -jnp.inf)
    peak, excess = _peak(y), prediction.mean - value
    if family == "negative_binomial":
        k = spread
        peak += _stirling_error(y + k) - _stirling_error(k) - 0.5 * jnp.log1p(y / k)
        # ln((mean + k) / (value + k)), with log1p's argument kept away from −1.
        above = excess >= 0
        least = jnp.where(above, value, prediction.mean) + k
        sign = jnp.where(above, 1, -1)
        excess = (value + k) * sign * jnp.log1p(sign * excess / least)
    result = jnp.where(seen, peak, 0) + value * log_ratio - excess
    return jnp.where(alive | ~seen, result, -jnp.inf)


def _trials(mean: AnyArray, size: AnyArray, xp: Namespace) -> tuple[Array, Array]:
    """A whole number of trials within `size`, and the chance that keeps the mean."""
    trials = xp.floor(size + _slack(size, xp))
    return trials, xp.clip(mean / xp.maximum(trials, 1), 0, 1)


def draw(family: str, key: Array, mean: Array, spread: Array) -> Array:
    """One observation for each entry of `mean`."""
    normal_key, gamma_key, poisson_key = jax.random.split(key, 3)
    normal = jax.random.normal(normal_key, mean.shape, mean.dtype)
    if family == "normal":
        return mean + spread * normal
    if family == "rounded_normal":
        return jnp.maximum(jnp.round(mean + spread * normal), 0)
    if family == "binomial":
        trials, chance = _trials(mean, spread, jnp)
        return jax.random.binomial(gamma_key, trials, chance, mean.shape, mean.dtype)
    if family == "lognormal":
        return mean * jnp.exp(spread * normal)
    if family == "negative_binomial":
        shape = jnp.where(spread > 0, spread, 1)
        mean = mean * jax.random.gamma(gamma_key, shape, mean.shape, mean.dtype) / spread
    # The sampler takes only this kind of key.
    bits = jax.random.bits(poisson_key, (2,), jnp.uint32)
    poisson_key = jax.random.wrap_key_data(bits, impl="threefry2x32")
    small = jax.random.poisson(poisson_key, jnp.where(mean < _LARGE_MEAN, mean, 0))
    large = jnp.round(mean + jnp.sqrt(mean) * normal + (normal**2 - 1) / 6)
    return jnp.where(mean < _LARGE_MEAN, small.astype(mean.dtype), large)


def draw_now(
    family: str, random: np.random.Generator, mean: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    """`draw` in NumPy, where it saves seconds of compiling. NaN where there is no such law."""
    valid = _has_law(family, mean, spread, np)
    mean, spread = np.where(valid, mean, 0).astype(float), np.where(valid, spread, 1).astype(float)
    if family == "normal":
        drawn = random.normal(mean, spread)
    elif family == "rounded_normal":
        drawn = np.maximum(np.round(random.normal(mean, spread)), 0)
    elif family == "binomial":
        trials, chance = _trials(mean, np.minimum(spread, 1e18), np)
        drawn = random.binomial(trials.astype(np.int64), chance)
    elif family == "lognormal":
        drawn = mean * random.lognormal(0, spread)
    else:
        mean = random.gamma(spread, mean / spread) if family == "negative_binomial" else mean
        drawn = np.where(mean < 1e15, random.poisson(np.minimum(mean, 1e15)), mean)
    return np.where(valid, drawn, np.nan)
