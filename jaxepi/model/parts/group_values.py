"""Values by group as a user writes them: lists in order, tables by label, or a file."""

from collections.abc import Mapping, Sequence
from typing import cast

import jax
import numpy as np

from jaxepi import export
from jaxepi.errors import InputError
from jaxepi.expr.across import Dimension, Listed
from jaxepi.expr.graph import Expr, apply
from jaxepi.model.parts.groups import By, Groups
from jaxepi.model.parts.labels import label_order, shown
from jaxepi.model.read_entry import as_expression, as_table, located

_SOURCES = ("values", "value", "file")
# In a formula each entry is a node of its own. An array in [parameters] may be far larger.
MAX_LISTED = 10_000


def is_by_group(value: object) -> bool:
    """Whether `value` is a table such as { by = "age", values = [...] }."""
    return isinstance(value, Mapping) and "by" in value and any(key in value for key in _SOURCES)


def need_groups(groups: Groups | None) -> Groups:
    if groups is None:
        raise InputError("`by` names an axis, but the model has no [groups]. Add age = [...], say.")
    return groups


def _by_label(values: object) -> object:
    """A Series, DataFrame or DataArray as tables by label, where it has labels of its own."""
    values = getattr(values, "to_pandas", lambda: values)()
    if not hasattr(values, "iloc"):
        return values
    index, frame = cast(Sequence, getattr(values, "index", ())), getattr(values, "iloc")  # noqa: B009
    rows = [frame[k] for k in range(len(index))]
    if type(index).__name__ == "RangeIndex":
        return rows
    if len(set(index)) < len(index):
        raise InputError("a label stands twice in the index.")
    return dict(zip(index, rows, strict=True))


def in_order(values: object, axes: Sequence[Dimension], others: object = None) -> object:
    """`values` in the order of the labels. `others` is for those that a table leaves out."""
    if not axes:
        if isinstance(values, list | tuple | Mapping) or getattr(values, "ndim", 0):
            raise InputError(
                f"the values have more levels than `by` has axes: {values!r:.40} stands for one "
                "group. For a value by group and regime, multiply one parameter of each kind."
            )
        return values
    values, (axis, *inner) = _by_label(values), axes
    wanted = tuple(own.size for own in axes)
    if isinstance(values, Mapping):
        entries = list(values.values())
        rest = np.full(wanted[1:], others, object).tolist()
        order = label_order(list(values), axis, partial=others is not None)
        return [rest if k < 0 else in_order(entries[k], inner, others) for k in order]
    is_list = isinstance(values, list | tuple)
    shape = (len(values),) if is_list else np.shape(cast(np.ndarray, values))
    # A flat list, where a row is wanted for each label.
    is_flat = is_list and all(isinstance(own, int | float | str) for own in values)
    if shape != (wanted[:1] if is_list and not is_flat else wanted):
        sizes = " × ".join(map(str, shape)) or "1"
        raise InputError(
            f"there are {sizes} value(s), but "
            + " and ".join(
                f"[groups] {own.name} has {own.size} ({shown(own.labels)})"
                for own in {own.name: own for own in (axes[:1] if is_list else axes)}.values()
            )
            + f". Give {' × '.join(map(str, wanted))}."
        )
    return [in_order(entry, inner, others) for entry in values] if is_list else values


def read_values(entry: object, groups: Groups) -> tuple[By, object]:
    """The axes of a table with `by`, and its numbers or formulas in their order."""
    is_filed = isinstance(entry, Mapping) and "file" in entry
    table = as_table(entry, "a value by group", None if is_filed else ("by", *_SOURCES, "others"))
    if "by" not in table or sum(key in table for key in _SOURCES) != 1:
        raise InputError(
            f'give `by` and one of `values`, `value` and `file`: {{ by = "{groups.names[0]}", '
            "values = [...] }."
        )
    by = groups.read_by(table["by"], matrix=True)
    axes = groups.dimensions(by)
    if is_filed:
        return by, export.read_group_values(table, axes)
    if "value" in table:
        return by, spread(table["value"], groups.shape(by))
    return by, in_order(table["values"], axes, table.get("others"))


def spread(value: object, shape: tuple[int, ...]) -> object:
    """One number or formula, for every group."""
    if isinstance(value := in_order(value, ()), str | Expr):
        return np.full(shape, value, object).tolist()
    if isinstance(value, jax.Array):
        return value + np.zeros(shape, value.dtype)
    return np.full(shape, value)


def listed_formula(values: object, axes: tuple[Dimension, ...]) -> Expr:
    """The formula with these entries, which are in order."""
    entries = np.array(values, object).ravel()
    if len(entries) > MAX_LISTED:
        raise InputError(
            f"at most {MAX_LISTED:,} values can stand here. Give the numbers a name in "
            "[parameters], and use that."
        )
    formulas = list(map(as_expression, entries))
    return apply("by_group", *formulas, value=Listed(axes)) if axes else formulas[0]


def with_listed_formulas(value: object, groups: Groups | None) -> object:
    """A part of a scenario, with a formula in place of each value by group within it."""
    if is_by_group(value):
        by, values = read_values(value, groups := need_groups(groups))
        return listed_formula(values, groups.dimensions(by))
    if isinstance(value, Mapping):
        entries = {}
        for key, entry in value.items():
            with located(str(key)):
                entries[key] = with_listed_formulas(entry, groups)
        return entries
    if isinstance(value, list | tuple) and any(isinstance(entry, Mapping) for entry in value):
        return [with_listed_formulas(entry, groups) for entry in value]
    return value
