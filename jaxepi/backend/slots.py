"""Reading and writing one slot of a buffer, whose first axis counts the slots.

Under `vmap` JAX would make a slow scatter of the write, although all members use the same slot.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array


def read(buffer: Array, slot: Array) -> Array:
    return lax.dynamic_index_in_dim(buffer, slot, 0, False, allow_negative_indices=False)


def write(buffer: Array, value: Array, slot: Array) -> Array:
    return _write.bind(buffer, jnp.asarray(value, buffer.dtype), slot, axis=0)


def _updated(buffer: Array, value: Array, slot: Array, *, axis: int) -> Array:
    return lax.dynamic_update_index_in_dim(buffer, value, slot, axis, allow_negative_indices=False)


def _differentiate(
    primals: Sequence[Array], tangents: Sequence[Array], *, axis: int
) -> tuple[Array, Array]:
    buffer, value = map(ad.instantiate_zeros, tangents[:2])
    return _write.bind(*primals, axis=axis), _write.bind(buffer, value, primals[2], axis=axis)


def _batch(args: Sequence[Array], axes: Sequence[int | None], *, axis: int) -> tuple[Array, int]:
    assert axes[2] is None, "all members use the same slot"
    size = next(arg.shape[own] for arg, own in zip(args, axes, strict=True) if own is not None)
    buffer, value = (batching.bdim_at_front(args[k], axes[k], size) for k in (0, 1))
    return _write.bind(buffer, value, args[2], axis=axis + 1), 0


_write = Primitive("jaxepi_write")
_write.def_impl(_updated)
_write.def_abstract_eval(lambda buffer, *_, axis: buffer)
mlir.register_lowering(_write, mlir.lower_fun(_updated, multiple_results=False))
ad.primitive_jvps[_write] = _differentiate
batching.primitive_batchers[_write] = _batch
