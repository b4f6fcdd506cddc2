"""The outbreak probability at rates that change, by season, regime, noise or the healthy.

Only those are simulated. Along each of their paths, the chance that a line survives is worked out
backwards in time, by the generating function of one binomial step. Three steps give its limit as
the step tends to 0, and the error of that.
"""

import functools
import itertools
import math
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxepi.analysis.disease_free.linearise import linearise
from jaxepi.analysis.outbreak import branching
from jaxepi.analysis.outbreak.branching import ByType, Outbreak
from jaxepi.backend.types import Key
from jaxepi.errors import AccuracyWarning, InputError
from jaxepi.expr.evaluation import REGIME
from jaxepi.expr.graph import symbol
from jaxepi.expr.symbols import TIME
from jaxepi.model.features import is_random, without_counts
from jaxepi.model.model import Model
from jaxepi.model.parts.parameter_noise import GAMMA, ParameterNoise
from jaxepi.numerics.fast_exp import exprel
from jaxepi.numerics.gamma_process import BOOSTS, gamma_increment
from jaxepi.solve.drivers.time_jumps import jump_times
from jaxepi.solve.run import saved_scope
from jaxepi.solve.simulate import simulate
from jaxepi.solve.step_size import choose_step

# The standard error to reach: where paths differ, and where they do not.
_TOLERANCE = {True: 3e-3, False: 1e-4}
# At first, a line has survived if it lasts while the mean grows by e to this power.
_GROWTH = 16
# The longest of the three steps is this many of the shortest.
_STRIDE = 4
_MOST_JUMPS, _MOST_STEPS = 2**12, 2**18
# In steps × paths × types: those of one batch, and of all.
_BATCH, _MOST_WORK = 2**21, 2**27
_LEAST_PATHS = 256

# By symbol, its value in each step, of shape (steps, *axes, paths).
Course = dict[str, Array]


def _gamma_noises(model: Model) -> list[ParameterNoise]:
    return [noise for noise in model.declaration.parameter_noise if noise.kind == GAMMA]


_jump_times = jax.jit(jump_times, static_argnums=3)


def _grid(model: Model, until: float, dt: float) -> Float[np.ndarray, " times"] | None:
    """Equal steps between the jumps in time; None if there are too many of either."""
    jumps = np.asarray(_jump_times(model, 0.0, until, _MOST_JUMPS), float)
    close = 64 * np.finfo(model.dtype).eps * until
    if until - jumps[-1] > close or _STRIDE * until / dt > _MOST_STEPS:
        return None
    edges = np.r_[0, jumps[(np.diff(jumps, prepend=0) > close) & (until - jumps > close)], until]
    pieces = (
        np.linspace(start, end, _STRIDE * math.ceil((end - start) / dt), endpoint=False)
        for start, end in itertools.pairwise(edges)
    )
    return np.concatenate([*pieces, [until]]).astype(model.dtype)


@functools.partial(jax.jit, static_argnums=3)
def _course(model: Model, times: Array, key: Key, paths: int) -> Course:
    """What the rates depend on at the start of each step, and each gamma process's increment."""
    declaration, healthy, noises = (
        model.declaration,
        branching.background(model),
        _gamma_noises(model),
    )
    healthy = healthy.rebuilt(healthy.declaration.without_noise_on(noises), model.arrays)
    path_key, *keys = jax.random.split(key, 1 + 2 * len(noises))
    lengths = jnp.diff(times)
    run = simulate(healthy, times, key=path_key, paths=paths, dt=2 * lengths.max())
    found = {name: run[name] for name in linearise(declaration).live}
    found |= {walk.symbol: saved_scope(run)[walk.symbol] for walk in declaration.walks}
    course = {
        name: jnp.moveaxis(jnp.asarray(value), 0, -1)[:-1].reshape(
            -1, *declaration.shape_of(symbol(name)), paths
        )
        for name, value in found.items()
    }
    course[REGIME] = run.regime.T[:-1]
    for noise, first, second in zip(noises, keys[::2], keys[1::2], strict=True):
        shape = (*declaration.shape_of(symbol(noise.symbol)), paths)
        course[noise.symbol] = jax.vmap(
            lambda regime, length, *draws, level=noise.level: gamma_increment(
                length, model.scope(regime)(level), *draws
            )
        )(
            course[REGIME],
            lengths,
            jax.random.normal(first, (len(lengths), *shape), model.dtype),
            jax.random.exponential(second, (len(lengths), BOOSTS, *shape), model.dtype),
        )
    return course


