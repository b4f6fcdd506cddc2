"""Counts that are reported after a gamma-distributed delay.

Each interval between stops is cut into bins. The people of a bin are taken as spread evenly over
it, and shared out among this stop and the next ones by the exact gamma law. Each path carries what
is still on its way, so the delay works under any noise, and in a particle filter.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxepi.backend.tracers import is_concrete
from jaxepi.backend.types import AnyArray, Namespace, Numeric, Values
from jaxepi.inference.observations.series import Series
from jaxepi.model.model import Model
from jaxepi.model.parts.counts import BINOMIAL
from jaxepi.numerics.gamma_excess import mean_excess
from jaxepi.solve.over_times import Advance
from jaxepi.solve.state import Sources, State
from jaxepi.solve.stepper import Stepper

# Fault codes, between those of a path and those of a prediction.
BAD_DELAY, LONG_DELAY = -900, -901
# The share of reports that may come later than the last stop that is looked ahead to.
_LOST = 1e-4
# The stops that are looked ahead to at least, if a delay can change: on one path, and in a filter.
_EXACT_WINDOW, _FILTER_WINDOW = 256, 64


class Bins(NamedTuple):
    """The people of each delayed counter in each bin of the interval that has just ended."""

    people: tuple[Float[Array, "*axes bins paths"], ...]

    def symbols(self) -> dict[str, Array]:
        return {}


class Grid(NamedTuple):
    """The bins of an interval, and the stops that their reports may fall on."""

    bins: int
    window: int
    # That of a bin, where binomial steps must stay whole; 0 for equal bins.
    width: float

    def reaching(self, stops: int) -> "Grid":
        return self._replace(window=max(self.window, _power_of_two(stops)))

    def edges(self, length: AnyArray, xp: Namespace) -> Float[AnyArray, "*stops edges"]:
        length = xp.asarray(length)[..., None]
        numbers = np.arange(self.bins + 1, dtype=length.dtype)
        return xp.minimum(numbers * xp.maximum(self.width, length / self.bins), length)


def _power_of_two(least: float) -> int:
    return 2 ** math.ceil(math.log2(max(least, 1)))


def choose_grid(
    model: Model, series: Sequence[Series], lengths: np.ndarray, dt: Numeric, *, is_exact: bool
) -> Grid:
    """Bins about as long as a step, and a window four times as long as the delays are now."""
    longest, usual = float(lengths.max()), float(np.median(lengths[lengths > 0]))
    steps = max(math.ceil(longest / float(dt) - 1e-3), 1) if is_concrete(dt) else 8
    per_bin = math.ceil(steps / 16)
    bins, width = math.ceil(steps / per_bin), 0.0
    if is_exact:
        bins = min(max(_power_of_two(steps), 8), 32)
    elif model.declaration.counts == BINOMIAL and is_concrete(dt):
        width = per_bin * longest / steps
    window = 1.0
    for delay in filter(None, (own.delay for own in series)):
        if delay.mean.names or delay.sd.names:
            window = max(window, _EXACT_WINDOW if is_exact else _FILTER_WINDOW)
        if is_concrete(model) or not (delay.mean.names or delay.sd.names):
            mean, sd = (float(model.scope(0, np)(expr).ravel()[0]) for expr in delay)
            reach = mean + 8 * sd + 10 * sd**2 / mean if mean > 0 and sd >= 0 else 0
            window = max(window, min(4 * reach / usual + 2, len(lengths)))
    return Grid(bins, _power_of_two(min(window, len(lengths))), width)


class Delays(eqx.Module):
    """What all delayed series share. `places` says which of the `lags` each stop needs."""

    lags: Float[AnyArray, " lags"]
    # Whether the window reaches from the first stop to the last, so that no report is lost.
    is_whole: Bool[AnyArray, ""]
    grid: Grid = eqx.field(static=True)
    # Each counter that is delayed, with its series.
    counters: tuple[tuple[int, Series], ...] = eqx.field(static=True)

    def excesses(self, model: Model) -> tuple[Values, Array]:
        """For each counter, the delay's mean excess over each lag; and a fault code."""
        by_delay, is_valid, scope = {}, jnp.array(True), model.scope(0)
        for delay in {own.delay: None for _, own in self.counters if own.delay}:
            mean, sd = (scope(expr).ravel()[0] for expr in delay)
            is_valid &= (own := (mean > 0) & (sd >= 0) & jnp.isfinite(mean + sd))
            by_delay[delay] = mean_excess(self.lags, jnp.where(own, mean, 1), jnp.where(own, sd, 1))
        excesses = tuple(by_delay[own.delay] for _, own in self.counters)
        return excesses, jnp.where(is_valid, 0, BAD_DELAY)

    def nothing_pending(self, state: State) -> Values:
        counts = (jnp.zeros_like(state.ledger.counts[k]) for k, _ in self.counters)
        return tuple(count[..., None, :].repeat(self.grid.window, axis=-2) for count in counts)

    def in_bins(self, advance: Advance) -> Advance:
        """`advance`, which leaves the delayed counters as they are and holds their `Bins`."""

        def binned(
            stepper: Stepper, state: State, sources: Sources, time: Array, length: Array
        ) -> State:
            before = tuple(state.ledger.counts[k] for k, _ in self.counters)

            def one(state: State, span: tuple[Array, Array]) -> tuple[State, Values]:
                empty = self._with_counts(state, tuple(map(jnp.zeros_like, before)))
                state = advance(stepper, empty, sources, *span)
                return state, tuple(state.ledger.counts[k] for k, _ in self.counters)

            edges = self.grid.edges(length, jnp)
            state, people = lax.scan(one, state, (time + edges[:-1], jnp.diff(edges)))
            bins = Bins(tuple(jnp.moveaxis(own, 0, -2) for own in people))
            return self._with_counts(state, before).holding(bins)

        return binned

    def _with_counts(self, state: State, counts: Values) -> State:
        changed = {k: count for (k, _), count in zip(self.counters, counts, strict=True)}
        counts = tuple(changed.get(k, old) for k, old in enumerate(state.ledger.counts))
        return state._replace(ledger=state.ledger._replace(counts=counts))

    def delivered(
        self,
        excesses: tuple[Values, Array],
        state: State,
        pending: Values,
        length: Array,
        places: Int[AnyArray, "edges window"] | None,
        in_pairs: Array | bool = False,
    ) -> tuple[State, Values]:
        """The state with the reports that are due in its counters, and those still `pending`.

        `in_pairs` makes the bins twice as long, to be extrapolated together with the step.
        """
        widths = jnp.diff(self.grid.edges(length, jnp))[:, None]
        counts, later, (tables, fault) = [], [], excesses
        parts = zip(self.counters, tables, state.get(Bins).people, pending, strict=True)
        for (k, _), table, people, waiting in parts:
            # Of each bin's people, the share that is not yet reported at each stop.
            unseen = jnp.diff(table[places], axis=0) / jnp.where(widths > 0, widths, 1)
            unseen = jnp.where(widths > 0, unseen, 0)
            shares = jnp.maximum(-jnp.diff(unseen, axis=1, prepend=1), 0)
            if in_pairs is not False:
                paired = shares.reshape(-1, 2, self.grid.window).mean(axis=1).repeat(2, axis=0)
                shares = jnp.where(in_pairs, paired, shares)
            waiting += jnp.einsum("bw,...bp->...wp", shares, people)
            counts.append(state.ledger.counts[k] + waiting[..., 0, :])
            later.append(jnp.concatenate([waiting[..., 1:, :], 0 * waiting[..., :1, :]], axis=-2))
            is_lost = ~self.is_whole & (unseen[:, -1].max() > _LOST)
            fault = jnp.where((fault == 0) & is_lost, LONG_DELAY, fault)
        state, own = self._with_counts(state.without(Bins), tuple(counts)), state.ledger.fault
        ledger = state.ledger._replace(fault=jnp.where(own == 0, fault.astype(own.dtype), own))
        return state._replace(ledger=ledger), tuple(later)


