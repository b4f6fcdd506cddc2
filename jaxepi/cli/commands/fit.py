"""`jaxepi fit`: fit a scenario to a file of case counts."""

import argparse
import contextlib
import dataclasses
import functools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, cast

from jaxepi.cli.commands.data import add_reader_arguments, read_from_arguments
from jaxepi.cli.common import add_scenario, key_of, load_scenario
from jaxepi.cli.display import short, table, with_error
from jaxepi.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from jaxepi.inference.fitting.forecast import Forecast
    from jaxepi.inference.fitting.result import Fit
    from jaxepi.inference.observations.series import Observed
    from jaxepi.inference.search.intervals import Estimate
    from jaxepi.io.cases import Cases
    from jaxepi.io.scenario import Scenario
    from jaxepi.model.model import Model

# These flags only steer one search, so `--out` does not save them.
_SEARCH_FLAGS = ("particles", "dt", "starts", "steps")
_FORECAST_ROWS, _FORECAST_GROUPS = 5, 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scenario(parser)
    add = parser.add_argument
    add("file", metavar="FILE", nargs="?", help="the counts; a bundled example has its own")
    add("--column", metavar="NAME", help="the series to fit (default: [observe] column)")
    add("--estimate", metavar="A,B", help="the parameters to fit (default: [fit] estimate)")
    add("--out", metavar="FILE", help="write the fitted model as a scenario file")
    add("--figure", metavar="FILE", help="default: out/NAME/fit.png, or none with --json")
    add("--until", metavar="T", help="forecast to this time of the model, or date of its calendar")
    add("--particles", type=float, metavar="N", help="for noise or switching (default: 1000)")
    add("--dt", type=float, metavar="H", help="longest step (default: chosen from the rates)")
    add("--starts", type=int, metavar="N", help="starting points (default: 8; 4 with particles)")
    add("--steps", type=int, metavar="N", help="gradient steps (default: 200; 100 with particles)")
    add_reader_arguments(parser)


def _data_file(args: argparse.Namespace) -> str:
    from jaxepi.io import examples

    if args.file is not None:
        return args.file
    bundled = examples.FOLDER / f"{args.scenario}.csv"
    if args.scenario in examples.names() and bundled.is_file():
        return str(bundled)
    raise InputError(f"name the file of counts, as in: jaxepi fit {args.scenario} cases.csv")


def _with_flags(args: argparse.Namespace, scenario: "Scenario") -> "Scenario":
    from jaxepi.model.read_entry import as_table

    settings = as_table(scenario.fit, "[fit]", ("estimate", "bounds", *_SEARCH_FLAGS))
    if args.estimate is not None:
        # A comma in brackets stands between labels.
        names = re.split(r",(?![^\[]*\])", args.estimate)
        settings["estimate"] = [name.strip() for name in names if name.strip()]
    observe = scenario.observe
    if args.column is not None and observe:
        if isinstance(observe, list) and len(observe) > 1:
            raise InputError("--column cannot name several series. Set 'column' in [[observe]].")
        first = observe[0] if isinstance(observe, list) else observe
        first = as_table(first, "[observe]") | {"column": args.column}
        observe = [first] if isinstance(observe, list) else first
    if args.count_rows and observe:
        tables = observe if isinstance(observe, list) else [observe]
        tables = [as_table(table, "[observe]") | {"count_rows": True} for table in tables]
        observe = tables if isinstance(observe, list) else tables[0]
    return dataclasses.replace(scenario, fit=settings, observe=observe)


def _check_outputs(args: argparse.Namespace) -> None:
    """Before the fit, so that a slip in a name costs no time and no data."""
    from jaxepi.io.files import check_writable

    if args.out and Path(args.out).is_dir():
        raise InputError(f"{args.out}: this is a folder. Name a file, such as fitted.toml.")
    if args.out and Path(args.out).resolve() == Path(args.file).resolve():
        raise InputError(f"{args.out}: this is the file of counts. Name another for --out.")
    if args.figure and Path(args.figure).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--figure {args.figure}: the name must end in .png, .pdf or .svg.")
    for file in filter(None, (args.out, args.figure)):
        check_writable(file)


