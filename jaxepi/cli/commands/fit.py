"""`jaxepi fit`: fit a scenario to a file of case counts."""

import argparse
import contextlib
from pathlib import Path
from typing import TYPE_CHECKING

from jaxepi.cli import fit_inputs
from jaxepi.cli.common import Report, load_drawing
from jaxepi.cli.reports import fit as reports
from jaxepi.errors import InputError

if TYPE_CHECKING:
    from jaxepi.inference.fitting.predictive import Forecast
    from jaxepi.inference.fitting.result import Fit
    from jaxepi.io.scenario import Scenario
    from jaxepi.model.model import Model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", metavar="FILE", help="write the fitted model as a scenario file")
    add("--until", metavar="T", help="forecast to this time of the model, or date of its calendar")
    add("--save-draws", metavar="FILE", help="write a posterior's draws: .nc for ArviZ, or .csv")
    fit_inputs.add_arguments(parser)


def _time(text: str, model: "Model") -> float:
    from jaxepi.model.parts.calendar import without_dates
    from jaxepi.model.read_entry import as_number, located

    with contextlib.suppress(ValueError):
        text = float(text)  # pyright: ignore[reportAssignmentType]
    with located("--until"):
        time = without_dates(text, model.calendar)
    return as_number(time, "--until")


def _write_estimates(args: argparse.Namespace, scenario: "Scenario", fitted: "Fit") -> list[str]:
    if args.out:
        scenario.fitted(fitted).save(args.out)
    if fitted.posterior and args.save_draws:
        fitted.posterior.save(args.save_draws)
    return list(filter(None, (args.out, args.save_draws)))


def _write_figures(file: str, fitted: "Fit", forecast: "Forecast") -> list[str]:
    from jaxepi.plot.style import save_figure

    save_figure(fitted.plot(forecast), file)
    if not fitted.posterior:
        return [file]
    beside = Path(file).with_stem(f"{Path(file).stem}-posterior")
    save_figure(fitted.posterior.plot(), beside)
    return [file, str(beside)]


def execute(args: argparse.Namespace) -> Report:
    inputs = fit_inputs.read_inputs(args)
    from jaxepi.inference.fitting.fit import fit
    from jaxepi.inference.fitting.predictive import check_reach
    from jaxepi.io.posteriors import check_name

    scenario, observed, cases, options, _ = inputs
    if args.save_draws:
        if not options.get("posterior"):
            raise InputError("--save-draws needs --posterior.")
        check_name(args.save_draws)
    if args.until is not None:
        args.until = _time(args.until, scenario.model)
        check_reach(scenario.model, cases, scenario.observe, args.until)
    drawing = load_drawing() if args.figure else None
    fitted = fit(scenario.model, cases, observe=scenario.observe, **options)

    with fit_inputs.result_kept(fitted):
        files = _write_estimates(args, scenario, fitted)
        forecast = fitted.forecast(args.until)
        files += (
            _write_figures(args.figure, fitted, forecast) if drawing and drawing.result() else []
        )
    notes, smoothed = [*inputs.notes, *fitted.notes], None
    try:
        smoothed = fitted.smoothed if scenario.model.declaration.walks else None
    except InputError as error:
        notes.append(f"There is no smoothed path: {error}")
    if not forecast.ahead.any():
        notes.append("There is no forecast, since a table ends with the data. Give it `outside`.")
    sections = [
        inputs.heading(),
        reports.estimates_text(fitted),
        reports.chains_text(fitted),
        reports.likelihood_text(fitted, cases.labels),
        reports.smoothed_text(smoothed),
        reports.forecast_text(forecast, observed),
        *fit_inputs.closing(notes, files),
    ]
    result = reports.as_json(fitted, forecast, observed) | reports.smoothed_json(smoothed)
    return result | {"notes": notes, "files": files}, "\n\n".join(filter(None, sections))
