"""The course of the epidemic, of each walking parameter and of Rt, given all the data."""

import contextlib
import dataclasses
import math

import jax
import numpy as np
from jaxtyping import Array

from jaxepi import export
from jaxepi.analysis.alternatives.variants import with_timeline
from jaxepi.analysis.threshold.effective import rt
from jaxepi.backend.quick_compile import tuned_jit
from jaxepi.backend.threads import in_threads
from jaxepi.backend.types import Key
from jaxepi.errors import InputError
from jaxepi.inference.fitting.predictive import LEVELS
from jaxepi.inference.fitting.record import FitRecord
from jaxepi.inference.likelihood.log_likelihood import MAX_VALUES
from jaxepi.inference.likelihood.particles import lineages
from jaxepi.inference.likelihood.prepared_data import PreparedData
from jaxepi.inference.search.maximum import generator
from jaxepi.model.model import Model
from jaxepi.progress import report
from jaxepi.solve.job import Job
from jaxepi.solve.simulate import plan

# The ancestors of one filter's particles soon merge, so it takes many filters to fill a band.
_FILTERS = 128
# No declared name has a prime.
_RT = "rt'"


@dataclasses.dataclass(frozen=True)
class Smoothed(export.Tabulated):
    """Quantiles at each row of the data, given the earlier and the later rows.

    They allow for the noise of the model and the error of the estimates.

    Attributes:
        times: The model's time at each row.
        dates: The same times as the data write them.
        levels: The probabilities of the quantiles.
        parameters: By parameter that walks, an array of shape (levels, rows, *groups).
        states: The same for each compartment.
        rt: The same for Rt, of shape (levels, rows); None if the model has none.
    """

    times: np.ndarray
    dates: np.ndarray
    levels: tuple[float, ...]
    parameters: dict[str, np.ndarray]
    states: dict[str, np.ndarray]
    rt: np.ndarray | None

    def __repr__(self) -> str:
        names = [*self.parameters, *["Rt"] * (self.rt is not None), *self.states]
        return f"Smoothed({len(self.times)} rows, of {', '.join(names)})"


def _paths(
    model: Model, prepared: PreparedData, job: Job, key: Key
) -> tuple[Array, dict[str, Array]]:
    """A filter's log-likelihood, and a few paths from it, each of shape (paths, stops, *groups)."""
    trace, states = lineages(model, prepared, key)
    job = dataclasses.replace(job, model=job.model.rebuilt(job.model.declaration, model.arrays))
    run = job.of_states(
        prepared.stepper(model), states, prepared.spans.start + prepared.spans.length
    )
    paths = {name: run[name] for name in run.names}
    with contextlib.suppress(InputError):
        paths[_RT] = rt(run)
    return trace.loglik, paths


_tuned_paths = tuned_jit(_paths)


def smoothed(record: FitRecord) -> Smoothed:
    coordinates, optimum, _, line, prepared, key = record
    best, key = coordinates.model(optimum.point), jax.random.fold_in(key, 1 << 17)
    prepared = dataclasses.replace(prepared, particles=max(prepared.particles, 2))
    values = sum(math.prod(best.declaration.shape_of(name)) for name in best.compartments)
    if (kept := values * prepared.particles * len(prepared.seen)) > MAX_VALUES:
        raise InputError(
            f"smoothing keeps every particle at every row, which is {kept:,} values; the limit is "
            f"{MAX_VALUES:,}. Use fewer particles or rows."
        )
    plain = with_timeline(best, outputs=())
    job = plan(plain, [line.start, line.stops[-1]], key=key, dt=prepared.dt)
    points, falls = record.plausible(_FILTERS, generator(key))
    keys = jax.random.split(key, len(points))

    def one(k: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        model = jax.tree.map(np.asarray, coordinates.model(points[k]))
        loglik, paths = jax.device_get(_tuned_paths(model, prepared, job, keys[k]))
        return loglik, {name: own[:, line.index] for name, own in paths.items()}

    passes = [one(0)]  # It compiles, so the threads need not.
    for own in in_threads(one, range(1, len(points))):
        report("smoothing", len(passes), len(points))
        passes.append(own)
    logliks = np.nan_to_num([loglik for loglik, _ in passes], nan=-np.inf, neginf=-np.inf)
    shares = record.shares(points, falls, logliks)

    def quantiles(name: str) -> np.ndarray:
        paths = np.stack([own[name] for _, own in passes])[shares > 0]
        weights = np.repeat(shares[shares > 0], paths.shape[1])
        flat = paths.reshape(-1, *paths.shape[2:])
        return np.quantile(flat, LEVELS, axis=0, weights=weights, method="inverted_cdf")

    return Smoothed(
        line.times,
        line.rows.times,
        LEVELS,
        parameters={walk.name: quantiles(walk.name) for walk in best.declaration.walks},
        states={name: quantiles(name) for name in best.compartments},
        rt=quantiles(_RT) if _RT in passes[0][1] else None,
    )
