"""`density`: the stationary law of one or two quantities, as a histogram of simulated paths."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxepi import export
from jaxepi.analysis.averages.request import Request, checked_request
from jaxepi.analysis.averages.time_average import counted_in
from jaxepi.analysis.long_run.course import course_of
from jaxepi.analysis.long_run.means import (
    SUPPORTED,
    check_stationary,
    named_expressions,
    with_belief,
)
from jaxepi.analysis.long_run.start import first_plan, shifted
from jaxepi.analysis.saved_points import at_each_point
from jaxepi.backend.tracers import is_concrete
from jaxepi.backend.types import AnyArray, Numeric
from jaxepi.errors import AccuracyWarning, InputError
from jaxepi.expr.graph import Expr
from jaxepi.model.features import require
from jaxepi.model.model import Model
from jaxepi.model.read_entry import as_count, located
from jaxepi.model.reading.group_checks import check_one_number
from jaxepi.solve.run import Run, saved_scope
from jaxepi.solve.simulate import simulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Samples from each path: a prime, so that they meet every phase of a season.
_SAMPLES = 127
GROUPS, _MAX_BINS = 16, 1000


class Density(eqx.Module, export.Tabulated):
    """A stationary density, with one axis for each of `names`.

    Attributes:
        names: The quantities.
        edges: The edges of the bins along each axis.
        value: The probability of each bin, divided by its size.
        stderr: Its sampling error.
        outside: The probability that lies outside the bins.
        converged: Whether the early and the late samples agree.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    edges: tuple[Float[Array, " edges"], ...]
    value: Float[Array, "*bins"]
    stderr: Float[Array, "*bins"]
    outside: Float[Array, ""]
    converged: Bool[Array, ""]

    @property
    def centres(self) -> tuple[Array, ...]:
        return tuple((edges[1:] + edges[:-1]) / 2 for edges in self.edges)

    def plot(self, *, surface: bool = False) -> "Figure":
        """A curve in one dimension. In two, contours, or a `surface`."""
        return export.plot_density(self, surface)

    def __repr__(self) -> str:
        return (
            f"Density(of {' and '.join(self.names)}, {' × '.join(map(str, self.value.shape))} bins)"
        )


