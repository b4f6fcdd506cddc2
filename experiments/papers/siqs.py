"""Sam, Du and Dieu, "Threshold of a stochastic SIQS epidemic model with isolation"."""

import numpy as np

import jaxepi
from experiments.papers.direct import LABELS, average, ensemble, example, invasion, settled, slope
from experiments.reporting import Report, estimate, run
from jaxepi.plot.style import panels


def extinction(report: Report) -> None:
    model = example("siqs-3.1")
    found, long = jaxepi.threshold(model), ensemble(report, model, 200)
    report.add("3.1: rate of I, λ", printed="-3.625", computed=found, simulated=slope(long))
    report.add("3.1: R̂", printed="< 1", computed=found.r0_with_noise[0])
    p = model.parameters
    own = -(p["mu"] + p["rho2"] + p["gamma2"]) - p["sigma_Q"] ** 2 / 2
    report.add(
        "3.1: rate of Q", printed="-3", computed=max(found.value, own), simulated=slope(long, "Q")
    )

    # With one key, the run without infection has the same noise. The difference sinks below
    # rounding soon after t = 10, when the infection still feeds it on some paths: hence the slack.
    key = report.key()
    sick, free = (ensemble(report, m, 10, key) for m in (model, model.replace(I0=0, Q0=0)))
    gap = np.log(np.maximum(abs(sick["S"] - free["S"]), 1e-16 * free["S"]))
    report.add(
        "3.1: rate of S − disease-free S, from t = 5 to 10",
        printed="at most -2.5",
        computed=max(found.value, -p["mu"] - p["sigma_S"] ** 2 / 2),
        simulated=estimate((gap[:, -1] - gap[:, 100]) / 5),
        slack=0.2,
    )

    figure, (left, right) = panels(1, 2)
    for name in "IQ":
        left.plot(long.times[1:], long.log(name)[0, 1:] / long.times[1:], label=f"ln {name} / t")
    left.axhline(found.value, color="black", linewidth=0.8, label="λ")
    left.axhline(-3, color="grey", linewidth=0.8, linestyle="--", label="printed for Q")
    left.set(xlabel="time", ylabel="rate", title="one path", ylim=(-5, -1))
    right.plot(sick.times[10:], (gap[:5, 10:] / sick.times[10:]).T, color="C2", linewidth=0.8)
    right.axhline(-2.5, color="black", linewidth=0.8, label="−μ − σ² / 2")
    right.set(xlabel="time", ylabel="ln |S − disease-free S| / t", title="five paths")
    left.legend(ncols=2)
    right.legend()
    report.save("figure-1", figure)


def persistence(report: Report) -> None:
    model = example("siqs-3.2")
    grown = invasion(report, model.replace(S0=5), 5)
    report.add("3.2: λ", printed="18.375", computed=jaxepi.threshold(model), simulated=grown)
    means, paths = jaxepi.long_run(model), ensemble(report, model, 30)
    figure, axes = panels(1, 3, size=(3.2, 2.5))
    for axis, name in zip(axes, "SIQ", strict=True):
        report.add(f"3.2: mean {name}", computed=means.mean[name], simulated=average(paths, name))
        values = np.asarray(paths[name][0])
        axis.plot(paths.times, values, linewidth=0.8, label="one path")
        axis.plot(paths.times, values.cumsum() / np.arange(1, len(values) + 1), label="its average")
        axis.axhline(means.mean[name], color="black", linewidth=0.8, label="closed form")
        axis.set(xlabel="time", ylabel=LABELS[name])
    figure.legend(handles=axes[0].get_lines(), loc="outside upper right", ncols=3)
    report.save("figure-2", figure)
    law = jaxepi.density(
        model,
        ["S", "log(I)"],
        key=report.key(),
        bounds=[(0, 4), (-5, 3)],
        bins=report.size(60, 30),
        paths=report.size(16384, 1024),
    )
    report.save("density", law.plot())


def permanence(report: Report) -> None:
    """Theorem 2.4, and the convergence in total variation."""
    model = example("siqs-3.2")
    report.add("3.2: R̂", printed="> 1", computed=jaxepi.threshold(model).r0_with_noise[0])
    level = jaxepi.permanence(model, 0.95, key=report.key(), paths=report.size(8192, 1024))
    report.add("3.2: the level that I is above with probability 0.95", computed=level)
    above = (settled(ensemble(report, model, 30), "I") > level.value).mean(axis=1)
    # The level's own error moves the share by up to this much.
    report.add("3.2: the share above it", computed=0.95, simulated=estimate(above), slack=0.003)
    starts = [{"I": 1e-6, "S": 0.1}, {"I": 30, "S": 30}]
    nearing = jaxepi.convergence(model, starts, key=report.key(), until=3, dt=0.005)
    for label, rate, stderr in zip(nearing.labels, nearing.rate, nearing.stderr, strict=True):
        report.add(f"3.2: rate of convergence from {label}", simulated=(rate, stderr))
    report.save("convergence", nearing.plot())


def critical_case(report: Report) -> None:
    """At λ = 0, which the paper leaves open, I has no rate but is ever more often small."""
    model = example("siqs-3.1")
    model = model.replace(beta=jaxepi.critical(model, "beta").value)
    report.add("at the critical β: verdict", computed=jaxepi.threshold(model).verdict)
    for until in (10, 40, 160):
        logs = np.asarray(ensemble(report, model, until).log("I"))[:, -1]
        report.add(f"λ = 0: ln I / √t at t = {until}", simulated=estimate(logs / until**0.5))
        report.add(f"λ = 0: P(I < 0.01) at t = {until}", simulated=estimate(logs < np.log(0.01)))


def powers(report: Report) -> None:
    """Example 3.1 with the incidence β S I^h, which dies out at h = 1."""
    model = example("siqs-3.1", flows={"S -> I": "beta * S * I**h"}, parameters={"h": 1})
    for power in (0.5, 2):
        own = model.replace(h=power)
        growth, rate = jaxepi.threshold(own), slope(ensemble(report, own, 30))
        if np.isfinite(growth.value):
            report.add(f"h = {power}: λ", computed=growth, simulated=rate)
        else:
            report.add(f"h = {power}: λ", computed="∞")
            report.add(f"h = {power}: rate of I, which persists", computed=0, simulated=rate)


if __name__ == "__main__":
    run("papers/siqs", extinction, persistence, permanence, critical_case, powers)
