"""An Equinox module that formulas call. Its arrays are parameters, and the rest is its form."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Float

from jaxepi.backend.cpu_kernels import fence
from jaxepi.backend.tracers import is_concrete
from jaxepi.backend.types import AnyArray, Namespace, Numeric
from jaxepi.errors import InputError

# A layer with so few inputs is written out, which the CPU's single routine can hold.
_FEW_INPUTS = 8


class _Weight(NamedTuple):
    name: str
    shape: tuple[int, ...]


class _Buffer(NamedTuple):
    """An array of whole numbers or truth values, in a form that can be hashed."""

    content: bytes
    dtype: np.dtype
    shape: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Network:
    """A module without its weights. Those have names such as `contact.layers.0.bias`."""

    name: str
    tree: PyTreeDef  # pyright: ignore[reportInvalidTypeForm]
    leaves: tuple[Hashable, ...]

    @functools.cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {leaf.name: leaf.shape for leaf in self.leaves if isinstance(leaf, _Weight)}

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes.values()))

    def module(self, weights: Mapping[str, object]) -> eqx.Module:
        def filled(leaf: Hashable) -> object:
            if isinstance(leaf, _Buffer):
                return np.frombuffer(leaf.content, leaf.dtype).reshape(leaf.shape)
            return weights[leaf.name] if isinstance(leaf, _Weight) else leaf

        return self.tree.unflatten(map(filled, self.leaves))

    @functools.cached_property
    def is_elementwise(self) -> bool:
        """Whether its value on many paths takes no matrix product."""
        blank = self.module(dict.fromkeys(self.shapes))
        layers = (shape for shape in self.shapes.values() if len(shape) == 2)
        return _is_plain(blank) and all(n <= _FEW_INPUTS or m == 1 for m, n in layers)

    def check_call(self, arguments: int) -> None:
        weights = {n: jax.ShapeDtypeStruct(shape, np.float32) for n, shape in self.shapes.items()}
        inputs = jax.ShapeDtypeStruct((arguments,), np.float32)
        try:
            result = jax.eval_shape(lambda w, x: _one(self.module(w), x), weights, inputs)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"the network '{self.name}' cannot take a vector of {arguments} number(s), which "
                f"is how its arguments reach it: {str(error).splitlines()[0]}"
            ) from error
        if getattr(result, "size", None) != 1:
            given = f"the shape {result.shape}" if hasattr(result, "shape") else "several arrays"
            raise InputError(f"the network '{self.name}' must give one number, not {given}.")


def split_module(name: str, module: eqx.Module) -> tuple[Network, dict[str, AnyArray]]:
    """The form of a module, and its weights."""
    paths, tree = jax.tree.flatten_with_path(module)
    leaves, weights = [], {}
    for path, leaf in paths:
        own = f"{name}.{jax.tree_util.keystr(path, simple=True, separator='.')}"
        if isinstance(leaf, jax.ShapeDtypeStruct) or eqx.is_inexact_array(leaf):
            weights[own], leaf = leaf, _Weight(own, leaf.shape)
        elif eqx.is_array(leaf) and is_concrete(leaf) and leaf.dtype.kind in "iub":
            leaf = _Buffer(np.asarray(leaf).tobytes(), leaf.dtype, leaf.shape)
        elif eqx.is_array(leaf) or not isinstance(leaf, Hashable):
            raise InputError(f"{own} is neither an array of weights nor a fixed setting.")
        leaves.append(leaf)
    return Network(name, tree, tuple(leaves)), weights


def _is_plain(module: eqx.Module) -> bool:
    """An MLP whose activations have no weights, and so act on each number alone."""
    return type(module) is eqx.nn.MLP and not any(
        isinstance(own, eqx.Module) for own in (module.activation, module.final_activation)
    )


def _one(module: eqx.Module, inputs: Float[Array, " inputs"]) -> Array:
    takes = getattr(module, "in_size", getattr(module, "in_features", None))
    is_scalar = takes == "scalar" and len(inputs) == 1
    return cast(Callable[[Array], Array], module)(inputs[0] if is_scalar else inputs)


def _layer(layer: eqx.nn.Linear, rows: Sequence[Array] | Array) -> Float[Array, "outputs points"]:
    weight, bias = layer.weight, 0 if layer.bias is None else layer.bias[:, None]
    if len(rows) <= _FEW_INPUTS or len(weight) == 1:
        return sum(
            (weight[:, k, None] * row for k, row in enumerate(rows)), start=jnp.asarray(bias)
        )
    return weight @ jnp.asarray(rows) + bias


def _at_each(module: eqx.Module, rows: Sequence[Float[Array, " points"]]) -> Array:
    if not _is_plain(module):
        return jax.vmap(functools.partial(_one, module))(jnp.stack(rows, axis=1)).ravel()
    # The points stay the last axis, as the paths of everything else are.
    mlp = cast(eqx.nn.MLP, module)
    hidden = [fence(row) for row in rows]
    for layer in mlp.layers[:-1]:
        hidden = fence(jax.vmap(jax.vmap(mlp.activation))(_layer(layer, hidden)))
    return fence(jax.vmap(mlp.final_activation)(_layer(mlp.layers[-1], hidden)[0]))


@dataclasses.dataclass(frozen=True)
class NetworkCall:
    """What a "call" of a network holds, or of its derivative in some of the arguments."""

    network: Network
    partials: tuple[int, ...] = ()

    @property
    def names(self) -> frozenset[str]:
        return frozenset(self.network.shapes)

    @property
    def __name__(self) -> str:
        return self.network.name + "'" * len(self.partials)

    def partial(self, index: int) -> "NetworkCall":
        return NetworkCall(self.network, (*self.partials, index))

    def __call__(
        self, scope: Mapping[str, Numeric], arguments: Sequence[Numeric], xp: Namespace
    ) -> Numeric:
        weights = {name: scope[name] for name in self.network.shapes}
        if xp is jnp:
            return self._value(weights, arguments)
        with jax.ensure_compile_time_eval():
            return np.asarray(_compiled(self, weights, list(map(np.asarray, arguments))))

    def _value(self, weights: Mapping[str, Numeric], arguments: Sequence[Numeric]) -> Array:
        dtype = jnp.result_type(float, *weights.values(), *arguments)
        full = jnp.broadcast_arrays(*(jnp.asarray(own, dtype) for own in arguments))
        function = functools.partial(_at_each, self.network.module(weights))
        for index in self.partials:
            function = functools.partial(_slope, function, index)
        return function([own.ravel() for own in full]).astype(dtype).reshape(full[0].shape)


_compiled = jax.jit(NetworkCall._value, static_argnums=0)


def _slope(function: Callable[[list[Array]], Array], index: int, rows: list[Array]) -> Array:
    def along(row: Array) -> Array:
        return function([*rows[:index], row, *rows[index + 1 :]])

    return jax.jvp(along, (rows[index],), (jnp.ones_like(rows[index]),))[1]
