"""Extinction as measured on simulated paths: how fast it goes, and how likely it is by a time."""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxepi import export
from jaxepi.analysis.averages.request import Request, checked_request, rates_of
from jaxepi.analysis.disease_free.pulses import moved
from jaxepi.analysis.long_run.course import course_of
from jaxepi.analysis.long_run.means import SUPPORTED
from jaxepi.analysis.long_run.start import first_plan
from jaxepi.backend.tracers import is_concrete
from jaxepi.backend.types import Numeric
from jaxepi.errors import InputError, suggest
from jaxepi.expr.algebra import derivative
from jaxepi.expr.graph import total
from jaxepi.expr.parser import normalise
from jaxepi.model.features import (
    Feature,
    declares_randomness,
    features,
    require,
)
from jaxepi.model.model import Model
from jaxepi.model.parts.parameter_noise import GAMMA, WHITE
from jaxepi.model.periodicity import frequencies
from jaxepi.model.read_entry import as_count, as_number
from jaxepi.numerics import richardson
from jaxepi.solve import request_checks
from jaxepi.solve.run import Run, saved_scope
from jaxepi.solve.simulate import plan, simulate
from jaxepi.solve.step_size import choose_step
from jaxepi.solve.stepper import order_of

_SUPPORTED = SUPPORTED | Feature.SPACE
# How often a path is looked at, to see whether it has ever been below a level.
_LOOKS = 200


class Measured(eqx.Module, export.Tabulated):
    """A mean over paths, and its standard error."""

    value: Float[Array, ""]
    stderr: Float[Array, ""]

    def __repr__(self) -> str:
        if np.ndim(self.value) or not is_concrete(self):
            return f"Measured(shape {np.shape(self.value)})"
        return f"Measured({float(self.value):.6g} ± {float(self.stderr):.2g})"


def chosen_compartments(
    model: Model, analysis: str, of: str | Sequence[str] | None
) -> tuple[str, ...]:
    require(model, _SUPPORTED, analysis)
    model.check_start()
    if of is None and not model.infected:
        raise InputError('no compartment is marked as infected. Name one, as in of="I".')
    listed = model.infected if of is None else of if isinstance(of, list | tuple) else [of]
    names = tuple(normalise(str(name)) for name in listed)
    for name in names or [""]:
        if name not in model.compartments:
            raise InputError(f"'{name}' is not a compartment. {suggest(name, model.compartments)}")
    return names


def log_total(run: Run, names: tuple[str, ...]) -> Float[Array, "paths times"]:
    logs = [run.log_total(name) for name in names]
    return logs[0] if len(logs) == 1 else jax.nn.logsumexp(jnp.stack(logs), axis=0)


def _measured(run: Run, values: Float[Array, " paths"], bias: Numeric = 0.0) -> Measured:
    alone = jnp.nan if declares_randomness(run.model) else 0.0
    variance = values.var(ddof=1) / len(values) if len(values) > 1 else alone
    return Measured(run.expectation(values), jnp.sqrt(lax.stop_gradient(variance + bias**2)))


@functools.partial(jax.jit, static_argnums=2)
def _slope(coarse: Run, fine: Run, names: tuple[str, ...]) -> Measured:
    first, second = (jnp.diff(log_total(run, names))[:, 1] for run in (coarse, fine))
    length = fine.times[2] - fine.times[1]
    correction = richardson.correction(second - first, order_of(fine.model)) / length
    return _measured(fine, second / length + correction, richardson.RESIDUAL * correction.mean())


def decay_rate(
    model: Model,
    of: str | Sequence[str] | None = None,
    *,
    key: Array | None = None,
    paths: int = 512,
    until: Numeric | None = None,
    dt: Numeric | None = None,
) -> Measured:
    """The slope of ln X against t on paths of the full model, after a quarter of their length.

    For an infection that dies out this measures λ. For a compartment that persists it is 0.

    Args:
        model: Any declared model. X is the total over any groups or space.
        of: A compartment, or several to add up; by default the infected.
        key: The random key; by default that of seed 0.
        paths: The number of paths.
        until: Their length; by default many times what the model takes to forget its start.
        dt: The step. Each path is run with `dt` and `dt / 2`, and extrapolated to 0.

    Returns:
        A `Measured`: the slope and its standard error.

    Example:
        >>> model = jaxepi.Model(
        ...     initial={"I": 1}, infected=["I"], flows={"I ->": "0.5 * I"}, noise={"I": 0.2}
        ... )
        >>> round(float(jaxepi.decay_rate(model, until=100).value), 2)  # -0.5 - 0.2**2 / 2
        -0.52
    """
    names = chosen_compartments(model, "decay_rate", of)
    request = checked_request(Request(key, None, None, until, dt, None), model.calendar)
    if (until := request.until) is None:
        model, _, ended, _, since = course_of(model, ())
        if model.grid or frequencies(rates_of(ended), model.compartments) is None:
            raise InputError(
                "give `until`: with space or an endless change in t it cannot be chosen."
            )
        until = 2 * first_plan(ended, (), request, since)[0].until
    dt = 4 * choose_step(model, 0.0, until) if dt is None else dt
    paths = as_count(paths, "paths") if declares_randomness(model) else 1
    request_checks.check_output(model, paths, 3, 3, 0, model.dtype)
    coarse, fine = (
        plan(model, until * np.array([0, 0.25, 1]), key=request.key, dt=dt, halved=halved).run(
            paths
        )
        for halved in (False, True)
    )
    slope = _slope(coarse, fine, names)
    if is_concrete(slope) and not np.isfinite(slope.value):
        raise InputError(f"{' + '.join(names)} is exactly 0, so it has no rate. Start it above 0.")
    return slope


