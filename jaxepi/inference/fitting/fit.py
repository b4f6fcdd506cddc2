"""`fit`: the most likely values of a model's parameters, with intervals."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import TypedDict

import numpy as np
import optax
from jaxtyping import Array

from jaxepi.backend.threads import rehearsing
from jaxepi.backend.tracers import is_eager
from jaxepi.errors import AccuracyWarning, InputError
from jaxepi.inference.fitting.record import FitRecord
from jaxepi.inference.fitting.result import Fit
from jaxepi.inference.likelihood import replicates
from jaxepi.inference.likelihood.log_likelihood import PARTICLES, REPLICATES, filtering, prepare
from jaxepi.inference.likelihood.prepared_data import explain_failure, usable_model
from jaxepi.inference.observations.rows import Data, DataRows, as_rows
from jaxepi.inference.observations.series import ObserveTables, read_observe
from jaxepi.inference.observations.stops import ModelTimeline, timeline
from jaxepi.inference.sampling.chains import read_request, sample
from jaxepi.inference.sampling.posterior import estimates, posterior_of
from jaxepi.inference.search import intervals, training
from jaxepi.inference.search.coordinates import Coordinates, coordinates
from jaxepi.inference.search.filtered import approach, roughly, summit
from jaxepi.inference.search.maximum import Optimum, Search
from jaxepi.inference.search.noisy_profile import with_noisy_profile
from jaxepi.inference.search.profile import profiled, with_profiles
from jaxepi.inference.search.starts import first_points
from jaxepi.model.model import Model
from jaxepi.model.parts.calendar import Date
from jaxepi.model.read_entry import as_count, as_table
from jaxepi.solve.counts.request import warn_of_rounding
from jaxepi.solve.step_size import choose_step

MAX_STARTS = 1000
# The first search of a filter only has to come near the maximum, so it takes longer steps.
_COARSER = 4


class FitOptions(TypedDict, total=False):
    """The arguments of `fit` after `observe`."""

    estimate: Sequence[str] | None
    bounds: Mapping[str, Sequence[float | Date | str]] | None
    key: Array | None
    particles: int
    dt: float | None
    starts: int | None
    steps: int | None
    optimizer: optax.GradientTransformation | None
    posterior: bool
    chains: int | None
    draws: int | None
    profile: Sequence[str] | str
    penalty: float | None
    holdout: float | None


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
    posterior: bool = False,
    chains: int | None = None,
    draws: int | None = None,
    profile: Sequence[str] | str = (),
    penalty: float | None = None,
    holdout: float | None = None,
) -> Fit:
    """Estimate parameters by maximum likelihood, starting from their values in `model`.

    If the model has `priors`, the estimates are the posterior's mode, or its draws' medians.
    It cannot be traced. For an optimiser or sampler of your own, use `log_likelihood`.

    Args:
        model: Any declared model.
        data: The result of `read_cases` or `observe`, or columns such as
            `{"time": [1, 2], "cases": [3, 8]}`. NaN is missing.
        observe: The `[observe]` table, or a list of them.
        estimate: The parameters to fit. "beta" is all of a list by regime, and "beta[1]" one entry.
            It is all of a parameter by group too, and "beta['65+']" one group.
            The name of a table stands for those of its rows that bear on the data.
            That of a network trains it. By default, the parameters that have priors.
        bounds: `[lower, upper]` by name. Otherwise a parameter is positive; or a share, if it is
            subtracted from 1 or only multiplies what is observed; or free, if it starts below 0
            or is a time. The bounds of a time may be dates.
        key: A JAX random key; needed if the model has noise or switching, and for a posterior.
        particles: The number of particles, for such a model.
        dt: The longest step. By default it is chosen from the model's rates.
        starts: The number of starting points: 8, or 4 with a particle filter.
        steps: The most steps uphill from each: 200, or 100 with a particle filter.
        optimizer: An Optax optimiser, in place of L-BFGS, or of scoring with a particle filter.
        posterior: Draw from the posterior. Each parameter needs a prior, or two bounds.
        chains: For a posterior, the number of chains: 4.
        draws: The draws of each chain, after its warm-up. By default 500, and more until the
            chains have mixed.
        profile: Estimated parameters whose intervals are to come from the profile likelihood.
        penalty: For a network in `estimate`, the weight of half its squared weights: 1.
        holdout: The share of the rows that it is not fitted to, and that end its training: 0.2.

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
    usable_model(model, "fit")
    options = FitOptions(estimate=estimate, bounds=bounds, key=key, particles=particles, dt=dt)
    options |= FitOptions(starts=starts, steps=steps, optimizer=optimizer, profile=profile)
    options |= FitOptions(posterior=posterior, chains=chains, draws=draws)
    options |= FitOptions(penalty=penalty, holdout=holdout)
    return fit_rows(model, as_rows(data, read_observe(model, observe)), observe, options)


