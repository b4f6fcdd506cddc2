"""`jaxepi compare`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from jaxepi.cli.common import Report, add_medians, add_scenario, load_scenario
from jaxepi.cli.display import table, with_error
from jaxepi.cli.flags import is_table
from jaxepi.cli.reports import ensemble, groups
from jaxepi.errors import InputError

if TYPE_CHECKING:
    from jaxepi.analysis.alternatives.contrast import Contrast
    from jaxepi.analysis.alternatives.result import Comparison

_KEYS = ("mean", "stderr", "difference", "difference_stderr", "range", "difference_range")
_FILES = (".csv", ".png", ".pdf", ".svg", ".nc", ".jpg", ".jpeg", ".xlsx", ".json", ".toml")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scenario(parser)
    add_medians(parser)
    ensemble.add_ensemble_arguments(parser)
    parser.add_argument(
        "--level", type=float, default=0.9, help="the share of paths in a range (default: 0.9)"
    )
    parser.add_argument(
        "--out",
        metavar="PLACE",
        help="the folder for the figure and the table (default: out/NAME), or one .csv, .nc, "
        ".png, .pdf or .svg file",
    )


def _is_data(file: Path) -> bool:
    return file.suffix.lower() == ".nc" or is_table(str(file))


def _values(contrast: "Contrast") -> dict[str, object]:
    total = {"total": _values(contrast.total)} if contrast.groups and contrast.has_total else {}
    return {**{key: getattr(contrast, key) for key in _KEYS}, **total}


def _files(args: argparse.Namespace) -> list[Path]:
    place = Path(args.out or Path("out", Path(args.scenario).name.removesuffix(".toml")))
    if place.suffix.lower() in _FILES and not place.is_dir():
        _is_data(place)
        return [place]
    if place.exists() and not place.is_dir():
        raise InputError(f"{place}: this is a file. Give --out a folder.")
    return [place / "comparison.png", place / "comparison.csv"]


def execute(args: argparse.Namespace) -> Report:
    scenario = load_scenario(args, takes_draws=True)
    from jaxepi.analysis.alternatives.compare import compare
    from jaxepi.io.files import check_writable
    from jaxepi.plot.style import save_figure

    options, files = ensemble.settings(args, scenario), _files(args)
    for file in files:
        check_writable(file)
    # An alternative may be random where the baseline is not.
    is_open = args.paths is None and ("paths" not in scenario.run or bool(scenario.draws))
    paths = None if is_open else options["paths"]
    times, key, dt = options["times"], options["key"], options["dt"]
    comparison = compare(
        scenario.model, times, key=key, paths=paths, dt=dt, level=args.level, draws=scenario.draws
    )
    result = {
        "alternatives": {
            name: {output: _values(comparison[name, output]) for output in comparison.outputs}
            for name in comparison.alternatives
        },
        **groups.labels(comparison, comparison.outputs),
        "level": comparison.level,
        "notes": comparison.notes,
        "paths": comparison.paths,
        "draws": comparison.draws,
        "dt": comparison.dt,
        "step_error": comparison.step_error(),
        "seed": scenario.seed(args.seed),
        "files": list(map(str, files)),
    }
    for file in files:
        if _is_data(file):
            comparison.save(file)
        else:
            save_figure(comparison.plot(scenario.title), file)
    sections = [scenario.title, *_sections(comparison, scenario.seed(args.seed))]
    return result, "\n\n".join(filter(None, [*sections, "Wrote " + ", ".join(map(str, files))]))


def _sections(comparison: "Comparison", seed: int) -> list[str]:
    import numpy as np

    from jaxepi.analysis.alternatives import wording
    from jaxepi.analysis.run_totals import group_names

    def cells(output: str, contrast: "Contrast") -> list[str]:
        pairs = zip(np.ravel(contrast.mean), np.ravel(contrast.stderr), strict=True)
        if comparison.outputs[output] == "peak_time" and comparison.model.calendar:
            return [wording.amount(comparison, output, float(mean)) for mean, _ in pairs]
        return [with_error(mean, stderr) for mean, stderr in pairs]

    def by_group(output: str) -> str:
        names, contrasts = group_names(comparison.groups(output)), []
        for name in comparison.alternatives:
            contrasts.append(cells(output, own := comparison[name, output]))
            contrasts[-1] += cells(output, own.total) if own.has_total else []
        rows = list(zip([*names, "all groups"], *contrasts, strict=False))
        rows = rows if len(names) <= groups.MAX_ROWS else rows[len(names) :]
        return table([output, *comparison.alternatives], rows) if rows else ""

    is_stepless = comparison.model.declaration.counts == "exact"
    step = "every event" if is_stepless else f"dt = {float(comparison.dt):g}"
    lead = f"{wording.extent(comparison)}, {step}"
    if comparison.draws:
        lead += f", over {min(comparison.draws, comparison.paths)} draws of the posterior"
    if comparison.is_random:
        lead += f", seed {seed}. Means, on the same random numbers"
    outputs, (baseline, *others) = list(comparison.outputs), comparison.alternatives
    plain = [output for output in outputs if not comparison.groups(output)]
    rows = [
        [name, *(cells(output, comparison[name, output])[0] for output in plain)]
        for name in (baseline, *others)
    ]
    tables = [table(["", *plain], rows)] * bool(plain)
    tables += filter(None, (by_group(output) for output in outputs if output not in plain))
    sections = [f"{lead}:\n" + "\n\n".join(tables)]
    for name in [baseline] * wording.has_ranges(comparison) + others:
        heading = "The baseline:" if name == baseline else f"{name}, against the baseline:"
        lines = (f"  {comparison.describe(name, output)}" for output in outputs)
        sections.append("\n".join([heading, *lines]))
    return [*sections, "\n".join(f"Note: {note}" for note in comparison.notes)]
