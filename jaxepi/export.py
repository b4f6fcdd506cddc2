"""The one way up the layers: a result's `plot()`, `save()` and `to_*()` find their work here.

It is imported by name when it is called, so the mathematics loads neither matplotlib nor pandas.
"""

from __future__ import annotations

import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Generic, TypeVar

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    import xarray as xr
    from arviz import InferenceData
    from jaxtyping import Array
    from matplotlib.figure import Figure


Product = TypeVar("Product")


class Exporter(Generic[Product]):
    """A function of `jaxepi.plot` or `jaxepi.io`, given as "module:name"."""

    def __init__(self, address: str) -> None:
        self.address = address

    def load(self) -> Callable[..., Product]:
        module, name = self.address.split(":")
        return getattr(importlib.import_module(f"jaxepi.{module}"), name)

    def __call__(self, *arguments: object) -> Product:
        return self.load()(*arguments)


read_time_table: Exporter[tuple[np.ndarray, np.ndarray]] = Exporter("io.time_table:read_time_table")
read_group_labels: Exporter[list[str]] = Exporter("io.group_files:read_group_labels")
read_group_values: Exporter[np.ndarray] = Exporter("io.group_files:read_group_values")
effective_reproduction: Exporter[Array] = Exporter("analysis.threshold.effective:rt")
save_model: Exporter[None] = Exporter("io.scenario:save_model")
save: Exporter[None] = Exporter("io.results:save")
save_posterior: Exporter[None] = Exporter("io.posteriors:save_posterior")
posterior_tree: Exporter[xr.DataTree] = Exporter("io.posteriors:posterior_tree")
posterior_for_arviz: Exporter[InferenceData] = Exporter("io.posteriors:posterior_for_arviz")
hub_table: Exporter[pd.DataFrame] = Exporter("io.forecasts:hub_table")
save_hub_table: Exporter[None] = Exporter("io.forecasts:save_hub_table")
backtest_table: Exporter[pd.DataFrame] = Exporter("io.forecasts:backtest_table")
save_backtest: Exporter[None] = Exporter("io.forecasts:save_backtest")
save_comparison: Exporter[None] = Exporter("io.comparisons:save_comparison")
comparison_table: Exporter[pd.DataFrame] = Exporter("io.comparisons:comparison_table")
comparison_dataset: Exporter[xr.Dataset] = Exporter("io.comparisons:comparison_dataset")
save_policy: Exporter[None] = Exporter("io.policies:save_policy")
policy_table: Exporter[pd.DataFrame] = Exporter("io.policies:policy_table")
policy_dataset: Exporter[xr.Dataset] = Exporter("io.policies:policy_dataset")
run_table: Exporter[pd.DataFrame] = Exporter("io.results:run_table")
run_dataset: Exporter[xr.Dataset] = Exporter("io.results:run_dataset")
summary_table: Exporter[pd.DataFrame] = Exporter("io.results:summary_table")
summary_dataset: Exporter[xr.Dataset] = Exporter("io.results:summary_dataset")

plot_backtest: Exporter[Figure] = Exporter("plot.forecast:plot_backtest")
plot_beliefs: Exporter[Figure] = Exporter("plot.hidden:plot_beliefs")
plot_comparison: Exporter[Figure] = Exporter("plot.compare:plot_comparison")
plot_convergence: Exporter[Figure] = Exporter("plot.density:plot_convergence")
plot_critical: Exporter[Figure] = Exporter("plot.policy:plot_critical")
plot_density: Exporter[Figure] = Exporter("plot.density:plot_density")
plot_diagram: Exporter[Figure] = Exporter("plot.diagram:plot_diagram")
plot_elasticities: Exporter[Figure] = Exporter("plot.elasticity:plot_elasticities")
plot_feedback: Exporter[Figure] = Exporter("plot.feedback:plot_feedback")
plot_fields: Exporter[Figure] = Exporter("plot.space:plot_fields")
plot_fit: Exporter[Figure] = Exporter("plot.fit:plot_fit")
plot_guesses: Exporter[Figure] = Exporter("plot.hidden:plot_guesses")
plot_landscape: Exporter[Figure] = Exporter("plot.policy:plot_landscape")
plot_policy_by_group: Exporter[Figure] = Exporter("plot.policy:plot_by_group")
plot_projection: Exporter[Figure] = Exporter("plot.forecast:plot_projection")
plot_run: Exporter[Figure] = Exporter("plot.ensemble:plot_run")
plot_schedule: Exporter[Figure] = Exporter("plot.policy_schedule:plot_schedule")
plot_summary: Exporter[Figure] = Exporter("plot.ensemble:plot_summary")
plot_posterior: Exporter[Figure] = Exporter("plot.posterior:plot_posterior")
plot_sweep: Exporter[Figure] = Exporter("plot.sweep:plot_sweep")
model_html: Exporter[str | None] = Exporter("plot.notebook:model_html")
result_html: Exporter[str | None] = Exporter("plot.notebook:result_html")


class Tabulated:
    """A result that shows a small table in a notebook."""

    def _repr_html_(self) -> str | None:
        return result_html(self)
