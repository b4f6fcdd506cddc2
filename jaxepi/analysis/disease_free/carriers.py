"""Who carries the infection, where they came from, and which flows are new infections.

All of it is read from the form of the flows, and none of it depends on their names or order.
"""

import functools
from collections.abc import Collection, Iterable, Mapping, Sequence

from jaxepi.analysis.disease_free.passages import Passage, factors, passages
from jaxepi.expr.algebra import at_zero, derivative, vanishes
from jaxepi.expr.graph import ONE, ZERO, Expr, apply, in_regime, substitute, symbol, total
from jaxepi.expr.symbols import TIME, Kind
from jaxepi.model.declaration import Declaration, Flow


def closure(seeds: Iterable[str], leads_to: Mapping[str, Collection[str]]) -> set[str]:
    reached = set(seeds)
    while more := {name for seed in reached for name in leads_to[seed]} - reached:
        reached |= more
    return reached


def unfilled(flows: Sequence[Flow], names: Iterable[str], zero: Collection[str]) -> set[str]:
    """The largest part of `names` that nothing flows into while it and `zero` are empty."""
    empty = set(names)
    while filled := {
        f.target for f in flows if f.target in empty and not vanishes(f.rate, {*zero, *empty})
    }:
        empty -= filled
    return empty


def _origins(names: Iterable[str], moves: Collection[Passage]) -> dict[str, set[str]]:
    return {n: {m.source for m in moves if m.source and m.target == n} for n in names}


def _filled_by(declared: Declaration, seeds: Collection[str]) -> set[str]:
    """`seeds`, and whatever has an inflow that depends on them, directly or not."""
    flows, names = declared.flows, declared.compartments
    return closure(
        seeds, {n: {f.target for f in flows if f.target and n in f.rate.names} for n in names}
    )


def _drives(name: str, rate: Expr, carriers: Collection[str]) -> bool:
    """Whether `rate` is of first order in one of the carriers."""
    return name in rate.names and at_zero(derivative(rate, name), carriers) is not ZERO


def _is_catching(move: Passage, carriers: Collection[str]) -> bool:
    """Whether `move` takes people who can catch the infection into it."""
    return (
        move.source is not None
        and move.source not in carriers
        and move.target in carriers
        and (move.by_contact or not move.rate.names.isdisjoint(carriers))
    )


def _susceptible(declared: Declaration, carriers: set[str]) -> tuple[set[str], set[str]]:
    """The compartments that lose people by contact, and the first of them.

    By form, r R + β R I (relapse and reinfection) is the same as ι S + β S I (import and
    infection). They differ in that people reach R only after they have been in S.
    """
    moves = [move for move in passages(declared) if move.source and move.target]
    contacts = [move for move in moves if move.by_contact or _is_catching(move, carriers)]
    pools = {str(move.source) for move in contacts} - carriers
    fed = unfilled(declared.flows, _filled_by(declared, carriers) - carriers, carriers)
    initial = dict(zip(declared.compartments, declared.initial, strict=True))
    origins = _origins(declared.compartments, moves)

    def lateness(name: str) -> tuple[bool, ...]:
        infected = any(move.target == name for move in contacts)
        return name in fed, infected, bool(origins[name] & carriers), initial[name] is ZERO

    def is_first(name: str) -> bool:
        if name in fed and initial[name] is ZERO and len(pools) > 1:
            return False
        return lateness(name) == min(map(lateness, closure([name], origins) & pools))

    return pools, set(filter(is_first, pools))


def _import_switches(rate: Expr, absent: Collection[str], declared: Declaration) -> set[str]:
    """Parameters that end the part of `rate` which needs no infection, and little else."""
    off: set[str] = set()
    while choices := sorted((rest := at_zero(rate, {*absent, *off})).names - declared.kinds.keys()):
        left = {name: len(at_zero(rate, {*off, name}).names) for name in choices}
        off.add(max(left, key=lambda name: (left[name] > 0 and vanishes(rest, [name]), left[name])))
    return off


def _listed(declared: Declaration) -> set[str]:
    """`infected`, without any that only counts people: no one leaves it, and it infects no one."""
    listed, flows = set(declared.infected), declared.flows
    inflows = [flow.rate for flow in flows if flow.target in listed]
    return {
        name
        for name in listed
        if any(flow.source == name for flow in flows)
        or any(_drives(name, rate, listed) for rate in inflows)
    } or listed


def find_carriers(declared: Declaration) -> tuple[set[str], set[str]]:
    """The carriers, and the other compartments that only the infection fills.

    A carrier is listed, or it is empty without infection and makes people flow into a carrier.
    """
    flows, carriers = declared.flows, _listed(declared)
    # An infection elsewhere, such as in animals, may spill over without being fed in return.
    caught = {move.target for move in passages(declared) if move.by_contact and move.target}
    # Cases that arrive from abroad do not make a stage of the infection a healthy one.
    local = [flow for flow in flows if flow.source or flow.target not in caught]
    while True:
        pools, first = _susceptible(declared, carriers)
        quiet = unfilled(
            local, _filled_by(declared, carriers | caught) - carriers - first, carriers
        )
        inflows = [flow.rate for flow in flows if flow.target in carriers]
        # An import must be 0 for there to be a threshold, so it makes no one a carrier.
        off = {
            name for rate in inflows for name in _import_switches(rate, carriers | quiet, declared)
        }
        # Others are set to 0 one suspect at a time, which clears those that are only in a total N.
        alone = {n: (carriers | (quiet if n in pools else quiet - pools)) - {n} for n in quiet}
        transmitting = {
            name
            for rate in (at_zero(rate, off) for rate in inflows)
            for name in rate.names & quiet
            if not vanishes(rate, alone[name]) and vanishes(rate, alone[name] | {name})
        }
        if not transmitting:
            return carriers, unfilled(
                flows, _filled_by(declared, carriers) - carriers - first, carriers
            )
        carriers |= transmitting


