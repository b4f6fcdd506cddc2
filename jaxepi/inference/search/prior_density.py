"""The densities of priors, which stay finite however near a bound the search goes."""

import math

import numpy as np

from jaxepi.backend.types import Namespace, Numeric
from jaxepi.model.parts.priors import Prior


def _log_gaps(z: Numeric, lower: float, upper: float, xp: Namespace) -> tuple[Numeric, Numeric]:
    """The logarithms of a value's distances to its bounds, which stay exact as it nears one."""
    if math.isfinite(width := upper - lower):
        return math.log(width) - xp.logaddexp(0, -z), math.log(width) - xp.logaddexp(0, z)
    return z, -z


def log_slope(z: Numeric, lower: float, upper: float, xp: Namespace) -> Numeric:
    """The logarithm of the value's derivative in its coordinate, less a constant."""
    below, above = _log_gaps(z, lower, upper, xp)
    return below * math.isfinite(lower) + above * math.isfinite(upper)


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


def cut_off(prior: Prior | None, values: np.ndarray, lower: float, upper: float) -> np.ndarray:
    """The density of the prior between these bounds, which integrates to 1."""
    from scipy import stats

    if prior is None:
        return np.full_like(values, 1 / (upper - lower))
    first, second = (*prior.arguments, 0.0)[:2]
    law = {
        "normal": lambda: stats.norm(first, second),
        "lognormal": lambda: stats.lognorm(second, scale=math.exp(first)),
        "gamma": lambda: stats.gamma(first, scale=1 / second),
        "beta": lambda: stats.beta(first, second),
        "uniform": lambda: stats.uniform(first, second - first),
        "exponential": lambda: stats.expon(scale=1 / first),
        "half_normal": lambda: stats.halfnorm(scale=first),
    }[prior.family]()
    inside = max(law.sf(lower) - law.sf(upper), law.cdf(upper) - law.cdf(lower))
    return law.pdf(values) / inside  # pyright: ignore[reportAttributeAccessIssue]
