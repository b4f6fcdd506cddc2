"""Reading the entries of a declaration, with errors that say which entry is at fault."""

import contextlib
import datetime
import math
import numbers
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import TypeAlias, TypeGuard

import numpy as np
from jaxtyping import ArrayLike

from jaxepi.errors import InputError, suggest
from jaxepi.expr.across import Listed
from jaxepi.expr.from_function import from_function
from jaxepi.expr.graph import Expr, apply, constant, uses
from jaxepi.expr.parser import NAME, normalise, parse

# A number, text such as "beta * S * I", or a function whose arguments are named after symbols.
Formula: TypeAlias = float | str | Expr | Callable[..., ArrayLike]
# A formula, a list or an array with an entry for each regime or cell, or a table by group.
Quantity: TypeAlias = (
    datetime.date | Formula | ArrayLike | Sequence["Quantity"] | Mapping[str, object]
)


@contextlib.contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` in front of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error.__cause__


def as_table(
    value: object,
    place: str,
    allowed: Collection[str] | None = None,
    required: Collection[str] = (),
) -> dict[str, object]:
    """`value` as a dictionary, after checking its keys. None is the empty table."""
    if not isinstance(value, Mapping | None):
        raise InputError(f"{place} must be a table of names and values, not {value!r:.60}.")
    table = dict(value or {})
    for key in table:
        if not isinstance(key, str):
            raise InputError(f"{place}: the key {key!r} must be text.")
        if allowed is not None and key not in allowed:
            raise InputError(f"{place}: unknown key '{key}'. {suggest(key, allowed)}")
    for key in required:
        if key not in table:
            raise InputError(f"{place}: '{key}' is missing.")
    return table


def as_list(value: object) -> list[object] | None:
    """The entries of a list, a tuple or an array; None for anything else."""
    value = getattr(value, "tolist", lambda: value)()
    return list(value) if isinstance(value, list | tuple) else None


def is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def as_number(value: object, place: str, *, positive: bool = False) -> float:
    """A finite number that is known now, so not an expression or a traced value."""
    if not is_number(value) or not abs(value) < 1e308 or (positive and value <= 0):
        kind = "positive" if positive else "finite"
        raise InputError(f"{place} must be a {kind} number, not {value!r:.60}.")
    return float(value)


def as_count(value: object, place: str, least: int = 1) -> int:
    if not is_number(value) or not least <= value < math.inf or value != int(value):
        raise InputError(f"{place} must be a whole number of at least {least}, not {value!r:.60}.")
    return int(value)


def check_regime_count(length: int, regimes: int) -> None:
    if length == regimes:
        return
    if regimes == 1:
        raise InputError(
            f"a list has one value for each regime, but this one has {length} and the model has "
            "no [switching]. Give one number, or add [switching] with its rates. Values by group "
            'are written { by = "age", values = [...] }.'
        )
    raise InputError(
        f"the list has {length} value(s), but [switching] has {regimes} regimes. "
        "Give one number, or one for each regime."
    )


def as_expression(value: object, regimes: int = 1) -> Expr:
    """A number, text or function, or a list with one of them for each regime."""
    if isinstance(value, list | tuple | np.ndarray) and np.ndim(np.array(value, object)):
        check_regime_count(len(value), regimes)
        return apply("regime", *(as_expression(entry) for entry in value))
    if isinstance(value, Expr):
        return value
    if isinstance(value, str):
        return parse(value)
    if callable(value):
        return from_function(value)
    if not is_number(value):
        raise InputError(f"expected a number or an expression in quotes, not {value!r:.60}.")
    return constant(as_number(value, "the value"))


def as_entry(expr: Expr) -> Quantity:
    """What `as_expression` reads back as `expr`: a number, text or list where possible."""
    if expr.op == "regime":
        return [as_entry(arg) for arg in expr.args]
    if expr.op == "constant":
        return expr.number
    if isinstance(expr.value, Listed):
        entries, axes = np.array(list(map(as_entry, expr.args)), object), expr.value.over
        values = entries.reshape([axis.size for axis in axes]).tolist()
        return {"by": [axis.name for axis in axes], "values": values}
    return expr if uses(expr, "call") else repr(expr)


def as_named(table: object, place: str, reserved: Collection[str]) -> dict[str, object]:
    """A table whose keys are new names."""
    named = {}
    for key, value in as_table(table, place).items():
        name = normalise(key)
        if not re.fullmatch(NAME, name):
            raise InputError(
                f"{place}: '{key}' cannot be a name. Use letters, digits and _, "
                "and start with a letter."
            )
        if name in reserved or name in named:
            raise InputError(f"{place}: the name '{name}' is taken. Choose another.")
        named[name] = value
    return named
