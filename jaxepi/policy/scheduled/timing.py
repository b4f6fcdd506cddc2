"""Controls that say when something happens, and so are one number for a whole horizon."""

from collections.abc import Iterable, Mapping

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.expr.graph import COMPARISONS, Expr, fold, rebuild, symbol, uses
from jaxepi.expr.parser import normalise
from jaxepi.expr.symbols import TIME, Kind
from jaxepi.model.model import Model
from jaxepi.model.read_entry import located
from jaxepi.policy.charges import uses_single_numbers
from jaxepi.policy.controls import equations, names_in, timing_names, with_values


def saying_when(model: Model, costs: Iterable[Expr]) -> set[str]:
    """The parameters that time an intervention or an event, or that only move a jump in t."""

    def without_jumps(node: Expr, args: list[Expr]) -> Expr:
        is_jump = node.op in (*COMPARISONS, "floor") and TIME in node.names
        if is_jump and not model.declaration.varies_with(Kind.COMPARTMENT | Kind.DRIVEN, node):
            return symbol(f"#jump{id(node)}")
        return rebuild(node, args)

    exprs = equations(model, costs)
    only_jumps = names_in(exprs) - names_in(fold(expr, without_jumps) for expr in exprs)
    return only_jumps | timing_names(model) | timing_names(model, ("start_when", "stop_when"))


def needs_horizon(model: Model, controls: Iterable[str], cost: object) -> bool:
    """Whether the cost has an output of one number, or a control times what does not repeat."""
    timeline = model.declaration.expanded.timeline
    repeating = [own for own in (*timeline.interventions, *timeline.events) if own.every]
    lasting = names_in(entry for own in repeating for entry in own.timing.values())
    # A formula such as `t % period < length` repeats too.
    cycles = names_in(
        expr for expr in equations(model, ()) if uses(expr, "mod", "floor", "sin", "cos")
    )
    once = saying_when(model, ()) - lasting - (cycles - timing_names(model))
    with located("cost"):
        return uses_single_numbers(model, cost) or not once.isdisjoint(map(normalise, controls))


def in_order(model: Model, values: Mapping[str, Array]) -> dict[str, Array]:
    """With the end of a window no earlier than its start, where their bounds overlap."""
    values = dict(values)
    for window in model.declaration.expanded.timeline.interventions:
        if window.start and window.end and window.end.op == "symbol" and window.end.name in values:
            first = with_values(model, {name: value[0] for name, value in values.items()})
            start, name = first.scope()(window.start).ravel()[0], str(window.end.name)
            values[name] = jnp.where(values[name] < start, start, values[name])
    return values
