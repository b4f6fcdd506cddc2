"""`permanence`: the level that the infected stay above, with a given probability."""

import warnings
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.analysis.averages.request import Request, checked_request
from jaxepi.analysis.long_run.density import GROUPS, stationary_run
from jaxepi.analysis.long_run.extinction import Measured, chosen_compartments, log_total
from jaxepi.analysis.threshold.choose_method import threshold
from jaxepi.backend.tracers import is_eager
from jaxepi.backend.types import Numeric
from jaxepi.errors import AccuracyWarning, InputError
from jaxepi.model.model import Model
from jaxepi.model.read_entry import as_number


def permanence(
    model: Model,
    probability: float = 0.95,
    *,
    of: str | Sequence[str] | None = None,
    key: Array | None = None,
    paths: int = 2048,
    until: Numeric | None = None,
    dt: Numeric | None = None,
    period: Numeric | None = None,
) -> Measured:
    """The level that the infected are above, at any late time, with this `probability`.

    It is a quantile of their stationary law, and 0 if the disease dies out. It cannot be traced.

    Args:
        model: Any declared model of continuous people. The level is that of the total over any
            groups or space.
        probability: Above 0 and below 1.
        of: A compartment, or several to add up, in place of the infected.
        key: As for `density`, as are `paths`, `until`, `dt` and `period`.

    Returns:
        A `Measured`: the level and its standard error.

    Example:
        >>> level = jaxepi.permanence(jaxepi.load("sirs-fig3").model, 0.9, paths=256)
        >>> bool(1 < level.value < 6.6)  # The mean is 6.6.
        True
    """
    names = chosen_compartments(model, "permanence", of)
    if not 0 < as_number(probability, "probability") < 1:
        raise InputError(f"probability must be above 0 and below 1, not {probability}.")
    if not is_eager((model, key)):
        raise InputError("permanence cannot be traced. For a derivative, use long_run.")
    request = checked_request(Request(key, None, paths, until, dt, period), model.calendar)
    logs = np.asarray(log_total(stationary_run(model, (), request)[0], names))[:, 1:]
    # By group of paths, and for the earlier and the later half of their samples.
    halves = np.array_split(logs.reshape(GROUPS, -1, logs.shape[1]), 2, axis=2)
    early, late = (np.quantile(own, 1 - probability, (1, 2), method="lower") for own in halves)
    with np.errstate(invalid="ignore"):
        change = np.where(early == late, 0, late - early)
        is_moving = not abs(change.mean()) <= 4 * change.std(ddof=1) / GROUPS**0.5 + 0.01
    if is_moving and set(names) <= set(model.infected):
        growth = threshold(model, key=request.key, period=period)
        if growth.verdict == "dies out":
            return Measured(jnp.zeros((), model.dtype), jnp.zeros((), model.dtype))
    if is_moving:
        warnings.warn(
            f"the level of {' + '.join(names)} is still moving. Give a longer `until`. At λ = 0 "
            "it falls for ever, more and more slowly.",
            AccuracyWarning,
            stacklevel=2,
        )
    level = np.exp(np.quantile(logs, 1 - probability, method="lower"))
    stderr = (np.exp(early) + np.exp(late)).std(ddof=1) / (2 * GROUPS**0.5)
    return Measured(jnp.asarray(level, model.dtype), jnp.asarray(stderr, model.dtype))
