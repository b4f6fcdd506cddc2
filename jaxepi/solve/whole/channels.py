"""The ways in which one person can move: along a flow, or to another group.

An array of a channel has the shape (options, *axes of the source, paths). A person has several
options where the target has groups that the source lacks, or where the person changes group.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.expr.algebra import factor, is_nonnegative
from jaxepi.expr.evaluation import quotient
from jaxepi.expr.graph import ZERO, Expr
from jaxepi.expr.symbols import TIME
from jaxepi.model.declaration import Declaration
from jaxepi.model.flow import Flow
from jaxepi.model.scope import Scope
from jaxepi.numerics.whole_numbers import Whole
from jaxepi.solve.equations.faults import BAD_VALUE, note_fault
from jaxepi.solve.equations.stepped_flows import stepped
from jaxepi.solve.whole.people import Transfer

Shape = tuple[int, ...]
ByOption = Float[Array, "options *axes paths"]


@dataclasses.dataclass(frozen=True)
class Channel:
    source: int | None
    target: int | None
    # None for a change of group.
    flow: int | None
    # For each person if `is_per_person`; otherwise in all, as it is for a birth.
    rate: Expr
    is_per_person: bool
    # On one path, of the source and the target. An end that is missing has that of the other.
    shapes: tuple[Shape, Shape]
    # The axis along which people change group.
    axis: int | None = None

    @property
    def _full(self) -> Shape:
        return np.broadcast_shapes(*self.shapes)

    def _lacked(self, end: int) -> list[int]:
        return [k for k, size in enumerate(self._full) if self.shapes[end][k] < size]

    def by_option(self, value: Array, paths: int) -> ByOption:
        """A value of the flow, or of the matrix of a change of group."""
        if self.axis is not None:
            size, later = self._full[self.axis], len(self._full) - self.axis
            others = ~np.eye(size, dtype=bool).reshape(size, *[1] * self.axis, size, *[1] * later)
            return jnp.broadcast_to(jnp.where(others, value, 0), (size, *self._full, paths))
        lacked, value = self._lacked(0), jnp.broadcast_to(value, (*self._full, paths))
        return jnp.moveaxis(value, lacked, range(len(lacked))).reshape(-1, *self.shapes[0], paths)

    def rates(self, scope: Scope, paths: int) -> ByOption:
        """For each person in the source, or in all for a birth."""
        return self.per_person(scope(self.rate), scope, paths)

    def per_person(self, value: Array, scope: Scope, paths: int) -> ByOption:
        """`rates`, from a value of `rate`."""
        rate = self.by_option(value, paths)
        if self.source is None or self.is_per_person:
            return rate
        present = scope[scope.declaration.compartments[self.source]]
        return jnp.where(present > 0, quotient(rate, jnp.maximum(present, 1)), 0)

    def noting(self, fault: Array, rates: ByOption) -> Array:
        """`fault`, or this channel's where a rate is negative or not finite."""
        rates = jnp.where(rates < jnp.inf, rates, jnp.nan)
        if self.flow is not None:
            return note_fault(fault, self.flow, rates, subtracts=not is_nonnegative(self.rate))
        is_valid = (rates >= 0).reshape(-1, len(fault)).all(axis=0)
        return jnp.where((fault == 0) & ~is_valid, BAD_VALUE, fault)

    @property
    def is_timed(self) -> bool:
        return TIME in self.rate.names

    def transfer(self, drawn: Whole) -> Transfer:
        """From the people who take each option."""

        def as_flow(part: Array) -> Array:
            lacked = self._lacked(0)
            kept = (size for k, size in enumerate(self._full) if k not in lacked)
            part = part.reshape(*(self._full[k] for k in lacked), *kept, part.shape[-1])
            return jnp.moveaxis(part, range(len(lacked)), lacked)

        if (axis := self.axis) is None:
            moved = jax.tree.map(as_flow, drawn)
            arriving = moved.summed(self._lacked(1))
        else:
            moved = arriving = over_options(jax.tree.map(lambda x: x.swapaxes(0, axis + 1), drawn))
        return Transfer(self.source, self.target, self.flow, over_options(drawn), arriving, moved)

    @property
    def size(self) -> int:
        """The entries of its arrays on one path."""
        return math.prod(self._full) * (1 if self.axis is None else self._full[self.axis])


def over_options(people: Whole) -> Whole:
    return jax.tree.map(lambda part: part[0], people.summed([0] if len(people.value) > 1 else []))


def along(declaration: Declaration, flow: Flow, *, per_person: bool = True) -> Channel:
    """The channel of a flow, or of an event's move."""
    names, ends = declaration.compartments, (flow.source, flow.target)
    source, target = (None if end is None else names.index(end) for end in ends)
    shapes = [declaration.shape_of(end) for end in ends if end]
    each = factor(flow.rate, flow.source) if flow.source and per_person else None
    return Channel(
        source,
        target,
        declaration.flow_index(flow.name),
        flow.rate if each is None else each,
        each is not None,
        (shapes[0], shapes[-1]),
    )


@functools.lru_cache(maxsize=256)
def channels(
    declaration: Declaration, integrands: tuple[Expr, ...] = (), *, pinned: bool = True
) -> Sequence[Channel]:
    """All of a model's, with their rates as a step sees them; see `stepped`."""
    form = stepped(declaration, integrands, pinned=pinned)
    found = [
        along(declaration, flow._replace(rate=rate))
        for flow, rate in zip(declaration.flows, form.timed, strict=True)
        if rate is not ZERO
    ]
    for move, own in zip(declaration.moves, form.moves, strict=True):
        axis = [axis.name for axis in declaration.axes].index(move.axis)
        for k in own.compartments:
            shape = declaration.shape_of(declaration.compartments[k])
            found.append(Channel(k, k, None, own.rates, True, (shape, shape), axis))
    return tuple(found)
