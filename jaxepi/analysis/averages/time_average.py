"""Time averages along simulated paths, with the errors of sampling, step and burn-in.

Every path is run with the steps dt and dt/2 on the same noise, and extrapolated to step 0,
except among whole people, whose step is part of the model. Its length is cut into segments, of
which the first quarter is burn-in.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxepi.analysis.averages.request import rates_of
from jaxepi.analysis.disease_free.pulses import timing
from jaxepi.backend.path_blocks import map_paths
from jaxepi.backend.types import Key, Namespace
from jaxepi.expr.algebra import at_zero, derivative
from jaxepi.expr.graph import Expr, symbol, uses
from jaxepi.expr.symbols import TIME, Kind
from jaxepi.model.declaration import Declaration
from jaxepi.model.features import JITTER, Feature, declares_randomness, features
from jaxepi.model.flow import Flow
from jaxepi.model.model import Model
from jaxepi.model.parts.axes import Axis, total_over
from jaxepi.numerics import richardson
from jaxepi.numerics.richardson import RESIDUAL
from jaxepi.numerics.score_mean import score_term
from jaxepi.solve.over_times import Span, over_times
from jaxepi.solve.state import State
from jaxepi.solve.stepper import Stepper, is_fusable

SEGMENTS, BURN = 16, 4
# Where segments are made to differ, the share by which each differs from the last.
_SPREAD = 0.023
# A tail P(X > x) ~ x**-α has no variance at α ≤ 2. An estimate of α below this is suspect.
SUSPECT = 2.5
_ALONG = "#along:"
# Noise crosses a trigger's level between steps, an error that falls only as the root of the step.
_ROOT_ORDER = 1 / (math.sqrt(2) - 1)


def people_along(flow: Flow) -> Expr:
    """In an integrand, everyone who passes along a flow, in events too. It may be scaled."""
    return symbol(_ALONG + flow.name)


def counted_in(declaration: Declaration, exprs: Sequence[Expr]) -> dict[int, str]:
    """By the position of its flow, each symbol of `people_along` that `exprs` use."""
    names = (people_along(flow).name for flow in declaration.flows)
    return {k: name for k, name in enumerate(names) if any(name in e.names for e in exprs)}


def axes_in(declaration: Declaration, expr: Expr) -> tuple[Axis, ...]:
    """The axes of an integrand. It has an average for each of their groups, one after another.

    Space is added up.
    """
    if declaration.space:
        return ()
    flows = (declaration.flows[k] for k in counted_in(declaration, [expr]))
    used = {axis for of in (expr, *flows) for axis in declaration.axes_of(of)}
    return tuple(axis for axis in declaration.axes if axis in used)


class PathExperiment(eqx.Module):
    model: Model
    key: Key
    dt: Array
    until: Array
    integrands: tuple[Expr, ...] = eqx.field(static=True)


class Sample(NamedTuple):
    # The mean over each segment, extrapolated.
    means: Float[Array, "paths segments integrands"]
    # What the extrapolation added to the mean after burn-in.
    correction: Float[Array, "paths integrands"]
    # 0, with the derivative of the log-likelihood of the regime path up to each segment's end.
    score: Float[Array, "paths segments"] | None
    fault: Array


class Averages(NamedTuple):
    """One entry for each integrand."""

    mean: Array
    sampling: Array
    step: Array
    burn_in: Array
    # The exponent α of the tail of the paths' averages.
    tail: Array
    # The largest mean over a segment, burn-in included.
    peak: Array

    @property
    def stderr(self) -> Array:
        return (self.sampling**2 + self.step**2 + self.burn_in**2) ** 0.5


def _prepare(experiment: PathExperiment) -> tuple[PathExperiment, Stepper]:
    model = experiment.model
    counted = counted_in(model.declaration, experiment.integrands)
    integrands = tuple(
        at_zero(e, counted.values()) if counted else e for e in experiment.integrands
    )
    return experiment, Stepper(
        model,
        experiment.dt,
        counted=tuple(counted),
        integrands=integrands,
        fixed_times=True,
        halved=False,
        checkpoints=64,
    )


def _segments(experiment: PathExperiment) -> Span[Array]:
    """The start, length and step of each. An error that all of them shared would go unseen."""
    model = experiment.model
    exprs = [*experiment.integrands, *rates_of(model)]
    exprs += map(timing, model.declaration.expanded.timeline.events)
    even, spread = np.ones(SEGMENTS), _SPREAD * np.arange(SEGMENTS)
    # Equal lengths might each end in the same phase of a cycle of the model's own.
    free = not declares_randomness(model) and not model.declaration.varies_with(Kind.TIME, *exprs)
    lengths = (1 + spread - spread.mean() if free else even) / SEGMENTS
    # Equal steps would each miss a jump inside a Python function by the same amount.
    opaque = any(TIME in expr.names and uses(expr, "call") for expr in exprs)
    steps = 1 - spread if opaque else even
    times, lengths, steps = (
        x.astype(model.dtype) for x in (lengths.cumsum() - lengths, lengths, steps)
    )
    return Span(experiment.until * times, experiment.until * lengths, experiment.dt * steps)


def _block(prepared: tuple[PathExperiment, Stepper], paths: Array) -> Sample:
    experiment, shared = prepared
    sources, segments = shared.sources(experiment.key, paths), _segments(experiment)

    counted = counted_in(experiment.model.declaration, experiment.integrands).values()

    def added_up(state: State) -> Array:
        rows = list(state.ledger.integrals)
        for name, count in zip(counted, state.ledger.counts, strict=True):
            for k, expr in enumerate(experiment.integrands):
                if name in expr.names:
                    rows[k] += derivative(expr, name).number * count
        if experiment.model.groups:
            return jnp.concatenate([row.reshape(-1, row.shape[-1]) for row in rows])
        return jnp.stack([total_over(experiment.model.declaration.axes, row) for row in rows])

    def level(halved: Array) -> tuple[Array, Array | None, Array]:
        stepper = shared.with_halved(halved)
        first = stepper.start(sources)

        def before(stepper: Stepper, state: State, segment: Span[Array]) -> tuple[Stepper, State]:
            ledger = state.ledger._replace(
                counts=first.ledger.counts, integrals=first.ledger.integrals
            )
            return stepper.with_step(segment.given), state._replace(ledger=ledger)

        def after(
            _: Stepper, state: State, segment: Span[Array], memory: None
        ) -> tuple[State, None, tuple[Array, Array | None]]:
            return state, memory, (added_up(state) / segment.length, state.score)

        last, _, seen = over_times(stepper, sources, first, segments, after, before=before)
        return *seen, last.ledger.fault

    if experiment.model.declaration.counts:
        means, score, fault = level(jnp.asarray(False))
        return Sample(jnp.where(fault == 0, means, jnp.nan), jnp.zeros_like(means[0]), score, fault)
    (coarse, fine), score, faults = lax.map(level, jnp.arange(2) == 1)
    correction = richardson.correction(fine - coarse, shared.order)
    fault = jnp.where(faults[0] == 0, faults[1], faults[0])
    means = jnp.where(fault == 0, fine + correction, jnp.nan)
    # Row by row, since a long sum would keep the block from being one kernel.
    added = functools.reduce(jnp.add, list(correction[BURN:])) / (SEGMENTS - BURN)
    used = features(experiment.model)
    if Feature.TRIGGERS in used and used & JITTER:
        added *= _ROOT_ORDER / (RESIDUAL * richardson.correction(1.0, shared.order))
    elif shared.order < 1:  # The next term falls only as dt, so more of the error remains.
        added *= 2
    return Sample(means, added, None if score is None else score[1], fault)


def sample(experiment: PathExperiment, paths: int, first: Array | int = 0) -> Sample:
    fused = is_fusable(experiment.model, experiment.integrands)
    cells = math.prod(experiment.model.grid)
    return map_paths(
        _block, experiment, paths, prepare=_prepare, first=first, fused=fused, cells=cells
    )


def _tail_size(paths: int) -> int:
    return round(1.5 * math.sqrt(paths))


def is_heavy(tail: Array, paths: int) -> Array:
    """Whether a tail's exponent is below `SUSPECT` by more than its own error explains."""
    return tail < SUSPECT * (1 - 1.5 / math.sqrt(_tail_size(paths)))


