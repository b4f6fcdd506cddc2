"""`Schedule`: what `schedule` returns."""

import dataclasses
import datetime
import math
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxepi import export
from jaxepi.backend.tracers import is_concrete
from jaxepi.errors import InputError
from jaxepi.model.parts.calendar import Date, without_dates
from jaxepi.model.parts.group_values import in_order
from jaxepi.model.read_entry import as_table, located
from jaxepi.policy.controls import with_values
from jaxepi.policy.interval_integrals import Horizon
from jaxepi.policy.scheduled.cost import ScheduleCost

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

_PLOTTED_TIMES = 200


class Schedule(eqx.Module, export.Tabulated):
    """Controls for each interval of a horizon, and what they cost on fresh random numbers.

    Attributes:
        times: The ends of the intervals, from 0 to `until`.
        controls: For each control its values, of shape (intervals,), (intervals, regimes) or
            (intervals, *groups). One that is in `held` has the same value in every interval.
        cost: The expected total cost, or its CVaR; `stderr` is its standard error.
        baseline: The same for doing nothing, which leaves the parameters as they were declared.
        spent: The expected total of each expression that has a budget.
        converged: Whether the search came to rest within the budget.
        interrupted: Whether Ctrl-C cut the search short.
    """

    times: Float[Array, " intervals+1"]
    controls: dict[str, Array]
    cost: Float[Array, ""]
    stderr: Float[Array, ""]
    baseline: Float[Array, ""]
    baseline_stderr: Float[Array, ""]
    spent: dict[str, Array]
    spent_stderr: dict[str, Array]
    converged: Bool[Array, ""]
    interrupted: bool = eqx.field(static=True)
    _problem: ScheduleCost
    _idle: tuple[Horizon, dict[str, Array]]

    @property
    def held(self) -> dict[str, Array]:
        """The one value of each control that says when, or that sets only the initial state."""
        axis = self.times.ndim - 1
        return {name: self.controls[name].take(0, axis) for name in self._problem.held}

    @property
    def dates(self) -> np.ndarray | None:
        """`times` as `datetime64`; None without a calendar."""
        calendar = self._problem.horizon.model.calendar
        return calendar and calendar.dates(self.times)

    @property
    def control_dates(self) -> dict[str, datetime.date | list]:
        """For each held control that is a date, the day on which it falls; by group, a list."""
        calendar, dated = self._problem.horizon.model.calendar, self._problem.controls.dated
        if calendar is None or self.cost.ndim:
            return {}
        grouped = self._problem.controls.per_group
        return {
            name: jax.tree.map(calendar.date_of, time.tolist())
            for name, time in self.held.items()
            if name in dated and (name in grouped or not time.ndim)
        }

    def groups(self, name: str) -> dict[str, tuple[str, ...]]:
        """The last axes of `controls[name]`, in order, each with the labels of its groups."""
        return self._problem.controls.groups(name)

    def cost_of(
        self, controls: Mapping[str, ArrayLike | Date | str], *, key: Array | None = None
    ) -> Array:
        """What the search minimises, for other values of some controls. It is differentiable.

        It simulates as many paths as the search did, and the same ones for the same `key`.

        Args:
            controls: By name, a number, a date, or values in the shape of that entry of `controls`.
                Values by group, as a list or by label, hold in all intervals.
            key: The random key; by default the one that the result was measured with.

        Returns:
            The cost, a single number.
        """
        values, problem = dict(self.controls), self._problem
        groups, by = problem.horizon.model.declaration.groups, problem.controls.per_group
        for name, value in as_table(controls, "controls", self.controls).items():
            with located(f"controls, {name}"):
                value = without_dates(value, problem.horizon.model.calendar)
                if isinstance(value, Mapping) and groups and name in by:
                    value = in_order(value, groups.dimensions(by[name]))
            value, shape = jnp.asarray(value, self.times.dtype), values[name].shape
            if value.shape not in (shape, (), shape[1:] if name in by else ()):
                raise InputError(f"controls, {name}: give one number or the shape {shape}.")
            values[name] = value = jnp.broadcast_to(value, shape)
            if name in problem.held and is_concrete(value) and np.ptp(np.asarray(value), 0).any():
                raise InputError(
                    f"controls, {name}: it says when, or sets the start, so give one number."
                    if name not in by
                    else f"controls, {name}: it holds throughout, so give one value for each group."
                )
        key = problem.key if key is None else key
        return problem.judge(problem.horizon.run(values, key, problem.paths))[0]

    def to_xarray(self) -> "xr.Dataset":
        """The controls, by the `time` at which an interval starts and by the labels of groups.

        One that is `held` has no axis of time. The costs are attributes.
        """
        return export.policy_dataset(self, self._problem.controls, self._problem.horizon.model)

    def to_pandas(self) -> "pd.DataFrame":
        """A column for each control, and a row for each interval, regime and group."""
        return export.policy_table(self, self._problem.controls, self._problem.horizon.model)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the controls to a `.csv` or `.nc` (NetCDF) file, which `read_result` opens."""
        export.save_policy(self, self._problem.controls, self._problem.horizon.model, path)

    def plot(self) -> "Figure":
        """The schedule, above the epidemic with and without it."""
        problem = self._problem
        courses = [self._course(problem.horizon, self.controls), self._course(*self._idle)]
        model = with_values(problem.horizon.model, {n: v[0] for n, v in self.controls.items()})
        return export.plot_schedule(self, problem.controls, model, *courses)

    def _course(self, horizon: Horizon, values: dict[str, Array]) -> Array | None:
        parts = math.ceil(_PLOTTED_TIMES / horizon.intervals)
        fine = dataclasses.replace(horizon, intervals=parts * horizon.intervals, keeps_course=True)
        values = {name: jnp.repeat(value, parts, axis=0) for name, value in values.items()}
        return fine.run(values, self._problem.key, self._problem.paths).course

    def __repr__(self) -> str:
        what = f"{', '.join(self.controls)} in {self.times.shape[-1] - 1} intervals"
        if not is_concrete(self) or self.cost.ndim:
            return f"Schedule({what})"
        stepwise = ", ".join(name for name in self.controls if name not in self.held)
        parts = [f"{stepwise} in {len(self.times) - 1} intervals"] if stepwise else []
        parts += (
            [self._problem.controls.describe(self.held, self.control_dates)] if self.held else []
        )
        return (
            f"Schedule({', '.join(parts)}, cost={self.cost:.6g}, stderr={self.stderr:.2g}, "
            f"baseline={self.baseline:.6g}, converged={bool(self.converged)})"
        )
