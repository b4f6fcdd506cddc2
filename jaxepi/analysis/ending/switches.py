"""Interventions that the state switches, decided: while infection is rare, or at the start."""

import dataclasses
from collections.abc import Mapping

from jaxepi.analysis.disease_free.linearise import linearise
from jaxepi.analysis.ending.eventual import eventually
from jaxepi.errors import InputError
from jaxepi.expr.algebra import at_zero, is_nonnegative
from jaxepi.expr.graph import COMPARISONS, ONE, ZERO, Expr, apply, fold, rebuild, substitute, symbol
from jaxepi.expr.symbols import TIME, Kind
from jaxepi.model.model import Model
from jaxepi.model.parts.axes import total_over


def _with_switches(model: Model, values: Mapping[str, Expr]) -> Model:
    declared = model.declaration.expanded.mapped(lambda expr: substitute(expr, values))
    windows = tuple(own for own in declared.timeline.interventions if own.start)
    timeline = dataclasses.replace(declared.timeline, interventions=windows)
    return model.rebuilt(dataclasses.replace(declared, timeline=timeline), model.arrays)


def at_start(model: Model) -> Model:
    """The model with each switch held as the initial state sets it."""
    declared = model.declaration.expanded
    if not declared.switches:
        return model
    state = dict(zip(declared.compartments, declared.initial, strict=True))
    if declared.space:  # A condition is on totals.
        fields = zip(declared.compartments, model.initial_state(), strict=True)
        totals = {f"#all:{n}": total_over(declared.axes, x[..., None])[0] for n, x in fields}
        state = dict(zip(declared.compartments, map(symbol, totals), strict=True))
        model = model.rebuilt(model.declaration, model.arrays | totals)
    state |= {TIME: ZERO} | dict.fromkeys(declared.switches, ZERO)
    conditions = {own.switch: own.start_when or ZERO for own in declared.timeline.triggered}
    return _with_switches(model, {name: substitute(e, state) for name, e in conditions.items()})


def _when_rare(model: Model, condition: Expr) -> Expr:
    """`condition` without the compartments whose values are known while infection is rare."""
    part = linearise(model.declaration, everything=True)
    flows = [flow for own in part.parts for flow in own.flows]
    drained = {flow.source for flow in flows}.intersection(part.fading)
    small = {*model.compartments}.difference(part.live) | {str(name) for name in drained}
    still = {
        name: start
        for name, start in zip(part.live, part.start, strict=True)
        if not any(name in flow[:2] for flow in flows)
        if part.variance[name] is ZERO and not model.grid and not part.travel([name])
    }

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op not in COMPARISONS or node.names.isdisjoint(small):
            return rebuild(node, args)
        sides = [at_zero(arg, small) for arg in args]
        if ZERO in args and sides == [ZERO, ZERO]:  # A rare infection is still above 0.
            return apply(node.op, *(arg is not ZERO for arg in args))
        if sides.count(ZERO) == 1 and all(map(is_nonnegative, sides)):
            return apply(node.op, *(side is not ZERO for side in sides))
        return node if sides == [ZERO, ZERO] else apply(node.op, *sides)

    return substitute(fold(condition, visit), still)


def while_rare(model: Model) -> tuple[Model, tuple[str, ...]]:
    """The model with each switch as a rare infection leaves it, and that in words."""
    declared, values, words = model.declaration.expanded, {}, []
    if not declared.switches:
        return model, ()
    part = linearise(model.declaration)
    moving = [*(flow.rate for own in part.parts for flow in own.flows), *part.travel(part.live)]
    for own in declared.timeline.triggered:
        values[own.switch] = ZERO
        if not any(
            own.switch in e.names for e in (*part.expressions, *(f.rate for f in part.imports))
        ):
            continue
        starts, stops = (_when_rare(model, e or ZERO) for e in (own.start_when, own.stop_when))
        value = eventually(declared, starts).form
        # If it was on for a time, it may have stayed on, or have changed the population.
        passing = value is not starts and (
            any(own.switch in rate.names for rate in moving)
            or ONE not in (value, eventually(declared, stops).form)
        )
        if (
            passing
            or declared.varies_with(Kind.CHANGING, value)
            or (model.scope().varies_by_regime(value))
        ):
            raise InputError(
                f"{own.place}: whether it holds while infection is rare depends on {starts}, which "
                "changes. So the threshold cannot take this intervention with start_when. Give it "
                "a window, or a condition on the infected alone."
            )
        values[own.switch] = value
        state = {ZERO: "off", ONE: "on"}.get(value, f"on only if {value}")
        words.append(f"the intervention '{own.name}' is {state}, as it is while infection is rare")
    return _with_switches(model, values), tuple(words)
