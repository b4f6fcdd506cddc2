"""`Policy`: what `optimize` and `eliminate` return."""

import os
from typing import TYPE_CHECKING

import equinox as eqx
from jaxtyping import Array, Bool, Float

from jaxepi import export
from jaxepi.analysis.threshold.result import Threshold
from jaxepi.backend.tracers import is_concrete
from jaxepi.model.model import Model
from jaxepi.policy.constant.cost import LongRunCost
from jaxepi.policy.constant.landscape import landscape
from jaxepi.policy.threshold_function import Growth

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure


class Policy(eqx.Module, export.Tabulated):
    """Constant controls, and what they cost in the long run on fresh random numbers.

    Attributes:
        controls: The value of each control; one for each regime or group if it is `per_regime` or
            `per_group`.
        cost: The mean cost per unit of time; `stderr` is its standard error, or 0 if exact.
        baseline: The same for doing nothing, which leaves the parameters as they were declared.
        spent: The mean per unit of time of each expression that has a budget.
        threshold: λ under this policy, or None for a model that has none.
        on_threshold: Whether the policy is only just enough to end the disease.
        method: "exact" or "monte-carlo": how the search found the cost.
        converged: Whether the search came to rest.
        interrupted: Whether Ctrl-C cut the search short.
        model: The model under this policy.
    """

    controls: dict[str, Array]
    cost: Float[Array, ""]
    stderr: Float[Array, ""]
    baseline: Float[Array, ""]
    baseline_stderr: Float[Array, ""]
    spent: dict[str, Array]
    spent_stderr: dict[str, Array]
    threshold: Threshold | None
    on_threshold: Bool[Array, ""]
    method: str = eqx.field(static=True)
    converged: Bool[Array, ""]
    interrupted: bool = eqx.field(static=True)
    model: Model
    _problem: LongRunCost
    _growth: Growth | None
    _point: Array
    _fades: bool = eqx.field(static=True)

    def groups(self, name: str) -> dict[str, tuple[str, ...]]:
        """The axes of `controls[name]`, in order, each with the labels of its groups."""
        return self._problem.controls.groups(name)

    def to_xarray(self) -> "xr.Dataset":
        """The controls, with the labels of their groups. The costs are attributes."""
        return export.policy_dataset(self, self._problem.controls, self.model)

    def to_pandas(self) -> "pd.DataFrame":
        """A column for each control, and a row for each regime and group."""
        return export.policy_table(self, self._problem.controls, self.model)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the controls to a `.csv` or `.nc` (NetCDF) file, which `read_result` opens."""
        export.save_policy(self, self._problem.controls, self.model, path)

    def plot(self) -> "Figure":
        """The cost over the first two controls, or the only one, with λ = 0 and the optimum.

        Controls by group that have more than two values in all are drawn group by group.
        """
        if (controls := self._problem.controls).grouped and controls.size > 2:
            return export.plot_policy_by_group(controls, self.controls, float(self.cost))
        grid = landscape(self._problem, self._growth, self._point, self._fades)
        return export.plot_landscape(grid, float(self.cost))

    def __repr__(self) -> str:
        if not is_concrete(self) or self.cost.ndim:
            return f"Policy({', '.join(self.controls)}, shape {self.cost.shape}, {self.method})"
        error = f" ± {self.stderr:.2g}" if self.stderr else ""
        growth = "" if self.threshold is None else f", λ = {self.threshold.value:.4g}"
        doubt = "" if self.converged else ", not converged"
        return (
            f"Policy({self._problem.controls.describe(self.controls)}, cost {self.cost:.7g}{error} "
            f"against {self.baseline:.6g}{growth}, {self.method}{doubt})"
        )
