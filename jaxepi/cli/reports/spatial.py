"""What `jaxepi threshold` and `jaxepi run` add for a spatial model."""

from pathlib import Path
from typing import TYPE_CHECKING

from jaxepi.cli.common import Report
from jaxepi.cli.display import with_error

if TYPE_CHECKING:
    from jaxepi.analysis.threshold.result import Threshold
    from jaxepi.model.model import Model
    from jaxepi.solve.run import Run


def _shape_name(threshold: "Threshold") -> str:
    return "principal eigenfunction" if threshold.method == "exact" else "mean shape of an outbreak"


def _bound_line(bound: float) -> str:
    if bound != bound:
        return "The local bound does not apply: growth follows a compartment that is random."
    meaning = "which is enough for extinction" if bound < 0 else "which says nothing"
    return f"Sufficient bound (the largest local growth rate): λ ≤ {bound:.6g}, {meaning}."


def describe(model: "Model", threshold: "Threshold") -> Report:
    """The eigenfunction, the sufficient bound and the population's exponent, as JSON and text."""
    space, details = model.declaration.space, threshold.details
    if space is None:
        return {}, ""
    spot, bound = threshold.hot_spot(), float(details["bound"])
    place = ", ".join(f"{axis} = {at:.4g}" for axis, at in spot.peak.items())
    shape = f"peaks at {place}, and is above half of that on {spot.extent:.0%} of the domain"
    lines = [
        f"The {_shape_name(threshold)} {'is flat' if spot.flat else shape}.",
        _bound_line(bound),
    ]
    if abs(own := float(details["population_exponent"])) > 1e-9:
        share = threshold.share_growth()
        trend = "is undecided" if share.verdict == "undecided" else share.verdict
        lines.append(
            "The disease-free population itself grows at the rate "
            f"{with_error(own, details['population_stderr'])}, "
            f"so the share infected {trend} ({with_error(share.value, share.stderr)})."
        )
    result = {
        "bound": bound,
        "population_exponent": own,
        "population_stderr": details["population_stderr"],
        "peak": spot.peak,
        "centres": space.centres(),
        "eigenfunction": threshold.eigenfunction(),
    }
    return result, "\n".join(lines)


def write_figures(run: "Run", threshold: "Threshold | None", folder: Path) -> list[Path]:
    """The maps of a run, its animation in two dimensions, and the eigenfunction."""
    from jaxepi.plot.space import plot_fields, plot_space, save_animation
    from jaxepi.plot.style import save_figure

    space, files = run.model.declaration.space, [folder / "space.png"]
    save_figure(plot_space(run), files[-1])
    if len(run.model.grid) == 2:
        files.append(folder / "space.gif")
        save_animation(run, files[-1])
    if threshold is not None and space is not None:
        title = f"{_shape_name(threshold).capitalize()}, λ = {float(threshold.value):.4g}"
        files.append(folder / "eigenfunction.png")
        save_figure(plot_fields(space, {title: threshold.eigenfunction()}), files[-1])
    return files
