"""The structure of a model: everything about it except the values of its parameters."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import TypeVar, cast

from jaxepi.errors import InputError, suggest
from jaxepi.expr.across import Sum
from jaxepi.expr.algebra import stops_when_empty, within_group
from jaxepi.expr.dimensions import Dimensions, Resolver
from jaxepi.expr.graph import (
    ZERO,
    Expr,
    apply,
    constant,
    fold,
    nodes,
    substitute,
    symbol,
    total,
    unchanged,
    uses,
)
from jaxepi.expr.network import Network
from jaxepi.expr.symbols import STORED, TIME, Kind, split_index
from jaxepi.model.flow import Flow, arrow_name, net_flow
from jaxepi.model.formulas import Formulas
from jaxepi.model.parts.axes import Axis, Layout, layout_of
from jaxepi.model.parts.events import SPREAD
from jaxepi.model.parts.groups import Groups, Move
from jaxepi.model.parts.hidden import Hidden, belief_name
from jaxepi.model.parts.parameter_noise import WALK, ParameterNoise
from jaxepi.model.parts.priors import Prior
from jaxepi.model.parts.space import Space
from jaxepi.model.parts.timeline import Timeline, plain_entry
from jaxepi.model.read_entry import check_regime_count, located

Entry = TypeVar("Entry")


@dataclasses.dataclass(frozen=True)
class Declaration:
    """Hashable, so that it is the static part of a `Model` and the key of its compiled code."""

    compartments: tuple[str, ...]
    infected: tuple[str, ...]
    flows: tuple[Flow, ...]
    initial: tuple[Expr, ...]
    noise: tuple[Expr, ...]
    # Parameters that are given by a formula. `expanded` has them written out.
    definitions: tuple[tuple[str, Expr], ...]
    # From row to column, with zeros on the diagonal; [[0]] without switching.
    rates: tuple[tuple[Expr, ...], ...]
    start: int | None
    hidden: Hidden | None
    space: Space | None
    timeline: Timeline = dataclasses.field(default_factory=Timeline)
    groups: Groups | None = None
    # The compartments whose noise names a source, each with that name.
    sources: tuple[tuple[str, str], ...] = ()
    parameter_noise: tuple[ParameterNoise, ...] = ()
    # The method of `[counts]`; None where people are continuous.
    counts: str | None = None
    # Each with the parameter, or the entry of one, that it is for. Only a fit reads them.
    priors: tuple[tuple[str, Prior], ...] = ()
    networks: tuple[Network, ...] = ()

    @property
    def regimes(self) -> int:
        return len(self.rates)

    @functools.cached_property
    def _formulas(self) -> Formulas:
        definitions, noises = dict(self.definitions), self.parameter_noise
        return Formulas(definitions, self.timeline, noises, self.kinds, self.networks)

    def network(self, name: str) -> Network | None:
        return next((own for own in self.networks if own.name == name), None)

    @functools.cached_property
    def weights(self) -> frozenset[str]:
        """The names of the networks' arrays."""
        return frozenset(name for network in self.networks for name in network.shapes)

    def is_whole(self, name: str) -> bool:
        """Whether an array is a table's or a network's, and so is the same in every regime."""
        return name in self.weights or self.timeline.table(name) is not None

    def with_modules(self, arrays: dict[str, Entry]) -> dict[str, Entry]:
        """With the arrays of each network put together as its module."""
        if not self.weights.issubset(arrays) or not self.networks:
            return arrays
        others = {name: own for name, own in arrays.items() if name not in self.weights}
        return others | {own.name: cast(Entry, own.module(arrays)) for own in self.networks}

    def plain(self, value: object) -> object:
        """A user's entry as `as_expression` takes it: see `plain_entry`."""
        callables = [own.name for own in (*self.timeline.tables, *self.networks)]
        return plain_entry(value, self.timeline.calendar, callables)

    def __getstate__(self) -> dict[str, object]:
        """The fields alone. Some of what is cached cannot be pickled."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def expand(self, expr: Expr) -> Expr:
        """`expr` with every definition, table and intervention written out, and its axes found."""
        return self._resolver.resolve(self._formulas.expand(expr))

    @functools.cached_property
    def _resolver(self) -> Resolver:
        groups = self.groups or Groups(())

        def resolver(by: Mapping[str, tuple[str, ...]]) -> Resolver:
            return Resolver(
                groups.dimensions(groups.names),
                lambda name: groups.dimensions(by.get(name.removeprefix(STORED), ())),
            )

        # An intervention is switched in each group for which its conditions are.
        plain, switches = resolver(groups.by_name), {}
        for own in self.timeline.triggered if self.groups else ():
            with located(own.place):
                conditions = (plain.resolve(self._formulas.expand(e)) for e in own.timing.values())
                used = {axis.name for expr in conditions for axis in plain.dimensions(expr)}
            switches[own.switch] = tuple(name for name in groups.names if name in used)
        return resolver(groups.by_name | switches)

    def dimensions(self, expr: Expr) -> Dimensions:
        """The axes of the groups by which `expr` differs, and the columns if it is a matrix."""
        return self._resolver.dimensions(self.expand(expr))

    @functools.cached_property
    def expanded(self) -> "Declaration":
        """The same structure with every definition written out."""
        return self.mapped(self.expand)

    @functools.cached_property
    def tracks_belief(self) -> bool:
        """Whether a simulation carries the Wonham filter along."""
        used = (*(flow.rate for flow in self.expanded.flows), *self.expanded.noise)
        used += tuple(self.expand(m.rates) for m in self.moves)
        return self.hidden is not None and (
            self.hidden.track or any(expr.names & self.beliefs for expr in used)
        )

    @property
    def beliefs(self) -> frozenset[str]:
        return frozenset(map(belief_name, range(self.regimes if self.hidden else 0)))

    @property
    def moves(self) -> tuple[Move, ...]:
        return self.groups.moves if self.groups else ()

    @property
    def switches(self) -> tuple[str, ...]:
        """The symbols of the interventions that the state switches."""
        return tuple(own.switch for own in self.timeline.triggered)

    @property
    def walks(self) -> tuple[ParameterNoise, ...]:
        return tuple(noise for noise in self.parameter_noise if noise.kind == WALK)

    @functools.cached_property
    def quiet(self) -> dict[str, float]:
        """The symbols of noise that acts in an instant, with their values at all other times."""
        sudden = {own.symbol: own.quiet for own in self.parameter_noise if own.kind != WALK}
        is_spread = any(event.spread is not ZERO for event in self.timeline.events)
        return sudden | ({SPREAD: 0.0} if is_spread else {})

    @functools.cached_property
    def at_rest(self) -> dict[str, float]:
        """Those and the walks, with the values that leave the model as it is declared."""
        return self.quiet | {walk.symbol: walk.quiet for walk in self.walks}

    @functools.cached_property
    def sudden_flows(self) -> frozenset[str]:
        """The flows whose people are not the integral of a rate, as events or noise move some."""
        moved = (move.name for event in self.timeline.events for move in event.moves)
        shaken = (flow.name for flow in self.expanded.flows if flow.rate.names & self.quiet.keys())
        return frozenset([*moved, *shaken])

    def source_of(self, compartment: str) -> str:
        """A name for the W of a compartment's noise, the same for all that follow that W."""
        is_shared = self.space and self.space.shared[self.compartments.index(compartment)]
        return "#space" if is_shared else dict(self.sources).get(compartment, f"#{compartment}")

    def layout(self, name: str, value: object) -> Layout:
        """Which axes the array of a parameter has. That of a table has only its rows."""
        if self.groups and (by := self.groups.by_name.get(name)):
            return Layout(False, tuple(self.axes[self.groups.names.index(axis)] for axis in by))
        return layout_of(None if self.is_whole(name) else value, self.axes)

    @property
    def axes(self) -> tuple[Axis, ...]:
        """The axes of the state, in order: those of space, or of the groups."""
        return self.space.axes if self.space else self.groups.axes if self.groups else ()

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape on one path of a compartment that has every axis."""
        return tuple(axis.size for axis in self.axes)

    def axes_of(self, of: Expr | Flow | str) -> tuple[Axis, ...]:
        """The axes that a formula, a flow or a compartment has. In space it is all of them."""
        if not self.groups:
            return self.axes
        if not isinstance(of, Expr):
            ends = [of] if isinstance(of, str) else [of.source, of.target]
            of = total(symbol(end) for end in ends if end)
        names = {dimension.name for dimension in self.dimensions(of)}
        return tuple(axis for axis in self.axes if axis.name in names)

    def shape_of(self, of: Expr | Flow | str) -> tuple[int, ...]:
        """Its shape on one path, with a length of 1 for each axis that it lacks."""
        own = self.axes_of(of)
        return tuple(axis.size if axis in own else 1 for axis in self.axes)

    def summed(self, expr: Expr, over: Iterable[Axis]) -> Expr:
        """The formula of the sum of `expr` over these axes of the groups."""
        names = tuple(axis.name for axis in over)
        if not self.groups or not names:
            return expr
        return apply("sum", expr, value=Sum(self.groups.dimensions(names)))

    @functools.cached_property
    def kinds(self) -> dict[str, Kind]:
        """The kind of every name that is not a parameter."""
        return {
            **dict.fromkeys(self.space.centres() if self.space else (), Kind.POSITION),
            **dict.fromkeys(self.compartments, Kind.COMPARTMENT),
            TIME: Kind.TIME,
            **dict.fromkeys(sorted(self.beliefs), Kind.DRIVEN),
            **dict.fromkeys(self.switches, Kind.DRIVEN),
            **dict.fromkeys(self.at_rest, Kind.DRIVEN),
        }

    def names_of(self, kind: Kind) -> frozenset[str]:
        """The names of these kinds, apart from parameters."""
        return frozenset(name for name, own in self.kinds.items() if own in kind)

    def varies_with(self, kind: Kind, *exprs: Expr) -> bool:
        """Whether any of `exprs` uses a symbol of these kinds, directly or through a formula."""
        used = (name for expr in exprs for name in self.expand(expr).names)
        return any(self.kinds.get(name, Kind.PARAMETER) in kind for name in used)

    def drift(self, compartment: str, flows: Iterable[Flow] | None = None) -> Expr:
        """What flows and moves bring to a compartment, less what they take.

        `flows` stand in for the declaration's own.
        """
        flows = self.flows if flows is None else flows
        if not self.groups:
            return net_flow(flows, compartment)
        own, people = self.axes_of(compartment), symbol(compartment)
        flows = (
            flow._replace(
                rate=self.summed(flow.rate, (a for a in self.axes_of(flow) if a not in own))
            )
            for flow in flows
        )
        moves = (move for move in self.moves if compartment in move.of)
        moved = total(move.arriving(people) - move.leaving * people for move in moves)
        return net_flow(flows, compartment) + self.expand(moved)

    def mapped(self, change: Callable[[Expr], Expr]) -> "Declaration":
        """The same structure with `change` applied to every expression in it."""
        return dataclasses.replace(
            self,
            flows=tuple(flow._replace(rate=change(flow.rate)) for flow in self.flows),
            initial=tuple(map(change, self.initial)),
            noise=tuple(map(change, self.noise)),
            definitions=tuple((name, change(formula)) for name, formula in self.definitions),
            rates=tuple(tuple(map(change, row)) for row in self.rates),
            hidden=self.hidden and self.hidden.mapped(change),
            space=self.space and self.space.mapped(change),
            timeline=self.timeline.mapped(change),
            groups=self.groups and self.groups.mapped(change),
            parameter_noise=tuple(noise.mapped(change) for noise in self.parameter_noise),
        )

    def expressions(self) -> list[Expr]:
        """Every expression in the structure. Only `mapped` knows the tables, so none is missed."""
        met: list[Expr] = []
        self.mapped(lambda expr: met.append(expr) or expr)
        return met

    def restricted(self, initial: Mapping[str, Expr], flows: Iterable[Flow]) -> "Declaration":
        """The model of only the compartments in `initial`, none of them infected.

        Each keeps its noise, diffusion and moves. Flows with the same ends are added up.
        """
        kept = list(map(self.compartments.index, initial))
        merged: dict[tuple[str | None, str | None], Expr] = {}
        for source, target, rate in flows:
            merged[source, target] = merged.get((source, target), ZERO) + rate
        events = (event.restricted(initial) for event in self.expanded.timeline.events)
        timeline = dataclasses.replace(
            self.expanded.timeline,
            events=tuple(event for event in events if event.moves or event.scales),
            outputs=(),
            alternatives=(),
        )
        return dataclasses.replace(
            self.expanded,
            compartments=tuple(initial),
            infected=(),
            flows=tuple(Flow(*ends, rate) for ends, rate in merged.items() if rate is not ZERO),
            initial=tuple(initial.values()),
            noise=tuple(self.expanded.noise[k] for k in kept),
            space=self.space and self.space.restricted(kept),
            groups=(groups := self.expanded.groups) and groups.restricted(list(initial)),
            timeline=timeline,
        )

    def without_noise_on(self, noises: Collection[ParameterNoise]) -> "Declaration":
        """The same structure with these parameters as they are declared."""
        if not noises:
            return self
        quiet = {noise.symbol: constant(noise.quiet) for noise in noises}
        kept = tuple(noise for noise in self.parameter_noise if noise.symbol not in quiet)
        plain = dataclasses.replace(self, parameter_noise=kept)
        return plain.mapped(lambda expr: substitute(expr, quiet))

    def flow_index(self, name: str) -> int:
        """The position of a flow, given as "S -> I" in any accepted spelling."""
        names = [flow.name for flow in self.flows]
        wanted = arrow_name(name)
        if wanted not in names:
            raise InputError(f"there is no flow '{name}'. {suggest(wanted, names)}")
        return names.index(wanted)

    def check_names(self, expr: Expr, parameters: Collection[str], *, state: bool = True) -> None:
        """Refuse names that `expr` cannot use. Without `state`, it may use only parameters."""
        known = [*parameters, *dict(self.definitions), *self.kinds]
        for node in nodes(expr) if self.networks else ():
            if node.op in ("read", "symbol") and (network := self.network(node.name)):
                if node.op == "symbol":
                    raise InputError(f"'{node}' is a network. Call it, as in {node}(t, I).")
                network.check_call(len(node.args))
                known.append(node.name)
        for name in sorted(expr.names.difference(known)):
            base, index = split_index(name)
            if self.groups and (by := self.groups.by_name.get(base)):
                label = self.groups.dimensions(by)[0].labels[0]
                raise InputError(
                    f"'{name}': a group is picked by its label, as in {base}['{label}']."
                )
            if index is None or base not in parameters or self.timeline.table(base):
                hint = suggest(name, (own for own in known if own[0] != "#" and "." not in own))
                if name == "N":
                    everyone = " + ".join(self.compartments[:8]) + " + ..." * (
                        len(self.compartments) > 8
                    )
                    hint = f'For the population, add N = "{everyone}" to [parameters]. {hint}'
                raise InputError(f"'{name}' is not a parameter or a compartment. {hint}")
            if index >= self.regimes:
                raise InputError(f"'{name}': the regimes are numbered 0 to {self.regimes - 1}.")
        if self.space and uses(expr, "sum"):
            raise InputError("sum adds over [groups]. For a total over space, use [outputs].")
        self.dimensions(expr)
        if not state and (used := self.expand(expr).names & self.names_of(Kind.CHANGING)):
            if noisy := [own.name for own in self.parameter_noise if own.symbol in used]:
                raise InputError(f"'{noisy[0]}' has [noise], so it cannot be used here.")
            changed = (expr.names | self.expand(expr).names) & self.timeline.changed
            if changed and not self.varies_with(Kind.CHANGING, unchanged(expr)):
                raise InputError(
                    f"an intervention cannot change '{min(changed)}', as it is used here."
                )
            raise InputError(f"only parameters can be used here, and '{min(used)}' is not one.")
        fold(expr, self._check_list)

    def _check_list(self, node: Expr, _: list[None]) -> None:
        if node.op == "regime":
            check_regime_count(len(node.args), self.regimes)

    def fixed_expressions(self) -> dict[str, Expr]:
        """By their place, the expressions that depend on parameters and position alone."""
        names = self.compartments
        by_place = {f"[initial] {n}": e for n, e in zip(names, self.initial, strict=True)}
        for row, entries in enumerate(self.rates):
            for column, rate in enumerate(entries):
                by_place[f"[switching] rates, from regime {row} to {column}"] = rate
        for own in (*self.parameter_noise, *self.timeline.events):
            by_place |= own.fixed_expressions
        return by_place | (self.space.expressions(names) if self.space else {})

    def check(self, parameters: Collection[str]) -> None:
        """Refuse a structure that cannot be a model, whatever the parameters' values."""
        for name, formula in self.definitions:
            with located(f"[parameters] {name}"):
                self.check_names(formula, parameters)
        fixed = self.fixed_expressions() | (self.hidden.expressions() if self.hidden else {})
        believed = dict.fromkeys(self.beliefs, ZERO)
        for name, level in zip(self.compartments, self.noise, strict=True):
            fixed[f"[noise] {name}"] = substitute(self._formulas.expand(level), believed)
        for place, expr in fixed.items():
            if expr.op != "constant":
                with located(place):
                    self.check_names(expr, parameters, state=False)
        for flow in self.flows:
            with located(f'[flows] "{flow.name}"'):
                self._check_flow(flow, parameters)

    def _check_flow(self, flow: Flow, parameters: Collection[str]) -> None:
        for end in (flow.source, flow.target):
            if end is not None and end not in self.compartments:
                hint = suggest(end, self.compartments)
                raise InputError(f"'{end}' is not a compartment of [initial]. {hint}")
        self.check_names(flow.rate, parameters)
        rate = self.expand(flow.rate)
        if flow.source and self.groups and self.axes_of(flow.source):
            rate = within_group(rate)
        if flow.source and not stops_when_empty(rate, flow.source):
            raise InputError(
                f"a flow is people per unit of time, so it must be 0 when {flow.source} is empty. "
                f'If this is a rate for each person, write "{flow.rate * symbol(flow.source)}". '
                f'For a fixed number, write "where({flow.source} > 0, {flow.rate}, 0)".'
            )

    def with_definitions(self, formulas: Mapping[str, Expr | None]) -> "Declaration":
        """The same structure with definitions added or changed, or removed by None."""
        merged = dict(self.definitions) | dict(formulas)
        kept = tuple((name, formula) for name, formula in merged.items() if formula is not None)
        return self if kept == self.definitions else dataclasses.replace(self, definitions=kept)