def lay_out(
    series: Sequence[Series], grid: Grid, lengths: np.ndarray, dtype: np.dtype
) -> tuple[Delays, Int[np.ndarray, "stops edges window"]]:
    """For intervals of these lengths. Stops past the last are taken to go on as that one does."""
    real = int(np.flatnonzero(lengths)[-1]) + 1
    going_on = np.append(lengths[:real], np.full(len(lengths) + grid.window, lengths[real - 1]))
    ends = np.cumsum(going_on)
    ahead = np.lib.stride_tricks.sliding_window_view(ends, grid.window)[: len(lengths)]
    own = going_on[: len(lengths)]
    edges = (ends[: len(lengths)] - own)[:, None] + grid.edges(own, np)
    # Regular data have few different lags, and each costs an incomplete gamma function.
    unit = 1e-9 * lengths.max()
    lags, places = np.unique(
        np.rint((ahead[:, None] - edges[..., None]) / unit), return_inverse=True
    )
    lags = np.resize(lags * unit, _power_of_two(len(lags))).astype(dtype)
    owners = [own for own in series for _ in own.flows]
    counters = tuple((k, own) for k, own in enumerate(owners) if own.delay)
    delays = Delays(lags, np.asarray(grid.window >= real), grid, counters)
    return delays, places.reshape(len(lengths), grid.bins + 1, -1).astype(np.int32)
