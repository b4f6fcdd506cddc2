"""Running many paths: in cache-sized blocks, on every core and every device."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree

from jaxepi.backend.cpu_kernels import FUSED_BLOCK, cores, on_cpu, one_kernel
from jaxepi.backend.placement import device_mesh, on_devices
from jaxepi.backend.quick_compile import tuned_jit
from jaxepi.backend.threads import in_threads
from jaxepi.backend.tracers import is_eager
from jaxepi.backend.types import AnyArray

# Paths in a block without `one_kernel`.
PLAIN_BLOCK = 4096
# The most groups for which `one_kernel` pays.
FUSED_CELLS = 128

Result = TypeVar("Result")


def map_paths(
    function: Callable[[PyTree, Array], Result],
    arguments: PyTree,
    paths: int,
    *,
    prepare: Callable[[PyTree], PyTree] | None = None,
    first: AnyArray | np.integer | int = 0,
    fused: bool = False,
    cells: int = 1,
) -> Result:
    """`function(prepare(arguments), path numbers)` for the paths `first` to `first + paths`.

    The function returns arrays with paths as their last axis; here they come back as the first.
    Both functions key the compiled code, so define them at the top of a module.

    Args:
        function: Computes one block of paths.
        arguments: A tree of arrays, with anything else in static fields.
        paths: How many paths.
        prepare: Work that all blocks share, such as building the `Stepper`.
        first: The number of the first path.
        fused: Whether `function` can be compiled by `one_kernel`.
        cells: The size of one path's compartment, from which the size of a block follows.
    """
    mesh, eager = device_mesh((arguments, first)), is_eager((arguments, first))
    first = np.uint32(first) if isinstance(first, int) else first
    block = FUSED_BLOCK if fused else max(PLAIN_BLOCK // cells, 1) if on_cpu() else paths
    # XLA runs one program on one core, so cores are shared out by threads or by devices.
    workers = mesh.size if mesh else min(cores(), paths) if eager and on_cpu() else 1
    if mesh is None and cells == 1:
        workers = min(workers, math.ceil(paths / FUSED_BLOCK))
    share = math.ceil(paths / workers)
    blocks = math.ceil(share / block)
    block = math.ceil(share / blocks)
    if fused and paths > 1:
        block = math.ceil(block / 16) * 16  # Whole vectors.
    plan = _Plan(function, prepare, blocks, block, fused, mesh)
    if mesh or workers == 1:
        return _run(arguments, first, plan, paths)

    def work(worker: int) -> PyTree:
        return _run(arguments, first + np.uint32(worker * blocks * block), plan, blocks * block)

    return _joined(list(in_threads(work, range(workers))), paths)


class _Plan(NamedTuple):
    function: Callable[[PyTree, Array], PyTree]
    prepare: Callable[[PyTree], PyTree] | None
    # For each thread or device.
    blocks: int
    block: int
    fused: bool
    mesh: Mesh | None


def _share(arguments: PyTree, first: Array, plan: _Plan) -> PyTree:
    """The blocks of one thread or device, one after another."""
    function, prepare, blocks, block, fused, mesh = plan
    if mesh is not None:
        first = first + lax.axis_index("paths").astype(jnp.uint32) * (blocks * block)

    def run(shared: PyTree, first: Array) -> PyTree:
        def one(offset: Array) -> PyTree:
            result = function(shared, first + offset + jnp.arange(block, dtype=jnp.uint32))
            return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), result)

        if blocks == 1:
            return one(jnp.uint32(0))
        results = lax.map(one, block * jnp.arange(blocks, dtype=jnp.uint32))
        return jax.tree.map(lambda leaf: leaf.reshape(blocks * block, *leaf.shape[2:]), results)

    shared = arguments if prepare is None else prepare(arguments)
    return one_kernel(run, fused, block)(shared, first)


def _program(arguments: PyTree, first: Array, plan: _Plan, paths: int) -> PyTree:
    run = functools.partial(_share, plan=plan)
    if plan.mesh is not None:
        run = on_devices(run, plan.mesh, PartitionSpec())
    return jax.tree.map(lambda leaf: leaf[:paths], run(arguments, first))


_run = tuned_jit(_program, static_argnums=(2, 3))


@functools.partial(jax.jit, static_argnums=1)
def _joined(parts: list[PyTree], paths: int) -> PyTree:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:paths], *parts)
