"""Which devices a program runs on: all of them, unless the caller has chosen."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import lax
from jax.core import Tracer
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import (
    AbstractMesh,
    AxisType,
    Mesh,
    NamedSharding,
    PartitionSpec,
    use_abstract_mesh,
)
from jaxtyping import Array, PyTree

from jaxepi.backend.tracers import is_eager

Tree = TypeVar("Tree")
Result = TypeVar("Result")


def _arrays(tree: PyTree) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]


def _committed(tree: PyTree) -> list[object]:
    """The devices that the caller put any of the arrays on, in order. `jit` hides them."""
    for leaf in _arrays(tree):
        # `grad` and `vmap` wrap the caller's own array.
        while isinstance(leaf, Tracer):
            leaf = getattr(leaf, "primal", getattr(leaf, "val", None))
        if isinstance(leaf, jax.Array) and leaf.committed:
            if isinstance(leaf.sharding, NamedSharding):
                return list(np.asarray(leaf.sharding.mesh.devices).flat)
            return list(leaf.devices())
    return []


def device_mesh(arguments: PyTree = ()) -> Mesh | None:
    """The devices to spread the work on `arguments` over. None leaves the placement to JAX.

    That is so for one device, and where the caller has chosen a device or is sharding already.
    """
    if jax.device_count() == 1 or not jax.sharding.get_abstract_mesh().empty:
        return None
    chosen = _committed(arguments)
    if not chosen and jax.default_device.value is not None:
        return None
    devices = chosen or jax.devices()
    for leaf in _arrays(arguments):
        own = jax.typeof(leaf).sharding.mesh
        if not own.empty and (own.size != len(devices) or set(own.axis_types) != {AxisType.Auto}):
            return None
    return Mesh(np.array(devices), ("paths",)) if len(devices) > 1 else None


def on_devices(
    function: Callable[..., Result], mesh: Mesh, inputs: PyTree[PartitionSpec]
) -> Callable[..., Result]:
    """`function` on each device, with its results joined along their first axis."""
    split = PartitionSpec("paths")
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=split, check_vma=False)


def pinned(tree: Tree) -> Tree:
    """`tree`, all on the one device that the caller put a part of it on, if they did.

    The device becomes a mesh of its own, which `device_mesh` can still see under `jit`. So call
    this ahead of any `jit` that has `map_paths` inside.
    """
    if jax.device_count() == 1 or len(chosen := _committed(tree)) != 1 or not is_eager(()):
        return tree
    there = NamedSharding(Mesh(np.array(chosen), ("paths",)), PartitionSpec())
    return _over_arrays(lambda value: jax.device_put(value, there), tree)


def on_plain_types(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function`, under `jit`, on arguments whose types no longer say how the caller shards them.

    JAX refuses a loop whose state starts the same on all devices and then differs. `function`
    must not communicate between devices.
    """

    @functools.wraps(function)
    def plain(*args: PyTree) -> Result:
        return _without_explicit_axes(functools.partial(_without_varying_axes, function), args)

    return plain


def _over_arrays(change: Callable[[Array], Array], tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: change(leaf) if isinstance(leaf, jax.Array) else leaf, tree)


def _without_explicit_axes(function: Callable[[PyTree], Result], args: PyTree) -> Result:
    """On a mesh with explicit axes, as `jax.make_mesh` makes them, leave the sharding to XLA."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in _arrays(args))
    if (mesh := next((mesh for mesh in meshes if mesh.explicit_axes), None)) is None:
        return function(args)
    automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))

    def move(target: AbstractMesh, value: Array) -> Array:
        unplaced = jax.typeof(value).sharding.mesh.empty
        return value if unplaced else jax.reshard(value, NamedSharding(target, PartitionSpec()))

    with use_abstract_mesh(automatic):
        results = function(_over_arrays(functools.partial(move, automatic), args))
    with use_abstract_mesh(mesh):
        return _over_arrays(functools.partial(move, mesh), results)


def _without_varying_axes(function: Callable[..., Result], args: PyTree) -> Result:
    """In a `shard_map`, the arguments shed the axes that they vary along, and results get them."""
    if not (axes := frozenset().union(*map(_varying, _arrays(args)))):
        return function(*args)

    def shed(value: Array) -> Array:
        # The cast makes a backward pass add up what each device owes to a shared argument.
        value = lax.pcast(value, tuple(axes - _varying(value)), to="varying")
        return _retype.bind(value, old=axes, new=frozenset())

    results = function(*_over_arrays(shed, args))
    return _over_arrays(functools.partial(_retype.bind, old=frozenset(), new=axes), results)


def _varying(value: Array) -> frozenset[str]:
    return jax.typeof(value).manual_axis_type.varying


_retype = Primitive("jaxepi_retype")
_retype.def_abstract_eval(
    lambda kind, old, new: kind.update(manual_axis_type=kind.manual_axis_type.update(varying=new))
)
mlir.register_lowering(_retype, lambda _, value, old, new: [value])
ad.deflinear2(_retype, lambda cotangent, _, old, new: [_retype.bind(cotangent, old=new, new=old)])
batching.defvectorized(_retype)
