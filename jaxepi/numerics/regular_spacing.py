"""Whether times are regular, which decides the period that a count covers."""

import numpy as np


def regular_step(times: np.ndarray) -> float | None:
    """The regular step of ascending times, or None if they are uneven.

    The step is the smallest gap, provided that every gap is a multiple of it and that it is not a
    rare one.
    """
    gaps = np.diff(times).astype(np.float64)
    if not gaps.size:
        return None
    multiples = gaps / gaps.min()
    whole = np.rint(multiples)
    if np.abs(multiples - whole).max() > 1e-6 or whole.max() > 1e9 or np.mean(whole == 1) < 0.25:
        return None
    return float(f"{gaps.min():.12g}")
