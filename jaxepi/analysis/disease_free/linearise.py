"""The disease-free process and the infection's Jacobian on it, from the form of the flows."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from jaxepi.analysis.disease_free.carriers import (
    closure,
    counted_back,
    find_carriers,
    new_infections,
    unfilled,
)
from jaxepi.analysis.disease_free.packing import Packing, packing_for
from jaxepi.analysis.disease_free.passages import passages
from jaxepi.analysis.disease_free.pulses import moved, pace, timing
from jaxepi.errors import InputError
from jaxepi.expr.algebra import at_zero, degree, derivative, is_proportional, vanishes
from jaxepi.expr.graph import (
    COMPARISONS,
    ONE,
    ZERO,
    Expr,
    apply,
    constant,
    fold,
    rebuild,
    substitute,
    symbol,
    total,
)
from jaxepi.expr.symbols import STORED
from jaxepi.model.declaration import Declaration
from jaxepi.model.flow import Flow, net_flow
from jaxepi.model.parts.events import Event

# Stands for a rare infection in tests such as I > 0, which hold on the way to zero but not at it.
_RARE = constant(1e-30)


class Slope(NamedTuple):
    """The derivative of a flow, or of some of its terms, in a carrier.

    With groups it is a linear map, so `value` is the flow itself to first order in the carrier.
    """

    flow: Flow
    carrier: str
    # Whether these terms are new infections.
    is_new: bool
    value: Expr


class Pulse(NamedTuple):
    """An event near the disease-free state. The flows and slopes of `moves` are people at once."""

    event: Event
    moves: "Linearised"


@dataclasses.dataclass(frozen=True, eq=False)
class Linearised:
    """A model near its disease-free state.

    Attributes:
        carriers: The infected compartments, listed or not.
        slopes: Those of the flows into and out of carriers.
        flows: The disease-free flows into and out of `live`; an end outside it is None.
        live: The disease-free compartments that the slopes depend on, directly or not.
        fading: Those of `live` that only the infection fills, but which do not start empty.
        start: The initial value of each of `live`, with the infected counted back in.
        variance: σ² of every compartment.
        imports: Flows into carriers that go on without any infection.
        pulses: The events that move any of `live` or of the carriers.
        grouped: The written-out declaration, if it has groups. That of a pulse has no `[moves]`.
    """

    carriers: tuple[str, ...]
    slopes: tuple[Slope, ...]
    flows: tuple[Flow, ...]
    live: tuple[str, ...]
    fading: tuple[str, ...]
    start: tuple[Expr, ...]
    variance: Mapping[str, Expr]
    imports: tuple[Flow, ...]
    pulses: tuple[Pulse, ...] = ()
    grouped: Declaration | None = None

    @property
    def parts(self) -> tuple["Linearised", ...]:
        """The flows, and then the moves of each pulse."""
        return (self, *(pulse.moves for pulse in self.pulses))

    def smoothed(self, *, dated: bool = True) -> "Linearised":
        """With steady flows in place of the random pulses, and of the `dated` ones too."""
        spread = [(pace(event), moves) for event, moves in self.pulses if dated or event.rate]
        if not spread:
            return self
        slopes = (s._replace(value=often * s.value) for often, own in spread for s in own.slopes)
        flows = (f._replace(rate=often * f.rate) for often, own in spread for f in own.flows)
        return dataclasses.replace(
            self,
            slopes=(*self.slopes, *slopes),
            flows=(*self.flows, *flows),
            pulses=tuple(pulse for pulse in self.pulses if not (dated or pulse.event.rate)),
        )

    def feeds(self, giver: str, taker: str) -> bool:
        """Whether one carrier moves another, by a flow or in a pulse."""
        return any(own.entry(taker, giver) is not ZERO for own in self.parts)

    @functools.cached_property
    def drift(self) -> tuple[Expr, ...]:
        return tuple(self.net(self.flows, name, travels=True) for name in self.live)

    def net(self, flows: Iterable[Flow], name: str, *, travels: bool = False) -> Expr:
        """What `flows` bring to a compartment less what they take, and if it `travels`, moves."""
        if self.grouped is None:
            return net_flow(flows, name)
        if travels:
            return self.grouped.drift(name, flows)
        return net_flow((cut(self.grouped, flow, [name]) for flow in flows), name)

    def travel(self, names: Collection[str]) -> tuple[Expr, ...]:
        """The rates at which `[moves]` take people of these compartments out of their group."""
        if (declared := self.grouped) is None:
            return ()
        moves = (move for move in declared.moves if any(name in names for name in move.of))
        return tuple(declared.expand(move.leaving) for move in moves)

    @functools.cached_property
    def packing(self) -> Packing:
        """With groups, how `live` is laid out in a state."""
        assert self.grouped is not None
        return packing_for(self.grouped, self.live, (d for own in self.parts for d in own.drift))

    def entry(self, row: str, column: str) -> Expr:
        """One entry of the Jacobian."""
        flows = [f._replace(rate=slope) for f, by, _, slope in self.slopes if by == column]
        return self.net(flows, row, travels=row == column)

    def jacobian(
        self, block: Sequence[str], *, new: bool = False, noisy: bool = False
    ) -> list[Expr]:
        """The entries among some carriers, row by row: whole, only `new` ones, or less σ²/2."""

        def entry(row: str, column: str) -> Expr:
            if new:
                return self.new_infections(row, column)
            return self.growth(row) if noisy and row == column else self.entry(row, column)

        return [entry(row, column) for row in block for column in block]

    def rows(self, block: Sequence[str], *, new: bool = False, noisy: bool = False) -> list[Expr]:
        """With groups, the sum of each row of `jacobian`, which is how that member changes."""
        entries, size = self.jacobian(block, new=new, noisy=noisy), len(block)
        return [total(entries[k * size : (k + 1) * size]) for k in range(size)]

    def new_infections(self, row: str, column: str) -> Expr:
        """The part of `entry` that is new infections."""
        new = (s for s in self.slopes if s.is_new and (s.flow.target, s.carrier) == (row, column))
        return self.net([s.flow._replace(rate=s.value) for s in new], row)

    def removal(self, carrier: str) -> Expr:
        """The rate at which each person leaves a carrier."""
        own = (f._replace(rate=s) for f, by, _, s in self.slopes if by == carrier == f.source)
        return substitute(-self.net(own, carrier), {carrier: ONE} if self.grouped else {})

    def growth(self, carrier: str) -> Expr:
        """g − σ²/2, whose mean is the growth rate of a carrier that is a block by itself."""
        people = symbol(carrier) if self.grouped else ONE
        return self.entry(carrier, carrier) - 0.5 * self.variance[carrier] * people

    @functools.cached_property
    def blocks(self) -> tuple[tuple[str, ...], ...]:
        """Sets of carriers that all feed each other, such as strains. λ is the fastest one's."""
        names = self.carriers
        feeds = {a: {b for b in names if self.feeds(a, b)} for a in names}
        reach = {name: closure([name], feeds) for name in names}
        circles = (tuple(b for b in names if b in reach[a] and a in reach[b]) for a in names)
        return tuple(dict.fromkeys(circles))

    @functools.cached_property
    def dead_ends(self) -> tuple[str, ...]:
        """The carriers that lead to no new infection, such as isolated patients."""
        names = self.carriers
        fed_by = {a: {b for b in names if self.feeds(b, a)} for a in names}
        infectious = closure(
            (s.carrier for own in self.parts for s in own.slopes if s.is_new), fed_by
        )
        return tuple(name for name in names if name not in infectious)

    @functools.cached_property
    def expressions(self) -> tuple[Expr, ...]:
        """Everything that λ depends on."""
        noise = (self.variance[name] for name in (*self.live, *self.carriers))
        slopes = (slope.value for own in self.parts for slope in own.slopes)
        flows = (flow.rate for own in self.parts for flow in own.flows)
        travel = self.travel((*self.live, *self.carriers))
        return (*slopes, *flows, *noise, *travel, *(timing(pulse.event) for pulse in self.pulses))

    @functools.cached_property
    def names(self) -> frozenset[str]:
        return frozenset().union(*(expr.names for expr in self.expressions))

    @functools.cached_property
    def affine(self) -> bool:
        """Whether the disease-free drift is."""
        return all(degree(flow.rate, self.live) <= 1 for own in self.parts for flow in own.flows)

    @functools.cached_property
    def scale_free(self) -> bool:
        """Whether the population may grow or shrink, while only its proportions matter."""
        flows = [flow for own in self.parts for flow in own.flows]
        slopes = [slope.value for own in self.parts for slope in own.slopes]
        rates = [f.rate for f in flows] + [s * symbol(n) for s in slopes for n in self.live[:1]]
        is_open = any(None in flow[:2] for flow in flows)
        return is_open and all(is_proportional(rate, self.live) for rate in rates)

    @functools.cached_property
    def faded(self) -> "Linearised":
        """The same once `fading` is empty, unless the rest has no births and may fade as fast."""
        fed = any(not vanishes(flow.rate, self.live) for flow in self.flows)
        if not self.fading or self.pulses or (self.affine and not fed):
            return self
        slopes = tuple(s._replace(value=at_zero(s.value, self.fading)) for s in self.slopes)
        kept = [name for name in self.live if name not in self.fading]
        flows = [_with_empty(flow, self.fading) for flow in self.flows]
        live = needed(kept, flows, [slope for *_, slope in slopes])
        start = tuple(self.start[self.live.index(name)] for name in live)
        within = _within(flows, live, self.grouped)
        return dataclasses.replace(
            self, slopes=slopes, flows=within, live=live, fading=(), start=start
        )


