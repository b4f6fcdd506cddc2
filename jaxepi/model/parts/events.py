"""The `[[events]]`: people who move or are multiplied in an instant, on dates or at random."""

import dataclasses
from collections.abc import Callable, Collection, Mapping

import numpy as np

from jaxepi.errors import InputError
from jaxepi.expr.graph import ONE, ZERO, Expr, apply, symbol, total, unchanged
from jaxepi.expr.lookup import Knots
from jaxepi.expr.parser import normalise
from jaxepi.expr.symbols import TIME
from jaxepi.model.flow import Flow, read_flows
from jaxepi.model.read_entry import as_entry, as_expression, as_table, located

# Times that are formulas, or that repeat. Plain dates may be any number.
MAX_FORMULAS = 64
# The symbol of the standard normal draw that an event with a `spread` makes when it happens.
SPREAD = "#spread"


@dataclasses.dataclass(frozen=True)
class Event:
    """It has `times`, or else a `rate`. A move's `rate` is a number of people."""

    place: str
    name: str | None
    times: tuple[Expr, ...]
    every: Expr | None
    rate: Expr | None
    moves: tuple[Flow, ...]
    # 1, or 0 for an alternative that goes without it.
    enabled: Expr = ONE
    # By compartment, the median of the factor on it. They apply after the moves.
    scales: tuple[tuple[str, Expr], ...] = ()
    # The standard deviation of the logarithm of the factors, which share one draw.
    spread: Expr = ZERO
    compensated: bool = False
    # Its place among the declared events, from 1.
    number: int = 0

    @property
    def factors(self) -> tuple[tuple[str, Expr], ...]:
        """By compartment, the factor on one occasion."""
        spread = apply("exp", self.spread * symbol(SPREAD))
        return tuple((n, apply("where", self.enabled, k * spread, 1)) for n, k in self.scales)

    @property
    def compensation(self) -> tuple[tuple[str, Expr], ...]:
        """By compartment, the rate for each person at which the drift undoes the mean factor."""
        if not (self.compensated and self.rate):
            return ()
        often, mean = self.enabled * self.rate, apply("exp", 0.5 * self.spread * self.spread)
        return tuple((name, often * (median * mean - 1)) for name, median in self.scales)

    @property
    def fixed_expressions(self) -> dict[str, Expr]:
        """By their place, the entries about its factors, which cannot change along a path."""
        entries = {f"{self.place} scale {name}": median for name, median in self.scales}
        return entries and entries | {f"{self.place} spread": self.spread}

    @property
    def timing(self) -> dict[str, Expr]:
        """By their place, the entries that say when it happens."""
        entries = {f"at[{k}]" if len(self.times) > 1 else "at": t for k, t in enumerate(self.times)}
        return entries | {k: e for k, e in (("every", self.every), ("rate", self.rate)) if e}

    @property
    def count(self) -> Expr:
        """How often a dated event has happened by the time t."""
        time = symbol(TIME)
        if self.every:
            rounds = (apply("floor", (time - at) / self.every) + 1 for at in self.times)
            begun = (apply("ge", time, at) for at in self.times)
            return total(map(Expr.__mul__, begun, rounds))
        dates = tuple(sorted(at.number for at in self.times if at.op == "constant"))
        count = apply("lookup", time, value=Knots(dates)) + 1 if dates else 0
        return count + total(apply("ge", time, at) for at in self.times if at.op != "constant")

    def mapped(self, change: Callable[[Expr], Expr]) -> "Event":
        return dataclasses.replace(
            self,
            times=tuple(map(change, self.times)),
            every=self.every and change(self.every),
            rate=self.rate and change(self.rate),
            moves=tuple(move._replace(rate=change(move.rate)) for move in self.moves),
            enabled=change(self.enabled),
            scales=tuple((name, change(median)) for name, median in self.scales),
            spread=change(self.spread),
        )

    def restricted(self, compartments: Collection[str]) -> "Event":
        """With only the factors on these compartments."""
        kept = tuple(scale for scale in self.scales if scale[0] in compartments)
        return dataclasses.replace(self, scales=kept)

    def to_table(self) -> dict[str, object]:
        table = {
            "name": self.name,
            "at": list(map(as_entry, self.times)) or None,
            "every": self.every and as_entry(self.every),
            "rate": self.rate and as_entry(self.rate),
            "move": {move.name: as_entry(move.rate) for move in self.moves} or None,
            "scale": {name: as_entry(median) for name, median in self.scales} or None,
            "spread": None if self.spread is ZERO else as_entry(self.spread),
            "compensated": self.compensated or None,
        }
        return {key: entry for key, entry in table.items() if entry is not None}


def read_events(entries: object, regimes: int) -> tuple[Event, ...]:
    listed = [entries] if isinstance(entries, Mapping) else entries or []
    if not isinstance(listed, list | tuple):
        raise InputError(
            "events must be a list of tables, each with `at` or `rate`, and `move` or `scale`."
        )
    return tuple(_read_event(k, entry, regimes) for k, entry in enumerate(listed))


def _read_event(position: int, entry: object, regimes: int) -> Event:
    place = f"[[events]] {position + 1}"
    keys = ("name", "at", "every", "rate", "move", "scale", "spread", "compensated")
    table = as_table(entry, place, keys)
    if not isinstance(name := table.get("name"), str | None):
        raise InputError(f"{place}: name must be text.")
    if ("at" in table) == ("rate" in table) or ("every" in table and "at" not in table):
        raise InputError(f"{place}: give either `at`, with `every` if it repeats, or `rate`.")
    at = table.get("at", [])
    at = at.tolist() if isinstance(at, np.ndarray) else at
    with located(f"{place} at"):
        listed = at if isinstance(at, list | tuple | range) else [at]
        times = tuple(unchanged(as_expression(time)) for time in listed)
        if len(set(times)) < len(times) or ("at" in table and not times):
            raise InputError("give one time or more, each of them once.")
        if sum("every" in table or time.op != "constant" for time in times) > MAX_FORMULAS:
            raise InputError(f"at most {MAX_FORMULAS} times can be formulas, or repeat.")

    def optional(key: str, regimes: int) -> Expr | None:
        with located(f"{place} {key}"):
            return as_expression(table[key], regimes) if key in table else None

    every = optional("every", 1)
    moves = read_flows(table.get("move"), regimes, f"{place} move")
    scales = []
    for target, median in as_table(table.get("scale"), f"{place} scale").items():
        with located(f"{place} scale {target}"):
            scales.append((normalise(target), as_expression(median, regimes)))
    if not moves and not scales:
        raise InputError(
            f'{place} moves nobody. Write move = {{ "S -> V" = "0.3 * S" }}, say, or '
            "scale = { I = 0.6 }."
        )
    if not isinstance(compensated := table.get("compensated", False), bool):
        raise InputError(f"{place}: compensated must be true or false.")
    if not scales and ("spread" in table or compensated):
        raise InputError(
            f"{place}: `spread` and `compensated` belong to a `scale`, and it has none."
        )
    if compensated and "rate" not in table:
        raise InputError(f"{place}: only an event with a `rate` can be compensated.")
    return Event(
        place,
        name,
        times,
        every and unchanged(every),
        optional("rate", regimes),
        moves,
        scales=tuple(scales),
        spread=optional("spread", regimes) or ZERO,
        compensated=compensated,
        number=position + 1,
    )
