"""`jaxepi critical`: the value of a parameter at which λ = 0."""

import argparse
from pathlib import Path

from jaxepi.cli.common import add_scenario, key_of, load_scenario, time_or_date
from jaxepi.cli.display import with_error
from jaxepi.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scenario(parser)
    parser.add_argument(
        "parameter",
        metavar="PARAMETER",
        help="a name, beta[1] for one regime, or p[65+] for one group",
    )
    parser.add_argument(
        "--bounds",
        metavar="LOW:HIGH",
        help="numbers or dates (default: outwards from the present value)",
    )
    parser.add_argument("--method", help="for λ: exact, quadrature or monte-carlo")
    parser.add_argument("--tolerance", type=float, help="the standard error to reach in λ")
    parser.add_argument("--out", metavar="FIGURE", help="draw λ in a .png, .pdf or .svg file")


def read_range(text: str, flag: str) -> list[float | str]:
    try:
        low, high = (time_or_date(end.strip()) for end in text.split(":"))
    except (ValueError, argparse.ArgumentTypeError):
        raise InputError(
            f"{flag}: write the range as LOW:HIGH, such as 0:2 or 2020-03-01:2020-04-15, "
            f"not '{text}'."
        ) from None
    return [low, high]


def check_figure(name: str | None, otherwise: str = "") -> None:
    """Before the search, which may be long."""
    if name and Path(name).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"{name}: a figure's name must end in .png, .pdf or .svg.{otherwise}")


def execute(args: argparse.Namespace) -> tuple[dict[str, object], str]:
    check_figure(args.out)
    scenario = load_scenario(args)
    from jaxepi.policy.critical import critical

    root = critical(
        scenario.model,
        args.parameter,
        bounds=None if args.bounds is None else read_range(args.bounds, "--bounds"),
        key=key_of(args, scenario),
        method=args.method,
        tolerance=args.tolerance,
    )
    value = with_error(root.value, root.stderr)
    lines = [
        f"λ = 0 at {args.parameter} = {f'{root.date}, t = {value}' if root.date else value}  "
        f"({root.method}{'' if root.converged else ', not converged'})",
        f"The disease dies out {root.dies_out} this value.",
    ]
    if assumptions := root.assumptions:
        lines.append(f"This is for what holds in the end: {'; '.join(assumptions)}.")
    if args.out:
        from jaxepi.plot.style import save_figure

        save_figure(root.plot(), args.out)
        lines.append(f"Wrote {args.out}.")
    fields = ("parameter", "value", "stderr", "slope", "method", "converged", "dies_out")
    date: dict[str, object] = {"date": str(root.date)} if root.date else {}
    return {
        **{name: getattr(root, name) for name in fields},
        **date,
        "assumptions": list(assumptions),
    }, "\n".join(lines)
