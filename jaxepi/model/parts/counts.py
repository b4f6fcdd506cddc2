"""The `[counts]` table: compartments hold whole people, who move by chance."""

from jaxepi.errors import InputError, suggest
from jaxepi.model.read_entry import as_table

BINOMIAL, EXACT = METHODS = ("binomial", "exact")

# In one compartment of one group. Float32 keeps sums exact up to 2**47, a little more.
MAX_PEOPLE = 1e13


def read_counts(value: object) -> str | None:
    """The method; None without the table."""
    if value is None:
        return None
    if isinstance(value, str) and value in METHODS:
        return value
    method = as_table(value, "[counts]", ["method"]).get("method")
    if method is None:
        raise InputError('[counts]: \'method\' is missing. Write method = "binomial" or "exact".')
    if not isinstance(method, str) or method not in METHODS:
        hint = suggest(method, METHODS) if isinstance(method, str) else ""
        raise InputError(
            f'[counts] method must be "binomial" or "exact", not {method!r:.60}. {hint}'.strip()
        )
    return method
