"""`jaxepi forecast`: fit the counts up to a date, and forecast the next ones."""

import argparse
from pathlib import Path

from jaxepi.cli import fit_inputs
from jaxepi.cli.common import Report, time_or_date
from jaxepi.cli.reports import fit as reports


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--ahead", type=int, default=4, metavar="K", help="the reporting periods (default: 4)")
    add("--as-of", type=time_or_date, metavar="DATE", help="the last row that it may see")
    add("--out", metavar="FILE", help="write the forecast hubs' table (.csv), or the figure")
    add("--location", metavar="CODE", help="for that table (default: the value of one --where)")
    fit_inputs.add_arguments(parser)


def execute(args: argparse.Namespace) -> Report:
    if args.out and not args.figure and Path(args.out).suffix.lower() in (".png", ".pdf", ".svg"):
        args.figure, args.out = args.out, None
    inputs = fit_inputs.read_inputs(args)
    from jaxepi.inference.forecasting.projection import forecast, rows_up_to
    from jaxepi.inference.observations.rows import as_rows
    from jaxepi.io.forecasts import check_name

    scenario, observed, cases, options, _ = inputs
    if args.out:
        check_name(args.out)
    if args.as_of is not None:
        # Read again, since the reader may carry a later correction back to earlier rows.
        rows = rows_up_to(as_rows(cases, observed), args.as_of, "--as-of")
        args.window_end = rows.written[-1]
        cases = fit_inputs.read_counts(args, scenario, observed)
        inputs = inputs._replace(cases=cases, notes=inputs.notes and cases.notes)
    made = forecast(scenario.model, cases, observe=scenario.observe, ahead=args.ahead, **options)

    only_choice = args.where[0].partition("=")[2] if len(args.where) == 1 else ""
    with fit_inputs.result_kept(made.fit):
        if args.out:
            made.save(args.out, only_choice if args.location is None else args.location)
        if args.figure:
            from jaxepi.plot.style import save_figure

            save_figure(made.plot(), args.figure)
    files = list(filter(None, (args.out, args.figure)))
    notes = [*inputs.population(), *inputs.notes, *made.fit._remarks]
    result = {
        "times": made.times if made.dates.dtype.kind == "M" else made.dates,
        **({"dates": reports.written(made.dates)} if made.dates.dtype.kind == "M" else {}),
        "as_of": reports.written(cases.times[-1:])[0],
        "levels": made.levels,
        "quantiles": {name: own.swapaxes(0, 1) for name, own in made.quantiles.items()},
        **reports.by_json(observed),
        **reports.estimates_json(made.fit),
        "notes": notes,
        "files": files,
    }
    sections = [
        inputs.heading(),
        reports.forecast_text(made._whole, observed, most=12),
        reports.estimates_text(made.fit, with_thresholds=False),
        reports.chains_text(made.fit),
        *fit_inputs.closing(notes, files),
    ]
    return result, "\n\n".join(filter(None, sections))