def _posterior_request(space: Coordinates, options: FitOptions) -> tuple[int, int | None] | None:
    """The numbers of chains and draws, if a posterior is asked for."""
    posterior, sizes = (
        options.get("posterior", False),
        (options.get("chains"), options.get("draws")),
    )
    if not isinstance(posterior, bool):
        raise InputError(f"posterior must be true or false, not {posterior!r:.40}.")
    if not posterior:
        if sizes != (None, None):
            raise InputError(
                "chains and draws are those of a posterior. Ask for one, or drop them."
            )
        return None
    if options.get("profile"):
        raise InputError("a posterior has intervals of its own. Ask for it or for a profile.")
    request = read_request(space, *sizes)
    if options.get("key") is None:
        raise InputError("a posterior is drawn at random. Give key=jax.random.key(0).")
    return request


def _count(given: int | None, name: str, usual: int) -> int:
    return usual if given is None else as_count(given, name)


def fit_rows(
    model: Model, rows: DataRows, observe: ObserveTables, options: FitOptions, room: int = 0
) -> Fit:
    """`fit`, with the stops filled up to `room` so that fits of fewer rows share its programs."""
    as_table(options, "the options of a fit", FitOptions.__annotations__)
    key, dt = options.get("key"), options.get("dt")
    if not is_eager((model, key)):
        raise InputError("fit cannot be traced. Under jit, vmap or grad, use log_likelihood.")
    observed = read_observe(model, observe)
    line = timeline(observed, rows)
    networks, estimate = training.split_estimate(model, options.get("estimate"))
    settings = training.read_settings(model, networks, *map(options.get, ("penalty", "holdout")))
    if networks and options.get("posterior"):
        raise InputError(
            f"a posterior cannot be drawn for the network '{networks[0]}'. Train it first."
        )
    space = coordinates(model, observed.series, line, estimate, options.get("bounds"))
    request = _posterior_request(space, options)
    to_profile = space.places(options.get("profile", ()), "profile")
    space = space.for_sampling() if request else space
    # A start on a bound is moved inside it, which may turn on a noise level of 0.
    usable = usable_model(space.model(space.start()) if space.entries else model, "fit")
    particles = options.get("particles", PARTICLES)
    observed, line, prepared, key = prepare(usable, rows, observe, key, particles, dt, room)
    space = dataclasses.replace(space, base=usable)
    seen = int(np.sum(~np.isnan(prepared.seen)))
    if seen < (1 if request else max(space.without_prior, 1)):
        raise InputError(
            f"there are too few data: {seen} observed value(s) cannot determine "
            f"{len(space.entries)} parameter(s). Give more data{' or [priors]' if seen else ''}, "
            "or estimate fewer."
        )
    noisy = prepared.particles > 0
    starts = _count(options.get("starts"), "starts", 4 if noisy else 8)
    steps = _count(options.get("steps"), "steps", 100 if noisy else 200)
    if starts > MAX_STARTS:
        raise InputError(f"starts is {starts:,}; the limit is {MAX_STARTS:,}.")

    search = Search(space, prepared, key, starts, steps, options.get("optimizer"))
    trained = None
    if networks:
        search.steps = _count(options.get("steps"), "steps", training.STEPS)
        space, trained = training.train(search, line, networks, *settings)
        usable = space.base
        search = dataclasses.replace(search, coordinates=space, starts=1, steps=steps)
    optimum, drawn = Optimum(np.empty(0), np.empty((0, 0)), 1.0, True), None
    if space.entries:
        # A binomial step is part of the model, so one step serves the whole search.
        may_refine = dt is None and not model.declaration.counts
        optimum = (_by_filter if noisy else _exactly)(search, line, may_refine=may_refine)
    elif not noisy:
        search.prepared = replicates.settle_step(usable, prepared, key, may_refine=dt is None)
    if search.interrupted and (request or to_profile):
        raise KeyboardInterrupt
    if request:
        drawn = sample(search, optimum, *request)
        optimum = drawn.as_optimum()
    elif to_profile and not noisy:
        optimum = with_profiles(search, optimum, to_profile)
    for k in to_profile if noisy else ():
        optimum = with_noisy_profile(search, optimum, k)
    best = space.model(optimum.point)
    warn_of_rounding(best)
    at_maximum = filtering(best, search.prepared, line, key, REPLICATES)
    converged = optimum.converged and not search.interrupted and (not trained or trained.converged)
    if not converged and drawn is None:
        cause = "was interrupted" if search.interrupted else "did not settle at a maximum"
        warnings.warn(
            f"the search {cause}, so the estimates and intervals may be off. Start from these "
            f"estimates, or give more {'particles, ' if noisy else ''}steps or starts.",
            AccuracyWarning,
            stacklevel=2,
        )
    changed = (*networks, *(entry.parameter for entry in space.entries))
    return Fit(
        model=model.replace(**{name: best.parameters[name] for name in changed}),
        estimates=estimates(space, drawn) if drawn else intervals.estimates(space, optimum),
        filtering=at_maximum,
        converged=converged,
        _record=FitRecord(space, optimum, observed, line, search.prepared, key),
        posterior=posterior_of(space, drawn) if drawn else None,
        training=trained,
        _was_interrupted=search.interrupted,
    )


