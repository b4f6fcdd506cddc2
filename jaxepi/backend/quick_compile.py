"""`jit` with options for XLA's CPU compiler: for quick compilation, or for quick running.

The options are undocumented and come and go, so each is passed only if this XLA knows it.
"""

import functools
from collections.abc import Callable, Mapping
from typing import TypeVar, cast

import equinox as eqx
import jax
import numpy as np

from jaxepi.backend.cpu_kernels import on_cpu
from jaxepi.backend.placement import on_plain_types, pinned
from jaxepi.backend.tracers import is_eager

T = TypeVar("T")

_QUICK = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
# With an array of more entries, running takes longer than optimising.
_LARGE = 2**15
# XLA stops at 256-bit vectors unless told. A CPU without wider ones ignores this.
_TUNED = {"xla_cpu_prefer_vector_width": 512}


@functools.cache
def _is_known(option: str, value: int) -> bool:
    try:
        jax.jit(lambda: None, compiler_options={option: value}).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


def _with_options(
    jit: Callable[..., Callable[..., T]], function: Callable[..., T], options: Mapping[str, int]
) -> Callable[..., T]:
    local = on_plain_types(function)
    plain = jit(local, keep_unused=True)  # An unused argument may be the one that names a mesh.

    @functools.cache
    def with_known_options() -> Callable[..., T]:
        return jit(local, compiler_options={n: v for n, v in options.items() if _is_known(n, v)})

    @functools.wraps(function)
    def chosen(*args: object) -> T:
        # JAX takes compiler options only on the outermost `jit`.
        return (with_known_options() if on_cpu() and is_eager(args) else plain)(*pinned(args))

    return chosen


def tuned_jit(function: Callable[..., T], static_argnums: tuple[int, ...] = ()) -> Callable[..., T]:
    """`jax.jit`, with the widest vectors that the CPU has."""
    jit = functools.partial(jax.jit, static_argnums=static_argnums)
    return _with_options(cast(Callable[..., Callable[..., T]], jit), function, _TUNED)


def quick_jit(function: Callable[..., T]) -> Callable[..., T]:
    """`eqx.filter_jit`, for programs that take far longer to compile than to run.

    The machine code is not optimised, unless an argument is a large array. Floats are traced too.
    """
    quick = _with_options(cast(Callable[..., Callable[..., T]], eqx.filter_jit), function, _QUICK)

    tuned = _with_options(cast(Callable[..., Callable[..., T]], eqx.filter_jit), function, _TUNED)

    @functools.wraps(function)
    def traced(*args: object) -> T:
        large = is_eager(args) and any(
            getattr(x, "size", 0) > _LARGE for x in jax.tree.leaves(args)
        )
        return (tuned if large else quick)(
            *jax.tree.map(lambda x: np.float64(x) if type(x) is float else x, args)
        )

    return traced
