"""Expressions of the true state, and how fast the flows change them."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.backend.types import Numeric, Values
from jaxepi.expr.graph import ZERO, Expr
from jaxepi.expr.symbols import TIME
from jaxepi.model.declaration import Declaration
from jaxepi.model.flow import Flow
from jaxepi.model.parts.axes import total_over
from jaxepi.model.scope import Scope
from jaxepi.solve.equations.flow_field import unlift
from jaxepi.solve.equations.log_scale import Lifts, scaling

# A function of the compartments and the time.
OfState = Callable[[Values, Array], Array]


def true_values(declaration: Declaration, stored: Values, lifts: Lifts) -> Values:
    lift = scaling(declaration).lift
    return tuple(unlift(value, lift(lifts, k)) for k, value in enumerate(stored))


def in_full(declaration: Declaration, of: Expr | Flow | str, value: Numeric, paths: int) -> Array:
    """A value of a formula, a flow or a compartment, with an entry for each group and path.

    One that has no axes has the shape (paths,).
    """
    value = jnp.broadcast_to(value, (*declaration.shape_of(of), paths))
    return value if declaration.axes_of(of) else value.reshape(paths)


class Probe(NamedTuple):
    """`scope` holds what the drivers do, and `flows` are the rates in those terms."""

    scope: Scope
    flows: Sequence[Expr] = ()

    def at(self, values: Values, time: Numeric) -> Scope:
        named: Mapping[str, Numeric] = dict(
            zip(self.scope.declaration.compartments, values, strict=True)
        )
        return self.scope.at({**named, TIME: time})

    def total(self, expr: Expr) -> OfState:
        """`expr` in each place, added up over space. It keeps the groups that it has."""
        declaration = self.scope.declaration

        def value(values: Values, time: Array) -> Array:
            own = in_full(declaration, expr, self.at(values, time)(expr), values[0].shape[-1])
            return total_over(declaration.axes, own) if declaration.space else own

        return value

    def of_totals(self, expr: Expr) -> OfState:
        """`expr`, with each compartment added up over space first."""
        if self.scope.declaration.groups:
            return self.total(expr)

        def value(values: Values, time: Array) -> Array:
            totals = tuple(total_over(self.scope.declaration.axes, own) for own in values)
            return jnp.broadcast_to(self.at(totals, time)(expr), totals[0].shape)

        return value

    def rate_of(self, function: OfState) -> OfState:
        """Its derivative in time along the flows, without noise or diffusion."""
        declaration = self.scope.declaration
        flows = [
            f._replace(rate=rate) for f, rate in zip(declaration.flows, self.flows, strict=True)
        ]
        # Whole people stay where they are until they jump.
        drifts = [
            ZERO if declaration.counts else declaration.drift(name, flows)
            for name in declaration.compartments
        ]

        def rate(values: Values, time: Array) -> Array:
            scope = self.at(values, time)
            moving = tuple(
                jnp.broadcast_to(scope(drift), own.shape)
                for drift, own in zip(drifts, values, strict=True)
            )
            return jax.jvp(function, (values, time), (moving, jnp.ones_like(time)))[1]

        return rate
