"""The flows of a model as a vector field, on the scales that compartments are stored in."""

import math
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi.backend.cpu_kernels import fence
from jaxepi.backend.types import DType, Numeric, Values
from jaxepi.expr.evaluation import REGIME
from jaxepi.expr.graph import Expr
from jaxepi.expr.symbols import TIME
from jaxepi.model.declaration import Declaration
from jaxepi.model.scope import Scope
from jaxepi.numerics.sparse_elimination import Arrow
from jaxepi.solve.equations.flow_rates import network
from jaxepi.solve.equations.log_scale import Lifts, power_of_two, scaling, stored_name
from jaxepi.solve.equations.noisy_flows import Shocks
from jaxepi.solve.equations.stepped_flows import Stepped, stepped


def unlift(value: Array, lift: Array | None) -> Array:
    return value if lift is None else value * power_of_two(-lift, value.dtype)


def lifted_log(value: Array, lift: Array | None) -> Array:
    """ln(value / 2**lift). At 0 it is −∞, with a derivative of 0 that spoils no other entry."""
    logarithm = jnp.where(value == 0, -jnp.inf, jnp.log(jnp.where(value == 0, 1, value)))
    return logarithm if lift is None else logarithm - math.log(2) * lift.astype(value.dtype)


class FlowField(eqx.Module):
    """The drift of a model. Unlike a plain vector field, it can tell its flows apart."""

    declaration: Declaration = eqx.field(static=True)
    parameters: Mapping[str, Array]
    # What the drivers hold, the regime among them.
    symbols: Mapping[str, Array | int]
    # The time at t = 0. Steps are timed from it, as float32 cannot resolve one at a late time.
    origin: Numeric = 0.0
    lifts: Lifts | None = None
    # Whether to subtract σ²X/2, so that a Stratonovich solver solves the Itô equation.
    stratonovich: bool = eqx.field(static=True, default=False)
    counted: tuple[int, ...] = eqx.field(static=True, default=())
    integrands: tuple[Expr, ...] = eqx.field(static=True, default=())
    # In the time loop, the length of a step that nothing cuts; `symbols` then holds the edges.
    dt: Array | None = None
    coefficients: Mapping[str, Array] = eqx.field(default_factory=dict)
    # The white and gamma noise of the step.
    shocks: Shocks | None = None

    @property
    def form(self) -> Stepped:
        return stepped(self.declaration, self.integrands, pinned=self.dt is not None)

    def scope(self, t: Numeric, values: Sequence[Array]) -> Scope:
        regime = self.symbols.get(REGIME, 0)
        scope = Scope(self.declaration, self.parameters, regime, values[0].dtype)
        scope.update(zip(self.declaration.compartments, values, strict=True))
        scope.update({**self.coefficients, **self.symbols, TIME: self.origin + t})
        return scope

    def arrows(self, dtype: DType) -> list[Arrow]:
        arrows = network(self.declaration).arrows
        if self.lifts is None:
            return list(arrows)
        share = scaling(self.declaration).share
        return [
            arrow._replace(share=fence(share(self.lifts, k, arrow.target, dtype)))
            for k, arrow in enumerate(arrows)
        ]

    def counts(self, moved: Sequence[Array]) -> Values:
        """Of the stored amounts that moved along all flows, the true ones of those counted."""
        lift = scaling(self.declaration).flow_lift
        return tuple(unlift(moved[k], lift(self.lifts or (), k)) for k in self.counted)

    def integrand_values(self, exprs: Sequence[Expr], t: Numeric, values: Values) -> Values:
        if not exprs:
            return ()
        lift = scaling(self.declaration).lift
        true = [unlift(value, lift(self.lifts or (), k)) for k, value in enumerate(values)]
        scope = self.scope(t, true)
        scope.update(zip(map(stored_name, self.declaration.compartments), values, strict=True))
        return tuple(map(scope, exprs))

    def __call__(self, t: Numeric, y: Float[Array, " compartments"], args: object) -> Array:
        values = tuple(y)
        scope, drift = self.scope(t, values), [jnp.zeros_like(value) for value in values]
        for arrow, rate in zip(self.arrows(y.dtype), self.form.timed, strict=True):
            if arrow.source is not None:
                drift[arrow.source] -= scope(rate)
            if arrow.target is not None:
                drift[arrow.target] += arrow.arriving(scope(rate))
        if self.stratonovich:
            for k, level in enumerate(self.declaration.noise):
                drift[k] -= 0.5 * scope(level) ** 2 * values[k]
        return jnp.stack(drift)
