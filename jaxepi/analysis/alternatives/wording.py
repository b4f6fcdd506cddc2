"""A comparison in words, which give the direction of every difference."""

import math
from typing import Protocol

import numpy as np
from jaxtyping import Array

from jaxepi.analysis.alternatives.contrast import Contrast
from jaxepi.analysis.run_totals import group_names, share_notes
from jaxepi.expr.graph import COMPARISONS, Expr
from jaxepi.model.model import Model
from jaxepi.model.parts.alternatives import BASELINE
from jaxepi.model.parts.calendar import DAYS, Calendar
from jaxepi.model.parts.outputs import Output


class Compared(Protocol):
    """What the words need of a `Comparison`."""

    model: Model
    times: Array
    level: float
    is_random: bool
    alternatives: tuple[str, ...]
    _measures: tuple[Output, ...]

    @property
    def outputs(self) -> dict[str, str]: ...

    @property
    def paths(self) -> int: ...

    def __getitem__(self, names: tuple[str, str]) -> Contrast: ...


# By kind of output, the words for below the baseline and above it.
_DIRECTIONS = {
    "total": ("averted", "more"),
    "peak": ("lower", "higher"),
    "final": ("lower", "higher"),
    "peak_time": ("earlier", "later"),
}


def rounded(number: float) -> str:
    """To three digits, and written out unless it is tiny or huge."""
    short = f"{number:.3g}"
    return f"{float(short):,.0f}" if 100 <= abs(number) < 1e12 else short


def moment(time: float, calendar: Calendar | None) -> str:
    """A time as its date, with the hour if the model counts in hours."""
    if calendar is None or not math.isfinite(time):
        return f"t = {time:.4g}"
    if calendar.unit == "hour":
        return str(calendar.instants(time)).replace("T", " ")
    return str(calendar.date_of(time))


def amount(comparison: Compared, output: str, value: float) -> str:
    """A value of an output."""
    is_time = comparison.outputs[output] == "peak_time"
    return moment(value, comparison.model.calendar) if is_time else rounded(value)


def extent(comparison: Compared) -> str:
    first, last = (moment(float(comparison.times[k]), comparison.model.calendar) for k in (0, -1))
    paths = comparison.paths
    return f"{paths:,} path{'s' * (paths > 1)}, {first} to {last.removeprefix('t = ')}"


def has_ranges(comparison: Compared) -> bool:
    return comparison.is_random and comparison.paths > 1


def share(comparison: Compared) -> str:
    return f"{100 * comparison.level:g} % of paths"


def is_yes_or_no(comparison: Compared, name: str) -> bool:
    """Whether a random curve or output says if a condition holds, so that its mean is a chance."""
    output = next(own for own in comparison._measures if own.name == name)
    of, declaration = output.of, comparison.model.declaration
    is_condition = isinstance(of, Expr) and of.op in COMPARISONS and not declaration.axes_of(of)
    return is_condition and output.kind in ("series", "final", "peak") and has_ranges(comparison)


def _size(comparison: Compared, output: str, difference: float) -> tuple[str, str]:
    """Without its sign, and its unit. That of a time is the day, since nobody reads 0.02 years."""
    calendar = comparison.model.calendar
    if comparison.outputs[output] != "peak_time" or calendar is None:
        return rounded(abs(difference)), ""
    factor, unit = (1, " hour") if calendar.unit == "hour" else (DAYS[calendar.unit], " day")
    length = factor * abs(difference)
    size = rounded(round(length, 1) or float(f"{length:.1g}"))
    return size, unit + "s" * (size != "1")


def change(comparison: Compared, output: str, difference: float) -> str:
    """Such as "1,240 averted", "7 days later" or "no change"."""
    if not abs(difference) > 0:
        return "no change" if difference == 0 else "not known"
    size, unit = _size(comparison, output, difference)
    return f"{size}{unit} {_DIRECTIONS[comparison.outputs[output]][difference > 0]}"


