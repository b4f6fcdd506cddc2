"""`jaxepi filter`: beliefs about a hidden regime, from a file with the observed signal."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from jaxepi.cli.common import add_scenario, load_scenario
from jaxepi.cli.display import table
from jaxepi.cli.reader_flags import add_reader_arguments, read_from_arguments
from jaxepi.errors import InputError

if TYPE_CHECKING:
    from jaxepi.inference.signal.wonham import Beliefs
    from jaxepi.io.cases import Cases

_SHOWN_ROWS, _SHOWN_REGIMES = 11, 4
_FIGURES = (".png", ".pdf", ".svg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scenario(parser)
    add = parser.add_argument
    add("file", metavar="SIGNAL", help="a table of times and the cumulative signal y")
    add("--column", metavar="NAME", help="the signal's column (default: y, signal or the only one)")
    add("--scale", type=float, help="the size of the signal's noise (default: [hidden] scale)")
    add(
        "--method",
        choices=["held", "averaged"],
        default="held",
        help="averaged allows for switches between two rows, for a sparse signal (default: held)",
    )
    add("--out", metavar="FILE", help="write the beliefs (.csv) or a figure (.png, .pdf, .svg)")
    add_reader_arguments(parser, counts=False)


def _read(args: argparse.Namespace) -> "Cases":
    try:
        return read_from_arguments(args, args.file, args.column, sort=False)
    except InputError:
        if args.column is not None:
            raise
        from jaxepi.io.cases import read_table

        options = {name: getattr(args, name) for name in ("sheet", "encoding", "separator")}
        header = read_table(args.file, **options).header
        named = [name for name in header if name.casefold() in ("y", "signal")]
        if len(named) != 1:
            raise
    return read_from_arguments(args, args.file, named, sort=False)


def execute(args: argparse.Namespace) -> tuple[dict[str, object], str]:
    if args.out and Path(args.out).suffix.lower() not in (".csv", *_FIGURES):
        raise InputError(f"{args.out}: --out must end in .csv, {', '.join(_FIGURES)}.")
    model = load_scenario(args).model
    from jaxepi.inference.signal.wonham import filter_signal

    cases = _read(args)
    (y,) = cases.values.values()
    times, calendar = cases.times, model.calendar
    if cases.dated and not calendar:
        times = (times - times[0]).astype(float)
    beliefs = filter_signal(model, times, y, scale=args.scale, method=args.method)
    if args.out:
        _save(beliefs, cases, args.out)
    # The reader's advice on running totals is meant for counts; a signal is one by definition.
    notes = [n for n in cases.notes if "--cumulative" not in n and "negative value" not in n]
    unit = calendar.unit if calendar else "day"
    result = {
        "times": beliefs.times,
        **({"dates": list(map(str, cases.times))} if cases.dated else {}),
        "belief": beliefs.belief,
        "smoothed": beliefs.smoothed,
        "loglik": beliefs.loglik,
        "residual": beliefs.residual,
        "notes": notes,
    }
    return result, _text(beliefs, cases, notes, unit) + (f"\nWrote {args.out}" if args.out else "")


def _text(beliefs: "Beliefs", cases: "Cases", notes: list[str], unit: str) -> str:
    import numpy as np

    belief, smoothed = np.asarray(beliefs.belief), np.asarray(beliefs.smoothed)
    count, regimes = belief.shape
    shown = range(regimes if regimes <= _SHOWN_REGIMES else 0)
    header = [cases.time_column, *(f"belief[{k}]" for k in shown), "likeliest", "in hindsight"]
    rows = [
        [
            cases.labels[row],
            *(f"{belief[row, k]:.4f}" for k in shown),
            *(f"{law.argmax()} ({law.max():.0%})" for law in (belief[row], smoothed[row])),
        ]
        for row in np.unique(np.linspace(0, count - 1, _SHOWN_ROWS).round().astype(int))
    ]
    missing = int(np.isnan(beliefs.signal).sum())
    unit = f"; time is in {unit}s" if cases.dated else ""
    lines = [
        f"{cases.path}: {count} times from {cases.labels[0]} to {cases.labels[-1]}, "
        f"{missing} missing{unit}",
        f"log-likelihood {float(beliefs.loglik):.6g}; "
        f"the noise is {float(beliefs.residual):.2f} times the declared scale",
        "",
        table(header, rows),
    ]
    return "\n".join(lines + [""] * bool(notes) + [f"- {note}" for note in notes])


def _save(beliefs: "Beliefs", cases: "Cases", path: str) -> None:
    if Path(path).suffix.lower() in _FIGURES:
        from jaxepi.plot.style import save_figure

        return save_figure(beliefs.plot(), path)
    from jaxepi.io.files import write_csv

    regimes = range(beliefs.belief.shape[1])
    header = ["time", *(f"{kind}[{k}]" for kind in ("belief", "smoothed") for k in regimes)]
    times = list(map(str, cases.times)) if cases.dated else cases.times.tolist()
    rows = zip(times, beliefs.belief.tolist(), beliefs.smoothed.tolist(), strict=True)
    write_csv(path, header, ([time, *now, *later] for time, now, later in rows))
