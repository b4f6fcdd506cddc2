"""A network of standard layers as a table of words and numbers, so that a file holds no code."""

import contextlib
import math
from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.errors import InputError, suggest
from jaxepi.expr.network import split_module
from jaxepi.model.read_entry import as_count, as_list, as_number, as_table, located

MAX_WEIGHTS, _MAX_LAYERS = 10**6, 100
_FROM_JAX = (
    "relu",
    "sigmoid",
    "softplus",
    "soft_sign",
    "silu",
    "gelu",
    "elu",
    "leaky_relu",
    "selu",
)
_SIZES, _EDGES = ("inputs", "outputs"), ("activation", "final_activation")
_KEYS = {
    "mlp": (*_SIZES, "width", "depth", *_EDGES, "bias", "final_bias"),
    "linear": (*_SIZES, "bias"),
    "layer_norm": ("inputs", "epsilon", "weight", "bias"),
    "activation": ("activation",),
    "sequential": ("layers",),
}


def _activations() -> dict[str, Callable]:
    own = {name: getattr(jax.nn, name) for name in (*_FROM_JAX, "identity")}
    return own | {"tanh": jnp.tanh, "exp": jnp.exp, "sin": jnp.sin}


def _activation(name: object) -> Callable:
    if not isinstance(name, str) or name not in (known := _activations()):
        raise InputError(
            f"there is no activation {name!r:.30}. {suggest(str(name), _activations())}"
        )
    return known[name]


def _name_of(function: Callable) -> str:
    for name, known in _activations().items():
        if function is known:
            return name
    with contextlib.suppress(Exception):  # Equinox's default is a function of its own.
        if function(mark := object()) is mark:
            return "identity"
    shown = getattr(function, "__name__", type(function).__name__)
    raise InputError(
        f"the activation '{shown}' is code, which a file cannot hold. Use one of "
        f"{', '.join(_activations())}, from jax.nn or jax.numpy."
    )


def _form(module: object) -> dict[str, object]:
    kind = type(module)
    if isinstance(module, eqx.nn.MLP) and kind is eqx.nn.MLP:
        sizes = module.in_size, module.out_size, module.width_size, module.depth
        names = _name_of(module.activation), _name_of(module.final_activation)
        name, values = "mlp", (*sizes, *names, module.use_bias, module.use_final_bias)
    elif isinstance(module, eqx.nn.Linear) and kind is eqx.nn.Linear:
        name, values = "linear", (module.in_features, module.out_features, module.use_bias)
    elif isinstance(module, eqx.nn.LayerNorm) and kind is eqx.nn.LayerNorm:
        name = "layer_norm"
        values = math.prod(module.shape), module.eps, module.use_weight, module.use_bias
    elif isinstance(module, eqx.nn.Lambda) and kind is eqx.nn.Lambda:
        name, values = "activation", (_name_of(module.fn),)
    elif kind is eqx.nn.Identity:
        name, values = "activation", ("identity",)
    elif isinstance(module, eqx.nn.Sequential) and kind is eqx.nn.Sequential:
        name, values = "sequential", ([*map(_form, module.layers)],)
    else:
        raise InputError(
            f"a file cannot hold a {kind.__name__}, only Equinox's MLP, Linear, LayerNorm, Lambda "
            "and Sequential. Keep its weights with eqx.tree_serialise_leaves."
        )
    return {"network": name, **dict(zip(_KEYS[name], values, strict=True))}


def table_of(module: eqx.Module) -> dict[str, object]:
    weights = split_module("", module)[1]
    return _form(module) | {"weights": {name[1:]: own for name, own in weights.items()}}


def _layers(given: object, key: jax.Array, others: tuple[str, ...] = ()) -> eqx.Module:
    kind = as_table(given, "a layer").get("network")
    if not isinstance(kind, str) or kind not in _KEYS:
        raise InputError(f"there is no network {kind!r:.30}. {suggest(str(kind), _KEYS)}")
    needed = _KEYS[kind][:1]
    table = as_table(given, f'network = "{kind}"', ("network", *_KEYS[kind], *others), needed)

    def count(name: str, usual: int = 1, least: int = 1, most: int = MAX_WEIGHTS) -> int:
        if (value := as_count(table.get(name, usual), name, least)) > most:
            raise InputError(f"{name} is {value:,}; the limit is {most:,}.")
        return value

    def flag(name: str) -> bool:
        if not isinstance(value := table.get(name, True), bool):
            raise InputError(f"{name} must be true or false, not {value!r:.30}.")
        return value

    if kind == "sequential":
        if not 0 < len(layers := as_list(table["layers"]) or []) <= _MAX_LAYERS:
            raise InputError(f"layers must be a list of 1 to {_MAX_LAYERS} tables.")
        return eqx.nn.Sequential([_layers(own, key) for own in layers])  # pyright: ignore[reportArgumentType]
    if kind == "activation":
        return eqx.nn.Lambda(_activation(table["activation"]))
    if kind == "layer_norm":
        epsilon = as_number(table.get("epsilon", 1e-5), "epsilon", positive=True)
        return eqx.nn.LayerNorm(count("inputs"), epsilon, flag("weight"), flag("bias"))
    inputs = "scalar" if table["inputs"] == "scalar" else count("inputs")
    outputs = "scalar" if table.get("outputs", "scalar") == "scalar" else count("outputs")
    if kind == "linear":
        return eqx.nn.Linear(inputs, outputs, flag("bias"), key=key)
    sizes = inputs, outputs, count("width", 16, 0), count("depth", 1, 0, _MAX_LAYERS)
    inner, last = map(_activation, map(table.get, _EDGES, ("tanh", "identity")))
    return eqx.nn.MLP(*sizes, inner, last, flag("bias"), flag("final_bias"), key=key)


def _first_weights(name: str, shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    if len(shape) == 1 and name.endswith("weight"):  # The gain of a normalisation.
        return np.ones(shape)
    return random.uniform(-1, 1, shape) / math.sqrt(max(shape[-1], 1))


def module_of(table: Mapping[str, object]) -> eqx.Module:
    """Without `weights`, they are drawn at random from the `seed`."""
    blank = eqx.filter_eval_shape(lambda: _layers(table, jax.random.key(0), ("weights", "seed")))
    network = split_module("", blank)[0]
    shapes = {name[1:]: shape for name, shape in network.shapes.items()}
    if network.size > MAX_WEIGHTS:
        raise InputError(f"the network has {network.size:,} weights; the limit is {MAX_WEIGHTS:,}.")
    random = np.random.default_rng(as_count(table.get("seed", 0), "seed", 0))
    weights = {name: _first_weights(name, shape, random) for name, shape in shapes.items()}
    needed = shapes if "weights" in table else ()
    for name, values in as_table(table.get("weights"), "weights", shapes, needed).items():
        with located(f"weights, {name}"):
            try:
                weights[name] = np.asarray(values, float)
            except (TypeError, ValueError, OverflowError):
                raise InputError("the values do not form an array of numbers.") from None
            if weights[name].shape != shapes[name]:
                raise InputError(f"the shape must be {shapes[name]}, not {weights[name].shape}.")
    return network.module({f".{name}": own for name, own in weights.items()})
