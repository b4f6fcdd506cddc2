"""Errors and warnings that the policy tasks share."""

import warnings
from collections.abc import Callable

import numpy as np
from jaxtyping import Array

from jaxepi.backend.tracers import is_concrete
from jaxepi.errors import AccuracyWarning, InputError
from jaxepi.model.read_entry import as_number
from jaxepi.optim.constrained import Standings


def read_tolerance(tolerance: float | None, default: float) -> float:
    if tolerance is None:
        return default
    if as_number(tolerance, "tolerance", positive=True) >= 1:
        raise InputError(f"tolerance is a share of the cost, such as 0.001, not {tolerance}.")
    return float(tolerance)


def check_finite(standings: Standings, cost: object, where: Callable[[np.ndarray], str]) -> None:
    """Refuse a cost that is not finite at one of the starts, which include the bounds.

    `where` describes a point, or raises a more exact error.
    """
    if is_concrete(standings) and not np.isfinite(costs := np.asarray(standings.costs)).all():
        first = int(np.argmin(np.isfinite(costs)))
        place = where(np.asarray(standings.points)[first])
        raise InputError(
            f'the cost "{cost}" is not finite ({costs[first]}) at {place}. Look for a division '
            "by 0, the logarithm or root of a negative number, or a population that grows without "
            "limit; or narrow the bounds."
        )


def warn_unless_converged(converged: Array | bool, interrupted: bool | None) -> None:
    if is_concrete(converged) and not converged and not interrupted:
        warnings.warn(
            "the search has not converged, so a cheaper policy may exist. Allow more steps.",
            AccuracyWarning,
            stacklevel=3,
        )
