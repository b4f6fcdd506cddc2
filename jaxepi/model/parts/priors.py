"""`[priors]`: what is believed about a parameter before the data are seen."""

import dataclasses
import math
import re
from collections.abc import Collection, Iterable

from jaxepi.errors import InputError, suggest
from jaxepi.expr.parser import normalise, parse
from jaxepi.model.parts.calendar import Calendar, without_dates
from jaxepi.model.read_entry import as_table, located

# By family, the names of its arguments.
FAMILIES = {
    "normal": ("mean", "sd"),
    "lognormal": ("mean of the logarithm", "sd of the logarithm"),
    "gamma": ("shape", "rate"),
    "beta": ("a", "b"),
    "uniform": ("low", "high"),
    "exponential": ("rate",),
    "half_normal": ("sd",),
}
_CALL = re.compile(r"\s*([A-Za-z][\w -]*?)\s*\((.*)\)\s*", re.DOTALL)


@dataclasses.dataclass(frozen=True)
class Prior:
    """One law, as `text` writes it. It holds for each entry of a parameter that has several."""

    family: str
    arguments: tuple[float, ...]
    text: str

    @property
    def support(self) -> tuple[float, float]:
        if self.family == "uniform":
            return self.arguments[0], self.arguments[1]
        return {"normal": (-math.inf, math.inf), "beta": (0.0, 1.0)}.get(self.family, (0, math.inf))


def _arguments(text: str) -> list[str]:
    """Split at the commas that are in no bracket."""
    parts, depth = [""], 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character == "," and not depth:
            parts.append("")
        else:
            parts[-1] += character
    return parts if text.strip() else []


def _number(text: str, calendar: Calendar | None) -> float:
    expr = parse(str(without_dates(f" {text} ", calendar)))
    if expr.op != "constant" or not math.isfinite(expr.number):
        raise InputError(
            f"'{text.strip()}' is not a finite number. A prior's arguments are numbers, dates or "
            "arithmetic such as log(0.3), and cannot use parameters."
        )
    return float(expr.number)


def read_prior(text: object, calendar: Calendar | None) -> Prior:
    call = _CALL.fullmatch(text) if isinstance(text, str) else None
    if call is None:
        raise InputError(f'give a law in quotes, as in "lognormal(0, 1)", not {text!r:.60}.')
    spellings = {name.replace("_", ""): name for name in FAMILIES}
    family = spellings.get(re.sub(r"[\s_-]", "", call[1].lower()))
    if family is None:
        raise InputError(f"there is no law '{call[1]}'. {suggest(call[1], FAMILIES)}")
    names, given = FAMILIES[family], _arguments(call[2])
    if len(given) != len(names):
        raise InputError(f"write {family}({', '.join(names)}), not {call[0].strip():.60}.")
    numbers = tuple(_number(part, calendar) for part in given)
    if family == "uniform" and not numbers[0] < numbers[1]:
        raise InputError(f"in {call[0].strip()}, low must be less than high.")
    for name, number in zip(names, numbers, strict=True):
        if family != "uniform" and not name.startswith("mean") and number <= 0:
            raise InputError(f"in {call[0].strip()}, the {name} must be positive.")
    return Prior(family, numbers, call[0].strip())


def _parameter(key: str) -> str:
    return normalise(key).partition("[")[0].strip()


def in_force(priors: Iterable[tuple[str, Prior]], numbers: Collection[str]) -> dict[str, Prior]:
    """Without those of a parameter that `replace` has since made a formula."""
    return {key: prior for key, prior in priors if _parameter(key) in numbers}


def read_priors(
    table: object, numbers: Collection[str], formulas: Collection[str], calendar: Calendar | None
) -> tuple[tuple[str, Prior], ...]:
    """Each prior with what it is for: a parameter, or one entry of it such as `beta[1]`."""
    priors = []
    for key, text in as_table(table, "[priors]").items():
        with located(f"[priors] {key}"):
            name = _parameter(key)
            if name in formulas:
                raise InputError(f"'{name}' is a formula. Give priors to the parameters in it.")
            if name not in numbers:
                raise InputError(f"there is no parameter '{name}'. {suggest(name, numbers)}")
            priors.append((key, read_prior(text, calendar)))
    return tuple(priors)
