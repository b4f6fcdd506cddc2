"""The comparison of fixed guesses that `jaxepi run` prints for a model with a hidden regime."""

from typing import TYPE_CHECKING

from jaxepi.cli.common import Report
from jaxepi.cli.display import table, with_error

if TYPE_CHECKING:
    from jaxtyping import Array

    from jaxepi.analysis.threshold.result import Threshold
    from jaxepi.model.model import Model


def _entry(growth: "Threshold | None") -> dict[str, object]:
    if growth is None:
        return {"lambda": None, "stderr": None, "method": None, "verdict": None}
    return {
        "lambda": float(growth.value),
        "stderr": float(growth.stderr),
        "method": str(growth.method),
        "verdict": str(growth.verdict),
    }


def report(model: "Model", key: "Array") -> Report:
    """The comparison as a JSON object and as text."""
    from jaxepi.analysis.threshold.fixed_guesses import compare_guesses

    compared = compare_guesses(model, key=key)
    result = {
        "truth": _entry(compared.truth),
        "filtered": _entry(compared.filtered),
        "guesses": [
            {"regime": g.regime, **_entry(g.threshold), "label": g.label, "flips": g.flips}
            for g in compared.guesses
        ],
    }
    rows = [
        [name, with_error(growth.value, growth.stderr), str(growth.verdict), label]
        if growth is not None
        else [name, "", "", label]
        for name, growth, label in compared.rows()
    ]
    lines = ["The regime is hidden:", table(["", "λ", "verdict", ""], rows)]
    lines += [f"  Regime {g.regime} alone: {g.reason}" for g in compared.guesses if g.reason]
    lines += [f"Warning: {warning}" for warning in compared.warnings]
    return result, "\n".join(lines)
