"""What `jaxepi threshold` and `jaxepi run` add for a model with groups."""

import math
from typing import TYPE_CHECKING

from jaxepi.cli.common import Report
from jaxepi.cli.display import table

if TYPE_CHECKING:
    from jaxepi.analysis.threshold.result import Threshold
    from jaxepi.model.model import Model

# Of a longer axis, the text shows this many groups: those that drive the most.
_SHOWN = 20


def _table(axis: str, cases: dict[str, float], later: dict[str, float]) -> str:
    shown = list(cases)
    if len(shown) > _SHOWN:
        shown = sorted(shown, key=lambda label: -later[label])[:_SHOWN]
    rows = [
        (
            label,
            f"{cases[label]:.1%}",
            f"{later[label]:.1%}",
            f"{later[label] / cases[label]:.3g}" if cases[label] > 1e-6 else "",
        )
        for label in shown
    ]
    more = f"\n  and {len(cases) - len(shown):,} more; see --json" * (len(cases) > len(shown))
    return table([axis, "falls on", "driven by", "weight of a case"], rows) + more


def describe(model: "Model", threshold: "Threshold") -> Report:
    """The two eigenvectors, as JSON and text. They are those of the first outbreak, if any."""
    if (groups := model.declaration.groups) is None:
        return {}, ""
    initial = bool(threshold.outbreak_first)
    shape = threshold.eigenvectors(initial=initial)
    result = {
        "groups": model.groups,
        "parameter_axes": {name: by for name, by in groups.by if name in threshold.gradient},
        "eigenvectors": shape._asdict() | {"initial": initial},
    }
    tables = [
        _table(axis, cases, shape.driven_by[axis])
        for axis, cases in shape.falls_on.items()
        if all(map(math.isfinite, cases.values()))
    ]
    when = "the first outbreak" if initial else "a small outbreak"
    is_constant = threshold.method == "exact" and "period" not in threshold.details
    when += "" if initial or is_constant else ", at the mean rates and without noise"
    title = f"\nShares of the new infections in {when}, and of the later cases that they cause:"
    return result, "\n".join([title, *tables]) if tables else ""
