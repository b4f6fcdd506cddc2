"""Noise on a parameter: the entries of `[noise]` with `white`, `gamma` or `walk`.

Each is a driven symbol in the parameter's formula, so it reaches whatever uses the parameter.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

from jaxepi.errors import InputError
from jaxepi.expr.graph import ZERO, Expr, Unchanged, substitute, symbol
from jaxepi.model.parts.interventions import Changes, Intervention, intervened
from jaxepi.model.read_entry import as_entry, as_table

WHITE, GAMMA, WALK = KINDS = ("white", "gamma", "walk")


@dataclasses.dataclass(frozen=True)
class ParameterNoise:
    name: str
    kind: str
    level: Expr
    # The rate at which a walk returns to the declared value.
    pull: Expr = ZERO

    @property
    def place(self) -> str:
        return f"[noise] {self.name}"

    @property
    def symbol(self) -> str:
        """It stands for dW / dt, for dG / dt, or for the factor that a walk has reached."""
        return f"#{self.kind}:{self.name}"

    @property
    def quiet(self) -> float:
        """The value of the symbol that leaves the parameter as it is."""
        return float(self.kind != WHITE)

    @property
    def fixed_expressions(self) -> dict[str, Expr]:
        """By their place, the entries that cannot change along a path."""
        entries = {} if self.kind == WHITE else {self.kind: self.level, "pull": self.pull}
        return {f"{self.place} {key}": entry for key, entry in entries.items()}

    def applied(self, plain: Expr, interventions: Sequence[Intervention]) -> Expr:
        """The parameter whose declared value is `plain`.

        Interventions change the value that a walk has reached. The other kinds act on what they
        leave, which is also what the parameter's name stands for in a white level.
        """
        noise = symbol(self.symbol)
        if self.kind == WALK:
            walking = {self.name: symbol(Unchanged(self.name)) * noise}

            def changes(own: Changes) -> Changes:
                return tuple((n, substitute(e, walking)) for n, e in own if n == self.name)

            acting = (
                dataclasses.replace(own, sets=changes(own.sets), scales=changes(own.scales))
                for own in interventions
            )
            return intervened(self.name, plain * noise, acting)
        value = intervened(self.name, plain, interventions)
        if self.kind == WHITE:
            return value + substitute(self.level, {self.name: value}) * noise
        return value * noise

    def mapped(self, change: Callable[[Expr], Expr]) -> "ParameterNoise":
        return dataclasses.replace(self, level=change(self.level), pull=change(self.pull))

    def to_entry(self) -> dict[str, object]:
        pull = {} if self.pull is ZERO else {"pull": as_entry(self.pull)}
        return {self.kind: as_entry(self.level), **pull}


def read_parameter_noise(
    name: str, entry: object, entry_of: Callable[[object, str, str], Expr]
) -> ParameterNoise:
    """`entry_of` reads a value, given its place and the name that an array would get."""
    place = f"[noise] {name}"
    kinds = [kind for kind in KINDS if isinstance(entry, Mapping) and kind in entry]
    if len(kinds) != 1:
        raise InputError(
            f"{place}: '{name}' is a parameter, so give one of white, gamma and walk, as in "
            f"{name} = {{ gamma = 0.1 }}. For two kinds, write it as a product of two parameters."
        )
    kind = kinds[0]
    table = as_table(entry, place, (kind, "pull", "by"))
    if "pull" in table and kind != WALK:
        raise InputError(f"{place}: pull belongs to a walk, and this is {kind} noise.")
    return ParameterNoise(
        name,
        kind,
        entry_of(table[kind], f"{place} {kind}", f"noise_{name}"),
        entry_of(table.get("pull", 0), f"{place} pull", f"pull_{name}"),
    )
