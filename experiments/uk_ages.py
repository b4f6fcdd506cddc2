"""The share of each age group that an epidemic with R0 = 2 infects in the United Kingdom.

CONTACTS is a matrix of daily contacts, from row to column, and POPULATION has the columns `age` and
`population`. With the matrix of Prem et al. (2021), which is not shipped with jaxepi, 0.672820 of
all people are infected. A column `final_size`, if there is one, is printed beside the results.
"""

import argparse
import contextlib
import functools
import sys

import numpy as np

import jaxepi
from experiments.reporting import Report, run

R0, SEED = 2.0, 1e-8


def sir(contacts: str, population: str) -> jaxepi.Model:
    """Time is in infectious periods, which the final size does not depend on."""
    model = jaxepi.Model(
        groups={"age": {"file": population, "column": "age"}},
        parameters={
            "C": {"by": ["age", "age"], "file": contacts},
            "N": {"by": "age", "file": population, "column": "population"},
            "q": 0,
        },
        initial={"S": f"(1 - {SEED}) * N", "I": f"{SEED} * N", "R": 0},
        flows={"S -> I": "q * S * (C @ (I / N))", "I -> R": "I"},
        infected=["I"],
    )
    return model.replace(q=R0 / np.abs(np.linalg.eigvals(model.parameters["C"])).max())


def final_sizes(contacts: str, population: str, report: Report) -> None:
    model = sir(contacts, population)
    people, printed = np.asarray(model.parameters["N"]), [None] * len(model.groups["age"])
    with contextlib.suppress(jaxepi.InputError):
        column = {"by": "age", "file": population, "column": "final_size"}
        printed = np.asarray(model.replace(N=column).parameters["N"]).tolist()

    # z = 1 − exp(−q C z), solved by iteration from above.
    offspring, shares = np.asarray(model.parameters["q"] * model.parameters["C"]), 1 + 0 * people
    for _ in range(500):
        shares = -np.expm1(-offspring @ shares)

    infected = np.asarray(jaxepi.simulate(model, [0, 80], dt=0.002)["R"][0, -1])
    for label, *values in zip(model.groups["age"], printed, shares, infected / people, strict=True):
        report.add(label, printed=values[0], computed=values[1], simulated=values[2], slack=1e-5)
    everyone = {"computed": shares @ people, "simulated": infected.sum()}
    report.add("all", **{key: value / people.sum() for key, value in everyone.items()}, slack=1e-5)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("contacts", metavar="CONTACTS", help="the contact matrix")
    parser.add_argument("population", metavar="POPULATION", help="the people of each age")
    known, sys.argv[1:] = parser.parse_known_args()
    run("uk_ages", functools.partial(final_sizes, known.contacts, known.population))
