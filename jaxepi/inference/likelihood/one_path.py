"""One path through the data's times, and from it the exact likelihood of a noise-free model."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxepi.backend.cpu_kernels import one_kernel
from jaxepi.backend.types import Key, Values
from jaxepi.inference.likelihood.prepared_data import PreparedData, Reading, Trace, flat_states
from jaxepi.inference.observations.families import Prediction
from jaxepi.inference.observations.series import predict
from jaxepi.model.model import Model
from jaxepi.numerics.richardson import correction
from jaxepi.solve.equations.flow_field import lifted_log
from jaxepi.solve.over_times import Span, over_times
from jaxepi.solve.state import State
from jaxepi.solve.stepper import Stepper


class PathAtStops(NamedTuple):
    """One path at every stop."""

    predictions: tuple[Prediction, ...]
    states: Float[Array, "stops values"]
    regime: Int[Array, " stops"]
    fault: Int[Array, " stops"]


def one_path(
    model: Model, prepared: PreparedData, key: Key, refinement: Array | int = 1
) -> PathAtStops:
    """A path whose steps are each cut into exactly `refinement` parts."""
    stepper = prepared.stepper(model)
    sources, delays = stepper.sources(key, jnp.zeros(1, jnp.uint32)), prepared.delays
    excesses = delays and delays.excesses(model)

    def before(stepper: Stepper, state: State, span: Span[Reading]) -> tuple[Stepper, State]:
        if prepared.is_adaptive:
            return stepper, prepared.restarted(state, span.given)
        length = delays.grid.edges(span.length, jnp)[1] if delays else span.length
        steps = refinement * jnp.maximum(jnp.ceil(length / stepper.dt - 1e-3), 1)
        # The margin keeps rounding from adding a step to a long interval.
        dt = jnp.where(length > 0, length / (steps - 0.25), 1)
        return stepper.with_step(dt), prepared.restarted(state, span.given)

    def after(
        stepper: Stepper, state: State, span: Span[Reading], pending: Values
    ) -> tuple[State, Values, PathAtStops]:
        time = span.start + span.length
        if delays and excesses:
            in_pairs = not prepared.particles and refinement == 1
            state, pending = delays.delivered(
                excesses, state, pending, span.length, span.given.places, in_pairs
            )
        record = PathAtStops(
            jax.tree.map(jnp.transpose, predict(prepared.series, stepper, state, time)),
            flat_states(stepper.values(state)),
            jnp.asarray(state.regime_index, jnp.int32),
            prepared.fault(stepper, state, time, span.given),
        )
        return (
            state,
            pending,
            jax.tree.map(lambda leaf: leaf[..., 0] if leaf.ndim else leaf, record),
        )

    first, advance = stepper.start(sources), one_kernel(Stepper.advance, stepper.fused, 1)
    pending = delays.nothing_pending(first) if delays else ()
    advance = delays.in_bins(advance) if delays else advance
    return over_times(
        stepper,
        sources,
        first,
        prepared.spans,
        after,
        memory=pending,
        before=before,
        advance=advance,
    )[2]


def _extrapolated(order: float, values: Array, lifts: Array | None = None) -> Array:
    """Richardson's limit of a coarse and a fine value, taken in logarithms to keep the sign."""
    alike = jnp.all(jnp.abs(values) > jnp.finfo(values.dtype).tiny ** 0.8, axis=0)
    alike &= (values[0] > 0) == (values[1] > 0)
    coarse, fine = jnp.where(alike, values, 1)
    change = lifted_log(fine / coarse, None if lifts is None else lifts[1] - lifts[0])
    # Where the two are far apart, the error has no order to speak of yet.
    return values[1] * jnp.exp(correction(jnp.where(alike, jnp.tanh(change), 0), order))


def limit_path(model: Model, prepared: PreparedData) -> PathAtStops:
    """The path of a noise-free model, from the steps dt and dt / 2, which gains an order.

    Steps that are chosen by their error need no second run.
    """
    key = np.zeros(2, np.uint32)
    if prepared.is_adaptive:
        return one_path(model, prepared, key)
    limit = functools.partial(_extrapolated, prepared.stepper(model).order)
    both = lax.map(lambda parts: one_path(model, prepared, key, parts), jnp.array([1, 2]))
    predictions = tuple(
        Prediction(limit(stored, lift), None if lift is None else lift[1], limit(spread))
        for stored, lift, spread in both.predictions
    )
    fault = jnp.where(both.fault[1] == 0, both.fault[0], both.fault[1])
    return PathAtStops(predictions, limit(both.states), both.regime[1], fault)


def exact_trace(model: Model, prepared: PreparedData) -> Trace:
    path = limit_path(model, prepared)
    terms, fault = prepared.weigh(prepared.seen, path.predictions, path.fault)
    means = jnp.concatenate([prediction.mean for prediction in path.predictions], axis=1)
    spreads = jnp.concatenate([prediction.spread for prediction in path.predictions], axis=1)
    ones = jnp.ones_like(terms)
    return Trace(
        terms, fault, ones, ones[:, None], path.states, means, means[..., None], spreads[..., None]
    )
