"""Statistics over paths that come in batches: their quantiles, and all that is kept by group."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxepi.analysis.run_totals import Labels, active_groups, names_by_group
from jaxepi.backend.multi_host import first_rows, gather, local_rows
from jaxepi.backend.types import AnyArray
from jaxepi.errors import AccuracyWarning, InputError
from jaxepi.numerics.streaming_statistics import (
    KNOTS,
    Moments,
    Quantiles,
    namespace_of,
    order_statistics,
)
from jaxepi.solve.job import Job
from jaxepi.solve.run import Run

# Series times groups times saved times. A summary of so many takes about a GiB.
MAX_GROUP_VALUES = 2**24
_GROUP_BYTES = 2**29


def side_by_side(*arrays: AnyArray) -> AnyArray:
    """With a row for each path."""
    rows = [array.reshape(len(array), math.prod(array.shape[1:])) for array in arrays]
    return namespace_of(rows[0]).hstack(rows)


class PathQuantiles:
    """Exact while the paths fit in `budget` bytes. Beyond that they are counted against knots.

    If fewer than `least` paths fit, the later ones are left out instead, and `paths` says so.
    """

    def __init__(self, paths: int, budget: int, least: int = 0) -> None:
        self.paths, self._budget, self._least, self._seen = paths, budget, least, 0
        self._held: list[AnyArray] = []
        self._sketch: Quantiles | None = None

    def add(self, *arrays: Array) -> None:
        """The next paths, which run along the first axes."""
        wanted, self._seen = self.paths - self._seen, self._seen + len(arrays[0])
        if wanted <= 0:
            return
        if self._sketch:
            self._sketch.add(side_by_side(*(local_rows(array, wanted) for array in arrays)))
            return
        self._held.append(side_by_side(*(first_rows(array, wanted) for array in arrays)))
        # The knots come from the same paths however many devices make up a batch.
        most = max(self._budget // self._held[0][0].nbytes, 2)
        if self.paths > most and most < self._least:
            self.paths = most
        elif self.paths > most and self._seen >= most:
            self._sketch = Quantiles((pilot := self._joined())[:most])
            self._sketch.add(pilot[jax.process_index() :: jax.process_count()])
            self._held.clear()

    def _joined(self) -> AnyArray:
        return namespace_of(self._held[0]).concatenate(self._held)

    def result(self, levels: Sequence[float], logs: np.ndarray | bool) -> np.ndarray:
        """As `order_statistics`."""
        if self._sketch:
            return self._sketch.result(levels, gather, logs)
        self._held = [self._joined()[: self.paths]]
        return order_statistics(self._held[0], levels, logs)


def check_group_values(job: Job) -> None:
    """Refuse a summary by group that is too large to hold."""
    single = {output.name for output in job.readout.outputs if not output.is_series}
    count = sum(
        math.prod(axis.size for axis in axes) * (1 if name in single else len(job.times))
        for name, axes in job.axes.items()
    )
    if job.model.groups and count > MAX_GROUP_VALUES:
        raise InputError(
            f"the series of all groups have {count:,} values at {len(job.times):,} times; a "
            f"summary's limit is {MAX_GROUP_VALUES:,}. Save fewer times."
        )


class ByGroup(NamedTuple):
    """Of whatever has groups. They are the last axes of each array."""

    mean: dict[str, np.ndarray]
    stderr: dict[str, np.ndarray]
    quantiles: dict[str, np.ndarray]
    active: dict[str, np.ndarray]
    labels: dict[str, Labels]
    quantile_paths: int


class GroupStatistics:
    """Of the series, outputs and interventions of a run that differ by group."""

    def __init__(self, run: Run, paths: int) -> None:
        self._labels = {name: run.groups(name) for name in names_by_group(run)}
        self._switched = [name for name, own in active_groups(run.model).items() if own]
        self._moments = {name: Moments() for name in self._labels}
        self._shares = {name: Moments() for name in self._switched}
        self._shapes: dict[Moments, tuple[int, ...]] = {}
        # Each knot takes the room of three paths.
        self._quantiles, self._paths = PathQuantiles(paths, _GROUP_BYTES, 8 * KNOTS), paths

    def add(self, run: Run, wanted: int) -> None:
        """The first `wanted` paths of the next run."""
        values = [run[name] for name in self._labels]
        arrays = (*values, *map(run.active, self._switched))
        for own, array in zip(
            [*self._moments.values(), *self._shares.values()], arrays, strict=True
        ):
            self._shapes[own] = array.shape[1:]
            own.add(side_by_side(local_rows(array, wanted)))
        if values:
            self._quantiles.add(*values)

    def _pooled(self, moments: Moments) -> np.ndarray:
        shape = self._shapes[moments]
        return np.reshape(moments.result(math.prod(shape), gather), (2, *shape))

    def result(self, levels: Sequence[float]) -> ByGroup:
        found = ByGroup({}, {}, {}, {}, self._labels, self._quantiles.paths)
        rest = self._quantiles.result(levels, logs=False) if self._labels else np.empty(0)
        for name, moments in self._moments.items():
            mean, found.stderr[name] = self._pooled(moments)
            found.mean[name] = mean
            own, rest = np.split(rest, [mean.size], axis=1)
            found.quantiles[name] = own.reshape(len(levels), *mean.shape)
        found.active.update({n: self._pooled(own)[0].round(12) for n, own in self._shares.items()})
        if found.quantile_paths < self._paths:
            warnings.warn(
                f"the quantiles by group are those of the first {found.quantile_paths:,} of "
                f"{self._paths:,} paths, as no more fit in {_GROUP_BYTES // 2**20} MiB. Means, and "
                "the quantiles of totals, have all paths. Save fewer times to use more.",
                AccuracyWarning,
                stacklevel=4,
            )
        return found
