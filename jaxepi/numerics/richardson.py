"""Extrapolation to a step of 0, from the results at a step and at half of it."""

from typing import TypeVar

from jaxepi.backend.types import Numeric

# The share of the correction that is counted as the error which remains after it.
RESIDUAL = 0.25

Change = TypeVar("Change", bound=Numeric)


def correction(change: Change, order: float) -> Change:
    """What to add to the fine result, where `change` is the fine less the coarse one.

    With an error of c·dt**order, the change is 2**order − 1 times what the fine result lacks.
    """
    return change / (2**order - 1)  # pyright: ignore[reportReturnType]
