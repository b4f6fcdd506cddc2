"""Controls with a value for each group: their axes, and the parameters that hold them."""

import itertools
from collections.abc import Collection, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi.errors import InputError, suggest
from jaxepi.expr.parser import normalise
from jaxepi.model.model import Model
from jaxepi.model.parts.axes import Axis
from jaxepi.model.parts.group_values import listed_formula
from jaxepi.model.parts.groups import By
from jaxepi.model.read_entry import as_table, located

PerGroup = Mapping[str, str | Sequence[str]]


def axes_named(model: Model, by: By) -> tuple[Axis, ...]:
    axes = {axis.name: axis for axis in model.declaration.axes}
    return tuple(axes[name] for name in by)


def group_names(axes: Sequence[Axis]) -> list[str]:
    """One for each value of an array by these axes, in its order."""
    return [", ".join(labels) for labels in itertools.product(*(axis.labels for axis in axes))]


def declared_by(model: Model, name: str) -> By:
    """The axes of a parameter, be it an array or a formula."""
    declaration = model.declaration
    if declaration.groups is None:
        return ()
    if (formula := dict(declaration.definitions).get(name)) is None:
        return declaration.groups.by_name.get(name, ())
    return tuple(dimension.name for dimension in declaration.dimensions(formula))


def read_per_group(
    model: Model, per_group: object, controls: Collection[str], timing: Collection[str]
) -> dict[str, By]:
    """The axes of each control that is by group, which none of the `timing` ones can be."""
    if not isinstance(per_group, Mapping | None):
        raise InputError(
            f'per_group names the axis of a control, as in {{ p = "age" }}, not {per_group!r:.60}.'
        )
    groups, found = model.declaration.groups, {}
    for given, entry in as_table(per_group, "per_group").items():
        if (name := normalise(given)) not in controls:
            raise InputError(f"per_group: '{name}' is not a control. {suggest(name, controls)}")
        if groups is None:
            raise InputError("per_group: the model has no [groups]. Add them, or drop this.")
        with located(f"per_group, {name}"):
            by, own = groups.read_by(entry, matrix=True), declared_by(model, name)
            is_array = name in model.arrays
            if name in timing:
                raise InputError(
                    "it times a window or an event, which is the same for all groups. For a date "
                    f'by group, write "(t >= {name})" in a flow.'
                )
            if not by:
                raise InputError(f'name an axis, such as "{groups.names[0]}".')
            if is_array and model.declaration.layout(name, model.arrays[name]).by_regime:
                raise InputError(f"'{name}' differs by regime. {one_of_each(name)}")
            is_reordered = is_array and sorted(own) == sorted(by) and own != by
            if is_reordered or any(own.count(axis) > by.count(axis) for axis in own):
                raise InputError(
                    f"'{name}' is declared by {list(own)}, so give those axes, in that order. Or "
                    "declare it as one number."
                )
        found[name] = by
    return found


def one_of_each(name: str) -> str:
    return f'For a value by group and regime, multiply one parameter of each kind: "{name} * k".'


def widened(model: Model, per_group: Mapping[str, By]) -> Model:
    """With each of these parameters repeated along the axes that it lacks.

    A sum over the groups then means the same for the declared values as for chosen ones.
    """
    groups, formulas = model.declaration.groups, dict(model.declaration.definitions)
    for name, by in per_group.items():
        assert groups is not None
        own, shape = declared_by(model, name), groups.shape(by)
        if sorted(own) == sorted(by):
            continue
        if name in formulas:
            entry = formulas[name] * listed_formula(np.ones(shape), groups.dimensions(by))
        else:
            stands = {axis: [k for k, other in enumerate(by) if other == axis] for axis in own}
            places = [stands[axis].pop(0) for axis in own]
            value = jnp.transpose(model.arrays[name], np.argsort(places).tolist())
            value = value.reshape([size if k in places else 1 for k, size in enumerate(shape)])
            entry = {"by": by, "values": jnp.broadcast_to(value, shape)}
        with located(f"per_group, {name}"):
            model = model.replace(**{name: entry})  # pyright: ignore[reportArgumentType]
    return model


def replaced(model: Model, values: Mapping[str, ArrayLike], per_group: Mapping[str, By]) -> Model:
    """`model.replace`, after which a parameter has the axes that it had, even as a formula."""

    def entry(name: str, value: ArrayLike) -> object:
        if name in per_group:
            return {"by": per_group[name], "values": value}
        return {"by": by, "value": value} if (by := declared_by(model, name)) else value

    return model.replace(**{name: entry(name, value) for name, value in values.items()})  # pyright: ignore[reportArgumentType]


def spread_over_groups(model: Model, name: str, value: Array) -> Array:
    """One number for a parameter that is by group holds for all its groups."""
    groups = model.declaration.groups
    by = groups.by_name.get(name) if groups else None
    return jnp.broadcast_to(value, groups.shape(by)) if groups and by else value
