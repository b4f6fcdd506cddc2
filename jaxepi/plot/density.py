"""A stationary density as a curve, contours or a surface; and how a law nears it."""

import numpy as np
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d import Axes3D

from jaxepi.analysis.long_run.convergence import Convergence
from jaxepi.analysis.long_run.density import Density
from jaxepi.errors import InputError
from jaxepi.plot.style import SEQUENTIAL, panels, plain_log_ticks, styled


@styled
def plot_density(density: Density, surface: bool = False) -> Figure:
    centres, value = [np.asarray(axis) for axis in density.centres], np.asarray(density.value)
    if surface and len(centres) == 1:
        raise InputError('a surface needs the density of two quantities, such as ["S", "I"].')
    figure, (axes,) = panels(size=(5.5, 4.0), subplot_kw={"projection": "3d"} if surface else {})
    if len(centres) == 1:
        band = 2 * np.asarray(density.stderr)
        axes.plot(centres[0], value)
        axes.fill_between(centres[0], value - band, value + band, alpha=0.25, linewidth=0)
        axes.set(ylabel="density", ylim=(0, None))
    elif isinstance(axes, Axes3D):
        mesh = np.meshgrid(*centres, indexing="ij")
        axes.plot_surface(
            mesh[0], mesh[1], value, cmap=SEQUENTIAL, rcount=100, ccount=100, linewidth=0
        )
        axes.set(ylabel=density.names[1], zlabel="density")
        axes.set_box_aspect(None, zoom=0.88)  # pyright: ignore[reportArgumentType]
    else:
        filled = axes.contourf(*centres, value.T, levels=12, cmap=SEQUENTIAL)
        figure.colorbar(filled, ax=axes, label="density")
        axes.set_ylabel(density.names[1])
    axes.set(xlabel=density.names[0], title=f"Stationary density of {' and '.join(density.names)}")
    return figure


@styled
def plot_convergence(nearing: Convergence) -> Figure:
    figure, (axes,) = panels(size=(5.5, 3.6))
    for label, distance, rate in zip(nearing.labels, nearing.distance, nearing.rate, strict=True):
        axes.semilogy(nearing.times, distance, label=f"from {label}: rate {rate:.2g}")
    axes.axhline(nearing.noise, color="grey", linestyle=":", label="sampling alone")
    axes.set(xlabel="time", ylabel="distance to the stationary law")
    plain_log_ticks(axes.yaxis)
    axes.legend()
    return figure
