"""The one look of every figure, applied without touching matplotlib's global settings."""

import functools
import io
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import ParamSpec, TypeVar

import matplotlib
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure, SubFigure

from jaxepi.errors import InputError
from jaxepi.io.files import PathLike, atomic
from jaxepi.plot.fonts import add_fallbacks

P = ParamSpec("P")
T = TypeVar("T")

# Okabe and Ito's palette, which stays distinct under every common colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
SEQUENTIAL, DIVERGING = "viridis", "RdBu_r"

_SETTINGS = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "font.size": 9,
    "image.cmap": SEQUENTIAL,
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    # Names and titles come from users, and must never be read as markup.
    "text.parse_math": False,
    "text.usetex": False,
}
_FORMATS = (".png", ".pdf", ".svg")


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def styled(draw: Callable[P, T]) -> Callable[P, T]:
    """Decorates a function that draws."""

    @functools.wraps(draw)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with matplotlib.rc_context(_SETTINGS):  # pyright: ignore[reportArgumentType]
            return draw(*args, **kwargs)

    return wrapped


class _Figure(Figure):
    """Finds fonts for any script, and shows itself in a notebook without pyplot."""

    _reported: frozenset[str] = frozenset()

    def draw(self, renderer: RendererBase) -> None:
        missing = add_fallbacks(self)
        if not missing:
            return super().draw(renderer)
        if missing - self._reported:
            self._reported |= missing
            warnings.warn(
                f"no installed font has the characters {''.join(sorted(missing))[:20]}, so the "
                "figure shows boxes. Install a Noto font for that script (on Debian or Ubuntu, "
                "fonts-noto-cjk for Chinese, Japanese and Korean, or fonts-noto-core for others).",
                stacklevel=2,
            )
        with warnings.catch_warnings():  # Matplotlib would warn of each character.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            super().draw(renderer)

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def panels(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] = (4.0, 2.8), **options: object
) -> tuple[Figure, list[Axes]]:
    """A figure and its axes in reading order, each of `size` inches. Call it under `styled`."""
    figure = _Figure(figsize=(columns * size[0], rows * size[1]), dpi=110, layout="constrained")
    figure.subplots(rows, columns, **options)  # pyright: ignore[reportArgumentType, reportCallIssue]
    return figure, figure.axes


def stacked(width: float, heights: Sequence[float]) -> tuple[Figure, list[SubFigure]]:
    """A figure and its strips from top to bottom, in inches. Call it under `styled`."""
    figure = _Figure(figsize=(width, sum(heights)), dpi=110, layout="constrained")
    return figure, list(figure.subfigures(len(heights), squeeze=False, height_ratios=heights).flat)


def plain_log_ticks(axis: Axis) -> None:
    """Label a logarithmic axis without the markup that matplotlib would use."""
    axis.set_major_formatter(lambda value, _: f"{value:g}")
    axis.set_minor_formatter(lambda value, _: "")


def save_figure(figure: Figure, path: PathLike) -> None:
    if Path(path).suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: a figure's name must end in {', '.join(_FORMATS)}.")
    with atomic(path) as scratch:
        figure.savefig(scratch)
