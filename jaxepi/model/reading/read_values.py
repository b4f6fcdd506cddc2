"""From the value that a user gives a parameter or a table to its array or its formula."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.backend.tracers import is_concrete
from jaxepi.backend.types import AnyArray, Namespace
from jaxepi.backend.underflow import warn_of_lost_parameter
from jaxepi.errors import InputError
from jaxepi.expr.graph import Expr
from jaxepi.model.parts.group_values import (
    in_order,
    listed_formula,
    need_groups,
    read_values,
    spread,
)
from jaxepi.model.parts.groups import By, Groups
from jaxepi.model.parts.labels import label_order
from jaxepi.model.parts.time_tables import TimeTable
from jaxepi.model.read_entry import as_expression, check_regime_count, is_number


def read_value(
    value: object, regimes: int, grid: tuple[int, ...], groups: Groups | None, by: By | None = None
) -> tuple[Array | Expr, By | None]:
    """A parameter, and its axes if it is an array by group. `by` holds those that it has now."""
    if isinstance(value, Mapping) and ("by" in value or not by):
        by, values = read_values(value, groups := need_groups(groups))
    elif not groups or not by or isinstance(value, Expr) or callable(value):
        return read_parameter(value, regimes, grid), None
    elif isinstance(value, str) and (formula := as_expression(value)).op != "constant":
        return formula, None
    elif isinstance(value, Mapping | list | tuple) or getattr(value, "ndim", 0):
        values = in_order(value, groups.dimensions(by))
    else:
        values = spread(value, groups.shape(by))
    leaves = _leaves(values)
    if any(isinstance(leaf, str | Expr) or callable(leaf) for leaf in leaves):
        formula = listed_formula(values, groups.dimensions(by))
        if formula.names:
            return formula, None
        numbers = [as_expression(leaf).number for leaf in leaves]
        values = np.reshape(numbers, groups.shape(by))
    elif not all(is_number(leaf) or hasattr(leaf, "dtype") for leaf in leaves):
        raise InputError(f"the values must be numbers or formulas, not {values!r:.60}.")
    return _on_device(_as_array(values), values), by or None


def read_array(value: object) -> Array:
    return _on_device(_as_array(value), value)


def _leaves(value: object) -> list[object]:
    return jax.tree.leaves(value, is_leaf=lambda leaf: not isinstance(leaf, list | tuple))


def read_parameter(value: object, regimes: int, grid: tuple[int, ...]) -> Array | Expr:
    """A formula, or an array in one of the shapes that `layout_of` reads."""
    leaves = _leaves(value)
    if any(isinstance(leaf, str | Expr) or callable(leaf) for leaf in leaves):
        formula = as_expression(value, regimes)
        listed = formula.args if formula.op == "regime" else (formula,)
        if any(entry.op != "constant" for entry in listed):
            return formula
        value = [entry.number for entry in listed] if len(listed) > 1 else formula.number
    elif not all(is_number(leaf) or hasattr(leaf, "dtype") for leaf in leaves):
        raise InputError(f"expected a number, a list of numbers or a formula, not {value!r:.60}.")
    array = _as_array(value)
    if grid and array.shape == grid and array.shape != (regimes,):
        array = array[None]
    elif array.ndim == 1 and (not grid or len(array) == regimes):
        check_regime_count(len(array), regimes)
        array = array[0] if regimes == 1 else array
    elif array.ndim and (not grid or array.shape not in [(1, *grid), (regimes, *grid)]):
        shapes = [(regimes,)] * (regimes > 1) + [grid] * bool(grid)
        shapes += [(regimes, *grid)] * (regimes > 1 and bool(grid))
        options = "".join(f", or the shape {shape}" for shape in shapes)
        raise InputError(f"the shape {array.shape} does not fit. Give one number{options}.")
    return _on_device(array, value)


def read_table_values(value: object, table: TimeTable | None, groups: Groups | None) -> Array:
    """A value for each row of a table. One number stands for all of them."""
    assert table is not None
    if any(isinstance(leaf, str | Expr | bool) for leaf in jax.tree.leaves(value)):
        raise InputError("a table's values are numbers. To scale them, use a formula of the table.")
    rows, axes = len(table.knots.times), groups.dimensions(table.by) if groups else ()
    if axes and isinstance(value, Mapping):  # By label, a list over the times.
        first, *others = axes
        if others:
            raise InputError(
                "with several axes, give the values as a list with a row for each time."
            )
        columns = list(value.values())
        value = _as_array([columns[k] for k in label_order(list(value), first)]).T
    array, shape = _as_array(value), (rows, *(axis.size for axis in axes))
    if array.ndim == 0:
        array = value = array + np.zeros(shape, array.dtype)
    if array.shape != shape:
        groups_too = "".join(f" and {axis.size} groups of {axis.name}" for axis in axes)
        raise InputError(
            f"the table has {rows} times{groups_too}, but the values have the shape {array.shape}."
        )
    return _on_device(array, value)


def _as_array(value: object) -> AnyArray:
    xp: Namespace = np if is_concrete(value) else jnp
    try:
        return xp.asarray(value, dtype=jnp.result_type(float))
    except (ValueError, TypeError, OverflowError):
        raise InputError("the values do not form an array of numbers.") from None


def _on_device(array: AnyArray, value: object) -> Array:
    """`array`, which was read from `value`, after the checks that need its numbers."""
    if not isinstance(array, np.ndarray | np.generic):
        return array
    if not np.isfinite(array).all():
        raise InputError(f"the value must be finite in {array.dtype}, not {value!r:.60}.")
    warn_of_lost_parameter(np.asarray(value, float).reshape(array.shape), array.dtype)
    with jax.ensure_compile_time_eval():
        return jax.device_put(array)
