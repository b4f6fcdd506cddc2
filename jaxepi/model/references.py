"""Text that points at a value of a model, such as beta[1]."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from jaxepi.errors import InputError, suggest
from jaxepi.expr.across import Dimension
from jaxepi.expr.dimensions import described
from jaxepi.expr.graph import symbol
from jaxepi.expr.parser import as_read, normalise
from jaxepi.model.declaration import Declaration


class Reference(NamedTuple):
    """A parameter or formula, in one regime or in all."""

    name: str
    regime: int | None


def read_reference(
    declaration: Declaration, parameters: Collection[str], text: object
) -> Reference:
    """What `beta` or `beta[1]` stands for. Callers say which kinds of value they can vary."""
    name, bracket, index = (part.strip() for part in normalise(str(text)).partition("["))
    if name in declaration.compartments:
        raise InputError(
            f"'{name}' is a compartment, not a parameter. To vary its initial value, write "
            f'{name} = "{name}0" in [initial], give {name}0 in [parameters], and name {name}0.'
        )
    if declaration.network(name):
        raise InputError(
            f"'{name}' is a network, so one number cannot vary it. Multiply its call by a "
            "parameter, and name that."
        )
    known = [*(own for own in parameters if "." not in own), *dict(declaration.definitions)]
    if name not in known:
        raise InputError(f"there is no parameter '{name}'. {suggest(name, known)}")
    if not bracket:
        return Reference(name, None)
    digits = re.fullmatch(r"([0-9]{1,4})\s*\]", index)
    if not digits or int(digits[1]) >= declaration.regimes:
        raise InputError(f"'{text}': the regimes are numbered 0 to {declaration.regimes - 1}.")
    return Reference(name, int(digits[1]))


class Entry(NamedTuple):
    """A parameter or formula, and the place in its array of one regime or one group."""

    name: str
    place: tuple[int, ...] | None


def group_place(dimensions: Sequence[Dimension], name: str, labels: str) -> tuple[int, ...]:
    """Where the group with these labels, one for each axis, is in the array `name`."""
    given = labels.split(",") if len(dimensions) > 1 else [labels]
    if len(given) != len(dimensions):
        axes = ", ".join(axis.name for axis in dimensions)
        raise InputError(f"give a label for each of its axes: {name}[{axes}].")
    place = []
    for axis, text in zip(dimensions, given, strict=True):
        known, label = list(map(as_read, axis.labels)), as_read(text.strip().strip("'\""))
        if label not in known:
            raise InputError(f"{axis.name} has no group '{label}'. {suggest(label, axis.labels)}")
        place.append(known.index(label))
    return tuple(place)


def read_varied(declaration: Declaration, parameters: Collection[str], text: object) -> Entry:
    """What one number can stand for: `beta`, `beta[1]` for a regime, or `p[65+]` for a group."""
    whole, bracket, labels = str(text).strip().partition("[")
    name, groups = read_reference(declaration, parameters, whole).name, declaration.groups
    check_not_table(declaration, name)
    own = declaration.dimensions(symbol(name)) if groups else ()
    if bracket and groups and name in groups.by_name and labels.endswith("]"):
        return Entry(name, group_place(groups.dimensions(groups.by_name[name]), name, labels[:-1]))
    if own and (bracket or any(axis.is_column for axis in own)):
        pick = f"{name}[{', '.join(axis.labels[0] for axis in own)}]"
        raise InputError(
            f"'{text}': {name} {described(own)}. Multiply it by a parameter and name that"
            + (f", or name one entry, as in {pick}." if name in parameters else ".")
        )
    regime = read_reference(declaration, parameters, text).regime
    return Entry(name, None if regime is None else (regime,))


def check_not_table(declaration: Declaration, name: str) -> None:
    if declaration.timeline.table(name):
        raise InputError(
            f"'{name}' is a table, with a value in each row, so one number cannot vary it. "
            f'Multiply it by a parameter, as in "k * {name}", or shift it, as in '
            f'"{name}(t - delay)", and name that parameter.'
        )
