"""The named axes of the state. A compartment has the shape (*axes, paths)."""

import dataclasses
import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

from jaxtyping import Array

from jaxepi.backend.reductions import sum_along


@dataclasses.dataclass(frozen=True)
class Axis:
    """One direction in which a compartment is divided."""

    name: str
    size: int
    # What an entry counts for in a total: the width of a cell, since space holds densities.
    weight: float
    # The names of the groups; none in space.
    labels: tuple[str, ...] = dataclasses.field(default=(), hash=False)


class Layout(NamedTuple):
    """Which axes a parameter's array has.

    It is (), (regimes,), in space (1, *axes) or (regimes, *axes), and by group just its axes.
    """

    # Whether the first dimension has an entry for each regime, rather than one for all.
    by_regime: bool
    # The axes of the state that follow it.
    axes: tuple[Axis, ...]


def layout_of(value: object, axes: tuple[Axis, ...]) -> Layout:
    """The layout of a stored parameter that is not by group, in a space with these `axes`."""
    shape = getattr(value, "shape", ())
    return Layout(shape[:1] > (1,), axes if len(shape) > 1 else ())


def total_over(axes: Sequence[Axis], values: Array, keep: Collection[Axis] = ()) -> Array:
    """The people in `values`, whose first dimensions are `axes`, by the axes to `keep`.

    Along an axis that they lack, the values have a length of 1.
    """
    if not (dropped := tuple(k for k, axis in enumerate(axes) if axis not in keep)):
        return values
    summed = sum_along(values, dropped).squeeze(dropped) if axes[0].labels else values.sum(dropped)
    return summed * math.prod(axes[k].weight for k in dropped)
