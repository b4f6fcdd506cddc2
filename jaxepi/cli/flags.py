"""What `threshold` and `sweep` share: the flags of an estimate, and the kinds of `--out`."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TypedDict

from jaxepi.errors import InputError


class EstimateOptions(TypedDict, total=False):
    """The keywords of `jaxepi.threshold` that have a flag."""

    method: str | None
    tolerance: float | None
    paths: int | None
    until: float | None
    dt: float | None
    period: float | None


def add_estimate_arguments(
    parser: argparse.ArgumentParser, until: Callable[[str], object] = float
) -> None:
    """The flags that are passed on to `jaxepi.threshold`."""
    parser.add_argument(
        "--method", metavar="M", help="exact, quadrature or monte-carlo (default: the most exact)"
    )
    parser.add_argument("--tolerance", type=float, help="the standard error to reach")
    group = parser.add_argument_group("Monte Carlo (by default chosen from the model)")
    group.add_argument("--paths", type=int, metavar="N", help="the number of paths")
    group.add_argument("--until", type=until, metavar="T", help="their length, with the burn-in")
    group.add_argument("--dt", type=float, metavar="H", help="the step")
    group.add_argument("--period", type=float, help="the period of flows that repeat in t")


def estimate_options(args: argparse.Namespace) -> EstimateOptions:
    return EstimateOptions(
        **{name: getattr(args, name) for name in EstimateOptions.__annotations__}
    )


def is_table(path: str) -> bool:
    """Whether `--out` names a table or a figure. Asked before the work, to fail early."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".png", ".pdf", ".svg"):
        raise InputError(f"{path}: the name must end in .csv, .png, .pdf or .svg.")
    return suffix == ".csv"
