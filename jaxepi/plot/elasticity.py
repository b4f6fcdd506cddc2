"""The bar chart of what moves λ."""

import math

from matplotlib.figure import Figure

from jaxepi.analysis.threshold.result import Threshold
from jaxepi.plot.style import colour, panels, styled

_MOST_BARS = 30


@styled
def plot_elasticities(growth: Threshold) -> Figure:
    relative = growth.verdict != "undecided"  # Near λ = 0, a share of λ means nothing.
    shares = growth.elasticities(relative=relative).items()
    bars = dict([(name, share) for name, share in shares if math.isfinite(share)][:_MOST_BARS])
    figure, (axes,) = panels(size=(5.5, 1.2 + 0.24 * len(bars)))
    drawn = axes.barh(list(bars), list(bars.values()), color=[colour(v > 0) for v in bars.values()])
    axes.bar_label(drawn, fmt="%+.3g", padding=2, fontsize=8)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.invert_yaxis()
    axes.margins(x=0.18, y=0.02)
    axes.use_sticky_edges = False
    axes.set(
        xlabel="change in λ, in % of |λ|, for +1 % in the parameter" if relative else "θ ∂λ/∂θ",
        ylabel="parameter",
        title=f"What moves λ = {float(growth.value):.4g} ({growth.verdict})",
    )
    return figure