def _evaluate(run: Run, expr: Expr) -> Float[Array, "paths samples"]:
    model = run.model
    if model.groups:
        size = math.prod(model.declaration.shape)
        return at_each_point(run, lambda known: model.scope(0).at(known)(expr).sum(), size)[:, 1:]
    if expr.op == "log" and expr.args[0].value in model.compartments:
        return run.log(expr.args[0].name)[:, 1:]
    scope = saved_scope(run).at({name: run[name] for name in model.compartments})
    return jnp.broadcast_to(scope(expr), run.regime.shape)[:, 1:]


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _histogram(
    run: Run, names: tuple[str, ...], exprs: tuple[Expr, ...], bins: int, bounds: AnyArray | None
) -> Density:
    samples = lax.stop_gradient(jnp.stack([_evaluate(run, expr) for expr in exprs], axis=-1))
    if bounds is None:
        some = samples[:2048, :: _SAMPLES // 8].reshape(-1, len(exprs))
        low, high = jnp.quantile(some, jnp.array([0.002, 0.99], some.dtype), axis=0)
        margin = jnp.maximum(
            0.1 * (high - low), 1e-5 * jnp.abs(high) + jnp.finfo(some.dtype).tiny ** 0.25
        )
        low, high = (
            jnp.where(some.min(axis=0) >= 0, jnp.maximum(low - margin, 0), low - margin),
            high + margin,
        )
    else:
        low, high = bounds.astype(samples.dtype).T
    position = (samples - low) / (high - low)
    inside = jnp.all((position >= 0) & (position <= 1), axis=-1)
    cells = jnp.clip(position * bins, 0, bins - 1).astype(jnp.int32)
    # Paths are independent, while the samples of one path are not.
    group = np.arange(len(samples))[:, None] % GROUPS
    counts = jnp.zeros((GROUPS, *[bins] * len(exprs)), samples.dtype)
    counts = counts.at[group, *jnp.moveaxis(cells, -1, 0)].add(inside.astype(samples.dtype))
    shares = counts * (GROUPS / inside.size)
    size = jnp.prod((high - low) / bins)

    position, half = jnp.clip(position, 0, 1), _SAMPLES // 2
    trend = position[:, :half].mean(axis=1) - position[:, -half:].mean(axis=1)
    allowed = (
        4 * trend.std(axis=0) / len(trend) ** 0.5 + 0.01 * position.std(axis=(0, 1)) + 0.1 / bins
    )
    return Density(
        names=names,
        edges=tuple(jnp.linspace(*ends, bins + 1) for ends in zip(low, high, strict=True)),
        value=shares.mean(axis=0) / size,
        stderr=shares.std(axis=0, ddof=1) / (size * GROUPS**0.5),
        outside=1 - inside.mean(dtype=samples.dtype),
        converged=jnp.all(jnp.abs(trend.mean(axis=0)) <= allowed),
    )


def _checked_bounds(bounds: ArrayLike | Sequence[object] | None, count: int) -> AnyArray | None:
    if bounds is None or not is_concrete(bounds):
        return None if bounds is None else jnp.asarray(bounds, float).reshape(count, 2)
    try:
        ends = np.asarray(bounds, float).reshape(count, 2)
    except (TypeError, ValueError):
        ends = np.zeros((count, 2))
    if not np.all(np.isfinite(ends) & (ends[:, :1] < ends[:, 1:])):
        raise InputError(f"bounds must give each quantity a (low, high), not {bounds!r:.60}.")
    return ends


def stationary_run(
    model: Model, exprs: tuple[Expr, ...], request: Request
) -> tuple[Run, tuple[Expr, ...], Array | bool]:
    """Paths that are saved at their start and then after a burn-in.

    Also `exprs` as they are in the end, and whether the burn-in outlasts every schedule.
    """
    model, exprs, ended, final, since = course_of(model, exprs)
    if counted_in(model.declaration, exprs):
        raise InputError(
            "[[events]] move people along that flow at an instant, so it has no density. "
            "Give its rate as a formula."
        )
    check_stationary(ended, final, request.period)
    model, paths = with_belief(model, exprs), as_count(request.paths, "paths")
    plan, shift = first_plan(with_belief(ended, final), final, request._replace(paths=None), since)
    times = plan.until * np.append(0, np.linspace(0.25, 1, _SAMPLES + 1)[1:]).astype(model.dtype)
    run = simulate(
        shifted(model, shift),
        times,
        key=request.key,
        paths=-(-paths // GROUPS) * GROUPS,
        dt=plan.dt / 4 if request.dt is None else request.dt,  # The plan counts on extrapolation.
        snapshots=() if model.grid else None,
    )
    return run, exprs, since is None or plan.until >= 4 * since


def density(
    model: Model,
    of: object,
    *,
    key: Array | None = None,
    bins: int = 60,
    bounds: ArrayLike | Sequence[object] | None = None,
    paths: int = 4096,
    until: Numeric | None = None,
    dt: Numeric | None = None,
    period: Numeric | None = None,
) -> Density:
    """The stationary density of one quantity, or the joint density of two.

    It works under `jit` and `vmap`. A histogram has no derivative; take that of `long_run`.

    Args:
        model: Any declared model without space.
        of: A compartment, flow or expression such as "log(I)", or a list of two.
        key: The random key; by default that of seed 0.
        bins: The number of equal bins along each axis.
        bounds: (low, high), or one such pair for each quantity. By default they hold about 99 %.
        paths: The number of paths, rounded up to a multiple of 16.
        until: The length of each path, of which the first quarter is burn-in.
        dt: The step.
        period: The period of flows that repeat in `t` other than through sin and cos.

    Returns:
        A `Density`, whose `value` has the shape (bins,) or (bins, bins).

    Example:
        >>> law = jaxepi.density(jaxepi.load("sirs-fig3").model, "I", bins=20, paths=64)
        >>> law.value.shape, law.edges[0].shape
        ((20,), (21,))
    """
    require(model, SUPPORTED, "density")
    model.check_start()
    named = named_expressions(model, of, "density")
    with located("density"):
        for expr in named.values():
            check_one_number(model.declaration, expr)
    if not 1 <= len(named) <= 2:
        raise InputError('a density is of one quantity or of two different ones, as in ["S", "I"].')
    if as_count(bins, "bins", 2) > _MAX_BINS:
        raise InputError(f"bins is {bins:,}; the limit is {_MAX_BINS:,}.")
    exprs, bounds = tuple(named.values()), _checked_bounds(bounds, len(named))
    request = checked_request(Request(key, None, paths, until, dt, period), model.calendar)
    run, exprs, is_long = stationary_run(model, exprs, request)
    histogram = _histogram(run, tuple(named), exprs, int(bins), bounds)
    histogram = dataclasses.replace(histogram, converged=histogram.converged & is_long)
    if is_concrete(histogram) and not histogram.converged:
        warnings.warn(
            f"the law of {' and '.join(named)} is still moving at t = {float(run.times[-1]):.3g}. "
            "Give a longer `until`. An infection that dies out has no density: see decay_rate.",
            AccuracyWarning,
            stacklevel=2,
        )
    return histogram
