"""Finding the maximum of a likelihood from several starts, and its curvature there."""

import dataclasses
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxepi.backend.types import Key
from jaxepi.expr.symbols import split_index
from jaxepi.inference.likelihood import replicates
from jaxepi.inference.likelihood.prepared_data import PreparedData
from jaxepi.inference.search.coordinates import Coordinates
from jaxepi.model.features import JITTER, Feature, features
from jaxepi.model.model import Model
from jaxepi.optim.descent import descend, evaluate

# How far a coordinate may go from its start: a factor of 10⁷ for a positive parameter.
REACH = 16.0
_NEWTON_STEPS = 20
# A search needs a steady direction more than an unbiased one; the last stage removes the bias.
_DISCOUNT = 0.9
# The difference that gives the curvature in a rough coordinate, which must span its corners.
_ROUGH_STEP = 0.02


class Optimum(NamedTuple):
    """A maximum in the coordinates, with minus the Hessian of the log-likelihood."""

    point: np.ndarray
    information: np.ndarray
    # Curvature below this cannot be told from none.
    resolution: float
    converged: bool
    # By coordinate, the intervals that do not come from the curvature.
    ranges: Mapping[int, tuple[float, float]] = MappingProxyType({})
    # From the posterior, whose median is then the point, and whose spread the information.
    draws: Float[np.ndarray, "draws entries"] | None = None


def objective(
    point: Array, arguments: tuple[Coordinates, PreparedData], key: Array | None
) -> Array:
    (coordinates, prepared), key = arguments, cast(Array, key)  # Only a filter has or needs one.
    trace = replicates.trace(coordinates.model(point, jnp), prepared, key, _DISCOUNT)
    return -trace.loglik - coordinates.log_prior(point, jnp)


def refuses_gradient(model: Model) -> bool:
    """Under noise, no path has the right derivative through a switch by the state.

    Whole people have none in their initial numbers, and a very noisy one in their rates.
    """
    used = features(model)
    return Feature.COUNTS in used or (Feature.TRIGGERS in used and bool(used & JITTER))


def generator(key: Key) -> np.random.Generator:
    """Random numbers for the choices that are made on the host."""
    typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    return np.random.default_rng(np.asarray(jax.random.key_data(key) if typed else key))


