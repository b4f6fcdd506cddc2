"""A row of a benchmark: the measure, its figures, their ratio and the target."""

from collections.abc import Iterable
from pathlib import Path

from jaxepi.io.files import write_text

Row = tuple[str, str, str, str]


def faster(measure: str, own: float, peer: float, target: float | None, unit: str) -> Row:
    goal = "" if target is None else f"{target:g}×" + " (missed)" * (peer / own < target)
    return measure, f"{own:.3g} against {peer:.4g} {unit}", f"{peer / own:.3g}× as fast", goal


def costs(measure: str, own: float, base: float, target: float | None, unit: str) -> Row:
    goal = "" if target is None else f"at most {target:g}×" + " (missed)" * (own / base > target)
    return measure, f"{own:.3g} against {base:.3g} {unit}", f"{own / base:.3g}×", goal


def write_rows(folder: Path, *parts: Iterable[Row]) -> None:
    """Print each row as it comes, and write the table."""
    lines = ["| measure | figures | result | target |", "|---|---|---|---|"]
    print(*lines, sep="\n")
    for part in parts:
        for row in part:
            lines.append(f"| {' | '.join(row)} |")
            print(lines[-1], flush=True)
    write_text(folder / "table.md", "\n".join(lines) + "\n")
