"""Why a path failed. Compiled code cannot raise, so every path carries a code instead.

0 is success, a positive code is 1 + the index of a flow that turned negative or NaN, and the
negative codes are below.
"""

import functools

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.backend.reductions import largest_by_path
from jaxepi.backend.types import Values
from jaxepi.expr.symbols import TIME, Kind
from jaxepi.model.declaration import Declaration
from jaxepi.model.model import Model
from jaxepi.model.parts.counts import MAX_PEOPLE
from jaxepi.solve.equations.flow_rates import network

NOT_FINITE, BAD_VALUE, BAD_TIMES, BAD_EVENT = -1, -2, -3, -4
# Under `[counts]`: too many people, too many single events, and a rate that has no bound.
TOO_MANY, TOO_BUSY, UNBOUNDED = -5, -6, -7
# Under a tolerance: more than `MAX_ATTEMPTS` steps between two saved times.
TOO_STIFF, MAX_ATTEMPTS = -8, 10**5
# Less the number of a table that the run reads beyond its rows.
BEYOND_TABLE = -9

# Between two saved times. A random stream lasts for twice as many.
MAX_STEPS = 2**31 - 2**8
# Expected on one path of the exact method. A path fails at twice as many.
MAX_PATH_EVENTS = 10**8

_MESSAGES = {
    TOO_MANY: f"a compartment passed the {MAX_PEOPLE:.0e} people that [counts] can hold",
    TOO_BUSY: f'method = "exact" passed {2 * MAX_PATH_EVENTS:.0e} events (use "binomial")',
    UNBOUNDED: 'a rate has no bound in time, which method = "exact" needs (use "binomial")',
    TOO_STIFF: (
        f"keeping the tolerance took over {MAX_ATTEMPTS:,} steps between two saved times (some "
        "rate is very fast: give a step dt)"
    ),
    BAD_EVENT: "an event moves a number of people that is negative or NaN",
    NOT_FINITE: "a compartment overflowed or became NaN",
    BAD_VALUE: "an initial value, noise level, switching rate or move is negative or not finite",
    BAD_TIMES: (
        "the times are out of order, dt is not positive or far too small, or a formula jumps "
        "faster than this precision can tell times apart"
    ),
}


def describe(declaration: Declaration, code: int) -> str:
    timeline = declaration.timeline
    if code <= BEYOND_TABLE:
        name = timeline.tables[BEYOND_TABLE - code].name
        return f'[tables] {name} has no rows for these times (add some, or set outside = "hold")'
    if code < 0:
        return _MESSAGES[code]
    flow = declaration.flows[code - 1]
    return f'the flow "{flow.name}" = {flow.rate} turned negative or NaN'


def advice(declaration: Declaration, code: int) -> str:
    """Where to look for the cause of a flow's fault."""
    if code <= 0:
        return ""
    timeline, used = declaration.timeline, declaration.expanded.flows[code - 1].rate.names
    for own in timeline.triggered:
        for other in timeline.interventions:
            shared = dict(own.sets).keys() & dict(other.sets).keys()
            if other is not own and shared and own.switch in used:
                return (
                    f" That happens if {own.place} and {other.place} both set '{min(shared)}' at "
                    "once. Use `scale` in one of them."
                )
    check = " Check what the interventions change." * (not used.isdisjoint(timeline.changed))
    return check + ' Declare the opposite flow apart, or write "max(..., 0)".'


def note_fault(fault: Array, flow: int, rate: Array, *, subtracts: bool) -> Array:
    """`fault`, or this flow's number if it is the first to be negative or NaN.

    Only a flow that `subtracts` can be slightly negative by rounding.
    """
    bad = ~(rate >= -100 * jnp.finfo(rate.dtype).eps * subtracts)
    bad = largest_by_path(bad) if fault.ndim else bad.any()
    return jnp.where(bad & (fault == 0), flow + 1, fault)


def of_inputs(model: Model, dt: Array) -> Array:
    """The code for parameters that were traced, and so could not be checked before."""
    declaration, scope, flows = (
        model.declaration,
        model.scope().undriven(),
        network(model.declaration),
    )
    fault = jnp.zeros((), jnp.int32)
    for k, changing in enumerate(flows.changing):
        if not changing:
            fault = note_fault(fault, k, flows.rate(k, scope), subtracts=flows.subtracts[k])
    fixed = {*declaration.fixed_expressions().values()}
    for expr in sorted((expr for expr in fixed if expr.op != "constant"), key=repr):
        fault = jnp.where(jnp.all(jnp.isfinite(scope(expr)) & (scope(expr) >= 0)), fault, BAD_VALUE)
    for move in declaration.moves:
        if not declaration.varies_with(Kind.CHANGING, move.rates):
            fault = jnp.where(jnp.all(scope(move.rates) >= 0), fault, BAD_VALUE)
    return jnp.where(dt > 0, fault, BAD_TIMES)


def is_valid(model: Model) -> Array:
    """Whether parameters that may be traced leave all values, and the first flows, usable."""
    declared, scope = model.declaration.expanded, model.scope().undriven().at({TIME: 0.0})
    initial = dict(zip(model.compartments, map(scope, declared.initial), strict=True))
    few = 1e-6 * sum(value.max() for value in initial.values())
    start = scope.at({name: value + few for name, value in initial.items()})
    # A flow such as logistic births may start at 0, give or take rounding, but not when few.
    rare = scope.at(dict.fromkeys(initial, few))
    checks = [(start(flow.rate) >= 0) | (rare(flow.rate) > 0) for flow in declared.flows]
    checks += [start(flow.rate) != jnp.inf for flow in declared.flows]
    fixed = dict.fromkeys([*declared.noise, *declared.fixed_expressions().values()])
    checks += [scope(expr) >= 0 for expr in fixed if expr.op != "constant"]
    checks += [scope(move.rates) >= 0 for move in declared.moves]
    for own in declared.timeline.interventions:
        if own.start and own.end:
            length = scope(own.end - own.start)
            checks.append((length >= 0) & (length <= (scope(own.every) if own.every else jnp.inf)))
    for event in declared.timeline.events:
        checks += [scope(pace) >= 0 for pace in (event.every, event.rate) if pace]
        checks += [start(move.rate) >= 0 for move in event.moves]
    return functools.reduce(jnp.logical_and, map(jnp.all, checks), jnp.asarray(True))


def after_interval(fault: Array, values: Values, usable: Array) -> Array:
    finite = ~largest_by_path(~functools.reduce(jnp.logical_and, map(jnp.isfinite, values)))
    code = jnp.where(usable, jnp.where(finite, 0, NOT_FINITE), BAD_TIMES)
    return jnp.where(fault == 0, code, fault).astype(jnp.int32)
