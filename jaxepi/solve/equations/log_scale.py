"""The logarithmic scale of a vanishing infection.

A group of compartments that falls below a floor is stored times 2**lift, with the lift chosen to
hold it at the floor. There every flow is linear in the group to rounding, so flows are evaluated
on the stored values as they are, and only what crosses between groups is rescaled. Powers of two
make this exact. The groups come from the form of the flows: each strain of the infection, and
each compartment that only the infection feeds, has its own.
"""

import dataclasses
import functools
import graphlib
from collections.abc import Collection, Sequence
from itertools import chain

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxepi.backend.cpu_kernels import fence, shared
from jaxepi.backend.reductions import largest_by_path
from jaxepi.backend.types import DType
from jaxepi.expr.algebra import at_zero, is_proportional, vanishes
from jaxepi.expr.graph import ZERO, Expr, total
from jaxepi.expr.symbols import STORED
from jaxepi.model.declaration import Declaration
from jaxepi.model.flow import Flow

Group = frozenset[str]
Lifts = tuple[Array, ...]

MAX_LIFT = 1 << 29
_MAX_SHIFT = 60  # In one step, so that the factor is a float32.


def stored_name(compartment: str) -> str:
    """In an integrand, the symbol for a compartment's stored value: its value times 2**lift."""
    return STORED + compartment


def lift_type(dtype: DType) -> DType:
    return jnp.int32 if dtype == jnp.float32 else jnp.int64


def power_of_two(exponent: Array, dtype: DType) -> Array:
    """2**exponent, exactly; 0 below the smallest float."""
    kind = jnp.finfo(dtype)
    biased = jnp.maximum(exponent.astype(lift_type(dtype)) + (kind.maxexp - 1), 0)
    return lax.bitcast_convert_type(biased << kind.nmant, dtype)


def fed_by_infection(declaration: Declaration) -> frozenset[str]:
    """The compartments outside `infected` that nothing but the infection fills, such as Q and R."""
    flows, infected = declaration.expanded.flows, set(declaration.infected)
    exposed = {flow.source for flow in flows if flow.target in infected}
    candidates = set(declaration.compartments) - infected - exposed
    while True:
        reached = set(infected)
        while more := {
            flow.target
            for flow in flows
            if flow.target in candidates - reached and flow.rate.names & reached
        }:
            reached |= more
        filled = {
            flow.target
            for flow in flows
            if flow.target in candidates and not vanishes(flow.rate, infected | candidates)
        }
        if (kept := (candidates & reached) - filled) == candidates:
            return frozenset(candidates)
        candidates = kept


def _drivers(flow: Flow, groups: Collection[Group]) -> list[Group]:
    """The groups that the flow is proportional to."""
    return [g for g in groups if flow.rate.names & g and vanishes(flow.rate, g)]


def _feeders(flows: Sequence[Flow], groups: list[Group]) -> dict[Group, list[list[Group]]]:
    """For each group, the drivers of every flow that reaches it from other groups."""
    feeders: dict[Group, list[list[Group]]] = {group: [] for group in groups}
    for flow in flows:
        drivers = _drivers(flow, groups)
        for group in groups:
            if flow.target in group and drivers and group not in drivers:
                feeders[group].append(drivers)
    return feeders


def _ordered_groups(flows: Sequence[Flow], names: Sequence[str]) -> list[Group]:
    """Single compartments, merged until every flow has a driver and no groups feed in a circle."""
    groups = [frozenset([name]) for name in names]

    def merge(parts: Collection[Group]) -> None:
        groups[:] = [*(g for g in groups if g not in parts), frozenset().union(*parts)]

    for flow in flows:
        if not vanishes(flow.rate, names):
            if flow.target in names:  # An import, as in β S (I + ι), which may be switched off.
                merge([g for g in groups if flow.target in g or flow.rate.names & g])
        elif not _drivers(flow, groups):  # β S (I + θ A) vanishes only with I and A together.
            needed = [group for group in groups if flow.rate.names & group]
            for group in list(needed):
                if vanishes(flow.rate, frozenset().union(*needed) - group):
                    needed.remove(group)
            if needed:
                merge(needed)
    while True:
        graph = {g: list(chain(*lists)) for g, lists in _feeders(flows, groups).items()}
        try:
            return list(graphlib.TopologicalSorter(graph).static_order())
        except graphlib.CycleError as error:
            merge(set(error.args[1]))


