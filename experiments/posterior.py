"""The posterior R0 of the boarding-school outbreak, against a published one.

The priors are those of Grinsztajn et al. (2021), whose Stan model gives 3.22 (2.74 to 3.83).
"""

from importlib.resources import files

import jax
import numpy as np

import jaxepi
from experiments.reporting import Report, run
from jaxepi.plot.style import panels

PUBLISHED = {"mean": 3.22, "2.5 %": 2.74, "97.5 %": 3.83}
PRIORS = {"beta": "normal(2, 1)", "gamma": "normal(0.4, 0.5)", "scatter": "exponential(5)"}


def sample_r0(key: jax.Array, draws: int) -> np.ndarray:
    """From four chains of so many draws, one after another."""
    model = jaxepi.Model(
        initial={"S": 762, "I": 1, "R": 0},
        parameters={"beta": 2, "gamma": 0.5, "scatter": 0.1},
        flows={"S -> I": "beta * S * I / 763", "I -> R": "gamma * I"},
        priors=PRIORS,
    )
    observe = {"column": "in_bed", "mean": "I", "start": "1978-01-21"}
    observe |= {"family": "negative_binomial", "dispersion": "1 / scatter"}
    data = jaxepi.read_cases(str(files("jaxepi") / "examples" / "boarding-school.csv"), "in_bed")
    fitted = jaxepi.fit(model, data, observe=observe, posterior=True, draws=draws, key=key)
    assert fitted.posterior
    return np.ravel(fitted.posterior.draws["beta"] / fitted.posterior.draws["gamma"])


def summary(r0: np.ndarray) -> dict[str, tuple[float, float]]:
    """The mean and the 95 % interval, with standard errors from twenty batches of the chains."""

    def statistics(draws: np.ndarray) -> np.ndarray:
        return np.array([draws.mean(axis=-1), *np.quantile(draws, [0.025, 0.975], axis=-1)])

    errors = statistics(r0.reshape(20, -1)).std(axis=1, ddof=1) / np.sqrt(20)
    return dict(zip(PUBLISHED, zip(statistics(r0), errors, strict=True), strict=True))


def posterior(report: Report) -> None:
    r0 = sample_r0(report.key(), report.size(2500, 500))
    for name, found in summary(r0).items():
        # The published figures have two decimals, and a sampling error of their own.
        report.add(f"R0, {name}", computed=PUBLISHED[name], simulated=found, slack=0.02)
    figure, (axes,) = panels()
    axes.hist(r0, bins=50, density=True)
    for value in PUBLISHED.values():
        axes.axvline(value, color="black", linestyle=":")
    axes.set(xlabel="R0", ylabel="posterior density", title="Dotted: published mean and interval")
    report.save("r0", figure)


if __name__ == "__main__":
    run("posterior", posterior)
