"""λ and R0 for each draw of a posterior, and from them the chance that the disease invades."""

import dataclasses
import math
import warnings

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxepi import export
from jaxepi.analysis.threshold.choose_method import finite_threshold
from jaxepi.backend.tracers import is_eager
from jaxepi.backend.types import Numeric
from jaxepi.errors import AccuracyWarning, InputError
from jaxepi.model.draws import GivenDraws, draw_count, read_draws, with_draw
from jaxepi.model.model import Model, check_is_model
from jaxepi.model.read_entry import located
from jaxepi.progress import progress, report

# A simulated λ takes about a second, so only so many draws get one.
_SIMULATED = 64


@dataclasses.dataclass(frozen=True)
class ThresholdDraws(export.Tabulated):
    """The threshold at each draw of the parameters.

    Attributes:
        values: λ, of shape (draws,).
        stderrs: The numerical error of each.
        r0: R0, of shape (draws, regimes).
        converged: Whether every λ met its tolerance.
    """

    values: Float[np.ndarray, " draws"]
    stderrs: Float[np.ndarray, " draws"]
    r0: Float[np.ndarray, "draws regimes"]
    converged: bool

    @property
    def probability(self) -> float:
        """The share of the draws at which the disease invades."""
        return float(np.mean(self.values > 0))

    @property
    def probability_stderr(self) -> float:
        """Its standard error, which is not 0 even if all draws agree."""
        count = len(self.values) + 2
        share = (np.sum(self.values > 0) + 1) / count
        return math.sqrt(share * (1 - share) / count)

    @property
    def quantiles(self) -> dict[str, np.ndarray]:
        """For "lambda" and "r0": the median, and the two ends of the central 95 % interval."""
        both = {"lambda": self.values, "r0": self.r0}
        return {name: np.quantile(own, [0.5, 0.025, 0.975], axis=0) for name, own in both.items()}

    def __repr__(self) -> str:
        median, lower, upper = self.quantiles["lambda"]
        return (
            f"ThresholdDraws(λ = {median:.4g} ({lower:.4g} to {upper:.4g}), invades at "
            f"{self.probability:.0%} of {len(self.values)} draws)"
        )


def threshold_draws(
    model: Model,
    draws: GivenDraws,
    *,
    key: Array | None = None,
    method: str | None = None,
    tolerance: float | None = None,
    paths: int | None = None,
    until: Numeric | None = None,
    dt: Numeric | None = None,
    period: Numeric | None = None,
) -> ThresholdDraws:
    """`threshold` at each draw of some parameters. Where λ is simulated, at the first 64.

    Args:
        model: Any model that `threshold` takes.
        draws: By parameter, an array whose first axis is the draws, such as a fit's `draws`.
        key: As for `threshold`, as are `method`, `tolerance`, `paths`, `until`, `dt` and `period`.

    Returns:
        A `ThresholdDraws`, with `values` of shape (draws,) and the `probability` of invasion.

    Example:
        >>> model = jaxepi.load("sir").model
        >>> jaxepi.threshold_draws(model, {"beta": [0.0, 9.0, 9.5, 9.9]}).probability
        0.75
    """
    check_is_model(model)
    if (checked := read_draws(model, draws)) is None:
        raise InputError("there are no draws. Give those of a fit with posterior=True.")
    if not is_eager((model, checked, key)):
        raise InputError("threshold_draws cannot be traced. Use vmap over threshold.")
    checked, key = jax.device_get(checked), jax.random.key(0) if key is None else key
    count, rows = draw_count(checked), []
    options = {"tolerance": tolerance, "paths": paths, "until": until, "dt": dt, "period": period}
    while len(rows) < count:
        report("draws", len(rows), count)
        own, own_key = with_draw(model, checked, len(rows)), jax.random.fold_in(key, len(rows))
        quiet = warnings.catch_warnings(action="ignore", category=AccuracyWarning)
        with quiet, progress(lambda *_: None), located(f"[draws], number {len(rows) + 1}"):
            growth = finite_threshold(own, key=own_key, method=method, **options)
            rows.append(jax.device_get((growth.value, growth.stderr, growth.r0, growth.converged)))
        count = min(count, max(_SIMULATED, len(rows))) if growth.method == "monte-carlo" else count
    values, stderrs, r0, converged = map(np.array, zip(*rows, strict=True))
    if not converged.all():
        message = f"λ missed its tolerance at {np.sum(~converged)} of {len(rows)} draws."
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return ThresholdDraws(values, stderrs, r0, bool(converged.all()))
