"""A model and its data, checked and laid out as the arrays that compiled code takes."""

import dataclasses
import itertools
import math
from typing import NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxepi.backend.cpu_kernels import on_cpu
from jaxepi.backend.tracers import is_concrete
from jaxepi.backend.types import AnyArray, Numeric, Values
from jaxepi.errors import InputError
from jaxepi.inference.likelihood.delayed_reports import (
    BAD_DELAY,
    LONG_DELAY,
    Delays,
    Grid,
    choose_grid,
    lay_out,
)
from jaxepi.inference.observations.families import SPREADS, Prediction, log_density, requirement
from jaxepi.inference.observations.series import Series, column_ranges, counted, formulas
from jaxepi.inference.observations.stops import ModelTimeline
from jaxepi.model.features import GROUPED, SHAKEN, Feature, is_random, require, without_idle_noise
from jaxepi.model.model import Model
from jaxepi.solve import request_checks, step_tolerance
from jaxepi.solve.counts import request as count_request
from jaxepi.solve.counts.choice import require_method
from jaxepi.solve.equations.faults import describe
from jaxepi.solve.equations.table_reach import note_short_tables
from jaxepi.solve.over_times import Span
from jaxepi.solve.schemes.adaptive import AdaptiveScheme, suits
from jaxepi.solve.state import State
from jaxepi.solve.step_size import RESOLUTION, step_now
from jaxepi.solve.stepper import Stepper

SUPPORTED = (
    Feature.NOISE
    | SHAKEN
    | GROUPED
    | Feature.SWITCHING
    | Feature.HIDDEN
    | Feature.BELIEF
    | Feature.COUNTS
    | Feature.SPACE
    | Feature.TIME
    | Feature.TABLES
    | Feature.TRIGGERS
    | Feature.EVENTS
    | Feature.RANDOM_EVENTS
)
# Less a column's number, it is the fault code for a mean or spread that is out of range.
BAD_PREDICTION = -1000


class Reading(NamedTuple):
    """Which counts restart as an interval opens, and what is seen at its end (NaN for nothing)."""

    restarts: Bool[AnyArray, "*stops series"]
    seen: Float[AnyArray, "*stops columns"]
    # For delayed reports: see `Delays`.
    places: Int[AnyArray, "*stops edges window"] | None = None


class PreparedData(eqx.Module):
    """Everything that a likelihood needs besides the model. `particles` is 0 for an exact one."""

    spans: Span[Reading]
    dt: Array
    series: tuple[Series, ...] = eqx.field(static=True)
    particles: int = eqx.field(static=True)
    checkpoints: int = eqx.field(static=True)
    delays: Delays | None = None
    # Whether steps are chosen by their error. They may then be longer than `dt`.
    is_adaptive: bool = eqx.field(static=True, default=False)

    @property
    def seen(self) -> Float[AnyArray, "stops columns"]:
        return self.spans.given.seen

    def stepper(self, model: Model) -> Stepper:
        return Stepper(
            model,
            self.dt / RESOLUTION if self.is_adaptive else self.dt,
            scheme=AdaptiveScheme(step_tolerance.USUAL) if self.is_adaptive else None,
            counted=counted(self.series),
            fixed_times=True,
            checkpoints=self.checkpoints,
        )

    def with_step(self, dt: Array | float) -> "PreparedData":
        return dataclasses.replace(self, dt=np.asarray(dt, self.dt.dtype))

    def restarted(self, state: State, reading: Reading) -> State:
        """The state with the counters at 0 whose reporting period opens now."""
        owners = [k for k, series in enumerate(self.series) for _ in series.flows]
        counts = tuple(
            jnp.where(reading.restarts[k], 0, count)
            for k, count in zip(owners, state.ledger.counts, strict=True)
        )
        return state._replace(ledger=state.ledger._replace(counts=counts))

    def fault(self, stepper: Stepper, state: State, time: Array, reading: Reading) -> Array:
        """That of the paths, or of a value that is seen where a table in its mean has no rows."""
        fault, scope = state.ledger.fault, stepper.model.scope()
        short = note_short_tables(fault, scope, formulas(self.series), time, time)
        return fault if short is fault else jnp.where(jnp.isnan(reading.seen).all(), fault, short)

    def weigh(
        self, seen: AnyArray, predictions: tuple[Prediction, ...], fault: Array
    ) -> tuple[Array, Array]:
        """The log-density of what is seen, and `fault` with any unusable prediction added."""
        total = jnp.zeros(fault.shape, seen.dtype)
        ranges = column_ranges(self.series)
        for series, own, prediction in zip(self.series, ranges, predictions, strict=True):
            missing, valid = jnp.isnan(seen[..., own]), prediction.is_valid(series.family)
            # The stand-ins keep the derivative of a term that is dropped finite.
            has_spread = prediction._replace(stored=jnp.zeros(()), lift=None).is_valid(
                series.family
            )
            safe = prediction._replace(
                stored=jnp.where(valid, prediction.stored, 1),
                spread=jnp.where(has_spread, prediction.spread, 1),
            )
            term = log_density(series.family, jnp.where(missing, 1, seen[..., own]), safe)
            if series.floor:
                term = jnp.logaddexp(term, math.log(series.floor))
            total += jnp.where(missing, 0, term).sum(axis=-1)
            unusable = ~missing & ~valid
            code = BAD_PREDICTION - own.start - unusable.argmax(axis=-1).astype(fault.dtype)
            fault = jnp.where((fault == 0) & unusable.any(axis=-1), code, fault)
        return total, fault


