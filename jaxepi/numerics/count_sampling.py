"""Binomial and Poisson draws, for whole arrays at once.

No normal or other approximation is made at any size. A mean below 10 is drawn by inversion, and a
larger one by Hörmann's transformed rejection (BTRS; J. Stat. Comput. Simul. 46, 1993). What is
left is rounding: uniforms have 31 bits, and ratios of probabilities are worked out in float32, to
about 1e-6 of their own size. The centre of the law has the precision of the arguments.

In both methods a small uniform gives a large count, so nearby laws give nearby draws.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxepi.backend.cpu_kernels import fence, on_cpu, one_kernel
from jaxepi.backend.random_streams import Streams
from jaxepi.numerics.whole_numbers import Whole

T = TypeVar("T")

# From this mean on, the hat of the rejection method is known to cover the law.
_LARGE = 10
# Below that mean, larger counts than this have a chance of under 2e-11 together.
_TERMS = 37
# A rejection loop runs until its slowest entry accepts, so a CPU takes this many at a time.
_LANES = 128
# A Poisson law differs from a binomial one by less than the latter's chance.
_POISSON_TRIALS = 2.0**40


def binomial(streams: Streams, trials: Whole, chance: Array, complement: Array) -> Whole:
    """The successes in so many `trials`. Each entry takes its own stream, from its start.

    `complement` is 1 − `chance`, which the caller may know more precisely. All arguments have one
    shape. No derivative passes, and a chance that is NaN gives no successes.
    """
    trials, chance, complement = lax.stop_gradient((trials, chance, complement))
    flipped = chance > 0.5
    rarer = jnp.where(flipped, complement, chance)
    drawn = _in_lanes(streams, trials.value, jnp.where(rarer > 0, rarer, 0))
    return trials.minus(drawn).where(flipped, drawn)


def poisson_trials(mean: Array) -> tuple[Whole, Array]:
    """The trials and the chance for which `binomial` draws from the Poisson law."""
    trials = jnp.floor(jnp.maximum(mean, 1)) * _POISSON_TRIALS
    return Whole.of(trials), mean / trials


def _in_lanes(streams: Streams, trials: Array, chance: Array) -> Whole:
    shape, size = trials.shape, trials.size
    if not on_cpu():
        return _draw(streams, trials, chance)
    lanes = shape[-1] if shape and _LANES // 2 <= shape[-1] <= _LANES else min(size, _LANES)
    rows = math.ceil(size / lanes)
    given = jax.tree.map(
        lambda leaf: jnp.pad(leaf.ravel(), (0, rows * lanes - size)).reshape(rows, lanes),
        (streams, trials, chance),
    )
    drawn = one_kernel(lambda given: lax.map(lambda row: _draw(*row), given))(given)
    return jax.tree.map(lambda leaf: leaf.ravel()[:size].reshape(shape), drawn)


def _draw(streams: Streams, trials: Array, chance: Array) -> Whole:
    """For a chance of at most a half."""
    mean = trials * chance
    is_large = (mean >= _LARGE) & (mean < jnp.inf)
    centre = jnp.where(is_large, jnp.floor(mean), 0)
    offset = _if_any(
        (mean > 0) & ~is_large,
        lambda _: _by_inversion(streams, trials.astype(jnp.float32), chance.astype(jnp.float32)),
        jnp.zeros(mean.shape, jnp.float32),
    )
    offset = _if_any(
        is_large,
        lambda small: _by_rejection(streams, trials, chance, is_large, small),
        offset,
    )
    return Whole.of(centre).plus(Whole.of(offset.astype(mean.dtype)))


def _if_any(needed: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)`, which a CPU skips if no entry needs it."""
    if not on_cpu():
        return change(value)
    return lax.cond(needed.any(), change, lambda same: same, value)


def _by_inversion(streams: Streams, trials: Array, chance: Array) -> Array:
    """Tails are added up from their far end, so that each is accurate however small it is."""
    odds = chance / (1 - chance)
    weights = [jnp.ones_like(odds)]
    for count in range(_TERMS):
        weights.append(weights[-1] * (jnp.maximum(trials - count, 0) * odds * (1 / (count + 1))))
    tails = [weights[-1]]
    for weight in reversed(weights[:-1]):
        tails.append(tails[-1] + weight)
    level = streams.uniform(0) * tails.pop()
    return jnp.asarray(sum((level < tail).astype(jnp.float32) for tail in tails))


def _log_weight(excess: Array, inverse_mean: Array) -> Array:
    """ln(m**x / Γ(x)) at x = m + `excess`, but for terms in m alone and the term x.

    It is written in v = (x − m) / (x + m), where no large terms cancel (as in Loader 2000).
    """
    ratio = 1 + excess * inverse_mean
    inverse = inverse_mean / ratio
    v = excess * inverse_mean / (1 + ratio)
    square = v * v
    series = 0.0
    for power in (13, 11, 9, 7, 5, 3):
        series = (series + 1 / power) * square
    # atanh(v) / v − 1.
    bend = jnp.where(square < 0.09, series, jnp.log(ratio) / (2 * v) - 1)
    stirling = inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 * (1 / 1260)))
    stirling = jnp.where(inverse > 0.75, 1 - 0.5 * math.log(2 * math.pi), stirling)
    stirling -= jnp.where(jnp.abs(inverse - 0.5) < 0.05, 3.551e-6, 0)
    return v * (1 + bend) - excess * (v + (1 + v) * bend) - stirling


def _by_rejection(
    streams: Streams, trials: Array, chance: Array, wanted: Array, others: Array
) -> Array:
    """The draw less the whole part of its mean where `wanted`, and `others` elsewhere."""
    dtype, mean = trials.dtype, trials * chance
    centre = jnp.floor(mean)
    fraction, lowest, highest, p, n = fence(
        [x.astype(jnp.float32) for x in (mean - centre, -centre, trials - centre, chance, trials)]
    )
    spread = jnp.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    scale = (2.83 + 5.1 / b) * spread
    inverse_means = 1 / ((n + 2) * p), 1 / ((n + 2) * (1 - p))
    a, b, scale, inverse_means = fence((a, b, scale, inverse_means))

    def log_probability(offset: Array) -> Array:
        excess = offset + (1 - 2 * p - fraction)
        return _log_weight(excess, inverse_means[0]) + _log_weight(-excess, inverse_means[1])

    at_mode = fence(log_probability(jnp.floor(fraction + p)))

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        count, drawn = carry
        bits = fence(streams.bits(count))
        signed = lax.bitcast_convert_type(bits, jnp.int32)
        # The distance of the uniform from the nearer of 0 and 1, fine enough for either tail.
        edge = (jnp.where(signed < 0, ~signed, signed).astype(dtype) + 0.5) * 2.0**-32
        u = jnp.where(signed < 0, edge - 0.5, 0.5 - edge)
        offset = fence(jnp.floor((2 * a / edge + b) * u + (fraction + 0.5)).astype(jnp.float32))
        edge = edge.astype(jnp.float32)
        height = streams.uniform(count + 1) * scale / (a / (edge * edge) + b)
        fits = (offset >= lowest) & (offset <= highest)
        accepted = fits & (jnp.log(height) <= log_probability(offset) - at_mode)
        return count + 2, jnp.where(jnp.isnan(drawn) & accepted, offset, drawn)

    # Each attempt succeeds with a chance of over 0.7, so the limit only ends a loop on NaN.
    _, drawn = lax.while_loop(
        lambda carry: jnp.isnan(carry[1]).any() & (carry[0] < 200),
        attempt,
        (jnp.uint32(0), jnp.where(wanted, jnp.nan, others)),
    )
    return drawn
