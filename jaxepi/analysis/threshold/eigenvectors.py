"""Which groups an outbreak falls on, and which drive it: the two leading eigenvectors."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.analysis.disease_free.linearise import Linearised, linearise
from jaxepi.analysis.disease_free.stationary_state import (
    by_name,
    held_scope,
    mean_scope,
    per_compartment,
    rationed_equilibrium,
)
from jaxepi.analysis.threshold.across_groups import infection, modes
from jaxepi.backend.quick_compile import quick_jit
from jaxepi.backend.types import Numeric
from jaxepi.expr.graph import ZERO
from jaxepi.model.declaration import Declaration
from jaxepi.model.model import Model
from jaxepi.model.regime_law import regime_law

# By compartment: the right vector, the left one, and the new infections that the right one makes.
Vectors = dict[str, Float[Array, "3 *groups"]]


class Eigenvectors(NamedTuple):
    """The shape of a small outbreak. All of it is NaN where there is no such shape.

    Attributes:
        axes: By infected compartment, its axes in order, each with the labels of its groups.
        right: By compartment, the infected in each group. All of them add up to 1.
        left: By compartment, what one person there adds to the outbreak's later size. Its product
            with `right` adds up to 1.
        falls_on: By axis and label, the share of the new infections.
        driven_by: The same, with each new infection weighted by `left`: the share of all later
            cases that descend from that group's.
    """

    axes: dict[str, dict[str, tuple[str, ...]]]
    right: dict[str, np.ndarray]
    left: dict[str, np.ndarray]
    falls_on: dict[str, dict[str, float]]
    driven_by: dict[str, dict[str, float]]


def _infectious(part: Linearised) -> tuple[str, ...]:
    return tuple(name for name in part.carriers if name not in part.dead_ends) or part.carriers


@quick_jit
def vectors(model: Model, period: Numeric | None, initial: bool) -> Vectors:
    """Without noise: at the `initial` state and time, or for the mean rates of the long run."""
    part, law = linearise(model.declaration), regime_law(model)
    if initial:
        scope, weights, failure = held_scope(model), law.first, 0
        state = (weights * per_compartment(scope, part, part.start).T).sum(axis=-1).T
    else:
        scope, weights, part = mean_scope(model, part, period), law.stationary, part.smoothed()
        state, failure = rationed_equilibrium(scope, part, weights)
    scope, block = scope.at(by_name(part, state)), _infectious(part)
    growth, new = (
        infection(scope, part, block, part.rows(block, new=new), weights) for new in (False, True)
    )
    right, left, _, found = modes(growth)
    right = jnp.where(found & (failure == 0), right / right.sum(), jnp.nan)
    three = [
        *map(growth.packing.as_parameters, (right, left / (left * right).sum(), new.product(right)))
    ]
    return {name: jnp.stack([own[name] for own in three]) for name in block}


def labelled(declaration: Declaration, found: Vectors) -> Eigenvectors:
    """Shares are among the compartments with the most axes: hosts, and not vectors by patch."""
    part = linearise(declaration).smoothed()
    names = _infectious(part)
    axes = {n: {axis.name: axis.labels for axis in declaration.axes_of(n)} for n in names}
    right, left, new = ({name: np.asarray(found[name])[k] for name in names} for k in range(3))
    entered = [
        n for n, row in zip(names, part.rows(names, new=True), strict=True) if row is not ZERO
    ]
    labels = max((axes[name] for name in entered), key=len, default={})
    hosts = [name for name in entered if axes[name] == labels]

    def shares(values: np.ndarray) -> dict[str, dict[str, float]]:
        with np.errstate(invalid="ignore"):
            values = values / values.sum()
        sums = (np.moveaxis(values, k, 0).reshape(n, -1).sum(1) for k, n in enumerate(values.shape))
        return {
            axis: dict(zip(labels[axis], own.tolist(), strict=True))
            for axis, own in zip(labels, sums, strict=True)
        }

    cases, later = (
        np.sum([w[n] * new[n] for n in hosts], 0) for w in (dict.fromkeys(hosts, 1), left)
    )
    return Eigenvectors(axes, right, left, shares(cases), shares(later))