def flat_states(values: Values) -> Float[Array, "values paths"]:
    """Every group of every compartment, one below the other."""
    return jnp.concatenate([value.reshape(-1, value.shape[-1]) for value in values])


def by_compartment(model: Model, states: Float[Array, "rows values"]) -> dict[str, Array]:
    """From `flat_states` at each row, an array of shape (rows, *groups) for each compartment."""
    shapes = [[a.size for a in model.declaration.axes_of(name)] for name in model.compartments]
    edges = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
    return {
        name: states[:, first:last].reshape(len(states), *shape)
        for name, shape, (first, last) in zip(model.compartments, shapes, edges, strict=True)
    }


class Trace(NamedTuple):
    """What a pass through the data gives at each stop."""

    # The log-likelihood of this stop's values, given the earlier ones.
    terms: Float[Array, " stops"]
    fault: Int[Array, " stops"]
    ess: Float[Array, " stops"]
    # Given the data up to and including the stop:
    regimes: Float[Array, "stops regimes"]
    states: Float[Array, "stops values"]
    fitted: Float[Array, "stops columns"]
    # For a few particles, given only the data before the stop:
    means: Float[Array, "stops columns samples"]
    spreads: Float[Array, "stops columns samples"]

    @property
    def loglik(self) -> Array:
        return jnp.where(jnp.any(self.fault != 0, axis=-1), jnp.nan, self.terms.sum(axis=-1))


def usable_model(model: Model, analysis: str) -> Model:
    """The gate. Noise that is known to be 0 is dropped, so that the likelihood is exact."""
    require(model, SUPPORTED, analysis)
    require_method(model)
    model.check_start()
    request_checks.check_underflow(model, model.dtype)
    return without_idle_noise(model, keep_roots=False)


def build(
    model: Model,
    series: tuple[Series, ...],
    line: ModelTimeline,
    dt: ArrayLike | None,
    particles: int,
    room: int = 0,
    grid: Grid | None = None,
) -> PreparedData:
    """Empty intervals at the end fill it up to `room`, so that data of any length share a program.

    `grid` is that of delayed reports, if it is not to be chosen anew.
    """
    edges = np.concatenate([[line.start], line.stops])
    lengths, dtype = np.diff(edges), model.dtype
    request_checks.check_timeline(model, edges)
    request_checks.check_timeline(model, line.times, formulas(series))
    request_checks.check_jumps(model, edges)
    count_request.check_events(model, edges, particles)
    is_chosen = dt is None
    is_adaptive = is_chosen and suits(model) and not any(own.delay for own in series)
    if dt is None:
        dt = step_now(model, line.start, float(edges[-1] - line.start))
    steps = request_checks.checked_steps(model, lengths, cast(Numeric, dt))
    # On a CPU one program serves every chosen step. A GPU's must know the length of its chunks.
    steps = None if on_cpu() and (is_chosen or not is_random(model)) else steps
    spare = max(room - len(lengths), 0)
    edges, lengths = np.pad(edges, (0, spare), "edge"), np.pad(lengths, (0, spare))
    columns = line.rows.columns(series)
    seen = np.full((len(lengths), columns.shape[1]), np.nan, dtype)
    if is_concrete(columns):
        seen[line.index] = columns
    else:
        seen = jnp.asarray(seen).at[line.index].set(columns.astype(dtype))
    dt = count_request.checked_step(model, edges, cast(Numeric, dt), dtype)
    # Known values stay in NumPy, where they cost no compilation.
    step = np.asarray(dt, dtype) if is_concrete(dt) else jnp.asarray(dt, dtype)
    delays = places = None
    if any(own.delay for own in series) and lengths.any():
        grid = grid or choose_grid(model, series, lengths, dt, is_exact=not is_random(model))
        delays, places = lay_out(series, grid, lengths, dtype)
    opens = np.pad(line.opens, ((0, spare), (0, 0)))
    starts, lengths = (cast(Array, part.astype(dtype)) for part in (edges[:-1], lengths))
    return PreparedData(
        spans=Span(starts, lengths, Reading(opens, seen, places)),
        dt=cast(Array, step),
        series=series,
        particles=particles if is_random(model) else 0,
        checkpoints=request_checks.checkpoints(model, steps),
        delays=delays,
        is_adaptive=is_adaptive,
    )


