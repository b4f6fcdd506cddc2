"""`sweep`: λ, a long-run mean or an output, over a grid of one or two parameters."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxepi import export
from jaxepi.analysis.averages.request import Request, checked_request
from jaxepi.analysis.ending.in_the_end import in_the_end
from jaxepi.analysis.long_run import exact
from jaxepi.analysis.long_run.means import means_of, named_expressions
from jaxepi.analysis.threshold.choose_method import finite_threshold, first_method
from jaxepi.backend.multi_host import to_numpy
from jaxepi.backend.placement import device_mesh, on_devices, pinned
from jaxepi.backend.threads import in_threads
from jaxepi.backend.tracers import is_concrete, is_eager
from jaxepi.backend.types import AnyArray, Namespace, Numeric
from jaxepi.errors import AccuracyWarning, InputError, suggest
from jaxepi.expr.graph import Expr
from jaxepi.expr.parser import normalise
from jaxepi.model.features import GROUPED, SHAKEN, Feature, is_random, require, without_idle_noise
from jaxepi.model.flow import names_flow
from jaxepi.model.model import Model
from jaxepi.model.parts.calendar import Calendar, Date, without_dates
from jaxepi.model.read_entry import located
from jaxepi.model.reading.group_checks import check_one_number
from jaxepi.model.references import Entry, read_varied
from jaxepi.progress import report
from jaxepi.solve.simulate import plan, simulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_POINTS = 10**7
# By method: the points that are computed side by side, and how many such batches make one call.
_BATCHES = {"exact": (128, 160), "quadrature": (4, 8), "monte-carlo": (1, 1)}
_PATHS, _MOST_SIMULATED = 256, 10_000
# The share by which an output without noise may change when the step is halved.
_STEP_ERROR = 1e-3
# `threshold` and `long_run` refuse what has no long run.
_SUPPORTED = (
    Feature.NOISE
    | Feature.COUNTS
    | SHAKEN
    | GROUPED
    | Feature.SWITCHING
    | Feature.HIDDEN
    | Feature.BELIEF
    | Feature.SPACE
    | Feature.TIME
    | Feature.TABLES
    | Feature.TRIGGERS
    | Feature.EVENTS
    | Feature.RANDOM_EVENTS
)

# A value, its standard error, and whether it converged.
_Results = tuple[Array, Array, Array]


class Sweep(eqx.Module, export.Tabulated):
    """Results over a grid. Each array has one axis for each varied parameter, in their order.

    Attributes:
        value: The long-run mean of `quantity`, or its mean at `until`; λ if none was asked for.
        stderr: The standard error of `value`.
        threshold: λ; NaN where there is none.
        converged: Where `value` and its error can be trusted.
        quantity: What was averaged, if anything.
        method: The method behind `value`.
        until: The end of the horizon, if `quantity` is an output.
        assumptions: As in `threshold`: how λ takes a schedule that ends, or a trigger.
    """

    value: Float[Array, "*grid"]
    stderr: Float[Array, "*grid"]
    threshold: Float[Array, "*grid"]
    converged: Bool[Array, "*grid"]
    quantity: str | None = eqx.field(static=True)
    method: str = eqx.field(static=True)
    _names: tuple[str, ...] = eqx.field(static=True)
    _axes: tuple[Array, ...]
    until: Float[Array, ""] | None = None
    _calendar: Calendar | None = eqx.field(static=True, default=None)
    """Its `dated` holds those of the axes and of `quantity` that are dates."""
    assumptions: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def dates(self) -> dict[str, np.ndarray]:
        """As `datetime64`, each axis that is a date, and `quantity` if it is the time of a peak."""
        if (calendar := self._calendar) is None:
            return {}
        times = self.axes | {str(self.quantity): self.value}
        return {name: calendar.dates(own) for name, own in times.items() if name in calendar.dated}

    @property
    def axes(self) -> dict[str, Array]:
        """The values of each varied parameter."""
        return dict(zip(self._names, self._axes, strict=True))

    @property
    def invades(self) -> Bool[Array, "*grid"]:
        """Where λ > 0."""
        return self.threshold > 0

    def crossings(self) -> np.ndarray:
        """Where λ changes sign along a single axis, by linear interpolation."""
        if len(self._axes) != 1:
            raise InputError("crossings need a sweep over one parameter; plot() draws the curve.")
        x, y = np.asarray(self._axes[0]), np.asarray(self.threshold)
        k = np.flatnonzero(((y[:-1] > 0) != (y[1:] > 0)) & np.isfinite(y[:-1] + y[1:]))
        return x[k] + (x[k + 1] - x[k]) * y[k] / (y[k] - y[k + 1])

    def columns(self) -> dict[str, np.ndarray]:
        """A long table with a row for each point, as `pandas.DataFrame` takes it."""
        grid = dict(zip(self._names, np.meshgrid(*self._axes, indexing="ij"), strict=True))
        if calendar := self._calendar:
            dated = (name for name in self._names if name in calendar.dated)
            grid |= {f"date({name})": calendar.dates(grid[name]).astype(str) for name in dated}
        if self.until is None:
            grid["threshold" if "lambda" in grid else "lambda"] = np.asarray(self.threshold)
        extra = {} if self.quantity is None else {f"mean({self.quantity})": self.value}
        return {n: np.ravel(c) for n, c in (grid | extra | {"stderr": self.stderr}).items()}

    def plot(self) -> "Figure":
        """A curve or a map, with λ = 0 marked."""
        return export.plot_sweep(self, self._calendar)

    def __repr__(self) -> str:
        grid = " × ".join(f"{np.shape(v)[-1]} values of {name}" for name, v in self.axes.items())
        return f"Sweep({self.quantity or 'λ'} over {grid}, {self.method})"


class _Program(NamedTuple):
    """The static part of a sweep, which keys its compiled program."""

    names: tuple[str, ...]
    mean: Expr | None
    method: str | None
    paths: int | None
    output: str | None = None
    is_random: bool = True


def _at(model: Model, names: tuple[str, ...], point: Iterable[Numeric]) -> Model:
    changes = {}
    for name, value in zip(names, point, strict=True):
        base, index = _reference(model, name)
        if index is not None:
            old = changes.get(base, model.arrays[base])
            xp: Namespace = np if is_concrete((old, value)) else jnp
            chosen = np.zeros(np.shape(old) or model.regimes, bool)
            chosen[index] = True
            value = xp.where(chosen, value, old)
        changes[base] = value
    return model.replace(**changes)


def _reference(model: Model, text: str) -> Entry:
    known = [*model.arrays, *dict(model.declaration.definitions)]
    # As in `Model.replace`, `lambda_` stands for `lambda`.
    text = text if normalise(text) in known else text.removesuffix("_")
    name, place = reference = read_varied(model.declaration, model.arrays, text)
    if place and (name not in model.arrays or model.arrays[name].ndim > len(place)):
        raise InputError(f"cannot vary '{text}': {name} must be a number in each regime.")
    return reference


def _output(model: Model, request: Request, task: _Program) -> _Results:
    """The mean of an output. Without noise, half the step must agree."""
    assert task.output and task.paths and request.until is not None and request.dt is not None
    times, name, paths = [0, request.until], task.output, task.paths

    def values(dt: Numeric) -> Array:
        return simulate(model, times, key=request.key, paths=paths, dt=dt)[name]

    if task.is_random:
        sample = values(request.dt)
        mean = sample.mean()
        return mean, sample.std(ddof=1) / math.sqrt(paths), jnp.isfinite(mean)
    value, finer = lax.map(values, request.dt / jnp.array([1, 2], model.dtype))[:, 0]
    share = _STEP_ERROR if request.tolerance is None else request.tolerance
    return value, lax.stop_gradient(0 * value), jnp.abs(value - finer) <= share * jnp.abs(finer)


def _over_horizon(
    corners: Sequence[Model], names: tuple[str, ...], of: object, request: Request
) -> tuple[_Program, Request]:
    """A checked sweep of an output, with one step for all points: they then share their noise."""
    outputs = corners[0].declaration.timeline.outputs
    numbers = [output.name for output in outputs if not (output.is_series or output.by)]
    if (name := normalise(str(of))) not in numbers:
        cure = 'Declare one in [outputs], as in deaths = { total = "H -> D" }.'
        cure = suggest(name, numbers) if numbers else cure
        raise InputError(f"of: '{of}' is not an output of one number. {cure}")
    if request.until is None:
        raise InputError(f"'{name}' needs the end of its horizon. Give until.")
    random = any(map(is_random, corners))
    if random and (request.tolerance is not None or request.paths == 1):
        raise InputError(
            f"'{name}' is a mean over random paths: give 2 paths or more, and no tolerance."
        )
    times = [0, request.until]
    steps = [plan(corner, times, key=request.key, dt=request.dt).dt for corner in corners]
    dt = functools.reduce(jnp.minimum, steps) / (1 if random or request.dt is not None else 4)
    paths = (request.paths or _PATHS) if random else 1
    return _Program(names, None, None, paths, name, random), request._replace(dt=dt, paths=None)


def _one_number(model: Model, given: object, expr: Expr) -> Expr:
    """The total of a compartment or a flow. That of people who move at once is taken later."""
    declaration = model.declaration
    if names_flow(given) or expr.value in model.compartments:
        return declaration.summed(expr, declaration.axes_of(expr))
    with located("mean"):
        check_one_number(declaration, expr)
    return expr


def _one(model: Model, point: Array, request: Request, task: _Program) -> _Results:
    model, request = _at(model, task.names, point), request._replace(paths=task.paths)
    if task.output is not None:
        return _output(model, request, task)
    if task.mean is None:
        rate = finite_threshold(model, method=task.method, **request._asdict())
        return rate.value, rate.stderr, rate.converged
    means = means_of(model, {"the mean": task.mean}, task.method, request)
    return means.mean["the mean"].sum(), means.stderr["the mean"].sum(), means.converged


@functools.partial(jax.jit, static_argnums=(3, 4))
def _chunk(
    model: Model,
    points: Float[Array, "batches side axes"],
    request: Request,
    task: _Program,
    mesh: Mesh | None,
) -> _Results:
    def share(model: Model, points: Array, request: Request) -> _Results:
        one = functools.partial(_one, model, request=request, task=task)
        # One point at a time keeps the solver's fused kernel, and lets each take its own steps.
        batch: Callable[[Array], _Results] = jax.vmap(one) if side > 1 else lambda p: one(p[0])
        return jax.tree.map(jnp.ravel, lax.map(batch, points))

    side, inputs = points.shape[1], (PartitionSpec(), PartitionSpec("paths"), PartitionSpec())
    return (share if mesh is None else on_devices(share, mesh, inputs))(model, points, request)


def _over_grid(
    model: Model, points: AnyArray, request: Request, task: _Program, method: str
) -> list[AnyArray]:
    """(value, stderr, converged) at every point, from calls of one program."""
    xp: Namespace = np if (eager := is_eager((model, points, request))) else jnp
    count, (side, batches) = len(points), (1, 1) if model.grid else _BATCHES[method]
    side = 1 if model.groups else side  # One point has matrices enough.
    # Monte Carlo spreads each point's paths over the devices; the other methods spread the points.
    mesh = None if method == "monte-carlo" else device_mesh((model, points))
    devices = mesh.size if mesh else 1
    side = min(side, math.ceil(count / devices))
    needed = math.ceil(count / side / devices)
    batches = devices * (min(batches, needed) if eager else needed)
    calls = math.ceil(count / side / batches)
    padded = xp.pad(points, ((0, calls * batches * side - count), (0, 0)), mode="edge")
    chunks = padded.reshape(calls, batches, side, -1)
    work = functools.partial(_chunk, model, request=request, task=task, mesh=mesh)
    if not eager:
        return [leaf[:count] for leaf in work(chunks[0])]
    _chunk.trace(model, chunks[0], request=request, task=task, mesh=mesh)  # Not in every thread.
    parts = []
    for part in in_threads(work, list(chunks)):
        parts.append(map(to_numpy, part))
        report("sweep", len(parts), calls)
    return [xp.concatenate(leaves)[:count] for leaves in zip(*parts, strict=True)]


def _checked_axes(model: Model, vary: object) -> dict[str, Array]:
    if not isinstance(vary, Mapping) or not 1 <= len(vary) <= 2:
        raise InputError('vary one or two parameters, as in {"p": numpy.linspace(0, 2, 50)}.')
    axes = {}
    for name, values in vary.items():
        with located(f"the values of {name}"):
            values = without_dates(values, model.calendar)
        xp: Namespace = np if is_concrete(values) else jnp
        try:
            axes[name] = xp.asarray(values, model.dtype)
        except (TypeError, ValueError):
            axes[name] = np.zeros(0)
        if axes[name].ndim != 1 or not axes[name].size:
            raise InputError(f"the values of {name} must be a list of numbers, not {values!r:.60}.")
    if (count := math.prod(map(len, axes.values()))) > MAX_POINTS:
        raise InputError(f"the grid has {count:,} points; the limit is {MAX_POINTS:,}. Use fewer.")
    return axes


def _calendar(model: Model, vary: Mapping[str, object], of: str | None) -> Calendar | None:
    """The model's, with only those of the axes and the output in `dated` that are dates."""
    if (calendar := model.calendar) is None:
        return None
    dated = {
        name
        for name, values in vary.items()
        if _reference(model, name).name in calendar.dated
        or (is_concrete(values) and np.asarray(values).dtype.kind in "MOU")
    }
    dated |= {of} & {o.name for o in model.declaration.timeline.outputs if o.kind == "peak_time"}
    return dataclasses.replace(calendar, dated=frozenset(dated))


