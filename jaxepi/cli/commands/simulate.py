"""`jaxepi simulate`."""

import argparse

from jaxepi.cli.common import Report, add_scenario, load_scenario, names_in
from jaxepi.cli.reports import ensemble
from jaxepi.errors import InputError

# Beyond this, a file holds the summary in place of the paths.
MAX_PATH_BYTES = 2**27


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scenario(parser)
    ensemble.add_ensemble_arguments(parser)
    ensemble.add_tolerance(parser)
    parser.add_argument(
        "--out",
        metavar="FILE",
        help="write the paths to a .csv or .nc file; past 128 MiB of them, their summary",
    )
    parser.add_argument("--summary", action="store_true", help="write the summary, not the paths")
    parser.add_argument(
        "--accumulate",
        action="extend",
        type=names_in,
        default=[],
        metavar="WHAT",
        help='also add up a flow ("S -> I", the incidence) or an expression; may be repeated',
    )
    parser.add_argument(
        "--below", type=float, metavar="LEVEL", help="the infected total that counts as extinct"
    )
    parser.add_argument(
        "--observe", action="store_true", help="draw synthetic data as [observe] describes them"
    )


def execute(args: argparse.Namespace) -> Report:
    scenario = load_scenario(args)
    model, options = scenario.model, ensemble.settings(args, scenario)
    if args.observe:
        if args.tolerance is not None:
            raise InputError("--observe chooses its own steps. Leave out --tolerance.")
        from jaxepi.cli.reports.synthetic import write_observations

        until = None if args.until is None else float(options["times"][-1])
        return write_observations(scenario, options["key"], until, options["dt"], args.out)

    from jaxepi.analysis.summary import summarize
    from jaxepi.io.files import check_writable
    from jaxepi.io.results import check_suffix
    from jaxepi.solve.request_checks import output_bytes
    from jaxepi.solve.simulate import simulate

    if args.out:
        check_suffix(args.out)
        check_writable(args.out)
    extras = {"accumulate": args.accumulate, "tolerance": args.tolerance}
    summary = summarize(model, **options, **extras, below=args.below)
    result, text = ensemble.report(args, scenario, summary, summary.step_error())
    if args.out:
        points = len(summary.times)
        extra = len(summary.mean) - len(model.compartments)
        size = summary.paths * output_bytes(model, points, points, extra, model.dtype)
        if args.summary or size > MAX_PATH_BYTES:
            summary.save(args.out)
            reason = "" if args.summary else f", as the paths take {size / 2**20:,.0f} MiB"
            text += f"\nWrote the summary to {args.out}{reason}."
        else:
            simulate(model, **options, **extras).save(args.out)
            text += f"\nWrote the paths to {args.out}."
        result["files"] = [args.out]
    return result, text
