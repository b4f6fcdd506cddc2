"""`compare`: a scenario and its alternatives, simulated by one program on the same noise."""

import contextlib
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxepi import progress
from jaxepi.analysis.alternatives.contrast import central
from jaxepi.analysis.alternatives.measures import measures
from jaxepi.analysis.alternatives.result import Comparison, Curve, KeptPaths
from jaxepi.analysis.alternatives.variants import (
    unified,
    unified_draws,
    variants,
    with_alternatives,
    with_timeline,
)
from jaxepi.backend.multi_host import to_numpy
from jaxepi.backend.tracers import computed_now, is_concrete, is_eager, refusing_derivative
from jaxepi.backend.types import AnyArray, DType, Key, Numeric
from jaxepi.errors import InputError
from jaxepi.model.draws import Draws, GivenDraws, draw_count, read_draws
from jaxepi.model.features import GROUPED, RANDOM, Feature, is_random, require
from jaxepi.model.model import Model
from jaxepi.model.parts.alternatives import BASELINE
from jaxepi.model.read_entry import as_count, as_number, located
from jaxepi.numerics.score_mean import score_mean
from jaxepi.solve import request_checks
from jaxepi.solve.counts.request import check_events, warn_of_rounding
from jaxepi.solve.job import Job
from jaxepi.solve.readout import Readout
from jaxepi.solve.request_checks import Times
from jaxepi.solve.simulate import plan
from jaxepi.solve.step_size import choose_step

SUPPORTED = (
    RANDOM
    | GROUPED
    | Feature.SCALES
    | Feature.HIDDEN
    | Feature.SPACE
    | Feature.TIME
    | Feature.TABLES
    | Feature.TRIGGERS
    | Feature.EVENTS
)
# Over all alternatives, outputs and paths: a GiB in float64.
MAX_NUMBERS = 2**27
_BATCH_BYTES = 2**26
# The fewest paths that a curve's quantiles are taken from, if there are as many.
_LEAST_BATCH = 200
# If so many paths take more than this with their groups, only the curves of totals are kept.
_GROUP_BYTES = 2**30


