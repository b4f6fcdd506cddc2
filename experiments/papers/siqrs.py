"""Hening, Nguyen, Ta and Ungureanu, "Long-term behavior of stochastic SIQRS epidemic models"."""

from typing import Any

import numpy as np

import jaxepi
from experiments.papers.direct import average, draw_density, ensemble, example, invasion, settled
from experiments.reporting import Report, estimate, run
from jaxepi.plot.style import panels

PRINTED = {
    "sirs-fig3": {"λ": "16.5", "S": "3.5", "I": "6.6", "R": "3.3"},
    "siqrs-fig3": {"λ": "16.5", "S": "2.5", "I": "9.5", "Q": "3.2", "R": "1.6"},
    "siqrs-fig4": {"S": "1.6", "I": "10.1", "Q": "3.4", "R": "1.7"},
    "sirs-fig5": {"S": "1.4", "I": "7.5", "R": "3.7"},
    "siqrs-fig5": {"S": "0.9", "I": "10.4", "Q": "3.5", "R": "1.7"},
    "sirs-fig6": {"λ": "-0.1667"},
    "siqrs-fig6": {"λ": "0.8333"},
}
TOTALS = dict(zip(PRINTED, ("13.4", "16.8", "16.6", "12.5", "16.5", "5.0", "4.8"), strict=True))
# For each figure: how long a rare infection stays rare, and how long the long run is.
HORIZONS = {"3": (8, 30), "4": (2, 48), "5": (24, 30), "6": (60, 300)}


def tabulate(report: Report, name: str) -> jaxepi.Run:
    """Adds λ and the long-run means to the table, and returns the simulated paths."""
    model, printed, (rare, until) = example(name), PRINTED[name], HORIZONS[name[-1]]
    label = f"Fig. {name[-1]}, {name.split('-')[0].upper()}"
    grown = invasion(report, model.replace(S0=model.parameters["A"] / model.parameters["mu"]), rare)
    found = jaxepi.threshold(model)
    report.add(f"{label}: λ", printed=printed.get("λ"), computed=found, simulated=grown)
    total, tolerance = " + ".join(model.compartments), report.size(5e-3, 2e-2)
    means = jaxepi.long_run(
        model, expressions=[total], key=report.key(), tolerance=tolerance, until=until
    )
    paths = ensemble(report, model, until)
    for compartment in model.compartments:
        report.add(
            f"{label}: mean {compartment}",
            printed=printed.get(compartment),
            computed=(means.mean[compartment], means.stderr[compartment]),
            simulated=average(paths, compartment),
            slack=1e-3,  # A mean that tends to 0 has not quite arrived.
        )
    report.add(
        f"{label}: mean total",
        printed=TOTALS[name],
        computed=(means.mean[total], means.stderr[total]),
        simulated=estimate(sum(settled(paths, own) for own in model.compartments).mean(axis=1)),
    )
    return paths


def draw_law(axis: Any, paths: jaxepi.Run, title: str, ends: tuple[float, float]) -> None:
    sick = [name for name in "IQ" if name in paths.names]
    healthy = settled(paths, "S") + settled(paths, "R")
    draw_density(axis, healthy, sum(settled(paths, name) for name in sick), ends)
    axis.set(title=title, xlabel="healthy S + R", ylabel="sick " + " + ".join(sick))


def stationary_laws(report: Report) -> None:
    for number in "35":
        figure, axes = panels(1, 2, size=(3.8, 2.9))
        for axis, kind in zip(axes, ("sirs", "siqrs"), strict=True):
            draw_law(axis, tabulate(report, f"{kind}-fig{number}"), kind.upper(), (12, 25))
        report.save(f"figure-{number}", figure)


def switching(report: Report) -> None:
    paths = tabulate(report, "siqrs-fig4")
    figure, (left, right) = panels(1, 2, size=(3.8, 2.9))
    draw_law(left, paths, "SIQRS, with β switching between 1 and 4", (8, 25))
    draw_density(right, settled(paths, "S"), settled(paths, "I"), (5, 20))
    right.set(xlabel="susceptible S", ylabel="infected I", title="the same, in S and I")
    report.save("figure-4", figure)


def saturation(report: Report) -> None:
    figure, axes = panels(1, 2, sharey=True)
    for axis, kind in zip(axes, ("sirs", "siqrs"), strict=True):
        model = tabulate(report, f"{kind}-fig6").model
        paths = ensemble(report, model, 40)
        for name in model.compartments:
            axis.plot(paths.times, paths.log(name)[0], f"C{'SIQR'.index(name)}", lw=1, label=name)
        axis.set(xlabel="time", ylabel="logarithm, on one path", title=kind.upper())
        axis.legend(ncols=2, loc="lower left")
    report.save("figure-6", figure)


def imperfect_quarantine(report: Report) -> None:
    """Figure 3's SIQRS, where a share of those who leave I recover without being isolated."""
    flows = {"I -> Q": "(1 - missed) * gamma2 * I", "I -> R": "missed * gamma2 * I"}
    model = example("siqrs-fig3", flows=flows, parameters={"missed": 0.5})
    half, paths = jaxepi.long_run(model), ensemble(report, model, 30)
    report.add("Half miss isolation: λ", computed=jaxepi.threshold(model))
    shares = np.linspace(0, 1, 21)
    means = [jaxepi.long_run(model.replace(missed=share)).mean for share in shares]
    figure, (axis,) = panels(size=(5.0, 2.8))
    for name in model.compartments:
        simulated = average(paths, name)
        report.add(
            f"Half miss isolation: mean {name}", computed=half.mean[name], simulated=simulated
        )
        axis.plot(shares, [mean[name] for mean in means], label=name)
    axis.set(xlabel="share of cases that miss isolation", ylabel="long-run mean")
    axis.legend(ncols=4, loc="center")
    report.save("imperfect-quarantine", figure)


if __name__ == "__main__":
    run("papers/siqrs", stationary_laws, switching, saturation, imperfect_quarantine)
