"""Moving people along the flows over one step, with their gates and their fixed numbers."""

from collections.abc import Callable, Mapping, Sequence

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.backend.cpu_kernels import fence
from jaxepi.backend.types import Numeric, Values
from jaxepi.model.scope import Scope
from jaxepi.numerics.positive_transfer import negligible, patankar_step
from jaxepi.numerics.rationing import Rationing
from jaxepi.numerics.sparse_elimination import Arrow
from jaxepi.solve.equations.state_gates import open_shares
from jaxepi.solve.equations.stepped_flows import Stepped

# A saturating flow is rationed if, at its slope near 0, a step would move its source this often.
_STIFF = 1.5

# The scope at a time within the step, counted from its start, with these values.
ScopeAt = Callable[[Numeric, Values], Scope]
# Is shown the rate of each flow that is as it was declared, to see whether it is negative or NaN.
Watch = Callable[[int, Array], None]


def gate_shares(
    form: Stepped,
    scope_at: ScopeAt,
    arrows: Sequence[Arrow],
    values: Values,
    step: Array,
    dt: Numeric,
) -> dict[str, Array]:
    """The open share of each gate, from the rates at the start and at a guess of the end."""
    if not form.gates:
        return {}
    start = scope_at(0.0, values)
    shares = open_shares(form.gates, [start], step, sweeps=1)
    guess, _ = move_people(
        form, lambda *place: scope_at(*place).at(shares), arrows, values, step, dt, corrections=0
    )
    sweeps = min(len(form.gates), 2)
    return open_shares(form.gates, [start, scope_at(step, guess)], step, sweeps)


def move_people(
    form: Stepped,
    scope_at: ScopeAt,
    arrows: Sequence[Arrow],
    values: Values,
    step: Array,
    dt: Numeric,
    *,
    corrections: int,
    watch: Watch | None = None,
) -> tuple[Values, list[Array]]:
    """The values after `step`, and the people who moved. `dt` is the length of an uncut step."""
    start, flows = scope_at(0.0, values), form.flows
    rationing = _rationing(form, scope_at, values, step, dt)
    limited = {*form.fixed, *form.saturating}

    def rate(k: int, scope: Scope) -> Array:
        source = flows.ends[k][0]
        if rationing and source is not None and k in limited:
            rate = flows.rate_by_division(k, scope, rationing.active[source])
        else:
            rate = flows.rate(k, scope)
        rate = fence(rate) if flows.changing[k] else rate
        if k in form.rewritten:
            # A branch is carried a little beyond where it holds, and may be undefined there.
            return jnp.where(rate >= 0, rate, 0)
        if watch:
            watch(k, rate)
        return jnp.where(rate < 0, 0, rate) if flows.changing[k] and flows.subtracts[k] else rate

    def rates_at_end(stage: Values) -> list[Array]:
        scope = scope_at(step, stage)
        return [rate(k, scope) if changes else first[k] for k, changes in enumerate(flows.changing)]

    first = [rate(k, start) for k in range(len(arrows))]
    gains = [start(gain) for gain in flows.self_gains]
    return patankar_step(arrows, first, rates_at_end, values, step, gains, corrections, rationing)


def _rationing(
    form: Stepped, scope_at: ScopeAt, values: Values, step: Array, dt: Numeric
) -> Rationing | None:
    flows, trace = form.flows, negligible(values[0].dtype) ** 0.5
    sources = {k: s for k in (*form.fixed, *form.saturating) if (s := flows.ends[k][0]) is not None}
    if not sources:
        return None

    def asked(time: Numeric, stocks: Mapping[int, Numeric], values: Values) -> dict[int, Array]:
        scope = scope_at(
            time, tuple(jnp.asarray(stocks.get(k, v), v.dtype) for k, v in enumerate(values))
        )
        totals = {k: scope(flows.totals[k]) for k in sources}
        return {k: jnp.where(total >= 0, total, 0) for k, total in totals.items()}

    active = dict.fromkeys(sources.values(), jnp.zeros((), bool))
    traces = {k: jnp.asarray(trace, values[0].dtype) for k in active}
    for k, total in asked(0.5 * step, traces, values).items():
        active[sources[k]] = active[sources[k]] | (
            dt * flows.arrows[k].leaving(total) > _STIFF * trace
        )

    def demand(stage: Values | None, arriving: Mapping[int, Numeric]) -> dict[int, Array]:
        # An empty queue asks for as many as it would with one step's arrivals in it.
        time, now = (0.0, values) if stage is None else (step, stage)
        least = {k: jnp.maximum(dt * arriving.get(k, 0.0), trace) for k in active}
        stocks = {k: jnp.asarray(jnp.where(now[k] > least[k], now[k], least[k])) for k in active}
        return asked(time, stocks, now)

    return Rationing(active, demand)