def compare(
    model: Model,
    times: Times,
    *,
    key: Key | None = None,
    paths: int | None = None,
    dt: Numeric | None = None,
    alternatives: Mapping[str, Mapping[str, object]] | None = None,
    level: float = 0.9,
    dtype: DType | None = None,
    draws: GivenDraws | None = None,
) -> Comparison:
    """Simulate a model and its alternatives on the same random numbers, and take the differences.

    One compiled program runs them all. Each path's outputs of one number are kept, and of its
    curves only the mean and a band. Works under `jit`, `vmap` and differentiation.

    Without `[alternatives]`, it leaves out each intervention and named event in turn. Without an
    output of one number, it measures the infections, and the peak of the infected and its time; or,
    if nothing is `infected`, the final value of each compartment.

    Args:
        model: Any declared model. It is the baseline.
        times: Increasing times, or dates. The initial state is at the first, the outputs are read
            at the last, and the curves at all of them.
        key: A JAX random key; needed if any alternative is random.
        paths: For each alternative; by default 1000, or 8 in space, or 1 if nothing is random.
        dt: The longest step. By default it is the shortest that any alternative would choose.
        alternatives: In place of the model's own: by name, what to go `without` and what to `set`.
            In its own `set`, a parameter stands for the baseline's value, as in "closing - 7".
        level: The share of the paths that a range holds.
        dtype: `jnp.float32` or `jnp.float64`, if it is not to be the model's.
        draws: By parameter, an array whose first axis is the draws, such as a fit's `draws`. Path i
            takes draw i in every alternative, and by default there is a path for each draw.

    Returns:
        A `Comparison`. `comparison["no lockdown", "deaths"]` has the `differences` from the
        baseline, of shape (paths,), and their mean, standard error and range. An output `by`
        group has those axes last.

    Example:
        >>> model = jaxepi.Model(
        ...     initial={"I": 1000, "D": 0},
        ...     flows={"I -> D": "m * I", "I ->": "0.9 * I"},
        ...     parameters={"m": 0.1},
        ...     outputs={"deaths": {"total": "I -> D"}},
        ...     alternatives={"a cure": {"set": {"m": 0}}},
        ... )
        >>> jaxepi.compare(model, [0, 20], dt=0.01)
        Comparison(1 path, t = 0 to 20)
        baseline
          deaths: 100
        a cure
          deaths averted: 100
    """
    require(model, SUPPORTED, "compare")
    if not 0 < (level := as_number(level, "level")) < 1:
        raise InputError(f"level is a share of the paths, between 0 and 1, not {level:g}.")
    checked, lengths = request_checks.checked_times(times, model.calendar)
    if is_concrete(lengths) and not lengths.any():
        raise InputError("times must have a first time and a later one, such as [0, 100].")
    with computed_now(model):
        model = with_alternatives(model, alternatives)
        measured = with_timeline(model, outputs=(outputs := measures(model)))
        named = variants(measured)
        shared = dict(zip(named, unified(measured, list(named.values())), strict=True))
        random = any(map(is_random, named.values()))
        usual = 1 if not random else 8 if model.grid else 1000
        drawn = read_draws(model, draws)
        usual = draw_count(drawn) if drawn else usual
        paths = usual if paths is None else as_count(paths, "paths")
        readout = Readout(shared[BASELINE].declaration, outputs)
        sizes = ([axis.size for axis in readout.axes(own)] for own in outputs if not own.is_series)
        kept = len(named) * sum(map(math.prod, sizes))
        if paths * kept > MAX_NUMBERS:
            raise InputError(
                f"paths is {paths:,}; with these alternatives and outputs the limit is "
                f"{MAX_NUMBERS // kept:,}."
            )
        if key is None and not random:
            key = np.zeros(2, np.uint32)
        if dt is None:
            dt = _common_step(list(shared.values()), checked)
        snapshots, jobs = () if model.grid else None, {}
        for name, own in shared.items():
            with _blamed(name):
                jobs[name] = plan(own, times, key=key, dt=dt, snapshots=snapshots, dtype=dtype)
    if drawn:
        pairs = zip(jobs.items(), unified_draws(measured, drawn), strict=True)
        jobs = {name: dataclasses.replace(job, draws=own) for (name, job), own in pairs}
    job = jobs[BASELINE]
    warn_of_rounding(model)
    for own in jobs.values():
        check_events(own.model, own.times, paths)
    samples = _simulate(jobs, paths, level)
    return Comparison(
        model=model,
        times=job.times,
        dt=job.dt,
        key=job.key,
        level=level,
        is_random=random or bool(drawn),
        draws=draw_count(drawn) if drawn else 0,
        alternatives=tuple(named),
        _measures=outputs,
        _axes=tuple(job.axes.items()),
        _variants=tuple(named.values()),
        _shared=tuple(shared.values()),
        _samples=tuple(samples),
    )


def _blamed(name: str) -> contextlib.AbstractContextManager[None]:
    return contextlib.nullcontext() if name == BASELINE else located(f'[alternatives] "{name}"')


