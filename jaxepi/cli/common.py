"""What the commands that take a scenario share: starting JAX, `--set` and `--seed`."""

import argparse
import dataclasses
import gc
import importlib
import os
import re
import warnings
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING, TypeVar

from jaxepi.cli import cache
from jaxepi.errors import AccuracyWarning

if TYPE_CHECKING:
    from jaxtyping import Array

    from jaxepi.io.scenario import Scenario

T = TypeVar("T")
# What a command returns: its JSON object, and its text.
Report = tuple[dict[str, object], str]

_ASSIGNED = re.compile(r"(?:[^,=\[(]|\[[^\]]*\]|\([^)]*\))+(?<![<!])(?<![^-]>)=(?!=)")
_XLA_FLAGS = {
    "xla_cpu_prefer_vector_width": 512,
    # Unrolling the short loops over a block of paths doubles the time to compile them.
    "xla_backend_extra_options": "xla_cpu_disable_loop_unrolling",
}
# XLA aborts on a flag that it does not know, and cannot be asked first. So a later JAX gets none.
_NEWEST_WITH_FLAGS = (0, 12, 1)


def add_scenario(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", metavar="SCENARIO", help="a TOML file or an example's name")


def time_or_date(text: str) -> float | str:
    """The type of a flag that takes a time. A date stays text until there is a calendar."""
    try:
        return float(text)
    except ValueError:
        if re.fullmatch(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", text):
            return text
        raise argparse.ArgumentTypeError(
            f"{text!r} is neither a number nor a date such as 2020-03-23"
        ) from None


def xla_flags() -> str:
    """The user's own flags, and those of `_XLA_FLAGS` that they leave open."""
    import jax

    given = os.environ.get("XLA_FLAGS", "")
    if jax.__version_info__ > _NEWEST_WITH_FLAGS:
        return given
    added = [f"--{name}={value}" for name, value in _XLA_FLAGS.items() if name not in given]
    return " ".join([given, *added]).strip()


def start_jax() -> None:
    """Float64, XLA's flags, and a compilation cache in the user's cache directory."""
    gc.set_threshold(100_000)  # Importing and tracing make many objects, and few are garbage.
    os.environ["XLA_FLAGS"] = xla_flags()
    import jax

    jax.config.update("jax_enable_x64", True)
    cache.start()


def meanwhile(work: Callable[[], T]) -> "Future[T]":
    """Start short work on another thread. XLA compiles without the GIL, so the two overlap."""
    pool = ThreadPoolExecutor(1)
    try:
        return pool.submit(work)
    finally:
        pool.shutdown(wait=False)


def load_drawing() -> "Future[object]":
    """Import matplotlib while the first program compiles."""
    return meanwhile(lambda: importlib.import_module("matplotlib.figure"))


def names_in(text: str) -> list[str]:
    """Those of a list with commas. A comma in brackets stands between labels or arguments."""
    return [name.strip() for name in re.split(r",(?![^\[(]*[\])])", text) if name.strip()]


def listed(texts: list[str] | None) -> list[str] | None:
    """The values of a flag, whether spaces or commas stand between them."""
    return None if texts is None else [name for text in texts for name in names_in(text)]


def assignments(text: str) -> list[str]:
    """The parts of "a=1,2,b=3". A comma parts them only before a name, and outside brackets."""
    parts, depth, start = [], 0, 0
    for place, sign in enumerate(text):
        depth += (sign in "([{") - (sign in ")]}")
        if sign == "," and not depth and _ASSIGNED.match(text, place + 1):
            parts, start = [*parts, text[start:place]], place + 1
    return [*parts, text[start:]]


def files_in(text: str) -> list[str]:
    """The parts of "a.csv,b.png". A comma parts them only after a suffix."""
    return re.split(r"(?<=\.csv|\.png|\.pdf|\.svg),", text)


def add_medians(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--medians", action="store_true", help="leave out the [draws] of a fitted posterior"
    )


def load_scenario(args: argparse.Namespace, *, takes_draws: bool = False) -> "Scenario":
    """The scenario that the arguments name, with `--set` applied. What is set is not drawn."""
    start_jax()
    from jaxepi.cli.settings import names_set, with_settings
    from jaxepi.io.scenario import load

    scenario = load(args.scenario)
    model = with_settings(scenario.model, args.set) if args.set else scenario.model
    draws = {name: own for name, own in scenario.draws.items() if name not in names_set(args.set)}
    if getattr(args, "medians", False):
        draws = {}
    if draws and not takes_draws:
        warnings.warn(
            f"{args.command} uses the values in [parameters], and not the [draws] of the "
            "posterior. Those carry through threshold, compare and optimize.",
            AccuracyWarning,
            stacklevel=2,
        )
    return dataclasses.replace(scenario, model=model, draws=draws)


def key_of(args: argparse.Namespace, scenario: "Scenario") -> "Array":
    import jax

    return jax.random.key(scenario.seed(args.seed))
