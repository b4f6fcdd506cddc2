"""The initial values of a model with `[counts]`, which are rounded to whole people."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Array

from jaxepi.errors import InputError
from jaxepi.model.declaration import Declaration
from jaxepi.model.parts.counts import MAX_PEOPLE
from jaxepi.model.scope import Scope


def _initial(declaration: Declaration, parameters: Mapping[str, Array]) -> dict[str, np.ndarray]:
    scope = Scope(declaration, parameters, np.arange(declaration.regimes), np.float64, np)
    values = (np.ravel(scope.undriven()(expr)) for expr in declaration.initial)
    return dict(zip(declaration.compartments, values, strict=True))


def check_counts(declaration: Declaration, parameters: Mapping[str, Array]) -> None:
    for name, values in _initial(declaration, parameters).items():
        if values.max() > MAX_PEOPLE:
            raise InputError(
                f"[initial] {name} is {values.max():.3g}; under [counts] the limit is "
                f"{MAX_PEOPLE:.0e} people. Remove [counts], which matters little for so many."
            )


def rounding_note(declaration: Declaration, parameters: Mapping[str, Array]) -> str:
    """Which initial values are not whole, and what becomes of them; empty if all are."""
    if not declaration.counts:
        return ""
    changes, lost = [], False
    precision = max((np.finfo(value.dtype).eps for value in parameters.values()), default=1e-15)
    for name, values in _initial(declaration, parameters).items():
        rounded = np.round(values)
        if (off := np.abs(values - rounded) > np.minimum(8 * precision * values, 0.01)).any():
            more = " and others" * int(off.sum() > 1)
            changes.append(f"{name} = {values[off][0]:.12g} to {rounded[off][0]:.0f}{more}")
            lost |= name in declaration.infected and not rounded.any()
    if not changes:
        return ""
    cure = " That leaves nobody there: [initial] holds numbers of people, not shares." * lost
    return f"[counts] needs whole people, so a run rounds {', '.join(changes)}.{cure}"
