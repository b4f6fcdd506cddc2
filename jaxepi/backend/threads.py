"""Running compiled programs side by side. XLA runs each on one core, and releases the GIL."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from jaxepi.backend.cpu_kernels import cores, on_cpu

A = TypeVar("A")
T = TypeVar("T")


def in_threads(work: Callable[[A], T], items: Sequence[A]) -> Iterator[T]:
    """`map(work, items)`, with a thread on each core unless the programs use several devices."""
    # Settings made by a `with` are local to a thread.
    wide, device = jax.config.read("jax_enable_x64"), jax.default_device.value
    alone = jax.device_count() == 1 or device is not None
    workers = min(cores(), len(items)) if on_cpu() and alone else 1
    if workers <= 1:
        yield from map(work, items)
        return

    def finished(item: A) -> T:
        with jax.enable_x64(wide), jax.default_device(device):
            return jax.block_until_ready(work(item))

    pool = ThreadPoolExecutor(workers)
    try:
        yield from pool.map(finished, items)
    finally:
        pool.shutdown(cancel_futures=True)