def _log_variance(run: Run, names: tuple[str, ...], logs: Array) -> Array:
    """The variance that the logarithm of the total gains in a unit of time."""
    model, scope = run.model, saved_scope(run)
    declared, by_source = model.declaration.expanded, dict[str, Array]()
    for name in names:
        level, source = declared.noise[model.compartments.index(name)], declared.source_of(name)
        share = jnp.exp(run.log(name) - jnp.where(logs > -jnp.inf, logs, 0))
        by_source[source] = by_source.get(source, 0) + scope(level) * share
    for noise in (own for own in declared.parameter_noise if own.kind == WHITE):
        drift = total(declared.drift(name) for name in names)
        people = scope.at({name: run[name] for name in model.compartments})
        size = jnp.maximum(jnp.exp(logs), jnp.finfo(logs.dtype).tiny)
        by_source[noise.symbol] = people(derivative(drift, noise.symbol)) / size
    return jnp.asarray(sum(level**2 for level in by_source.values()))


@functools.partial(jax.jit, static_argnums=(1, 3))
def _below(run: Run, names: tuple[str, ...], level: Array, ever: bool) -> Measured:
    logs = log_total(run, names)
    height = jnp.maximum(logs - jnp.log(level), -1e6)
    if ever:
        # Between two looks ln X is nearly a Brownian bridge, whose chance of a dip is known.
        spread = 0.0 if run.model.declaration.axes else _log_variance(run, names, logs)[:, :-1]
        spread = spread * jnp.diff(run.times) + jnp.finfo(logs.dtype).eps
        above = jnp.maximum(height, 0)
        stays = -jnp.expm1(-2 * above[:, :-1] * above[:, 1:] / spread)
        return _measured(run, 1 - stays.prod(axis=1))
    # The value counts paths. A count has no slope, so the derivative is that of a smoothed one.
    height = height[:, -1]
    width = lax.stop_gradient(0.3 * height.std() * len(height) ** -0.2) + 1e-6
    smooth = jax.nn.sigmoid(-height / width)
    count = jnp.where(jnp.isnan(height), jnp.nan, height < 0).astype(height.dtype)
    return _measured(run, count + (smooth - lax.stop_gradient(smooth)))


def probability_below(
    model: Model,
    level: Numeric,
    until: Numeric,
    *,
    of: str | Sequence[str] | None = None,
    ever: bool = False,
    key: Array | None = None,
    paths: int = 4096,
    dt: Numeric | None = None,
) -> Measured:
    """The probability that the infected are below `level` at the time `until`.

    Args:
        model: Any declared model, from its initial state at time 0.
        level: Such as 1, for less than one person.
        until: The time, or a date.
        of: A compartment, or several to add up, in place of the infected.
        ever: Count a path that has been below the level at any time up to `until`.
        key: The random key; by default that of seed 0.
        paths: The number of paths.
        dt: The step; by default chosen from the model's rates.

    Returns:
        A `Measured`: the probability and its standard error.

    Example:
        >>> model = jaxepi.Model(
        ...     initial={"I": 1}, infected=["I"], flows={"I ->": "0.5 * I"}, noise={"I": 0.2}
        ... )
        >>> round(float(jaxepi.probability_below(model, level=0.125, until=4).value), 1)
        0.5
    """
    names = chosen_compartments(model, "probability_below", of)
    declared = model.declaration.expanded
    moves = (move for event in declared.timeline.events for move in moved(event))
    for noise in (own for own in declared.parameter_noise if ever and own.kind == GAMMA):
        if any(noise.symbol in declared.drift(name).names for name in names):
            raise InputError(
                f"ever=True cannot take gamma noise on a parameter that moves "
                f"{' or '.join(names)}: the dip beside a jump would be missed. Ask for the "
                "probability at a time."
            )
    if ever and model.groups and features(model) & (Feature.NOISE | Feature.WHITE):
        raise InputError(
            "ever=True cannot take [groups] with white [noise]: a dip between two looks would be "
            "missed. Ask for the probability at a time."
        )
    if ever and any(move.source in names or move.target in names for move in moves):
        raise InputError(
            f"ever=True cannot take [[events]] that move {' or '.join(names)}: the dip beside a "
            "jump would be missed. Ask for the probability at a time."
        )
    if is_concrete(level):
        as_number(np.asarray(level).tolist(), "level", positive=True)
    request = checked_request(Request(key, None, None, until, dt, None), model.calendar)
    if request.until is None:
        raise InputError("until must be a positive number, not None.")
    times = request.until * np.linspace(0, 1, _LOOKS + 1 if ever else 2)
    paths = as_count(paths, "paths") if declares_randomness(model) else 1
    return _below(simulate(model, times, key=request.key, paths=paths, dt=dt), names, level, ever)