def _tail_exponent(values: Array, xp: Namespace) -> Array:
    """Hill's estimate, from the largest distances to the median."""
    count = _tail_size(len(values))
    if len(values) < 128:
        return xp.full(values.shape[1:], np.inf, values.dtype)
    largest = xp.sort(xp.abs(values - xp.median(values, axis=0)), axis=0)[-count - 1 :]
    largest = xp.maximum(largest, xp.finfo(values.dtype).tiny)
    return 1 / xp.maximum(xp.log(largest[1:] / largest[0]).mean(axis=0), 1e-3)


def summarise(drawn: Sample, random: bool, xp: Namespace = jnp) -> Averages:
    """The averages. Only `mean` has a derivative, which is unbiased in the switching rates."""
    paths, kept = len(drawn.means), drawn.means[:, BURN:]
    mean = kept.mean(axis=(0, 1))
    if drawn.score is not None and paths > 1 and xp is jnp:
        # A segment is credited to the regime path no further back than the burn-in, beyond which
        # it is forgotten: older jumps would add variance and nothing else.
        earlier = jnp.pad(drawn.score, ((0, 0), (1, 0)))[:, : SEGMENTS - BURN]
        mean += score_term(kept - kept.mean(axis=0), drawn.score[:, BURN:] - earlier).mean(axis=0)
    if xp is jnp:
        drawn, kept = lax.stop_gradient((drawn, kept))

    def error(values: Array) -> Array:
        if paths == 1:
            return xp.full(values.shape[1:], np.nan if random else 0, values.dtype)
        return values.std(axis=0, ddof=1) / math.sqrt(paths)

    averages, half = kept.mean(axis=1), (SEGMENTS - BURN) // 2
    trend = kept[:, :half].mean(axis=1) - kept[:, half:].mean(axis=1)
    # A cycle or a jump that does not average out shows in the swings of the running sum.
    pairs = (kept[:, ::2] + kept[:, 1::2]) / 2 - averages[:, None]
    swings = 3 * xp.cumsum(pairs, axis=1)[:, :-1] / half

    def beyond_chance(values: Array) -> Array:
        return values.mean(axis=0) ** 2 - (3 * error(values)) ** 2

    unsettled = xp.maximum(beyond_chance(trend), beyond_chance(swings).mean(axis=0))
    rounding = 32 * xp.finfo(drawn.correction.dtype).eps * xp.abs(averages).mean(axis=0)
    return Averages(
        mean=mean,
        sampling=error(averages),
        step=RESIDUAL * xp.abs(drawn.correction.mean(axis=0)) + rounding,
        burn_in=xp.sqrt(xp.maximum(unsettled, 0)),
        tail=_tail_exponent(averages, xp),
        peak=xp.abs(drawn.means.mean(axis=0)).max(axis=0),
    )


def pooled(whole: Sample, random: bool) -> Averages:
    """The averages of several batches. NumPy adds rows one by one, which needs float64."""
    averages = summarise(whole._replace(means=whole.means.astype(float)), random, np)
    return jax.tree.map(lambda leaf: leaf.astype(whole.means.dtype), averages)


summarised: Callable[[Sample, bool], Averages] = jax.jit(summarise, static_argnums=1)
