"""Counter-based random numbers: a draw depends on (key, path, stream, count) and nothing else.

So a seed gives the same paths for any number of paths, threads or devices, and a backward pass
can draw them again. The construction is SplitMix in 32 bits: Threefry turns the key into an
offset and an odd increment for each path and stream, and a draw is the hash of
`offset + count * increment`. The hash is short enough to vectorise well, which Threefry at every
step is not. A stream repeats after 2**32 draws.

One hash would draw the 2**32 words without replacement, so a sum of n draws would lack about
n / 2**32 of its variance. Each run of 2**20 counts therefore has a hash of its own, which keeps
the loss below 0.03 % at any length.
"""

import enum
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxepi.backend.cpu_kernels import fence
from jaxepi.backend.types import AnyArray, Key
from jaxepi.errors import InputError

_U = np.uint32


class Purpose(enum.IntEnum):
    """Streams of different purposes are independent, so adding one leaves the others alone."""

    START = 0
    WAIT = 1
    DESTINATION = 2
    RADIUS = 3
    ANGLE = 4
    SIGNAL_RADIUS = 5
    SIGNAL_ANGLE = 6
    EVENT = 7
    COUNT = 8
    ROUNDING = 9
    PARAMETER_RADIUS = 16
    PARAMETER_ANGLE = 17
    GAMMA = 18
    SPREAD_RADIUS = 19
    SPREAD_ANGLE = 20


class Streams(NamedTuple):
    offset: UInt32[Array, "streams paths"]
    increment: UInt32[Array, "streams paths"]

    def bits(self, count: AnyArray | int) -> UInt32[Array, "streams paths"]:
        count = jnp.asarray(count, _U)
        salt = (count >> _U(20)) * _U(0x9E3779B9)  # The golden ratio spreads it over all bits.
        return _hash(self.offset + self.increment * count, salt)

    def uniform(self, count: AnyArray | int) -> Float[Array, "streams paths"]:
        """Float32 in (0, 1]; the smallest value is 2**-32."""
        whole = (self.bits(count) >> _U(1)).astype(jnp.int32).astype(jnp.float32)
        return fence((whole + 0.5) * 2.0**-31)

    def fresh(self, count: AnyArray | int) -> "Streams":
        """From two streams, a new one for each `count`: for work that takes any number of draws."""
        offset, increment = self.bits(count)
        return fence(Streams(offset, increment | _U(1)))

    def branches(self, numbers: AnyArray | int) -> "Streams":
        """From one stream, a new one for each of `numbers`, which broadcast against the paths."""
        even = _U(2) * jnp.asarray(numbers, _U)
        return Streams(self.bits(even), self.bits(even + _U(1)) | _U(1))


def _hash(word: Array, salt: Array | int = 0) -> Array:
    """A bijection of 32-bit words with full avalanche: Wellons' triple32, if `salt` is 0."""
    # After the first round, so that no salt merely moves a stream along its own course.
    word = ((word ^ (word >> _U(17))) * _U(0xED5AD4BB)) ^ salt
    for shift, multiplier in ((11, 0xAC4C1B51), (15, 0x31848BAB)):
        word = (word ^ (word >> _U(shift))) * _U(multiplier)
    return word ^ (word >> _U(14))


def threefry(key: AnyArray, left: Array, right: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al. 2011), unrolled so that it is one kernel."""
    words = (key[0], key[1], key[0] ^ key[1] ^ _U(0x1BD11BDA))
    left, right = left + words[0], right + words[1]
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            left = left + right
            right = ((right << _U(turn)) | (right >> _U(32 - turn))) ^ left
        left, right = left + words[group % 3], right + words[(group + 1) % 3] + _U(group)
    return left, right


def check_key(key: object) -> None:
    kind, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = kind is not None and jnp.issubdtype(kind, jax.dtypes.prng_key) and shape == ()
    if not typed and not (kind == _U and shape == (2,)):
        raise InputError(f"key must be one key, such as jax.random.key(0), not {key!r:.60}.")


def streams(
    key: Key, paths: UInt32[Array, " paths"], counts: Mapping[Purpose, int]
) -> dict[Purpose, Streams]:
    """For each purpose, that many independent streams on each of the numbered `paths`."""
    data = jax.random.key_data(key) if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else key
    words = data[:2] + _hash(jnp.asarray(data[2:4])) if len(data) > 2 else jnp.resize(data, (2,))
    numbers = [(purpose << 24) + k for purpose, count in counts.items() for k in range(count)]
    offset, increment = threefry(words, paths[None], jnp.asarray(np.array(numbers, _U)[:, None]))
    offset, increment = fence((offset, increment | _U(1)))
    ends = np.cumsum(list(counts.values()))
    return {
        purpose: Streams(offset[end - count : end], increment[end - count : end])
        for (purpose, count), end in zip(counts.items(), ends, strict=True)
    }


class Gaussian(NamedTuple):
    """Standard normal draws, two for each pair of streams, by the Box–Muller transform.

    They are made in float32 whatever the precision of the model, so a seed gives the same paths
    in both. The tails end at 6.66 standard deviations, beyond which lies a mass of 3e-11.
    """

    radius: Streams
    angle: Streams

    def draw(self, count: AnyArray | int) -> Float[Array, "pairs 2 paths"]:
        radii, angles = fence(self)  # Under `vmap` this lays the members beside the paths.
        radius = jnp.sqrt(-2 * jnp.log(radii.uniform(count)))
        quarter_turn = np.array([[0], [1 << 30]], _U)
        turns = angles.bits(count)[:, None] + quarter_turn
        # Folding the circle onto [-pi/2, pi/2] leaves a range where the sine series converges.
        folded = jnp.abs(jax.lax.bitcast_convert_type(turns, jnp.int32)) - (1 << 30)
        angle = folded.astype(jnp.float32) * (math.pi * 2.0**-31)
        square = angle * angle
        terms = [(-1) ** n / math.factorial(2 * n + 1) for n in range(6)]
        low, middle, high = (terms[n] + terms[n + 1] * square for n in (0, 2, 4))
        sine = angle * (low + square * square * (middle + square * square * high))
        return fence(sine * radius[:, None])
