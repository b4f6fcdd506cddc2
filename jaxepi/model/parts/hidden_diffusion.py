"""A hidden diffusion d level = drift dt + volatility dB on [0, 1], as a chain on even levels.

The chain steps to a neighbouring level at rates that match the diffusion's local mean exactly, and
its local variance wherever that is possible (Kushner's approximation), so long-run means converge
with the square of the spacing. The ends reflect.
"""

from collections.abc import Collection

import numpy as np

from jaxepi.errors import InputError
from jaxepi.expr.graph import ZERO, Expr, apply, symbol
from jaxepi.model.read_entry import as_count, as_expression, as_number, as_table, located

LEVEL = "level"
DIFFUSION_KEYS = ("drift", "volatility", "levels", "start")
FORMULA_NAMES = {key: f"{LEVEL}_{key}" for key in ("drift", "volatility")}


def declares_diffusion(table: Collection[str]) -> bool:
    return any(key in table for key in DIFFUSION_KEYS)


def chain_on_levels(
    table: dict[str, object], most: int
) -> tuple[dict[str, object], dict[str, np.ndarray | Expr]]:
    """The `[switching]` table of the chain, and the parameters that it adds to the model."""
    as_table(table, "[hidden] (a diffusion)", required=DIFFUSION_KEYS[:3])
    count = as_count(table["levels"], "[hidden] levels", 2)
    if count > most:
        raise InputError(f"[hidden] levels is {count}; the limit is {most}.")
    parameters: dict[str, np.ndarray | Expr] = {LEVEL: np.linspace(0, 1, count)}
    for key, name in FORMULA_NAMES.items():
        with located(f"[hidden] {key}"):
            if isinstance(table[key], list | tuple):
                raise InputError(f"give a number, or an expression in '{LEVEL}'.")
            parameters[name] = as_expression(table[key])

    def rate(direction: int, at_end: bool) -> Expr:
        carried = direction * (count - 1) * symbol(FORMULA_NAMES["drift"])
        spread = (count - 1) ** 2 * symbol(FORMULA_NAMES["volatility"]) ** 2
        central = spread if at_end else apply("max", (spread + carried) / 2, 0)
        return apply("max", central, carried)

    rates = [[ZERO] * count for _ in range(count)]
    for k in range(count - 1):
        rates[k][k + 1], rates[k + 1][k] = rate(1, k == 0), rate(-1, k == count - 2)
    switching: dict[str, object] = {"rates": rates}
    if "start" in table:
        if not 0 <= (start := as_number(table["start"], "[hidden] start")) <= 1:
            raise InputError(f"[hidden] start is {start:g}; a level lies between 0 and 1.")
        switching["start"] = round(start * (count - 1))
    return switching, parameters
