"""Where to act: spreading a limited budget over space so that λ is least."""

import warnings
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi import export
from jaxepi.analysis.ending.in_the_end import in_the_end
from jaxepi.analysis.threshold.choose_method import finite_threshold
from jaxepi.analysis.threshold.result import Threshold
from jaxepi.analysis.threshold.spatial import exponent as exponents
from jaxepi.analysis.threshold.spatial.linear_model import infection
from jaxepi.backend.tracers import is_concrete
from jaxepi.backend.types import AnyArray
from jaxepi.errors import AccuracyWarning, InputError
from jaxepi.model.features import Feature, require
from jaxepi.model.model import Model
from jaxepi.model.read_entry import as_number, located
from jaxepi.optim.constrained import without_derivatives
from jaxepi.optim.descent import descend, evaluate
from jaxepi.optim.poll import Reach, poll
from jaxepi.policy.controls import names_in, parameter_name, timing_names, with_values
from jaxepi.policy.ramps import is_rough

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUPPORTED = (
    Feature.NOISE
    | Feature.SWITCHING
    | Feature.HIDDEN
    | Feature.BELIEF
    | Feature.SPACE
    | Feature.TIME
    | Feature.TABLES
)
_RESUMPTIONS = 8


class Allocation(eqx.Module, export.Tabulated):
    """The best placing of a budget.

    Attributes:
        control: The parameter that was placed.
        field: Its value in each cell.
        model: The model with that field.
        threshold: λ with that field, estimated afresh if it is sampled.
        even: λ with the whole budget spread evenly.
        spent: The integral of the field. It is below the budget only if more would not help.
        converged: Whether the search came to rest.
    """

    control: str = eqx.field(static=True)
    field: Float[Array, "*grid"]
    model: Model
    threshold: Threshold
    even: Threshold
    spent: Float[Array, ""]
    converged: Bool[Array, ""]

    def plot(self) -> "Figure":
        """The field, and where an outbreak takes hold with it and with an even spread."""
        space = self.model.declaration.space
        assert space is not None
        shapes = {
            f"{name}, λ = {float(rate.value):.4g}": rate.details["eigenfunction"].sum(axis=0)
            for name, rate in (("even", self.even), ("placed", self.threshold))
        }
        placed = {self.control: self.field}
        return export.plot_fields(space, {"Allocation": placed, "Shape of an outbreak": shapes})

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.spent):
            return f"Allocation(of {self.control})"
        return (
            f"Allocation(of {self.control}: λ = {float(self.threshold.value):.6g}, against "
            f"{float(self.even.value):.6g} if spread evenly"
            f"{'' if self.converged else ', not converged'})"
        )


class _Placing(eqx.Module):
    """A point is the field above `lower`, in multiples of the even spread `unit`."""

    model: Model
    lower: Array
    unit: Array
    ceiling: Array
    key: Array
    control: str = eqx.field(static=True)
    exact: bool = eqx.field(static=True)

    def placed(self, point: Array) -> Model:
        return with_values(self.model, {self.control: (self.lower + self.unit * point)[None]})


