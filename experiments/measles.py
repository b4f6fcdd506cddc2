"""The log-likelihood of 730 weekly counts of measles in London or Halesworth, 1950 to 1963.

CASES has the columns `t` and `cases`, and COVARIATES `t`, `pop` and `birthrate`, with the births of
four years before. The data are those of Korevaar, Metcalf and Grenfell (2020), which pypomp has and
jaxepi does not ship. The printed values are those of He et al. (2010), and the computed ones are
from a separate program with pomp's steps.
"""

import argparse
import functools
import sys
from pathlib import Path

import jaxepi
from experiments.reporting import Report, run
from experiments.scenarios import with_covariates

# The printed and the computed value, and the estimates that differ from those in the scenario.
TOWNS = {
    "london": (-3804.9, (-3800.7, 0.3), {}),
    "halesworth": (
        -318.6,
        (-317.6, 0.6),
        {"R0": 33.1, "amplitude": 0.381, "alpha": 0.948, "iota": 0.00912, "cohort": 0.547}
        | {"onset": 49.6, "gamma": 210, "bursts": 0.0748, "rho": 0.754, "psi": 0.641}
        | {"S0": 0.0526, "E0": 1.99e-5, "I0": 2.82e-5, "immune": 0.947},
    ),
}


def likelihood(town: str, cases: str, covariates: str, report: Report) -> None:
    printed, computed, estimates = TOWNS[town]
    scenario = with_covariates(Path(__file__).with_suffix(".toml"), covariates)
    found = jaxepi.particle_filter(
        scenario.model.replace(**estimates),
        jaxepi.read_cases(cases, "cases", time_column="t"),
        observe=scenario.observe,
        key=report.key(),
        particles=report.size(5000, 2000),
        replicates=report.size(6, 4),
        dt=scenario.run["dt"],
    )
    simulated = (float(found.loglik), float(found.stderr))
    report.add(town.title(), printed=printed, computed=computed, simulated=simulated)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("town", choices=TOWNS, help="whose estimates to take")
    parser.add_argument("cases", metavar="CASES", help="the weekly counts")
    parser.add_argument("covariates", metavar="COVARIATES", help="population and births")
    known, sys.argv[1:] = parser.parse_known_args()
    run(known.town, functools.partial(likelihood, known.town, known.cases, known.covariates))
