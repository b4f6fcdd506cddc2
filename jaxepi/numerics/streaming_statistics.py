"""Moments and quantiles of more samples than fit in memory.

Samples are NumPy's or JAX's arrays. They are reduced where they are, and results are NumPy's.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.backend.types import AnyArray, Namespace

KNOTS = 1024

# Stacks an array from every process along a new first axis.
Gather = Callable[[np.ndarray], np.ndarray]


def namespace_of(array: AnyArray) -> Namespace:
    return np if isinstance(array, np.ndarray) else jnp


class Moments:
    """The running mean and standard error of each column."""

    def __init__(self) -> None:
        self.parts = np.zeros((3, 1))  # Count, mean and sum of squared deviations.

    @staticmethod
    def _pooled(parts: np.ndarray) -> np.ndarray:
        counts, means, squares = np.moveaxis(parts, 1, 0)
        count = counts.sum(axis=0)
        mean = (counts / np.maximum(count, 1) * means).sum(axis=0)
        return np.stack([count, mean, (squares + counts * (means - mean) ** 2).sum(axis=0)])

    @np.errstate(invalid="ignore")
    def add(self, samples: AnyArray, *, finite_only: bool = False) -> None:
        counted = {"where": namespace_of(samples).isfinite(samples)} if finite_only else {}
        if count := int(counted["where"].sum()) if counted else len(samples):
            mean = samples.sum(axis=0, dtype=float, **counted) / count
            squares = ((samples - mean) ** 2).sum(axis=0, **counted)
            own = np.array([np.full(len(mean), count), mean, squares], float)
            self.parts = self._pooled(np.stack(np.broadcast_arrays(self.parts, own)))

    def result(self, columns: int, gather: Gather) -> tuple[np.ndarray, np.ndarray]:
        count, mean, squares = self._pooled(gather(np.broadcast_to(self.parts, (3, columns))))
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.where(count > 0, mean, np.nan), np.sqrt(squares / (count - 1) / count)


def order_statistics(
    samples: AnyArray, levels: Sequence[float], logs: np.ndarray | bool = True
) -> np.ndarray:
    """Quantiles of each column, as `numpy.quantile` gives them: NaN if any sample is.

    The columns marked in `logs` hold logarithms, and get the logarithms of the values' quantiles.
    """
    ordered = namespace_of(samples).sort(samples, axis=0)
    place = np.asarray(levels) * (len(ordered) - 1)
    low, share = np.floor(place).astype(int), (place % 1)[:, None]
    below, above, last = (np.asarray(ordered[k]) for k in (low, np.ceil(place).astype(int), -1))
    return np.where(np.isnan(last), np.nan, _between(below, above, share, logs))


@np.errstate(divide="ignore", invalid="ignore")
def _between(
    low: np.ndarray, high: np.ndarray, share: np.ndarray, logs: np.ndarray | bool
) -> np.ndarray:
    plain = np.where((low == high) | (share == 0), low, (1 - share) * low + share * high)
    return np.where(logs, np.logaddexp(low + np.log1p(-share), high + np.log(share)), plain)


def _count_on_host(samples: AnyArray, knots: np.ndarray) -> tuple[np.ndarray, ...]:
    ordered = np.array(samples.T, order="C")
    ordered.sort(axis=1)
    pairs = zip(ordered, knots, strict=True)
    counts = [[row.searchsorted(own, side) for side in ("left", "right")] for row, own in pairs]
    return np.moveaxis(np.array(counts), 1, 2), ordered[:, 0], ordered[:, -1]


@jax.jit
def _count_on_device(samples: AnyArray, knots: np.ndarray) -> tuple[jax.Array, ...]:
    def counted(row: jax.Array, own: jax.Array) -> jax.Array:
        return jnp.stack([jnp.searchsorted(row, own, side) for side in ("left", "right")], 1)

    ordered = jnp.sort(samples.T, axis=1)
    return jax.vmap(counted)(ordered, jnp.asarray(knots)), ordered[:, 0], ordered[:, -1]


class Quantiles:
    """Counts of each column's samples against knots, which are quantiles of a first sample.

    The counts are exact, so a quantile is out by less than the space between two knots, about
    1 / KNOTS in probability, and by far less where the law is smooth.
    """

    def __init__(self, first: AnyArray) -> None:
        ranks = np.linspace(0, len(first) - 1, min(KNOTS, len(first))).round().astype(int)
        self.knots = np.ascontiguousarray(namespace_of(first).sort(first, axis=0)[ranks].T)
        # Samples below each knot, and up to it: the two differ at an atom, such as an exact 0.
        self.counts = np.zeros((*self.knots.shape, 2), np.int64)
        self.total = 0
        self.least, self.most = self.knots[:, 0], self.knots[:, -1]

    def add(self, samples: AnyArray) -> None:
        if not len(samples):
            return
        count = _count_on_host if isinstance(samples, np.ndarray) else _count_on_device
        counts, least, most = map(np.asarray, count(samples, self.knots))
        self.counts, self.total = self.counts + counts, self.total + len(samples)
        self.least, self.most = np.minimum(self.least, least), np.maximum(self.most, most)

    def result(
        self, levels: Sequence[float], gather: Gather, logs: np.ndarray | bool = True
    ) -> np.ndarray:
        """As `order_statistics`, of the samples of every process."""
        total = gather(np.array(self.total)).sum()
        counts = gather(self.counts).sum(axis=0).reshape(len(self.knots), -1)
        counts = np.pad(counts, ((0, 0), (1, 1)), constant_values=(0, total))
        least, most = gather(self.least).min(axis=0), gather(self.most).max(axis=0)
        knots = np.column_stack([least, self.knots.repeat(2, axis=1), most])
        wanted, columns = np.asarray(levels) * total, []
        ranks, logs = np.maximum.accumulate(counts, axis=1), np.broadcast_to(logs, len(knots))
        for rank, knot, is_log in zip(ranks, knots, logs, strict=True):
            upper = rank.searchsorted(wanted).clip(1, len(rank) - 1)
            share = (wanted - rank[upper - 1]) / np.maximum(rank[upper] - rank[upper - 1], 1)
            columns.append(_between(knot[upper - 1], knot[upper], share, is_log))
        return np.where(np.isnan(most), np.nan, np.array(columns).T)
