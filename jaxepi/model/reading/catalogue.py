"""Ready-made declarations. They hold flows only: no algorithm knows that they exist."""

import dataclasses
import re
import unicodedata
from collections.abc import Collection

from jaxepi.errors import InputError, suggest
from jaxepi.expr.graph import ZERO, Expr, substitute, symbol, total
from jaxepi.expr.parser import parse

# The incidence F, in a flow of infection F * I. N is the sum of the compartments.
INCIDENCES = {
    "bilinear": "beta * S",
    "holling": "beta * S / (1 + m1 * S)",
    "beddington-deangelis": "beta * S / (1 + m1 * S + m2 * I)",
    "standard": "beta * S / (S + I)",
    "frequency": "beta * S / N",
    "non-monotone": "beta * S / (1 + p * I + q * I**2)",
    "saturated": "beta * S / (1 + m2 * I**h)",
    "half-saturation": "beta * S / (m1 + S)",
}
_OTHER_SPELLINGS = {"holling-ii": "holling", "beddington": "beddington-deangelis"}


@dataclasses.dataclass(frozen=True)
class Template:
    compartments: str
    infected: str
    flows: dict[str, str]
    # Parameters whose terms are dropped when they are not given.
    optional: tuple[str, ...] = ()
    defaults: dict[str, float] = dataclasses.field(default_factory=dict)


def _demography(compartments: str, **excess: str) -> dict[str, str]:
    deaths = {
        f"{name} ->": f"(mu + {excess[name]}) * {name}" if name in excess else f"mu * {name}"
        for name in compartments
    }
    return {"-> S": "A"} | deaths


_OPEN = ("A", "mu", "alpha")
MODELS = {
    "sir": Template(
        "SIR",
        "I",
        {"S -> I": "F * I", "I -> R": "gamma * I"} | _demography("SIR", I="alpha"),
        _OPEN,
    ),
    "sis": Template(
        "SI", "I", {"S -> I": "F * I", "I -> S": "gamma * I"} | _demography("SI", I="alpha"), _OPEN
    ),
    "sirs": Template(
        "SIR",
        "I",
        {"S -> I": "F * I", "I -> R": "gamma3 * I", "R -> S": "gamma5 * R"}
        | _demography("SIR", I="gamma1"),
        ("A", "mu", "gamma1"),
    ),
    "seir": Template(
        "SEIR",
        "EI",
        {"S -> E": "F * I", "E -> I": "kappa * E", "I -> R": "gamma * I"}
        | _demography("SEIR", I="alpha"),
        _OPEN,
    ),
    "siqs": Template(
        "SIQ",
        "I",
        {"S -> I": "F * I", "I -> S": "gamma1 * I", "I -> Q": "gamma3 * I", "Q -> S": "gamma2 * Q"}
        | _demography("SIQ", I="rho1", Q="rho2")
        | {"-> S": "alpha"},
        ("alpha", "mu", "rho1", "rho2"),
    ),
    "siqrs": Template(
        "SIQR",
        "I",
        {
            "S -> I": "F * I",
            "I -> Q": "gamma2 * I",
            "I -> R": "gamma6 * I",
            "Q -> R": "gamma3 * Q",
            "R -> S": "gamma5 * R",
        }
        | _demography("SIQR", I="gamma1", Q="gamma4"),
        ("A", "mu", "gamma1", "gamma4", "gamma6"),
    ),
    # A share alpha of those whose status is unknown infect too. Give alpha by regime, and [hidden].
    "sir-hidden": Template(
        "SI",
        "I",
        {
            "-> S": "a1",
            "S ->": "b1 * S",
            "S -> I": "F * I + alpha * kappa * S * I / (1 + S + I)",
            "I ->": "b2 * I",
        },
    ),
    "sisv": Template(
        "SIV",
        "I",
        _demography("SIV", I="alpha")
        | {
            "-> S": "(1 - q) * A",
            "-> V": "q * A",
            "S -> I": "F * I",
            "I -> S": "(gamma + r) * I",
            "S -> V": "p * S",
            "V -> S": "epsilon * V",
        },
        defaults={"r": 0.0},
    ),
}


def _spelt_out(name: str) -> str:
    """β1 is beta1."""
    letter = unicodedata.name(name[0], "").removeprefix("GREEK SMALL LETTER ")
    return name if " " in letter else letter.lower() + name[1:]


def _incidence(text: str, entry: Template) -> Expr:
    key = re.sub(r"[\s_–]+", "-", text.strip().lower())
    key = _OTHER_SPELLINGS.get(key, key)
    if key not in INCIDENCES:
        if re.fullmatch(r"[\w-]*", key):
            raise InputError(f"incidence: unknown name '{text}'. {suggest(key, INCIDENCES)}")
        return parse(text)
    renamed = {"N": total(map(symbol, entry.compartments))}
    if any({"p", "q"} & parse(flow).names for flow in entry.flows.values()):
        renamed |= {"p": symbol("m1"), "q": symbol("m2")}
    return substitute(parse(INCIDENCES[key]), renamed)


def look_up(
    name: object, incidence: object, given: Collection[str]
) -> tuple[Template, dict[str, Expr]]:
    """A catalogue entry, and its flows in terms of the `given` parameter names."""
    entry = MODELS.get(str(name).lower())
    if entry is None:
        raise InputError(f"model: '{name}' is not in the catalogue. {suggest(str(name), MODELS)}")
    force = _incidence(str(incidence or "bilinear"), entry)
    names = {parameter: ZERO for parameter in entry.optional}
    names |= {_spelt_out(parameter): symbol(parameter) for parameter in given}
    names |= {parameter: symbol(parameter) for parameter in given}
    flows = {
        arrow: substitute(substitute(parse(text), {"F": force}), names)
        for arrow, text in entry.flows.items()
    }
    kept = {arrow: flow for arrow, flow in flows.items() if flow is not ZERO}
    spelt = set(map(_spelt_out, given))
    defaults = {key: value for key, value in entry.defaults.items() if key not in spelt}
    return dataclasses.replace(entry, defaults=defaults), kept
