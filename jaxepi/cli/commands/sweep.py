"""`jaxepi sweep`: λ, a long-run mean or an output over a grid of parameters."""

import argparse
import math
from collections.abc import Sized
from typing import TYPE_CHECKING, SupportsFloat, cast

from jaxepi.cli.common import (
    add_scenario,
    assignments,
    files_in,
    key_of,
    load_scenario,
    time_or_date,
)
from jaxepi.cli.display import table, with_error
from jaxepi.cli.flags import add_estimate_arguments, estimate_options, is_table
from jaxepi.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from jaxepi.analysis.sweep import Sweep
    from jaxepi.model.parts.calendar import Calendar

_SHOWN_ROWS, _SHOWN_COLUMNS = 21, 7
_USUAL_COUNT, _MAX_COUNT = 61, 10**6


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scenario(parser)
    parser.add_argument(
        "--vary",
        action="extend",
        type=assignments,
        required=True,
        metavar="NAME=FROM:TO:COUNT",
        help="an axis: p=0:2:50, p=0:2 for 61 values, "
        "p=0.01:10:50:log or p=0,1,5; beta[1] is one regime's, "
        "p[65+] one group's; "
        "the values may be dates",
    )
    parser.add_argument(
        "--mean", metavar="WHAT", help="also the long-run mean of a compartment, flow or expression"
    )
    parser.add_argument(
        "--of",
        metavar="OUTPUT",
        help="in place of λ, an output of one number at --until (default: that of [run])",
    )
    add_estimate_arguments(parser, until=time_or_date)
    parser.add_argument(
        "--out",
        action="extend",
        type=files_in,
        default=[],
        metavar="FILE",
        help="write a .csv table, or a .png, .pdf or .svg plot; may be repeated",
    )


def _axis(text: str, calendar: "Calendar | None") -> tuple[str, "list[float] | np.ndarray"]:
    import numpy as np

    from jaxepi.model.parts.calendar import without_dates
    from jaxepi.model.read_entry import located

    def time_of(entry: float | str) -> float:
        with located(f"--vary {text}"):
            return cast(float, without_dates(entry, calendar))

    name, _, spec = (part.strip() for part in text.partition("="))
    logarithmic = spec.endswith(":log")
    try:
        if ":" not in spec:
            entries, count = spec.split(","), None
        else:
            low, high, *number = spec.removesuffix(":log").split(":", 2)
            entries, count = [low, high], int(*number or [_USUAL_COUNT])
        entries = [time_or_date(entry.strip()) for entry in entries]
    except (ValueError, argparse.ArgumentTypeError):
        raise InputError(
            f"--vary {text}: write it as name=from:to:count, such as p=0:2:50, or as p=0,1,5."
        ) from None
    ends = list(map(time_of, entries))
    if count is None:
        return name, ends
    if not 1 <= count <= _MAX_COUNT:
        raise InputError(f"--vary {text}: the count must be from 1 to {_MAX_COUNT:,}.")
    if not all(map(math.isfinite, ends)) or (logarithmic and min(ends) <= 0):
        raise InputError(f"--vary {text}: both ends must be finite{' and above 0' * logarithmic}.")
    return name, (np.geomspace if logarithmic else np.linspace)(ends[0], ends[1], count)


def _text(grid: "Sweep", calendar: "Calendar | None") -> str:
    import numpy as np

    def some(values: Sized, most: int) -> np.ndarray:
        return np.unique(np.linspace(0, len(values) - 1, most).round().astype(int))

    def text(name: str | None, value: SupportsFloat, digits: int = 4) -> str:
        is_date = name in dates and math.isfinite(value)
        return calendar.describe(float(value)) if calendar and is_date else f"{value:.{digits}g}"

    def estimate(value: SupportsFloat, error: SupportsFloat) -> str:
        is_date = calendar and quantity in dates and math.isfinite(value)
        day = f"{calendar.date_of(float(value))}, t = " if calendar and is_date else ""
        return day + with_error(value, error)

    dates, quantity = grid.dates, grid.quantity
    (name, values), *others = grid.axes.items()
    rows, label = (
        some(values, _SHOWN_ROWS),
        "λ" if grid.quantity is None else f"mean {grid.quantity}",
    )
    growth = np.asarray(grid.threshold)
    shown, errors = np.asarray(grid.value), np.asarray(grid.stderr)
    if others:
        other, across = others[0]
        columns = some(across, _SHOWN_COLUMNS)
        header = [f"{name} \\ {other}", *(text(other, across[j]) for j in columns)]
        body = [
            [text(name, values[i]), *(text(quantity, shown[i, j]) for j in columns)] for i in rows
        ]
    else:
        header = [name, label, *(["λ"] if quantity and grid.until is None else [])]
        body = [
            [text(name, values[i], 5), estimate(shown[i], errors[i]), growth[i]][: len(header)]
            for i in rows
        ]
    lines = [f"{label} at {shown.size:,} points ({grid.method})", table(header, body)]
    if not np.isnan(growth).all():
        lines.append(f"The disease invades (λ > 0) at {int(grid.invades.sum()):,} of them.")
    if not others and len(crossings := grid.crossings()):
        lines.append(f"λ = 0 near {name} = {', '.join(text(name, x) for x in crossings)}.")
    if grid.assumptions:
        lines.append(f"This is for what holds in the end: {'; '.join(grid.assumptions)}.")
    return "\n".join(lines)


def execute(args: argparse.Namespace) -> tuple[dict[str, object], str]:
    tabular = [is_table(path) for path in args.out]
    scenario = load_scenario(args)
    axes = dict(_axis(text, scenario.model.calendar) for text in args.vary)
    if len(axes) < len(args.vary):
        raise InputError("--vary names the same parameter twice. Vary two different ones.")
    from jaxepi.analysis.sweep import sweep

    key, options = key_of(args, scenario), estimate_options(args)
    if args.of is not None and args.until is None:
        options["until"] = scenario.run.get("until")
    grid = sweep(scenario.model, axes, mean=args.mean, of=args.of, key=key, **options)
    result = {
        "axes": dict(grid.axes),
        "lambda": grid.threshold,
        "stderr": grid.stderr,
        "method": grid.method,
        "assumptions": list(grid.assumptions),
        "converged": bool(grid.converged.all()),
    }
    if grid.quantity is not None:
        result["mean"] = grid.value
    if dates := grid.dates:
        result["dates"] = {name: own.astype(str).tolist() for name, own in dates.items()}
    for path, as_table in zip(args.out, tabular, strict=True):
        if as_table:
            from jaxepi.io.files import write_csv

            columns = grid.columns()
            write_csv(
                path, list(columns), zip(*(c.tolist() for c in columns.values()), strict=True)
            )
        else:
            from jaxepi.plot.style import save_figure

            save_figure(grid.plot(), path)
    wrote = "\nWrote " + ", ".join(args.out) if args.out else ""
    return result | {"files": args.out}, _text(grid, scenario.model.calendar) + wrote
