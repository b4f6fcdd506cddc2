"""Running compiled programs side by side. XLA runs each on one core, and releases the GIL."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import jax

from jaxepi.backend.cpu_kernels import cores, on_cpu

A = TypeVar("A")
T = TypeVar("T")
_callers = threading.local()


def _usable_cores() -> int:
    """1 if the programs are for a GPU, or use several devices."""
    alone = jax.device_count() == 1 or jax.default_device.value is not None
    return cores() if on_cpu() and alone else 1


def _for_a_thread(work: Callable[..., T]) -> Callable[..., T]:
    """`work`, run to its end with this thread's settings: those made by a `with` are local."""
    wide, device = jax.config.read("jax_enable_x64"), jax.default_device.value

    def finished(*args: object) -> T:
        with jax.enable_x64(wide), jax.default_device(device):
            return jax.block_until_ready(work(*args))

    return finished


def _pool() -> ThreadPoolExecutor:
    """Threads are kept, as starting them takes longer than a small simulation does.

    Each caller has its own, so that work which itself uses threads never waits for its own pool.
    """
    if getattr(_callers, "process", None) != (process := (os.getpid(), cores())):
        _callers.process, _callers.pool = process, ThreadPoolExecutor(cores())
    return _callers.pool


def in_threads(work: Callable[[A], T], items: Sequence[A]) -> Iterator[T]:
    """`map(work, items)`, with a thread on each core unless the programs use several devices."""
    if min(_usable_cores(), len(items)) <= 1:
        yield from map(work, items)
        return
    pool, finished = _pool(), _for_a_thread(work)
    # Last to first, so that each result is let go of once it is handed on.
    waiting = [pool.submit(finished, item) for item in items][::-1]
    try:
        while waiting:
            yield waiting[-1].result()
            waiting.pop()
    finally:
        wait([future for future in waiting if not future.cancel()])


@contextlib.contextmanager
def rehearsing(work: Callable[[], object], *, when: bool = True) -> Iterator[None]:
    """While the block runs, have a spare core compile the programs of `work` by running it.

    Its result and its errors are dropped, so it must have no effects, and be done again later.
    """
    with ThreadPoolExecutor(1) as pool:
        if when and _usable_cores() > 1:
            pool.submit(_for_a_thread(work))
        yield
