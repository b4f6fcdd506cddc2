"""Eigenvalues of small matrices, by operations that every device has.

JAX's own `eigvals` leaves the GPU for the host, and cannot be exported for one.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxepi.expr.evaluation import root

_SWEEPS = 30
_BALANCINGS = 32
# Up to this size a product of matrices is fastest as a sum that fuses with its neighbours.
_FUSED = 12


def times(left: Array, right: Array) -> Array:
    """The product of two square matrices."""
    if len(right) > _FUSED:
        return jnp.matmul(left, right, precision="highest")
    return (left[..., None] * right).sum(axis=-2)


def perron_root(matrix: Float[Array, "size size"]) -> Float[Array, ""]:
    """The largest real eigenvalue of a matrix that is not negative off its diagonal."""
    if len(matrix) == 1:
        return matrix[0, 0]
    if len(matrix) == 2:
        (a, b), (c, d) = matrix
        return (a + d) / 2 + root(((a - d) / 2) ** 2 + b * c)
    return (_large_root if len(matrix) > _FUSED else _root)(balancing(matrix) * matrix)


def _slopes(matrix: Array) -> Array:
    return leading_projection(matrix, jnp.finfo(matrix.dtype).nmant).T


def _root(matrix: Array) -> Array:
    return (matrix * _slopes(matrix)).sum()


_large_root = jax.custom_jvp(_root)


@_large_root.defjvp
def _large_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Only a second derivative goes through the squarings."""
    slopes = _slopes(*primals)
    return (primals[0] * slopes).sum(), (tangents[0] * slopes).sum()


def balancing(matrix: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """Factors d_j / d_i that keep the eigenvalues, and make each row about as large as its column.

    They undo the choice of units, such as bacteria beside people.
    """
    if len(matrix) == 1:
        return jnp.ones_like(matrix)
    sizes = jnp.abs(lax.stop_gradient(matrix)) * (1 - jnp.eye(len(matrix), dtype=matrix.dtype))
    reach = 2.0 ** (jnp.finfo(matrix.dtype).maxexp // 4)

    def improve(units: Array, _: None) -> tuple[Array, None]:
        scaled = sizes * units / units[:, None]
        rows, columns = scaled.sum(axis=1), scaled.sum(axis=0)
        factor = jnp.where((rows > 0) & (columns > 0), jnp.sqrt(jnp.sqrt(rows / columns)), 1)
        return jnp.clip(units * factor, 1 / reach, reach), None

    units = lax.scan(improve, jnp.ones(len(matrix), matrix.dtype), length=_BALANCINGS)[0]
    return units / units[:, None]


def leading_projection(matrix: Float[Array, "size size"], doublings: int) -> Array:
    """Where exp(matrix · t) points, up to a factor, after 2**doublings of its shortest times."""
    size = lax.stop_gradient(jnp.abs(matrix).max())
    shifted = matrix / jnp.where(size > 0, size, 1) + 1.5 * jnp.eye(len(matrix), dtype=matrix.dtype)

    # Along a chain of equal rates, entries grow without bound, but act on none that lead back.
    most = float(jnp.finfo(matrix.dtype).max) ** 0.5 / len(matrix)

    def square(power: Array, _: None) -> tuple[Array, None]:
        power = times(power, power)
        return jnp.clip(power / jnp.trace(power), -most, most), None

    return lax.scan(square, shifted, length=doublings)[0]


@jax.jit
def spectrum(matrix: Float[Array, "size size"]) -> Complex[Array, " size"]:
    """All eigenvalues, by shifted QR steps. They only guide settings, and have no derivative."""
    matrix = lax.stop_gradient(jnp.where(jnp.isfinite(matrix), matrix, 0)) + 0j
    size, index = len(matrix), jnp.arange(len(matrix))

    def step(count: Array, matrix: Array) -> Array:
        last, sweep = size - 1 - count // _SWEEPS, count % _SWEEPS
        # Rows that have converged keep only their eigenvalue, so they no longer mix.
        active = (index <= last)[:, None] & (index <= last)
        matrix = jnp.where(active | (index[:, None] == index), matrix, 0)
        left = jnp.where(index < last, jnp.abs(matrix[last]), 0).sum()
        # A shift that is off the real axis, now and then, finds complex pairs and breaks cycles.
        shift = matrix[last, last] + jnp.where(sweep % 10 == 0, left * (0.3 + 0.7j), 0)
        identity = shift * jnp.eye(size, dtype=matrix.dtype)
        rotation, triangle = jnp.linalg.qr(matrix - identity)
        return jnp.matmul(triangle, rotation, precision="highest") + identity

    return jnp.diag(lax.fori_loop(0, _SWEEPS * (size - 1), step, matrix) if size > 1 else matrix)