def variance_of(level: Expr) -> Expr:
    """σ². If σ is a square root, this keeps the derivative at zero noise."""
    return level.args[0] if level.op == "sqrt" else level * level


def needed(names: Sequence[str], flows: Sequence[Flow], used: Iterable[Expr]) -> tuple[str, ...]:
    """Those of `names` that `used` depends on, directly or through the flows."""
    reads = {name: net_flow(flows, name).names.intersection(names) for name in names}
    reached = closure({name for expr in used for name in expr.names if name in names}, reads)
    return tuple(name for name in names if name in reached)


def cut(grouped: Declaration | None, flow: Flow, names: Collection[str]) -> Flow:
    """`flow` without an end outside `names`, added up over the axes that only such an end has."""
    source, target = (end if end in names else None for end in (flow.source, flow.target))
    kept = Flow(source, target, flow.rate)
    if grouped is None:
        return kept
    lost = (axis for axis in grouped.axes_of(flow) if axis not in grouped.axes_of(kept))
    return kept._replace(rate=grouped.summed(flow.rate, lost))


def _with_empty(flow: Flow, names: Collection[str]) -> Flow:
    """`flow` while `names` are empty. It still stops with its source, where S / (S + R) cancels."""
    rate, source = at_zero(flow.rate, names), flow.source
    if source and vanishes(flow.rate, [source]) and not vanishes(rate, [source]):
        rate = apply("where", apply("gt", symbol(source), 0), rate, 0)
    return flow._replace(rate=rate)


