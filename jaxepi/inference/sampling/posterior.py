"""`Posterior`: the draws of a fit in the parameters' own units, and their summaries."""

import dataclasses
import os
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from jaxepi import export
from jaxepi.inference.sampling.chains import Sample
from jaxepi.inference.search import intervals, prior_density
from jaxepi.inference.search.coordinates import Coordinates, FreeNumber

if TYPE_CHECKING:
    import xarray as xr
    from arviz import InferenceData
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False)
class Posterior(export.Tabulated):
    """Draws from the posterior of the estimated parameters.

    Attributes:
        draws: By number, such as "beta" or "beta[1]", an array of shape (chains, draws).
        diverging: Whether the move to each draw diverged. Only those of NUTS can.
        acceptance: For the move to each draw, its chance of being accepted.
        method: "nuts" or, under a particle filter, "pmmh". It is "metropolis" for an exact
            likelihood that has no gradient.
        particles: How many the chains' filters had; 0 if the likelihood is exact.
    """

    draws: dict[str, Float[np.ndarray, "chains draws"]]
    diverging: Bool[np.ndarray, "chains draws"]
    acceptance: Float[np.ndarray, "chains draws"]
    method: str
    particles: int
    _entries: tuple[FreeNumber, ...]

    def to_xarray(self) -> "xr.DataTree":
        """The groups `posterior` and `sample_stats`, by `chain` and `draw`, as ArviZ has them."""
        return export.posterior_tree(self)

    def to_arviz(self) -> "InferenceData":
        """The same as ArviZ's own object. It needs `pip install 'jaxepi[bayes]'`."""
        return export.posterior_for_arviz(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a `.nc` file that `arviz.from_netcdf` opens, or a `.csv` with a row per draw."""
        export.save_posterior(self, path)

    def plot(self) -> "Figure":
        """Each number's posterior against its prior, and the draws in pairs; the first eight."""
        priors = {}
        for entry, values in zip(self._entries, self.draws.values(), strict=True):
            low, high = np.quantile(values, [0.002, 0.998])
            ends = (
                max(1.3 * low - 0.3 * high, entry.lower),
                min(1.3 * high - 0.3 * low, entry.upper),
            )
            grid = np.linspace(*ends, 202)[1:-1]
            priors[entry.name] = (
                grid,
                prior_density.cut_off(entry.prior, grid, entry.lower, entry.upper),
            )
        return export.plot_posterior(self.draws, self.diverging, priors)

    def __repr__(self) -> str:
        chains, draws = self.diverging.shape
        return f"Posterior({chains} chains of {draws} draws, by {self.method})"


def posterior_of(space: Coordinates, drawn: Sample) -> Posterior:
    values = space.values(np.moveaxis(drawn.points, -1, 0))
    draws = {e.name: np.asarray(own) for e, own in zip(space.entries, values, strict=True)}
    how = drawn.diverged > 0, drawn.acceptance, drawn.method, drawn.particles
    return Posterior(draws, *how, space.entries)


def estimates(space: Coordinates, drawn: Sample) -> dict[str, intervals.Estimate]:
    draws = np.stack([own.ravel() for own in posterior_of(space, drawn).draws.values()], axis=1)
    checks = {"rhat": drawn.rhat, "ess": drawn.ess}
    return intervals.by_name(space, intervals.summary(draws) | checks)