@contextlib.contextmanager
def _estimates_kept(fitted: "Fit") -> Iterator[None]:
    """A fit may have taken hours, so the error of a failed write also gives its result."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{error} The result was:\n{fitted!r}") from None


def _time(text: str, model: "Model") -> float:
    from jaxepi.model.parts.calendar import without_dates
    from jaxepi.model.read_entry import as_number, located

    with contextlib.suppress(ValueError):
        text = float(text)  # pyright: ignore[reportAssignmentType]
    with located("--until"):
        time = without_dates(text, model.calendar)
    return as_number(time, "--until")


def _read(
    args: argparse.Namespace, model: "Model", observed: "Observed", *, is_unnamed: bool
) -> "Cases":
    from jaxepi.io.cases.observed import read_observed

    read, first = functools.partial(read_from_arguments, args, args.file), observed.series[0]
    wanted: dict = {series.column: series.axes for series in observed.series}
    if observed.count_rows or is_unnamed:
        wanted = {args.column: first.axes}
    if groups := model.declaration.groups:
        axes = groups.dimensions(groups.names)
        return read_observed(read, wanted, axes, adds_rows=args.combine == "sum")
    return read(list(filter(None, wanted)))


def execute(args: argparse.Namespace) -> tuple[dict[str, object], str]:
    scenario = _with_flags(args, load_scenario(args))
    from jaxepi.inference.fitting.fit import fit
    from jaxepi.inference.fitting.forecast import check_until
    from jaxepi.inference.likelihood.prepared_data import usable_model
    from jaxepi.inference.observations.series import read_observe
    from jaxepi.model.features import is_random

    model, usable = scenario.model, usable_model(scenario.model, "fit")
    observed = read_observe(model, scenario.observe)
    args.count_rows = observed.count_rows
    bundled, args.file = args.file is None, _data_file(args)
    if not (args.figure or args.json):
        args.figure = str(Path("out", Path(args.scenario).name.removesuffix(".toml"), "fit.png"))
    _check_outputs(args)
    is_unnamed = isinstance(scenario.observe, dict) and "column" not in scenario.observe
    cases = _read(args, model, observed, is_unnamed=is_unnamed)
    if is_unnamed and not observed.count_rows and not observed.series[0].axes:
        observe = cast(dict, scenario.observe) | {"column": next(iter(cases.values))}
        scenario = dataclasses.replace(scenario, observe=observe)
    if args.until is not None:
        args.until = _time(args.until, model)
        check_until(model, cases, scenario.observe, args.until)
    flags = {name: value for name in _SEARCH_FLAGS if (value := getattr(args, name)) is not None}
    settings: dict = {"estimate": None} | scenario.fit | flags
    if "dt" in scenario.run and is_random(usable):
        settings = {"dt": scenario.run["dt"]} | settings
    fitted = fit(model, cases, observe=scenario.observe, key=key_of(args, scenario), **settings)

    files = list(filter(None, (args.out, args.figure)))
    if args.out:
        with _estimates_kept(fitted):
            scenario.fitted(fitted).save(args.out)
    forecast = fitted.forecast(args.until)
    if args.figure:
        from jaxepi.plot.style import save_figure

        with _estimates_kept(fitted):
            save_figure(fitted.plot(forecast), args.figure)
    notes = [*(() if bundled else cases.notes), *fitted.notes]
    if not forecast.ahead.any():
        notes.append("There is no forecast, since a table ends with the data. Give it `outside`.")
    span = f"{len(cases.times)} rows from {cases.labels[0]} to {cases.labels[-1]}"
    sections = [
        "\n".join(filter(None, [scenario.title, f"{Path(args.file).name}: {span}"])),
        _estimates_text(fitted),
        _likelihood_text(fitted, cases.labels),
        _forecast_text(forecast, observed),
        "\n".join(f"- {note}" for note in notes),
        "Wrote " + ", ".join(files),
    ]
    result = _as_json(fitted, forecast, observed) | {"notes": notes, "files": files}
    return result, "\n\n".join(filter(None, sections))


def _written(dates: "np.ndarray") -> list[str | float]:
    return (dates.astype(str) if dates.dtype.kind == "M" else dates).tolist()


def _entry(estimate: "Estimate | None") -> dict | None:
    if estimate is None:
        return None
    entry = {key: getattr(estimate, key) for key in ("value", "lower", "upper", "stderr")}
    dates = {key: getattr(estimate, key) for key in ("date", "lower_date", "upper_date")}
    if estimate.date:
        entry.update({key: day and str(day) for key, day in dates.items()})
    return entry | ({"by": list(estimate.by)} if estimate.by else {})


def _rows(fitted: "Fit", name: str) -> dict[str, list]:
    """The `times` of a table's rows, and their `dates`; nothing for another parameter."""
    rows, calendar = fitted.model.declaration.timeline.table(name), fitted.model.calendar
    if rows is None:
        return {}
    times = list(rows.knots.times)
    return {"times": times} | ({"dates": _written(calendar.dates(times))} if calendar else {})


