"""A model and a cost as they are in the long run, once every date has passed."""

import warnings
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi.analysis.averages.request import Request
from jaxepi.analysis.averages.time_average import counted_in, people_along
from jaxepi.analysis.ending.eventual import what_ends
from jaxepi.analysis.long_run.course import course_of
from jaxepi.analysis.long_run.means import means_of
from jaxepi.errors import AccuracyWarning, InputError
from jaxepi.expr.algebra import derivative
from jaxepi.expr.graph import ZERO, Expr, substitute, symbol
from jaxepi.model.model import Model
from jaxepi.policy.charges import OUTPUT, read_charge, uses_single_numbers
from jaxepi.policy.controls import Controls, equations, names_in

HORIZON = "Choose a schedule over a finite horizon, by giving intervals and until."
_TOLERANCE = 3e-3


def read_cost(model: Model, cost: object, place: str = "cost") -> Expr:
    """The cost per unit of time. People whom events move stand in it as `people_along`."""
    charge = read_charge(model, cost, place, ())
    if uses_single_numbers(model, cost):
        name = charge.outputs[0].name
        raise InputError(f"{place}: the output '{name}' has no long-run value. {HORIZON}")
    expr, declaration = charge.running, model.declaration
    for output in charge.outputs:
        if output.by:
            raise InputError(
                f"{place}: in the long run the people whom noise or events move have one price in "
                f"all groups. Name the flow \"{output.of}\" in place of '{output.name}'. {HORIZON}"
            )
        price = derivative(charge.once, OUTPUT + output.name)
        if price.op != "constant":
            raise InputError(
                f"{place}: in the long run the price of '{output.name}', which noise or events "
                f"move, must be written as a number, not as {price}."
            )
        expr += price * people_along(declaration.flows[declaration.flow_index(str(output.of))])
    return expr


def parts_of(model: Model, cost: Expr) -> list[Expr]:
    """Formulas whose means add up to that of `cost`, once each is added up over its groups."""
    counted = counted_in(model.declaration, [cost]).values() if model.groups else ()
    people = [derivative(cost, name) * symbol(name) for name in counted]
    return [substitute(cost, dict.fromkeys(counted, ZERO)), *people]


def long_run_means(
    model: Model,
    charges: Sequence[Expr],
    names: Sequence[str],
    request: Request,
    method: str | None = None,
) -> tuple[Float[Array, " charges"], Float[Array, " charges"]]:
    """With their standard errors. Without `paths` in the request, it takes as many as needed."""
    parts = [
        {f"{name} ({k})" if k else name: part for k, part in enumerate(parts_of(model, charge))}
        for name, charge in zip(names, charges, strict=False)
    ]
    named = {name: part for own in parts for name, part in own.items()}
    request = request._replace(tolerance=None if request.paths else _TOLERANCE)
    with warnings.catch_warnings():
        # The caller asked for no tolerance, and is told the sampling error. A bias still warns.
        warnings.filterwarnings("ignore", ".* Give more `paths`", AccuracyWarning)
        means = means_of(model, named, method, request)
    # The errors of parts are added as if they all went the same way.
    mean, stderr = (
        jnp.stack([sum(each[name].sum() for name in own) for own in parts])
        for each in (means.mean, means.stderr)
    )
    return mean, stderr


def in_the_long_run(
    model: Model, controls: Controls, costs: Sequence[Expr]
) -> tuple[Model, tuple[Expr, ...]]:
    """Both with only what holds in the end. The population must forget the rest."""
    courses = [course_of(corner, costs) for corner in controls.corners(model)]
    ended, rates = courses[0].ended, tuple(courses[0].ended_exprs)
    used = names_in(equations(ended, rates))
    for name in controls.names:
        if name not in used:
            raise InputError(f"'{name}' affects only what ends, and so not the long run. {HORIZON}")
    if any(course.since is not None for course in courses):
        raise InputError(
            f"{', '.join(what_ends(model))}. What went before may leave its mark on this "
            f"population for good, which a search of long-run costs would miss. {HORIZON}"
        )
    return ended, rates
