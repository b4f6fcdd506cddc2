"""`critical`: the value of a parameter at which λ = 0, such as the herd-immunity rate."""

import dataclasses
import datetime
import functools
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxepi import export
from jaxepi.analysis.ending.in_the_end import in_the_end
from jaxepi.analysis.threshold.choose_method import finite_threshold
from jaxepi.backend.placement import pinned
from jaxepi.backend.tracers import is_concrete
from jaxepi.errors import AccuracyWarning, InputError
from jaxepi.expr.graph import ZERO
from jaxepi.model.features import GROUPED, SHAKEN, Feature, require, without_idle_noise
from jaxepi.model.model import Model
from jaxepi.model.parts.calendar import Calendar, Date
from jaxepi.model.parts.interventions import Intervention
from jaxepi.model.read_entry import located
from jaxepi.model.references import read_varied
from jaxepi.optim import roots
from jaxepi.optim.constrained import without_derivatives
from jaxepi.policy.controls import check_effects, is_dated, read_bounds, timing_names, with_values
from jaxepi.policy.threshold_function import Growth, choose_growth
from jaxepi.solve.equations.faults import is_valid

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# `threshold` refuses those combinations that have no λ.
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
_PATHS, _CORRECTIONS = 64, 3
# Without bounds, a period is looked for within this factor of the present one.
_PERIODS = 128
_OVER_A_HORIZON = " λ is about the long run; to see what a date does, sweep an output over it."


class _Line(eqx.Module):
    """λ as a function of one parameter, in every regime and group, or at one `place`."""

    model: Model
    key: Array
    growth: Growth
    name: str = eqx.field(static=True)
    place: tuple[int, ...] | None = eqx.field(static=True)

    @jax.jit
    def at(self, value: ArrayLike) -> Model:
        value = jnp.asarray(value, self.model.dtype)
        if self.place is not None:
            own = self.model.arrays[self.name]
            value = jnp.broadcast_to(own, own.shape or self.model.regimes).at[self.place].set(value)
        return with_values(self.model, {self.name: value})

    def __call__(self, value: ArrayLike) -> Array:
        return self.growth(self.at(value), self.key)

    @jax.jit
    def with_slope(self, value: Array) -> tuple[Array, Array]:
        return jax.jvp(self, (value,), (jnp.ones_like(value),))


class Critical(eqx.Module, export.Tabulated):
    """Where λ = 0.

    Attributes:
        parameter: The parameter's name.
        value: Its critical value. Under a JAX transformation it is NaN if there is none.
        stderr: The standard error that the value has from that of λ; 0 if exact.
        slope: The derivative of λ there. If it is negative, larger values end the disease.
        method: The method of `threshold`.
        converged: Whether λ passes through 0 there, and met its own tolerance.
    """

    parameter: str = eqx.field(static=True)
    value: Float[Array, ""]
    stderr: Float[Array, ""]
    slope: Float[Array, ""]
    method: str = eqx.field(static=True)
    converged: Bool[Array, ""]
    _line: _Line
    _range: Float[Array, " 2"]
    _calendar: Calendar | None = eqx.field(static=True, default=None)

    @property
    def date(self) -> datetime.date | None:
        """The day on which `value` falls, if the parameter is a date."""
        return self._calendar and self._calendar.date_of(float(self.value))

    @property
    def assumptions(self) -> tuple[str, ...]:
        """As in `threshold`: how a schedule that ends, or a trigger, was taken."""
        return in_the_end(self._line.at(self.value)).assumptions

    @property
    def dies_out(self) -> str:
        """On which side of `value` the disease ends: "above" or "below"."""
        return "above" if self.slope < 0 else "below"

    def plot(self) -> "Figure":
        """λ against the parameter."""
        low, high = self._range.tolist()
        values = np.linspace(low, high, 11 if self._line.growth.samples else 81)
        return export.plot_critical(self, values, [*map(self._line, values)], self._line.model)

    def __repr__(self) -> str:
        if not is_concrete(self) or self.value.ndim:
            return f"Critical({self.parameter}, shape {self.value.shape}, {self.method})"
        error = f" ± {self.stderr:.2g}" if self.stderr else ""
        doubt = "" if self.converged else ", not converged"
        value = f"{self.parameter} = {self.value:.6g}{error}"
        value += f" ({self.date})" if self.date else ""
        return f"Critical({value}, dies out {self.dies_out}, {self.method}{doubt})"


