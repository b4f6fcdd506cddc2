"""Whether a run reads a table beyond its rows, where that is an error."""

from collections.abc import Iterator, Sequence

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.backend.types import Numeric
from jaxepi.expr.graph import Expr, nodes
from jaxepi.expr.lookup import Column
from jaxepi.expr.symbols import TIME, Kind
from jaxepi.model.parts.time_tables import TimeTable
from jaxepi.model.scope import Scope
from jaxepi.solve.equations.faults import BEYOND_TABLE


def readings(
    scope: Scope, exprs: Sequence[Expr], start: Numeric, end: Numeric
) -> Iterator[tuple[TimeTable, Array, Array, Array]]:
    """For each use of such a table: the first and last time read, and whether it is too short."""
    declaration, xp = scope.declaration, scope.xp
    if all(table.outside != "error" for table in declaration.timeline.tables):
        return
    events = declaration.expanded.timeline.events
    for node in nodes(
        *exprs,
        *(flow.rate for flow in declaration.expanded.flows),
        *(declaration.expand(m.rates) for m in declaration.moves),
        *(m.rate for e in events for m in e.moves),
    ):
        if not (isinstance(node.value, Column) and node.value.part == "value"):
            continue
        table, time = declaration.timeline.table(node.value.name), node.args[0].args[0]
        if (
            table
            and table.outside == "error"
            and not declaration.varies_with(Kind.COMPARTMENT | Kind.DRIVEN, time)
        ):
            ends = [scope.at({TIME: moment})(time) for moment in (start, end)]
            earliest, latest = xp.minimum(*ends).min(), xp.maximum(*ends).max()
            (first, last), eps = table.ends, jnp.finfo(scope.dtype).eps
            margin = max(8 * eps, 1e-9) * max(abs(first), abs(last))
            yield table, earliest, latest, (earliest < first - margin) | (latest > last + margin)


def note_short_tables(
    fault: Array, scope: Scope, exprs: Sequence[Expr], start: Array, end: Array
) -> Array:
    for table, _, _, is_short in readings(scope, exprs, start, end):
        code = BEYOND_TABLE - scope.declaration.timeline.tables.index(table)
        fault = jnp.where(is_short & (fault == 0), code, fault)
    return fault
