"""Writing out the names that stand for formulas: definitions, tables, networks and changes."""

import graphlib
from collections.abc import Collection, Mapping

from jaxepi.errors import InputError
from jaxepi.expr.graph import (
    Expr,
    Unchanged,
    apply,
    fold,
    in_regime,
    nodes,
    rebuild,
    symbol,
    unchanged,
)
from jaxepi.expr.network import Network, NetworkCall
from jaxepi.expr.symbols import TIME, split_index
from jaxepi.model.parts.interventions import intervened
from jaxepi.model.parts.parameter_noise import ParameterNoise
from jaxepi.model.parts.timeline import Timeline


class Formulas:
    """Changed parameters are written out as `Unchanged`, so that they are changed only once."""

    def __init__(
        self,
        definitions: Mapping[str, Expr],
        timeline: Timeline,
        noises: Collection[ParameterNoise],
        others: Collection[str],
        networks: Collection[Network],
    ) -> None:
        """`others` are the names that are not parameters."""
        self._timeline, self._others = timeline, others
        self._networks = {network.name: NetworkCall(network) for network in networks}
        noisy = {noise.name: noise for noise in noises}
        self._changed, declared = timeline.changed.union(noisy), dict(definitions)
        declared |= {
            own.name: apply("read", symbol(TIME), value=own.name) for own in timeline.tables
        }
        formulas = {symbol(name): formula for name, formula in declared.items()}
        if timeline.interventions or timeline.events or noises:
            formulas |= {
                symbol(Unchanged(n)): unchanged(formula) for n, formula in declared.items()
            }
        for name in sorted(self._changed):
            own = declared.get(name, symbol(Unchanged(name)))
            formulas[symbol(name)] = (
                noisy[name].applied(own, timeline.interventions)
                if name in noisy
                else intervened(name, own, timeline.interventions)
            )
        self._names = frozenset(name.name for name in formulas).union(self._networks)
        needs = {name: self._needed(formula, formulas) for name, formula in formulas.items()}
        try:
            order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            cycle = " -> ".join(map(repr, error.args[1]))
            raise InputError(f"[parameters]: {cycle} are defined by each other.") from None
        self._written: dict[Expr, Expr] = {}
        for name in order:
            self._written[name] = self.expand(formulas[name])

    def _changed_base(self, node: Expr) -> Expr | None:
        """`beta` for `beta[1]`, if an intervention or noise changes it."""
        name, regime = split_index(node.name)
        is_changed = name in self._changed and not isinstance(node.value, Unchanged)
        return symbol(name) if is_changed and regime is not None else None

    def _needed(self, formula: Expr, formulas: Collection[Expr]) -> list[Expr]:
        named = (self._changed_base(node) or node for node in nodes(formula) if node.op == "symbol")
        return [name for name in named if name in formulas]

    def expand(self, expr: Expr) -> Expr:
        def visit(node: Expr, args: list[Expr]) -> Expr:
            if node.op == "read" and (table := self._timeline.table(node.name)):
                if len(args) > 1:
                    raise InputError(f"{node}: a table is read at one time.")
                return table.at(args[0])
            if node.op == "read" and node.name in self._networks:
                return apply("call", *args, value=self._networks[node.name])
            if node.op != "symbol":
                return rebuild(node, args)
            if base := self._changed_base(node):
                return self._in_regime(self._written[base], split_index(node.name)[1] or 0)
            if node not in self._written and node.name not in self._changed:
                # It may be marked as unchanged by noise that has since been dropped.
                return self._written.get(symbol(str(node.name)), node)
            return self._written.get(node, node)

        if self._names.isdisjoint(split_index(name)[0] for name in expr.names):
            return expr
        return fold(expr, visit)

    def _in_regime(self, expr: Expr, regime: int) -> Expr:
        def rename(name: str) -> Expr:
            is_plain = name in self._others or split_index(name)[1] is not None
            return symbol(str(name) if is_plain else f"{name}[{regime}]")

        return in_regime(expr, regime, rename)
