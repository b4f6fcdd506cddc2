"""Checks that every formula of a model has the axes that its place allows."""

from collections.abc import Collection, Sequence

import jax

from jaxepi.errors import InputError
from jaxepi.expr.dimensions import described
from jaxepi.expr.graph import Expr, fold, symbol
from jaxepi.expr.network import NetworkCall
from jaxepi.expr.symbols import Kind
from jaxepi.model.declaration import Declaration
from jaxepi.model.flow import Flow
from jaxepi.model.parts.groups import Move
from jaxepi.model.read_entry import located


def check_axes(declaration: Declaration, expr: Expr, allowed: Sequence[str], why: str) -> None:
    """Refuse `expr` if it has an axis that is not `allowed`. `why` says what has only those."""
    extra = [d for d in declaration.dimensions(expr) if d.is_column or d.name not in allowed]
    if not extra:
        return
    if any(dimension.is_column for dimension in extra):
        raise InputError(f"{expr} {described(extra)}. Apply the matrix with @, as in C @ I.")
    over = "".join(f", {dimension.name}" for dimension in extra) if allowed else ""
    raise InputError(
        f"{expr} {described(extra)}, but {why}. Add it up with sum(...{over}), or pick a group "
        f"with ['{extra[0].labels[-1]}']."
    )


def check_one_number(declaration: Declaration, expr: Expr) -> None:
    check_axes(declaration, expr, (), "it must be one number")


def _names(declaration: Declaration, of: Expr | Flow) -> list[str]:
    return [axis.name for axis in declaration.axes_of(of)]


def _check_flow(declaration: Declaration, flow: Flow) -> None:
    """A flow holds for each group of its two ends, and an end with fewer axes has its sum."""
    ends = " and ".join(end for end in (flow.source, flow.target) if end)
    verb = "do" if flow.source and flow.target else "does"
    check_axes(declaration, flow.rate, _names(declaration, flow), f"{ends} {verb} not")
    if flow.source and flow.rate.names:
        said = {*_names(declaration, symbol(flow.source)), *_names(declaration, flow.rate)}
        if unsaid := [name for name in _names(declaration, flow) if name not in said]:
            raise InputError(
                f"{flow.target} differs by {unsaid[0]} and {flow.source} does not, so say who goes "
                f"where: multiply by a share by {unsaid[0]}."
            )


def _check_move(declaration: Declaration, move: Move, parameters: Collection[str]) -> None:
    declaration.check_names(move.rates, parameters)
    own = declaration.dimensions(move.rates)
    if [dimension.name for dimension in own if dimension.is_column] != [move.axis]:
        raise InputError(
            f"{move.rates} {described(own)}, but must be a matrix with "
            f'by = ["{move.axis}", "{move.axis}"].'
        )
    if declaration.varies_with(Kind.COMPARTMENT, move.rates):
        raise InputError(
            "the rates of moves cannot depend on the compartments. To close borders by the state, "
            "scale them in an intervention with start_when."
        )
    for name in move.of:
        check_axes(declaration, move.leaving, _names(declaration, symbol(name)), f"{name} does not")


def _check_functions(declaration: Declaration) -> None:
    """A Python function is given one group at a time, so a sum in it would add up nothing."""

    def visit(node: Expr, _: list[None]) -> None:
        if (
            node.op == "call"
            and not isinstance(node.value, NetworkCall)
            and declaration.dimensions(node)
        ):
            program = jax.make_jaxpr(node.function)(*[1.0] * len(node.args))
            if "axes=()" in str(program):
                raise InputError(
                    f"the function {node} is given one group at a time, so it cannot add groups "
                    'up. Give the sum a name in [parameters], as in everyone = "sum(I)".'
                )

    seen: dict[Expr, None] = {}
    for expr in declaration.expanded.expressions():
        fold(expr, visit, seen)


def check_groups(declaration: Declaration, parameters: Collection[str]) -> None:
    if (groups := declaration.groups) is None:
        return
    timeline = declaration.timeline
    for move in groups.moves:
        with located(f"{move.place} rates"):
            _check_move(declaration, move, parameters)
    for k, name in enumerate(declaration.compartments):
        for table, entries in (("initial", declaration.initial), ("noise", declaration.noise)):
            with located(f"[{table}] {name}"):
                check_axes(declaration, entries[k], groups.by_name[name], f"{name} does not")
    for flow in declaration.flows:
        with located(f'[flows] "{flow.name}"'):
            _check_flow(declaration, flow)
    shared = [("[switching] rates", rate) for row in declaration.rates for rate in row]
    shared += declaration.hidden.expressions().items() if declaration.hidden else []
    for place, expr in shared:
        with located(place):
            check_axes(declaration, expr, (), "one regime holds for all groups")
    for own in (*timeline.interventions, *timeline.events):
        for key, entry in own.timing.items():
            with located(f"{own.place} {key}"):
                if key.endswith("_when"):
                    check_axes(declaration, entry, groups.names, "")
                elif axes := declaration.dimensions(entry):
                    raise InputError(
                        f"{entry} {described(axes)}, but this is one number for all groups. "
                        "Declare one such entry for each date, with its effect by group."
                    )
    for event in timeline.events:
        for move in event.moves:
            with located(f'{event.place} move "{move.name}"'):
                _check_flow(declaration, move)
    for output in timeline.outputs:
        with located(f"[outputs] {output.name}"):
            of = output.of
            of = declaration.flows[declaration.flow_index(of)] if isinstance(of, str) else of
            if isinstance(of, Expr):
                check_axes(declaration, of, groups.names, "")
            if lacking := set(output.by or ()).difference(_names(declaration, of)):
                raise InputError(f"{output.of} does not differ by {min(lacking)}.")
    _check_functions(declaration)
