"""`jaxepi backtest`: forecast from past dates, and score the forecasts."""

import argparse
from typing import TYPE_CHECKING

from jaxepi.cli import fit_inputs
from jaxepi.cli.common import Report, time_or_date
from jaxepi.cli.display import short, table

if TYPE_CHECKING:
    from jaxepi.inference.forecasting.backtest import Backtest
    from jaxepi.io.cases import Cases

_FEW_DATES = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, date = parser.add_argument, {"type": time_or_date, "metavar": "DATE"}
    add("--from", dest="first", required=True, help="the first row to forecast from", **date)
    add("--to", dest="last", help="the last such row (default: all that can be scored)", **date)
    add("--ahead", type=int, default=4, metavar="K", help="the reporting periods (default: 4)")
    add("--out", metavar="FILE", help="write each forecast with its scores (.csv)")
    add("--since", dest="window_start", metavar="TIME", help="the first row of the file to use")
    parser.set_defaults(window_end=None)
    fit_inputs.add_arguments(parser, window=False)


def _scores(test: "Backtest") -> dict[str, object]:
    keys = ("wis", "baseline_wis", "relative_wis", "coverage", "forecasts")
    return {key: getattr(test, key) for key in keys}


def _row(name: str, test: "Backtest") -> list[str]:
    shares = (f"{100 * share:.0f} %" for share in test.coverage.values())
    scores = short(test.wis, 4), short(test.baseline_wis, 4), f"{test.relative_wis:.2f}"
    return [name, str(test.forecasts), *scores, *shares]


def execute(args: argparse.Namespace) -> Report:
    inputs = fit_inputs.read_inputs(args)
    from jaxepi.inference.forecasting.backtest import backtest
    from jaxepi.io.forecasts import check_name

    scenario, observed, cases, options, _ = inputs
    if args.out:
        check_name(args.out)

    def as_it_stood(date: object) -> "Cases":
        until_then = argparse.Namespace(**vars(args) | {"window_end": date})
        return fit_inputs.read_counts(until_then, scenario, observed)

    test = backtest(
        scenario.model,
        cases,
        observe=scenario.observe,
        ahead=args.ahead,
        start=args.first,
        end=args.last,
        # That carries a later correction back to earlier rows.
        vintage=as_it_stood if args.negatives == "backfill" else None,
        **options,
    )
    with fit_inputs.result_kept(test):
        if args.out:
            test.save(args.out)
        if args.figure:
            from jaxepi.plot.style import save_figure

            save_figure(test.plot(), args.figure)
    files = list(filter(None, (args.out, args.figure)))
    notes = [*inputs.population(), *inputs.notes]
    by_horizon, by_column, dates = (test.by(field) for field in ("horizon", "column", "as_of"))
    if len(dates) < _FEW_DATES:
        notes.append("So few dates say little: neighbouring forecasts are right or wrong together.")
    rows = [_row(f"{k} ahead", own) for k, own in by_horizon.items()]
    rows += [_row(str(name), own) for name, own in by_column.items() if len(by_column) > 1]
    header = ["", "forecasts", "WIS", "baseline", "ratio", "in 50 %", "in 95 %"]
    verdict = "beats" if test.relative_wis < 1 else "does not beat"
    sections = [
        inputs.heading(),
        table(header, [*rows, _row("all", test)]),
        f"From {len(dates)} date{'s' * (len(dates) > 1)}, the model {verdict} the flat baseline, "
        "which expects the last value again.\nA lower weighted interval score (WIS) is better.",
        *fit_inputs.closing(notes, files),
    ]
    result = _scores(test) | {
        "by_horizon": {k: _scores(own) for k, own in by_horizon.items()},
        "by_series": {name: _scores(own) for name, own in by_column.items()},
        "notes": notes,
        "files": files,
    }
    return result, "\n\n".join(filter(None, sections))
