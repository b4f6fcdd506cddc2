"""The forward and backward recursions of the filter, in logarithms."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import log_softmax, logsumexp
from jaxtyping import Array, Bool, Float, Int

from jaxepi.backend.types import AnyArray, DType, Namespace
from jaxepi.inference.signal.transitions import RowPassage, passages
from jaxepi.model.model import Model
from jaxepi.solve.drivers.regimes import prior

# Above this many numbers, transition matrices are computed row by row instead of stored.
_TABLE_LIMIT = 2**21


class SignalRows(NamedTuple):
    """A signal, with one entry for each time after the first.

    An anchor is a time with a value, or the first time. Intervals are given as places in `lengths`.
    """

    lengths: Float[AnyArray, " lengths"]
    # The interval since the anchor before this time, and the signal's increment over it.
    since: Int[AnyArray, " rows"]
    increment: Float[AnyArray, " rows"]
    has_increment: Bool[AnyArray, " rows"]
    is_anchor: Bool[AnyArray, " rows"]
    # The interval from the time before this one to the next anchor, and that anchor's row.
    until: Int[AnyArray, " rows"]
    next_anchor: Int[AnyArray, " rows"]
    ordered: Bool[AnyArray, ""]


def arrange(times: AnyArray, y: AnyArray, dtype: DType) -> SignalRows:
    """Differences are taken before rounding to `dtype`, and known lengths are listed only once."""
    if isinstance(times, np.ndarray) and isinstance(y, np.ndarray):
        return _arrange(times, y, dtype, np)
    return _arrange_traced(times - times[0], y, dtype, jnp)


def _arrange(times: AnyArray, y: AnyArray, dtype: DType, xp: Namespace) -> SignalRows:
    running_max = np.maximum.accumulate if xp is np else lax.cummax
    count, seen = len(times) - 1, ~xp.isnan(y)
    row = xp.arange(count)
    before = running_max(xp.where(seen[:-1], row, 0))
    after = -running_max(xp.where(seen[1:], -row, -count)[::-1])[::-1]
    has_increment = seen[1:] & seen[before]
    values = xp.where(seen, y, 0)
    lengths = xp.concatenate(
        [times[1:] - times[before], times[xp.minimum(after + 1, count)] - times[:-1]]
    )
    places = np.arange(2 * count)
    if xp is np:
        lengths, places = np.unique(lengths, return_inverse=True)
        # Padded, so that signals of one length rarely differ in shape and compile again.
        padded = next(size for size in (64, 2 * count) if size >= len(lengths))
        lengths = np.pad(lengths, (0, padded - len(lengths)), "edge" if count else "constant")
    return SignalRows(
        lengths=lengths.astype(dtype),
        since=places[:count],
        increment=xp.where(has_increment, values[1:] - values[before], 0).astype(dtype),
        has_increment=has_increment,
        is_anchor=seen[1:],
        until=places[count:],
        next_anchor=after,
        ordered=(xp.diff(times) > 0).all(),
    )


_arrange_traced = jax.jit(_arrange, static_argnums=(2, 3))


def _floor(dtype: DType) -> float:
    """Stands for ln 0, with room to add a few of them."""
    return -float(jnp.finfo(dtype).max) / 16


def _log(probability: Array) -> Array:
    possible = probability > jnp.finfo(probability.dtype).tiny
    logarithm = jnp.log(jnp.where(possible, probability, 1))
    return jnp.where(possible, logarithm, _floor(probability.dtype))


def _normalised(logs: Array, axis: int = 0) -> Array:
    return jnp.maximum(log_softmax(logs, axis=axis), _floor(logs.dtype))


def _weigher(
    model: Model, levels: Array, scale: Array, rows: SignalRows, averaged: bool
) -> Callable[[Array, Array, Array], tuple[Array, Array, Array]]:
    """Gives ln P(last regime, increment | first regime) less a constant, that constant, and the
    squared residuals, for an interval and its increment."""
    over = functools.partial(passages, model.generator(), levels, averaged=averaged)
    fits = len(rows.lengths) * (model.regimes * (3 if averaged else 1)) ** 2 <= _TABLE_LIMIT
    table = over(jnp.asarray(rows.lengths)) if fits or len(rows.lengths) <= 64 else None
    limit = 1e-4 * math.sqrt(-_floor(model.dtype))

    def weigh(place: Array, increment: Array, used: Array) -> tuple[Array, Array, Array]:
        length = rows.lengths[place]
        source, at = (over(length[None]), 0) if table is None else (table, place)
        passage = RowPassage(*(part[at] for part in source))
        length = jnp.where(used, length, 1)
        spread = scale * jnp.sqrt(length)
        if averaged:
            spread = jnp.sqrt(spread**2 + passage.variance * length**2)
        square = jnp.clip((increment - passage.mean * length) / spread, -limit, limit) ** 2
        density = jnp.where(used, -0.5 * square - jnp.log(spread * math.sqrt(2 * math.pi)), 0)
        # Taken out first, so that an outlier does not round away the transition probabilities.
        largest = lax.stop_gradient(density.max())
        return _log(passage.probability) + (density - largest), largest, square

    return weigh


@functools.partial(jax.jit, static_argnames=("averaged", "smooth"))
def run_passes(
    model: Model, given_scale: Array | None, rows: SignalRows, *, averaged: bool, smooth: bool
) -> tuple[Array, Array | None, Array, Array]:
    """The beliefs, the smoothed beliefs, the log-likelihood and the root mean squared residual."""
    hidden = model.declaration.hidden
    assert hidden is not None
    scale: Array = model.scope(0)(hidden.scale) if given_scale is None else given_scale
    levels = jnp.broadcast_to(model.scope()(hidden.signal), model.regimes)
    weigh = _weigher(model, levels, scale, rows, averaged)
    first = _log(prior(model).astype(model.dtype))

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def forward(anchored: Array, row: Sequence[Array]) -> tuple[Array, tuple[Array, Array]]:
        since, increment, has_increment, is_anchor = row
        logs, taken_out, square = weigh(since, increment, has_increment)
        joint = anchored[:, None] + logs
        by_end = logsumexp(joint, axis=0)
        belief, evidence = _normalised(by_end), logsumexp(by_end)
        residual = jnp.sum(jax.nn.softmax(joint, axis=None) * square)
        gained = jnp.where(has_increment, jnp.stack([evidence + taken_out, residual]), 0)
        return jnp.where(is_anchor, belief, anchored), (belief, gained)

    inputs = (rows.since, rows.increment, rows.has_increment, rows.is_anchor)
    _, (later, gains) = lax.scan(forward, first, inputs)
    logs = jnp.concatenate([first[None], later])
    loglik, squares = gains.sum(axis=0)
    residual = jnp.sqrt(lax.stop_gradient(squares) / jnp.maximum(rows.has_increment.sum(), 1))

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def backward(ahead: Array, row: Sequence[Array]) -> tuple[Array, Array]:
        belief, until, anchor, is_anchor = row
        exists = anchor < len(rows.since)
        anchor = jnp.minimum(anchor, len(rows.since) - 1)
        weights = weigh(until, rows.increment[anchor], is_anchor & rows.has_increment[anchor])[0]
        came_from = _normalised(belief[:, None] + weights)
        smoothed = jnp.where(exists, _normalised(logsumexp(came_from + ahead, axis=1)), belief)
        return jnp.where(is_anchor, smoothed, ahead), smoothed

    smoothed = logs if smooth else None
    if smooth and len(later):
        anchors = jnp.concatenate([jnp.ones(1, bool), rows.is_anchor[:-1]])
        inputs = (logs[:-1], rows.until, rows.next_anchor, anchors)
        earlier = lax.scan(backward, logs[-1], inputs, reverse=True)[1]
        smoothed = jnp.concatenate([earlier, logs[-1:]])

    # Bad input is refused where it is known; under a trace it has no answer.
    valid = rows.ordered & jnp.isfinite(rows.increment).all() & (scale > 0)
    results = (jnp.exp(logs), None if smoothed is None else jnp.exp(smoothed), loglik, residual)
    return jax.tree.map(lambda result: jnp.where(valid, result, jnp.nan), results)
