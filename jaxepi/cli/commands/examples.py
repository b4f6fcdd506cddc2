"""`jaxepi examples`."""

import argparse

from jaxepi.cli.common import Report
from jaxepi.io import examples


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="print this example's scenario")


def execute(args: argparse.Namespace) -> Report:
    if args.name is not None:
        text = examples.text(args.name)
        return {"name": args.name, "scenario": text}, text.rstrip("\n")
    titles = {name: examples.title(name) for name in examples.names()}
    width = max(map(len, titles))
    return {"examples": titles}, "\n".join(f"{n:{width}}  {title}" for n, title in titles.items())
