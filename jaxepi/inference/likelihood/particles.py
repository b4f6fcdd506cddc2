"""A bootstrap particle filter over compartments and regime, with a derivative.

The derivative is the MOP-α estimator (Tan, Hooker and Ionides 2024). Each particle carries a
log-weight w that is always 0, but has the derivative of the log-density of its ancestors' data and
regime paths. An observation with log-density g adds lse(αw + g) − lse(αw) to the log-likelihood.
"""

import functools
import math
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int

from jaxepi.backend.cpu_kernels import fence, on_cpu, one_kernel
from jaxepi.backend.placement import device_mesh, on_devices
from jaxepi.backend.types import Key, Numeric, Values
from jaxepi.inference.likelihood.prepared_data import PreparedData, Reading, Trace, flat_states
from jaxepi.inference.observations.series import predict
from jaxepi.model.model import Model
from jaxepi.solve.over_times import Span, over_times
from jaxepi.solve.state import Sources, State
from jaxepi.solve.stepper import Stepper

# Particles that are stepped together on a CPU, so that they stay in the first-level cache.
BLOCK = 256
# Particles whose predictions are kept at each stop.
SAMPLES = 16

Tree = TypeVar("Tree", State, Sources)
# An interval, with its reading and the offset for resampling after it.
Row = Span[tuple[Reading, Array]]
# Each particle's log-weight w, and its delayed reports.
Memory = tuple[Array, Values]


def layout(particles: int) -> tuple[int, int]:
    """The number of blocks and their size. Together they hold at least `particles`."""
    if not on_cpu() or particles <= BLOCK:
        return 1, particles
    blocks = math.ceil(particles / BLOCK)
    return blocks, math.ceil(particles / blocks / 16) * 16


def systematic(weights: Float[Array, " particles"], offset: Array) -> Int[Array, " particles"]:
    """Ancestors by systematic resampling, in linear time, from one uniform `offset`."""
    count = len(weights)
    cumulative = jnp.cumsum(weights)
    ends = jnp.floor(cumulative * (count / cumulative[-1]) + offset).astype(jnp.int32)
    # Slot j belongs to the first particle whose share ends after it.
    return jnp.cumsum(jnp.zeros(count, jnp.int32).at[ends[:-1]].add(1, mode="drop"))


def _split(tree: Tree, blocks: int) -> Tree:
    def split(leaf: Array) -> Array:
        if leaf.ndim == 0:
            return jnp.broadcast_to(leaf, blocks)
        return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], blocks, -1), -2, 0)

    return jax.tree.map(split, tree)


def _joined(state: State) -> State:
    def joined(leaf: Array) -> Array:
        if leaf.ndim == 1:
            return leaf[0]
        return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1)

    return jax.tree.map(joined, state)


def _advance(stepper: Stepper, state: State, sources: Sources, time: Array, length: Array) -> State:
    return lax.map(lambda pair: stepper.advance(pair[0], pair[1], time, length), (state, sources))


def _advance_on_devices(
    mesh: Mesh, stepper: Stepper, state: State, sources: Sources, time: Array, length: Array
) -> State:
    """Each device steps its share of the blocks, and all of them get the whole result."""
    blocks = len(state.draws)
    order = np.arange(math.ceil(blocks / mesh.size) * mesh.size) % blocks
    state, sources = jax.tree.map(lambda leaf: leaf[order], (state, sources))
    whole, split = PartitionSpec(), PartitionSpec("paths")
    advance = on_devices(
        one_kernel(_advance, stepper.fused), mesh, (whole, split, split, whole, whole)
    )
    state = advance(stepper, state, sources, time, length)
    state = lax.with_sharding_constraint(state, NamedSharding(mesh, whole))
    return jax.tree.map(lambda leaf: leaf[:blocks], state)


def filter_trace(model: Model, prepared: PreparedData, key: Key, discount: Numeric) -> Trace:
    """One pass of the filter. `discount` is α, which affects the derivative and not the value."""
    return _filter(model, prepared, key, discount, keeps_states=False)[0]


def lineages(model: Model, prepared: PreparedData, key: Key) -> tuple[Trace, State]:
    """One pass, and at every stop the ancestors of a few last particles: paths given all data."""
    trace, (states, ancestors) = _filter(model, prepared, key, 1.0, keeps_states=True)

    def earlier(heirs: Array, row: tuple[State, Array]) -> tuple[Array, State]:
        state, own = row[0], row[1][heirs]
        return own, jax.tree.map(lambda leaf: leaf[..., own] if leaf.ndim else leaf, state)

    last = jnp.asarray(_sampled(ancestors.shape[-1]), ancestors.dtype)
    return trace, lax.scan(earlier, last, (states, ancestors), reverse=True)[1]