def sweep(
    model: Model,
    vary: Mapping[str, ArrayLike | Sequence[float | Date | str]],
    *,
    mean: object = None,
    of: str | None = None,
    key: Array | None = None,
    method: str | None = None,
    tolerance: float | None = None,
    paths: int | None = None,
    until: Numeric | Date | str | None = None,
    dt: Numeric | None = None,
    period: Numeric | None = None,
) -> Sweep:
    """λ, a long-run mean or an output, at every combination of the values in `vary`.

    One compiled program serves all points. Monte Carlo uses the same random numbers at each, so
    the results vary smoothly, and a fixed number of paths: 256 by default. The arguments that are
    not listed are those of `threshold`, or of `long_run` if there is a `mean`.

    Args:
        model: Any declared model.
        vary: One or two parameters and their values. "beta" sets every regime and group,
            "beta[1]" one regime, and "p[65+]" one group. The values may be dates.
        mean: A compartment, flow or expression to average, as in `long_run`. With groups it is
            the total of a compartment or a flow.
        of: An output of one number, such as "deaths". Its mean over paths from time 0 to `until`
            then takes the place of λ.
        until: With `of`, the end of the horizon: a time or a date.

    Returns:
        A `Sweep`, whose arrays have one axis for each entry of `vary`.

    Example:
        >>> grid = jaxepi.sweep(jaxepi.load("sisv-4.2").model, {"p": np.linspace(0, 2, 41)})
        >>> grid.value.shape, grid.crossings().round(2).tolist()
        ((41,), [0.87])
    """
    require(model, _SUPPORTED, "sweep")
    model, key = pinned((model, key))
    model.check_start()
    axes = _checked_axes(model, vary)
    names, shape = tuple(axes), tuple(map(len, axes.values()))
    xp: Namespace = np if is_concrete(axes) else jnp
    # Building corners checks the names and the values. A threshold checks each point by itself.
    ends = [(values.min(), values.max()) for values in axes.values()]
    corners = zip(*ends, strict=True) if mean is None and of is None else product(*ends)
    corners = [_at(model, names, corner) for corner in corners]
    model = without_idle_noise(corners[-1], [_reference(model, name).name for name in names])
    with located("until"):
        end = cast("Numeric | None", without_dates(until, model.calendar))
    points = xp.stack([axis.ravel() for axis in xp.meshgrid(*axes.values(), indexing="ij")], axis=1)
    request = checked_request(Request(key, tolerance, paths, end, dt, period))
    given, paths = request, request.paths or (None if model.grid else _PATHS)
    request, horizon = request._replace(paths=None), None

    def run(task: _Program, request: Request, method: str) -> list[AnyArray]:
        results = _over_grid(model, points, request, task, method)
        if task.mean is not None and (task.method, method) == (None, "exact"):
            # As in `long_run`, a cycle or several equilibria are simulated.
            missing = np.flatnonzero(np.isnan(results[0])) if is_concrete(results) else []
            if 0 < len(missing) <= _MOST_SIMULATED:
                sampled = task._replace(method="monte-carlo")
                simulated = _over_grid(model, points[missing], request, sampled, "monte-carlo")
                for whole, part in zip(results, simulated, strict=True):
                    np.asarray(whole)[missing] = part
        if is_concrete(results) and np.isnan(results[0]).all():
            _one(model, points[0], request, task)  # By itself, a point can say what is wrong.
        return [leaf.reshape(shape) for leaf in results]

    if of is not None:
        for name, other in {"mean": mean, "method": method, "period": period}.items():
            if other is not None:
                raise InputError(f"{name} is for the long run, and `of` for a horizon. Drop one.")
        task, request = _over_horizon(corners, names, of, given)
        value, stderr, converged = run(task, request, "monte-carlo")
        quantity, chosen = task.output, "monte-carlo" if task.is_random else "simulated"
        growth, horizon = (
            np.full(shape, np.nan, model.dtype),
            jnp.asarray(request.until, model.dtype),
        )
    elif mean is None:
        quantity, chosen = None, first_method(model, method)
        value, stderr, converged = run(_Program(names, None, method, paths), request, chosen)
        growth = value
    else:
        ((quantity, expr),) = named_expressions(model, mean, "mean").items()
        expr = _one_number(model, mean, expr)
        linear = exact.is_wanted(model, method, request.until) and exact.applies(model, (expr,))
        chosen = "exact" if linear else "monte-carlo"
        value, stderr, converged = run(_Program(names, expr, method, paths), request, chosen)
        try:
            plain = request._replace(tolerance=None, until=None, dt=None)
            growth = run(_Program(names, None, None, paths), plain, first_method(model, None))[0]
        except InputError:  # A model with imports, say, has means but no threshold.
            growth = np.full(shape, np.nan, model.dtype)
    if is_concrete((value, converged)) and not converged.all():
        function = (
            "simulate, with a smaller dt," if of else "threshold" if mean is None else "long_run"
        )
        _warn(axes, np.isnan(value), ~converged, function)
    calendar = _calendar(model, vary, quantity if of else None)
    for axis, name in enumerate(names if calendar and of is None and is_concrete(value) else ()):
        if (
            calendar
            and name in calendar.dated
            and shape[axis] > 1
            and not np.ptp(value, axis).any()
        ):
            warnings.warn(
                f"the long run does not depend on the date '{name}'. To see what it does, sweep "
                "an output over a horizon: give `of` and `until`.",
                AccuracyWarning,
                stacklevel=2,
            )
    has_growth = of is None and not (is_concrete(growth) and np.isnan(growth).all())
    assumptions = in_the_end(model).assumptions if has_growth else ()
    value, stderr, growth, converged = jax.device_put((value, stderr, growth, converged))
    return Sweep(
        value,
        stderr,
        growth,
        converged,
        quantity,
        chosen,
        names,
        tuple(axes.values()),
        horizon,
        calendar,
        assumptions,
    )


def _warn(axes: Mapping[str, Array], missing: AnyArray, loose: AnyArray, function: str) -> None:
    for points, what in ((missing, "have no answer"), (loose & ~missing, "did not converge")):
        if points.any():
            first = zip(axes.items(), np.argwhere(points)[0], strict=True)
            place = ", ".join(f"{name} = {values[k]:.6g}" for (name, values), k in first)
            warnings.warn(
                f"{np.count_nonzero(points):,} of {points.size:,} points {what}, such as {place}. "
                f"Run {function} there to see why.",
                AccuracyWarning,
                stacklevel=3,
            )
