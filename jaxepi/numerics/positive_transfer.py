"""Moving people along arrows without ever making a compartment negative.

The modified Patankar–Runge–Kutta step MPRK22 (Burchard, Deleersnijder and Meister 2003) weights
each flow by the unknown new value of its source, which leaves a linear system for each stage.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.backend.cpu_kernels import fence
from jaxepi.backend.types import DType, Numeric, Values
from jaxepi.expr.evaluation import quotient
from jaxepi.numerics.rationing import Rationing, Rations, arrivals, emptied, share_out
from jaxepi.numerics.sparse_elimination import Arrow, implicit_step, shared_first


def negligible(dtype: DType) -> float:
    """A value below which a compartment counts as empty, with room left to divide by it."""
    return 1e-30 if dtype == jnp.float32 else 1e-290


def patankar_step(
    arrows: Sequence[Arrow],
    rates: Sequence[Array],
    rates_at_end: Callable[[Values], Sequence[Array]],
    values: Values,
    step: Numeric,
    self_gains: Sequence[Array] | None = None,
    corrections: int = 1,
    rationing: Rationing | None = None,
) -> tuple[Values, list[Array]]:
    """One second-order step. Returns the new values and the people who left along each arrow.

    Rates are for each person in the source, or absolute for an arrow without one; `rates_at_end`
    may return the very same object for one that does not change. `self_gains` are the rates at
    which compartments breed themselves, as I does in βSI. One of `corrections` is MPRK22; another
    repeats it with its result as the stage, which brings the error near the trapezoid rule's.
    """
    amounts = [step * rate for rate in rates]

    def along(rates: Sequence[Numeric], values: Values) -> list[Array]:
        pairs = zip(arrows, map(jnp.asarray, rates), strict=True)
        return [rate if a.source is None else rate * values[a.source] for a, rate in pairs]

    def solve(
        means: Sequence[Array],
        kept: Sequence[Numeric],
        asked: Sequence[Array],
        carried: Sequence[Array],
    ) -> tuple[Values, list[Array], list[Array]]:
        """The new values, the people who moved, and the same in a unit of time."""
        plan = Rations([step * mean for mean in means], list(kept), {})
        if rationing:
            arriving = arrivals(arrows, carried, rationing.active)
            plan = share_out(rationing.active, arrows, asked, arriving, values, step, plan)
        solved = implicit_step(arrows, plan.amounts, values, plan.kept)
        stage = tuple(z * share for share, z in zip(plan.kept, solved, strict=True))
        if not rationing:
            return stage, along(plan.amounts, solved), []
        carried = along(means, solved)
        for j, flow in plan.carried.items():
            carried[j] = jnp.where(rationing.active[arrows[j].source or 0], flow, carried[j])
        return emptied(rationing.active, plan.kept, stage), along(plan.amounts, solved), carried

    def asked_at(
        stage: Values | None, rates: Sequence[Array], carried: Sequence[Array]
    ) -> list[Array]:
        """The people in a unit of time that each arrow asks for, at the start or at a stage."""
        if not rationing:
            return []
        asked = along(rates, values if stage is None else stage)
        arriving = arrivals(arrows, carried, rationing.active) if carried else {}
        for j, flow in rationing.demand(stage, arriving).items():
            asked[j] = jnp.where(rationing.active[arrows[j].source or 0], flow, asked[j])
        return asked

    def stage_weight(k: int, corrected: bool) -> Numeric:
        """stage / (values + stage). Derivatives at an empty compartment depend on its limit."""
        pairs = zip(arrows, amounts, strict=True)
        leaving = [arrow.leaving(amount) for arrow, amount in pairs if arrow.source == k]
        if not leaving:
            return 0.5
        # In that limit, stage / values = grown / shrunk.
        grown, shrunk = (
            1 + amount * (1 + 0.5 * amount) if corrected else 1 + amount
            for amount in (
                0.0 if self_gains is None else step * self_gains[k],
                shared_first(leaving),
            )
        )
        alive = stage[k] > negligible(stage[k].dtype)
        both = jnp.where(alive, values[k] + stage[k], grown + shrunk)
        return fence(quotient(jnp.where(alive, stage[k], grown), both))

    asked = asked_at(None, rates, [])
    stage, moved, carried = solve(rates, [1.0] * len(values), asked, asked)
    for done in range(corrections):
        # MPRK22 moves the mean of the flows at `values` and at `stage`, times result / stage. In
        # terms of z = result / (2 · weight), that is a weighted mean of the two rates, times z.
        weights = [stage_weight(k, done > 0) for k in range(len(values))]
        means, lasts = list(rates), rates_at_end(stage)
        for j, (arrow, last) in enumerate(zip(arrows, lasts, strict=True)):
            if last is not rates[j]:
                weight = 0.5 if arrow.source is None else weights[arrow.source]
                means[j] = rates[j] * (1 - weight) + last * weight
        ends = zip(
            arrows, asked_at(None, rates, carried), asked_at(stage, lasts, carried), strict=False
        )
        asked = [_mean_demand(arrow, first, last, values, stage) for arrow, first, last in ends]
        stage, moved, carried = solve(means, [2 * weight for weight in weights], asked, carried)
    return stage, moved


def _mean_demand(arrow: Arrow, first: Array, last: Array, values: Values, stage: Values) -> Array:
    """By the trapezoid rule. A source that runs out within the step says nothing at its end."""
    if arrow.source is None:
        return first
    runs_out = (values[arrow.source] > 0) & (stage[arrow.source] == 0)
    return jnp.where(runs_out, first, 0.5 * (first + last))