def _within(
    flows: Iterable[Flow], names: Collection[str], grouped: Declaration | None
) -> tuple[Flow, ...]:
    kept = (cut(grouped, flow, names) for flow in flows)
    return tuple(flow for flow in kept if flow.rate is not ZERO and (flow.source or flow.target))


def _slope(
    rate: Expr, carrier: str, carriers: set[str], empty: set[str], declared: Declaration
) -> Expr:
    """The derivative of a flow as the carriers fall to zero from above.

    With groups it is taken along the symbol `STORED + carrier`.
    """
    rare, names = dict.fromkeys(carriers, _RARE), declared.compartments
    along = symbol(STORED + carrier) if declared.groups else ONE

    def visit(node: Expr, args: list[Expr]) -> Expr:
        return substitute(node, rare) if node.op in COMPARISONS else rebuild(node, args)

    def inhabited(node: Expr, args: list[Expr]) -> Expr:
        """In I / N, a group with nobody in it has no infected either."""
        if node.op != "div" or not along.names <= args[0].names:
            return rebuild(node, args)
        if args[1].names.isdisjoint((*names, *map(held_name, names))):
            return rebuild(node, args)
        return args[0] * (args[1] / args[1] / args[1])  # As 0 / 0 is 0.

    slope = at_zero(fold(derivative(rate, carrier, along), visit), carriers | empty, names)
    return fold(slope, inhabited) if declared.groups else slope


def _with_flows(declared: Declaration, more: Iterable[Flow]) -> Declaration:
    return dataclasses.replace(declared, flows=(*declared.flows, *more))


def _slopes(
    declared: Declaration,
    carriers: Sequence[str],
    slope_of: Callable[[Expr, str], Expr],
    moves: tuple[Flow, ...] = (),
) -> tuple[Slope, ...]:
    """Those of the flows, or else of `moves`, which are judged as if they were further flows."""
    flows, declared = moves or declared.flows, _with_flows(declared, moves)
    new = new_infections(declared, carriers)

    def parts(flow: Flow) -> dict[bool, Expr]:
        terms = [move for move in passages(declared) if move.flow == flow]
        kinds = sorted({move in new for move in terms})
        if len(kinds) == 1:
            return {kinds[0]: flow.rate}
        return {kind: total(m.rate for m in terms if (m in new) == kind) for kind in kinds}

    return tuple(
        Slope(flow, carrier, is_new, slope)
        for flow in flows
        if flow.source in carriers or flow.target in carriers
        for is_new, rate in parts(flow).items()
        for carrier in carriers
        if flow.source == carrier or flow.source not in carriers
        if (slope := slope_of(rate, carrier)) is not ZERO
    )