def _column(prepared: PreparedData, number: int) -> tuple[Series, str]:
    return [(series, name) for series in prepared.series for name in series.columns][number]


def explain_fault(
    model: Model, prepared: PreparedData, line: ModelTimeline, faults: np.ndarray
) -> None:
    """Raise an error that names the first row at which the model or a prediction failed."""
    if not faults.any():
        return
    stop = int((faults != 0).argmax())
    code, place = int(faults[stop]), line.place(stop)
    if code == BAD_DELAY:
        raise InputError("[observe] delay: its mean must be above 0, and its sd 0 or more.")
    if code == LONG_DELAY:
        raise InputError(
            "[observe] delay: it has grown to many times its first value, and reaches past the "
            "rows that are looked ahead to. Start from a longer delay."
        )
    if code > BAD_PREDICTION // 2:
        raise InputError(f"{place}: by this time {describe(model.declaration, code)}.")
    series, name = _column(prepared, BAD_PREDICTION - code)
    raise InputError(
        f"{place}: the mean of '{name}', {series.mean}, must be "
        f"{requirement(series.family, series.spread)}. "
        "Check [observe] and the parameters that it uses."
    )


def explain_failure(
    model: Model, prepared: PreparedData, line: ModelTimeline, trace: Trace
) -> None:
    """Raise an error that names the first row at which a pass gave no finite likelihood."""
    explain_fault(model, prepared, line, np.asarray(trace.fault))
    if not (failed := ~np.isfinite(trace.terms)).any():
        return
    stop = int(failed.argmax())
    place = line.place(stop)
    seen, means = np.asarray(prepared.seen)[stop], np.asarray(trace.means)[stop]
    who = f"all {prepared.particles} particles give" if prepared.particles else "the model gives"
    spreads = np.asarray(trace.spreads)[stop]
    # The column that the particles on record explain worst.
    heights = [
        log_density(series.family, seen[own, None], Prediction(means[own], None, spreads[own]))
        + np.where(np.isnan(seen[own, None]) | bool(series.floor), np.nan, 0)
        for series, own in zip(prepared.series, column_ranges(prepared.series), strict=True)
    ]
    heights = np.concatenate(heights)
    worst = int(np.where(np.isnan(heights), np.inf, heights).max(axis=1).argmin())
    series, name = _column(prepared, worst)
    if means[worst].max() > np.finfo(means.dtype).tiny ** 0.8 * abs(seen[worst]):
        raise InputError(
            f"{place}: '{name}' is {seen[worst]:.15g}, but {who} that no chance, with a mean near "
            f"{means[worst].mean():.4g} and a {SPREADS[series.family] or 'spread'} near "
            f"{spreads[worst].mean():.4g}. Start from other values, or give [observe] a floor."
        )
    raise InputError(
        f"{place}: '{name}' is {seen[worst]:.15g}, but {who} it a mean of 0, so the data "
        "are impossible. Start with someone infected, add a flow of imported cases, or add a "
        f'background to the mean, as in "{series.mean} + 0.1".'
    )
