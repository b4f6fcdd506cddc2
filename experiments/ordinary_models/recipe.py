"""A model written twice: as the text that jaxepi reads, and as plain Python for the reference."""

import dataclasses
import re
from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

# A function of the parameters, the compartments and the time `t`, which are attributes.
Function = Callable[[SimpleNamespace], float]


class Term(NamedTuple):
    """An expression. In the text a duration in days is written <7>, so that its unit can change."""

    text: str
    value: Function

    def __mul__(self, other: "Term") -> "Term":
        return Term(f"{self.text} * {other.text}", lambda v: self.value(v) * other.value(v))

    def __add__(self, other: "Term") -> "Term":
        return Term(f"({self.text} + {other.text})", lambda v: self.value(v) + other.value(v))

    def __truediv__(self, other: "Term") -> "Term":
        return Term(f"{self.text} / {other.text}", lambda v: self.value(v) / other.value(v))


def product(*names: str) -> Term:
    """The product of some parameters and compartments."""
    first = Term(names[0], lambda v: getattr(v, names[0]))
    return first * product(*names[1:]) if names[1:] else first


class Flow(NamedTuple):
    source: str | None
    target: str | None
    rate: Term
    # Whether it makes new infections, as opposed to moving or shedding old ones.
    new: bool = False
    # The compartments that it needs. Its Python rate is that while they are not all empty.
    pool: tuple[str, ...] = ()


class Units(NamedTuple):
    """The powers of people and of days in a parameter."""

    people: int
    days: int


NUMBER, PEOPLE, DAYS = Units(0, 0), Units(1, 0), Units(0, 1)
RATE, PEOPLE_A_DAY, RATE_A_PERSON = Units(0, -1), Units(1, -1), Units(-1, -1)


@dataclasses.dataclass
class Recipe:
    """Everything that the parts of a model have contributed."""

    until: float
    parts: list[str] = dataclasses.field(default_factory=list)
    values: dict[str, float] = dataclasses.field(default_factory=dict)
    units: dict[str, Units] = dataclasses.field(default_factory=dict)
    formulas: dict[str, Term] = dataclasses.field(default_factory=dict)
    initial: dict[str, Term] = dataclasses.field(default_factory=dict)
    flows: list[Flow] = dataclasses.field(default_factory=list)
    # All that carry infection forward, and those of them that `infected` leaves out.
    carriers: list[str] = dataclasses.field(default_factory=list)
    unlisted: list[str] = dataclasses.field(default_factory=list)
    # By pool, the parameter that says how many it serves in a day.
    capacities: dict[tuple[str, ...], str] = dataclasses.field(default_factory=dict)
    # The times at which a rate jumps once, and those within a period at which it always does.
    dates: list[Function] = dataclasses.field(default_factory=list)
    period: float | None = None
    phases: list[float] = dataclasses.field(default_factory=list)
    # The compartments that follow the period even without infection.
    cycling: list[str] = dataclasses.field(default_factory=list)

    def parameter(self, name: str, value: float, units: Units = RATE) -> Term:
        self.values[name], self.units[name] = float(value), units
        return product(name)

    def compartment(self, name: str, initial: Term | None = None) -> None:
        self.initial[name] = initial or Term("0", lambda _: 0.0)

    def transfer(self, source: str, target: str | None, name: str, rate: float) -> None:
        """A flow at a constant rate for each person."""
        self.flows.append(Flow(source, target, self.parameter(name, rate) * product(source)))

    def replace(self, **values: float) -> "Recipe":
        return dataclasses.replace(self, values=self.values | values)

    @property
    def times(self) -> np.ndarray:
        return np.linspace(0, self.until, 21)

    def tables(self, people: float = 1.0, days: float = 1.0) -> dict:
        """The arguments of `jaxepi.Model`, in units of so many `people` and `days`."""

        def written(term: Term) -> str:
            return re.sub(r"<([\d.]+)>", lambda match: f"{float(match[1]) / days:.17g}", term.text)

        flows: dict[str, str] = {}
        for flow in self.flows:
            key = f"{flow.source or ''} -> {flow.target or ''}".strip()
            flows[key] = " + ".join(filter(None, [flows.get(key), written(flow.rate)]))
        numbers = {
            name: self.values[name] / (people**units.people * days**units.days)
            for name, units in self.units.items()
        }
        return {
            "infected": [name for name in self.carriers if name not in self.unlisted],
            "initial": {name: written(term) for name, term in self.initial.items()},
            "parameters": numbers | {name: written(term) for name, term in self.formulas.items()},
            "flows": flows,
        }
