"""The pictures of the gallery: `python -m experiments.gallery --out docs/figures/gallery`."""

import numpy as np

import jaxepi
from experiments.reporting import Report, run
from jaxepi.io import examples
from jaxepi.plot.style import colour, panels


def pictures(report: Report) -> None:
    for name in examples.names():
        scenario = jaxepi.load(name)
        model, ensemble = scenario.model, scenario.ensemble()
        ensemble["paths"] = 1 if model.grid else min(ensemble["paths"], 128)
        paths = jaxepi.simulate(model, **ensemble)
        figure, (axes,) = panels(size=(2.9, 1.5))
        if len(model.grid) == 2:
            axes.imshow(paths["I"][0, len(paths.times) // 4].T, origin="lower")
            axes.set_axis_off()
        elif model.grid:
            axes.imshow(paths["I"][0].T, origin="lower", aspect="auto")
            axes.set(xticks=[], yticks=[], xlabel="time", ylabel="x")
        else:
            infected = sum(np.asarray(paths.total(own)) for own in model.infected)
            low, median, high = np.quantile(infected, [0.05, 0.5, 0.95], axis=0)
            axes.fill_between(paths.times, low, high, alpha=0.25, linewidth=0)
            axes.plot(paths.times, infected[0], color=colour(1), linewidth=0.6)
            axes.plot(paths.times, median)
        report.save(name, figure)


if __name__ == "__main__":
    run("gallery", pictures)
