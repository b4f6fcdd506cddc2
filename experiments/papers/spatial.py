"""Spatial SIS (Nguyen and Yin 2019): each theorem in numbers, and the sharp threshold."""

from typing import Any

import numpy as np

import jaxepi
from experiments.reporting import Report, estimate, run
from jaxepi.plot.style import colour, panels, plain_log_ticks

WEIGHTS = 0.5 ** np.arange(1, 17)
SWITCHING = {"rates": [[0, 1], [1, 0]]}


def sis(cells: int, *, switching: Any = None, space: Any = (), **parameters: Any) -> jaxepi.Model:
    """α − γ = cos(πx) − 0.2 unless it is replaced."""
    defaults = {"alpha": "1 + cos(pi * x)", "gamma": 1.2, "u": 0, "k": 0.1, "sigma": 0.5}
    return jaxepi.Model(
        infected=["I"],
        initial={"S": 1.0, "I": "I0 * (1 + cos(2 * pi * x))"},
        parameters=defaults | {"I0": 0.1} | parameters,
        flows={"S -> I": "alpha * S * I / (S + I)", "I -> S": "(gamma + u) * I"},
        noise={"S": "sigma", "I": "sigma"},
        switching=switching,
        space={"size": [1], "cells": [cells], "diffusion": "k"} | dict(space),
    )


def means(report: Report) -> None:
    """Theorems 2.2, 4.1, 5.1 and 5.2: positivity, E∫(S + I), and decay at least as e^(−ct)."""
    times, paths = np.linspace(0, 4, 21), report.size(4000, 256)
    model = sis(32, switching=SWITCHING, space={"modes": WEIGHTS[:8]}, gamma=[2.3, 2.3])
    figure, (people, infected) = panels(1, 2)
    for index, (name, gamma) in enumerate(
        {"one regime": [2.3, 2.3], "switching": [2.3, 3.0]}.items()
    ):
        found = jaxepi.simulate(
            model.replace(gamma=gamma), times, key=report.key(), paths=paths, dt=0.05
        )
        total, ill = np.asarray(found.total("S") + found.total("I")), np.asarray(found.total("I"))
        lowest = min(float(found[n][:, 1:].min()) for n in "SI")
        report.add(f"least value of S and I, {name}", printed="≥ 0", simulated=f"{lowest:.2g}")
        report.add(
            f"E∫(S + I) at t = 4, {name}",
            printed="constant",
            computed=1.1,
            simulated=estimate(total[:, -1]),
        )
        mean, stderr = estimate(ill[:, -1])
        rate = np.log(mean / 0.1) / 4, stderr / mean / 4
        report.add(f"growth rate of E∫I up to t = 4, {name}", printed="≤ −0.3", simulated=rate)
        band = 2 * total.std(axis=0) / paths**0.5
        middle = total.mean(axis=0)
        people.fill_between(
            times, middle - band, middle + band, color=colour(index), alpha=0.2, lw=0
        )
        people.plot(times, middle, label=f"{name}, ± 2 s.e.")
        infected.semilogy(times, ill.mean(axis=0), label=name)
    people.axhline(1.1, color="black", ls="--", label="constant")
    people.set(
        xlabel="time", ylabel="E∫(S + I)", title="People are conserved in the mean", ylim=(0.9, 1.3)
    )
    infected.semilogy(times, 0.1 * np.exp(-0.3 * times), "k--", label="the bound, c = 0.3")
    infected.set(xlabel="time", ylabel="E∫I", title="Decay where α − γ ≤ −c")
    plain_log_ticks(infected.yaxis)
    people.legend()
    infected.legend()
    report.save("means", figure)


def one_noise(report: Report) -> None:
    """Theorem 3.2, on truncating the modes, and Theorem 4.3, on S + I under one shared noise."""
    times, key, paths = np.linspace(0, 40, 41), report.key(), report.size(200, 16)
    figure, (gaps, logs) = panels(1, 2)

    def simulated(model: jaxepi.Model) -> jaxepi.Run:
        return jaxepi.simulate(model, times, key=key, paths=paths, dt=0.05)

    counts = report.size([1, 2, 4, 8, 16], [2, 16])
    spaces = [{"modes": WEIGHTS[:count], "shared_noise": True} for count in counts]
    runs = [simulated(sis(32, space=space, k=1.0)) for space in spaces]
    errors = [np.mean((found["I"][:, 2] - runs[-1]["I"][:, 2]) ** 2) for found in runs[:-1]]
    for count, error in zip(counts, errors, strict=False):
        report.add(
            f"E‖I − I_n‖² at t = 2, n = {count} of 16 modes",
            printed="→ 0",
            simulated=f"{error:.2g}",
        )
    gaps.semilogy(counts[:-1], errors, "o-")
    gaps.set(
        xlabel="modes kept, of 16", ylabel="E‖I − I_n‖² at t = 2", title="Truncation converges"
    )
    plain_log_ticks(gaps.yaxis)

    linear = jaxepi.Model(
        initial={"V": "1.1 + 0.1 * cos(2 * pi * x)"},
        flows={},
        noise={"V": 0.5},
        space={"size": [1], "cells": [32], "diffusion": 1.0, "modes": WEIGHTS},
    )
    people = np.asarray(runs[-1]["S"] + runs[-1]["I"])
    gap = np.abs(people / simulated(linear)["V"] - 1).max()
    report.add(
        "largest relative gap of S + I to the linear equation", printed="0", simulated=f"{gap:.1e}"
    )
    integrals = np.log(people).mean(axis=-1)
    own = jaxepi.threshold(sis(32, space=spaces[-1], k=1.0), key=report.key()).details
    exponent = float(own["population_exponent"]), float(own["population_stderr"])
    slopes = (integrals[:, -1] - integrals[:, 4]) / 36
    report.add(
        "slope of ∫ln(S + I)",
        printed="→ −∞, or stays rough",
        computed=exponent,
        simulated=estimate(slopes),
    )
    logs.plot(times, integrals[:10].T, color=colour(0), lw=0.6, alpha=0.6)
    logs.plot(times, integrals.mean(axis=0), color=colour(1), label=f"mean of {paths} paths")
    logs.plot(
        times, integrals[0, 0] + exponent[0] * times, "k--", label="the population's exponent"
    )
    logs.set(xlabel="time", ylabel="∫ln(S + I)", title="Noise drains the population")
    logs.legend(loc="lower left", frameon=True, edgecolor="none")
    report.save("one-noise", figure)


