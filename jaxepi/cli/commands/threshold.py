"""`jaxepi threshold`: λ, R0, the verdict, and what moves λ."""

import argparse

from jaxepi.cli.common import Report, add_medians, add_scenario, key_of, load_scenario
from jaxepi.cli.flags import add_estimate_arguments, estimate_options, is_table
from jaxepi.cli.reports.threshold import over_draws, report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scenario(parser)
    add_medians(parser)
    add_estimate_arguments(parser)
    parser.add_argument(
        "--out",
        metavar="FILE",
        help="write the elasticities: a .csv table, or a .png, .pdf or .svg chart",
    )


def execute(args: argparse.Namespace) -> Report:
    tabular = args.out and is_table(args.out)
    scenario = load_scenario(args, takes_draws=True)
    key, options = key_of(args, scenario), estimate_options(args)
    growth, result, text = report(scenario.model, key, rows=None, **options)
    if scenario.draws:
        result["posterior"], lead = over_draws(scenario.model, scenario.draws, key, **options)
        text = f"{lead}\n\nAt the medians:\n{text}"
    if tabular:
        from jaxepi.io.files import write_csv

        header = ["parameter", "value", "gradient", "gradient_stderr", "elasticity"]
        rows = growth.sensitivities(by_group=True)
        write_csv(args.out, header, [(name, *row) for name, row in rows.items()])
    elif args.out:
        from jaxepi.plot.style import save_figure

        save_figure(growth.plot(), args.out)
    if args.out:
        result["files"] = [args.out]
        text += f"\nWrote {args.out}"
    return result, text
