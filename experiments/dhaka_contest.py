"""The maximum of the Dhaka cholera likelihood from a random start in the published box.

pypomp's own filter scores each estimate, as its Euler step lowers the value by several units.
The median of its 100 published searches on a GPU is −3745.77, and their best −3744.17. With --peer,
its iterated filtering runs here from the same start, for twice as long as jaxepi took.

DEATHS and COVARIATES are as for `experiments.dhaka`.
"""

import argparse
import functools
import sys
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pypomp

import jaxepi
from experiments.reporting import Report, run
from experiments.scenarios import with_covariates
from jaxepi.inference.likelihood.replicates import pooled

SHARES = ("S", "I", "R1", "R2", "R3")
# By our name: pypomp's, and the range of the starts. That of a w is of its logarithm.
BOX = {
    "gamma": ("gamma", 10, 40),
    "m": ("m", 0.03, 0.6),
    "epsilon": ("epsilon", 0.2, 30),
    "sigma": ("sigma", 1, 5),
    "tau": ("tau", 0.1, 0.5),
    "b_trend": ("beta_trend", -0.01, 0),
    **{f"b{k}": (f"bs{k}", *((-4, 4) if k in (1, 3) else (0, 8))) for k in range(1, 7)},
    **{f"w{k}": (f"omegas{k}", -10, 0) for k in range(1, 7)},
    **{f"{name}_0": (f"{name}_0", 0, 1) for name in SHARES},
}
BOUNDS = {"b_trend": [-0.05, 0.05]} | {f"b{k}": [-12, 12] for k in range(1, 7)}


def _theta(model: jaxepi.Model) -> dict[str, float]:
    values = {name: float(model.parameters[name]) for name in BOX}
    total = sum(values[f"{name}_0"] for name in SHARES)
    values |= {f"{name}_0": values[f"{name}_0"] / total for name in SHARES}
    values |= {f"w{k}": np.log(values[f"w{k}"]) for k in range(1, 7)}
    return dict(pypomp.models.dhaka().theta[0]) | {BOX[n][0]: own for n, own in values.items()}


def _score(theta: dict[str, float], report: Report, steps: int = 20) -> tuple[float, float]:
    """By pypomp's filter, with so many Euler steps a month."""
    struct = pypomp.models.dhaka(dt=None, nstep=steps).to_struct()
    values = jnp.array([[theta[name] for name in struct.param_names]])
    keys = jax.random.split(report.key(), report.size(10, 4))[None]
    logliks = pypomp.functional.pfilter(struct, values, 5000, keys)["logLik"]
    mean, stderr = pooled(np.ravel(logliks), np)
    return float(mean), float(stderr)


def _iterated(theta: dict[str, float], seconds: float, report: Report) -> dict[str, float]:
    """IF2, in rounds whose walks shrink as the time passes."""
    peer, began = pypomp.models.dhaka(dt=None, nstep=20), time.monotonic()
    initial, moved = [f"{name}_0" for name in SHARES], [own[0] for own in BOX.values()]
    while (spent := (time.monotonic() - began) / seconds) < 1:
        sizes = dict.fromkeys(theta, 0.0) | dict.fromkeys(moved, 0.02 * 0.1**spent)
        sizes |= dict.fromkeys(initial, 0.16 * 0.1**spent)
        walks = pypomp.RWSigma(sizes, initial).geometric_cooling(0.9)
        peer.mif(1000, 10, walks, key=report.key(), theta=pypomp.PompParameters(theta))
        theta = dict(peer.theta[0])
    return theta


def contest(files: argparse.Namespace, report: Report) -> None:
    scenario = with_covariates(Path(__file__).with_name("dhaka.toml"), files.covariates)
    data = jaxepi.read_cases(files.deaths, "deaths", time_column="t")
    draws = np.asarray(jax.random.uniform(report.key(), (len(BOX),)))
    start = {
        n: low + (high - low) * u for (n, (_, low, high)), u in zip(BOX.items(), draws, strict=True)
    }
    start |= {f"w{k}": np.exp(start[f"w{k}"]) for k in range(1, 7)}
    model, began = scenario.model.replace(**start), time.monotonic()
    options = {"observe": scenario.observe, "estimate": list(BOX)[:-1], "bounds": BOUNDS}
    with warnings.catch_warnings(action="ignore", category=jaxepi.AccuracyWarning):
        fitted = jaxepi.fit(
            model, data, **options, key=report.key(), particles=1024, dt=1 / 48, starts=files.starts
        )
    seconds = time.monotonic() - began
    print(fitted, f"{seconds:.0f} s", sep="\n", flush=True)
    report.add("jaxepi: seconds", simulated=f"{seconds:.0f}")
    report.add("jaxepi: by its own filter", simulated=(fitted.loglik, fitted.stderr))
    scored = _score(_theta(fitted.model), report)
    report.add("jaxepi: by pypomp's filter", printed="-3745.77", simulated=scored)
    finer = _score(_theta(fitted.model), report, 80)
    report.add("jaxepi: by pypomp's filter, at a quarter of its step", simulated=finer)
    if files.peer:
        scored = _score(_iterated(_theta(model), 2 * seconds, report), report)
        report.add("pypomp, in twice that time", simulated=scored)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("deaths", metavar="DEATHS")
    parser.add_argument("covariates", metavar="COVARIATES")
    parser.add_argument("--starts", type=int, default=4, help="those of the fit")
    parser.add_argument("--peer", action="store_true", help="also let pypomp search")
    known, sys.argv[1:] = parser.parse_known_args()
    run("dhaka_contest", functools.partial(contest, known))
