"""The log-likelihood of measles in Consett, 1948, in binomial steps and event by event.

FILE has the columns `week` (1 to 42) and `cases`. It belongs to the course "Simulation-based
inference for epidemiological dynamics" of King and Ionides, and is not shipped with jaxepi.
"""

import argparse
import functools
import sys
from pathlib import Path

import jaxepi
from experiments.reporting import Report, run

# The course's best of many noisy estimates, in daily steps.
PRINTED = (-104.27, 0.03)
# By method and step, the result of a separate NumPy program, with its standard error.
REFERENCES = {
    "daily steps": ("binomial", 1 / 7, (-104.38, 0.02)),
    "half-daily steps": ("binomial", 1 / 14, (-107.75, 0.02)),
    "every event": ("exact", 1, (-118.59, 0.03)),
}


def log_likelihoods(path: str, report: Report) -> None:
    scenario, cases = jaxepi.load(Path(__file__).with_suffix(".toml")), jaxepi.read_cases(path)
    for name, (method, dt, reference) in REFERENCES.items():
        found = jaxepi.particle_filter(
            jaxepi.Model(**scenario.model.to_tables() | {"counts": method}),
            cases,
            observe=scenario.observe,
            key=report.key(),
            particles=report.size(5000, 500),
            replicates=10,
            dt=dt,
        )
        report.add(
            name,
            printed=PRINTED if name == "daily steps" else None,
            computed=reference,
            simulated=(found.loglik, found.stderr),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", metavar="FILE", help="the weekly counts")
    known, sys.argv[1:] = parser.parse_known_args()
    run("consett", functools.partial(log_likelihoods, known.file))
