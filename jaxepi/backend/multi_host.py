"""Bringing results to the host, when they may be spread over the devices of several processes."""

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxepi.backend.cpu_kernels import on_cpu
from jaxepi.backend.types import AnyArray


def _all_gather(value: ArrayLike, tiled: bool) -> np.ndarray:
    from jax.experimental import multihost_utils

    return np.asarray(multihost_utils.process_allgather(value, tiled=tiled))


def to_numpy(array: ArrayLike) -> np.ndarray:
    """The whole array. If other processes hold parts of it, they must all make this call."""
    if getattr(array, "is_fully_addressable", True):
        return np.asarray(array)
    return _all_gather(array, tiled=True)


def gather(value: np.ndarray) -> np.ndarray:
    """Every process's `value`, along a new first axis."""
    return value[None] if jax.process_count() == 1 else _all_gather(value, tiled=False)


def first_rows(array: AnyArray, rows: int) -> AnyArray:
    """Where they are best worked on. A GPU keeps them, so that only results cross to the host."""
    return to_numpy(array)[:rows] if on_cpu() or jax.process_count() > 1 else array[:rows]


def local_rows(array: jax.Array, rows: int) -> AnyArray:
    """This process's part of the `first_rows`. Each row is in exactly one process's part."""
    if array.is_fully_addressable:
        return first_rows(array, rows)
    if any(shard.data.shape[1:] != array.shape[1:] for shard in array.addressable_shards):
        return to_numpy(array)[jax.process_index() : rows : jax.process_count()]
    parts = [
        np.asarray(shard.data)[: max(rows - (shard.index[0].start or 0), 0)]
        for shard in array.addressable_shards
        if shard.replica_id == 0
    ]
    return np.concatenate([np.empty((0, *array.shape[1:]), array.dtype), *parts])
