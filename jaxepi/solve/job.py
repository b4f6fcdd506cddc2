"""`Job`: a checked request for paths, and what is recorded along them."""

import dataclasses
import math
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.backend.multi_host import first_rows, to_numpy
from jaxepi.backend.path_blocks import map_paths
from jaxepi.backend.tracers import is_eager
from jaxepi.backend.types import Key, Values
from jaxepi.errors import AccuracyWarning, InputError
from jaxepi.expr.evaluation import REGIME
from jaxepi.expr.graph import symbol
from jaxepi.model.draws import Draws
from jaxepi.model.features import Feature, features
from jaxepi.model.model import Model
from jaxepi.model.parts.axes import Axis, total_over
from jaxepi.solve.count_readout import counted_people
from jaxepi.solve.counts.choice import scheme_of
from jaxepi.solve.counts.extinction import FreeSince
from jaxepi.solve.drawn_paths import map_draws
from jaxepi.solve.drivers.belief import Belief
from jaxepi.solve.equations import faults
from jaxepi.solve.over_times import Span, over_times
from jaxepi.solve.readout import Readout
from jaxepi.solve.run import Lifted, Record, Run, incidence_key
from jaxepi.solve.schemes.adaptive import AdaptiveScheme
from jaxepi.solve.schemes.scheme import Scheme
from jaxepi.solve.state import State
from jaxepi.solve.stepper import Stepper, is_fusable

# What has been added up, and the whole fields at snapshots if only some times keep them.
Memory = tuple[Values, dict[str, Lifted] | None]


class Job(eqx.Module):
    """A checked request for paths. `run` computes any range of them."""

    model: Model
    key: Key
    times: Array
    # The intervals' lengths, taken before the times were rounded to the model's precision.
    lengths: Array
    dt: Array
    halved: Array | None
    # For each time, its place among the snapshots, or one past the last.
    slots: Array | None
    snapshots: tuple[int, ...] | None = eqx.field(static=True)
    scheme: Scheme = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    readout: Readout = eqx.field(static=True)
    checkpoints: int = eqx.field(static=True)
    draws: Draws | None = None

    @property
    def accumulated(self) -> tuple[str, ...]:
        """The series of a run besides its compartments."""
        series = [output.name for output in self.readout.outputs if output.is_series]
        return tuple(name for name in series if name not in map(incidence_key, series))

    @property
    def axes(self) -> dict[str, tuple[Axis, ...]]:
        """Those of each compartment and output."""
        own = {name: self.model.declaration.axes_of(name) for name in self.model.compartments}
        return own | {output.name: self.readout.axes(output) for output in self.readout.outputs}

    def run(self, paths: int, first: Array | int = 0) -> Run:
        record, numbers, score = map_draws(_paths, self.model, self, self.draws, paths, first)
        if is_eager(record):
            self._report(record.status)
        kept = self.times if self.snapshots is None else self.times[np.array(self.snapshots, int)]
        return self._as_run(self.times, kept, record, numbers, score)

    def of_states(self, stepper: Stepper, states: State, times: Array) -> Run:
        """The run of paths that were stepped elsewhere. Its outputs must add nothing up."""
        record = jax.vmap(lambda state, time: _observe(self, stepper, state, time, ()))(
            states, times
        )
        record = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), record)
        return self._as_run(times, times, record, {}, None)

    def _as_run(
        self,
        times: Array,
        kept: Array,
        record: Record,
        numbers: dict[str, Array],
        score: Array | None,
    ) -> Run:
        return Run(
            self.model,
            times,
            kept,
            self.dt,
            self.key,
            record,
            numbers,
            score,
            self.accumulated,
            tuple(self.axes.items()),
        )

    def _report(self, codes: Array) -> None:
        if not (first_rows(codes, len(codes)) if codes.is_fully_addressable else codes).any():
            return
        codes_here = to_numpy(codes)
        time = int(codes_here.any(axis=0).argmax())
        code = int(codes_here[codes_here[:, time] != 0, time][0])
        problem = (
            f"{faults.describe(self.model.declaration, code)} by t = {float(self.times[time]):g}, "
            f"on {np.count_nonzero(codes_here[:, -1])} of {len(codes_here)} paths."
        )
        if self.scheme == scheme_of(self.model) or isinstance(self.scheme, AdaptiveScheme):
            raise InputError(problem + faults.advice(self.model.declaration, code))
        cure = " Use a smaller dt, or the default solver, which is stable at any step."
        warnings.warn(problem + cure, AccuracyWarning, stacklevel=4)


