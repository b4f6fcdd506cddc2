"""The branching process that whole people follow while infection is rare.

A type is an infected compartment in one group. Its rates act on u, the chance that the line of one
person of each type survives.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlog1py
from jaxtyping import Array, Float

from jaxepi.analysis.disease_free.linearise import linearise
from jaxepi.analysis.disease_free.pulses import with_events
from jaxepi.backend.tracers import refusing_derivative
from jaxepi.expr.graph import ZERO, Expr, symbol
from jaxepi.model.declaration import Declaration
from jaxepi.model.model import Model
from jaxepi.model.scope import Scope
from jaxepi.solve.whole.channels import Channel, along, channels

ByType = Float[Array, "types paths"]


class Outbreak(NamedTuple):
    """The chance of a major outbreak."""

    value: Array
    stderr: Array
    is_exact: Array
    converged: Array


class Rates(NamedTuple):
    """For one person of each type."""

    leaving: ByType
    # The sums of rate × u over the types that this person turns into, and over those infected.
    passing: Callable[[ByType], ByType]
    infecting: Callable[[ByType], ByType]


def _shapes(declaration: Declaration) -> dict[str, tuple[int, ...]]:
    return {name: declaration.shape_of(name) for name in linearise(declaration).carriers}


def type_count(declaration: Declaration) -> int:
    return sum(map(math.prod, _shapes(declaration).values()))


def by_type(scope: Scope, value_of: Callable[[str], Array | float], paths: int) -> ByType:
    """From a value for each infected compartment."""
    parts = (
        jnp.broadcast_to(jnp.asarray(value_of(name), scope.dtype), (*shape, paths))
        for name, shape in _shapes(scope.declaration).items()
    )
    return jnp.concatenate([part.reshape(-1, paths) for part in parts])


def _by_name(declaration: Declaration, values: ByType) -> dict[str, Array]:
    shapes = _shapes(declaration)
    parts = jnp.split(values, list(itertools.accumulate(map(math.prod, shapes.values())))[:-1])
    return {n: part.reshape(*shapes[n], -1) for n, part in zip(shapes, parts, strict=True)}


def _ways_out(declaration: Declaration) -> Sequence[Channel]:
    carriers = set(map(declaration.compartments.index, linearise(declaration).carriers))
    return [w for w in channels(declaration, pinned=False) if w.source in carriers]


def rate_formulas(declaration: Declaration) -> tuple[Expr, ...]:
    """All that the process and its start depend on."""
    part, initial = linearise(declaration), declaration.expanded.initial
    seeds = (initial[declaration.compartments.index(name)] for name in part.carriers)
    return (*part.expressions, *part.start, *seeds)


def background(model: Model) -> Model:
    """The healthy people whom the rates depend on. They are many, and so continuous."""
    declaration, part = model.declaration, linearise(model.declaration)
    # A model needs a compartment, even if it only carries the regime.
    initial = dict(zip(part.live, part.start, strict=True)) or {part.carriers[0]: ZERO}
    alone = declaration.restricted(initial, part.flows)
    alone = with_events(alone, ((pulse.event, pulse.moves.flows) for pulse in part.pulses))
    return model.rebuilt(dataclasses.replace(alone, counts=None), model.arrays)


def without_infection(scope: Scope, paths: int) -> Scope:
    """With the initial state, in which the infected are counted back among the healthy."""
    declaration, part = scope.declaration, linearise(scope.declaration, everything=True)
    start = dict(zip(part.live, part.start, strict=True))
    return scope.at(
        {
            name: jnp.broadcast_to(
                scope(start.get(name, ZERO)), (*declaration.shape_of(name), paths)
            )
            for name in declaration.compartments
        }
    )


def rates_at(scope: Scope, paths: int) -> Rates:
    """`scope` holds the healthy people. No matrix over the types is built."""
    declaration, names = scope.declaration, scope.declaration.compartments
    few = np.finfo(scope.dtype).eps ** 2
    rare = by_type(scope, lambda _: few, paths)
    infected, onward = _by_name(declaration, rare), _ways_out(declaration)
    each = []
    for way in onward:
        rate = way.by_option(scope.at(infected)(way.rate), paths)
        each.append(rate if way.is_per_person else rate / few)

    def at_target(way: Channel, survival: ByType) -> Array:
        target = None if way.target is None else names[way.target]
        if target not in infected:
            return jnp.zeros((), scope.dtype)
        own = _by_name(declaration, survival)[target]
        own = own if way.axis is None else own[None].swapaxes(0, way.axis + 1)
        return way.by_option(own, paths)

    def over_ways_out(weight: Callable[[Channel], Array | float]) -> ByType:
        totals: dict[int | None, Array | float] = {}
        for way, rate in zip(onward, each, strict=True):
            totals[way.source] = totals.get(way.source, 0.0) + (rate * weight(way)).sum(axis=0)
        return by_type(scope, lambda name: totals.get(names.index(name), 0.0), paths)

    def surviving(people: ByType, survival: ByType) -> Array:
        """The new infections in a unit of time whose lines survive."""
        here, total = scope.at(_by_name(declaration, people)), jnp.zeros((), scope.dtype)
        for flow, carrier, _, slope in linearise(declaration).slopes:
            if flow.source not in infected:
                way = along(declaration, flow, per_person=False)
                rate = here(slope if declaration.groups else slope * symbol(carrier))
                total += (way.by_option(rate, paths) * at_target(way, survival)).sum()
        return total

    return Rates(
        leaving=over_ways_out(lambda _: 1.0),
        passing=lambda survival: over_ways_out(lambda way: at_target(way, survival)),
        infecting=lambda survival: jax.grad(surviving)(rare, survival),
    )


def any_survives(scope: Scope, survival: ByType) -> Float[Array, " paths"]:
    """1 − Π (1 − u)ⁿ over the initial infected, who are rounded as in a run."""
    initial = dict(zip(scope.declaration.compartments, scope.declaration.initial, strict=True))
    seeds = refusing_derivative(
        by_type(scope, lambda name: scope(initial[name]), survival.shape[-1]),
        "the initial infected are whole people, so outbreak_probability has no derivative in the "
        "parameters that they depend on. Hold those fixed.",
    )
    return 0.0 - jnp.expm1(xlog1py(jnp.round(seeds), -survival).sum(axis=0))
