"""`fit`: the most likely values of a model's parameters, with intervals."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import optax
from jaxtyping import Array

from jaxepi.backend.tracers import is_eager
from jaxepi.errors import AccuracyWarning, InputError
from jaxepi.inference.fitting.result import Fit, FitRecord
from jaxepi.inference.likelihood import replicates
from jaxepi.inference.likelihood.log_likelihood import PARTICLES, REPLICATES, filtering, prepare
from jaxepi.inference.likelihood.prepared_data import explain_failure, usable_model
from jaxepi.inference.observations.rows import Data, as_rows
from jaxepi.inference.observations.series import ObserveTables, read_observe
from jaxepi.inference.observations.stops import ModelTimeline, timeline
from jaxepi.inference.search import intervals
from jaxepi.inference.search.coordinates import coordinates
from jaxepi.inference.search.maximum import Optimum, Search
from jaxepi.inference.search.profile import profiled
from jaxepi.inference.search.starts import first_points
from jaxepi.model.model import Model
from jaxepi.model.parts.calendar import Date
from jaxepi.model.read_entry import as_count
from jaxepi.solve.counts.request import warn_of_rounding
from jaxepi.solve.step_size import choose_step

MAX_STARTS = 1000
# The gradient search of a filter only has to come near the maximum, so it takes longer steps.
_COARSER = 4


def fit(
    model: Model,
    data: Data,
    *,
    observe: ObserveTables,
    estimate: Sequence[str] | None = None,
    bounds: Mapping[str, Sequence[float | Date | str]] | None = None,
    key: Array | None = None,
    particles: int = PARTICLES,
    dt: float | None = None,
    starts: int | None = None,
    steps: int | None = None,
    optimizer: optax.GradientTransformation | None = None,
) -> Fit:
    """Estimate parameters by maximum likelihood, starting from their values in `model`.

    If the model has `priors`, the estimates are the mode of the posterior.
    It cannot be traced. For an optimiser or sampler of your own, use `log_likelihood`.

    Args:
        model: Any model without space.
        data: The result of `read_cases` or `observe`, or columns such as
            `{"time": [1, 2], "cases": [3, 8]}`. NaN is missing.
        observe: The `[observe]` table, or a list of them.
        estimate: The parameters to fit. "beta" is all of a list by regime, and "beta[1]" one entry.
            It is all of a parameter by group too, and "beta['65+']" one group.
            The name of a table stands for those of its rows that bear on the data.
            By default, the parameters that have priors.
        bounds: `[lower, upper]` by name. Otherwise a parameter is positive; or a share, if it is
            subtracted from 1 or only multiplies what is observed; or free, if it starts below 0
            or is a time. The bounds of a time may be dates.
        key: A JAX random key; needed if the model has noise or switching.
        particles: The number of particles, for such a model.
        dt: The longest step. By default it is chosen from the model's rates.
        starts: The number of starting points: 8, or 4 with a particle filter.
        steps: The most gradient steps from each: 200, or 100 with a particle filter.
        optimizer: An Optax optimiser, in place of L-BFGS, or of Adam with a particle filter.

    Returns:
        A `Fit`. Each of its `estimates` holds numbers, or arrays of shape (regimes,) for a
        parameter that is given by regime, (*groups,) for one by group, and (rows,) for a table.

    Example:
        >>> decay = jaxepi.Model(initial={"I": 10}, parameters={"k": 0.5}, flows={"I ->": "k * I"})
        >>> observe = {"mean": "I", "family": "poisson", "start": 0}
        >>> data = {"time": [1, 2, 3], "cases": [6, 4, 2]}
        >>> fitted = jaxepi.fit(decay, data, observe=observe, estimate=["k"], starts=1)
        >>> round(fitted.estimates["k"].value, 1), fitted.converged
        (0.5, True)
    """
    usable = usable_model(model, "fit")
    if not is_eager((model, key)):
        raise InputError("fit cannot be traced. Under jit, vmap or grad, use log_likelihood.")
    observed = read_observe(model, observe)
    line = timeline(observed, as_rows(data, observed))
    space = coordinates(model, observed.series, line, estimate, bounds)
    # A start on a bound is moved inside it, which may turn on a noise level of 0.
    usable = space.model(space.start()) if space.entries else usable
    usable = usable_model(usable, "fit")
    observed, line, prepared, key = prepare(usable, data, observe, key, particles, dt)
    space = dataclasses.replace(space, base=usable)
    seen = int(np.sum(~np.isnan(prepared.seen)))
    if seen < max(space.without_prior, 1):
        raise InputError(
            f"{seen} observed value(s) cannot determine {len(space.entries)} parameter(s). "
            f"Give more data{' or [priors]' if seen else ''}, or estimate fewer."
        )
    noisy = prepared.particles > 0
    starts = as_count((4 if noisy else 8) if starts is None else starts, "starts")
    steps = as_count((100 if noisy else 200) if steps is None else steps, "steps")
    if starts > MAX_STARTS:
        raise InputError(f"starts is {starts:,}; the limit is {MAX_STARTS:,}.")

    search = Search(space, prepared, key, starts, steps, optimizer)
    optimum = Optimum(np.empty(0), np.empty((0, 0)), 1.0, True)
    if space.entries:
        # A binomial step is part of the model, so one step serves the whole search.
        optimum = _maximise(search, line, may_refine=dt is None and not model.declaration.counts)
    elif not noisy:
        search.prepared = replicates.settle_step(usable, prepared, key, may_refine=dt is None)
    best = space.model(optimum.point)
    warn_of_rounding(best)
    at_maximum = filtering(best, search.prepared, line, key, REPLICATES)
    converged = optimum.converged and not search.interrupted
    if not converged:
        cause = "was interrupted" if search.interrupted else "did not settle at a maximum"
        warnings.warn(
            f"the search {cause}, so the estimates and intervals may be off. Start from these "
            f"estimates, or give more {'particles, ' if noisy else ''}steps or starts.",
            AccuracyWarning,
            stacklevel=2,
        )
    return Fit(
        model=model.replace(**{e.parameter: best.parameters[e.parameter] for e in space.entries}),
        estimates=intervals.estimates(space, optimum),
        filtering=at_maximum,
        converged=converged,
        _record=FitRecord(space, optimum, observed, line, search.prepared, key),
    )


def _maximise(search: Search, line: ModelTimeline, *, may_refine: bool) -> Optimum:
    space, points = search.coordinates, first_points(search)
    if not np.isfinite(search.values(points)).any():
        first = replicates.run(space.base, search.prepared, search.key)
        explain_failure(space.base, search.prepared, line, first)

    def step_for(point: np.ndarray) -> float:
        return float(
            choose_step(space.model(point), line.start, float(line.stops[-1] - line.start))
        )

    if search.prepared.particles:
        point = search.approach(points, search.prepared.dt * (_COARSER if may_refine else 1))
        if may_refine:
            # A fit that ran to extreme rates must not make every later pass a hundred times dearer.
            search.prepared = search.prepared.with_step(
                max(step_for(point), float(search.prepared.dt) / 5)
            )
        return search.noisy(point)

    optimum = search.exact(points)
    before, best = search.prepared, space.model(optimum.point)
    search.prepared = replicates.settle_step(best, before, search.key, may_refine=may_refine)
    if search.prepared.dt != before.dt:
        optimum = search.exact(optimum.point[None])
    return profiled(search, optimum) if search.rough.any() else optimum
