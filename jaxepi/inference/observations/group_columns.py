"""The values of a series by group among named columns: in one array, wide, or long."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeVar, cast

import jax.numpy as jnp
import numpy as np

from jaxepi.backend.tracers import is_concrete
from jaxepi.backend.types import AnyArray
from jaxepi.errors import InputError
from jaxepi.inference.observations.series import Series
from jaxepi.model.parts.group_values import in_order
from jaxepi.model.parts.labels import as_label, heading_of, label_order, matches, shown
from jaxepi.model.read_entry import located

if TYPE_CHECKING:
    from xarray import DataArray

Heading = TypeVar("Heading")


def stacked(columns: Sequence[object], series: Series) -> AnyArray:
    """One column for each group, as an array of shape (rows, *groups)."""
    xp = np if is_concrete(columns) else jnp
    return xp.stack([xp.asarray(own, float) for own in columns], 1).reshape(-1, *series.shape)


def headings_of(headings: Sequence[Heading], series: Series) -> list[Heading]:
    """The heading of each group's column, as `cases[65+]`, `cases_65+` or `65+`."""
    given, wanted = {str(heading): heading for heading in headings}, series.columns
    places = matches(given, wanted)
    own = [text for text in given if text in places or text.startswith(f"{series.column}[")]
    found = {place: text for text, place in places.items()}
    axis = series.axes[0]
    if not own and len(series.axes) == 1:
        by_label = heading_of(list(given), series.column, axis.labels)
        found = {axis.labels.index(label): text for label, text in by_label.items()}
    lacking = [name for place, name in enumerate(wanted) if place not in found]
    strangers = [text for text in own if text not in found.values()]
    if lacking or strangers:
        fault = f"no column for {shown(lacking)}" if lacking else f"also {shown(strangers)}"
        raise InputError(
            f"[observe]: '{series.column}' is by {' and '.join(series.by)}, but the data have "
            f"{fault}. Their columns are {shown(list(given))}. Give one for each group, or read a "
            "file with read_cases(..., by=model.groups)."
        )
    return [given[found[place]] for place in range(len(wanted))]


def wide_values(table: Mapping[object, object], series: Series) -> AnyArray:
    """From a column for each group, or from one entry: an array, or columns by label."""
    if series.column not in table:
        return stacked([table[heading] for heading in headings_of(list(table), series)], series)
    values = table[series.column]
    if set(series.by) <= set(getattr(values, "dims", ())):
        values = cast("DataArray", values).transpose(..., *series.by)
    axis, *others = series.axes
    values = values if others else getattr(values, "to_pandas", lambda: values)()
    if isinstance(values, Mapping) or hasattr(values, "columns"):
        inner = cast(Mapping[object, object], values)
        if others:
            return wide_values(inner, series)
        with located(f"the data of '{series.column}'"):
            order = label_order(keys := list(inner), axis)
        return stacked([inner[keys[place]] for place in order], series)
    if hasattr(values, "coords"):
        with located(f"the data of '{series.column}'"):
            return np.array([in_order(row, series.axes) for row in cast(np.ndarray, values)])
    return cast(AnyArray, values)


def long_values(
    table: Mapping[object, object], series: Series, rows: np.ndarray, count: int
) -> AnyArray:
    """From a column of labels for each axis. `rows` are the values' places among `count` times."""
    places = [rows]
    for axis in series.axes:
        if axis.name not in table:
            raise InputError(
                f"the data have no column '{axis.name}' with the labels of the groups."
            )
        with located(f"the data's column '{axis.name}'"):
            labels = [as_label(label) for label in np.asarray(table[axis.name]).tolist()]
            label_order(list(dict.fromkeys(labels)), axis)
        places.append(np.array(list(map(matches(labels, axis.labels).get, labels))))
    if series.column not in table:
        raise InputError(f"[observe] column: the data have no '{series.column}'.")
    xp = np if is_concrete(table[series.column]) else jnp
    values = xp.asarray(table[series.column], float)
    if any(own.shape != rows.shape for own in (values, *places)):
        raise InputError("the columns of the data differ in length.")
    flat = np.ravel_multi_index(tuple(places), (count, *series.shape))
    if (repeats := np.bincount(flat)).max() > 1:
        first, second = np.flatnonzero(flat == repeats.argmax())[:2]
        name = series.columns[flat[first] % series.size]
        raise InputError(f"rows {first} and {second} of the data both give '{name}' at one time.")
    source = np.full(count * series.size, len(values))
    source[flat] = np.arange(len(values))
    return xp.append(values, np.nan)[source].reshape(count, *series.shape)