def _checked_starts(search: Search, line: ModelTimeline) -> np.ndarray:
    model, points = search.coordinates.base, first_points(search)
    if not np.isfinite(search.values(points)).any():
        first = replicates.run(model, search.prepared, search.key)
        explain_failure(model, search.prepared, line, first)
    return points


def _by_filter(search: Search, line: ModelTimeline, *, may_refine: bool) -> Optimum:
    dt = float(search.prepared.dt)
    rough = roughly(search, dt * (_COARSER if may_refine else 1))
    near = approach(search, rough, _checked_starts(rough, line))
    if may_refine:
        best, span = search.coordinates.model(near.point), float(line.stops[-1] - line.start)
        # A fit that ran to extreme rates must not make every later pass a hundred times dearer.
        dt = max(float(choose_step(best, line.start, span)), dt / 5)
        search.prepared = search.prepared.with_step(dt)
    return summit(search, near)


def _exactly(search: Search, line: ModelTimeline, *, may_refine: bool) -> Optimum:
    space = search.coordinates
    with rehearsing(lambda: search.gradients(space.start()[None])):
        points = _checked_starts(search, line)
    optimum = search.exact(points)
    before, best = search.prepared, space.model(optimum.point)
    search.prepared = replicates.settle_step(best, before, search.key, may_refine=may_refine)
    if search.prepared.dt != before.dt:
        optimum = search.exact(optimum.point[None])
    return profiled(search, optimum) if search.rough.any() and not space.is_sampled else optimum
