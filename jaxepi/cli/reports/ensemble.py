"""What `jaxepi run` and `jaxepi simulate` share: the flags of an ensemble, and its report."""

import argparse
import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from jaxepi.cli.common import Report, time_or_date
from jaxepi.cli.display import short, table, with_error
from jaxepi.cli.reports import groups
from jaxepi.errors import InputError

if TYPE_CHECKING:
    from jaxepi.analysis.summary import Summary
    from jaxepi.io.scenario import Ensemble, Scenario


def add_ensemble_arguments(parser: argparse.ArgumentParser) -> None:
    def default(name: str) -> str:
        usual = {
            "paths": 1000,
            "until": 50,
            "points": "201; with a calendar, one a day",
            "dt": "chosen from the rates",
        }
        return f"(default: [run] {name}, or {usual[name]})"

    parser.add_argument("--paths", type=float, metavar="N", help=f"how many {default('paths')}")
    parser.add_argument(
        "--until", type=time_or_date, metavar="T", help=f"last time or date {default('until')}"
    )
    parser.add_argument("--dt", type=float, metavar="H", help=f"longest step {default('dt')}")
    parser.add_argument("--points", type=int, metavar="K", help=f"saved times {default('points')}")


def add_tolerance(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--tolerance", type=float, help="without noise: choose steps for this relative error"
    )


def settings(args: argparse.Namespace, scenario: "Scenario") -> "Ensemble":
    """The arguments of `simulate`, from the flags, then `[run]`, then the defaults."""
    names = ("until", "dt", "paths", "points", "seed")
    try:
        return scenario.ensemble(**{name: getattr(args, name) for name in names})
    except InputError as error:  # It starts with the argument's name.
        raise InputError(f"--{error}") from None


def _statistics(summary: "Summary", names: Iterable[str]) -> str:
    """Single numbers, or series at the last time. Paths that agree give one column."""
    calendar, outputs = summary.model.calendar, summary.model.declaration.timeline.outputs
    dated = {output.name for output in outputs if calendar and output.kind == "peak_time"}
    rows = []
    for name in names:
        mean, stderr = summary.mean[name].flat[-1], summary.stderr[name].flat[-1]
        levels = summary.quantiles[name].reshape(len(summary.levels), -1)[::2, -1]
        if calendar and name in dated and math.isfinite(mean):
            centre, *spread = (str(calendar.date_of(time)) for time in (mean, *levels))
            centre += f" ± {stderr:.2g} {calendar.unit}s" if summary.paths_differ else ""
        else:
            centre, spread = with_error(mean, stderr), map(short, levels)
            centre = centre if summary.paths_differ else short(mean, 6)
        rows.append([name, centre, *spread])
    if summary.paths_differ:
        return table(["", "mean", "5 %", "median", "95 %"], rows)
    return table(["", "value"], [row[:2] for row in rows])


def _by_level(summary: "Summary", quantiles: Mapping[str, Iterable[object]]) -> dict[str, object]:
    return {
        name: {f"{level:g}": row for level, row in zip(summary.levels, rows, strict=True)}
        for name, rows in quantiles.items()
    }


def _values(summary: "Summary") -> dict[str, object]:
    """The series and the outputs, for the JSON."""
    import numpy as np

    from jaxepi.model.features import is_random

    series = [name for name, mean in summary.mean.items() if mean.ndim > len(summary.groups(name))]
    quantiles = _by_level(summary, summary.quantiles)
    # One path of a model without randomness has no sampling error, rather than an unknown one.
    certain = not is_random(summary.model)
    return {
        "mean": {name: summary.mean[name] for name in series},
        "mean_stderr": {name: summary.stderr[name] for name in series},
        "quantiles": {name: quantiles[name] for name in series},
        "outputs": {
            name: {
                "mean": summary.mean[name],
                "stderr": np.zeros_like(summary.mean[name]) if certain else summary.stderr[name],
                "quantiles": quantiles[name],
            }
            for name in summary.outputs
        },
    }


def report(
    args: argparse.Namespace, scenario: "Scenario", summary: "Summary", step_error: float
) -> Report:
    """The summary as JSON and text."""
    from jaxepi.analysis.run_totals import adds_up

    model, seed = summary.model, scenario.seed(args.seed)

    totals = summary.totals
    shown = [name for name in totals.mean if adds_up(model, name)]
    series = [name for name in shown if totals.mean[name].ndim]
    numbers = [name for name in shown if name not in series]
    result = {
        "times": summary.times,
        "dates": summary.dates.astype(str) if model.calendar else None,
        **_values(summary),
        **groups.labels(summary, summary.mean),
        **({"totals": _values(totals)} if model.groups else {}),
        "active": summary.active,
        "populations": _by_level(summary, summary.populations),
        "notes": summary.notes,
        "paths": summary.paths,
        "dt": summary.dt,
        "step_error": step_error,
        "seed": seed,
    }
    chosen = " (chosen from the model's rates)" * (args.dt is None and "dt" not in scenario.run)
    method = model.declaration.counts
    steps = "every event" if method == "exact" else f"dt = {summary.dt:g}{chosen}"
    steps = f"whole people, {steps}" if method else steps
    steps = f"steps chosen for a relative error of {args.tolerance:g}" if args.tolerance else steps
    lead = "Totals at" if model.declaration.axes else "At"
    date = f" ({summary.dates[-1]})" if model.calendar else ""
    lines = [
        f"{summary.paths:,} path{'s' * (summary.paths > 1)}, {steps}, "
        f"seed {seed}. {lead} t = {summary.times[-1]:g}{date}:",
        _statistics(totals, series),
    ]
    if model.infected:
        result |= {
            "extinct": summary.extinct,
            "extinct_stderr": summary.extinct_stderr,
            "extinct_below": summary.below,
        }
        share = with_error(100 * summary.extinct[-1], 100 * summary.extinct_stderr[-1])
        level = f"below {summary.below:.3g}" if summary.below else "at 0"
        if model.declaration.counts:
            result |= {
                "extinction_time": summary.extinction_time,
                "extinction_time_stderr": summary.extinction_time_stderr,
            }
            when = with_error(summary.extinction_time, summary.extinction_time_stderr)
            when = f", on average at t = {when}" if summary.extinct[-1] else ""
            share = share if summary.paths_differ else f"{100 * summary.extinct[-1]:g}"
            lines.append(f"The infection has died out on {share} % of the paths{when}.")
        elif summary.paths_differ:
            lines.append(f"The infected are {level} on {share} % of the paths.")
        elif summary.extinct[-1]:
            lines.append(f"The infected are {level}.")
    if numbers:
        lines += ["", "Over the whole run:", _statistics(totals, numbers)]
    lines += [f"\n{section}" for section in groups.tables(summary)]
    return result, "\n".join([*lines, *(f"Note: {note}" for note in summary.notes)])
