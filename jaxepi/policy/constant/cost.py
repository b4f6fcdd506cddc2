"""The long-run cost of constant controls, as a problem for the search."""

import dataclasses
from collections.abc import Sequence
from typing import Literal, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxepi.analysis.averages.time_average import counted_in
from jaxepi.analysis.long_run import exact
from jaxepi.analysis.long_run.start import past_trough
from jaxepi.backend.quick_compile import quick_jit
from jaxepi.backend.types import AnyArray, Numeric
from jaxepi.expr.algebra import derivative
from jaxepi.expr.graph import ZERO, Expr, substitute, symbol, total
from jaxepi.expr.symbols import Kind
from jaxepi.model.draws import Draws, draw_count, with_draw
from jaxepi.model.model import Model
from jaxepi.model.parts.outputs import Output
from jaxepi.model.regime_law import regime_law
from jaxepi.numerics.score_mean import score_mean
from jaxepi.policy.charges import OUTPUT, Charge
from jaxepi.policy.constant.initial_states import as_simulated
from jaxepi.policy.controls import Controls
from jaxepi.policy.differences import by_differences
from jaxepi.policy.interval_integrals import Horizon
from jaxepi.policy.ramps import with_ramps
from jaxepi.policy.threshold_function import Growth

Route = Literal["stateless", "exact", "extinct", "monte-carlo"]

# The cost counts in the last three quarters of a path.
_COUNTED, _QUARTERS = "#counted", np.array([0, 1, 1, 1]) / 0.75


class Limit(eqx.Module):
    """The constraint λ ≤ -margin. Switches are arrays, so that all uses share one program."""

    growth: Growth
    margin: Array
    unit: Array
    binding: Array
    probing: Array
    """Whether λ itself is to be minimised, to learn if the constraint can be met at all."""


class LongRunCost(eqx.Module):
    """The first of `charges` is the cost, and the others have `limits`.

    The constraints are the `limit` on λ, if there is one, and then those.
    """

    model: Model
    controls: Controls
    charges: tuple[Expr, ...] = eqx.field(static=True)
    limits: Float[Array, " budgets"]
    units: Float[Array, " budgets"]
    route: Route = eqx.field(static=True)
    paths: int = eqx.field(static=True)
    key: Array
    until: Array | None = None
    dt: Array | None = None
    limit: Limit | None = None
    troughs: bool = eqx.field(static=True, default=False)
    """Whether a simulation is to skip the trough after a first outbreak."""
    draws: Draws | None = None

    @property
    def size(self) -> int:
        return self.controls.size

    @property
    def simulates(self) -> bool:
        return self.route == "monte-carlo" or (self.limit is not None and self.limit.growth.samples)

    @property
    def cheap(self) -> bool:
        is_exact = self.limit is None or self.limit.growth.method == "exact"
        return is_exact and not (self.simulates or self.draws)

    def but(self, **changes: object) -> "LongRunCost":
        return dataclasses.replace(self, **changes)

    def limited(self, **changes: ArrayLike) -> "LongRunCost":
        """With other values in its `limit`."""
        assert self.limit is not None
        arrays = {n: jnp.asarray(v, getattr(self.limit, n).dtype) for n, v in changes.items()}
        return self.but(limit=dataclasses.replace(self.limit, **arrays))

    def blurred(self, blur: Numeric) -> "LongRunCost | None":
        ramps = with_ramps(
            self.model, self.controls, self.charges, blur, 0.0 if self.dt is None else self.dt
        )
        return ramps and self.but(model=ramps[0], charges=ramps[1])

    def at(self, point: AnyArray) -> Model:
        return self.controls.apply(self.model, point)

    def measure(self, point: AnyArray, key: Array | None) -> tuple[Array, Array]:
        model, drawn = self.at(point), self.key if key is None else key

        def of(model: Model) -> tuple[Array, Array]:
            return _against(self.means(model, drawn), self.limits, self.units)

        if model.declaration.counts and self.route == "monte-carlo":
            cost, excess = by_differences(lambda near: of(self.at(near)), point)
        else:
            cost, excess = of(model)
        if self.limit is None:
            return cost, excess
        return _limited(self.limit, model, drawn, cost, excess)

    def drawn_means(self, model: Model, draws: Draws) -> Float[Array, "draws charges"]:
        return _drawn_means(model, draws, self.charges, self.route)

    def means(self, model: Model, key: Array) -> Float[Array, " charges"]:
        if self.route != "monte-carlo" and self.draws:
            return self.drawn_means(model, self.draws).mean(axis=0)
        if self.route != "monte-carlo":
            return _exact_means(model, self.charges, self.route)
        assert self.until is not None and self.dt is not None
        model = as_simulated(past_trough(model) if self.troughs else model)
        horizon, values = settled_horizon(model, self.charges, self.until, self.dt, self.draws)
        totals = horizon.run(values, key, self.paths)
        return _time_average(totals.integrals, totals.score, self.until)


