"""The `[interventions]`: parameters that change in a window of time, or when the state says so."""

import dataclasses
from collections.abc import Callable, Iterable

from jaxepi.errors import InputError
from jaxepi.expr.graph import ONE, ZERO, Expr, apply, symbol, total, unchanged
from jaxepi.expr.parser import normalise
from jaxepi.expr.symbols import TIME
from jaxepi.model.read_entry import as_entry, as_expression, as_table, located

_WHEN = ("from", "to", "every", "start_when", "stop_when")
Changes = tuple[tuple[str, Expr], ...]


@dataclasses.dataclass(frozen=True)
class Intervention:
    """A window has `start`, and one that the state switches has `start_when`."""

    name: str
    start: Expr | None
    end: Expr | None
    every: Expr | None
    start_when: Expr | None
    stop_when: Expr | None
    sets: Changes
    scales: Changes
    # 1, or 0 for an alternative that goes without it. Its times stay, and so do the steps.
    enabled: Expr = ONE

    @property
    def place(self) -> str:
        return f"[interventions.{self.name}]"

    @property
    def timing(self) -> dict[str, Expr]:
        """By their keys, the entries that say when it holds."""
        entries = (self.start, self.end, self.every, self.start_when, self.stop_when)
        return {key: entry for key, entry in zip(_WHEN, entries, strict=True) if entry}

    @property
    def switch(self) -> str:
        """The symbol that is 1 on a path where the state has switched it on."""
        return f"#on:{self.name}"

    @property
    def is_on(self) -> Expr:
        """1 while it holds, and otherwise 0."""
        if self.start is None:
            return self.enabled * symbol(self.switch)
        time, start = symbol(TIME), self.start
        holds = self.enabled * apply("ge", time, start)
        if self.end is None:
            return holds
        if self.every is None:
            return holds * apply("lt", time, self.end)
        phase = apply("mod", time - start, self.every)
        return holds * apply("lt", phase, self.end - start)

    def mapped(self, change: Callable[[Expr], Expr]) -> "Intervention":
        timing = (self.start, self.end, self.every, self.start_when, self.stop_when)
        start, end, every, start_when, stop_when = (entry and change(entry) for entry in timing)
        sets, scales = (tuple((n, change(e)) for n, e in own) for own in (self.sets, self.scales))
        enabled = change(self.enabled)
        return Intervention(
            self.name, start, end, every, start_when, stop_when, sets, scales, enabled
        )

    def to_table(self) -> dict[str, object]:
        table: dict[str, object] = {key: as_entry(entry) for key, entry in self.timing.items()}
        for key, changes in (("set", self.sets), ("scale", self.scales)):
            table |= {key: {name: as_entry(entry) for name, entry in changes}} if changes else {}
        return table


def intervened(name: str, plain: Expr, interventions: Iterable[Intervention]) -> Expr:
    """The value of a parameter whose own is `plain`. Scales multiply, and apply after a `set`."""
    value, factors, setting = plain, [], []
    for intervention in interventions:
        set_to, factor = dict(intervention.sets).get(name), dict(intervention.scales).get(name)
        if set_to:
            value = apply("where", intervention.is_on, set_to, value)
            setting.append(intervention)
        if factor:
            factors.append(apply("where", intervention.is_on, factor, 1))
    if len(setting) > 1 and any(intervention.start is None for intervention in setting):
        # Whether two of these meet shows only in a run. The value is then NaN, and the path fails.
        alone = apply("lt", total(intervention.is_on for intervention in setting), 2)
        value += apply("where", alone, 0, apply("log", -1))
    for factor in factors:
        value *= factor
    return value


def level_of(condition: Expr) -> Expr:
    """A continuous expression that rises through 0 as `condition` comes to hold."""
    match condition.op, condition.args:
        case "gt" | "ge", (u, v):
            return u - v
        case "lt" | "le", (u, v):
            return v - u
        case "mul" | "max", (u, v):
            return apply("min" if condition.op == "mul" else "max", level_of(u), level_of(v))
        case "where", (test, chosen, otherwise) if {chosen, otherwise} == {ZERO, ONE}:
            return level_of(test) if chosen is ONE else -level_of(test)
        case "regime", entries:
            return apply("regime", *map(level_of, entries))
    raise InputError(
        f'"{condition}" is not a condition. Use <, <=, > or >=, as in "H > 1000", joined by and, '
        "or and not."
    )


def read_intervention(name: str, entry: object, regimes: int) -> Intervention:
    place = f"[interventions.{name}]"
    table = as_table(entry, place, (*_WHEN, "set", "scale"))

    def expression(key: str, value: object) -> Expr:
        with located(f"{place} {key}"):
            return as_expression(value, regimes)

    def when(key: str) -> Expr:
        entry = expression(key, table[key])
        return entry if key.endswith("_when") else unchanged(entry)

    def change(key: str, target: str, value: object) -> tuple[str, Expr]:
        """In its own change, a parameter stands for its declared value."""
        target = normalise(target)
        return target, unchanged(expression(f"{key} {target}", value), [target])

    start, end, every, start_when, stop_when = (
        when(key) if key in table else None for key in _WHEN
    )
    sets, scales = (
        tuple(
            change(key, target, value)
            for target, value in as_table(table.get(key), f"{place} {key}").items()
        )
        for key in ("set", "scale")
    )
    if (start is None) == (start_when is None) or (stop_when if start else end or every):
        raise InputError(
            f"{place}: give either `from`, with `to` and `every` if you like, or `start_when`, "
            'with `stop_when` if you like. A condition may use the time: "H > 1000 and t > 30".'
        )
    if every and not end:
        raise InputError(f"{place}: `every` repeats a window, so it needs `to`.")
    if not sets and not scales:
        raise InputError(
            f"{place} changes nothing. Add scale = {{ beta = 0.5 }}, or set = {{ ... }}."
        )
    return Intervention(name, start, end, every, start_when, stop_when, sets, scales)
