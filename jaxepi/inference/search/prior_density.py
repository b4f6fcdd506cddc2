"""The densities of priors, which stay finite however near a bound the search goes."""

import math

from jaxepi.backend.types import Namespace, Numeric
from jaxepi.model.parts.priors import Prior


def _log_gaps(z: Numeric, lower: float, upper: float, xp: Namespace) -> tuple[Numeric, Numeric]:
    """The logarithms of a value's distances to its bounds, which stay exact as it nears one."""
    if math.isfinite(width := upper - lower):
        return math.log(width) - xp.logaddexp(0, -z), math.log(width) - xp.logaddexp(0, z)
    return z, -z


def log_density(
    prior: Prior, value: Numeric, z: Numeric, lower: float, upper: float, xp: Namespace
) -> Numeric:
    """At the `value` of the coordinate `z`, less a constant."""
    family, (first, second) = prior.family, (*prior.arguments, 0.0)[:2]
    if family == "uniform":
        return xp.zeros_like(z)
    if family == "normal":
        return -0.5 * ((value - first) / second) ** 2
    if family == "half_normal":
        return -0.5 * (value / first) ** 2
    if family == "exponential":
        return -first * value
    below, above = _log_gaps(z, lower, upper, xp)
    log = below if lower == 0 else xp.log(value)
    if family == "lognormal":
        return -log - 0.5 * ((log - first) / second) ** 2
    if family == "gamma":
        return (first - 1) * log - second * value
    return (first - 1) * log + (second - 1) * (above if upper == 1 else xp.log1p(-value))
