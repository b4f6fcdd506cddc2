"""Among whole people an outbreak either fizzles or takes off, and the mean size is neither."""

from collections.abc import Iterator

import numpy as np

from jaxepi.solve.run import Run

_FEWEST_PATHS = 100
# Of a normal law a fifth lies within a quarter of a standard deviation of the mean.
_NEAR, _RARE = 0.25, 0.05


def split_totals(run: Run) -> Iterator[tuple[str, np.ndarray]]:
    """The totals whose values on these paths fall into a low and a high cluster."""
    declaration = run.model.declaration
    for output in declaration.timeline.outputs if declaration.counts else ():
        if output.kind == "total" and run.paths >= _FEWEST_PATHS:
            values = np.asarray(run.total(output.name), float)
            gaps = values - values.mean()
            near, high = np.mean(np.abs(gaps) <= _NEAR * gaps.std()), np.mean(gaps > 0)
            # A few whole numbers always have gaps between them.
            if _NEAR * gaps.std() >= 1 and near < _RARE < min(high, 1 - high):
                yield output.name, values


def split_notes(run: Run) -> Iterator[str]:
    for name, values in split_totals(run):
        is_high = values > values.mean()
        yield (
            f"{name} is seldom near its mean. Of {len(values):,} paths, {np.mean(~is_high):.0%} "
            f"average {values[~is_high].mean():,.1f}, and the others {values[is_high].mean():,.1f}."
        ).replace("% ", " % ")
