"""`Contrast`: one output of one alternative, beside the baseline's."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.analysis.run_totals import Labels
from jaxepi.backend.tracers import is_concrete, with_value
from jaxepi.backend.types import AnyArray, Namespace
from jaxepi.errors import InputError
from jaxepi.numerics.cluster_error import stderr_of_mean
from jaxepi.numerics.score_mean import score_mean


def central(values: Float[AnyArray, "*shape paths"], level: float) -> Float[Array, "3 *shape"]:
    """The lower end of the central range that holds this share, the median, and the upper end."""
    xp: Namespace = np if is_concrete(values) else jnp  # NumPy sorts many times faster.
    shares = np.array([0.5 - level / 2, 0.5, 0.5 + level / 2])
    return jax.device_put(xp.quantile(xp.asarray(values), shares, axis=-1).astype(values.dtype))


@dataclasses.dataclass(frozen=True, repr=False)
class Contrast:
    """One output of one alternative, beside the baseline's. A difference is alternative − baseline.

    A standard error is that of sampling: 0 if nothing is random, and NaN for one random path.
    If the output is `by` group, every array ends in the axes of its groups.

    Attributes:
        values: The output on each path.
        baseline: The baseline's, on the same random numbers.
        groups: Those axes, in order, each with the labels of its groups.
        has_total: Whether the groups add up, which their peaks and shares do not.
    """

    values: Float[Array, "paths *groups"]
    baseline: Float[Array, "paths *groups"]
    groups: Labels
    has_total: bool
    _scores: tuple[Array | None, Array | None]
    _level: float
    _is_random: bool
    _draws: int = 0

    @property
    def _paths(self) -> int:
        """Their axis. Those of a `vmap` come before it."""
        return -1 - len(self.groups)

    def _mean(self, values: Array, score: Array | None) -> Array:
        score = None if score is None else jnp.moveaxis(score, -1, 0)
        return score_mean(jnp.moveaxis(values, self._paths, 0), score)

    def _stderr(self, values: Array) -> Array:
        values = jnp.moveaxis(values, self._paths, -1)
        if not self._is_random:
            return jnp.zeros_like(values[..., 0])
        return stderr_of_mean(values, self._draws)

    def _range(self, values: Array) -> Array:
        return central(jnp.moveaxis(values, self._paths, -1), self._level)[::2]

    @property
    def total(self) -> "Contrast":
        """That of each path's sum over the groups."""
        if not self.has_total:
            raise InputError("the peaks or shares of groups have no total.")
        over = tuple(range(-len(self.groups), 0))
        return dataclasses.replace(
            self, values=self.values.sum(over), baseline=self.baseline.sum(over), groups={}
        )

    @property
    def mean(self) -> Float[Array, "*groups"]:
        """The mean over the paths, with an unbiased derivative."""
        return self._mean(self.values, self._scores[0])

    @property
    def stderr(self) -> Float[Array, "*groups"]:
        """The standard error of `mean`."""
        return self._stderr(self.values)

    @property
    def range(self) -> Float[Array, "2 *groups"]:
        """The ends of the range that holds the central `level` of the paths."""
        return self._range(self.values)

    @property
    def differences(self) -> Float[Array, "paths *groups"]:
        """The difference on each path."""
        return self.values - self.baseline

    @property
    def difference(self) -> Float[Array, "*groups"]:
        """The mean of `differences`, with an unbiased derivative."""
        mean = self.differences.mean(axis=self._paths)
        if self._scores[1] is None:
            return mean
        return with_value(mean, self.mean - self._mean(self.baseline, self._scores[1]))

    @property
    def difference_stderr(self) -> Float[Array, "*groups"]:
        """The standard error of `difference`."""
        return self._stderr(self.differences)

    @property
    def difference_range(self) -> Float[Array, "2 *groups"]:
        """The ends of the range that holds the central `level` of the `differences`."""
        return self._range(self.differences)

    def __repr__(self) -> str:
        return f"Contrast(mean={self.mean}, difference={self.difference})"
