"""The operations that reach across groups: sums, picks, lists by group and matrix products.

A value broadcasts against (*axes, paths), with a length of 1 for each axis that it lacks. The
columns of a matrix are one more dimension in front of those, and its rows lie along their axis.
"""

import dataclasses
import math
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.backend.matrix_product import Links, matrix_product
from jaxepi.backend.reductions import sum_along
from jaxepi.backend.types import Namespace, Numeric


@dataclasses.dataclass(frozen=True)
class Dimension:
    """An axis of the groups, or the columns of a matrix over that axis."""

    name: str
    # Counted from the end, where the paths are.
    place: int
    labels: tuple[str, ...] = dataclasses.field(hash=False, repr=False)
    is_column: bool = False

    @property
    def size(self) -> int:
        return len(self.labels)


def _padded(value: Numeric, rank: int, xp: Namespace) -> Array:
    array = xp.asarray(value)
    return array.reshape((1,) * (rank - array.ndim) + array.shape)


def _filled(value: Numeric, dimensions: Sequence[Dimension], xp: Namespace) -> Array:
    """`value` at its full length along `dimensions`."""
    array = _padded(value, max(-dimension.place for dimension in dimensions), xp)
    shape = list(array.shape)
    for dimension in dimensions:
        shape[dimension.place] = dimension.size
    return xp.broadcast_to(array, shape)


def _trimmed(value: Array) -> Array:
    """Without its leading dimensions of length 1, so that one number is by path alone."""
    lengths = [length > 1 for length in value.shape[:-1]]
    return value.reshape(value.shape[[*lengths, True].index(True) :])


def placed(array: Array, dimensions: Sequence[Dimension], rank: int) -> Array:
    """An array whose first dimensions are these, as a value of at least this rank.

    A further dimension is that of the paths.
    """
    count = len(dimensions)
    shape = [1] * max(rank, *(-dimension.place for dimension in dimensions))
    shape[-1] = math.prod(array.shape[count:])
    for dimension in dimensions:
        shape[dimension.place] = dimension.size
    order = sorted(range(count), key=lambda k: dimensions[k].place)
    return array.transpose(*order, *range(count, array.ndim)).reshape(shape)


@dataclasses.dataclass(frozen=True)
class Sum:
    over: tuple[Dimension, ...]

    def __call__(self, xp: Namespace, value: Numeric) -> Array:
        places = tuple(dimension.place for dimension in self.over)
        return _trimmed(sum_along(_filled(value, self.over, xp), places))


@dataclasses.dataclass(frozen=True)
class Pick:
    over: tuple[Dimension, ...]
    indices: tuple[int, ...]

    def __call__(self, xp: Namespace, value: Numeric) -> Array:
        array = _filled(value, self.over, xp)
        chosen: list[slice] = [slice(None)] * array.ndim
        for dimension, index in zip(self.over, self.indices, strict=True):
            chosen[dimension.place] = slice(index, index + 1)
        return _trimmed(array[tuple(chosen)])


@dataclasses.dataclass(frozen=True)
class Listed:
    """One entry for each group, the last of `over` running fastest."""

    over: tuple[Dimension, ...]

    def __call__(self, xp: Namespace, *entries: Numeric) -> Array:
        if all(isinstance(entry, float) for entry in entries):
            flat = xp.asarray(entries)
        else:
            flat = xp.stack(xp.broadcast_arrays(*(xp.ravel(entry) for entry in entries)))
        return placed(flat.reshape(*(dimension.size for dimension in self.over), -1), self.over, 0)


@dataclasses.dataclass(frozen=True)
class Product:
    """`matrix @ vector`, or if `transposed` `vector @ matrix`. Other axes are left alone."""

    row: Dimension
    column: Dimension
    transposed: bool

    def __call__(
        self, xp: Namespace, matrix: Numeric, vector: Numeric, links: Links | None = None
    ) -> Array:
        """The matrix must be 0 wherever `links` has no entry."""
        size, place = self.row.size, self.row.place
        entries = _filled(matrix, (self.column, self.row), xp)
        values = _filled(vector, (self.row,), xp)
        if entries.size > size * size:  # It differs along another axis, or between paths.
            entries = entries.swapaxes(0, place) if self.transposed else entries
            terms = entries * _padded(values, entries.ndim, xp).swapaxes(0, place)
            return sum_along(terms, (0,))[0]
        square, rows = entries.reshape(size, size).T, values.swapaxes(0, place)
        if xp is jnp:
            flat = matrix_product(square, rows.reshape(size, -1), links, transposed=self.transposed)
        else:
            flat = (square.T if self.transposed else square) @ rows.reshape(size, -1)
        return flat.reshape(rows.shape).swapaxes(0, place)
