"""Du, Hening, Nguyen and Yin, "Stochastic epidemic SIR models with hidden states": Figures 1-3."""

import numpy as np

import jaxepi
from experiments.papers.direct import LABELS, draw_density, ensemble, example, invasion, settled
from experiments.reporting import Report, estimate, run
from jaxepi.plot.style import colour, panels

# The printed λ for the truth and each guess, and how long to follow a rare infection.
EXAMPLES = {
    "6.1": (["-1.7252", "-2.0750", "0.0241"], 60),
    "6.2": (["14.8522", "-2.5000", "16.5874"], 8),
}


def thresholds(report: Report) -> None:
    for name, (printed, until) in EXAMPLES.items():
        model = example(f"hidden-{name}")
        model = model.replace(S0=model.parameters["a1"] / model.parameters["b1"])
        compared = jaxepi.compare_guesses(model)
        report.save(f"guesses-{name}", compared.plot())
        views = [model, jaxepi.filtered(model), *(jaxepi.assume(model, k) for k in range(2))]
        for (label, found, _), view, text in zip(
            compared.rows(), views, [printed[0], *printed], strict=True
        ):
            simulated = invasion(report, view, until)
            report.add(f"{name}: λ, {label}", printed=text, computed=found, simulated=simulated)


def from_the_catalogue(report: Report) -> None:
    tables = jaxepi.load("hidden-6.1").model.to_tables()
    values = tables["parameters"]
    values |= {"beta": values.pop("m1"), "kappa": values.pop("m2")}
    model = jaxepi.Model(**tables | {"flows": None, "model": "sir-hidden"})
    report.add("6.1: λ of the catalogue's `sir-hidden`", computed=jaxepi.threshold(model))


def paths(report: Report) -> None:
    for number, name in enumerate(EXAMPLES, 1):
        model, key = example(f"hidden-{name}"), report.key()
        true, seen = (ensemble(report, view, 5, key) for view in (model, jaxepi.filtered(model)))
        figure, axes = panels(1, 3, size=(3.2, 2.5))
        for axis, compartment in zip(axes, "SI", strict=False):
            axis.plot(true.times, true[compartment][0], color=colour(1), label="true")
            axis.plot(seen.times, seen[compartment][0], color=colour(0), label="filtered")
            axis.set(xlabel="time", ylabel=LABELS[compartment])
        axes[2].step(seen.times, seen.regime[0], color=colour(1), linewidth=0.8, where="post")
        axes[2].plot(seen.times, seen.belief[0, :, 1], color=colour(0))
        axes[2].set(xlabel="time", ylabel="α, and the belief that α = 1")
        figure.legend(handles=axes[0].get_lines(), loc="outside upper right", ncols=2)
        report.save(f"figure-{number}", figure)


def invariant_laws(report: Report) -> None:
    model = example("hidden-6.2")
    figure, axes = panels(1, 2, size=(3.8, 3.0), sharex=True, sharey=True)
    for axis, (title, view) in zip(
        axes, {"true": model, "filtered": jaxepi.filtered(model)}.items(), strict=True
    ):
        found = ensemble(report, view, 40)
        draw_density(axis, settled(found, "S"), settled(found, "I"), (6, 8))
        axis.set(title=f"Example 6.2, {title}", xlabel=LABELS["S"], ylabel=LABELS["I"])
    report.save("figure-3", figure)


def filter_density(report: Report) -> None:
    model = example("hidden-6.1")
    belief = np.asarray(ensemble(report, jaxepi.filtered(model), 20).belief[:, 10:, 0])
    x = np.linspace(0, 1, 4001)
    # The printed formula, without the 2s in its exponential; here d1 = 5 and d2 = 25.
    logs = -25 / x[1:-1] - 5 / (1 - x[1:-1]) + 38 * np.log(x[1:-1]) - 42 * np.log(1 - x[1:-1])
    printed = np.pad(np.exp(logs - logs.max()), 1)
    printed, density = printed / np.trapezoid(printed, x), jaxepi.belief_density(model, x)
    moments = {"mean belief": lambda e: e, "its mean distance from 5/6": lambda e: abs(e - 5 / 6)}
    for label, moment in moments.items():
        report.add(
            f"6.1: {label}",
            printed=f"{np.trapezoid(printed * moment(x), x):.4f} (from its density)",
            computed=np.trapezoid(density * moment(x), x),
            simulated=estimate(moment(belief).mean(axis=1)),
        )
    figure, (axis,) = panels(size=(5.0, 2.8))
    axis.hist(belief.ravel(), bins=60, density=True, color="0.8", label="simulated")
    axis.plot(x, density, label="closed form")
    axis.plot(x, printed, "--", label="as printed")
    axis.set(xlim=(0.74, 0.95), xlabel="belief that α = 0", ylabel="stationary density")
    axis.legend(loc="upper left")
    report.save("filter-density", figure)


if __name__ == "__main__":
    run("papers/hidden", thresholds, from_the_catalogue, paths, invariant_laws, filter_density)
