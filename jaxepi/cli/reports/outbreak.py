"""The outbreak probability of a model with `[counts]`, in words and as JSON."""

from typing import TYPE_CHECKING

from jaxepi.cli.display import with_error
from jaxepi.errors import InputError

if TYPE_CHECKING:
    from jaxepi.analysis.threshold.result import Threshold
    from jaxepi.model.model import Model


def describe(model: "Model", growth: "Threshold") -> tuple[dict[str, object], list[str]]:
    if not model.declaration.counts:
        return {}, []
    try:
        found = growth.outbreak
    except InputError as error:  # λ is still worth having.
        return {"outbreak_probability": None}, [f"There is no chance to give: {error}"]
    method = "exact" if found.is_exact else "numerical"
    result = {
        "outbreak_probability": float(found.value),
        "outbreak_stderr": float(found.stderr),
        "outbreak_method": method,
        "outbreak_converged": bool(found.converged),
    }
    how = method + ("" if found.converged else ", not converged")
    chance = with_error(found.value, found.stderr)
    return result, [
        f"The initial infected start a major outbreak with the chance {chance}  "
        f"({how}, for a large population)"
    ]
