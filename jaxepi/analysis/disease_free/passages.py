"""The flows term by term, each with the compartment that its people really come from.

This undoes the freedom in writing a model: "S -> I" may also be a gain of I and a loss of S, and
one flow may be the sum of an infection and a relapse.
"""

import functools
import math
from collections import Counter
from collections.abc import Collection, Iterable
from typing import NamedTuple

from jaxepi.expr.algebra import vanishes
from jaxepi.expr.graph import Expr, fold
from jaxepi.model.declaration import Declaration, Flow

# A product of sums is left whole if it has more terms.
_MOST_TERMS = 256


class Passage(NamedTuple):
    """One term of a flow."""

    flow: Flow
    rate: Expr
    # That of the flow; or if it has none, a compartment that loses the same people.
    source: str | None
    # Whether the source loses them only by meeting someone else.
    by_contact: bool

    @property
    def target(self) -> str | None:
        return self.flow.target


def _terms(rate: Expr, names: Collection[str]) -> tuple[Expr, ...]:
    """`rate` as a sum, multiplied out wherever a numerator adds up any of `names`."""

    def visit(node: Expr, parts: list[tuple[Expr, ...]]) -> tuple[Expr, ...]:
        if node.names.isdisjoint(names):
            return (node,)
        if node.op == "add" and len(parts[0]) + len(parts[1]) <= _MOST_TERMS:
            return parts[0] + parts[1]
        if node.op == "mul" and len(parts[0]) * len(parts[1]) <= _MOST_TERMS:
            return tuple(left * right for left in parts[0] for right in parts[1])
        return tuple(term / node.args[1] for term in parts[0]) if node.op == "div" else (node,)

    return fold(rate, visit)


def factors(term: Expr) -> Counter[Expr]:
    """The power of each factor of a product."""

    def visit(node: Expr, parts: list[Counter[Expr]]) -> Counter[Expr]:
        if node.op not in ("mul", "div"):
            return Counter([node])
        powers = Counter(parts[0])
        (powers.update if node.op == "mul" else powers.subtract)(parts[1])
        return powers

    return fold(term, visit)


def _are_equal(first: Expr, second: Expr) -> bool:
    """Whether two products differ only in their order."""
    left = factors(first / second).items()
    numbers = [base.number**power for base, power in left if base.op == "constant"]
    same_names = all(base.op == "constant" or not power for base, power in left)
    return same_names and math.isclose(math.prod(numbers), 1)


@functools.lru_cache(maxsize=256)
def passages(declaration: Declaration) -> tuple[Passage, ...]:
    """Every term of every flow."""
    declared, names = declaration.expanded, frozenset(declaration.compartments)

    def is_contact(rate: Expr, source: str | None) -> bool:
        others = rate.names & names - {source}
        return source is not None and bool(others) and vanishes(rate, others)

    @functools.cache
    def needs(rate: Expr) -> frozenset[str]:
        return frozenset(name for name in rate.names & names if vanishes(rate, [name]))

    def origin(gain: Expr, target: str | None, losses: Iterable[Passage]) -> str | None:
        sources = {
            loss.source
            for loss in losses
            if loss.source != target and loss.source in needs(gain)
            # Contacts may be shared out, as in p β S I and (1 − p) β S I.
            if _are_equal(gain, loss.rate)
            or (
                loss.by_contact
                and needs(loss.rate) == needs(gain)
                and is_contact(gain, loss.source)
            )
        }
        sources = sources.difference(declared.infected) or sources
        return sources.pop() if len(sources) == 1 else None

    def passage(flow: Flow, rate: Expr, source: str | None) -> Passage:
        return Passage(flow, rate, source, is_contact(rate, source))

    terms = [(flow, rate) for flow in declared.flows for rate in _terms(flow.rate, names)]
    losses = [passage(flow, rate, flow.source) for flow, rate in terms if flow.target is None]
    return tuple(
        passage(flow, rate, flow.source or origin(rate, flow.target, losses))
        for flow, rate in terms
    )
