"""What scales, and white and gamma noise, add to the growth of a rare infection in space."""

from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.analysis.disease_free.linearise import linearise
from jaxepi.analysis.disease_free.log_growth import SPREAD_RULE, roughly_lost
from jaxepi.analysis.threshold.spatial.linear_model import Linear
from jaxepi.backend.types import Numeric
from jaxepi.errors import InputError
from jaxepi.expr.algebra import derivative
from jaxepi.expr.graph import ZERO
from jaxepi.model.declaration import Declaration
from jaxepi.model.parts.events import SPREAD
from jaxepi.model.parts.parameter_noise import GAMMA, WALK, WHITE
from jaxepi.model.scope import Scope


def check_sudden(declaration: Declaration) -> None:
    """Refuse what the linear model, which has only net rates, cannot follow."""
    part = linearise(declaration)
    for noise in declaration.parameter_noise:
        for flow, carrier, _, slope in part.slopes:
            stops = noise.kind == WHITE and flow.target in part.carriers and flow.target != carrier
            empties = noise.kind == GAMMA and flow.source in part.carriers
            if noise.symbol in slope.names and (stops or empties):
                raise InputError(
                    f"a spatial threshold cannot take {noise.kind} noise on a parameter of "
                    f'"{flow.name}". Use a walk, or read the growth rate off log_total in a '
                    "simulation."
                )


def sudden_growth(
    linear: Linear, scope: Scope, weights: Mapping[str, Numeric], shares: Mapping[str, Array]
) -> Array:
    """What they add to the drift of ln Σ w u. `shares` holds u, as a share of that sum."""
    declaration, growth = linear.declaration, jnp.zeros((), scope.dtype)
    axes = tuple(range(len(declaration.shape)))
    for noise in (own for own in declaration.parameter_noise if own.kind != WALK):
        terms = [
            (weights[row] * scope(slope) * shares[column]).sum(axes)
            for row, entries in zip(linear.block, linear.jacobian, strict=True)
            for column, entry in zip(linear.block, entries, strict=True)
            if (slope := derivative(entry, noise.symbol)) is not ZERO
        ]
        if terms and noise.kind == WHITE:
            growth -= 0.5 * sum(terms) ** 2
        elif terms:
            growth -= jnp.vectorize(roughly_lost)(scope(noise.level) ** 2, 1, 0, sum(terms))
    for event in declaration.timeline.events:
        factors = [(name, times) for name, times in event.factors if name in shares]
        rule = SPREAD_RULE if event.spread is not ZERO else [(0.0, 1.0)]
        for node, chance in rule if factors and event.rate else ():
            drawn = scope.at({SPREAD: node})
            change = sum((weights[n] * (drawn(k) - 1) * shares[n]).sum(axes) for n, k in factors)
            growth += chance * scope(event.rate or ZERO) * jnp.log1p(change)
    return growth
