"""The linear system of an implicit step, solved by an elimination unrolled over its non-zeros.

The elimination tracks column sums, as in the Grassmann–Taksar–Heyman algorithm, and so never
subtracts: the result is non-negative and conserves people to rounding however large the step is.
"""

import functools
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxepi.backend.cpu_kernels import fence
from jaxepi.backend.types import Numeric, Values

_Ends: TypeAlias = tuple[tuple[int | None, int | None], ...]
_Shares: TypeAlias = Sequence[Numeric | None]
# The arguments of `_solve` that have derivatives.
_System: TypeAlias = tuple[_Shares, Sequence[Numeric], Sequence[Array], Sequence[Numeric]]


class Arrow(NamedTuple):
    source: int | None
    target: int | None
    # The share of what leaves that arrives, where the two ends are stored on different scales.
    share: Numeric | None = None
    # Those of its source and its target on one path, if they differ. It then carries an amount
    # for each entry of both, and an end has the sum over what it lacks.
    shapes: tuple[tuple[int, ...], tuple[int, ...]] | None = None

    def _summed(self, amount: Numeric, end: int) -> Numeric:
        if self.shapes is None:
            return amount
        both = jnp.broadcast_shapes(*((*shape, 1) for shape in self.shapes), jnp.shape(amount))
        lacking = tuple(axis for axis, size in enumerate(self.shapes[end]) if size == 1)
        return jnp.broadcast_to(amount, both).sum(lacking, keepdims=True)

    def leaving(self, amount: Numeric) -> Numeric:
        return self._summed(amount, 0)

    def arriving(self, amount: Numeric) -> Numeric:
        amount = self._summed(amount, 1)
        return amount if self.share is None else amount * self.share


class _Pivot(NamedTuple):
    """z[row] = inverse · (right[row] + Σ inflows[source] · z[source])."""

    row: int
    inverse: Numeric
    inflows: dict[int, Numeric]
    outflows: dict[int, Numeric]


def _size(value: Numeric | None) -> float:
    return float("inf") if value is None else getattr(value, "size", 1)


def shared_first(terms: Sequence[Numeric | None]) -> Numeric:
    """The sum, with the terms that all paths share added first. None stands for 0."""
    present = sorted((term for term in terms if term is not None), key=_size)
    return sum(present[1:], present[0]) if present else 0.0


def _factorise(
    arrows: Sequence[Arrow], amounts: Sequence[Numeric], kept: Sequence[Numeric]
) -> list[_Pivot]:
    leaving, lost = [[own] for own in kept], [[own] for own in kept]
    feeds: dict[int, dict[int, Numeric]] = defaultdict(dict)  # feeds[source][target]
    for arrow, amount in zip(arrows, amounts, strict=True):
        source, target, share, _ = arrow
        if source is None:
            continue
        leaving[source].append(amount)
        if target is not None:
            feeds[source][target] = arrow.arriving(amount)
        if target is None:
            lost[source].append(amount)
        elif share is not None:
            lost[source].append(amount * (1 - share))
    diagonal: list[Numeric | None] = list(map(shared_first, leaving))
    column_sum = list(map(shared_first, lost))

    remaining, pivots = list(range(len(kept))), []
    while remaining:
        fed_by: dict[int, list[int]] = defaultdict(list)
        for source in remaining:
            for target in feeds[source]:
                fed_by[target].append(source)
        # Least fill first; among equals, a column that is the same on every path.
        k = min(remaining, key=lambda k: (len(feeds[k]) * len(fed_by[k]), _size(diagonal[k])))
        remaining.remove(k)
        if (pivot := diagonal[k]) is None:
            pivot = shared_first([column_sum[k], *feeds[k].values()])
        inverse = fence(1 / pivot)
        pivots.append(_Pivot(k, inverse, {j: feeds[j].pop(k) for j in fed_by[k]}, feeds[k]))
        for source, amount in pivots[-1].inflows.items():
            passed = amount * inverse
            column_sum[source] = fence(column_sum[source] + passed * column_sum[k])
            for target, onward in feeds[k].items():
                if target == source:
                    diagonal[source] = None  # It would need a subtraction; use the column sum.
                else:
                    fill = [feeds[source].get(target), passed * onward]
                    feeds[source][target] = fence(shared_first(fill))
    return pivots


