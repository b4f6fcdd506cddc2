"""What a fit was made from and where it ended, and the parameter values that it leaves open."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxepi.inference.likelihood.prepared_data import PreparedData
from jaxepi.inference.observations.series import Observed
from jaxepi.inference.observations.stops import ModelTimeline
from jaxepi.inference.search.coordinates import Coordinates
from jaxepi.inference.search.intervals import covariance
from jaxepi.inference.search.maximum import Optimum
from jaxepi.numerics.chain_diagnostics import thinned

Points = Float[np.ndarray, "points entries"]


class FitRecord(NamedTuple):
    coordinates: Coordinates
    optimum: Optimum
    observed: Observed
    line: ModelTimeline
    prepared: PreparedData
    key: Array

    def plausible(self, count: int, random: np.random.Generator) -> tuple[Points, np.ndarray]:
        """Draws of the posterior, or else of the normal law about the maximum, which comes first.

        With them comes how far below the top that normal law puts each.
        """
        optimum = self.optimum
        if optimum.draws is not None:
            points = thinned(optimum.draws, count)
            return points, np.zeros(len(points))
        normals = random.normal(size=(count, len(optimum.point)))
        normals[0] = 0
        variances, axes = np.linalg.eigh(covariance(optimum))
        # Far along a flat direction the quadratic says nothing, so the draws stay near.
        points = optimum.point + normals * np.sqrt(np.minimum(variances, 1)) @ axes.T
        return points, 0.5 * np.sum(normals**2, axis=1)

    def shares(self, points: Points, falls: np.ndarray, logliks: np.ndarray) -> np.ndarray:
        """The weight of each `plausible` point, given the log-likelihood of a pass with it."""
        heights = logliks + self.coordinates.log_prior(points)
        weights = np.isfinite(heights) * 1.0
        if self.optimum.draws is None and weights[0]:
            # A draw that the data reject far more than the quadratic does has left a curved ridge.
            shortfall = heights + falls
            weights = np.exp(np.minimum(shortfall - shortfall[0] + 2, 0))
        if not weights.any():
            weights[0] = 1
        return weights / weights.sum()