@functools.lru_cache(maxsize=256)
def linearise(declaration: Declaration, everything: bool = False) -> Linearised:
    """With `everything`, `live` also keeps the compartments that λ does not depend on."""
    declared, names = declaration.expanded, declaration.compartments
    if not declared.infected and not everything:
        raise InputError(
            'no compartment is marked as infected, so there is no threshold. Add infected = ["I"], '
            "with the compartments that carry infection forward."
        )
    events = declared.timeline.events
    moves = [move for event in events for move in moved(event)]
    flows = (*declared.flows, *moves)
    # Whoever an event takes from the infected, such as those who test positive, may still infect.
    onward = (m for m in moves if m.target and not m.rate.names.isdisjoint(declared.infected))
    carriers, fed = find_carriers(_with_flows(declared, onward))
    fed = unfilled(flows, fed, carriers)
    initial = counted_back(declared, carriers, fed)
    empty = unfilled(
        flows, (n for n in names if initial[n] is ZERO and n not in carriers), carriers
    )
    zero, ordered = carriers | empty, tuple(name for name in names if name in carriers)

    def slope_of(rate: Expr, carrier: str) -> Expr:
        slope = _slope(rate, carrier, carriers, empty, declared)
        return substitute(slope, {STORED + carrier: symbol(carrier)})

    def free(flows: Iterable[Flow], *, imports: bool = False) -> list[Flow]:
        chosen = (f for f in flows if (f.target in carriers) == imports)
        return [_with_empty(flow, zero) for flow in chosen if not vanishes(flow.rate, zero)]

    slopes = _slopes(declared, ordered, slope_of)
    kicks = [_slopes(declared, ordered, slope_of, moved(event)) for event in events]
    others = tuple(name for name in names if name not in zero)
    used = [slope.value for own in (slopes, *kicks) for slope in own]
    live = others if everything else needed(others, free(flows), used)
    arriving = [m._replace(rate=(e.rate or 1) * m.rate) for e in events for m in moved(e)]
    grouped = declared if declared.groups else None
    part = Linearised(
        carriers=ordered,
        slopes=slopes,
        flows=_within(free(declared.flows), live, grouped),
        live=live,
        fading=tuple(name for name in live if name in fed),
        start=tuple(initial[name] for name in live),
        variance=dict(zip(names, map(variance_of, declared.noise), strict=True)),
        imports=tuple(free((*declared.flows, *arriving), imports=True)),
        grouped=grouped,
    )
    if declared.groups and events:
        grouped = dataclasses.replace(declared, groups=declared.groups.restricted(()))
    moving = [_within(free(moved(event)), live, grouped) for event in events]
    pulses = (
        Pulse(event, dataclasses.replace(part, slopes=own, flows=people, grouped=grouped))
        for event, own, people in zip(events, kicks, moving, strict=True)
    )
    return dataclasses.replace(
        part, pulses=tuple(p for p in pulses if p.moves.slopes or p.moves.flows)
    )


def held_name(carrier: str) -> str:
    return f"{carrier} held"


@functools.lru_cache(maxsize=256)
def at_any_state(declaration: Declaration) -> Linearised:
    """`linearise`, with slopes that are the rates for each infected person at any state.

    No compartment is taken to be empty. Whatever scales a rate keeps the infected in it: a
    denominator such as N, a factor such as exp(-I / K), or a test. With groups they are
    linear in the carriers, so the state of each is the symbol that `held_name` gives.
    """
    part, declared = linearise(declaration), declaration.expanded
    held = {name: symbol(held_name(name)) for name in part.carriers}
    released = {STORED + n if part.grouped else held_name(n): symbol(n) for n in part.carriers}
    present = {name: apply("max", own, _RARE) for name, own in held.items()}

    def hold(node: Expr, args: list[Expr]) -> Expr:
        if node.names.isdisjoint(held):
            return node
        if node.op in COMPARISONS:
            return substitute(node, present)
        if node.op == "div":
            return args[0] / substitute(args[1], held)
        if node.op == "pow" and vanishes(args[0], held):
            return args[0] * substitute(args[0] ** (args[1] - 1), present)
        if node.op == "mul" and any(needs := [vanishes(arg, held) for arg in args]):
            return args[needs[1]] * substitute(args[not needs[1]], held)
        return rebuild(node, args)

    def slope_of(rate: Expr, carrier: str) -> Expr:
        return substitute(_slope(fold(rate, hold), carrier, set(held), set(), declared), released)

    slopes = _slopes(declared, part.carriers, slope_of)
    return dataclasses.replace(part, slopes=slopes, pulses=())