def critical(
    model: Model,
    parameter: str,
    *,
    bounds: Sequence[float | Date | str] | None = None,
    key: Array | None = None,
    method: str | None = None,
    tolerance: float | None = None,
) -> Critical:
    """The value of a parameter at which λ = 0.

    Works under `jit` and `vmap`, and its `value` is differentiable in the other parameters.

    Args:
        model: Any declared model with infected compartments.
        parameter: A name, for one value in every regime and group; "beta[1]" for one regime's,
            or "p[65+]" for one group's. It may be a date or a period, but not a table.
        bounds: The range to search, in numbers or dates; the lowest root is returned. By default
            the search moves outwards from the present value, as far as the model stays valid.
        key: The random key, if λ has to be simulated; by default that of seed 0.
        method: As in `threshold`.
        tolerance: The standard error to reach in λ, as in `threshold`.

    Returns:
        A `Critical`, whose `value`, `stderr` and `slope` are single numbers.

    Raises:
        InputError: If λ has one sign over the whole range. The message gives λ at the ends.

    Example:
        >>> herd = jaxepi.critical(jaxepi.load("sisv-4.2").model, "p")
        >>> round(float(herd.value), 4), herd.dies_out
        (0.8676, 'above')
    """
    model, key = pinned((model, key))
    require(model, _SUPPORTED, "critical")
    model.check_start()
    model, name, place = _read_parameter(model, parameter)
    check_effects(model, [name])
    calendar = model.calendar if is_dated(model, name, bounds) else None
    model = without_idle_noise(model, [name])
    searching, judging = jax.random.split(jax.random.key(0) if key is None else key)
    line = _Line(model, searching, Growth("", None), name, place)
    fixed = without_derivatives(line)
    if bounds is None:
        own = fixed.model.arrays[name]
        probes = [fixed.at(_present(own, place)), fixed.at(1.0)]
        probes = probes[:1] if name in timing_names(model) else probes
    else:
        with located("bounds"):
            bounds = read_bounds(bounds, model.calendar)
            probes = [fixed.at(end) for end in bounds]
            for probe in probes:
                probe.replace()  # checks the values
    growth = choose_growth(probes, searching, method, _PATHS)
    line, fixed = (dataclasses.replace(each, growth=growth) for each in (line, fixed))
    if bounds is None:
        rungs = _ladder(fixed, 6 if growth.samples else 12)
    else:
        rungs = np.linspace(*bounds, 5 if growth.samples else 33, dtype=model.dtype)
    first = 0 if bounds else len(rungs) // 2
    walked = roots.walk(fixed.with_slope, rungs, first, f"searching for the critical {name}")  # pyright: ignore[reportArgumentType]
    if is_concrete(walked) and walked.crossing < 0:
        raise InputError(_no_root(parameter, walked, calendar, given=bounds is not None))
    eps = float(jnp.finfo(model.dtype).eps)
    root = roots.close_in(fixed.with_slope, walked, 1e-3 if growth.samples else eps**0.75)
    rest, slope = fixed.with_slope(root)

    def corrected(value: Array) -> _Root:
        accurate = finite_threshold(
            line.at(value), key=judging, method=growth.method, tolerance=tolerance
        )
        estimate = accurate.value, accurate.stderr, accurate.converged
        return _corrected(value, *estimate, rest, slope, walked)

    # Newton steps with an accurate λ correct the root, and each gives it one order of derivatives.
    best = corrected(root)
    if not is_concrete(best):
        best = corrected(best.value)
    else:
        for _ in range(_CORRECTIONS):
            best = best if best.near else corrected(best.value)
        if not best.smooth:
            warnings.warn(
                f"λ changes sign at {parameter} = {float(root):.6g} by a jump, without passing "
                "through 0.",
                AccuracyWarning,
                stacklevel=2,
            )
    return Critical(
        parameter,
        best.value,
        best.stderr,
        slope,
        growth.method,
        best.converged,
        fixed,
        best.shown,
        calendar,
    )


class _Root(NamedTuple):
    value: Array
    stderr: Array
    smooth: Array
    """Whether λ is continuous there."""
    near: Array
    """Whether the last step was so short that an error in the slope does not matter."""
    converged: Array
    shown: Array
    """A range to plot."""


@jax.jit
def _corrected(
    root: Array,
    growth: Array,
    stderr: Array,
    converged: Array,
    rest: Array,
    slope: Array,
    walked: roots.Walk,
) -> _Root:
    pair = walked.crossing + jnp.arange(2)
    small = 1e-3 * jnp.abs(jnp.diff(walked.values[pair])[0]) + 8 * stderr
    smooth = (jnp.abs(rest) <= small) & (slope != 0)
    near = ~smooth | (jnp.abs(growth) <= small)
    slope = jnp.where(smooth, slope, jnp.inf)
    shown = lax.stop_gradient(root + jnp.abs(root) * jnp.array([-1, 1], root.dtype))
    shown = jnp.where(
        root == 0, walked.rungs[pair], jnp.clip(shown, walked.rungs[0], walked.rungs[-1])
    )
    converged &= smooth & near
    return _Root(root - growth / slope, stderr / jnp.abs(slope), smooth, near, converged, shown)


