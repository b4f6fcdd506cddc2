"""`Run`: a simulated ensemble, labelled by compartment."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxepi import export
from jaxepi.backend.multi_host import to_numpy
from jaxepi.backend.tracers import is_concrete, refusing_derivative
from jaxepi.backend.types import Key
from jaxepi.errors import InputError, suggest
from jaxepi.expr.parser import normalise
from jaxepi.expr.symbols import TIME
from jaxepi.model.flow import names_flow
from jaxepi.model.model import Model
from jaxepi.model.parts.axes import Axis
from jaxepi.model.parts.hidden import belief_name
from jaxepi.model.scope import Scope
from jaxepi.numerics.score_mean import score_mean, score_terms
from jaxepi.solve.equations.flow_field import lifted_log, unlift
from jaxepi.solve.readout import guarded

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure


class Lifted(NamedTuple):
    """Values times 2**lift, with one lift for each path and time."""

    value: Array
    lift: Array | None
    # Of whole people in float32: what the value lacks.
    rest: Array | None = None

    def _lift(self) -> Array | None:
        if self.lift is None:
            return None
        return self.lift.reshape(self.lift.shape + (1,) * (self.value.ndim - self.lift.ndim))

    def true(self) -> Array:
        if self.rest is None:
            return _unlift(self.value, self._lift())
        if jax.dtypes.canonicalize_dtype(np.float64) == np.float64:
            return self.value.astype(np.float64) + self.rest
        if is_concrete(self) and (rest := to_numpy(self.rest)).any():
            # JAX has no type that holds them.
            return cast(Array, to_numpy(self.value).astype(np.float64) + rest)
        return jnp.asarray(self.value)

    def log(self) -> Array:
        return _lifted_log(self.value, self._lift())


_unlift, _lifted_log = jax.jit(unlift), jax.jit(lifted_log)


def incidence_key(flow: str) -> str:
    return f"incidence({flow})"


class Record(NamedTuple):
    """What a simulation saved. Every array starts with the axes (paths, times)."""

    series: dict[str, Lifted]
    totals: dict[str, Lifted]
    regime: Array | None
    belief: Array | None
    signal: Array | None
    # By symbol, the interventions that the state switches.
    switches: dict[str, Array]
    status: Array
    # By symbol, the factor that each walk has reached.
    walks: dict[str, Array]
    # Under `[counts]` in float32, the totals of flows so far.
    exact: dict[str, Lifted]
    # Under `[counts]`, the time since which nobody has been infected.
    free_since: Array | None


class Run(eqx.Module, export.Tabulated):
    """The paths of a simulation.

    `run["I"]` has shape (paths, times), followed by the axes of the groups or the grid. Flows and
    expressions that `simulate` was asked to accumulate are looked up in the same way, as in
    `run["S -> I"]`, and count from the first time. So are the model's outputs; one of a single
    number, such as a peak, has the shape (paths,).

    Attributes:
        model: The model that was simulated.
        times: The saved times.
        snapshots: The times at which a spatial run kept whole fields; otherwise `times`.
        dt: The longest step that was allowed, as given or as chosen.
        key: The random key.

    Example:
        >>> model = jaxepi.Model(initial={"I": 8}, flows={"I ->": "log(2) * I"})
        >>> run = jaxepi.simulate(model, [0, 1, 2], accumulate=["I ->"])
        >>> np.round(run["I"], 2).tolist(), np.round(run.mean("I ->"), 2).tolist()
        ([[8.0, 4.0, 2.0]], [0.0, 4.0, 6.0])
    """

    model: Model
    times: Float[Array, " times"]
    snapshots: Float[Array, " snapshots"]
    dt: Float[Array, ""]
    key: Key
    _record: Record
    _numbers: dict[str, Array]
    _score: Array | None
    _accumulated: tuple[str, ...] = eqx.field(static=True)
    _axes: tuple[tuple[str, tuple[Axis, ...]], ...] = eqx.field(static=True, default=())
    # Whether what is read from it goes into a mean that has the score.
    _is_averaged: bool = eqx.field(static=True, default=False)

    @property
    def names(self) -> tuple[str, ...]:
        """The compartments, then whatever was accumulated, then the outputs that are series."""
        return self.model.compartments + self._accumulated

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the model's outputs."""
        return tuple(output.name for output in self.model.declaration.timeline.outputs)

    @property
    def dates(self) -> np.ndarray:
        """The saved times as `datetime64`: in days if each is the start of one, else in minutes."""
        if (calendar := self.model.calendar) is None:
            raise InputError("the model has no [calendar], so its times are not dates.")
        return calendar.dates(self.times)

    @property
    def paths(self) -> int:
        return self._record.status.shape[-2]

    def _find(self, name: str) -> str:
        if not isinstance(name, str):
            raise InputError(f'a run is indexed by name, as in run["I"][0], not by {name!r}.')
        known = (*self._record.series, *self._numbers)
        if name in known or (name := normalise(name)) in known:
            return name
        if names_flow(name):
            name = self.model.flows[self.model.declaration.flow_index(name)].name
            if name in self.names:
                return name
            raise InputError(f'the flow was not counted. Simulate with accumulate=["{name}"].')
        raise InputError(f"the run has no '{name}'. {suggest(name, known)}")

    def groups(self, name: str) -> dict[str, tuple[str, ...]]:
        """The last axes of `run[name]`, in order, each with the labels of its groups."""
        axes = dict(self._axes).get(self._find(name), ())
        return {axis.name: axis.labels for axis in axes if axis.labels}

    def __getitem__(self, name: str) -> Float[Array, "paths times *axes"]:
        return self._lifted(name, self._record.series).true()

    def _guarded(self, value: Array) -> Array:
        """`value`, which refuses the derivative of 0 that whole people have on a single path."""
        if not self.model.declaration.counts or self._is_averaged or is_concrete(self._score):
            return value
        reason = (
            "a path of whole people has no derivative; only a mean has. Use run.mean(name), or "
            'give run.expectation a function, such as lambda run: run["I"] > 0.'
        )
        return value + refusing_derivative(self._score, reason).sum()

    def _lifted(self, name: str, series: dict[str, Lifted]) -> Lifted:
        found = self._unguarded(name, series)
        return found._replace(value=self._guarded(found.value))

    def _unguarded(self, name: str, series: dict[str, Lifted]) -> Lifted:
        if (name := self._find(name)) not in self._numbers:
            return series[name]
        output = self.model.declaration.timeline.outputs[self.outputs.index(name)]
        value = guarded(self.model, output, self._numbers[name])
        is_summed = series is self._record.totals and output.by
        if name in self._record.exact and not is_summed:
            last = -1 - len(self.groups(name))
            return jax.tree.map(lambda part: part.take(-1, last), self._record.exact[name])
        if series is self._record.totals and output.by:
            if not output.has_total:
                raise InputError(f"the groups peak at different times, so '{name}' has no total.")
            value = value.sum(tuple(range(-len(output.by), 0)))
        return Lifted(value, None)

    def incidence(self, flow: str) -> Float[Array, "paths times *axes"]:
        """The people who moved along a flow since the saved time before; 0 at the first.

        It is counted by itself, so it stays accurate where the difference of `run[flow]` is lost
        in rounding, as late in a large epidemic in float32.

        Args:
            flow: A flow that `simulate` was asked to accumulate, such as "S -> I".

        Returns:
            An array of the shape of `run[flow]`.

        Example:
            >>> model = jaxepi.Model(initial={"I": 8}, flows={"I ->": "log(2) * I"})
            >>> run = jaxepi.simulate(model, [0, 1, 2], accumulate=["I ->"])
            >>> np.round(run.incidence("I ->"), 2).tolist()
            [[0.0, 4.0, 2.0]]
        """
        if (key := incidence_key(self._find(flow))) not in self._record.series:
            raise InputError(
                f"incidence is that of a flow such as \"S -> I\", and '{flow}' is none."
            )
        return self._lifted(key, self._record.series).true()

    def log(self, name: str) -> Float[Array, "paths times *axes"]:
        """The natural logarithm, which stays accurate far below the smallest float."""
        return self._lifted(name, self._record.series).log()

    def total(self, name: str) -> Float[Array, "paths times"]:
        """The sum over the groups or the integral over space; without either, the value itself."""
        return self._lifted(name, self._record.totals or self._record.series).true()

    def log_total(self, name: str) -> Float[Array, "paths times"]:
        """The logarithm of `total`, accurate as `log` is."""
        return self._lifted(name, self._record.totals or self._record.series).log()

    @property
    def regime(self) -> Int[Array, "paths times"]:
        """The regime at each saved time; 0 throughout without switching."""
        regime = self._record.regime
        return jnp.zeros_like(self._record.status) if regime is None else regime

    def active(self, intervention: str) -> Bool[Array, "paths times"]:
        """Whether an intervention holds at each saved time.

        Args:
            intervention: Its name in `[interventions]`.

        Returns:
            An array of shape (paths, times), and then the groups if it is switched by group.

        Example:
            >>> model = jaxepi.Model(
            ...     initial={"I": 1}, flows={"I ->": "g * I"}, parameters={"g": 1},
            ...     interventions={"care": {"from": 1, "to": 2, "scale": {"g": 2}}},
            ... )
            >>> jaxepi.simulate(model, [0, 1, 2]).active("care").tolist()
            [[False, True, False]]
        """
        known = {own.name: own for own in self.model.declaration.timeline.interventions}
        if intervention not in known:
            raise InputError(
                f"there is no intervention '{intervention}'. {suggest(intervention, known)}"
            )
        if known[intervention].switch in self._record.switches and self.model.groups:
            is_enabled = self.model.scope(0)(known[intervention].enabled) > 0
            return self._record.switches[known[intervention].switch] & is_enabled
        return jnp.broadcast_to(saved_scope(self)(known[intervention].is_on) > 0, self.regime.shape)

    @property
    def rt(self) -> Float[Array, "paths times"]:
        """The next-generation number at each saved state, with the rates of that moment."""
        return export.effective_reproduction(self)

    @property
    def belief(self) -> Float[Array, "paths times regimes"]:
        """The Wonham filter's probability of each regime."""
        return self._filtered(self._record.belief)

    @property
    def signal(self) -> Float[Array, "paths times"]:
        """The cumulative signal y that the filter saw."""
        return self._filtered(self._record.signal)

    def _filtered(self, value: Array | None) -> Array:
        if value is None:
            raise InputError("this run carried no filter. Simulate jaxepi.filtered(model).")
        return value

    @property
    def status(self) -> Int[Array, " paths"]:
        """0 for a path that succeeded. A path that failed is NaN from then on.

        Outside `jit`, `simulate` raises an error that names the cause instead.
        """
        return self._record.status[..., -1]

    @property
    def extinction_time(self) -> Float[Array, " paths"]:
        """Under `[counts]`, when the last infected person was gone; infinite if one is left.

        It is the time of that event or the end of that step, wherever the saved times lie. If the
        infection is brought in again, the latest extinction counts.
        """
        return self._free_since()[..., -1]

    @property
    def extinct(self) -> Bool[Array, "paths times"]:
        """Under `[counts]`, whether nobody is infected at each saved time."""
        return jnp.isfinite(self._free_since())

    def _free_since(self) -> Array:
        if (since := self._record.free_since) is None:
            raise InputError(
                "only whole people die out. Give the model [counts] and `infected`, or use "
                "summarize(..., below=...) for the share of paths below a level."
            )
        return self._guarded(jnp.where(self._record.status == 0, since, jnp.nan))

    def _averaged(self, values: "OfPaths") -> Array:
        if not isinstance(values, str) and not callable(values):
            return values
        run = dataclasses.replace(self, _is_averaged=True)
        found = run[values] if isinstance(values, str) else values(run)
        return found if jnp.issubdtype(found.dtype, jnp.floating) else found.astype(self.dt.dtype)

    def expectation(self, values: "OfPaths") -> Float[Array, "*shape"]:
        """The mean over paths of any function of the run, with an unbiased derivative.

        It equals `values.mean(axis=0)`. Its derivative also counts what no single path can show:
        the effect of the rates on which regime comes next, and under `[counts]` on every draw.

        Args:
            values: An array computed from this run, with its paths as the first axis; a function
                from the run to one; or a name. A derivative under `[counts]` needs the function
                or the name.

        Returns:
            The mean, of shape `values.shape[1:]`.
        """
        return score_mean(self._averaged(values), self._score)

    def contributions(self, values: "OfPaths") -> Float[Array, "paths *shape"]:
        """Each path's term in `expectation`, from which a derivative gets its standard error.

        The terms equal the values. The mean of their derivatives is that of `expectation`, and
        their standard deviation over √paths is its standard error.

        Args:
            values: As for `expectation`.

        Returns:
            An array with the paths as its first axis.

        Example:
            >>> model = jaxepi.Model(
            ...     initial={"I": 9}, flows={"I ->": "g * I"}, parameters={"g": 1}, counts="exact"
            ... )
            >>> def left(g):
            ...     run = jaxepi.simulate(
            ...         model.replace(g=g), [0, 1], key=jax.random.key(0), paths=400, dt=1
            ...     )
            ...     return run.contributions("I")[:, -1]
            >>> slopes = jax.jacfwd(left)(1.0)
            >>> bool(abs(slopes.mean() + 9 / np.e) < 4 * slopes.std() / 400**0.5)
            True
        """
        return score_terms(self._averaged(values), self._score)

    def mean(self, name: str) -> Float[Array, "times *axes"]:
        """The mean over the paths."""
        return self.expectation(name)

    def stderr(self, name: str) -> Float[Array, "times *axes"]:
        """The standard error of `mean`; NaN for a single path."""
        return self[name].std(axis=0, ddof=1) / self.paths**0.5

    def quantiles(
        self, name: str, levels: float | Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95)
    ) -> Float[Array, "..."]:
        """Quantiles over the paths, with `levels` as the first axis."""
        return jnp.quantile(self[name], jnp.asarray(levels), axis=0)

    def to_xarray(self) -> "xr.Dataset":
        """Every series, with labelled axes, and the scenario and version as attributes."""
        return export.run_dataset(self)

    def to_pandas(self) -> "pd.DataFrame":
        """A long table: one row for each path and time, and one column for each series."""
        return export.run_table(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a `.csv` or `.nc` (NetCDF) file, which records the scenario, seed and version."""
        export.save(self, path)

    def plot(self) -> "Figure":
        """Outputs, new infections, Rt and the compartments: median, bands and a few paths."""
        return export.plot_run(self)

    def __repr__(self) -> str:
        return f"Run({self.paths} paths, {self.times.shape[-1]} times, of {', '.join(self.names)})"


OfPaths = Float[Array, "paths *shape"] | Callable[[Run], Array] | str


def saved_scope(run: Run) -> Scope:
    """Evaluates expressions without compartments at every saved time, as (paths, times)."""
    record, dtype = run._record, run.times.dtype  # pyright: ignore[reportPrivateUsage]
    symbols = {
        name: value.astype(dtype) for name, value in (record.switches | record.walks).items()
    }
    if record.belief is not None:
        symbols |= {belief_name(k): record.belief[..., k] for k in range(run.model.regimes)}
    return run.model.scope(run.regime).at(symbols | {TIME: run.times})
