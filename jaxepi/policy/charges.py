"""Reading a cost or a budget: what is added up over time, and what counts once."""

import dataclasses
from collections.abc import Collection, Iterable
from typing import NamedTuple

from jaxepi.errors import InputError
from jaxepi.expr.algebra import degree, derivative
from jaxepi.expr.graph import ZERO, Expr, rebuild, substitute, symbol, uses
from jaxepi.expr.symbols import split_index
from jaxepi.model.declaration import Declaration
from jaxepi.model.flow import arrow_name, names_flow
from jaxepi.model.model import Model
from jaxepi.model.parts.outputs import Output
from jaxepi.model.read_entry import as_expression, located
from jaxepi.model.reading.group_checks import check_one_number
from jaxepi.policy.per_group import declared_by
from jaxepi.solve.readout import Readout

# Before the name of an output, in a formula that is worked out at the end of a path.
OUTPUT = "#output:"


class Charge(NamedTuple):
    """On each path, the integral of `running` over time and space, plus `once` of the `outputs`."""

    running: Expr
    once: Expr = ZERO
    outputs: tuple[Output, ...] = ()


def expressions_of(model: Model, charges: Iterable[Charge]) -> list[Expr]:
    """All that these charges read, written out."""
    parts = (e for c in charges for e in (c.running, c.once, *(o.of for o in c.outputs)))
    return [model.declaration.expand(part) for part in parts if isinstance(part, Expr)]


def _formula(model: Model, value: object) -> Expr:
    return as_expression(model.declaration.plain(value), model.regimes)


def uses_single_numbers(model: Model, value: object) -> bool:
    """Whether a formula has an output that only a horizon gives a value."""
    numbers = {o.name for o in model.declaration.timeline.outputs if not o.is_series}
    return bool(numbers) and not names_flow(value) and bool(_formula(model, value).names & numbers)


def read_charge(
    model: Model, value: object, place: str, stepwise: Collection[str], single: Collection[str] = ()
) -> Charge:
    """`stepwise` names the controls that may change from one interval to the next.

    With one of the `single` parameters, as with an output of one number, what cannot change counts
    once.
    """
    with located(place):
        return _read(model, value, stepwise, single)


def _knowing_outputs(declaration: Declaration) -> Declaration:
    """In which a formula finds the axes of the outputs, as it does those of parameters."""
    if declaration.groups is None:
        return declaration
    readout = Readout(declaration, declaration.timeline.outputs)
    by = {o.name: tuple(axis.name for axis in readout.axes(o)) for o in readout.outputs}
    return dataclasses.replace(declaration, groups=declaration.groups.with_by(by))


def _rate(model: Model, output: Output) -> Expr:
    """What a series or a total reads, added up over the groups that it does not keep."""
    declaration, of = model.declaration, output.of
    own = declaration.axes_of(
        declaration.flows[declaration.flow_index(of)] if isinstance(of, str) else of
    )
    kept = Readout(declaration, ()).axes(output)
    return declaration.summed(model.expression(of), (axis for axis in own if axis not in kept))


def _read(
    model: Model, value: object, stepwise: Collection[str], single: Collection[str]
) -> Charge:
    declaration, timeline = _knowing_outputs(model.declaration), model.declaration.timeline
    moved = declaration.sudden_flows
    if names_flow(value):
        people = Output(flow := arrow_name(value), "total", flow)
        if flow in moved:
            return Charge(ZERO, symbol(OUTPUT + flow), (people,))
        return Charge(_rate(model, people))
    formula = _formula(model, value)
    declaration.check_names(formula, [*model.arrays, *(o.name for o in timeline.outputs)])
    if declaration.groups:
        check_one_number(declaration, formula)
        formula = declaration.expand(formula)  # While the axes of the outputs are known.
    used = [output for output in timeline.outputs if output.name in formula.names]
    numbers = [output for output in used if not output.is_series]
    # People whom events or noise move have no rate. Their incidence adds up to the flow's total.
    pulsed = [o for o in used if o.kind == "incidence" and o.of in moved]
    rates = {o.name: _rate(model, o) for o in used if o.is_series and o not in pulsed}

    def changes(expr: Expr) -> bool:
        """Whether it can differ from one time or place to another."""
        expr = declaration.expand(expr)

        def differs(name: str) -> bool:
            base, regime = split_index(name)
            is_plain = not declaration.is_whole(base) and not declared_by(model, base)
            axes = getattr(model.arrays.get(base), "ndim", 0) if is_plain else 0
            return base in stepwise or name in declaration.kinds or axes > (regime is not None)

        series = any(output.is_series and output.name in expr.names for output in used)
        return series or uses(expr, "regime") or any(map(differs, expr.names))

    def split(node: Expr) -> tuple[Expr, Expr]:
        if not changes(node):
            return ZERO, node
        if node.op in ("add", "sub", "neg", "sum", "pick"):
            running, once = zip(*map(split, node.args), strict=True)
            return rebuild(node, [*running]), rebuild(node, [*once])
        inside = [output.name for output in numbers if output.name in node.names]
        if not inside:
            return node, ZERO
        for k in {"mul": (0, 1), "div": (0,)}.get(node.op, ()):
            factor = node.args[1 - k]
            if not changes(factor) and factor.names.isdisjoint(inside):
                running, once = (rebuild(node, [part, factor]) for part in split(node.args[k]))
                return running, once
        raise InputError(
            f"'{inside[0]}' is one number for a whole path, but \"{node}\" mixes it with something "
            "that changes along the path. Add the two, or declare what changes as an output too, "
            'as in spent = { total = "u" }.'
        )

    if not declaration.expand(formula).names.isdisjoint(single):
        running, once = split(declaration.expand(formula))
    else:
        running, once = split(formula) if numbers else (formula, ZERO)
    for output in pulsed:
        price = derivative(running, output.name)
        if degree(running, [output.name]) > 1 or changes(price):
            raise InputError(
                f"noise or events move some of '{output.name}' in an instant, so it needs "
                f'a fixed price for each person, as in "5 * {output.name}".'
            )
        once += derivative(running, output.name, along=symbol(output.name))
        running = substitute(running, {output.name: ZERO})
    by = declaration.groups.by_name if declaration.groups else {}
    outputs = (*numbers, *(Output(o.name, "total", o.of, by.get(o.name)) for o in pulsed))
    once = substitute(once, {output.name: symbol(OUTPUT + output.name) for output in outputs})
    return Charge(declaration.expand(substitute(running, rates)), declaration.expand(once), outputs)
