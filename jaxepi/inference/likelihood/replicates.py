"""Running a likelihood: once, in independent replicates, and at a finer step as a check."""

import dataclasses
import functools
import math
import operator
import warnings
from collections.abc import Collection, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxepi.backend.cpu_kernels import on_cpu
from jaxepi.backend.placement import pinned
from jaxepi.backend.quick_compile import tuned_jit
from jaxepi.backend.threads import in_threads
from jaxepi.backend.tracers import is_eager
from jaxepi.backend.types import AnyArray, Key, Namespace, Numeric
from jaxepi.errors import AccuracyWarning
from jaxepi.inference.likelihood.one_path import exact_trace
from jaxepi.inference.likelihood.particles import filter_trace
from jaxepi.inference.likelihood.prepared_data import PreparedData, Trace
from jaxepi.model.model import Model

# What halving the step may change in an exact log-likelihood, and how often it is halved.
STEP_TOLERANCE, MAX_HALVINGS = 2e-3, 6
# The fields of a `Trace` that `logliks` reads.
FOR_LOGLIK = ("terms", "fault")
# Below this many particle-intervals, a pass is over before a thread has started.
_WORTH_A_THREAD = 4000


def trace(model: Model, prepared: PreparedData, key: Key, discount: Numeric = 1.0) -> Trace:
    """One pass through the data: exact, or by a particle filter."""
    if prepared.particles:
        return filter_trace(model, prepared, key, discount)
    return exact_trace(model, prepared)


def _numbered(model: Model, prepared: PreparedData, key: Key, number: ArrayLike) -> Trace:
    return trace(model, prepared, jax.random.fold_in(key, number))


_tuned = tuned_jit(_numbered)


def run(model: Model, prepared: PreparedData, key: Key, number: int = 0) -> Trace:
    """The pass with this number, now and in NumPy arrays. All share one compiled program."""
    model = jax.tree.map(np.asarray, model)
    stops = len(prepared.spans.length)
    if not prepared.particles:
        key = np.zeros(2, np.uint32)  # It is not used, and its type must not cost a compilation.
        prepared = _padded(prepared, max(2 ** math.ceil(math.log2(stops)), 64) - stops)
    padded_trace = _tuned(model, prepared, key, np.uint32(number))
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:stops], padded_trace)


def _padded(prepared: PreparedData, extra: int) -> PreparedData:
    """With empty intervals at the end, so that a forecast or a longer file compiles nothing new."""

    def pad(leaf: AnyArray) -> np.ndarray:
        return np.concatenate([leaf, np.zeros((extra, *leaf.shape[1:]), leaf.dtype)])

    return dataclasses.replace(prepared, spans=jax.tree.map(pad, prepared.spans))


def run_each(
    models: Iterable[Model],
    prepared: PreparedData,
    key: Key,
    first: int = 0,
    kept: Collection[str] = Trace._fields,
) -> Trace:
    """An independent pass for each model, on every core, stacked along a new first axis.

    Fields that are not `kept` are left empty, since with many groups they would fill the memory.
    """

    def job(model: Model, number: int) -> Trace:
        dropped = {name: np.empty(0) for name in Trace._fields if name not in kept}
        return run(model, prepared, key, number)._replace(**dropped)

    jobs = [functools.partial(job, model, first + k) for k, model in enumerate(models)]
    heavy = prepared.particles * len(prepared.spans.length) > _WORTH_A_THREAD
    # The first job compiles, so the threads need not.
    results = [jobs[0](), *(in_threads if heavy else map)(operator.call, jobs[1:])]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def logliks(traces: Trace) -> np.ndarray:
    """`Trace.loglik` in NumPy, with −∞ for a pass that failed."""
    total = np.asarray(traces.terms, float).sum(axis=-1)
    return np.where(np.any(traces.fault, axis=-1) | np.isnan(total), -np.inf, total)


@functools.partial(jax.jit, static_argnums=3)
def _mapped(model: Model, prepared: PreparedData, key: Key, count: int) -> Trace:
    one, numbers = functools.partial(_numbered, model, prepared, key), jnp.arange(count)
    return lax.map(one, numbers) if on_cpu() else jax.vmap(one)(numbers)


def replicated(model: Model, prepared: PreparedData, key: Key, count: int) -> Trace:
    """`count` independent passes along a new first axis; one if the likelihood is exact."""
    count = count if prepared.particles else 1
    if is_eager((model, prepared, key)):
        return run_each([model] * count, prepared, key)
    return _mapped(*pinned((model, prepared, key)), count)


def pooled(values: Float[AnyArray, " replicates"], xp: Namespace) -> tuple[Array, Array]:
    """The log of the mean likelihood, and its jackknife standard error.

    A filter's likelihood is unbiased and its logarithm is not, so the mean comes first.
    """
    count = len(values)

    def log_mean(kept: np.ndarray) -> Array:
        masked = xp.where(kept, values, -xp.inf)
        peak = masked.max(axis=-1, keepdims=True)
        peak = xp.where(xp.isfinite(peak), peak, 0)
        return peak[..., 0] + xp.log(xp.exp(masked - peak).sum(axis=-1) / kept.sum(axis=-1))

    with np.errstate(all="ignore"):
        mean = log_mean(np.ones(count, bool))
        if count == 1:
            return mean, xp.zeros_like(mean)
        stderr = math.sqrt(count - 1) * log_mean(~np.eye(count, dtype=bool)).std()
        return mean, xp.where(xp.isnan(stderr), xp.inf, stderr)


def settle_step(
    model: Model, prepared: PreparedData, key: Key, *, may_refine: bool
) -> PreparedData:
    """For an exact likelihood: halve the step until that changes little, or warn that it does."""
    if prepared.is_adaptive:
        return prepared
    value, change = float(logliks(run(model, prepared, key))), 0.0
    for _ in range(MAX_HALVINGS if may_refine else 1):
        finer = prepared.with_step(prepared.dt / 2)
        value, change = (new := float(logliks(run(model, finer, key)))), abs(new - value)
        # Far from any fit the log-likelihood is huge, and only its leading digits matter.
        rounding = (3e-4 if prepared.dt.dtype == np.float32 else 1e-6) * abs(value)
        if not change > max(STEP_TOLERANCE, rounding):
            return prepared
        prepared = finer if may_refine else prepared
    if change > 10 * STEP_TOLERANCE:
        cure = "Smooth any sudden change in a flow, as with tanh, or give" if may_refine else "Give"
        warnings.warn(
            f"halving the step dt = {float(prepared.dt):.3g} changes the log-likelihood by "
            f"{change:.2g}. {cure} a smaller dt.",
            AccuracyWarning,
            stacklevel=3,
        )
    return prepared
