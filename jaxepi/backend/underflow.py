"""Numbers so small that a precision takes them for 0."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from jaxepi.backend.types import DType
from jaxepi.errors import AccuracyWarning


def lost_size(values: ArrayLike, dtype: DType) -> float | None:
    """The size of the first regime's value that `dtype` takes for 0. Regimes are the first axis.

    The far tail of a field may vanish, as long as its peak does not.
    """
    sizes = np.abs(np.atleast_1d(values))
    peaks = sizes.reshape(len(sizes), -1).max(axis=1)
    lost = peaks[(peaks > 0) & (peaks < np.finfo(np.dtype(dtype)).tiny)]
    return float(lost[0]) if lost.size else None


def warn_of_lost_parameter(values: ArrayLike, dtype: DType) -> None:
    if size := lost_size(values, dtype):
        message = f"a parameter of size {size:.3g} is too small for {dtype}, and counts as 0."
        warnings.warn(message, AccuracyWarning, stacklevel=4)
