"""The log-likelihood of 600 monthly counts of cholera deaths in Dhaka, with and without noise.

DEATHS has the columns `t` and `deaths`, and COVARIATES `t`, `pop`, `dpopdt`, `trend` and `seas1` to
`seas6`. They are those of King et al. (2008), which pypomp has and jaxepi does not ship.

The printed values are pomp's, with 20 Euler steps a month. The computed ones are the limits of a
separate program as its step shrinks, which is what jaxepi solves for.
"""

import argparse
import functools
import sys
from pathlib import Path
from typing import cast

import jaxepi
from experiments.reporting import Report, run
from experiments.scenarios import with_covariates


def likelihoods(deaths: str, covariates: str, report: Report) -> None:
    scenario = with_covariates(Path(__file__).with_suffix(".toml"), covariates)
    data = jaxepi.read_cases(deaths, "deaths", time_column="t")
    observe, quiet = cast(dict, scenario.observe), scenario.model.replace(sigma=0)
    for floor, printed, limit in ((1e-18, -6164.024, -6062.0486), (0, None, -6813.2750)):
        exact = jaxepi.log_likelihood(quiet, data, observe=observe | {"floor": floor}, dt=1 / 3840)
        name = f"no noise, floor {floor:g}"
        report.add(name, printed=printed, computed=limit, simulated=float(exact), slack=0.01)
    found = jaxepi.particle_filter(
        scenario.model,
        data,
        observe=observe,
        key=report.key(),
        particles=report.size(5000, 2000),
        replicates=report.size(10, 4),
        dt=1 / report.size(240, 48),
    )
    simulated = (float(found.loglik), float(found.stderr))
    report.add("with noise", printed=-3747.72, computed=(-3745.98, 0.15), simulated=simulated)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("deaths", metavar="DEATHS", help="the monthly deaths")
    parser.add_argument("covariates", metavar="COVARIATES", help="population, trend and seasons")
    known, sys.argv[1:] = parser.parse_known_args()
    run("dhaka", functools.partial(likelihoods, known.deaths, known.covariates))
