"""The cosine modes of spatial noise: W(t, x) = Σ_n √a_n B_n(t) e_n(x), with e_n orthonormal."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.errors import InputError
from jaxepi.model.read_entry import Quantity, as_list, as_number

MAX_MODES = 2**17
# The entries of the table of cosines along one axis.
MAX_BASIS = 2**24
# A correlation length keeps the modes whose weight is at least this share of the first one's.
_CUTOFF = 1e-6


@dataclasses.dataclass(frozen=True)
class Modes:
    """As they were declared: the weights a_n, rows of weights a_mn, or a correlation length."""

    weights: tuple[float, ...] | tuple[tuple[float, ...], ...] = ()
    length: float | None = None

    @staticmethod
    def from_list(value: object) -> "Modes":
        def read(row: object) -> tuple[float, ...]:
            if not (entries := as_list(row)):
                raise InputError(
                    f"expected a list of weights such as [1.0, 0.5], not {value!r:.60}."
                )
            weights = tuple(as_number(entry, "each weight") for entry in entries)
            if min(weights) < 0:
                raise InputError(f"a weight is a variance, so it cannot be {min(weights):g}.")
            return weights

        rows = as_list(value)
        if rows and all(isinstance(row, list | tuple | np.ndarray) for row in rows):
            return Modes(tuple(map(read, rows)))
        return Modes(read(value))

    @property
    def is_nested(self) -> bool:
        return bool(self.weights) and isinstance(self.weights[0], tuple)

    def to_entry(self) -> Quantity:
        return self.length or [list(row) if isinstance(row, tuple) else row for row in self.weights]


class Spectrum(NamedTuple):
    """Modes on a grid, from the longest wave to the shortest."""

    # (modes, axes): the half waves of each mode along each axis.
    orders: np.ndarray
    weights: np.ndarray
    # −Δe_n / e_n.
    eigenvalues: np.ndarray
    # For each axis, (cells, highest order + 1): the orthonormal cosines at the cell centres.
    bases: tuple[np.ndarray, ...]

    def table(self, values: np.ndarray, fill: float = 0) -> np.ndarray:
        """One value for each mode, laid out by its orders."""
        table = np.full([basis.shape[1] for basis in self.bases], fill, values.dtype)
        table[tuple(self.orders.T)] = values
        return table

    def variance(self) -> np.ndarray:
        """Σ_n a_n e_n(x)² in every cell."""
        field = self.bases[0] ** 2 @ self.table(self.weights)
        return field if len(self.bases) == 1 else field @ (self.bases[1] ** 2).T


def _by_wavelength(size: tuple[float, ...], counts: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """All orders below `counts`, and their eigenvalues. Of two equal waves, that in x is first."""
    orders = np.indices(counts).reshape(len(size), -1).T
    eigenvalues = ((np.pi * orders / size) ** 2).sum(axis=1)
    rounded = np.round(eigenvalues * (max(size) / np.pi) ** 2, 6)
    ranks = np.lexsort((orders[:, -1], rounded))
    return orders[ranks], eigenvalues[ranks]


def _too_many(count: int | list[int], cells: int | list[int]) -> InputError:
    return InputError(
        f"there are more modes ({count}) than cells ({cells}), and a grid cannot hold a wave "
        "shorter than two cells. Give fewer modes or more cells."
    )


@functools.lru_cache(maxsize=64)
def spectrum(modes: Modes, size: tuple[float, ...], cells: tuple[int, ...]) -> Spectrum:
    if modes.length is not None:
        width = max(
            length / n for length, n in zip(size, cells, strict=True) if n > 1 or n == max(cells)
        )
        if modes.length < width * (1 - 1e-9) and max(cells) > 1:
            raise InputError(
                f"{modes.length:g} is shorter than a cell ({width:g}), so it needs more modes "
                "than there are cells. Give a longer one, or more cells."
            )
        reach = math.sqrt(-2 * math.log(_CUTOFF)) / (math.pi * modes.length)
        counts = [min(n, int(reach * length) + 1) for length, n in zip(size, cells, strict=True)]
        orders, eigenvalues = _by_wavelength(size, counts)
        # The spectrum of exp(−d² / 2ℓ²), scaled to a variance of 1 on average over space.
        weights = np.exp(-0.5 * modes.length**2 * eigenvalues)
        weights = weights[weights >= _CUTOFF]
        weights *= math.prod(size) / weights.sum()
    elif modes.is_nested:
        if len(cells) != 2 or len(set(map(np.size, modes.weights))) > 1:
            raise InputError("rows of weights need two dimensions, and must be of one length.")
        table = np.array(modes.weights)
        if any(np.greater(table.shape, cells)):
            raise _too_many(list(table.shape), list(cells))
        orders, eigenvalues = _by_wavelength(size, table.shape)
        weights = table[tuple(orders.T)]
    else:
        weights = np.array(modes.weights)
        if len(weights) > math.prod(cells):
            raise _too_many(len(weights), math.prod(cells))
        orders, eigenvalues = _by_wavelength(size, [min(n, len(weights)) for n in cells])
    orders, eigenvalues = orders[: len(weights)], eigenvalues[: len(weights)]
    counts = orders.max(axis=0) + 1
    if len(weights) > MAX_MODES or max(counts * cells) > MAX_BASIS:
        raise InputError(
            f"{len(weights):,} modes on {math.prod(cells):,} cells take too much memory. "
            "Give fewer modes, a longer correlation length or fewer cells."
        )
    bases = []
    for length, n, count in zip(size, cells, counts, strict=True):
        order = np.arange(count)
        waves = np.cos(np.pi * np.outer((np.arange(n) + 0.5) / n, order))
        bases.append(waves * np.sqrt(np.where(order, 2, 1) / length))
    return Spectrum(orders, weights, eigenvalues, tuple(bases))