def roughness(report: Report) -> None:
    """Theorem 4.3. By Itô's formula, ∫ln V gains its roughness and loses half the variance."""
    model = sis(16, space={"modes": WEIGHTS[:2], "shared_noise": True}, k=1.0)
    paths = jaxepi.simulate(
        model, np.arange(11), key=report.key(), paths=report.size(2000, 128), dt=0.004
    )
    rough = np.asarray(jaxepi.roughness(paths))[:, 1:].mean(axis=1)
    # Diffusion drains the one wave as fast as its noise feeds it. The step and grid add a little.
    report.add(
        "mean of ∫(∇ ln V)², V = S + I",
        printed="unbounded, or else ∫ln V → −∞",
        computed=0.25 * WEIGHTS[1] / 2,
        simulated=estimate(rough),
        slack=1e-3,
    )
    integrals = np.log(paths["S"] + paths["I"]).mean(axis=-1)
    report.add(
        "slope of ∫ln V, from that less half the variance",
        computed=estimate(rough - 0.25 * WEIGHTS[:2].sum() / 2),
        simulated=estimate((integrals[:, -1] - integrals[:, 0]) / 10),
    )


def _growth(report: Report, model: jaxepi.Model, paths: int) -> tuple[float, float]:
    """The slope of ln ∫I in the full model, from so little infection that it stays rare."""
    found = jaxepi.simulate(
        model.replace(I0=1e-100), [0, 20, 100], key=report.key(), paths=paths, dt=0.025
    )
    slopes = np.diff(found.log_total("I"))[:, 1] / 80
    return estimate(slopes) if paths > 1 else (float(slopes[0]), 0.0)


def sharp_threshold(report: Report) -> None:
    """What the paper leaves open: λ itself, beside its sufficient bound, and where to treat."""
    quiet, rates = sis(128, sigma=0.0), np.geomspace(0.003, 3, 25)
    figure, (curves, shapes, treated) = panels(1, 3, size=(3.7, 2.9))
    places = (np.arange(128) + 0.5) / 128
    for k in (0.01, 0.1, 1.0):
        found = jaxepi.threshold(quiet.replace(k=k))
        slope = _growth(report, quiet.replace(k=k), 1)
        report.add(
            f"λ without noise, k = {k:g}",
            printed="≤ 0.8",
            computed=found,
            simulated=slope,
            slack=5e-4,
        )
        shapes.plot(places, found.details["eigenfunction"][0], label=f"k = {k:g}")
    curves.semilogx(
        rates, [jaxepi.threshold(quiet.replace(k=k)).value for k in rates], label="no noise"
    )

    noisy = sis(32, space={"modes": WEIGHTS, "shared_noise": True}, sigma=0.7)
    some = report.size([0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0], [0.1])
    sampled = {k: jaxepi.threshold(noisy.replace(k=k), key=report.key()) for k in some}
    curves.plot(some, [found.value for found in sampled.values()], "o-", label="16 modes, σ = 0.7")
    slope = _growth(report, noisy, report.size(400, 16))
    report.add(
        "λ with 16 modes, σ = 0.7, k = 0.1", printed="≤ 0.8", computed=sampled[0.1], simulated=slope
    )
    curves.axhline(0.8, color="black", ls="--", label="the paper's bound")
    curves.axhline(0, color="grey", lw=0.6)
    curves.set(xlabel="diffusion k", ylabel="λ", title="The sharp threshold")
    plain_log_ticks(curves.xaxis)
    shapes.set(xlabel="x", ylabel="principal eigenfunction", title="Where an outbreak takes hold")

    best = jaxepi.allocate(quiet.replace(k=0.01), "u", budget=0.2)
    report.add("λ with a budget of 0.2 spread evenly, k = 0.01", computed=best.even)
    slope = _growth(report, best.model, 1)
    report.add("λ with that budget placed", computed=best.threshold, simulated=slope, slack=1e-3)
    treated.plot(places, best.field, label=f"placed, λ = {best.threshold.value:.3f}")
    treated.plot(places, np.full(128, 0.2), label=f"even, λ = {best.even.value:.3f}")
    treated.set(xlabel="x", ylabel="treatment rate", title="Where to act, k = 0.01")
    curves.legend(loc="lower left")
    for axis in (shapes, treated):
        axis.legend()
    report.save("threshold", figure)


def levy_noise(report: Report) -> None:
    """The paper's next step. Jumps that multiply I everywhere add their mean logarithm to λ."""
    tables = sis(32, sigma=0.0, rate=0.5).to_tables()
    model = jaxepi.Model(**tables, events=[{"rate": "rate", "scale": {"I": 0.6}, "spread": 0.3}])
    slope = _growth(report, model, report.size(400, 32))
    report.add("λ with Lévy jumps, k = 0.1", computed=jaxepi.threshold(model), simulated=slope)
    report.add("the rate of jumps that ends it", computed=jaxepi.critical(model, "rate").value)


if __name__ == "__main__":
    run("papers/spatial", means, one_noise, roughness, sharp_threshold, levy_noise)