def _read_parameter(model: Model, parameter: object) -> tuple[Model, str, tuple[int, ...] | None]:
    name, place = read_varied(model.declaration, model.arrays, parameter)
    if (groups := model.declaration.groups) and name in groups.by_name:
        return model, name, place
    if place is not None and name in timing_names(model):
        raise InputError(
            f"'{name}' is a time, which is the same in all regimes. Leave out [{place[0]}]."
        )
    if name not in model.arrays or model.arrays[name].ndim > 1:
        formula = dict(model.declaration.definitions).get(name)
        if formula is None or formula.names:
            what = "a field" if formula is None else f"the formula {formula}"
            raise InputError(
                f"'{name}' is {what}, not a number. Choose a parameter that scales it, or first "
                "set it to a number."
            )
    return model, name, place if model.regimes > 1 else None


@functools.partial(jax.jit, static_argnums=1)
def _present(own: Array, place: tuple[int, ...] | None) -> Array:
    return own.mean() if place is None or own.ndim == 0 else own[place]


def _is_always_valid(model: Model) -> Array:
    """At the start, and while each intervention holds."""
    valid, declaration = is_valid(model), model.declaration
    for own in declaration.timeline.interventions:
        always = Intervention(own.name, ZERO, None, None, None, None, own.sets, own.scales)
        timeline = dataclasses.replace(declaration.timeline, interventions=(always,))
        during = dataclasses.replace(declaration, timeline=timeline)
        valid &= is_valid(model.rebuilt(during, model.arrays))
    return valid


@functools.partial(jax.jit, static_argnums=1)
def _ladder(line: _Line, half: int) -> Array:
    """Values that grow geometrically both ways from the present one, while the model is valid."""
    present = _present(line.model.arrays[line.name], line.place)
    size, steps = jnp.where(present == 0, 1, present), np.arange(1, half + 1)
    factors = (2.0 ** (steps * (steps + 7) / 8)).astype(present.dtype)
    lower = jnp.append(0, present / factors[:-1][::-1])
    upper = size * jnp.where(present == 0, factors / factors[half // 2], factors)
    rungs = jnp.concatenate([lower, present[None], upper])
    rungs = jnp.where(
        present < 0, jnp.concatenate([upper[::-1], present[None], lower[::-1]]), rungs
    )
    if line.name in timing_names(line.model, ["every"]):  # Evenly: a period of 0 has no λ.
        rungs = present * (_PERIODS ** np.linspace(-1, 1, 2 * half + 1)).astype(present.dtype)

    def furthest(end: Array) -> Array:
        def halve(_: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (pair[0] + pair[1]) / 2
            valid = _is_always_valid(line.at(middle))
            return jnp.where(valid, middle, pair[0]), jnp.where(valid, pair[1], middle)

        near, far = lax.fori_loop(0, 120, halve, (present, end))
        return jnp.where(_is_always_valid(line.at(far)), far, near)

    return jnp.clip(rungs, *jax.vmap(furthest)(rungs[jnp.array([0, -1])]))


def _no_root(parameter: str, walked: roots.Walk, calendar: Calendar | None, *, given: bool) -> str:
    shown = calendar.describe if calendar else "{:.6g}".format
    rungs, values = np.asarray(walked.rungs), np.asarray(walked.values)
    rungs, values = rungs[np.isfinite(values)], values[np.isfinite(values)]
    if not len(values):
        return f"λ is not defined for any value of {parameter} that was tried. Give other bounds."
    ends = " and ".join(f"λ = {values[k]:.6g} at {parameter} = {shown(rungs[k])}" for k in (0, -1))
    if np.ptp(values) == 0:
        fate = "already dies out" if values[0] <= 0 else "invades"
        return (
            f"'{parameter}' does not affect λ, and the disease {fate} whatever it is: {ends}. "
            "Choose another parameter." + _OVER_A_HORIZON * bool(calendar)
        )
    cure = "Widen the bounds" if given else "Give bounds"
    if values.min() <= 0 < values.max():
        return f"λ changes sign only across values where it is not defined: {ends}. Give bounds."
    fate = "already dies out" if values[0] <= 0 else "invades"
    return (
        f"λ = 0 has no root in range, as the disease {fate} for every {parameter} from "
        f"{shown(rungs[0])} to {shown(rungs[-1])}: {ends}. {cure}, or choose another parameter."
    )