def sentence(comparison: Compared, alternative: str, output: str) -> str:
    """The baseline's value, or an alternative's difference from it. Of groups, the two extremes."""
    if not (contrast := comparison[alternative, output]).groups:
        return _of_one_number(comparison, alternative, output, contrast)
    is_baseline, names = alternative == BASELINE, group_names(contrast.groups)
    values = np.ravel(contrast.mean if is_baseline else contrast.difference)
    if not (is_baseline or np.any(contrast.differences)):
        return f"{output}: no change"
    low, high = (
        f"{(amount if is_baseline else change)(comparison, output, float(values[k]))} ({names[k]})"
        for k in (values.argmin(), values.argmax())
    )
    spread = f"by {' and '.join(contrast.groups)}, from {low} to {high}"
    if not contrast.has_total:
        return f"{output}: {spread}"
    return f"{_of_one_number(comparison, alternative, output, contrast.total)}; {spread}"


def _of_one_number(comparison: Compared, alternative: str, output: str, contrast: Contrast) -> str:
    kind = comparison.outputs[output]
    if is_yes_or_no(comparison, output):
        points = 100 * float(contrast.difference), 100 * float(contrast.difference_stderr)
        shift = " ({:+.1f} ± {:.1f} points)".format(*points) * (alternative != BASELINE)
        return f"{output}: on {100 * float(contrast.mean):.1f} % of paths{shift}"
    if alternative == BASELINE:
        mean, *ends = (
            amount(comparison, output, float(x)) for x in (contrast.mean, *contrast.range)
        )
        spread = f" ({share(comparison)}: {' to '.join(ends)})" * has_ranges(comparison)
        return f"{output}: {mean}{spread}"
    if not np.any(contrast.differences):
        return f"{output}: no change"
    mean, (low, high) = float(contrast.difference), map(float, contrast.difference_range)
    averts = kind == "total" and mean < 0
    text = f"{output}: {change(comparison, output, mean)}"
    text = f"{output} averted: {rounded(-mean)}" if averts else text
    if not has_ranges(comparison):
        return text
    if low * mean > 0 and high * mean > 0:
        near, far = sorted((low, high), key=abs)
        last = rounded(-far) if averts else change(comparison, output, far)
        ends = [_size(comparison, output, near)[0], last]
    else:
        ends = [change(comparison, output, end) for end in (low, high)]
    doubt = "; too few paths to tell the direction"
    is_clear = abs(mean) > 2 * float(contrast.difference_stderr)
    return f"{text} ({share(comparison)}: {' to '.join(ends)}{'' if is_clear else doubt})"


def notes(comparison: Compared) -> tuple[str, ...]:
    first, last = float(comparison.times[0]), float(comparison.times[-1])
    scope, sentences = comparison.model.scope(0, np), share_notes(comparison.model)
    for own in comparison.model.declaration.timeline.interventions:
        ended = own.end and not own.every and scope(own.end) <= first
        if own.start and (ended or scope(own.start) >= last):
            sentences.append(f'The baseline never has "{own.name}": its dates are outside the run.')
        elif own.start and not own.every and (began := float(np.min(scope(own.start)))) < first:
            since = moment(began, comparison.model.calendar)
            sentences.append(f'The baseline has "{own.name}" from before the run, since {since}.')
    for output in (name for name, kind in comparison.outputs.items() if kind == "peak_time"):
        for alternative in comparison.alternatives:
            peaks = np.asarray(comparison[alternative, output].values)
            cuts = np.mean(peaks > last - 1e-5 * (last - first), axis=0).ravel()
            if (cut := cuts.max()) > (1 - comparison.level) / 2:
                where = f" on {100 * cut:.0f} % of paths" * has_ranges(comparison)
                if groups := comparison[alternative, output].groups:
                    where += f" in {group_names(groups)[cuts.argmax()]}"
                sentences.append(
                    f'In "{alternative}", {output} is the end of the run{where}, so the true peak '
                    "may be later and higher."
                )
    return tuple(sentences)
