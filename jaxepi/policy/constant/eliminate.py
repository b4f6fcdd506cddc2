"""`eliminate`: the cheapest controls that end the disease."""

import warnings
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import optax
from jaxtyping import Array

from jaxepi.analysis.averages.request import Request
from jaxepi.backend.placement import pinned
from jaxepi.backend.tracers import is_concrete
from jaxepi.errors import AccuracyWarning, InputError
from jaxepi.model.model import Model
from jaxepi.model.read_entry import as_number
from jaxepi.policy import checks
from jaxepi.policy.constant.least_cost_at_limit import (
    cheapest,
    cleared,
    cost_at_limit,
    is_on_limit,
    persists,
)
from jaxepi.policy.constant.request import read_task
from jaxepi.policy.constant.result import Policy
from jaxepi.policy.per_group import PerGroup


def eliminate(
    model: Model,
    *,
    controls: Mapping[str, Sequence[float]],
    cost: object,
    margin: float = 0.0,
    budget: Mapping[str, float] | None = None,
    per_regime: Sequence[str] = (),
    per_group: PerGroup | None = None,
    key: Array | None = None,
    method: str | None = None,
    optimizer: optax.GradientTransformation | None = None,
    starts: int | None = None,
    steps: int = 200,
    tolerance: float | None = None,
    paths: int | None = None,
    until: float | None = None,
    dt: float | None = None,
) -> Policy:
    """The controls with λ ≤ −`margin` that cost least once the disease is gone.

    The arguments that are not listed are those of `optimize`.

    Args:
        model: Any declared model without space.
        controls: The bounds of each parameter that may be chosen, as in `{"p": [0, 2]}`.
        cost: An expression: the cost per unit of time.
        margin: How far λ must be below 0. A simulated λ is kept two standard errors further down.
        budget: Limits on what is spent per unit of time once the disease is gone.

    Returns:
        A `Policy`. Each of its `controls` is a number, or has the shape (regimes,) or (*groups,).

    Raises:
        InputError: If no controls within the bounds get there. The message gives the least λ.

    Example:
        >>> model = jaxepi.load("sisv-4.2").model
        >>> ended = jaxepi.eliminate(model, controls={"p": [0, 6]}, cost="p * S")
        >>> round(float(ended.controls["p"]), 4)
        0.8676
    """
    model, key = pinned((model, key))
    if (margin := as_number(margin, "margin")) < 0:
        raise InputError(
            f"margin is how far λ must be below 0, so give {-margin:g}, not {margin:g}."
        )
    request = Request(key, tolerance, paths, until, dt, None)
    task = read_task(
        model,
        controls,
        cost,
        budget,
        per_regime,
        per_group,
        method,
        request,
        optimizer,
        starts,
        steps,
    )
    growth = task.growth()
    problem = task.exact(extinct=True) or task.simulated()
    problem = cleared(problem.but(limit=task.limit(growth, margin)))
    problem, ending = cheapest(task, problem, task.survey(problem).points, insist=True)
    assert ending is not None
    point = ending.point
    if not is_concrete(ending):
        point = jnp.where(ending.is_feasible, point, jnp.nan)
    elif not ending.interrupted and persists(task, point):
        warnings.warn(
            "these controls stop a rare infection, but a simulation from the initial state stays "
            "endemic: the model has two stable states. Raise the margin.",
            AccuracyWarning,
            stacklevel=2,
        )
    estimate = cost_at_limit(task, problem, ending)
    problem = problem.limited(margin=margin)
    status = ending.converged & task.keeps_budget(estimate), bool(ending.interrupted)
    checks.warn_unless_converged(*status)
    return task.report(
        problem, growth, point, estimate, *status, binds=margin == 0 and is_on_limit(ending)
    )
