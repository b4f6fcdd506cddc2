"""`Comparison`: each alternative's outputs, and their differences from the baseline's."""

import os
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxepi import export
from jaxepi.analysis.alternatives import wording
from jaxepi.analysis.alternatives.contrast import Contrast
from jaxepi.analysis.alternatives.variants import with_timeline
from jaxepi.analysis.run_totals import Labels, adds_up
from jaxepi.analysis.step_check import check_step
from jaxepi.backend.tracers import is_eager
from jaxepi.backend.types import Key
from jaxepi.errors import InputError, suggest
from jaxepi.model.model import Model
from jaxepi.model.parts.axes import Axis
from jaxepi.model.parts.outputs import Output
from jaxepi.solve.readout import guarded

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure


class Curve(NamedTuple):
    """A series over the saved times, summed over space. The axes of groups come last.

    The mean is over all paths. The others are quantiles; past 64 MiB of paths, the means of the
    quantiles of batches.
    """

    mean: Float[Array, "times *groups"]
    lower: Float[Array, "times *groups"]
    median: Float[Array, "times *groups"]
    upper: Float[Array, "times *groups"]


class KeptPaths(NamedTuple):
    """What is kept of one alternative's paths."""

    numbers: dict[str, Float[Array, "paths *groups"]]
    score: Float[Array, " paths"] | None
    # Of the totals, and of the groups if they were kept.
    curves: dict[str, Curve]
    by_group: dict[str, Curve]
    # For each intervention that the state switches, the share of paths on which it holds.
    active: dict[str, Float[Array, "times *groups"]]


class Comparison(eqx.Module, export.Tabulated):
    """What `compare` returns. `comparison[alternative, output]` is a `Contrast`.

    Attributes:
        model: The baseline, with the alternatives that were compared.
        times: The saved times.
        dt: The longest step, which all alternatives share.
        key: The random key.
        level: The share of the paths that a range holds.
        is_random: Whether paths can differ.
        draws: How many draws of the parameters the paths share out; 0 if there are none.
        alternatives: Their names, with "baseline" first.
    """

    model: Model
    times: Float[Array, " times"]
    dt: Float[Array, ""]
    key: Key
    level: float = eqx.field(static=True)
    is_random: bool = eqx.field(static=True)
    draws: int = eqx.field(static=True)
    alternatives: tuple[str, ...] = eqx.field(static=True)
    _measures: tuple[Output, ...] = eqx.field(static=True)
    _axes: tuple[tuple[str, tuple[Axis, ...]], ...] = eqx.field(static=True)
    # Each alternative as it was declared, and as it was run.
    _variants: tuple[Model, ...]
    _shared: tuple[Model, ...]
    _samples: tuple[KeptPaths, ...]

    @property
    def outputs(self) -> dict[str, str]:
        """The outputs of one number, each with its kind: total, peak, peak_time or final."""
        return {output.name: output.kind for output in self._measures if not output.is_series}

    @property
    def curves(self) -> tuple[str, ...]:
        """The outputs that are series, and the series that the other outputs are read from."""
        return tuple(output.name for output in self._measures if output.is_series)

    @property
    def paths(self) -> int:
        name, values = next(iter(self._samples[0].numbers.items()))
        return values.shape[-1 - len(self.groups(name))]

    def groups(self, name: str) -> Labels:
        """The last axes of an output or a curve, in order, each with the labels of its groups."""
        if name not in (known := (*self.outputs, *self.curves)):
            raise InputError(f"there is no output '{name}'. {suggest(str(name), known)}")
        return {axis.name: axis.labels for axis in dict(self._axes)[name] if axis.labels}

    def _adds_up(self, name: str) -> bool:
        return adds_up(with_timeline(self.model, outputs=self._measures), name)

    def _sample(self, alternative: str) -> KeptPaths:
        if alternative not in self.alternatives:
            hint = suggest(str(alternative), self.alternatives)
            raise InputError(f"there is no alternative '{alternative}'. {hint}")
        return self._samples[self.alternatives.index(alternative)]

    def __getitem__(self, names: tuple[str, str]) -> Contrast:
        if not isinstance(names, tuple) or len(names) != 2:
            example = f"{self.alternatives[1]!r}, {next(iter(self.outputs))!r}"
            raise InputError(f"give an alternative and an output, as in comparison[{example}].")
        pair, name = (self._sample(names[0]), self._samples[0]), names[1]
        if name not in self.outputs:
            hint = "Use .curve()." if name in self.curves else suggest(str(name), self.outputs)
            raise InputError(f"there is no output of one number called '{name}'. {hint}")
        output = next(output for output in self._measures if output.name == name)
        values, baseline = (guarded(self._shared[0], output, own.numbers[name]) for own in pair)
        scores = (pair[0].score, pair[1].score)
        groups = (self.groups(name), self._adds_up(name))
        return Contrast(values, baseline, *groups, scores, self.level, self.is_random, self.draws)

    def curve(self, alternative: str, name: str, *, total: bool = False) -> Curve:
        """One of `curves` in an alternative: `mean`, `lower`, `median` and `upper`, by time.

        With groups it is by group too, unless it is that of each path's `total` over them.
        """
        if name not in self.curves:
            raise InputError(f"there is no curve '{name}'. {suggest(str(name), self.curves)}")
        sample = self._sample(alternative)
        if total or not self.groups(name):
            return sample.curves[name]
        if name not in sample.by_group:
            raise InputError(
                f"the paths of '{name}' by group were too large to keep. Ask for total=True, or "
                "compare at fewer times."
            )
        return sample.by_group[name]

    def active(self, alternative: str) -> dict[str, Float[Array, "times *groups"]]:
        """For each intervention that the state switches, the share of paths on which it holds."""
        return self._sample(alternative).active

    def describe(self, alternative: str, output: str) -> str:
        """In words: "deaths averted: 1,240 (90 % of paths: 800 to 1,700)"."""
        return wording.sentence(self, alternative, output)

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences about peaks that the run ended too soon to see, and shares that were added."""
        return wording.notes(self)

    def step_error(self) -> float:
        """The largest relative error that the step causes in a compartment's mean.

        It simulates a few paths of each alternative again, at the step and at half of it, and warns
        above 2 %.
        """
        times, dt = np.asarray(self.times), float(self.dt)
        plain = (with_timeline(model, outputs=()) for model in self._shared)
        return max(check_step(model, times, self.key, dt) for model in plain)

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each alternative, output and group: its mean, difference, errors, ranges."""
        return export.comparison_table(self)

    def to_xarray(self) -> "xr.Dataset":
        """Variables such as `deaths_difference` by alternative and group, and the curves."""
        return export.comparison_dataset(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table as a `.csv` file, or the dataset with the scenario as `.nc`."""
        export.save_comparison(self, path)

    def plot(self, title: str = "") -> "Figure":
        """The alternatives' curves over one another, and their outputs side by side."""
        return export.plot_comparison(self, title)

    def __repr__(self) -> str:
        if not is_eager(self) or self.times.ndim > 1:
            return f"Comparison(of {', '.join(self.alternatives)})"
        lines = [f"Comparison({wording.extent(self)})"]
        for name in self.alternatives:
            lines += [name, *(f"  {self.describe(name, output)}" for output in self.outputs)]
        return "\n".join([*lines, *self.notes])
