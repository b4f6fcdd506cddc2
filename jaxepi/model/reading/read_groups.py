"""What `[groups]` adds to the other tables: compartments, noise and alternatives by group."""

import dataclasses
from collections.abc import Mapping

from jaxepi.errors import InputError
from jaxepi.expr.parser import normalise
from jaxepi.model.parts.group_values import need_groups, with_listed_formulas
from jaxepi.model.parts.groups import By, Groups
from jaxepi.model.read_entry import as_list, as_table, located

# The tables in which a value by group may stand for any formula.
_WITH_VALUES = ("flows", "interventions", "events", "alternatives", "moves")


def read_compartment_axes(
    initial: Mapping[str, object], groups: Groups | None
) -> tuple[Groups | None, dict[str, object]]:
    """`groups` with the axes of each compartment, and the initial values without them."""
    axes: dict[str, By | None] = {}
    values = dict(initial)
    for name, entry in initial.items():
        axes[name] = groups and groups.names
        if isinstance(entry, Mapping):
            with located(f"[initial] {name}"):
                if "by" not in entry:
                    raise InputError('give a number, a formula, or { by = "age", values = [...] }.')
                axes[name] = need_groups(groups).read_by(entry["by"])
                values[name] = entry["value"] if entry.keys() == {"by", "value"} else entry
    return groups and groups.with_by(axes), values


def with_noise_axes(groups: Groups | None, noise: Mapping[str, object]) -> Groups | None:
    """`groups` with the axes along which `noise`, by compartment, has a W for each group."""
    axes = []
    for name, by in noise.items():
        with located(f"[noise] {name}"):
            own = need_groups(groups).by_name[name]
            if not set(by := need_groups(groups).read_by(by)) <= set(own):
                raise InputError(f"by = {list(by)}, but {name} has only the axes {list(own)}.")
        axes += [(name, by)] if by else []
    return groups and dataclasses.replace(groups, noise_by=tuple(sorted(axes)))


def with_values_as_formulas(
    tables: Mapping[str, object], groups: Groups | None
) -> dict[str, object]:
    """The tables with a formula in place of each value by group outside `[parameters]`."""
    plain = dict(tables)
    if groups and isinstance(alternatives := tables["alternatives"], Mapping):
        given = as_table(tables["parameters"], "[parameters]").items()
        by = {normalise(n): e["by"] for n, e in given if isinstance(e, Mapping) and "by" in e}
        plain["alternatives"] = {n: set_by_group(entry, by) for n, entry in alternatives.items()}
    for key in _WITH_VALUES:
        with located(f"[{key}]"):
            plain[key] = with_listed_formulas(plain[key], groups)
    return plain


def set_by_group(alternative: object, by: Mapping[str, object]) -> object:
    """As in `Model.replace`, a list for a parameter that is by group is by its groups."""
    if not isinstance(alternative, Mapping) or not isinstance(alternative.get("set"), Mapping):
        return alternative
    sets = dict(alternative["set"])
    for key, value in sets.items():
        is_labelled = isinstance(value, Mapping) and "by" not in value
        if normalise(key) in by and (is_labelled or as_list(value) is not None):
            sets[key] = {"by": by[normalise(key)], "values": value}
    return {**alternative, "set": sets}