def _stacked(trees: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def _common_step(models: Sequence[Model], times: AnyArray) -> Array:
    def step(model: Model) -> Array:
        return choose_step(model, times[0], times[-1] - times[0])

    if is_concrete((models, times)):
        return min(map(step, models), key=float)
    return lax.map(step, _stacked(models)).min()


def _simulate(jobs: Mapping[str, Job], paths: int, level: float) -> list[KeptPaths]:
    """In batches of one size. Under a trace both loops are JAX's, so the model compiles once."""
    job = jobs[BASELINE]
    sizes = (
        len(job.times),
        len(job.times) * bool(job.model.groups),
        len(job.accumulated),
        job.dtype,
    )
    least = min(paths, _LEAST_BATCH) * request_checks.output_bytes(job.model, *sizes)
    if job.model.groups and least > _GROUP_BYTES:
        nowhere, sizes = jnp.zeros(len(job.times), int), (sizes[0], 0, *sizes[2:])
        jobs = {n: dataclasses.replace(own, snapshots=(), slots=nowhere) for n, own in jobs.items()}
        job = jobs[BASELINE]
    most = max(_BATCH_BYTES // request_checks.output_bytes(job.model, *sizes), _LEAST_BATCH)
    size = math.ceil(paths / math.ceil(paths / most))
    request_checks.check_output(job.model, size, *sizes)
    firsts = np.arange(0, paths, size, dtype=np.uint32)

    if is_eager(list(jobs.values())):
        samples = []
        for index, (name, own) in enumerate(jobs.items()):
            parts = []
            for first in firsts.tolist():
                progress.report("comparing", index * paths + first, len(jobs) * paths)
                with _blamed(name):
                    parts.append(_batch(own, size, first, paths, level))
            joined = _joined(jax.tree.map(lambda *leaves: np.stack(leaves), *parts), paths)
            samples.append(jax.device_put(joined))
        progress.report("comparing", 1, 1)
        return samples

    def sample(version: tuple[Model, Draws | None]) -> KeptPaths:
        own = dataclasses.replace(job, model=version[0], draws=version[1])
        return _joined(lax.map(lambda first: _batch(own, size, first, paths, level), firsts), paths)

    stacked = lax.map(sample, _stacked([(own.model, own.draws) for own in jobs.values()]))
    return [jax.tree.map(lambda leaf, k=k: leaf[k], stacked) for k in range(len(jobs))]


def _batch(job: Job, size: int, first: Array | int, paths: int, level: float) -> KeptPaths:
    """One batch, whose means are its share of the means over all paths."""
    run = job.run(size, first)
    xp, fetch = (np, to_numpy) if is_eager(run) else (jnp, lambda array: array)
    # The last batch may reach past the paths that were asked for.
    weight = (first + xp.arange(size) < paths).astype(job.dtype) * (size / paths)

    def weighted(values: AnyArray) -> Array:
        return cast(Array, weight.reshape(-1, *[1] * (values.ndim - 1)) * values)

    def curve(values: Array) -> Curve:
        mean = score_mean(weighted(own := fetch(values)), None if xp is np else run._score)
        return Curve(mean, *central(xp.moveaxis(own, 0, -1), level))

    names = [own.name for own in job.model.declaration.timeline.outputs if own.is_series]
    curves = {name: curve(run.total(name)) for name in names}
    by_group = {n: curve(run[n]) for n in names if job.snapshots is None and run.groups(n)}
    triggered = job.model.declaration.timeline.triggered
    active = {own.name: weighted(fetch(run.active(own.name))).mean(axis=0) for own in triggered}
    numbers, score = jax.tree.map(fetch, (run._numbers, run._score))
    if job.model.declaration.counts and xp is jnp:
        reason = "compare has no derivative under [counts]. Use run.mean of each alternative."
        numbers = {name: own + refusing_derivative(score, reason) for name, own in numbers.items()}
    return KeptPaths(numbers, score, curves, by_group, active)


def _joined(batches: KeptPaths, paths: int) -> KeptPaths:
    """From arrays whose first axis runs over the batches."""
    numbers, score = jax.tree.map(
        lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:paths], batches[:2]
    )
    curves, by_group = (
        {
            name: Curve(mean.sum(axis=0), *(quantile.mean(axis=0) for quantile in band))
            for name, (mean, *band) in own.items()
        }
        for own in (batches.curves, batches.by_group)
    )
    active = {name: own.sum(axis=0) for name, own in batches.active.items()}
    return KeptPaths(numbers, score, curves, by_group, active)