def _substitute(pivots: Sequence[_Pivot], right: Sequence[Array]) -> Values:
    z = list(right)
    for k, inverse, _, outflows in pivots:
        z[k] = fence(z[k] * inverse)
        for target, amount in outflows.items():
            z[target] = z[target] + amount * z[k]
    for k, inverse, inflows, _ in reversed(pivots):
        if inflows:
            gained = shared_first([amount * z[source] for source, amount in inflows.items()])
            z[k] = fence(z[k] + inverse * gained)
    return tuple(z)


def implicit_step(
    arrows: Sequence[Arrow], amounts: Sequence[Numeric], values: Values, kept: Sequence[Numeric]
) -> Values:
    """Solve kept · z = values + what arrives − what leaves, where an arrow carries amount · z.

    An arrow with no source carries the amount itself.
    """
    right = list(values)
    for arrow, amount in zip(arrows, amounts, strict=True):
        if arrow.source is None and arrow.target is not None:
            right[arrow.target] = right[arrow.target] + arrow.arriving(amount)
    ends = tuple((arrow.source, None if arrow.shapes else arrow.target) for arrow in arrows)
    leaving = [arrow.leaving(amount) for arrow, amount in zip(arrows, amounts, strict=True)]

    def solve(right: Sequence[Array]) -> Values:
        return _solve(ends, [arrow.share for arrow in arrows], leaving, list(right), list(kept))

    def crossed(z: Values) -> list[Array]:
        """What reaches each compartment from one of another shape."""
        gains = list(map(jnp.zeros_like, z))
        for arrow, amount in zip(arrows, amounts, strict=True):
            if arrow.shapes and arrow.source is not None and arrow.target is not None:
                gains[arrow.target] += arrow.arriving(amount * z[arrow.source])
        return gains

    z = latest = solve(right)
    if not (reached := {arrow.target for arrow in arrows if arrow.shapes}):
        return z
    # Those who cross go on in a second solve. A second crossing ends the step, an error of order 3.
    if any(arrow.source in reached for arrow in arrows):
        latest = solve(crossed(z))
        z = tuple(map(jnp.add, z, latest))
    return tuple(
        own + gain / share for own, gain, share in zip(z, crossed(latest), kept, strict=True)
    )


def _arrows(ends: _Ends, shares: _Shares) -> list[Arrow]:
    return [
        Arrow(source, target, share) for (source, target), share in zip(ends, shares, strict=True)
    ]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(
    ends: _Ends,
    shares: _Shares,
    amounts: Sequence[Numeric],
    right: Sequence[Array],
    kept: Sequence[Numeric],
) -> Values:
    return _substitute(_factorise(_arrows(ends, shares), amounts, kept), right)


@functools.partial(_solve.defjvp, symbolic_zeros=True)
def _solve_jvp(ends: _Ends, primals: _System, tangents: _System) -> tuple[Values, Values]:
    """M dz = d right − dM z, which reuses the factors instead of differentiating them."""
    shares, amounts, right, kept = primals
    arrows = _arrows(ends, shares)
    pivots = _factorise(arrows, amounts, kept)
    z = _substitute(pivots, right)
    _, d_amounts, d_right, d_kept = (
        [None if isinstance(entry, SymbolicZero) else entry for entry in part] for part in tangents
    )
    change = [
        jnp.zeros_like(x) if d is None else jnp.asarray(d) for x, d in zip(z, d_right, strict=True)
    ]
    change = [c if d is None else c - x * d for c, d, x in zip(change, d_kept, z, strict=True)]
    for arrow, d in zip(arrows, d_amounts, strict=True):
        if arrow.source is not None and d is not None:
            moved = z[arrow.source] * d
            change[arrow.source] = change[arrow.source] - moved
            if arrow.target is not None:
                change[arrow.target] = change[arrow.target] + arrow.arriving(moved)
    return z, _substitute(pivots, fence(change))
