"""The likelihood of data under a model: exact without noise or switching, else by particles."""

import math
import warnings
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxepi import export
from jaxepi.backend.quick_compile import tuned_jit
from jaxepi.backend.tracers import is_concrete, is_eager
from jaxepi.backend.types import Key, Namespace, Numeric
from jaxepi.errors import AccuracyWarning, InputError
from jaxepi.inference.likelihood import replicates
from jaxepi.inference.likelihood.particles import layout
from jaxepi.inference.likelihood.prepared_data import (
    PreparedData,
    Trace,
    build,
    by_compartment,
    explain_failure,
    usable_model,
)
from jaxepi.inference.likelihood.replicates import settle_step
from jaxepi.inference.observations.rows import Data, DataRows, as_rows
from jaxepi.inference.observations.series import Observed, ObserveTables, by_series, read_observe
from jaxepi.inference.observations.stops import ModelTimeline, timeline
from jaxepi.model.features import is_random
from jaxepi.model.model import Model
from jaxepi.model.read_entry import as_count
from jaxepi.solve import request_checks
from jaxepi.solve.counts.request import warn_of_rounding

PARTICLES, REPLICATES = 1000, 16
MAX_PARTICLES = 10**7
# Particles times groups times compartments. One copy of them takes 1 GiB.
MAX_VALUES = 2**27
# Beyond this spread of one filter's log-likelihood, its bias is as large as its error.
_NOISY = 1.5


class Filtering(eqx.Module, export.Tabulated):
    """A likelihood, and what the data up to each row say about the state.

    Attributes:
        loglik: The log-likelihood: of the mean likelihood over the replicates, for a filter.
        stderr: Its Monte Carlo standard error; 0 if it is exact.
        times: The model's time at each row.
        terms: The log-likelihood of each row given the rows before it. They add up to `loglik`.
        ess: The effective sample size of one filter at each row.
        regime: The probability of each regime at each row.
        states: The mean of each compartment at each row, and in each of its groups.
        fitted: The mean of each observed series at each row, and in each of its groups.
        dt: The step, as given or as chosen. Without noise, a chosen one is lengthened or
            shortened at each step by its error.
        particles: The particles in one filter; 0 if the likelihood is exact.
    """

    loglik: Float[Array, ""]
    stderr: Float[Array, ""]
    times: Float[Array, " rows"]
    terms: Float[Array, " rows"]
    ess: Float[Array, " rows"]
    regime: Float[Array, "rows regimes"]
    states: dict[str, Float[Array, "rows ..."]]
    fitted: dict[str, Float[Array, "rows ..."]]
    dt: Float[Array, ""]
    particles: int = eqx.field(static=True)

    def __repr__(self) -> str:
        if not is_concrete(self) or self.loglik.ndim:
            return f"Filtering({self.times.shape[-1]} rows)"
        if not self.particles:
            return f"Filtering(loglik={self.loglik:.4f}, exact, {len(self.times)} rows)"
        return (
            f"Filtering(loglik={self.loglik:.3f} ± {self.stderr:.3f}, {len(self.times)} rows, "
            f"{self.particles} particles, least ess {np.min(self.ess):.0f})"
        )


def prepare(
    model: Model,
    data: "Data | DataRows",
    observe: ObserveTables,
    key: Array | None,
    particles: int,
    dt: ArrayLike | None,
    room: int = 0,
) -> tuple[Observed, ModelTimeline, PreparedData, Array]:
    """Check the arguments that every likelihood takes, for a model from `usable_model`."""
    observed = read_observe(model, observe)
    line = timeline(observed, as_rows(data, observed))
    if as_count(particles, "particles", 2) > MAX_PARTICLES:
        raise InputError(f"particles is {particles:,}; the limit is {MAX_PARTICLES:,}.")
    shapes = map(model.declaration.shape_of, model.compartments)
    values = sum(map(math.prod, shapes)) * int(particles)
    if model.declaration.axes and is_random(model) and values > MAX_VALUES:
        raise InputError(
            f"{particles:,} particles hold {values:,} values of compartments in all; the limit "
            f"is {MAX_VALUES:,}. Use fewer particles, groups or cells."
        )
    key = cast(Array, request_checks.checked_key(model, key))
    blocks, block = layout(int(particles))
    return observed, line, build(model, observed.series, line, dt, blocks * block, room), key