@jax.jit
def _lasting(model: Model, times: Array, course: Course, stride: Array, until: Array) -> Array:
    """On each path, the chance that a line lasts until then, in steps of `stride` intervals."""
    paths, dead_ends = course[REGIME].shape[-1], linearise(model.declaration).dead_ends
    summed = {own.symbol: jnp.cumsum(course[own.symbol], axis=0) for own in _gamma_noises(model)}
    steps = jnp.searchsorted(times, until).astype(stride.dtype) // stride

    def earlier(count: Array, survival: ByType) -> ByType:
        first = (steps - 1 - count) * stride
        start, length = times[first], times[first + stride] - times[first]
        now = {name: values[first] for name, values in course.items()}
        for name, total in summed.items():
            now[name] = (now[name] + (total[first + stride - 1] - total[first])) / length
        scope = branching.without_infection(model.scope(now[REGIME]), paths)
        rates = branching.rates_at(scope.at(now | {TIME: start + length / 2}), paths)
        hazard = length * rates.leaving
        own = jnp.exp(-hazard) * survival + length * exprel(-hazard) * rates.passing(survival)
        return jnp.minimum(own - (1 - own) * jnp.expm1(-length * rates.infecting(survival)), 1)

    scope = model.scope(course[REGIME][0])
    last = branching.by_type(scope, lambda name: float(name not in dead_ends), paths)
    return branching.any_survives(scope, lax.fori_loop(0, steps, earlier, last))


class _Sample(NamedTuple):
    """By path: the chance, and the errors that the step and the end of the paths leave in it."""

    chance: np.ndarray
    step_error: np.ndarray
    end_error: np.ndarray


def _sample(model: Model, times: np.ndarray, key: Key, paths: int) -> _Sample:
    course, end = _course(model, times, key, paths), times[-1]
    fine, middle, coarse, sooner = (
        np.asarray(_lasting(model, times, course, np.int32(stride), until), float)
        for stride, until in [(1, end), (2, end), (_STRIDE, end), (_STRIDE, 2 * end / 3)]
    )
    if not (fine >= 0).all():
        raise InputError(
            "there is no outbreak probability, as a rate is negative or not finite while "
            "infection is rare. Simulate the model to find that flow."
        )
    # The error of each is of first order, and that of `limit` of second.
    limit = 2 * fine - middle
    step_error = (limit - (2 * middle - coarse)) / 3
    return _Sample(limit + step_error, step_error, sooner - coarse)


def probability(model: Model, growth: float, key: Key) -> Outbreak:
    """For a model whose λ is about `growth`, above 0. It cannot be traced."""
    differs = is_random(branching.background(model))
    tolerance, types = _TOLERANCE[differs], branching.type_count(model.declaration)
    until = _GROWTH / growth
    span = np.array([0, until], model.dtype)
    scope = model.scope(0, np)
    switching = max(sum(float(np.max(scope(r))) for r in row) for row in model.declaration.rates)
    dt = (2 * _STRIDE if differs else 2) * float(choose_step(without_counts(model), *span))
    dt = min(dt, 1 / switching) if switching else dt
    while (times := _grid(model, until, dt)) is None:
        until /= 2
    keys = (jax.random.fold_in(key, number) for number in itertools.count())

    def batch(times: np.ndarray) -> _Sample:
        paths = int(np.clip(_BATCH // (len(times) * types), 1, 1024)) if differs else 1
        return _sample(model, times, next(keys), paths)

    while True:
        sample = batch(times)
        is_short = sample.end_error.mean() > tolerance / 2
        noise = 2 * sample.step_error.std() / math.sqrt(len(sample.chance))
        is_coarse = abs(sample.step_error.mean()) > tolerance / 2 + noise
        until, dt = until * (1 + is_short), dt / (1 + is_coarse)
        if not (is_short or is_coarse) or (finer := _grid(model, until, dt)) is None:
            break
        times = finer

    while True:
        paths, bias = len(sample.chance), abs(sample.step_error.mean()) + sample.end_error.mean()
        spread = sample.chance.std(ddof=1) / math.sqrt(paths) if paths > 1 else 0.0
        is_enough = paths >= _LEAST_PATHS and spread <= tolerance
        if not differs or is_enough or (paths >= 16 and paths * len(times) * types > _MOST_WORK):
            break
        sample = _Sample(*map(np.append, sample, batch(times)))
    stderr = math.hypot(spread, bias)
    converged = stderr <= 1.5 * tolerance and (not differs or paths >= _LEAST_PATHS)
    if not converged:
        warnings.warn(
            f"the outbreak probability has not settled by t = {times[-1]:.3g}, on {paths:,} "
            f"path(s): its error is about {stderr:.2g}. λ may be too close to 0.",
            AccuracyWarning,
            stacklevel=2,
        )
    value, error = np.array([np.clip(sample.chance.mean(), 0, 1), stderr], model.dtype)
    return Outbreak(*jax.device_put((value, error, np.False_, np.bool_(converged))))
