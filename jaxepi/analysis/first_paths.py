"""The first paths of an ensemble, and what is read off their saved states only when asked for."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxepi.analysis.disease_free.carriers import find_carriers, new_infections
from jaxepi.backend.multi_host import first_rows
from jaxepi.errors import InputError
from jaxepi.expr.evaluation import REGIME
from jaxepi.expr.graph import symbol, total
from jaxepi.model.parts.axes import total_over
from jaxepi.numerics.streaming_statistics import Moments, order_statistics
from jaxepi.solve.run import Run, saved_scope

_MOST_PATHS, _MOST_STATES = 1000, 2**18


class Curve(NamedTuple):
    """A quantity over time on the first paths of an ensemble."""

    times: Float[np.ndarray, " times"]
    values: Float[np.ndarray, "paths times"]
    mean: Float[np.ndarray, " times"]
    stderr: Float[np.ndarray, " times"]
    quantiles: Float[np.ndarray, "levels times"]


def curve(run: Run, values: np.ndarray, levels: Sequence[float]) -> Curve:
    """Of `values` at the run's saved states."""
    moments = Moments()
    moments.add(values)
    mean, stderr = moments.result(values.shape[1], lambda own: own[None])
    quantiles = order_statistics(values, levels, logs=False)
    return Curve(np.asarray(run.snapshots), values, mean, stderr, quantiles)


def first_paths(run: Run, most: int) -> Run:
    """Enough of the paths for a figure, on the host."""
    states = len(run.times) * int(np.prod(run.model.declaration.shape))
    count = min(most, _MOST_PATHS, max(_MOST_STATES // states, 1))
    record, numbers, score = jax.tree.map(
        lambda leaf: np.array(first_rows(leaf, count)), (run._record, run._numbers, run._score)
    )
    return dataclasses.replace(run, _record=record, _numbers=numbers, _score=score)


def at_snapshots(run: Run) -> Run:
    """The run at only those times at which it kept the whole state."""
    if len(run.snapshots) == len(run.times):
        return run
    kept, record = np.searchsorted(run.times, run.snapshots), run._record
    thinned = jax.tree.map(lambda leaf: np.asarray(leaf)[:, kept], record._replace(series={}))
    return dataclasses.replace(
        run, times=run.snapshots, _record=thinned._replace(series=record.series)
    )


def infection_rate(run: Run) -> Float[np.ndarray, "paths times"]:
    """New infections in a unit of time at each saved state, in all groups or space."""
    model, declared = run.model, run.model.declaration.expanded
    moves = new_infections(declared, find_carriers(declared)[0]) if model.infected else []
    if not moves:
        raise InputError("the model has no new infections: no flow leads into `infected`.")
    states = run.paths * len(run.times)

    def as_points(name: str, values: ArrayLike) -> np.ndarray:
        """A scope has the saved states along its last axis."""
        if np.ndim(values) <= 2:
            return np.broadcast_to(values, (run.paths, len(run.times))).ravel()
        return np.moveaxis(np.reshape(values, (states, *declared.shape_of(symbol(name)))), 0, -1)

    used = total(move.rate for move in moves).names.intersection(model.compartments)
    saved = dict(saved_scope(run)) | {name: run[name] for name in used}
    known = {name: as_points(name, values) for name, values in saved.items()}
    scope, people = model.scope(known[REGIME], np).at(known), np.zeros(states, run.times.dtype)
    with np.errstate(all="ignore"):
        for move in moves:
            rates = np.broadcast_to(scope(move.rate), (*declared.shape_of(move.flow), states))
            people += total_over(declared.axes, rates)  # pyright: ignore[reportArgumentType]
    return people.reshape(run.paths, -1)
