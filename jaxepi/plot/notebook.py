"""How a model and a result show themselves in a notebook. Users' text is escaped."""

import base64
import dataclasses
import html
import io
from collections.abc import Iterator, Mapping

import numpy as np

from jaxepi.backend.tracers import is_concrete
from jaxepi.model.model import Model
from jaxepi.plot.diagram import MAX_COMPARTMENTS, plot_diagram

Row = tuple[str, object]
_MOST_ROWS, _MOST_ENTRIES = 24, 8
# What a result works out beyond its fields, by the name of its class.
_DERIVED = {
    "Threshold": ("verdict", "r0"),
    "Fit": ("loglik",),
    "Backtest": ("wis", "baseline_wis", "relative_wis", "coverage", "forecasts"),
    "ThresholdDraws": ("probability", "probability_stderr"),
}


def model_html(model: Model) -> str | None:
    if not is_concrete(model):
        return None
    equations = f"<pre>{html.escape(repr(model))}</pre>"
    if len(model.compartments) > MAX_COMPARTMENTS:
        return equations
    plot_diagram(model).savefig(image := io.BytesIO(), format="png")
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    return f'<img alt="The compartments and flows" src="{source}">{equations}'


def _text(value: object) -> str | None:
    """Of what fits a cell."""
    if isinstance(value, str):
        return value
    if type(value).__name__ in ("Estimate", "Threshold"):
        return str(value)
    if isinstance(value, tuple) and value and all(isinstance(own, str) for own in value):
        return ", ".join(value)
    if not isinstance(value, bool | int | float) and not hasattr(value, "__array__"):
        return None
    if getattr(getattr(value, "dtype", np.dtype(float)), "kind", "O") not in "bif":
        return None
    array = np.asarray(value)
    if array.size > _MOST_ENTRIES:
        shape = " × ".join(map(str, array.shape))
        return f"{shape} values from {array.min():.4g} to {array.max():.4g}"
    entries = array.ravel().tolist()
    return ", ".join(f"{own:.6g}" if isinstance(own, float) else str(own) for own in entries)


def _named(result: object) -> Iterator[Row]:
    """The public attributes, and the entries of those that are tables."""
    kind = type(result).__name__
    fields = [own.name for own in dataclasses.fields(result)]  # pyright: ignore[reportArgumentType]
    for name in (*_DERIVED.get(kind, ()), *fields):
        if name.startswith("_") or name in ("details", "key"):
            continue
        if isinstance(value := getattr(result, name), Mapping):
            yield from ((f"{name}: {key}", entry) for key, entry in value.items())
        else:
            yield name, value


def _rows(result: object) -> Iterator[Row]:
    from jaxepi.analysis.alternatives.result import Comparison
    from jaxepi.analysis.summary import Summary
    from jaxepi.solve.run import Run

    if isinstance(result, Comparison):
        for name in result.alternatives:
            yield name, "; ".join(result.describe(name, output) for output in result.outputs)
    elif isinstance(result, Run | Summary):
        yield from (("paths", result.paths), ("last time", np.asarray(result.times)[..., -1]))
        for name in result.model.compartments:
            if isinstance(result, Summary):
                yield f"mean {name} then", result.totals.mean[name][-1]
            else:
                yield f"mean {name} then", np.asarray(result.total(name))[..., -1].mean(axis=-1)
    else:
        yield from _named(result)


def result_html(result: object) -> str | None:
    """None, which leaves the plain text, for one that is traced."""
    if not is_concrete(result):
        return None
    cells = [(name, text) for name, value in _rows(result) if (text := _text(value))]
    cells = cells[:_MOST_ROWS] + [("…", "")] * (len(cells) > _MOST_ROWS)
    rows = (f"<tr><th>{html.escape(n)}</th><td>{html.escape(text)}</td></tr>" for n, text in cells)
    return f"<table><caption>{type(result).__name__}</caption>{''.join(rows)}</table>"
