"""Italy's first wave of COVID-19, fitted by an SEIR whose transmission rate drops once.

It drops at a random time, on the day of the national lockdown, or on a date that is estimated.

FILE is dpc-covid19-ita-andamento-nazionale.csv of the Dipartimento della Protezione Civile
(CC BY 4.0), which is not shipped with jaxepi.
"""

import argparse
import functools
import sys

import numpy as np

import jaxepi
from experiments.reporting import Report, markdown, run
from jaxepi.inference.fitting.result import Fit
from jaxepi.io.files import write_text

OBSERVE = {
    "column": "nuovi_positivi",
    "count": "E -> I",
    "mean": "rho * count",
    "family": "negative_binomial",
    "dispersion": "k",
}
GUESS = {"beta": [0.6, 0.15], "I0": 1000, "sigma": 0.1, "switch": 0.02, "k": 10}
ASSUMED = {"alpha": 0.25, "gamma": 0.2, "rho": 0.1}


def seir() -> jaxepi.Model:
    """Four days latent, five infectious, and one infection in ten reported: all three assumed."""
    return jaxepi.Model(
        initial={"S": 60e6, "E": "I0", "I": "I0", "R": 0},
        parameters=GUESS | ASSUMED,
        flows={"S -> E": "beta * S * I / 60e6", "E -> I": "alpha * E", "I -> R": "gamma * I"},
        noise={"E": "sigma"},
        switching={"rates": [[0, "switch"], [0, 0]], "start": 0},
        infected=["E", "I"],
    )


def locked_down() -> jaxepi.Model:
    """The same, but the drop is the national lockdown, in force from 10 March 2020."""
    tables = seir().to_tables()
    del tables["switching"]
    guess = {"beta": 0.6, "effect": 0.6, "closing": "2020-03-10", "I0": 1000, "sigma": 0.1, "k": 10}
    return jaxepi.Model(
        **tables | {"parameters": guess | ASSUMED},
        calendar={"start": "2020-02-23"},
        interventions={"lockdown": {"from": "closing", "scale": {"beta": "1 - effect"}}},
    )


def _table(found: Fit, *more: list) -> str:
    during = {f"R0 during the {name}": r0 for name, r0 in found.r0_during.items()}
    estimates = found.estimates | {"R0": found.r0} | during
    rows = [[name, repr(value)] for name, value in estimates.items()]
    rows += [["log-likelihood", (found.loglik, found.stderr)], *more]
    return markdown(["", "estimate (95 % interval)"], rows)


def first_wave(path: str, report: Report) -> None:
    cases = jaxepi.read_cases(path, OBSERVE["column"], end=report.size("2020-05-31", "2020-04-15"))
    found = jaxepi.fit(seir(), cases, observe=OBSERVE, estimate=list(GUESS), key=report.key())
    unswitched = np.flatnonzero(np.asarray(found.filtering.regime)[:, 0] > 0.5)
    last = ["last day on which regime 0 is the likelier", cases.labels[unswitched[-1]]]
    tables = {"At a random time": _table(found, last)}
    report.save("fit", found.plot())

    # A known date needs a delay to the report, so a case is counted as it stops being infectious.
    observe, names = OBSERVE | {"count": "I -> R"}, ["beta", "effect", "I0", "sigma", "k"]
    found = jaxepi.fit(locked_down(), cases, observe=observe, estimate=names, key=report.key())
    tables["At the lockdown"] = _table(found)
    report.save("lockdown", found.plot())
    names.append("closing")
    found = jaxepi.fit(found.model, cases, observe=observe, estimate=names, key=report.key())
    tables["On an estimated date"] = _table(found)

    text = "\n\n".join(f"{title}\n\n{table}" for title, table in tables.items())
    write_text(report.folder / "table.md", text + "\n")
    print(text)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", metavar="FILE", help="the national table of daily counts")
    known, sys.argv[1:] = parser.parse_known_args()
    run("italy", functools.partial(first_wave, known.file))
