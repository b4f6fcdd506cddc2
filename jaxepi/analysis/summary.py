"""`summarize`: means, quantiles and the extinction probability of an ensemble of any size."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxepi import export, progress
from jaxepi.analysis.first_paths import Curve, at_snapshots, curve, first_paths, infection_rate
from jaxepi.analysis.path_statistics import (
    ByGroup,
    GroupStatistics,
    PathQuantiles,
    check_group_values,
    side_by_side,
)
from jaxepi.analysis.populations import RANGE, noisy_populations
from jaxepi.analysis.run_totals import Labels, columns, number_names, series_names, share_notes
from jaxepi.analysis.step_check import check_step
from jaxepi.analysis.two_outcomes import split_notes
from jaxepi.backend.multi_host import first_rows, gather, local_rows, to_numpy
from jaxepi.backend.tracers import is_eager
from jaxepi.backend.types import DType, Key
from jaxepi.errors import InputError, suggest
from jaxepi.model.features import GROUPED, RANDOM, Feature, is_random, require
from jaxepi.model.model import Model
from jaxepi.model.read_entry import as_count, as_number
from jaxepi.model.reading.count_checks import rounding_note
from jaxepi.numerics.streaming_statistics import Moments
from jaxepi.solve import request_checks
from jaxepi.solve.counts.request import check_events
from jaxepi.solve.job import Job
from jaxepi.solve.request_checks import Times
from jaxepi.solve.run import Run
from jaxepi.solve.simulate import plan

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

SUPPORTED = RANDOM | Feature.HIDDEN | Feature.SPACE | Feature.TIME
SUPPORTED |= Feature.TABLES | Feature.TRIGGERS | Feature.EVENTS | Feature.SCALES | GROUPED
LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
MAX_PATHS = 2**31
SHOWN_PATHS = 5
_BATCH_BYTES = 2**25
# Path-steps in a batch: about a second, so that progress shows and an interrupt is heard.
_BATCH_WORK = 2e8
_SNAPSHOTS = 41


@jax.tree_util.register_pytree_node_class
class ByName(dict[str, np.ndarray]):
    """A dict that can also be called with a name, as the methods of a `Run` are."""

    def __call__(self, name: str) -> np.ndarray:
        if name not in self:
            raise InputError(f"the summary has no '{name}'. {suggest(name, self)}")
        return self[name]

    def tree_flatten(self) -> tuple[tuple[np.ndarray, ...], tuple[str, ...]]:
        return tuple(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Iterable[np.ndarray]) -> "ByName":
        return cls(zip(names, values, strict=True))


@dataclasses.dataclass(frozen=True, repr=False)
class Summary(export.Tabulated):
    """What is left of an ensemble without its paths. A spatial model gives totals over space.

    With `[groups]`, the arrays of `mean`, `stderr`, `quantiles` and `active` end in the axes of the
    groups, as those of a `Run` do, and `totals` is the summary of their sums.

    Attributes:
        mean: By name, an array over the times, or one number for an output such as a total. Write
            `mean["I"]`, or `mean("I")` as for a run.
        stderr: The standard error of each mean; NaN for a single path.
        quantiles: By name, an array of shape (levels, times), or (levels,) for one number.
        quantile_paths: How many paths `quantiles` by group are from: all, if they fit.
        active: By intervention, the share of paths on which it holds at each time.
        extinct: At each time, the share of paths whose infected add up to less than `below`.
            Under `[counts]` it is the share on which nobody is infected.
        extinction_time: Under `[counts]`, the mean time of extinction on the paths that are
            extinct at the end, with `extinction_time_stderr`; NaN if none is, or without counts.
        log_infected: The quantiles of the logarithm of that sum.
        regime_share: The share of paths in each regime, of shape (regimes, times).
        populations: For each population that the flows keep closed but the noise does not, by a
            name such as "S + I + R", the quantiles of its total, of shape (levels, times).
        notes: Sentences on how far the noise moved those totals, and on means that mislead.
    """

    model: Model
    key: Key
    times: np.ndarray
    paths: int
    dt: float
    levels: tuple[float, ...]
    mean: ByName
    stderr: ByName
    quantiles: ByName
    quantile_paths: int
    below: float
    extinct: np.ndarray
    extinct_stderr: np.ndarray
    extinction_time: float
    extinction_time_stderr: float
    log_infected: np.ndarray
    regime_share: np.ndarray
    populations: dict[str, np.ndarray]
    notes: tuple[str, ...]
    active: ByName
    # The first few paths: series by name, the logarithm of all the infected, and the regimes.
    _shown: tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]
    _first: Run
    _totals: "Summary | None" = None
    _labels: dict[str, Labels] = dataclasses.field(default_factory=dict)
    _tolerance: float | None = None

    @property
    def totals(self) -> "Summary":
        """The summary of the sums over the groups, whose quantiles are those of each path's sum.

        It has no peaks by group. `active` is the share of all paths and groups.

        Example:
            >>> model = jaxepi.Model(groups={"age": ["young", "old"]}, initial={"I": 3}, flows={})
            >>> summary = jaxepi.summarize(model, [0], paths=1)
            >>> summary.mean["I"], summary.totals.mean["I"], summary.groups("I")
            (array([[3., 3.]]), array([6.]), {'age': ('young', 'old')})
        """
        return self._totals or self

    def groups(self, name: str) -> Labels:
        """The last axes of `mean[name]`, in order, each with the labels of its groups."""
        self.mean(name)
        return self._labels.get(name, {})

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the model's outputs."""
        return tuple(name for name in self._first.outputs if name in self.mean)

    @property
    def dates(self) -> np.ndarray:
        """The saved times as `datetime64`, as in a `Run`."""
        return self._first.dates

    @property
    def paths_differ(self) -> bool:
        """Whether there are several paths of a random model, so that quantiles say something."""
        return self.paths > 1 and is_random(self.model)

    @functools.cached_property
    def sample(self) -> Run:
        """The first paths, up to 1000. In space, the first is simulated again for its fields."""
        if len(self._first.snapshots):
            return self._first
        stride = max(len(self.times) // _SNAPSHOTS, 1) if len(self.model.grid) > 1 else 1
        snapshots, dtype = self.times[::stride], self.times.dtype
        job = plan(
            self.model, self.times, key=self.key, dt=self.dt, snapshots=snapshots, dtype=dtype
        )
        return job.run(1)

    @functools.cached_property
    def rt(self) -> Curve:
        """`Run.rt` on the paths of `sample`: `times`, `values`, `mean`, `stderr`, `quantiles`."""
        return curve(self.sample, to_numpy(at_snapshots(self.sample).rt), self.levels)

    @functools.cached_property
    def new_infections(self) -> Curve:
        """Their number in a unit of time, at the rates of each saved state. Otherwise as `rt`."""
        return curve(self.sample, infection_rate(at_snapshots(self.sample)), self.levels)

    def step_error(self) -> float:
        """The step's largest relative error in the mean of a compartment or output.

        It simulates a few paths again, at the step and at half of it, and warns above 2 %. Under
        `[counts]` it is 0: a binomial step is part of the model, and the exact method has none.
        With a tolerance, the second run has a thirtieth of it.

        Example:
            >>> decay = jaxepi.Model(initial={"I": 100}, flows={"I ->": "0.5 * I"})
            >>> jaxepi.summarize(decay, [0, 1, 2], paths=1, dt=0.01).step_error() < 1e-4
            True
        """
        return check_step(self.model, self.times, self.key, self.dt, self._tolerance)

    def to_xarray(self) -> "xr.Dataset":
        """Columns such as `I_mean` and `I_q50` over time, with the scenario as an attribute."""
        return export.summary_dataset(self)

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each time and group, with a column for each axis of the groups."""
        return export.summary_table(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a `.csv` or `.nc` (NetCDF) file, which records the scenario, seed and version."""
        export.save(self, path)

    def plot(self, slope: float | None = None) -> "Figure":
        """As `Run.plot`, with a line of this `slope` (λ, say) beside ln I."""
        return export.plot_summary(self, slope)

    def __repr__(self) -> str:
        size = f"Summary({self.paths} paths, {len(self.times)} times, of {', '.join(self.mean)})"
        return "\n".join([size, *self.notes])


def reduce_runs(
    runs: Iterable[Run], paths: int, levels: Sequence[float] = LEVELS, below: float | None = None
) -> Summary:
    """The summary of the first `paths` paths of consecutive runs, which are not kept."""
    moments, ranks, grouped, seen = Moments(), PathQuantiles(paths, _BATCH_BYTES), None, 0
    first, shown, populations, endings = None, None, (), Moments()
    for run in runs:
        if first is None:
            populations = noisy_populations(run.model, run.times)
        batch = columns(run, tuple(each.members for each in populations))
        if first is None:
            first, grouped = first_paths(run, paths), GroupStatistics(run, paths)
            few = (batch.values, batch.ranked, batch.regime)
            values, ranked, regime = (
                np.array(first_rows(part, min(SHOWN_PATHS, paths))) for part in few
            )
            by_name = dict(zip(series_names(run), np.moveaxis(values, 1, 0), strict=True))
            shown = (by_name, ranked[:, -1], regime)
            below = 0.0 if below is None and run.model.declaration.counts else below
            below = 1e-6 * math.exp(ranked[0, -1, 0]) if below is None else below
        wanted, seen = paths - seen, seen + run.paths
        values, ranked, numbers, regime, active = (local_rows(part, wanted) for part in batch)
        # With nothing infected at the start, `below` is 0 and only an exact 0 is extinct.
        extinct = ranked[:, -1:] <= (math.log(below) if below else -np.inf)
        within = regime[:, None] == np.arange(run.model.regimes)[:, None]
        moments.add(side_by_side(numbers, values, extinct, within, active))
        ranks.add(batch.numbers, batch.ranked)
        if grouped:
            grouped.add(run, wanted)
        if run.model.declaration.counts and run.model.infected:
            endings.add(local_rows(run.extinction_time, wanted)[:, None], finite_only=True)
    assert first is not None and shown is not None and below is not None

    model, names, times = first.model, series_names(first), len(first.times)
    singles, interventions = number_names(model), model.declaration.timeline.interventions

    def unflat(row: np.ndarray) -> tuple[ByName, np.ndarray]:
        """The series and the numbers by name, and the series that follow the named ones."""
        series = np.moveaxis(row[..., len(singles) :].reshape(*row.shape[:-1], -1, times), -2, 0)
        named = ByName(zip(names, series, strict=False))
        named.update(zip(singles, row.T, strict=False))
        return named, series[len(names) :]

    width = len(singles) + (len(names) + 1 + model.regimes + len(interventions)) * times
    (mean, shares), (stderr, share_errors) = map(unflat, moments.result(width, gather))
    is_log = [name in model.compartments for name in names] + [True] * (len(populations) + 1)
    logs = np.append(np.zeros(len(singles), bool), np.repeat(is_log, times))
    asked = (*levels, *RANGE)
    quantiles, sums = unflat(ranks.result(asked, logs))
    for name, rows in quantiles.items():
        quantiles[name] = (np.exp(rows) if name in model.compartments else rows)[: len(levels)]
    totals = dict(zip(populations, np.exp(sums[:-1]), strict=True))
    end = str(first.dates[-1]) if model.calendar else f"t = {float(first.times[-1]):g}"
    notes = (
        population.note(total[-1, 0], total[-2, -1], total[-1, -1], end)
        for population, total in totals.items()
    )
    rounding = rounding_note(model.declaration, model.arrays)
    held_shares = zip(interventions, shares[1 + model.regimes :], strict=True)
    (ending,), (ending_stderr,) = endings.result(1, gather)
    summary = Summary(
        model=model,
        key=first.key,
        times=np.asarray(first.times),
        paths=paths,
        dt=float(first.dt),
        levels=tuple(levels),
        mean=mean,
        stderr=stderr,
        quantiles=quantiles,
        quantile_paths=paths,
        below=below,
        extinct=shares[0],
        extinct_stderr=share_errors[0],
        extinction_time=float(ending),
        extinction_time_stderr=float(ending_stderr),
        log_infected=sums[-1, : len(levels)],
        regime_share=shares[1 : 1 + model.regimes],
        populations={each.name: total[: len(levels)] for each, total in totals.items()},
        notes=tuple(filter(None, (rounding, *notes, *split_notes(first)))),
        # Pooling batches can leave a share of all paths a rounding below 1.
        active=ByName((own.name, share.round(12)) for own, share in held_shares),
        _shown=shown,
        _first=first,
    )
    return _with_groups(summary, grouped.result(levels)) if grouped and model.groups else summary


def _with_groups(totals: Summary, groups: ByGroup) -> Summary:
    order = dict.fromkeys([*series_names(totals._first), *totals._first.outputs])

    def merged(summed: ByName, own: dict[str, np.ndarray]) -> ByName:
        return ByName((name, own[name] if name in own else summed[name]) for name in order)

    return dataclasses.replace(
        totals,
        mean=merged(totals.mean, groups.mean),
        stderr=merged(totals.stderr, groups.stderr),
        quantiles=merged(totals.quantiles, groups.quantiles),
        quantile_paths=groups.quantile_paths,
        active=ByName(totals.active | groups.active),
        _totals=totals,
        notes=(*totals.notes, *share_notes(totals.model)),
        _labels=groups.labels,
    )


def batches(job: Job, paths: int) -> Iterator[Run]:
    """At least `paths` paths, in runs of one size so that they share their compiled code."""
    model, extra = job.model, len(job.readout.outputs)
    sizes = (len(job.times), len(job.times) if model.groups else 0, extra, job.dtype)
    check_group_values(job)
    request_checks.check_output(model, 1, *sizes)
    steps = float(np.sum(np.asarray(job.lengths))) / float(job.dt) + len(job.times)
    cells = math.prod(model.declaration.shape)
    size = min(
        _BATCH_BYTES // request_checks.output_bytes(model, *sizes),
        max(_BATCH_WORK / steps / cells, 1024 // cells, 2),
    )
    size = math.ceil(paths / math.ceil(paths / max(size * jax.device_count(), 1)))
    for first in range(0, paths, size):
        progress.report("simulating", first, paths)
        yield job.run(size, first)
    progress.report("simulating", paths, paths)


def summarize(
    model: Model,
    times: Times,
    *,
    key: Key | None = None,
    paths: int = 1000,
    dt: float | None = None,
    levels: Sequence[float] = LEVELS,
    below: float | None = None,
    accumulate: Sequence[str | Callable[..., ArrayLike]] = (),
    dtype: DType | None = None,
    tolerance: float | None = None,
) -> Summary:
    """Simulate in batches, and keep only means, quantiles and the probability of extinction.

    The paths are those that `simulate` gives for the same arguments, but memory does not grow with
    their number. Quantiles are exact while the paths fit in 32 MiB, and within 0.001 in
    probability beyond. Those by group have 512 MiB; if fewer than 8192 paths fit there, they are of
    those first paths, with a warning. It cannot run under a JAX transformation.

    Args:
        model: Any declared model.
        times: Increasing times or dates to save. The initial state is at `times[0]`.
        key: A JAX random key; needed if the model has noise or switching.
        paths: The number of paths.
        dt: The longest step. By default it is chosen from the model's rates.
        levels: The probabilities of the quantiles.
        below: The infected total that counts as extinct; by default a millionth of the first,
            and 0 under `[counts]`.
        accumulate: Flows and expressions to add up, as in `simulate`.
        dtype: `jnp.float32` or `jnp.float64`, if it is not to be the model's.
        tolerance: Without noise, the relative error by which steps are chosen, as in `simulate`.

    Returns:
        By name, `mean` and `stderr` of shape (times,) and `quantiles` of shape (levels, times);
        and the share of paths that are `extinct`, of shape (times,). The model's outputs are among
        the names, and one of a single number has no axis of times. The axes of the groups come
        last, and `totals` has the same for the sums over them.

    Example:
        >>> decay = jaxepi.Model(initial={"I": 100}, flows={"I ->": "0.5 * I"}, infected=["I"])
        >>> summary = jaxepi.summarize(decay, [0, 1, 2], paths=1, dt=0.01, below=50)
        >>> summary.mean["I"].round(1), summary.extinct
        (array([100. ,  60.7,  36.8]), array([0., 0., 1.]))
    """
    require(model, SUPPORTED, "summarize")
    paths = as_count(paths, "paths")
    if paths > MAX_PATHS:
        raise InputError(f"paths is {paths:,}; the limit is {MAX_PATHS:,}.")
    if not is_eager((model, times, key, dt)):
        raise InputError("summarize cannot run under jit, vmap or grad. Use simulate there.")
    if not len(levels) or not all(0 <= level <= 1 for level in levels):
        raise InputError(f"levels must be probabilities from 0 to 1, not {levels!r:.60}.")
    if below is not None:
        below = as_number(below, "below", positive=True)
    snapshots = () if model.grid else None
    job = plan(
        model,
        times,
        key=key,
        dt=dt,
        accumulate=accumulate,
        snapshots=snapshots,
        dtype=dtype,
        tolerance=tolerance,
    )
    check_events(model, job.times, paths)
    summary = reduce_runs(batches(job, paths), paths, levels, below)
    return dataclasses.replace(summary, _tolerance=tolerance)
