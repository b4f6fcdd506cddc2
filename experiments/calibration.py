"""Simulation-based calibration of the posterior (Talts et al. 2018), without noise and with it.

Parameters are drawn from the prior and data from the model. If the posterior is right, the share of
its draws below the true value is uniform.
"""

import warnings

import jax
import numpy as np
from scipy import stats

import jaxepi
from experiments.reporting import Report, run
from jaxepi.plot.style import panels

MEDIANS, SPREAD = {"beta": 1.0, "gamma": 0.4}, 0.25
OBSERVE = {"mean": "I", "family": "negative_binomial", "dispersion": 30, "start": 0}


def sis(noise: float) -> jaxepi.Model:
    return jaxepi.Model(
        initial={"S": 980, "I": 20},
        parameters=MEDIANS,
        flows={"S -> I": "beta * S * I / 1000", "I -> S": "gamma * I"},
        noise={"I": noise} if noise else {},
        priors={name: f"lognormal(log({median}), {SPREAD})" for name, median in MEDIANS.items()},
    )


def ranks(model: jaxepi.Model, key: jax.Array, count: int) -> np.ndarray:
    """For each data set and parameter, the share of the draws below the truth."""
    shares = []
    for own in jax.random.split(key, count):
        keys = jax.random.split(own, 3)
        factors = np.exp(SPREAD * np.asarray(jax.random.normal(keys[0], (len(MEDIANS),))))
        truth = {
            name: MEDIANS[name] * factor for name, factor in zip(MEDIANS, factors, strict=True)
        }
        shared = {"observe": OBSERVE, "dt": 0.25}
        data = jaxepi.observe(model.replace(**truth), np.arange(11), key=keys[1], **shared)
        # Short chains have too few draws for a report, but a rank needs no more.
        with warnings.catch_warnings(action="ignore", category=jaxepi.AccuracyWarning):
            options = {"posterior": True, "chains": 2, "draws": 400, "starts": 1, "particles": 64}
            drawn = jaxepi.fit(model, data, key=keys[2], **shared, **options).posterior
        assert drawn
        shares.append([np.mean(drawn.draws[name] < value) for name, value in truth.items()])
    return np.array(shares)


def calibration(report: Report) -> None:
    figure, both = panels(2)
    for axes, (method, noise) in zip(both, {"NUTS": 0, "particles": 0.1}.items(), strict=True):
        shares = ranks(sis(noise), report.key(), count := report.size(200, 30))
        for name, own in zip(MEDIANS, shares.T, strict=True):
            for level in (0.5, 0.9):
                inside = (
                    np.mean(np.abs(own - 0.5) < level / 2),
                    (level * (1 - level) / count) ** 0.5,
                )
                label = f"{method}: {name} in its {level:.0%} interval"
                report.add(label, computed=level, simulated=inside)
            chance = stats.kstest(own, "uniform").pvalue
            report.add(f"{method}: p-value of uniform ranks of {name}", simulated=f"{chance:.2f}")
            axes.ecdf(own, label=name)
        axes.plot([0, 1], [0, 1], color="black", linestyle=":")
        axes.set(title=method, xlabel="share of the draws below the truth", ylabel="data sets")
        axes.legend()
    report.save("ranks", figure)


if __name__ == "__main__":
    run("calibration", calibration)
