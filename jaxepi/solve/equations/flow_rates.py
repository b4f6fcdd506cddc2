"""A declaration's flows in the form that the solver uses: a rate for each person in the source."""

import dataclasses
import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.expr.algebra import factor, is_nonnegative, without_cancellation
from jaxepi.expr.evaluation import quotient
from jaxepi.expr.graph import ZERO, Expr, total
from jaxepi.expr.symbols import Kind
from jaxepi.model.declaration import Declaration
from jaxepi.model.flow import Flow
from jaxepi.model.scope import Scope
from jaxepi.numerics.positive_transfer import negligible
from jaxepi.numerics.sparse_elimination import Arrow


@dataclasses.dataclass(frozen=True)
class Network:
    ends: tuple[tuple[int | None, int | None], ...]
    arrows: tuple[Arrow, ...]
    # People per unit of time.
    totals: tuple[Expr, ...]
    # The total with its source factored out; None where that takes a division.
    per_person: tuple[Expr | None, ...]
    # For each compartment, the rate at which it breeds itself.
    self_gains: tuple[Expr, ...]
    # For each flow, whether its rate changes with the state or the time.
    changing: tuple[bool, ...]
    # For each flow, whether its form allows a negative value, if only by rounding.
    subtracts: tuple[bool, ...]
    # The compartments that have noise.
    noisy: tuple[int, ...]

    def rate(self, flow: int, scope: Scope) -> Array:
        """For each person in the source, or in total for a birth."""
        if (expr := self.per_person[flow]) is not None:
            return scope(expr)
        return self.rate_by_division(flow, scope, False)

    def rate_by_division(self, flow: int, scope: Scope, idle: Array | bool) -> Array:
        """The total divided by the source, which counts as not quite empty; 0 where `idle`."""
        source = self.ends[flow][0]
        assert source is not None
        name = scope.declaration.compartments[source]
        present = jnp.maximum(scope[name], negligible(scope.dtype) ** 0.5)
        return quotient(jnp.where(idle, 0, scope.at({name: present})(self.totals[flow])), present)


@functools.lru_cache(maxsize=256)
def network(declaration: Declaration) -> Network:
    return network_of(
        declaration, [without_cancellation(f.rate) for f in declaration.expanded.flows]
    )


def arrow_of(declaration: Declaration, flow: Flow) -> Arrow:
    ends, names = (flow.source, flow.target), declaration.compartments
    source, target = (None if end is None else names.index(end) for end in ends)
    shapes = [declaration.shape_of(end) for end in ends if end]
    return Arrow(source, target, shapes=None if shapes[0] == shapes[-1] else (shapes[0], shapes[1]))


def network_of(declaration: Declaration, totals: Sequence[Expr]) -> Network:
    """The declaration's network, with these totals along its flows."""
    flows = [f._replace(rate=rate) for f, rate in zip(declaration.flows, totals, strict=True)]
    names = declaration.compartments
    arrows = tuple(arrow_of(declaration, flow) for flow in flows)
    alike = [flow for flow, arrow in zip(flows, arrows, strict=True) if not arrow.shapes]
    per_person = tuple(
        rate if flow.source is None else factor(rate, flow.source)
        for flow, rate in zip(flows, totals, strict=True)
    )
    state = declaration.names_of(Kind.CHANGING)
    return Network(
        ends=tuple((arrow.source, arrow.target) for arrow in arrows),
        arrows=arrows,
        totals=tuple(totals),
        per_person=per_person,
        self_gains=tuple(
            total(factor(flow.rate, name) or ZERO for flow in alike if flow.target == name)
            for name in names
        ),
        changing=tuple(rate is None or not state.isdisjoint(rate.names) for rate in per_person),
        subtracts=tuple(not is_nonnegative(rate) for rate in totals),
        noisy=tuple(k for k, level in enumerate(declaration.expanded.noise) if level is not ZERO),
    )
