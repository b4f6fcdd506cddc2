"""What tables, windows and events cost, against the model without them: `make benchmark`."""

import argparse
import functools
from pathlib import Path

import jax
import numpy as np

import jaxepi
from experiments.reporting import markdown
from experiments.speed.workload import in_turns, once
from jaxepi.io.files import write_text

DAYS, DT, PATHS = 3650, 0.25, 256


def seirs(switching: bool, between: str = "", **tables: object) -> jaxepi.Model:
    """With `between`, the contacts are a table of ten years of daily values."""
    parameters = {"beta": [0.4, 0.5] if switching else 0.45}
    if between:
        days = np.arange(DAYS + 1)
        contacts = {"times": days, "values": 1 + 0.1 * np.sin(days / 58), "between": between}
        tables["tables"] = {"contacts": contacts}
    else:
        parameters["contacts"] = 1
    return jaxepi.Model(
        initial={"S": 0.5, "E": 0.01, "I": 0.01, "R": 0.48},
        flows={
            "S -> E": "beta * contacts * S * I",
            "E -> I": "0.3 * E",
            "I -> R": "0.2 * I",
            "R -> S": "0.01 * R",
        },
        parameters=parameters,
        infected=["E", "I"],
        noise={"E": 0.05, "I": 0.05},
        switching={"rates": [[0, 0.05], [0.05, 0]]} if switching else None,
        **tables,
    )


def paths(model: jaxepi.Model) -> jax.Array:
    return jaxepi.simulate(model, [0, DAYS], key=jax.random.key(0), paths=PATHS, dt=DT)["I"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer rounds")
    rounds = 3 if parser.parse_args().quick else 10
    jax.config.update("jax_enable_x64", True)
    paths(jaxepi.load("sir").model.replace(beta=0))  # What any first call loads.
    window = {"from": 100.1, "to": 142.1, "scale": {"beta": 0.5}}
    pulse = {"at": 100.1, "move": {"S -> R": "0.1 * S"}}
    rows = []
    for switching in (False, True):
        models = {
            "constant": seirs(switching),
            **{f"a {way} table": seirs(switching, way) for way in ("step", "linear", "cubic")},
            "a window": seirs(switching, interventions={"closed": window}),
            "an event": seirs(switching, events=[pulse]),
        }
        works = {name: functools.partial(paths, model) for name, model in models.items()}
        first = {name: once(work) for name, work in works.items()}
        run = in_turns(works, rounds)
        compiling = {name: first[name] - run[name] for name in works}
        rows += [
            (
                name + " under switching" * switching,
                f"{compiling[name] / compiling['constant']:.2f}×",
                f"{run[name] / run['constant']:.2f}×",
            )
            for name in list(works)[1:]
        ]
    table = markdown(("against a constant", "compiling", "a step"), rows)
    print(table)
    write_text(Path("out", "benchmark_time", "table.md"), table + "\n")


if __name__ == "__main__":
    main()