def _objective(point: Array, problem: _Placing, _: Array | None) -> Array:
    model = in_the_end(problem.placed(point)).model
    linear = infection(model.declaration)
    if problem.exact:
        return exponents.exact(model, linear).value
    paths = max(exponents.batch_size(model) // 4, 4)
    return exponents.sample(model, linear, problem.key, exponents.Effort(), paths).value


@jax.jit
def _affordable(point: Array, problem: _Placing) -> Array:
    """The nearest point within the bounds whose mean is at most 1, by bisection on a shift."""

    def narrow(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = 0.5 * (bracket[0] + bracket[1])
        over = jnp.clip(point - middle, 0, problem.ceiling).mean() > 1
        return jnp.where(over, middle, bracket[0]), jnp.where(over, bracket[1], middle)

    bracket = jnp.zeros((), point.dtype), jnp.maximum(point.max(), 0)
    _, shift = lax.fori_loop(0, jnp.finfo(point.dtype).nmant + 4, narrow, bracket)
    return jnp.clip(point - shift, 0, problem.ceiling)


def _search(problem: _Placing, steps: int) -> tuple[Array, Array]:
    """Follow the gradient from the even spread, and again from any better field around the end.

    In uniform space the even spread has no gradient, although it may be the worst field of all.
    """
    grid, gain = problem.model.grid, 1e-6 if problem.exact else 1e-3
    reach = Reach.AROUND if is_rough(problem.model, ()) else Reach.NEAR
    point = jnp.ones(grid, problem.model.dtype)

    def field_at(shares: AnyArray) -> Array:
        return _affordable(top * shares.reshape(grid), problem)

    def growth_at(shares: AnyArray) -> Array:
        return evaluate(_objective, field_at(shares)[None], problem, None, jnp.int32(0))[0][0]

    for _ in range(_RESUMPTIONS):
        descent = descend(
            _objective,
            point[None],
            problem,
            project=_affordable,
            steps=steps,
            tolerance=1e-4,
            gain=gain,
            rate=0.5,
            task="placing the budget",
        )
        point, top = descent.point, 4 * jnp.maximum(descent.point.max(), 1)
        if is_concrete(descent) and not descent.converged:
            return point, descent.converged
        # λ may be near 0, so a gain is also judged against what the search has gained.
        size = jnp.abs(descent.value) + jnp.abs(descent.history[0, 0] - descent.value)
        share = max(100 * gain, 1e3 * float(jnp.finfo(point.dtype).eps))
        shares, gains = poll(growth_at, point.ravel() / top, min(share, 1e-2) * size, reach)
        if not is_concrete(gains) or not gains:
            return point, descent.converged & ~jnp.asarray(gains)
        point = field_at(shares)
    return point, jnp.asarray(False)


def _checked(
    model: Model, control: str, budget: float | Array, bounds: object
) -> tuple[str, float, float, Array]:
    """The control's name, its bounds, and its value when spread evenly."""
    require(model, _SUPPORTED, "allocate")
    model.check_start()
    space = model.declaration.space
    if space is None:
        raise InputError("allocate places a budget over space. Add [space], or use optimize.")
    with located("control"):
        name = parameter_name(model, control)
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        raise InputError(f"bounds must be a pair such as (0, 2), not {bounds!r:.60}.")
    lower = as_number(bounds[0], "the lower bound")
    upper = np.inf if bounds[1] in (None, np.inf) else as_number(bounds[1], "the upper bound")
    volume = float(np.prod(space.size))
    if is_concrete(budget):
        budget = as_number(np.asarray(budget).tolist(), "budget")
        if budget < lower * volume or upper <= lower:
            raise InputError(
                f"the bounds ({lower:g}, {upper:g}) leave no room: the upper one must be above "
                f"the lower, and the budget at least {lower * volume:g}."
            )
    return name, lower, upper, jnp.minimum(jnp.asarray(budget, model.dtype) / volume, upper)


def allocate(
    model: Model,
    control: str,
    *,
    budget: float | Array,
    bounds: tuple[float, float | None] = (0.0, None),
    key: Array | None = None,
    steps: int = 300,
    tolerance: float | None = None,
) -> Allocation:
    """Choose a parameter cell by cell so that λ is least, while its integral stays within a budget.

    The search follows the gradient of λ from the even spread. Where the parameter is a rate of
    removal, λ is convex in it, so the minimum is the global one.

    Args:
        model: A spatial model.
        control: The parameter to place, such as a treatment rate. It holds in every regime.
        budget: The most that its integral over space may be.
        bounds: Its least and its greatest value in any cell.
        key: For a λ that is sampled. The search holds the noise fixed.
        steps: The most gradients to take.
        tolerance: The standard error wanted of a sampled λ, as in `threshold`.

    Returns:
        An `Allocation`, whose `field` has the shape of the grid.

    Example:
        >>> model = jaxepi.Model(
        ...     initial={"S": 1, "I": 0.01},
        ...     infected=["I"],
        ...     parameters={"treat": 0},
        ...     flows={"S -> I": "(1 + x) * S * I", "I -> S": "(1 + treat) * I"},
        ...     space={"size": [1], "cells": [4], "diffusion": {"I": 0.1}},
        ... )
        >>> print(jaxepi.allocate(model, "treat", budget=1).field.round(1))
        [0.6 0.9 1.1 1.4]
    """
    name, lower, upper, level = _checked(model, control, budget, bounds)
    model = model.replace(**{name: jnp.full((1, *model.grid), level, model.dtype)})
    linear = infection(in_the_end(model).model.declaration)
    declared = linear.declaration
    used = [*(flow.rate for flow in declared.flows), *declared.noise, *declared.initial]
    used += declared.space.diffusion if declared.space else []
    if name in timing_names(model):
        raise InputError(f"control: '{name}' is a time, which is the same in all places.")
    if name not in names_in(map(declared.expand, used)):
        raise InputError(f"control: λ does not depend on '{name}'. Use it in a flow.")
    search_key, fresh_key = jax.random.split(jax.random.key(0) if key is None else key)
    even = finite_threshold(model, key=fresh_key, tolerance=tolerance)

    unit = level - lower
    ceiling = (upper - lower) / jnp.where(unit > 0, unit, 1)
    exact = even.method == "exact"
    problem = _Placing(
        model, jnp.asarray(lower, model.dtype), unit, ceiling, search_key, name, exact
    )
    point, converged = _search(without_derivatives(problem), steps)
    best = problem.placed(point)
    if is_concrete(converged) and not converged:
        warnings.warn(
            f"the allocation was still improving after {steps} steps. Allow more steps.",
            AccuracyWarning,
            stacklevel=2,
        )
    field = best.arrays[name][0]
    assert declared.space is not None
    return Allocation(
        control=name,
        field=field,
        model=best,
        threshold=finite_threshold(best, key=fresh_key, tolerance=tolerance),
        even=even,
        spent=field.sum() * declared.space.cell_volume,
        converged=converged,
    )
