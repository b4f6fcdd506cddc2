"""What the chain, and the signal that it drives, do over an interval of any length."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

_TERMS, _SQUARINGS = 24, 40
_FACTORIALS = np.array([float(math.factorial(n)) for n in range(_TERMS)])


class RowPassage(NamedTuple):
    """From the regime at the start of an interval (rows) to the regime at its end (columns)."""

    probability: Array
    # Of the time average of the signal's level, given the two ends.
    mean: Array
    variance: Array


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")


def _exponentials(matrix: Array, lengths: Array, regimes: int) -> Array:
    """exp(matrix · length), for a matrix whose diagonal blocks are all one generator.

    Uniformisation and squaring never subtract, so no probability is negative and even a tiny one
    is accurate, which a Padé approximation does not promise.
    """
    longest = lax.stop_gradient(lengths.max())
    fastest = lax.stop_gradient(jnp.max(-jnp.diag(matrix)))
    fastest = jnp.maximum(fastest, 1 / jnp.where(longest > 0, longest, 1))
    jumps = jnp.minimum(fastest * lengths, 2.0**_SQUARINGS)
    squarings = jnp.ceil(jnp.log2(jnp.maximum(lax.stop_gradient(jumps.max()), 1)))
    jumps = jumps * 2.0**-squarings

    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    jump = identity + matrix / fastest
    powers = lax.scan(lambda power, _: (_product(power, jump), power), identity, length=_TERMS)[1]
    poisson = lax.scan(lambda x, _: (x * jumps, x), jnp.ones_like(jumps), length=_TERMS)[1]
    poisson = poisson / _FACTORIALS[:, None].astype(matrix.dtype)

    def normalised(blocks: Array) -> Array:
        sums = blocks[:, :regimes, :regimes].sum(axis=2, keepdims=True)
        return blocks / jnp.tile(sums, (1, len(matrix) // regimes, 1))

    def square(blocks: Array, count: Array) -> tuple[Array, None]:
        return lax.cond(
            count < squarings, lambda: normalised(_product(blocks, blocks)), lambda: blocks
        ), None

    first = normalised(jnp.einsum("nu,nkl->ukl", poisson, powers, precision="highest"))
    return lax.scan(square, first, jnp.arange(_SQUARINGS))[0]


def passages(
    generator: Float[Array, "regimes regimes"],
    levels: Float[Array, " regimes"],
    lengths: Float[Array, " lengths"],
    *,
    averaged: bool,
) -> RowPassage:
    """One `RowPassage` for each length. Unless `averaged`, the last regime holds throughout."""
    regimes = len(levels)
    if not averaged:
        mean = jnp.broadcast_to(levels, (len(lengths), 1, regimes))
        return RowPassage(_exponentials(generator, lengths, regimes), mean, jnp.zeros_like(mean))
    # Van Loan: for Z = ∫ g dt, the first block row of the exponential of [[Q, G, 0], [0, Q, G],
    # [0, 0, Q]] holds the expectations of 1, Z and Z² / 2, each on the event of ending in a regime.
    lowest, spread, longest = lax.stop_gradient((levels.min(), jnp.ptp(levels), lengths.max()))
    unit = jnp.where(spread * longest > 0, spread * longest, 1)
    gain, zero = jnp.diag((levels - lowest) / unit), jnp.zeros_like(generator)
    matrix = jnp.block([[generator, gain, zero], [zero, generator, gain], [zero, zero, generator]])
    probability, first, second = jnp.split(
        _exponentials(matrix, lengths, regimes)[:, :regimes], 3, 2
    )
    possible = probability > jnp.finfo(levels.dtype).tiny ** 0.4
    mean, square = (
        jnp.where(possible, moment, 0) / jnp.where(possible, probability, 1)
        for moment in (first, 2 * second)
    )
    rate = unit / jnp.where(lengths > 0, lengths, 1)[:, None, None]
    return RowPassage(probability, lowest + rate * mean, rate**2 * jnp.maximum(square - mean**2, 0))
