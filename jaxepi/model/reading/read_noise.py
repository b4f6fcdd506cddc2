"""From `[noise]` to the noise on compartments and on parameters."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from jaxepi.errors import InputError
from jaxepi.expr.graph import Expr
from jaxepi.expr.parser import normalise
from jaxepi.model.parts.group_values import need_groups
from jaxepi.model.parts.groups import Groups
from jaxepi.model.parts.parameter_noise import KINDS, ParameterNoise, read_parameter_noise
from jaxepi.model.read_entry import as_table, located
from jaxepi.model.reading.read_groups import with_noise_axes


class DeclaredNoise(NamedTuple):
    levels: tuple[Expr, ...]
    sources: tuple[tuple[str, str], ...]
    on_parameters: tuple[ParameterNoise, ...]
    # With the axes along which each noise is independent.
    groups: Groups | None


def read_noise(
    table: object,
    compartments: Sequence[str],
    parameters: Collection[str],
    groups: Groups | None,
    entry_of: Callable[[object, str, str], Expr],
) -> DeclaredNoise:
    """`entry_of` reads a value, given its place and the name that an array would get."""
    entries = {normalise(name): entry for name, entry in as_table(table, "[noise]").items()}
    levels, by, sources, on_parameters = {}, {}, {}, []
    for name, entry in as_table(entries, "[noise]", [*compartments, *parameters]).items():
        place = f"[noise] {name}"
        if name not in compartments:
            on_parameters.append(noise := read_parameter_noise(name, entry, entry_of))
            if isinstance(entry, Mapping) and "by" in entry:
                with located(place):
                    axes = need_groups(groups).read_by(entry["by"])
                groups = need_groups(groups).with_by({noise.symbol: axes or None})
        elif isinstance(entry, Mapping):
            if kinds := [kind for kind in KINDS if kind in entry]:
                raise InputError(
                    f"{place}: {kinds[0]} is noise on a parameter, and {name} is a compartment. "
                    f"Name the rate of one of its flows, or write {name} = 0.1 for σ {name} dW."
                )
            entry = as_table(entry, place, ("sigma", "by", "source"), ["sigma"])
            levels[name] = entry["sigma"]
            by |= {name: entry["by"]} if "by" in entry else {}
            if "source" in entry:
                if not isinstance(source := entry["source"], str) or not source.isidentifier():
                    raise InputError(f'{place}: source must be a name, such as "weather".')
                sources[name] = source
        else:
            levels[name] = entry
    return DeclaredNoise(
        tuple(entry_of(levels.get(n, 0), f"[noise] {n}", f"noise_{n}") for n in compartments),
        tuple(sorted(sources.items())),
        tuple(sorted(on_parameters, key=lambda noise: noise.name)),
        with_noise_axes(groups, by),
    )