def _sampled(count: int) -> np.ndarray:
    return np.linspace(0, count, min(SAMPLES, count), endpoint=False).astype(int)


def _filter(
    model: Model, prepared: PreparedData, key: Key, discount: Numeric, *, keeps_states: bool
) -> tuple[Trace, tuple]:
    blocks, block = layout(prepared.particles)
    count, stepper = blocks * block, prepared.stepper(model)
    path_key, resampling_key = jax.random.split(key)
    sources = stepper.sources(path_key, jnp.arange(count, dtype=jnp.uint32))
    split_sources = _split(sources, blocks)
    advance = one_kernel(_advance, stepper.fused)
    # Resampling exchanges every particle at every row, which is too much between machines.
    if (mesh := device_mesh((model, key))) and blocks > 1 and jax.process_count() == 1:
        advance = functools.partial(_advance_on_devices, mesh)
    offsets = jax.random.uniform(resampling_key, prepared.spans.length.shape, stepper.dtype)
    sampled, regimes = _sampled(count), jnp.arange(model.regimes)[:, None]
    excesses = (delays := prepared.delays) and delays.excesses(model)

    def before(stepper: Stepper, state: State, row: Row) -> tuple[Stepper, State]:
        return stepper, _split(prepared.restarted(state, row.given[0]), blocks)

    def after(
        stepper: Stepper, state: State, row: Row, memory: Memory
    ) -> tuple[State, Memory, tuple[Trace, tuple]]:
        state, (reading, offset), (carried, pending) = _joined(state), row.given, memory
        if delays and excesses:
            state, pending = delays.delivered(excesses, state, pending, row.length, reading.places)
        if state.score is not None:
            carried, state = carried + state.score, state.without_score()

        time = row.start + row.length
        predictions = predict(prepared.series, stepper, state, time)
        fault = prepared.fault(stepper, state, time, reading)
        density, fault = fence(prepared.weigh(reading.seen, predictions, fault))
        possible = jnp.isfinite(density)
        survives = possible.any()
        density = jnp.where(possible, density, 0)
        fixed = lax.stop_gradient(density)
        peak = jnp.where(survives, jnp.max(jnp.where(possible, fixed, -jnp.inf)), 0)
        # If no particle can explain the data, all go on, so that later terms stay finite.
        weights = fence(jnp.where(possible | ~survives, jnp.exp(fixed - peak), 0))
        updated = carried + (density - fixed)
        term = peak + jnp.log(jnp.sum(weights * _unit(updated)) / jnp.sum(_unit(carried)))

        shares = weights / weights.sum()
        means = jnp.concatenate([prediction.mean.T for prediction in predictions])
        spreads = jnp.concatenate(
            [jnp.broadcast_to(p.spread, p.stored.shape).T for p in predictions]
        )
        record = Trace(
            terms=jnp.where(survives, term, -jnp.inf),
            fault=jnp.where(fault.max() > 0, fault.max(), fault.min()),
            ess=1 / jnp.sum(shares**2),
            regimes=jnp.sum(shares * (regimes == state.regime_index), axis=1),
            states=jnp.sum(shares * flat_states(stepper.values(state)), axis=1),
            fitted=jnp.sum(shares * means, axis=1),
            means=means[:, sampled],
            spreads=spreads[:, sampled],
        )
        ancestors = systematic(weights, offset)
        kept = jnp.where(jnp.isnan(reading.seen).all(), 1, discount).astype(stepper.dtype)
        memory = kept * updated[ancestors], tuple(own[..., ancestors] for own in pending)
        family = (state, ancestors) if keeps_states else ()
        return stepper.resample(state, ancestors, sources), memory, (record, family)

    rows = Span(prepared.spans.start, prepared.spans.length, (prepared.spans.given, offsets))
    first = stepper.start(sources)
    memory = jnp.zeros(count, stepper.dtype), delays.nothing_pending(first) if delays else ()
    advance = delays.in_bins(advance) if delays else advance
    return over_times(
        stepper, split_sources, first, rows, after, memory=memory, before=before, advance=advance
    )[2]


@jax.custom_jvp
def _unit(weight: Array) -> Array:
    """exp(w) for a w that is 0, so that a filter without a derivative never computes w."""
    return jnp.ones_like(weight)


@_unit.defjvp
def _unit_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    one = _unit(primals[0])
    return one, one * tangents[0]
