"""What `fit`, `forecast` and `backtest` share: their flags, the scenario and the file of counts."""

import argparse
import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, cast

from jaxepi.cli.common import add_scenario, key_of, load_scenario, names_in
from jaxepi.cli.reader_flags import add_reader_arguments, read_from_arguments
from jaxepi.errors import InputError

if TYPE_CHECKING:
    from jaxepi.inference.fitting.fit import FitOptions
    from jaxepi.inference.observations.series import Observed
    from jaxepi.io.cases import Cases
    from jaxepi.io.scenario import Scenario

# These flags only steer one search, so `--out` does not save them.
_SEARCH_FLAGS = ("particles", "dt", "starts", "steps", "posterior", "chains", "draws", "profile")
_SEARCH_FLAGS += ("penalty", "holdout")


def add_arguments(parser: argparse.ArgumentParser, *, window: bool = True) -> None:
    """Without `window`, `--from` and `--to` are left to the command."""
    add_scenario(parser)
    add = parser.add_argument
    add("file", metavar="FILE", nargs="?", help="the counts; a bundled example may have its own")
    add("--figure", metavar="FILE", help="default: in out/NAME, or none with --json")
    add = parser.add_argument_group("the fit").add_argument
    add("--column", metavar="NAME", help="the series to fit (default: [observe] column)")
    add("--estimate", metavar="A,B", type=names_in, help="what to fit (default: [fit] estimate)")
    add("--particles", type=float, metavar="N", help="for noise or switching (default: 1000)")
    add("--dt", type=float, metavar="H", help="longest step (default: chosen from the rates)")
    add("--starts", type=int, metavar="N", help="starting points (default: 8; 4 with particles)")
    add("--steps", type=int, metavar="N", help="steps uphill (default: 200; 100 with particles)")
    add("--profile", metavar="A,B", type=names_in, action="extend", help="give profile intervals")
    add("--posterior", action="store_true", default=None, help="draw from the posterior")
    add("--chains", type=int, metavar="N", help="of a posterior (default: 4)")
    add("--draws", type=int, metavar="N", help="of each chain (default: 500, or until they mix)")
    add("--penalty", type=float, metavar="P", help="on a network's squared weights (default: 1)")
    add("--holdout", type=float, metavar="SHARE", help="of the rows, for a network (default: 0.2)")
    add_reader_arguments(parser, window=window)


class Inputs(NamedTuple):
    scenario: "Scenario"
    observed: "Observed"
    cases: "Cases"
    options: "FitOptions"
    # What the reader skipped or assumed, unless the file is an example's own.
    notes: tuple[str, ...]

    def heading(self, rows: int | None = None) -> str:
        """The title, and the span of the first so many rows."""
        labels = self.cases.labels[:rows]
        span = f"{Path(self.cases.path).name}: {len(labels)} rows from {labels[0]} to {labels[-1]}"
        return "\n".join(filter(None, [self.scenario.title, span]))

    def population(self) -> list[str]:
        """A note, since a ready-made scenario is easily run with another place's population."""
        model = self.scenario.model
        people = 0 if model.declaration.axes else float(model.initial_state().sum())
        return [f"The model's compartments start with {people:,.0f} in all."] * (people >= 100)


def _data_file(args: argparse.Namespace) -> str:
    from jaxepi.io import examples

    if args.file is not None:
        return args.file
    bundled = examples.FOLDER / f"{args.scenario}.csv"
    if args.scenario in examples.names() and bundled.is_file():
        return str(bundled)
    raise InputError(
        f"name the file of counts, as in: jaxepi {args.command} {args.scenario} cases.csv"
    )


def _with_flags(args: argparse.Namespace, scenario: "Scenario") -> "Scenario":
    from jaxepi.model.read_entry import as_table

    settings = as_table(scenario.fit, "[fit]", ("estimate", "bounds", *_SEARCH_FLAGS))
    if args.estimate is not None:
        settings["estimate"] = args.estimate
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

    if args.figure and Path(args.figure).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--figure {args.figure}: the name must end in .png, .pdf or .svg.")
    for flag in ("out", "figure", "save_draws"):
        if not (file := getattr(args, flag, None)):
            continue
        if Path(file).is_dir():
            raise InputError(f"{file}: this is a folder. Name a file.")
        if Path(file).resolve() == Path(args.file).resolve():
            flag = flag.replace("_", "-")
            raise InputError(f"{file}: this is the file of counts. Name another for --{flag}.")
        check_writable(file)


def read_counts(args: argparse.Namespace, scenario: "Scenario", observed: "Observed") -> "Cases":
    from jaxepi.io.cases.observed import read_observed

    read, first = functools.partial(read_from_arguments, args, args.file), observed.series[0]
    wanted: dict = {series.column: series.axes for series in observed.series}
    if observed.count_rows or _is_unnamed(scenario):
        wanted = {args.column: first.axes}
    if groups := scenario.model.declaration.groups:
        axes = groups.dimensions(groups.names)
        return read_observed(read, wanted, axes, adds_rows=args.combine == "sum")
    return read(list(filter(None, wanted)))


def _is_unnamed(scenario: "Scenario") -> bool:
    return isinstance(scenario.observe, dict) and "column" not in scenario.observe


def read_inputs(args: argparse.Namespace) -> Inputs:
    """It fills in `args.file` and `args.figure` where they were left out."""
    scenario = _with_flags(args, load_scenario(args, takes_draws=True))
    from jaxepi.inference.likelihood.prepared_data import usable_model
    from jaxepi.inference.observations.series import read_observe
    from jaxepi.model.features import is_random

    usable = usable_model(scenario.model, args.command)
    observed = read_observe(scenario.model, scenario.observe)
    args.count_rows = observed.count_rows
    bundled, args.file = args.file is None, _data_file(args)
    if not (args.figure or args.json):
        folder = Path("out", Path(args.scenario).name.removesuffix(".toml"))
        args.figure = str(folder / f"{args.command}.png")
    _check_outputs(args)
    cases = read_counts(args, scenario, observed)
    if _is_unnamed(scenario) and not observed.count_rows and not observed.series[0].axes:
        observe = cast(dict, scenario.observe) | {"column": next(iter(cases.values))}
        scenario = dataclasses.replace(scenario, observe=observe)
        observed = read_observe(scenario.model, observe)
    flags = {name: value for name in _SEARCH_FLAGS if (value := getattr(args, name)) is not None}
    options = scenario.fit | flags | {"key": key_of(args, scenario)}
    if "dt" in scenario.run and is_random(usable):
        options = {"dt": scenario.run["dt"]} | options
    return Inputs(
        scenario, observed, cases, cast("FitOptions", options), () if bundled else cases.notes
    )


@contextlib.contextmanager
def result_kept(result: object) -> Iterator[None]:
    """A fit may have taken hours, so the error of a failed write also gives its result."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{error} The result was:\n{result!r}") from None


def closing(notes: list[str], files: list[str]) -> list[str]:
    """The last sections of a report."""
    return ["\n".join(f"- {note}" for note in notes), f"Wrote {', '.join(files)}" * bool(files)]