def _value(model: Model, prepared: PreparedData, key: Array, discount: Numeric) -> Array:
    return replicates.trace(model, prepared, jax.random.fold_in(key, 0), discount).loglik


_tuned_value = tuned_jit(_value)


def log_likelihood(
    model: Model,
    data: Data,
    *,
    observe: ObserveTables,
    key: Array | None = None,
    particles: int = PARTICLES,
    dt: ArrayLike | None = None,
    discount: float = 1.0,
) -> Float[Array, ""]:
    """The log-likelihood of the data, as a pure function for `jit`, `vmap` and `grad`.

    It is exact for a model without noise or switching. Otherwise it comes from one particle filter,
    whose exponential is unbiased, and whose derivative tends to the true one as particles are
    added. The memory for a gradient grows with the rows and particles, not with the steps.

    Args:
        model: Any declared model.
        data: The result of `read_cases` or `observe`, or columns such as
            `{"time": [1, 2], "cases": [3, 8]}`. NaN is missing. Values may be traced, times not.
            A series by group is an array of shape (times, *groups), or has a column for each
            label, or stands beside a column of labels that is named after the axis.
        observe: The `[observe]` table, or a list of them.
        key: A JAX random key; needed if the model has noise or switching.
        particles: The number of particles, which is rounded up to whole blocks.
        dt: The longest step. By default it is chosen from the model's rates at every call.
        discount: From 0 to 1. Lower values make a filter's derivative less noisy and more biased.

    Returns:
        One number, of shape ().

    Raises:
        InputError: If the data are impossible or the model fails, naming the row. Under a JAX
            transformation the result is then −∞ or NaN, respectively.

    Example:
        >>> decay = jaxepi.Model(initial={"I": 10}, parameters={"k": 0.5}, flows={"I ->": "k * I"})
        >>> observe = {"mean": "I", "family": "poisson", "start": 0}
        >>> data = {"time": [1, 2, 3], "cases": [6, 4, 2]}
        >>> round(float(jaxepi.log_likelihood(decay, data, observe=observe)), 1)
        -4.8
    """
    model = usable_model(model, "log_likelihood")
    _, line, prepared, key = prepare(model, data, observe, key, particles, dt)
    if is_concrete(discount) and not 0 <= discount <= 1:
        raise InputError(f"discount must be from 0 to 1, not {discount!r}.")
    warn_of_rounding(model)
    eager = is_eager((model, prepared, key, discount))
    value = _tuned_value(model, prepared, key, discount)
    if eager and not np.isfinite(value):
        explain_failure(model, prepared, line, replicates.run(model, prepared, key))
    return value


def particle_filter(
    model: Model,
    data: Data,
    *,
    observe: ObserveTables,
    key: Array | None = None,
    particles: int = PARTICLES,
    replicates: int = REPLICATES,
    dt: ArrayLike | None = None,
) -> Filtering:
    """The log-likelihood with its standard error, and the state and regime at each row.

    A model without noise or switching gets the exact answer. Outside `jit` the step is checked by
    halving it, and too few particles give a warning.

    Args:
        model: Any declared model.
        data: The observations, as for `log_likelihood`.
        observe: The `[observe]` table, or a list of them.
        key: A JAX random key; needed if the model has noise or switching.
        particles: The number of particles in one filter, which is rounded up to whole blocks.
        replicates: The number of independent filters that are pooled.
        dt: The longest step. By default it is chosen from the model's rates.

    Returns:
        A `Filtering`. Its `loglik` and `stderr` are numbers, `regime` has the shape
        (rows, regimes), and each series in it (rows, *groups).

    Example:
        >>> decay = jaxepi.Model(initial={"I": 10}, parameters={"k": 0.5}, flows={"I ->": "k * I"})
        >>> observe = {"mean": "I", "family": "poisson", "start": 0}
        >>> data = {"time": [1, 2, 3], "cases": [6, 4, 2]}
        >>> print(jaxepi.particle_filter(decay, data, observe=observe).states["I"].round(1))
        [6.1 3.7 2.2]
    """
    model = usable_model(model, "particle_filter")
    _, line, prepared, key = prepare(model, data, observe, key, particles, dt)
    replicates = as_count(replicates, "replicates", 2)
    warn_of_rounding(model)
    if not prepared.particles and is_eager((model, prepared, key)):
        prepared = settle_step(model, prepared, key, may_refine=dt is None)
    return filtering(model, prepared, line, key, replicates)