def _as_json(fitted: "Fit", forecast: "Forecast", observed: "Observed") -> dict[str, object]:
    filtering, ahead = fitted.filtering, forecast.ahead
    by = {series.column: list(series.by) for series in observed.series if series.by}
    groups = {axis: list(labels) for axis, labels in fitted.model.groups.items()}
    return {
        **({"groups": groups} if groups else {}),
        "estimates": {n: (_entry(e) or {}) | _rows(fitted, n) for n, e in fitted.estimates.items()},
        "loglik": fitted.loglik,
        "stderr": fitted.stderr,
        "converged": fitted.converged,
        "r0": _entry(fitted.r0),
        "r0_during": {name: _entry(r0) for name, r0 in fitted.r0_during.items()},
        "lambda": _entry(fitted.threshold),
        "method": "particle filter" if filtering.particles else "exact",
        "particles": filtering.particles,
        "dt": filtering.dt,
        "times": _written(forecast.dates[~ahead]),
        "ess": filtering.ess if filtering.particles else None,
        "regime": filtering.regime,
        "forecast": {
            "times": _written(forecast.dates[ahead]),
            **({"by": by} if by else {}),
            "quantiles": {
                name: {f"{p:g}": row[ahead] for p, row in zip(forecast.levels, rows, strict=True)}
                for name, rows in forecast.quantiles.items()
            },
        },
    }


def _estimates_text(fitted: "Fit") -> str:
    import numpy as np

    during = [(f"R0 during {name}", r0) for name, r0 in fitted.r0_during.items()]
    derived, rows = [("R0", fitted.r0), *during, ("λ", fitted.threshold)], []
    named = {}
    for name, estimate in fitted.estimates.items():
        groups = {f"{name}[{label}]": own for label, own in estimate.by_label().items()}
        named |= groups or {name: estimate}
    for name, estimate in [*named.items(), *derived]:
        if estimate is None:
            continue
        numbers = np.column_stack([estimate.value, estimate.lower, estimate.upper])
        moments = _rows(fitted, name)
        marks = moments.get("dates") or [f"t = {time:g}" for time in moments.get("times", ())]
        for k, (value, lower, upper) in enumerate(numbers):
            label = (
                f"{name} at {marks[k]}" if marks else f"{name}[{k}]" if len(numbers) > 1 else name
            )
            interval = f"{lower:.4g} to {upper:.4g}" if lower != upper else ""
            rows.append([label, value, "not reached" if marks and np.isnan(lower) else interval])
        if estimate.date:
            ends = f"{estimate.lower_date or 'any date'} to {estimate.upper_date or 'any date'}"
            rows[-1][0] = "  as a time"
            rows.insert(-1, [name, str(estimate.date), ends])
    return table(["", "estimate", "95 % interval"], rows) if rows else ""


def _likelihood_text(fitted: "Fit", labels: tuple[str, ...]) -> str:
    filtering = fitted.filtering
    step = f"dt = {float(filtering.dt):.3g}"
    if not filtering.particles:
        return f"Log-likelihood {fitted.loglik:.4f} (exact, {step})"
    return (
        f"Log-likelihood {with_error(fitted.loglik, fitted.stderr)} "
        f"({filtering.particles} particles, {step})\nThe effective sample size is least, "
        f"{float(filtering.ess.min()):.0f}, at {labels[int(filtering.ess.argmin())]}."
    )


def _forecast_text(forecast: "Forecast", observed: "Observed") -> str:
    import numpy as np

    ahead = np.flatnonzero(forecast.ahead)
    if not ahead.size:
        return ""
    shown = ahead[np.unique(np.linspace(0, len(ahead) - 1, _FORECAST_ROWS).round().astype(int))]
    times = [t if isinstance(t, str) else f"{t:g}" for t in _written(forecast.dates[shown])]

    def cells(quantiles: "np.ndarray") -> list[str]:
        lower, _, median, _, upper = quantiles
        interval = f"{short(lower, 3)} to {short(upper, 3)}"
        return ["", ""] if np.isnan(median) else [short(median, 3), interval]

    header, rows, tables = ["forecast"], [[time] for time in times], []
    for series in observed.series:
        quantiles = forecast.quantiles[series.column][:, shown].reshape(5, len(shown), -1)
        if not series.axes:
            header += [series.column, "95 % interval"]
            rows = [row + cells(quantiles[:, k, 0]) for k, row in enumerate(rows)]
            continue
        ends = sorted({0, len(shown) - 1})
        lines = [
            [name, *(cell for k in ends for cell in cells(quantiles[:, k, place]))]
            for place, name in enumerate(series.columns[:_FORECAST_GROUPS])
        ]
        text = table(["forecast", *(h for k in ends for h in (times[k], "95 % interval"))], lines)
        more = series.size - len(lines)
        tables.append(text + f"\n  and {more} more, which --json gives" * bool(more))
    return "\n\n".join([table(header, rows)] * (len(header) > 1) + tables)
