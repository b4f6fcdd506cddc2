"""The entries of `[parameters]` that are networks."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import cast

import equinox as eqx
import jax
from jaxtyping import Array

from jaxepi.errors import InputError
from jaxepi.expr.network import Network, split_module
from jaxepi.expr.parser import called_in, normalise
from jaxepi.model.parts.network_tables import module_of
from jaxepi.model.read_entry import as_named, as_table, located
from jaxepi.model.reading.read_values import read_array


def read_network(name: str, value: object) -> tuple[Network, dict[str, Array]]:
    """From a module, or from the table of one."""
    module = module_of(value) if isinstance(value, Mapping) else value
    if not isinstance(module, eqx.Module) or not callable(module):
        raise InputError(f"it is a network, so give an Equinox module, not {value!r:.40}.")
    network, weights = split_module(name, module)
    return network, {own: read_array(array) for own, array in weights.items()}


def _is_formula(module: eqx.Module, names: Collection[str]) -> bool:
    """Whether it is written as any Python function of a model is, with named arguments."""
    if not callable(module):
        return False
    arguments = inspect.signature(cast(Callable, module)).parameters.values()
    return all(own.name in names for own in arguments if own.default is own.empty)


def read_networks(
    tables: Mapping[str, object], reserved: Collection[str]
) -> tuple[tuple[Network, ...], dict[str, Array], Mapping[str, object]]:
    """The networks, their weights, and the tables without them."""
    given = as_table(tables["parameters"], "[parameters]")

    def is_network(name: str, value: object) -> bool:
        if not isinstance(value, eqx.Module):
            return isinstance(value, Mapping) and "network" in value and "by" not in value
        texts = (leaf for leaf in jax.tree.leaves(dict(tables)) if isinstance(leaf, str))
        names = [*reserved, *given, *as_table(tables["initial"], "[initial]")]
        return normalise(name) in called_in(" ".join(texts)) or not _is_formula(value, names)

    chosen = {name: value for name, value in given.items() if is_network(name, value)}
    networks, weights = [], {}
    for name, value in as_named(chosen, "[parameters]", reserved).items():
        with located(f"[parameters] {name}"):
            network, own = read_network(name, value)
        networks.append(network)
        weights |= own
    others = {name: value for name, value in given.items() if name not in chosen}
    return tuple(networks), weights, {**tables, "parameters": others}
