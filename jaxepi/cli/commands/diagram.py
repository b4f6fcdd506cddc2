"""`jaxepi diagram`: the compartments and flows as boxes and arrows."""

import argparse
from pathlib import Path

from jaxepi.cli.commands.critical import check_figure
from jaxepi.cli.common import Report, add_scenario, load_scenario


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scenario(parser)
    parser.add_argument(
        "--out", metavar="FILE", help="a .png, .pdf or .svg file (default: out/NAME/diagram.png)"
    )


def execute(args: argparse.Namespace) -> Report:
    check_figure(args.out)
    scenario = load_scenario(args, takes_draws=True)
    from jaxepi.plot.diagram import plot_diagram
    from jaxepi.plot.style import save_figure

    model, name = scenario.model, Path(args.scenario).name.removesuffix(".toml")
    file = args.out or str(Path("out", name, "diagram.png"))
    save_figure(plot_diagram(model, scenario.title), file)
    flows = {flow.name: str(flow.rate) for flow in model.declaration.flows}
    result = {"compartments": model.compartments, "flows": flows, "files": [file]}
    return {**result}, f"{model!r}\n\nWrote {file}"
