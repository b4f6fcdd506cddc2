"""The formulas of one `[observe]` table, written out in the state and in `count`."""

import dataclasses
from collections.abc import Mapping

from jaxepi.errors import InputError
from jaxepi.expr.graph import ACROSS, Expr, fold, rebuild, substitute, symbol
from jaxepi.expr.symbols import Kind
from jaxepi.model.declaration import Declaration
from jaxepi.model.flow import names_flow
from jaxepi.model.model import Model
from jaxepi.model.parts.axes import Axis
from jaxepi.model.parts.group_values import need_groups
from jaxepi.model.parts.groups import By
from jaxepi.model.read_entry import as_expression, located
from jaxepi.model.reading.group_checks import check_axes
from jaxepi.model.scope import varies_in_space

COUNT = "count"


def count_axes(declaration: Declaration, flows: tuple[int, ...]) -> tuple[Axis, ...]:
    """The axes that all the counted flows have."""
    own = [declaration.axes_of(declaration.flows[flow]) for flow in flows]
    return tuple(axis for axis in declaration.axes if all(axis in axes for axes in own))


class FormulaReader:
    """Reads the keys of `table` that hold formulas. `flows` are counted, and `by` are its axes."""

    def __init__(self, model: Model, table: Mapping[str, object], place: str) -> None:
        self.model, self.table, self.place = model, table, place
        declaration = model.declaration
        self.outputs = {output.name: output for output in declaration.timeline.outputs}
        self.incidences = {n: str(o.of) for n, o in self.outputs.items() if o.kind == "incidence"}
        # An output that is an incidence is the count of its flow, over the periods of the data.
        implied = sorted(self._written("mean", COUNT).names & self.incidences.keys())[:1]
        named = table.get(COUNT, implied)
        with located(f"{place} count"):
            named = map(str, named if isinstance(named, list | tuple) else [named])
            self.flows = tuple(declaration.flow_index(self.incidences.get(n, n)) for n in named)
            if self.flows and COUNT in (*model.arrays, *model.compartments):
                raise InputError("the model has its own 'count'. Rename that one.")
        with located(place):
            self.by: By = (
                need_groups(declaration.groups).read_by(table["by"]) if "by" in table else ()
            )
        self.counted = count_axes(declaration, self.flows)
        if declaration.groups and self.flows:
            groups = declaration.groups.with_by({COUNT: tuple(a.name for a in self.counted)})
            declaration = dataclasses.replace(declaration, groups=groups)
        self.declaration = declaration

    def _written(self, key: str, default: Expr | str) -> Expr:
        with located(f"{self.place} {key}"):
            value = self.table.get(key, default)
            if names_flow(value):
                raise InputError(f'for the incidence of a flow, write count = "{value}".')
            return as_expression(self.model.declaration.plain(value), self.model.regimes)

    def _count(self, kept: By | None) -> Expr:
        """Added up over every axis that is not `kept`. None keeps all."""
        dropped = (axis for axis in self.counted if kept is not None and axis.name not in kept)
        return self.declaration.summed(symbol(COUNT), dropped)

    def _meaning(self, name: str, kept: By | None) -> Expr:
        if name == COUNT and self.flows:
            return self._count(kept)
        output = self.outputs[name]
        if output.kind == "series":
            return self.model.expression(output.of)
        if name not in self.incidences:
            raise InputError(f"the output '{name}' is one number for a whole run. Name a series.")
        if self.flows != (self.declaration.flow_index(self.incidences[name]),):
            raise InputError(f"a series has one count. List the flow of '{name}' in `count`.")
        if output.by is not None:
            kept = tuple(axis for axis in output.by if kept is None or axis in kept)
        return self._count(kept)

    def _in_state(self, expr: Expr) -> Expr:
        """A count has the axes of the series, but all its own inside a sum, a pick or a product."""
        own = expr.names & {*self.outputs, *[COUNT] * bool(self.flows)}

        def visit(node: Expr, args: list[Expr]) -> Expr:
            if node.op in ACROSS:
                return substitute(node, {name: self._meaning(name, None) for name in own})
            if node.op == "symbol" and node.name in own:
                return self._meaning(node.name, self.by)
            return rebuild(node, args) if node.names & own else node

        return fold(expr, visit)

    def fixed(self, value: object, place: str) -> Expr:
        """A formula that is one number, whatever the time, the state, the regime and the group."""
        with located(place):
            expr, declaration = self.model.expression(value), self.model.declaration
            if (
                declaration.varies_with(Kind.CHANGING, expr)
                or declaration.dimensions(expr)
                or varies_in_space(declaration, self.model.arrays, expr)
                or self.model.scope().varies_by_regime(expr)
            ):
                raise InputError(
                    f"{value} changes with the time, the state, the regime or the place, but must "
                    "be one number. For groups that differ, give each a series of its own."
                )
        return expr

    def read(self, key: str, default: Expr | str) -> Expr:
        expr = self._written(key, default)
        with located(f"{self.place} {key}"):
            known = [*self.model.arrays, *self.outputs, *[COUNT] * bool(self.flows)]
            if COUNT in expr.names and COUNT not in known:
                raise InputError('say which flow is counted, as in count = "S -> I".')
            expr = self._in_state(expr)
            self.declaration.check_names(expr, known)
            if key != "mean" and varies_in_space(self.declaration, self.model.arrays, expr):
                raise InputError(f"{expr} differs over space, but a series is one number.")
            why = "the series does not" if self.by else "a series without `by` is one number"
            check_axes(self.declaration, expr, self.by, why)
            axes = {dimension.name for dimension in self.declaration.dimensions(expr)}
            if key == "mean" and (lacking := [name for name in self.by if name not in axes]):
                raise InputError(f"{expr} does not differ by {lacking[0]}. Take that out of `by`.")
            return self.declaration.expand(expr)
