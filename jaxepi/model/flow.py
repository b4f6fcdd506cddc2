"""A flow between compartments, and the arrows that name one."""

import re
from collections.abc import Iterable
from typing import NamedTuple, TypeGuard

from jaxepi.errors import InputError
from jaxepi.expr.graph import ZERO, Expr, total
from jaxepi.expr.parser import normalise
from jaxepi.model.read_entry import as_expression, as_table, located

_ARROW = re.compile(r"\s*(?:-+>|→|⟶|−>)\s*")


class Flow(NamedTuple):
    """People per unit of time. A birth has no source, and a death no target."""

    source: str | None
    target: str | None
    rate: Expr

    @property
    def name(self) -> str:
        return f"{self.source or ''} -> {self.target or ''}".strip()


def net_flow(flows: Iterable[Flow], compartment: str) -> Expr:
    """The flows into a compartment, less the flows out of it."""
    flows = list(flows)
    gains = total(flow.rate for flow in flows if flow.target == compartment)
    return gains - total(flow.rate for flow in flows if flow.source == compartment)


def split_arrow(text: str) -> tuple[str | None, str | None]:
    """The source and the target of "S -> I", "-> S" or "I ->"."""
    ends = [end or None for end in _ARROW.split(normalise(text))]
    if len(ends) != 2 or ends[0] == ends[1]:
        raise InputError('write a flow as "S -> I", a birth as "-> S" and a death as "I ->".')
    return ends[0], ends[1]


def names_flow(text: object) -> TypeGuard[str]:
    """Whether `text` has an arrow, in any spelling that `[flows]` accepts."""
    return isinstance(text, str) and _ARROW.search(normalise(text)) is not None


def arrow_name(text: str) -> str:
    """A flow's name in its one spelling."""
    return Flow(*split_arrow(text), ZERO).name


def read_flows(table: object, regimes: int, place: str = "[flows]") -> tuple[Flow, ...]:
    flows = {}
    for arrow, rate in as_table(table, place).items():
        with located(f'{place} "{arrow}"'):
            ends = split_arrow(arrow)
            if ends in flows:
                raise InputError("this flow is given twice. Add the two rates in one expression.")
            flows[ends] = Flow(*ends, as_expression(rate, regimes))
    return tuple(flows.values())
