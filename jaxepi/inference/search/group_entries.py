"""The entries of a parameter by group that a fit names: all of them, or one by its labels."""

import math
import re

import numpy as np

from jaxepi.errors import InputError, suggest
from jaxepi.expr.across import Dimension
from jaxepi.model.model import Model
from jaxepi.model.parts.labels import labelled, matches

_QUOTED = r"""\s*(?:(\w+)\s*=\s*)?(?:'([^']*)'|"([^"]*)"|([^,]+))\s*(?:,|$)"""


def axes_of(model: Model, name: str) -> tuple[Dimension, ...]:
    """Those of a parameter or a table, in the order of its array."""
    groups = model.declaration.groups
    return groups.dimensions(groups.by_name.get(name, ())) if groups else ()


def labels_at(axes: tuple[Dimension, ...], position: int) -> str:
    """Of an entry of the flattened array."""
    places = np.unravel_index(position, [axis.size for axis in axes])
    return ", ".join(axis.labels[place] for axis, place in zip(axes, places, strict=True))


def position_of(axes: tuple[Dimension, ...], name: str, text: str) -> int:
    """In the flattened array, the entry that `text` picks, as in `'65+'` or `65+, north`."""
    picks = [(axis, "".join(rest).strip()) for axis, *rest in re.findall(_QUOTED, text)]
    picks = [("", text.strip())] if len(axes) == 1 and matches([text], axes[0].labels) else picks
    if sorted(named for named, _ in picks) == sorted(axis.name for axis in axes):
        picks.sort(key=lambda pick: [axis.name for axis in axes].index(pick[0]))
    if len(picks) != len(axes) or any(
        n not in ("", a.name) for (n, _), a in zip(picks, axes, strict=True)
    ):
        example = labelled(name, [f"'{axis.labels[-1]}'" for axis in axes])
        by = " and ".join(axis.name for axis in axes)
        raise InputError(f"'{name}' is by {by}, so give one label for each, as in {example}.")
    position = 0
    for axis, (_, label) in zip(axes, picks, strict=True):
        if not (found := matches([label], axis.labels)):
            raise InputError(f"{axis.name} has no group '{label}'. {suggest(label, axis.labels)}")
        position = position * axis.size + found[label]
    return position


def all_positions(axes: tuple[Dimension, ...], name: str, most: int) -> range:
    if (count := math.prod(axis.size for axis in axes)) > most:
        raise InputError(
            f"[fit] estimate: '{name}' has {count:,} values, and up to {most} can be estimated. "
            "Name some by their labels, or estimate a factor in front of it."
        )
    return range(count)
