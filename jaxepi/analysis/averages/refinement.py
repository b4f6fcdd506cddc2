"""How much to simulate: a first guess from the model's rates, then more until it is enough."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi.analysis.averages import time_average
from jaxepi.analysis.averages.batches import Judgement, refine
from jaxepi.analysis.averages.request import Request, all_repeat, rates_of
from jaxepi.analysis.averages.time_average import (
    SUSPECT,
    Averages,
    PathExperiment,
    axes_in,
    counted_in,
)
from jaxepi.analysis.disease_free.pulses import pace, timing
from jaxepi.backend.tracers import is_concrete
from jaxepi.errors import InputError
from jaxepi.expr.algebra import at_zero
from jaxepi.expr.graph import Expr
from jaxepi.model.features import declares_randomness
from jaxepi.model.model import Model
from jaxepi.model.parts.counts import BINOMIAL, EXACT
from jaxepi.model.periodicity import frequencies, longest_period
from jaxepi.model.regime_law import regime_law
from jaxepi.numerics.eigenvalues import spectrum
from jaxepi.numerics.krylov import rough_spectrum
from jaxepi.solve.equations import faults
from jaxepi.solve.equations.noisy_flows import may_be_stopped
from jaxepi.solve.step_size import choose_step, fastest_rate, pilot_run

BATCH = 512
# The steps of one path that are planned at most, with and without randomness; then of all paths.
_PLANNED = {True: 2**16, False: 2**21}
_BUDGET = {True: 2**26, False: 2**23}
# A path lasts this many relaxation times, so its burn-in lasts a quarter as many.
_RELAXATIONS = 24
# The batches that it takes to tell a heavy tail from one that only looks so.
_TAIL_BATCHES = 16
# Beyond so many groups, batches and budgets shrink as the groups grow.
_FEW_GROUPS = 32
# The largest matrix whose eigenvalues are all found.
_WHOLE_SPECTRUM = 64


class Plan(NamedTuple):
    dt: Array
    until: Array
    # The longest time over which the process remembers its start.
    memory: Array
    # Jumps between regimes, and events of either kind, in a unit of time.
    jumps: Array


def decay_rates(matrix: Array) -> Array:
    """How fast each mode of dx/dt = matrix x changes; infinite for a conserved quantity.

    A stack of matrices gives the modes of them all.
    """
    if matrix.ndim > 2:
        return jax.vmap(decay_rates)(matrix).ravel()
    eps = jnp.finfo(matrix.dtype).eps
    if len(matrix) <= _WHOLE_SPECTRUM:
        values, blur = spectrum(matrix), 100 * eps
    else:
        # A (A − σ)⁻² has about the inverse eigenvalues, and 0 for what is conserved.
        size = jnp.abs(matrix).max()
        shift = 3 * eps**0.5 * jnp.where(size > 0, size, 1) * jnp.eye(len(matrix), dtype=size.dtype)
        inverse = jnp.linalg.solve(matrix - shift, jnp.linalg.solve(matrix - shift, matrix))
        slowest = rough_spectrum(lambda vector: (inverse * vector).sum(axis=1), matrix[0])
        values, blur = jnp.where(jnp.abs(slowest) * size > 0.1, 1 / slowest, 0), 100 * eps
    rates, size = jnp.abs(values.real), jnp.abs(values).max()
    return jnp.where(rates > blur * size, rates, jnp.inf)


def _load(model: Model) -> float:
    """About how many ordinary steps one step of this model costs."""
    return max(math.prod(model.declaration.shape) / _FEW_GROUPS, 1)


def batch_size(model: Model) -> int:
    """The paths that are drawn at a time."""
    return max(BATCH >> int(math.log2(_load(model))), 32)


def plan(
    model: Model, integrands: Sequence[Expr], rates: Sequence[Array], request: Request
) -> Plan:
    """Settings for a process that relaxes at `rates`. They are powers of two, or whole periods,
    so that a small change in a parameter leaves them alone."""
    model = lax.stop_gradient(model)
    law, exprs = regime_law(model), (*integrands, *rates_of(model))
    events = model.declaration.expanded.timeline.events
    exprs += (*map(timing, events), *(move.rate for event in events for move in event.moves))
    leaving = law.rates.sum(axis=1)
    if model.regimes > 1:
        rates = [*rates, decay_rates(law.rates - jnp.diag(leaving))]
    for walk in model.declaration.walks:
        if any(walk.symbol in expr.names for expr in exprs):
            pull = model.scope()(walk.pull).min()[None]
            rates = [*rates, jnp.where(pull > 0, pull, jnp.inf)]
    memory = 1 / jnp.concatenate([*rates, jnp.full(1, jnp.inf, model.dtype)]).min()
    speeds = frequencies(exprs, model.compartments) or ()
    period, jumps = longest_period(model, speeds, request.period), (law.stationary * leaving).sum()

    jumps += sum((law.stationary * model.scope()(pace(event))).sum() for event in events)

    def power_below(value: Array) -> Array:
        return 2 ** jnp.floor(jnp.log2(value))

    dt, span = request.dt, jnp.maximum(_RELAXATIONS * memory, 2 * period)
    span = jnp.where(span > 0, span, 1)
    if model.declaration.counts == EXACT:
        jumps += pilot_run(model, 0 * span, span).moved / span
    if dt is None and model.declaration.counts == BINOMIAL:
        dt = choose_step(model, 0.0, span)
    elif dt is None:
        waves = [3 * jnp.abs(model.scope()(speed)).max() for speed in speeds]
        waves += [] if request.period is None else [64 / period]
        fastest = jnp.max(jnp.stack([fastest_rate(model, 0.0, span), *waves]))
        fastest = jnp.where(fastest > 0, fastest, 1 / jnp.where(memory > 0, memory, 1))
        # At a longer step, an error of √dt and the usual one can hide each other.
        dt = power_below(0.7 / fastest) / (4 if may_be_stopped(model.declaration) else 1)
    dt = lax.stop_gradient(jnp.asarray(dt, model.dtype))
    until = request.until
    if until is None:
        most = _PLANNED[declares_randomness(model)] / _load(model) ** 0.5 / (1 / dt + jumps)
        until = 2 * power_below(jnp.clip(_RELAXATIONS * memory, 32 * dt, most / 2))
    # Burn-in, and each half of the rest, are whole periods.
    until = jnp.where(period > 0, 8 * period * jnp.ceil(until / (8 * period) - 1e-6), until)
    return Plan(dt, lax.stop_gradient(until).astype(model.dtype), memory, jumps)


class Outcome(NamedTuple):
    averages: Averages
    experiment: PathExperiment
    paths: int
    converged: Array
    doubt: str | None


# From the averages: the standard error that each one should reach.
Target = Callable[[Averages], Array]


def average(
    model: Model, integrands: dict[str, Expr], first: Plan, request: Request, target: Target
) -> Outcome:
    """Fixed work under a trace or for a given number of paths; otherwise as much as it takes."""
    assert request.key is not None
    random = declares_randomness(model)
    experiment = PathExperiment(
        model, request.key, first.dt, first.until, tuple(integrands.values())
    )
    eager = is_concrete((experiment, request))
    if eager and request.paths is None:
        averages, experiment, paths = _adapt(experiment, float(first.jumps), request, target)
    else:
        paths = (request.paths or batch_size(model)) if random else 1
        if eager:
            _check_size(experiment, float(first.jumps))
        sample = time_average.sample(experiment, paths)
        _check_faults(model, sample)
        averages = time_average.summarised(sample, random)
    exprs = [*integrands.values(), *rates_of(model)]
    counts = counted_in(model.declaration, exprs).values()
    exprs = [at_zero(expr, counts) for expr in exprs] if counts else exprs
    if not eager and not is_concrete(repeats := all_repeat(model, exprs, request.period)):
        averages = averages._replace(mean=averages.mean * jnp.where(repeats, 1, jnp.nan))
    # A slow rate times the step is rounded the same way at every step that the model remembers.
    remembered = jnp.minimum(first.memory, experiment.until) / experiment.dt
    rounding = lax.stop_gradient(jnp.finfo(model.dtype).eps * remembered * jnp.abs(averages.mean))
    averages = averages._replace(step=averages.step + rounding)
    goal = target(averages)
    if request.paths is not None and request.tolerance is None:
        # The caller has settled for this much sampling error, so only a bias is a failure.
        goal = jnp.fmax(goal, 2 * averages.sampling)
    # An average that is all but 0, such as that of a dying infection, may be skewed at will.
    heavy = time_average.is_heavy(averages.tail, paths) & (averages.sampling > 0.01 * goal)
    short, loose = experiment.until < 8 * first.memory, ~(averages.stderr <= 1.1 * goal)
    converged = ~(heavy | loose | jnp.isnan(averages.mean)).any() & ~short
    if not is_concrete(converged):
        return Outcome(averages, experiment, paths, converged, None)
    doubt, names = None, []
    for name, expr in integrands.items():
        groups = itertools.product(*(axis.labels for axis in axes_in(model.declaration, expr)))
        names += (f"{name} in {', '.join(labels)}" if labels else name for labels in groups)
    if heavy.any():
        worst = int(np.argmax(heavy))
        doubt = (
            f"the average of {names[worst]} has a heavy tail (exponent about "
            f"{float(averages.tail[worst]):.1f}; at 2 or less it has no variance). Rare huge "
            "values carry much of the mean, so it tends to run low, with too small a standard "
            "error."
        )
    elif short:
        doubt = (
            f"the paths last {float(experiment.until):.3g}, but the model takes about "
            f"{float(first.memory):.3g} to forget its start. Give a longer `until`."
        )
    elif loose.any():
        worst = int(np.argmax(np.nan_to_num(np.asarray(averages.stderr - goal), nan=np.inf)))
        cures = {"more `paths`": averages.sampling, "a smaller `dt`": averages.step}
        cures["the model in float64"] = 2 * rounding
        cures["a longer `until`, if the model settles at all"] = averages.burn_in
        wanted = float(np.broadcast_to(goal, len(names))[worst])
        doubt = (
            f"the average of {names[worst]} reached a standard error of "
            f"{float(averages.stderr[worst]):.2g}, not {wanted:.2g}. "
            f"Give {max(cures, key=lambda cure: float(cures[cure][worst]))}."
        )
    return Outcome(averages, experiment, paths, converged, doubt)


def _steps(experiment: PathExperiment, jumps: float) -> float:
    return float(experiment.until) * (1 / float(experiment.dt) + jumps)


def _check_size(experiment: PathExperiment, jumps: float) -> None:
    if (steps := _steps(experiment, jumps)) > faults.MAX_STEPS / 4:
        raise InputError(
            f"each path would take {steps:.2g} steps. Give a shorter until or a larger dt."
        )


def _check_faults(model: Model, sample: time_average.Sample) -> None:
    if is_concrete(sample.fault) and (codes := np.asarray(sample.fault)).any():
        cause = faults.describe(model.declaration, int(codes[codes != 0][0]))
        raise InputError(f"there is no long run to average over: {cause}.")


def _adapt(
    experiment: PathExperiment, jumps: float, request: Request, target: Target
) -> tuple[Averages, PathExperiment, int]:
    """Lengthen the paths, shorten the step or add paths, whichever error is too large."""
    random = declares_randomness(experiment.model)
    batch = batch_size(experiment.model) if random else 1
    budget = _BUDGET[random] / _load(experiment.model)
    _check_size(experiment, jumps)

    def draw(experiment: PathExperiment, number: int) -> time_average.Sample:
        sample = time_average.sample(experiment, batch, batch * number)
        _check_faults(experiment.model, sample)
        return sample

    def judge(
        experiment: PathExperiment, sample: time_average.Sample, drawn: int
    ) -> Judgement[Averages, PathExperiment]:
        with np.errstate(all="ignore"):
            averages = time_average.pooled(sample, random)
            goal = np.asarray(target(averages)) + np.finfo(averages.mean.dtype).tiny
            # The variance that the biases leave for sampling, and the factor by which it is missed.
            room = np.maximum(goal**2 - averages.step**2 - averages.burn_in**2, goal**2 / 4)
            excess = float(np.max(np.nan_to_num(averages.sampling**2 / room, posinf=1e9)))
        if np.any((averages.tail < SUSPECT) & (averages.sampling > 0.01 * goal)):
            excess = max(excess, _TAIL_BATCHES / drawn / 1.1)
        affordable = min(int(budget / (batch * _steps(experiment, jumps))), 512)
        # A bias is worth removing only down to the sampling error that the budget allows.
        allowed = np.maximum(goal, averages.sampling * math.sqrt(drawn / max(affordable, 1))) / 3
        if affordable >= 2 and request.until is None and np.any(averages.burn_in > allowed):
            return Judgement(
                averages, dataclasses.replace(experiment, until=2 * experiment.until), 1
            )
        above_rounding = np.any(
            averages.step > 64 * np.finfo(averages.mean.dtype).eps * averages.peak
        )
        if (
            affordable >= 2
            and request.dt is None
            and np.any(averages.step > allowed)
            and above_rounding
        ):
            return Judgement(averages, dataclasses.replace(experiment, dt=experiment.dt / 2), 1)
        wanted = min(math.ceil(1.1 * excess * drawn), 8 * drawn, affordable) if excess > 1 else 0
        return Judgement(averages, experiment, max(wanted, drawn))

    averages, experiment, batches = refine(experiment, draw, judge)
    return jax.tree.map(jnp.asarray, averages), experiment, batch * batches