@dataclasses.dataclass
class Search:
    """The state of one fit. `prepared` is replaced when the step is refined."""

    coordinates: Coordinates
    prepared: PreparedData
    key: Array
    starts: int
    steps: int
    optimizer: optax.GradientTransformation | None
    # Passes made so far, so that each has fresh random numbers.
    count: int = 1 << 20
    interrupted: bool = False

    def __post_init__(self) -> None:
        self.random = generator(self.key)
        first, declared = self.coordinates.start(), self.coordinates.base.declaration.expanded
        paces = [rate for row in declared.rates for rate in row]
        paces += [pace for e in declared.timeline.events for pace in (e.rate, e.every) if pace]
        rates = {split_index(name)[0] for pace in paces for name in pace.names}
        self.rough = np.array([e.is_rough for e in self.coordinates.entries], bool)
        self.switching = np.array([e.parameter in rates for e in self.coordinates.entries], bool)
        # Every jump is a step, so a rate of switches or events that ran off would never end a pass.
        reach = np.where(self.switching, 6, REACH)
        self.lower, self.upper = first - reach, first + reach

    def terms(self, points: np.ndarray) -> Float[np.ndarray, "points terms"]:
        """By independent passes, each stop's log-likelihood, then the log-prior; −∞ on failure."""
        points = np.clip(points, self.lower, self.upper)
        models = map(self.coordinates.model, points)
        self.count += len(points)
        first = self.count - len(points)
        traces = replicates.run_each(models, self.prepared, self.key, first, replicates.FOR_LOGLIK)
        terms = np.where(np.isfinite(replicates.logliks(traces))[:, None], traces.terms, -np.inf)
        return np.column_stack([terms.astype(float), self.coordinates.log_prior(points)])

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.terms(points).sum(axis=1)

    def descend(
        self, points: np.ndarray, prepared: PreparedData, number: int = 0, rate: float = 0.1
    ) -> tuple[np.ndarray, np.ndarray]:
        """Under a filter, each `number` has other random numbers."""
        key = jax.random.fold_in(self.key, (1 << 19) + number)
        descent = descend(
            objective,
            points.astype(self.coordinates.base.dtype),
            (self.coordinates, prepared),
            lower=self.lower,
            upper=self.upper,
            key=key if prepared.particles else None,
            optimizer=self.optimizer,
            steps=self.steps,
            gain=1e-9,
            rate=rate,
            vectorize=False,
            task="fitting",
        )
        self.interrupted |= descent.interrupted
        return np.asarray(descent.points, float), -np.asarray(descent.values, float)

    def exact(self, points: np.ndarray) -> Optimum:
        points, ends = self.descend(points, self.prepared)
        # Of starts that reach the same height, the user's own comes first.
        return self.polish(points[np.argmax(ends >= ends.max() - 1e-3)])

    def polish(self, point: np.ndarray, free: np.ndarray | None = None) -> Optimum:
        """Newton's steps on the exact likelihood, which also prove that this is a maximum.

        With `free`, only those coordinates move, and the information is theirs.
        """
        single = self.coordinates.base.dtype == np.float32
        resolution, enough = (1e-2, 1e-3) if single else (1e-4, 1e-9)
        free = np.ones(len(point), bool) if free is None else free
        steps, attempt = np.where(self.rough, _ROUGH_STEP, 2e-3 if single else 1e-5), 0
        while True:
            value, slope, information = self._expansion(point, steps, free)
            curvatures, axes = np.linalg.eigh(information)
            move = axes @ (axes.T @ slope / np.maximum(np.abs(curvatures), 0.01))
            gain = 0.5 * slope @ move
            if gain < enough or attempt == _NEWTON_STEPS or self.interrupted:
                break
            shares = 0.4 ** np.arange(8)[:, None] / max(np.abs(move).max(), 1)
            trials = np.clip(
                point + shares * (move @ np.eye(len(point))[free]), self.lower, self.upper
            )
            values = self.gradients(trials)[0]
            if not values.max() > value:
                break
            point, attempt = trials[values.argmax()], attempt + 1
        flat = max(0.05, (1e-4 if single else 1e-8) * curvatures[-1])
        converged = gain < 0.01 and curvatures[0] > -flat and np.isfinite(value)
        return Optimum(point, information, resolution, bool(converged))

    def _expansion(
        self, point: np.ndarray, steps: np.ndarray, free: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The value, gradient and information. Differences save compiling a second derivative."""
        shifts = np.diag(steps)[free]
        values, slopes = self.gradients(np.vstack([point, point - shifts, point + shifts]))
        slopes = slopes[:, free]
        below, above = np.split(slopes[1:], 2)
        usable = np.isfinite(values[1:]).reshape(2, -1, 1)
        # Beside a region where the model fails, the difference is taken on one side.
        change = np.where(usable[0], below, slopes[0]) - np.where(usable[1], above, slopes[0])
        information = change / (steps[free, None] * np.maximum(usable.sum(axis=0), 1))
        return values[0], slopes[0], 0.5 * (information + information.T)

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Log-likelihoods and gradients, from the program that the driver has compiled."""
        rows = points.astype(self.coordinates.base.dtype)[:, None]
        arguments, count = (self.coordinates, self.prepared), jnp.zeros((), jnp.int32)
        results = [evaluate(objective, row, arguments, None, count) for row in rows]
        values, slopes = (-np.concatenate(part, dtype=float) for part in zip(*results, strict=True))
        finite = np.isfinite(values) & np.isfinite(slopes).all(axis=1)
        return np.where(finite, values, -np.inf), np.where(finite[:, None], slopes, 0)