@dataclasses.dataclass(frozen=True)
class Scaling:
    """Which compartments share a lift, and how flows pass between them.

    A state has one lift for each of `groups`, and a last one for the whole population if `whole`.
    """

    groups: tuple[tuple[int, ...], ...]
    # For each flow, the groups that it is proportional to.
    drivers: tuple[tuple[int, ...], ...]
    # For each group, sets of groups whose lifts together bound its own, so that inflows fit.
    bounds: tuple[tuple[tuple[int, ...], ...], ...]
    # For each group, what flows in even when it is empty. While that is positive it has no lift.
    imports: tuple[Expr, ...]
    # Every flow is proportional to the population, which noise or deaths can drive to zero.
    whole: bool

    @property
    def count(self) -> int:
        return len(self.groups) + self.whole

    def group_of(self, compartment: int | None) -> int | None:
        return next((g for g, group in enumerate(self.groups) if compartment in group), None)

    def _summed(self, lifts: Lifts, groups: Sequence[int | None]) -> Array | None:
        parts = [lifts[group] for group in groups if group is not None] + [*lifts[-1:]] * self.whole
        return sum(parts[1:], parts[0]) if parts else None

    def lift(self, lifts: Lifts, compartment: int) -> Array | None:
        """A compartment is stored times 2**lift."""
        return self._summed(lifts, [self.group_of(compartment)])

    def flow_lift(self, lifts: Lifts, flow: int) -> Array | None:
        """A flow of stored values is 2**lift times the true flow."""
        return self._summed(lifts, self.drivers[flow])

    def share(self, lifts: Lifts, flow: int, target: int | None, dtype: DType) -> Array | None:
        """The factor from a flow of stored values to the scale of its target; None for 1."""
        own, drivers = self.group_of(target), self.drivers[flow]
        others = [lifts[group] for group in drivers if group != own]
        if target is None or not others:
            return None
        exponent = -sum(others[1:], others[0])
        if own is not None and own not in drivers:
            exponent = exponent + lifts[own]
        return power_of_two(exponent, dtype)

    def normalise(
        self, values: tuple[Array, ...], lifts: Lifts, imported: Sequence[Array]
    ) -> tuple[tuple[Array, ...], Lifts]:
        """Bring every lifted group back to the floor. `imported` holds the values of `imports`."""
        dtype = values[0].dtype
        floor = -36 if dtype == jnp.float32 else -100
        scaled, moved = list(values), list(lifts)

        def rescale(index: int, members: Sequence[int], floor: int, bound: Array | int) -> None:
            size = functools.reduce(jnp.maximum, [jnp.abs(scaled[k]) for k in members])
            size = largest_by_path(lax.stop_gradient(size))
            kind = jnp.finfo(dtype)
            bits = lax.bitcast_convert_type(size, lift_type(dtype))
            shift = jnp.minimum(floor + kind.maxexp - 1 - (bits >> kind.nmant), _MAX_SHIFT)
            wanted = jnp.clip(lifts[index] + shift, 0, bound)
            # An empty group takes the scale of what may flow into it, and no factor.
            fed = index < len(self.groups) and self.bounds[index]
            moved[index] = fence(jnp.where(size > 0, wanted, bound if fed else 0))
            shift = jnp.minimum(moved[index] - lifts[index], _MAX_SHIFT)
            for k in members:
                scaled[k] = scaled[k] * shared(power_of_two(shift, dtype), scaled[k])

        for index, members in enumerate(self.groups):
            limits = [sum(moved[group] for group in groups) for groups in self.bounds[index]]
            if self.imports[index] is not ZERO:
                arriving = (imported[index] > 0) | jnp.zeros(lifts[index].shape, bool)
                arriving = largest_by_path(arriving)
                limits.append(jnp.where(arriving, 0, MAX_LIFT).astype(lifts[index].dtype))
            rescale(index, members, floor, functools.reduce(jnp.minimum, limits or [MAX_LIFT]))
        if self.whole:
            rescale(len(self.groups), range(len(values)), -4, MAX_LIFT)
        return tuple(scaled), tuple(moved)


@functools.lru_cache(maxsize=256)
def scaling(declaration: Declaration) -> Scaling:
    flows, names = declaration.expanded.flows, declaration.compartments
    if declaration.counts:  # Whole people do not vanish by degrees.
        return Scaling((), ((),) * len(flows), (), (), whole=False)
    small = {*declaration.infected, *fed_by_infection(declaration)}
    groups = _ordered_groups(flows, [name for name in names if name in small])
    feeders = _feeders(flows, groups)

    def numbered(chosen: Sequence[Group]) -> tuple[int, ...]:
        return tuple(groups.index(group) for group in chosen)

    def imports(group: Group) -> Expr:
        inflows = [f.rate for f in flows if f.target in group and not _drivers(f, groups)]
        return total(at_zero(rate, group) for rate in inflows)

    leaks = any(level is not ZERO for level in declaration.expanded.noise) or any(
        flow.target is None for flow in flows
    )
    return Scaling(
        groups=tuple(tuple(sorted(map(names.index, group))) for group in groups),
        drivers=tuple(numbered(_drivers(flow, groups)) for flow in flows),
        bounds=tuple(tuple(sorted(set(map(numbered, feeders[group])))) for group in groups),
        imports=tuple(map(imports, groups)),
        whole=leaks
        and not any(event.moves for event in declaration.timeline.events)
        and all(is_proportional(flow.rate, names) for flow in flows),
    )
