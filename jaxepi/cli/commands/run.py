"""`jaxepi run`: the main job."""

import argparse
from pathlib import Path

from jaxepi.cli.common import Report, add_scenario, load_drawing, load_scenario, meanwhile
from jaxepi.cli.reports import ensemble
from jaxepi.errors import InputError

# Beyond this, the table holds the totals, and a NetCDF file the groups.
MAX_CELLS = 2_000_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scenario(parser)
    ensemble.add_ensemble_arguments(parser)
    ensemble.add_tolerance(parser)
    parser.add_argument(
        "--out", metavar="DIR", help="the folder for the figure and the table (default: out/NAME)"
    )


def _without(what: str, error: InputError) -> str:
    return f"There {what}: {' '.join(str(error).split())}"


def execute(args: argparse.Namespace) -> Report:
    scenario = load_scenario(args)
    from jaxepi.analysis.summary import summarize
    from jaxepi.cli.reports import guesses, spatial, threshold
    from jaxepi.io.files import check_writable
    from jaxepi.io.results import csv_cells
    from jaxepi.model.regime_views import signal_of

    model, options = scenario.model, ensemble.settings(args, scenario)
    folder = Path(args.out or Path("out", Path(args.scenario).name.removesuffix(".toml")))
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: this is a file. Give --out a folder.")
    files = [folder / "ensemble.png", folder / "summary.csv"]
    for file in files:
        check_writable(file)

    if model.declaration.hidden:
        signal_of(model)  # Refuses a signal that says nothing, before any work.

    drawing = load_drawing()
    summary = summarize(model, **options, tolerance=args.tolerance)
    step_error = meanwhile(summary.step_error)
    try:
        growth, result, verdict = threshold.report(model, options["key"])
    except InputError as error:  # The ensemble is still worth having.
        growth, result, verdict = None, {"lambda": None}, _without("is no threshold", error)
    sections = [scenario.title, verdict]
    if growth is not None and model.declaration.hidden:
        try:
            extra, text = guesses.report(model, options["key"])
        except InputError as error:
            extra, text = {}, _without("are no fixed guesses", error)
        result |= extra
        sections.append(text)
    extra, text = ensemble.report(args, scenario, summary, step_error.result())
    drawing.result()
    from jaxepi.plot.ensemble import plot_summary, slope_applies
    from jaxepi.plot.style import save_figure

    slope = float(growth.value) if growth is not None and slope_applies(summary, growth) else None
    save_figure(plot_summary(summary, slope, scenario.title), files[0])
    if model.groups and csv_cells(summary) > MAX_CELLS:
        summary.totals.save(files[1])
        summary.save(whole := folder / "summary.nc")
        files.append(whole)
    else:
        summary.save(files[1])
    if model.grid:
        files += spatial.write_figures(summary.sample, growth, folder)
    sections += [text, "Wrote " + ", ".join(map(str, files))]
    return result | extra | {"files": list(map(str, files))}, "\n\n".join(filter(None, sections))