def new_infections(declared: Declaration, carriers: Collection[str]) -> list[Passage]:
    """The terms that make someone infected. The others that enter carriers move or shed it.

    A term with a source is one if that source is no carrier. A gain from nowhere is one if it
    needs a susceptible, if it is a birth to the infectious, or if nothing else infects.
    """
    gains = [move for move in passages(declared) if move.target in carriers]
    healthy = set(declared.compartments).difference(carriers)

    def drivers(move: Passage) -> set[str]:
        return {name for name in carriers if _drives(name, move.rate, carriers)}

    def needs_susceptibles(move: Passage) -> bool:
        if move.source is not None:
            return move.source in healthy
        # They may be written as those who are left, as in β I (N − Y) for a gain of Y.
        left = any(
            base.op == "sub" and power > 0 and move.target in base.names
            for base, power in factors(move.rate).items()
        )
        return vanishes(move.rate, healthy) or (left and drivers(move) != {move.target})

    contacts = list(filter(needs_susceptibles, gains))
    entered, infectious = {str(m.target) for m in contacts}, set().union(*map(drivers, contacts))
    feeders = {n: set().union(*(drivers(m) for m in gains if m.target == n)) for n in carriers}

    def is_birth(move: Passage) -> bool:
        target = str(move.target)
        vertical = target in entered and bool(drivers(move) & {target, *infectious})
        return vertical or entered.isdisjoint(closure([target], feeders))

    return [move for move in gains if move in contacts or (move.source is None and is_birth(move))]


def in_any_regime(declared: Declaration, expr: Expr) -> Expr:
    """The sum of `expr` over the regimes, which is the same whichever of them holds."""
    if declared.regimes == 1:
        return expr
    fixed = {*declared.names_of(Kind.POSITION), *(name for name in expr.names if "[" in name)}
    fixed |= declared.groups.by_name.keys() if declared.groups else set()
    return total(
        in_regime(expr, k, lambda name, k=k: symbol(name if name in fixed else f"{name}[{k}]"))
        for k in range(declared.regimes)
    )


def _homes(declared: Declaration, carriers: Collection[str], name: str) -> dict[str, Expr]:
    """The shares in which the first people of a carrier go back to where infection draws from.

    Of several such compartments, the most susceptible one with anyone in it takes them.
    """
    moves = [move for move in passages(declared) if move.target in carriers]
    stages = closure([name], _origins(carriers, [m for m in moves if m.source in carriers]))
    catching = [move for move in moves if move.target in stages and _is_catching(move, carriers)]
    initial = dict(zip(declared.compartments, declared.initial, strict=True))
    pools = [n for n in declared.compartments if any(move.source == n for move in catching)]
    pools = [n for n in pools if initial[n] is not ZERO] or pools
    if len(pools) <= 1:
        return dict.fromkeys(pools, ONE)
    state = initial | dict.fromkeys(carriers, initial[name]) | {TIME: ZERO}
    state |= dict.fromkeys(declared.names_of(Kind.DRIVEN), ONE)
    rates = {n: total(move.rate for move in catching if move.source == n) for n in pools}
    risks = {n: in_any_regime(declared, substitute(rates[n], state) / initial[n]) for n in pools}
    highest = functools.reduce(functools.partial(apply, "max"), risks.values())
    weights = {n: initial[n] * apply("ge", risks[n], (1 - 1e-5) * highest) for n in pools}
    everyone = total(weights.values())
    return {n: apply("where", everyone, weights[n] / everyone, 1 / len(pools)) for n in pools}


def counted_back(
    declared: Declaration, carriers: Collection[str], fed: Collection[str]
) -> dict[str, Expr]:
    """The initial state, with the infected also counted where they came from."""
    initial = dict(zip(declared.compartments, declared.initial, strict=True))
    refilled = {f.target for f in declared.flows if not f.rate.names.isdisjoint({*carriers, *fed})}
    state = dict(initial)
    for name in (n for n in declared.compartments if n in carriers and initial[n] is not ZERO):
        for home, share in _homes(declared, carriers, name).items():
            # The infected cannot found a population in a place that none of them returns to.
            there = 1 if home in refilled else apply("gt", initial[home], 0)
            state[home] += there * _regrouped(declared, share * initial[name], name, home)
    return state


def _regrouped(declared: Declaration, people: Expr, source: str, home: str) -> Expr:
    """The `people` of `source` by the axes of `home`, spread over a further one as its own are."""
    had, has = declared.axes_of(source), declared.axes_of(home)
    people = declared.summed(people, (axis for axis in had if axis not in has))
    if further := [axis for axis in has if axis not in had]:
        own = declared.initial[declared.compartments.index(home)]
        return people * own / declared.summed(own, further)
    return people
