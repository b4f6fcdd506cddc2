"""The `[space]` table: a grid on an interval or a rectangle, diffusion, and noise modes."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jaxepi.errors import InputError, suggest
from jaxepi.expr.graph import ZERO, Expr
from jaxepi.expr.parser import normalise
from jaxepi.model.parts.axes import Axis
from jaxepi.model.parts.noise_modes import Modes, Spectrum, spectrum
from jaxepi.model.read_entry import as_count, as_entry, as_number, as_table, located

AXES = ("x", "y")
# Cells times compartments. A step holds about 16 arrays of that size: 4 GiB in float64.
MAX_VALUES = 2**25

_KEYS = ("size", "cells", "diffusion", "modes", "correlation_length", "shared_noise")


@dataclasses.dataclass(frozen=True)
class Space:
    """Values are densities at the cell centres, and nothing crosses the boundary."""

    size: tuple[float, ...]
    cells: tuple[int, ...]
    # These three have one entry for each compartment. Without modes, noise is uniform in space.
    diffusion: tuple[Expr, ...]
    modes: tuple[Modes | None, ...]
    shared: tuple[bool, ...]

    @staticmethod
    def from_table(
        table: object,
        compartments: Sequence[str],
        read_entry: Callable[[object, str, str], Expr],
    ) -> "Space":
        """`read_entry(value, place, name)` may turn an array into a parameter of that name."""
        table = as_table(table, "[space]", _KEYS, ("size", "cells"))
        size, cells = read_grid(table, len(compartments))
        rates = _by_compartment(table, "diffusion", compartments)
        diffusion = [
            read_entry(rates.get(name, 0), f"[space] diffusion of {name}", f"diffusion_{name}")
            for name in compartments
        ]
        modes = _read_modes(table, compartments, size, cells)
        shared = _read_shared(table.get("shared_noise", False), compartments)
        given = {modes[name] for name in shared if name in modes}
        if len(given) > 1:
            raise InputError(
                f"[space] shared_noise: {', '.join(shared)} share one noise, so they cannot have "
                "different modes. Give the modes for one of them."
            )
        modes |= dict.fromkeys(shared, given.pop()) if given else {}
        return Space(
            size,
            cells,
            tuple(diffusion),
            tuple(map(modes.get, compartments)),
            tuple(name in shared for name in compartments),
        )

    def to_table(self, compartments: Sequence[str]) -> dict[str, object]:
        rates = zip(compartments, self.diffusion, strict=True)
        modes = [(name, own) for name, own in zip(compartments, self.modes, strict=True) if own]
        table = {
            "size": list(self.size),
            "cells": list(self.cells),
            "diffusion": {name: as_entry(rate) for name, rate in rates if rate is not ZERO},
            "modes": {name: own.to_entry() for name, own in modes if not own.length},
            "correlation_length": {name: own.to_entry() for name, own in modes if own.length},
            "shared_noise": [n for n, on in zip(compartments, self.shared, strict=True) if on],
        }
        return {key: entry for key, entry in table.items() if entry}

    def expressions(self, compartments: Sequence[str]) -> dict[str, Expr]:
        """The table's expressions by their place. None of them may be negative."""
        pairs = zip(compartments, self.diffusion, strict=True)
        return {f"[space] diffusion of {name}": rate for name, rate in pairs}

    def mapped(self, change: Callable[[Expr], Expr]) -> "Space":
        return dataclasses.replace(self, diffusion=tuple(map(change, self.diffusion)))

    @property
    def axes(self) -> tuple[Axis, ...]:
        return tuple(map(Axis, AXES, self.cells, self.widths))

    def restricted(self, compartments: Sequence[int]) -> "Space":
        """The same space for a model that has only these compartments."""
        kept = {
            field: tuple(getattr(self, field)[k] for k in compartments)
            for field in ("diffusion", "modes", "shared")
        }
        return dataclasses.replace(self, **kept)

    def spectrum(self, compartment: int) -> Spectrum | None:
        """The modes of a compartment's noise; None if it is uniform, with a variance of 1."""
        modes = self.modes[compartment]
        return modes and spectrum(modes, self.size, self.cells)

    @property
    def widths(self) -> tuple[float, ...]:
        """The width of a cell along each axis."""
        return tuple(length / count for length, count in zip(self.size, self.cells, strict=True))

    @property
    def cell_volume(self) -> float:
        return math.prod(self.widths)

    def centres(self) -> dict[str, np.ndarray]:
        """The cell centres along each axis."""
        return {
            axis: (np.arange(count) + 0.5) * length / count
            for axis, length, count in zip(AXES, self.size, self.cells, strict=False)
        }


def read_grid(
    table: Mapping[str, object], compartments: int
) -> tuple[tuple[float, ...], tuple[int, ...]]:
    """The size and the cells, one entry for each axis."""

    def listed(key: str) -> list[object]:
        value = getattr(table[key], "tolist", lambda: table[key])()
        return list(value) if isinstance(value, list | tuple) else [value]

    size = tuple(as_number(length, "[space] size", positive=True) for length in listed("size"))
    cells = tuple(as_count(count, "[space] cells") for count in listed("cells"))
    if len(size) != len(cells) or len(size) not in (1, 2):
        raise InputError(
            f"[space]: size has {len(size)} entries and cells has {len(cells)}. Give both one "
            "entry for an interval, or both two for a rectangle."
        )
    if (values := math.prod(cells) * compartments) > MAX_VALUES:
        raise InputError(
            f"[space] cells: a grid of {' × '.join(f'{n:,}' for n in cells)} is too large for "
            f"memory; one path needs about {values // 2**23:,} GiB. "
            f"Use at most {MAX_VALUES // compartments:,} cells in all."
        )
    if not all(1e-15 < length / count < 1e15 for length, count in zip(size, cells, strict=True)):
        raise InputError("[space] size: a cell must be 1e-15 to 1e15 wide. Use another unit.")
    return size, cells


def _by_compartment(
    table: Mapping[str, object], key: str, names: Sequence[str]
) -> dict[str, object]:
    """A table by compartment, or one entry that holds for all of them."""
    value = table.get(key)
    if not isinstance(value, Mapping | None):
        return dict.fromkeys(names, value)
    entries = as_table(value, f"[space] {key}")
    return as_table({normalise(n): entry for n, entry in entries.items()}, f"[space] {key}", names)


def _read_modes(
    table: Mapping[str, object],
    names: Sequence[str],
    size: tuple[float, ...],
    cells: tuple[int, ...],
) -> dict[str, Modes]:
    modes = {}
    for key in ("modes", "correlation_length"):
        for name, value in _by_compartment(table, key, names).items():
            with located(f"[space] {key} of {name}"):
                if name in modes:
                    raise InputError("give either modes or a correlation length, not both.")
                if key == "modes":
                    modes[name] = Modes.from_list(value)
                else:
                    modes[name] = Modes(length=as_number(value, "it", positive=True))
                spectrum(modes[name], size, cells)
    return modes


def _read_shared(value: object, names: Sequence[str]) -> list[str]:
    if isinstance(value, bool):
        return list(names) if value else []
    if not isinstance(value, list | tuple) or not all(isinstance(name, str) for name in value):
        raise InputError(
            f'[space] shared_noise must be true, false or a list such as ["S", "I"], '
            f"not {value!r:.60}."
        )
    shared = list(map(normalise, value))
    for name in shared:
        if name not in names:
            raise InputError(
                f"[space] shared_noise: '{name}' is not a compartment. {suggest(name, names)}"
            )
    return shared
