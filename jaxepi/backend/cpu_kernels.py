"""Tuning for XLA's CPU backend. None of it changes a result, and all of it is off on a GPU."""

import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive, jaxpr_as_fun, jaxprs_in_params
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from jaxepi.backend.instruction_table import FENCE
from jaxepi.backend.long_programs import ELEMENTWISE, from_tables
from jaxepi.backend.split_program import in_pieces, length

T = TypeVar("T")
# The entries of an array that a routine works on at a time: they fit the first-level cache.
FUSED_BLOCK = 128
_MEMBERS = "jaxepi_members"


class _MappedAxis(Protocol):
    @property
    def name(self) -> object: ...


def on_cpu() -> bool:
    chosen = jax.default_device.value or jax.default_backend()  # A device, or a platform.
    return getattr(chosen, "platform", chosen) == "cpu"


def cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _hinted(value: Array, **attributes: str) -> Array:
    """`value`, with undocumented hints on the call that made it. XLA ignores unknown ones."""
    try:
        from jax.experimental.xla_metadata import set_xla_metadata
    except ImportError:
        return value
    return cast(Array, set_xla_metadata(value, **attributes))


def one_kernel(
    function: Callable[..., T], enabled: bool = True, lanes: int | None = None
) -> Callable[..., T]:
    """Have XLA compile `function`, loops and all, into a single native routine.

    Otherwise its runtime schedules every array operation as a task, which costs more than the
    operation does on a block of paths that fits the first-level cache. The function must take
    every traced value as an argument. Only elementwise operations, slices, small sums and loops
    can be compiled so; a function with anything else is left as it is, and so is one that is
    differentiated.

    `lanes` is the size of the arrays in its loop. With it, `vmap` runs as many members at a time as
    fill a block, in one routine. Without it, `vmap` leaves the function as it is.
    """
    if not enabled:
        return function

    def marked(*args: PyTree) -> T:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        results = _kernel.bind(*jax.tree.leaves(args), program=program, lanes=lanes)
        return jax.tree.structure(shapes).unflatten(results)

    return marked


def _plain(*args: Array, program: ClosedJaxpr, **_: object) -> list[Array]:
    return jaxpr_as_fun(program)(*args)


_SIMPLE = ELEMENTWISE | frozenset(
    """broadcast_in_dim closed_call concatenate cond custom_jvp_call jaxepi_write dynamic_slice
    dynamic_update_slice gather iota jaxepi_one_kernel jaxepi_small_product jit pad random_unwrap
    reshape scan slice split squeeze stack tile transpose unstack unvmap_any unvmap_max
    while""".split()  # noqa: SIM905
)
_SUMS = ("reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum")
_LARGEST_SUM = 2048  # XLA hands larger ones to a library.
# A program of more operations than this is compiled as several routines of about the second size.
_LONGEST, _PIECE = 4000, 700
# One of more than this would take minutes to compile, and is run from tables.
_TABULATED = 30_000


def _is_simple(program: Jaxpr) -> bool:
    for equation in program.eqns:
        name, operand = equation.primitive.name, equation.invars[:1]
        small = name in _SUMS and getattr(operand[0].aval, "size", 0) <= _LARGEST_SUM
        if not (small or name in _SIMPLE) or not all(
            map(_is_simple, jaxprs_in_params(equation.params))
        ):
            return False
    return True


def _marked(*args: Array, program: ClosedJaxpr, **_: object) -> list[Array]:
    if not _is_simple(program.jaxpr):
        return _plain(*args, program=program)
    if length(program.jaxpr) > _TABULATED:
        return list(map(jnp.asarray, from_tables(program, _routine, *args)))
    if length(program.jaxpr) > _LONGEST:
        return _plain(*args, program=in_pieces(program, _kernel, _PIECE))
    return _as_routine(*args, program=program)


def _lower_for_cpu(ctx: mlir.LoweringRuleContext, *args: object, **params: object) -> Sequence:
    # Where XLA itself divides the work, it may have devices talk, which a routine cannot do.
    devices = ctx.module_context.axis_context
    if (mesh := getattr(devices, "mesh", None)) is not None:
        manual = getattr(devices, "manual_axes", ())
        shared = math.prod(size for name, size in mesh.shape.items() if name not in manual)
    else:
        shared = getattr(devices, "num_devices", 1)
    return mlir.lower_fun(_marked if shared == 1 else _plain, True)(ctx, *args, **params)


def _routine(function: Callable[..., Array]) -> Callable[..., Array]:
    return lambda *args: _as_routine(*args, program=jax.make_jaxpr(function)(*args))[0]


