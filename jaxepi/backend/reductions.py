"""Sums and maxima over the axes in front of the paths, within a time step.

XLA's CPU backend takes such a reduction one path at a time, or hands it to a library, and either
costs several times what a few elementwise operations on slices do. Those also fit `one_kernel`.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import Tracer
from jaxtyping import Array

from jaxepi.backend.cpu_kernels import fence, on_cpu

# The slices that are combined. XLA reduces what is left, which is so many times smaller.
_WAYS = 16


def _folded(
    combine: Callable[[Array, Array], Array], reduce: Callable[..., Array], value: Array, axis: int
) -> Array:
    """Keeps the axis, with a length of 1."""
    size = value.shape[axis]
    length = math.ceil(size / _WAYS)
    whole = size - size % length
    slices = (lax.slice_in_dim(value, k, k + length, axis=axis) for k in range(0, whole, length))
    parts = [fence(functools.reduce(combine, slices))]
    if whole < size:
        parts.append(lax.slice_in_dim(value, whole, size, axis=axis))
    return functools.reduce(combine, (reduce(part, axis, keepdims=True) for part in parts))


def _is_compiled_for_cpu(value: Array) -> bool:
    return isinstance(value, Tracer) and on_cpu()


def largest_by_path(value: Array) -> Array:
    """The largest entry along all axes but the last; of truth values, whether any is true."""
    if value.ndim < 2 or not value.size or not _is_compiled_for_cpu(value):
        return value.max(axis=tuple(range(value.ndim - 1)))
    return _folded(jnp.maximum, jnp.max, value.reshape(-1, value.shape[-1]), 0)[0]


def sum_along(value: Array, axes: tuple[int, ...]) -> Array:
    """`value.sum(axes, keepdims=True)`."""
    if _is_compiled_for_cpu(value) and jnp.issubdtype(value.dtype, jnp.floating):
        return _sum_of_slices(value, axes)
    return value.sum(axes, keepdims=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _sum_of_slices(value: Array, axes: Sequence[int]) -> Array:
    for axis in axes:
        value = _folded(jnp.add, jnp.sum, value, axis % value.ndim)
    return value


@_sum_of_slices.defjvp
def _sum_of_slices_jvp(
    axes: Sequence[int], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    # Backward, a plain sum is one broadcast, where slices would each be padded.
    return _sum_of_slices(primals[0], axes), tangents[0].sum(axes, keepdims=True)