def settled_horizon(
    model: Model, costs: Sequence[Expr], until: Array, dt: Array, draws: Draws | None = None
) -> tuple[Horizon, dict[str, Array]]:
    """With the values for its `run`, whose totals are `until` times the long-run means."""
    charges = tuple(_charge(model, cost) for cost in costs)
    horizon = Horizon(
        model, until, dt, charges, len(_QUARTERS), checkpoints=128, settles=True, draws=draws
    )
    return horizon, {_COUNTED: cast(Array, _QUARTERS.astype(model.dtype))}


def _charge(model: Model, cost: Expr) -> Charge:
    counted = counted_in(model.declaration, [cost])
    flows = {name: model.flows[k].name for k, name in counted.items()}
    once = total(derivative(cost, name) * symbol(OUTPUT + flow) for name, flow in flows.items())
    return Charge(
        symbol(_COUNTED) * substitute(cost, dict.fromkeys(flows, ZERO)),
        float(_QUARTERS[-1]) * once,
        tuple(Output(flow, "total", flow) for flow in flows.values()),
    )


def exact_route(model: Model, charges: Sequence[Expr], *, extinct: bool) -> Route | None:
    """How their means follow without sampling, if they do."""
    declaration = model.declaration
    if declaration.space:
        return None
    if not declaration.varies_with(Kind.CHANGING, *charges) and not counted_in(
        declaration, charges
    ):
        return "stateless"
    if declaration.timeline.events:
        return None
    if extinct:
        return "extinct" if exact.applies_if_extinct(model, charges) else None
    return "exact" if exact.applies(model, charges) else None


@quick_jit
def _exact_means(model: Model, charges: tuple[Expr, ...], route: Route) -> Array:
    if route == "stateless":
        shares, scope = regime_law(model).stationary, model.scope()
        return jnp.stack([(shares * jnp.ravel(scope(charge))).sum() for charge in charges])
    means = exact.means if route == "exact" else exact.extinct_means
    return means(model, charges)


@eqx.filter_jit
def _drawn_means(model: Model, draws: Draws, charges: tuple[Expr, ...], route: Route) -> Array:
    numbers = np.arange(draw_count(draws))
    return jax.vmap(lambda k: _exact_means(with_draw(model, draws, k), charges, route))(numbers)


@quick_jit
def _against(means: Array, limits: Array, units: Array) -> tuple[Array, Array]:
    return means[0], (means[1:] - limits) / units


@jax.jit
def _time_average(integrals: Array, score: Array | None, until: Array) -> Array:
    return jax.vmap(score_mean, (1, None))(integrals, score) / until


@jax.jit
def _limited(
    limit: Limit, model: Model, key: Array, cost: Array, others: Array
) -> tuple[Array, Array]:
    def scaled() -> Array:
        return (limit.growth(model, key) + limit.margin) / limit.unit

    excess = lax.cond(limit.binding | limit.probing, scaled, lambda: -jnp.ones_like(cost))
    own = jnp.where(limit.binding, excess, -1)
    return jnp.where(limit.probing, excess, cost), jnp.append(own, others)
