"""The entry point: parses arguments, runs one command, and prints its result or its error."""

import argparse
import contextlib
import gc
import importlib
import io
import json
import math
import os
import sys
import warnings
from collections.abc import Sequence

from jaxepi.cli import cache
from jaxepi.cli.common import assignments
from jaxepi.cli.display import progress_bar
from jaxepi.errors import AccuracyWarning, InputError, suggest
from jaxepi.io.text import printable
from jaxepi.version import __version__

# Each is a module of `commands` with `add_arguments(parser)`, and `execute(args)`, which
# returns the JSON object and the text. None of them imports JAX until it is executed.
COMMANDS = {
    "examples": "list the bundled scenarios, or print one to start from",
    "diagram": "draw the compartments and flows",
    "run": "the main job: threshold, ensemble, figure and table",
    "threshold": "say whether the disease dies out: λ, R0 and their gradient",
    "simulate": "simulate an ensemble of paths",
    "compare": "what if: the scenario beside its alternatives, on the same random numbers",
    "sweep": "λ or a long-run mean over a grid of one or two parameters",
    "critical": "the value of a parameter at which λ = 0",
    "optimize": "the cheapest policy",
    "filter": "beliefs about a hidden regime, from an observed signal",
    "data": "show how a file of case counts is read",
    "fit": "fit a model to case counts",
    "forecast": "fit the counts up to a date, and forecast the next ones",
    "backtest": "forecast from past dates, and score that against a flat baseline",
}
_FILE_FLAGS = ("file", "out", "figure", "save_draws", "save", "save_simple")
_EPILOG = """\
SCENARIO is a TOML file or the name of a bundled example. To start:
  jaxepi run sisv-4.2
  jaxepi examples sisv-4.2 > mine.toml
"""


def _add_common(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("options of every command")
    group.add_argument(
        "--set",
        action="extend",
        type=assignments,
        default=[],
        metavar="NAME=VALUE",
        help="replace a parameter: beta=2, beta=1,4 by regime or group, or beta[north]=2 in one "
        "group; may be repeated",
    )
    group.add_argument("--seed", type=int, help="the random seed (default: [run] seed, or 0)")
    group.add_argument("--json", action="store_true", help="print one JSON object")


def build_parser(only: str | None = None) -> argparse.ArgumentParser:
    """The parser, with the arguments of all commands or of `only` one."""
    parser = argparse.ArgumentParser(
        prog="jaxepi",
        description="Simulate stochastic epidemics, and say whether they die out.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"jaxepi {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if only in (None, name):
            module = importlib.import_module(f"jaxepi.cli.commands.{name}")
            module.add_arguments(command)
            command.set_defaults(execute=module.execute)
            _add_common(command)
    return parser


def _plain(value: object) -> object:
    """Strict JSON: arrays become lists, and a number that is not finite becomes null."""
    value = getattr(value, "tolist", lambda: value)()
    if isinstance(value, dict):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _execute(args: argparse.Namespace) -> str:
    messages: list[str] = []

    def collect(message: Warning | str, *_: object, **__: object) -> None:
        if not cache.repair(str(message)) and str(message) not in messages:
            messages.append(str(message))

    with warnings.catch_warnings(), progress_bar():
        warnings.simplefilter("always", AccuracyWarning)
        warnings.filterwarnings("always", cache.FAULT)
        warnings.showwarning = collect
        try:
            result, text = args.execute(args)
        finally:
            if "jax" in sys.modules:
                cache.trim()
    for message in messages:
        print(f"jaxepi: warning: {printable(message)}", file=sys.stderr)
    if args.json:
        return json.dumps(_plain({"warnings": messages} | result), allow_nan=False)
    return printable(text)


def _print(text: str) -> None:
    try:
        print(text, flush=True)
    except OSError as error:
        # Python would try the rest again on its way out, and complain.
        with contextlib.suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):  # A reader such as `head` may stop early.
            raise InputError(f"the output cannot be written ({error.strerror}).") from None


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 2 for a user's mistake and 130 for an interrupt."""
    argv = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # λ must survive a pipe on Windows.
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    args = None
    try:
        if argv[0] not in COMMANDS and not argv[0].startswith("-"):
            raise InputError(f"there is no command '{argv[0]}'. {suggest(argv[0], COMMANDS)}")
        args = build_parser(argv[0]).parse_args(argv)
        _print(_execute(args))
    except InputError as error:
        source = str(getattr(args, "scenario", ""))
        files = [source, *(str(getattr(args, name, None) or "\0") for name in _FILE_FLAGS)]
        named = str(error).startswith((*files, "the output"))
        print(printable(f"jaxepi: error: {'' if named else source + ': '}{error}"), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("jaxepi: interrupted", file=sys.stderr)
        return 130
    return 0


def as_process() -> int:
    """`main`, for a process that ends with it."""
    status = main()
    gc.freeze()  # On its way out, Python would spend a second looking for garbage.
    return status