def _paths(
    model: Model, job: Job, paths: int, first: Array | int
) -> tuple[Record, dict[str, Array], Array | None]:
    job = dataclasses.replace(job, model=model, draws=None)
    fused = is_fusable(model, (*job.readout.integrands, *job.readout.peaks), job.scheme)
    cells = math.prod(model.declaration.shape)
    return map_paths(_block, job, paths, prepare=_prepare, first=first, fused=fused, cells=cells)


def _prepare(job: Job) -> tuple[Job, Stepper]:
    return job, Stepper(
        job.model,
        job.dt,
        scheme=job.scheme,
        dtype=job.dtype,
        counted=job.readout.counted,
        integrands=job.readout.integrands,
        peaks=job.readout.peaks,
        halved=job.halved,
        checkpoints=job.checkpoints,
    )


def _is_on(job: Job, switch: str, value: Array) -> Array:
    declaration = job.model.declaration
    if value.ndim > 1:
        value = total_over(declaration.axes, value, declaration.axes_of(symbol(switch)))
    return value > 0


def _observe(job: Job, stepper: Stepper, state: State, time: Array, sums: Values) -> Record:
    ledger, axes, own = state.ledger, job.model.declaration.axes, job.axes
    stored = zip(job.model.compartments, state.values, stepper.lifts(state), strict=True)
    series = {
        name: Lifted(jnp.where(ledger.fault == 0, total_over(axes, v, own[name]), jnp.nan), lift)
        for name, v, lift in stored
    }
    outputs = job.readout.read(stepper, state, time, sums)
    series |= {o.name: Lifted(outputs[o.name], None) for o in job.readout.outputs if o.is_series}
    totals = {
        name: Lifted(total_over(own[name], v), lift)
        for name, (v, lift, _) in series.items()
        if axes
    }
    walks = {own.symbol: state.symbols[own.symbol] for own in job.model.declaration.walks}
    counts, exact = job.model.declaration.counts, {}
    if counts and job.dtype == jnp.float32:
        for name, (kept, total) in counted_people(job.readout, state, own).items():
            (series if name in series else exact)[name] = kept
            if name in totals:
                totals[name] = total
    belief = state.get(Belief) if job.model.declaration.tracks_belief else None
    return Record(
        series,
        totals,
        regime=state.symbols.get(REGIME),
        belief=belief and jnp.stack(belief.weights),
        signal=belief and belief.signal,
        switches={
            name: _is_on(job, name, state.symbols[name]) for name in job.model.declaration.switches
        },
        status=ledger.fault,
        walks={
            name: total_over(axes, x, job.model.declaration.axes_of(symbol(name)))
            if x.ndim > 1
            else x
            for name, x in walks.items()
        },
        exact=exact,
        free_since=state.get(FreeSince).time if counts and job.model.infected else None,
    )


def _block(
    prepared: tuple[Job, Stepper], paths: Array
) -> tuple[Record, dict[str, Array], Array | None]:
    job, stepper = prepared
    sources = stepper.sources(job.key, paths)
    state = stepper.start(sources)
    empty = state.ledger
    sums = (*empty.counts, *empty.integrals)
    first, kept = _observe(job, stepper, state, job.times[0], sums), None
    if job.snapshots is not None:
        slots = len(job.snapshots) + 1
        kept = jax.tree.map(lambda x: jnp.broadcast_to(x, (slots, *x.shape)), first.series)
        first = first._replace(series={})

    def save(_: Stepper, state: State, span: Span, memory: Memory) -> tuple[State, Memory, Record]:
        # Each interval counts from 0, since a small count is lost in the rounding of a large sum.
        ledger, kept, (time, slot) = state.ledger, memory[1], span.given
        sums = tuple(map(jnp.add, memory[0], (*ledger.counts, *ledger.integrals)))
        record = _observe(job, stepper, state, time, sums)
        if kept is not None:
            kept = jax.tree.map(lambda old, new: old.at[slot].set(new), kept, record.series)
            record = record._replace(series={})
        return state._replace(ledger=empty._replace(fault=ledger.fault)), (sums, kept), record

    # A value that is saved at an event's time is the one after it, at the first time too.
    skip = int(Feature.EVENTS not in features(job.model))
    starts, lengths = jnp.append(job.times[0], job.times[:-1]), jnp.append(0, job.lengths)
    spans = jax.tree.map(lambda leaf: leaf[skip:], Span(starts, lengths, (job.times, job.slots)))
    state, (sums, kept), record = over_times(
        stepper, sources, state, spans, save, memory=(sums, kept)
    )
    if skip:
        record = jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), first, record)
    if kept is not None:
        record = record._replace(series=jax.tree.map(lambda leaf: leaf[:-1], kept))
    outputs = job.readout.read(stepper, state, job.times[-1], sums)
    numbers = {o.name: outputs[o.name] for o in job.readout.outputs if not o.is_series}
    return record, numbers, state.score
