"""The leading eigenvalue of a linear map that is known only by its products with vectors.

The map is not negative off its diagonal, so that eigenvalue is real and has vectors without
negative entries. Arnoldi's method finds them, restarted from its best vector.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jaxepi.numerics.eigenvalues import spectrum

Vector = Float[Array, " size"]
Map = Callable[[Vector], Vector]

_BASIS = 64
_RESTARTS = 300
_ROUGH_BASIS = 32
_times = functools.partial(jnp.matmul, precision="highest")


class Modes(NamedTuple):
    right: Vector
    left: Vector
    # How far the eigenvalue may be off, to first order.
    error: Float[Array, ""]
    converged: Bool[Array, ""]


def _projected(product: Map, start: Vector, count: int) -> tuple[Array, Array, Array]:
    """An orthonormal basis of `count` powers of the map, the map in it, and which rows are used."""
    eps = jnp.finfo(start.dtype).eps

    def extend(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        basis, vector = carry
        basis, image = basis.at[k].set(vector), product(vector)
        rest, column = image, jnp.zeros(count, start.dtype)
        for _ in range(2):  # Once leaves the basis far from orthogonal.
            shares = _times(basis, rest)
            rest, column = rest - _times(shares, basis), column + shares
        length = jnp.linalg.norm(rest)
        length = jnp.where(length > 64 * eps * jnp.linalg.norm(image), length, 0)
        column += length * (jnp.arange(count) == k + 1)
        return (basis, rest / jnp.where(length > 0, length, jnp.inf)), column

    first = jnp.zeros((count, len(start)), start.dtype), start / jnp.linalg.norm(start)
    (basis, _), columns = lax.scan(extend, first, jnp.arange(count))
    return basis, columns.T, jnp.any(basis != 0, axis=1)


def _uneven(like: Vector) -> Vector:
    return jnp.cos(jnp.arange(len(like), dtype=like.dtype) ** 2)


def rough_spectrum(product: Map, like: Vector) -> Complex[Array, " some"]:
    """A few approximate eigenvalues of any map, mostly the outer ones. Some may stand twice."""
    _, matrix, used = _projected(product, 1 + 0.5 * _uneven(like), min(_ROUGH_BASIS, len(like)))
    far = 4 * jnp.abs(matrix).sum() + 1
    values = spectrum(matrix - far * jnp.diag(~used))
    return jnp.where(values.real > -far / 2, values, values[jnp.argmax(values.real)])


def _fastest(matrix: Array, used: Array) -> Array:
    """Where exp(matrix · t) takes the first unit vector in the end, up to a factor."""
    size, identity = jnp.abs(matrix).sum(axis=0).max(), jnp.diag(used.astype(matrix.dtype))
    step, power = matrix / jnp.where(size > 0, 2 * size, 1), identity
    for order in (4, 3, 2, 1):
        power = identity + _times(step, power) / order

    def square(power: Array, _: None) -> tuple[Array, None]:
        power = _times(power, power)
        return power / jnp.abs(power).max(), None

    return lax.scan(square, power, length=jnp.finfo(matrix.dtype).nmant * 3 // 4)[0][:, 0]


def _leading_vector(product: Map, start: Vector) -> tuple[Vector, Array, Array]:
    """The vector, of length 1; its residual; and whether that is small."""
    accuracy = float(jnp.finfo(start.dtype).eps) ** 0.6

    def restart(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        vector, _, goal, count = carry
        basis, matrix, used = _projected(product, vector, min(_BASIS, len(start)))
        vector = jnp.abs(_times(_fastest(matrix, used), basis))
        vector /= jnp.linalg.norm(vector)
        image = product(vector)
        residual = jnp.linalg.norm(image - (image * vector).sum() * vector)
        return vector, residual, jnp.maximum(goal, accuracy * jnp.abs(matrix).max()), count + 1

    # The size of the map, which a start that is already the answer would not show.
    rough = _uneven(start)
    goal = accuracy * jnp.linalg.norm(product(rough)) / jnp.linalg.norm(rough)
    vector, residual, goal, _ = lax.while_loop(
        lambda carry: (carry[1] > carry[2]) & (carry[3] < _RESTARTS),
        restart,
        (start, jnp.full_like(goal, jnp.inf), goal, jnp.int32(0)),
    )
    return vector, residual, residual <= goal


def leading_modes(product: Map, right: Vector, left: Vector) -> Modes:
    """The two eigenvectors, from positive first guesses. `product` must have no derivative."""
    transposed = jax.linear_transpose(product, right)
    right, residual, found = _leading_vector(product, right)
    left, other, found_too = _leading_vector(lambda vector: transposed(vector)[0], left)
    overlap = (left * right).sum()
    # Vectors that hardly overlap belong to different eigenvalues, or to one that is not simple.
    trusted = overlap > float(jnp.finfo(right.dtype).eps) ** 0.3
    return Modes(right, left, jnp.maximum(residual, other) / overlap, found & found_too & trusted)


def first_order_only(value: Array) -> Array:
    """`value`, with NaN for a second derivative, which fixed eigenvectors would get wrong."""
    return value + 0 * jnp.abs(value - lax.stop_gradient(value)) ** 1.5