def filtering(
    model: Model, prepared: PreparedData, line: ModelTimeline, key: Key, count: int
) -> Filtering:
    traces = replicates.replicated(model, prepared, key, count)
    eager = is_concrete(traces)
    xp = cast(Namespace, np if eager else jnp)
    if eager:
        _check(model, prepared, line, key, traces)
    values = replicates.logliks(traces) if eager else traces.loglik
    loglik, stderr = replicates.pooled(values, xp)
    # Up to each row, a replicate counts in proportion to its likelihood so far.
    so_far = xp.cumsum(traces.terms, axis=1)[:, line.index]
    peak = so_far.max(axis=0)
    weights = xp.exp(so_far - xp.where(xp.isfinite(peak), peak, 0))
    running = peak + xp.log(weights.mean(axis=0))

    def mean(leaf: Array) -> Array:
        return (leaf[:, line.index] * (weights / weights.sum(axis=0))[..., None]).sum(axis=0)

    result = Filtering(
        loglik=loglik,
        stderr=stderr,
        times=xp.asarray(line.times),
        terms=xp.diff(running, prepend=0),
        ess=traces.ess[:, line.index].mean(axis=0),
        regime=mean(traces.regimes),
        states=by_compartment(model, mean(traces.states)),
        fitted=by_series(prepared.series, mean(traces.fitted)),
        dt=prepared.dt,
        particles=prepared.particles,
    )
    return jax.tree.map(lambda leaf: jax.device_put(leaf.astype(model.dtype)), result)


def _check(
    model: Model, prepared: PreparedData, line: ModelTimeline, key: Key, traces: Trace
) -> None:
    values, faulty = replicates.logliks(traces), np.any(traces.fault, axis=1)
    if faulty.any() or not np.isfinite(values).any():
        first = jax.tree.map(lambda leaf: leaf[faulty.argmax()], traces)
        explain_failure(model, prepared, line, first)
    if not prepared.particles:
        return
    spread = values.std(ddof=1) if np.isfinite(values).all() else np.inf
    if spread > _NOISY:
        ess = np.asarray(traces.ess).mean(axis=0)
        worst = int(np.ptp(np.maximum(traces.terms, -1e30), axis=0).argmax())
        varies = f"varies by {spread:.2g}" if np.isfinite(spread) else "is sometimes −∞"
        warnings.warn(
            f"the log-likelihood of one filter {varies}, so the result may be too low by more than "
            f"its standard error. The effective sample size falls to {ess.min():.1f} of "
            f"{prepared.particles}, and the filters differ most at {line.place(worst)}. Use more "
            "particles, or allow more noise in the model ([noise]) or in the observations.",
            AccuracyWarning,
            stacklevel=4,
        )
        return
    if model.declaration.counts:  # A binomial step is part of the model, and the other has none.
        return
    count = max(len(values) // 2, 4)
    finer = replicates.run_each(
        [model] * count, prepared.with_step(prepared.dt / 2), key, len(values)
    )
    change = replicates.logliks(finer).mean() - values.mean()
    if abs(change) > 0.2 + 5 * spread * (1 / count + 1 / len(values)) ** 0.5:
        warnings.warn(
            f"halving the step dt = {float(prepared.dt):.3g} changes the log-likelihood by about "
            f"{change:.2g}. Give a smaller dt.",
            AccuracyWarning,
            stacklevel=4,
        )
