"""`long_run`: the stationary means of compartments, flows and expressions."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi import export
from jaxepi.analysis.averages import refinement
from jaxepi.analysis.averages.request import (
    FAILURES,
    Request,
    check_method,
    check_pulled,
    check_repeats,
    checked_request,
    rates_of,
)
from jaxepi.analysis.averages.time_average import Averages, axes_in, counted_in
from jaxepi.analysis.disease_free.failure import Failure
from jaxepi.analysis.disease_free.pulses import timing
from jaxepi.analysis.long_run import exact
from jaxepi.analysis.long_run.course import course_of, people_of
from jaxepi.analysis.long_run.start import first_plan, shifted
from jaxepi.analysis.threshold import exact as exact_threshold
from jaxepi.analysis.threshold import quadrature
from jaxepi.backend.tracers import computed_now, is_concrete
from jaxepi.backend.types import Numeric
from jaxepi.errors import AccuracyWarning, InputError, suggest
from jaxepi.expr.algebra import at_zero
from jaxepi.expr.graph import ZERO, Expr, symbol
from jaxepi.expr.parser import normalise
from jaxepi.model.features import (
    GROUPED,
    SHAKEN,
    TIMELINE,
    Feature,
    require,
)
from jaxepi.model.flow import Flow, names_flow, split_arrow
from jaxepi.model.model import Model
from jaxepi.model.parts.axes import Axis
from jaxepi.model.read_entry import located
from jaxepi.model.reading.group_checks import check_axes
from jaxepi.model.regime_law import regime_law
from jaxepi.solve.counts.request import warn_of_rounding

METHODS = ("exact", "monte-carlo")
_TOLERANCE = 2e-3
WELL_MIXED = Feature.NOISE | Feature.SWITCHING | Feature.HIDDEN | Feature.BELIEF | Feature.TIME
SUPPORTED = WELL_MIXED | TIMELINE | SHAKEN | GROUPED
_OF_MEANS = SUPPORTED | Feature.COUNTS | Feature.SPACE


def _spelt(name: str, known: Mapping[str, Array]) -> str:
    wanted = name if name in known else normalise(str(name))
    if wanted not in known and names_flow(wanted):
        wanted = Flow(*split_arrow(wanted), ZERO).name
    if wanted not in known:
        raise InputError(
            f"there is no mean of '{name}'. {suggest(wanted, known)} "
            "Ask for others with expressions=[...]."
        )
    return wanted


class _ByName(dict[str, Array]):
    """Takes any spelling of a flow, and suggests the nearest name."""

    def __missing__(self, name: str) -> Array:
        return self[_spelt(name, self)]


jax.tree_util.register_pytree_node(
    _ByName,
    lambda table: (tuple(table.values()), tuple(table)),
    lambda names, values: _ByName(zip(names, values, strict=True)),
)


class LongRun(eqx.Module, export.Tabulated):
    """Long-run time averages, by the name of a compartment, a flow ("S -> I") or an expression.

    Attributes:
        mean: The averages. Under a JAX transformation they are NaN where the model has none.
            One that differs by group is an array, whose labels `groups` gives.
        stderr: Their standard errors, with those of the step and the burn-in; 0 if exact.
        method: "exact" or "monte-carlo".
        converged: Whether the tolerance was met and `stderr` can be trusted.
        details: The `paths`, `until` and `dt` of a simulation.
    """

    mean: dict[str, Float[Array, "*groups"]]
    stderr: dict[str, Float[Array, "*groups"]]
    method: str = eqx.field(static=True)
    converged: Bool[Array, ""]
    details: dict[str, Array]
    _axes: tuple[tuple[Axis, ...], ...] = eqx.field(static=True, default=())

    def groups(self, name: str) -> dict[str, tuple[str, ...]]:
        """The axes of `mean[name]`, in order, each with the labels of its groups."""
        axes = dict(zip(self.mean, self._axes, strict=False)).get(_spelt(name, self.mean), ())
        return {axis.name: axis.labels for axis in axes}

    def __repr__(self) -> str:
        if np.ndim(self.converged) or not is_concrete(self):
            return f"LongRun(shape {np.shape(self.converged)}, {self.method})"
        width = max(map(len, self.mean))
        lines = [f"LongRun({self.method}{'' if self.converged else ', not converged'})"]
        for name, mean in self.mean.items():
            if axes := self.groups(name):
                low, high = np.min(mean), np.max(mean)
                text = f"{low:.6g} to {high:.6g}, by {' and '.join(axes)}"
            else:
                stderr = float(self.stderr[name])
                text = f"{float(mean):.6g}" + (f" ± {stderr:.2g}" if stderr else "")
            lines.append(f"  {name:{width}}  {text}")
        return "\n".join(lines)


def named_expressions(model: Model, entries: object, place: str = "expressions") -> dict[str, Expr]:
    """Expressions by their own text, or by the keys of a mapping."""
    if not isinstance(entries, Mapping):
        entries = entries if isinstance(entries, list | tuple) else [entries]
        entries = {getattr(entry, "__name__", str(entry)): entry for entry in entries}

    def read(entry: object) -> Expr:
        if names_flow(entry):
            return people_of(model, model.flows[model.declaration.flow_index(entry)])
        check_axes(model.declaration, expr := model.expression(entry), list(model.groups), "")
        return expr

    with located(place):
        return {name: read(entry) for name, entry in entries.items()}


def long_run(
    model: Model,
    *,
    key: Array | None = None,
    expressions: Sequence[object] | Mapping[str, object] = (),
    method: str | None = None,
    tolerance: float | None = None,
    paths: int | None = None,
    until: Numeric | None = None,
    dt: Numeric | None = None,
    period: Numeric | None = None,
) -> LongRun:
    """The long-run time average of every compartment and flow, and of further expressions.

    Works under `jit`, `vmap` and `grad`, in memory that does not grow with `until`. There, and
    whenever `paths` is given, the work is fixed in advance, and `converged` tells whether it was
    enough. A schedule that ends is taken as it is in the end, and a flow's mean includes the people
    whom events move along it.

    Args:
        model: Any declared model. In space, the means are those of totals over the domain.
        key: The random key of "monte-carlo"; by default that of seed 0.
        expressions: Such as `["c * I", "I > 1"]`, or a mapping from names to them.
        method: "exact" or "monte-carlo". By default exact, if the means obey linear equations.
        tolerance: The standard error to reach, as a share of each mean; by default 0.002.
        paths: The number of Monte Carlo paths.
        until: The length of each path, of which the first quarter is burn-in.
        dt: The step. Each path is run with `dt` and `dt / 2`, and extrapolated to 0.
        period: The period of flows that repeat in `t` other than through sin and cos.

    Returns:
        A `LongRun`, with a number or an array by group for each name in `mean` and `stderr`.

    Example:
        >>> means = jaxepi.long_run(jaxepi.load("sirs-fig3").model, expressions=["2 * I + R"])
        >>> means.method, round(float(means.mean["I"]), 6), round(float(means.mean["2 * I + R"]), 6)
        ('exact', 6.6, 16.5)
    """
    require(model, _OF_MEANS, "long_run")
    model.check_start()
    warn_of_rounding(model)
    named = {name: symbol(name) for name in model.compartments}
    named |= {flow.name: people_of(model, flow) for flow in model.flows}
    named |= named_expressions(model, expressions)
    return means_of(model, named, method, Request(key, tolerance, paths, until, dt, period))


def check_stationary(model: Model, exprs: Sequence[Expr], period: Numeric | None) -> None:
    require(model, _OF_MEANS, "a long-run mean")
    events = model.declaration.expanded.timeline.events
    counts = counted_in(model.declaration, exprs).values()
    exprs = [at_zero(expr, counts) if counts else expr for expr in exprs]
    exprs += [e for event in events for e in (timing(event), *(m.rate for m in event.moves))]
    check_repeats(model, [*exprs, *rates_of(model)], period, "a long run")
    check_pulled(model, [*exprs, *rates_of(model)], "a long run")
    if model.regimes > 1 and is_concrete(unique := regime_law(model).unique) and not unique:
        raise InputError(FAILURES[Failure.SEVERAL_FATES])


def means_of(model: Model, named: dict[str, Expr], method: str | None, request: Request) -> LongRun:
    """`long_run` of these expressions and nothing else."""
    check_method(method, METHODS)
    request = checked_request(request, model.calendar)
    model, exprs, ended, final, since = course_of(model, tuple(named.values()))
    named = dict(zip(named, exprs, strict=True))
    check_stationary(ended, final, request.period)

    axes = tuple(axes_in(model.declaration, expr) for expr in exprs)

    def by_name(values: Array) -> dict[str, Array]:
        if not model.groups:
            return _ByName(zip(named, values, strict=True))
        shapes = [[axis.size for axis in own] for own in axes]
        parts = jnp.split(values, list(itertools.accumulate(map(math.prod, shapes)))[:-1])
        return _ByName(zip(named, map(jnp.reshape, parts, shapes), strict=True))

    if (
        since is None
        and exact.is_wanted(model, method, request.until)
        and (means := _exact_means(model, exprs)) is not None
    ):
        return LongRun(
            by_name(means),
            by_name(lax.stop_gradient(0 * means)),
            "exact",
            jnp.isfinite(means).all(),
            {},
        )
    if method == "exact":
        raise InputError(
            'the method "exact" needs births and deaths, and linear flows except for one infection '
            "that is bilinear and does not switch; or no randomness and a stable equilibrium; or "
            "an infection that dies out. Leave the method out, to have the means simulated."
            + " With [groups], [space] or [counts] they always are."
            * bool(model.declaration.axes or model.declaration.counts)
        )

    def target(averages: Averages) -> Array:
        # A mean that tends to 0 is judged against the size that it started from.
        share = _TOLERANCE if request.tolerance is None else request.tolerance
        return share * jnp.maximum(jnp.abs(averages.mean), 0.05 * averages.peak)

    model = with_belief(model, exprs)
    first, shift = first_plan(
        with_belief(ended, final), final, request._replace(paths=None, tolerance=None), since
    )
    outcome = refinement.average(shifted(model, shift), named, first, request, target)
    if outcome.doubt:
        warnings.warn(outcome.doubt, AccuracyWarning, stacklevel=3)
    spoilt = jnp.where(regime_law(model).unique, 1, jnp.nan).astype(model.dtype)
    details = {
        "paths": jnp.asarray(outcome.paths),
        "until": outcome.experiment.until,
        "dt": outcome.experiment.dt,
    }
    return LongRun(
        by_name(outcome.averages.mean * spoilt),
        by_name(outcome.averages.stderr * spoilt),
        "monte-carlo",
        outcome.converged & (spoilt == 1),
        details,
        axes,
    )


def with_belief(model: Model, exprs: Sequence[Expr]) -> Model:
    """The model, carrying the filter along if an expression asks for its belief."""
    declared = model.declaration
    if declared.hidden is None or all(
        declared.beliefs.isdisjoint(declared.expand(e).names) for e in exprs
    ):
        return model
    hidden = dataclasses.replace(declared.hidden, track=True)
    return model.rebuilt(dataclasses.replace(declared, hidden=hidden), model.arrays)


def _exact_means(model: Model, exprs: tuple[Expr, ...]) -> Array | None:
    if exact.applies(model, exprs):
        means = exact.means(model, exprs)
    elif is_concrete(model) and exact.applies_if_extinct(model, exprs) and _dies_out(model):
        means = exact.extinct_means(model, exprs)
    else:
        return None
    return None if is_concrete(means) and not np.isfinite(means).all() else means


def _dies_out(model: Model) -> bool:
    """Whether λ < 0 is known without sampling, and even a large infection must then die out."""
    if not exact.is_worst_when_rare(model):
        return False
    with computed_now(model):
        if exact_threshold.applies(model):
            return bool(exact_threshold.estimate(model).value < 0)
        if not quadrature.applies(model):
            return False
        rate = quadrature.run(model, 1e-3)[0]
        return bool(rate.value + 4 * rate.error < 0)