def _as_routine(*args: Array, program: ClosedJaxpr) -> list[Array]:
    # XLA aborts on such a routine if it has an argument that it does not read. So empty arguments
    # are left out, the others all go into one extra result, and the barriers keep the compiler
    # from folding a constant argument or dropping that result.
    filled = [position for position, arg in enumerate(args) if arg.size]

    def routine(given: list[Array]) -> tuple[list[Array], Array]:
        full = [arg if arg.size else jnp.zeros(arg.shape, arg.dtype) for arg in args]
        witness = jnp.float32(0)
        for position, arg in zip(filled, given, strict=True):
            full[position] = arg
            is_key = jnp.issubdtype(arg.dtype, jax.dtypes.prng_key)
            witness += (jax.random.key_data(arg) if is_key else arg).ravel()[0].astype(jnp.float32)
        return _plain(*full, program=program), witness

    results, witness = jax.jit(routine)(lax.optimization_barrier([args[k] for k in filled]))
    witness = _hinted(witness, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier((results, witness))[0]


def _differentiate(
    primals: Sequence[Array],
    tangents: Sequence[Array | ad.Zero],
    *,
    program: ClosedJaxpr,
    **_: object,
) -> tuple[list[Array], list[Array]]:
    varied = {k: tangent for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}

    def run(values: dict[int, Array]) -> list[Array]:
        return _plain(*(values.get(k, arg) for k, arg in enumerate(primals)), program=program)

    return jax.jvp(run, ({k: primals[k] for k in varied},), (varied,))


def noting_batches(function: Callable[..., list[Array]], noted: list[bool]) -> Callable:
    """`function`, which under `vmap` notes for each result whether it differs between members.

    One that does not must stay so, as it does without a primitive around it: JAX takes a function
    and its derivative to be batched alike. Trace it afresh, so that no outer `vmap` is mistaken.
    """

    def noting(*args: PyTree) -> list[Array]:
        results = function(*args)
        noted[:] = [getattr(result, "batch_dim", None) is not None for result in results]
        return results

    return noting


def _batch(
    args: Sequence[Array], axes: Sequence[int | None], *, program: ClosedJaxpr, lanes: int | None
) -> tuple[list[Array], list[int | None]]:
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)
    differs: list[bool] = []
    noting = noting_batches(functools.partial(_plain, program=program), differs)
    # Members that the caller has spread over devices are not to wait for each other in rounds.
    meshes = (jax.typeof(arg).sharding.mesh for arg in args)
    is_local = all(mesh.size <= 1 or mesh.are_all_axes_manual for mesh in meshes)
    if lanes and size and is_local and on_cpu() and _is_simple(program.jaxpr):
        rounds = math.ceil(size / max(FUSED_BLOCK // lanes, 1))
        members = math.ceil(size / rounds)
        order = (np.arange(rounds * members) % size).reshape(rounds, members)
        own = {k: jnp.moveaxis(args[k], axis, 0) for k, axis in enumerate(axes) if axis is not None}
        stacked = [own[k][order] if k in own else arg for k, arg in enumerate(args)]

        def in_rounds(*stacked: Array) -> list[Array]:
            def member(given: dict[int, Array]) -> list[Array]:
                return noting(*(given.get(k, arg) for k, arg in enumerate(stacked)))

            merges = members > 2 and lanes > 1 and length(program.jaxpr) <= _LONGEST // 2
            mapped = jax.vmap(member, axis_name=_MEMBERS if merges else None)
            return lax.map(mapped, {k: stacked[k] for k in own})

        if _is_simple((whole := jax.make_jaxpr(in_rounds)(*stacked)).jaxpr):
            results = _kernel.bind(*stacked, program=whole, lanes=lanes * members)
            results = [own.reshape(order.size, *own.shape[2:])[:size] for own in results]
            return unless_alike(results, differs)
    whole = jax.make_jaxpr(jax.vmap(noting, tuple(axes)))(*args)
    return unless_alike(_plain(*args, program=whole), differs)


def unless_alike(
    results: Sequence[Array], differs: Sequence[bool]
) -> tuple[list[Array], list[int | None]]:
    """What a batching rule returns for results whose first axis is the members."""
    pairs = zip(results, differs, strict=True)
    kept = [result if own or not len(result) else result[0] for result, own in pairs]
    return kept, [
        0 if own.ndim == old.ndim else None for own, old in zip(kept, results, strict=True)
    ]


_kernel = Primitive("jaxepi_one_kernel")
_kernel.multiple_results = True
_kernel.def_impl(_plain)
_kernel.def_abstract_eval(lambda *_, program, **__: program.out_avals)
mlir.register_lowering(_kernel, mlir.lower_fun(_plain, multiple_results=True))
mlir.register_lowering(_kernel, _lower_for_cpu, platform="cpu")
ad.primitive_jvps[_kernel] = _differentiate
batching.primitive_batchers[_kernel] = _batch


def fence(tree: T) -> T:
    """The same arrays, but computed once and stored, in a backward pass too.

    XLA's CPU backend makes one loop for each array that it stores, and repeats in it all the cheap
    work that leads there. Across a step of many compartments that multiplies both the running and
    the compiling time. (It ignores `optimization_barrier` for this purpose.)
    """
    return jax.tree.map(lambda x: _fence.bind(x) if isinstance(x, Tracer) else x, tree)


def shared(value: Array, reader: Array) -> Array:
    """`value`, behind a `fence` if each of its entries serves several of `reader`."""
    return fence(value) if value.size < reader.size else value


def _opaque_identity(value: Array) -> Array:
    return _hinted(jax.jit(lax.optimization_barrier)(value), inlineable="false")


def _batch_fence(
    axis: _MappedAxis, args: Sequence[Array], places: Sequence[int | None]
) -> tuple[Array, int | None]:
    """The members of a routine and their paths are stored as one axis, and so get one loop.

    LLVM unrolls a loop over a few paths before it can make vectors of it.
    """
    (value,), (place,) = args, places
    if place is None or axis.name != _MEMBERS or value.ndim < 2:
        return _fence.bind(value), place
    value = jnp.moveaxis(value, place, -2)
    merged = _fence.bind(value.reshape(*value.shape[:-2], math.prod(value.shape[-2:])))
    return merged.reshape(value.shape), value.ndim - 2


_fence = Primitive(FENCE)
_fence.def_impl(lambda value: value)
_fence.def_abstract_eval(lambda value: value)
mlir.register_lowering(_fence, lambda _, value: [value])
mlir.register_lowering(_fence, mlir.lower_fun(_opaque_identity, False), platform="cpu")
ad.deflinear2(_fence, lambda cotangent, _: [_fence.bind(cotangent)])
batching.fancy_primitive_batchers[_fence] = _batch_fence
