"""Whether a step is fine enough, from a few paths at that step and at half of it."""

import math
import warnings

import numpy as np
from jaxtyping import Float

from jaxepi.analysis.run_totals import (
    columns,
    group_names,
    names_by_group,
    number_names,
    series_names,
)
from jaxepi.backend.multi_host import to_numpy
from jaxepi.backend.types import Key
from jaxepi.errors import AccuracyWarning
from jaxepi.model.features import is_random
from jaxepi.model.model import Model
from jaxepi.numerics.richardson import correction
from jaxepi.solve.run import Run
from jaxepi.solve.schemes.adaptive import AdaptiveScheme
from jaxepi.solve.simulate import plan
from jaxepi.solve.step_tolerance import TIGHTEST
from jaxepi.solve.stepper import order_of

TOLERANCE = 0.02
_PATHS = 32
# A group is compared with no less than this share of the largest group's peak.
_SMALL_GROUP = 0.01


def step_error(
    model: Model,
    times: Float[np.ndarray, " times"],
    key: Key,
    dt: float,
    tolerance: float | None = None,
) -> tuple[float, str]:
    """The largest relative error of a mean that the step clearly causes, and in what.

    Both runs share their Brownian and regime paths. A compartment or an output is compared with
    its own peak, the time of a peak with the length of the run, and the logarithm of the infected
    with how far it travels. Totals are compared, and each group.
    """
    cells = math.prod(model.declaration.shape)
    paths = max(_PATHS // math.ceil(cells / 256), 2) if is_random(model) else 1
    snapshots = () if model.grid else None
    series, names, runs = [], (), []
    for halved in (False, True):
        if tolerance is None:
            job = plan(model, times, key=key, dt=dt, halved=halved, snapshots=snapshots)
        else:
            finer = max(tolerance / 30**halved, TIGHTEST[model.dtype.name])
            job = plan(model, times, dt=dt / (1 + halved), tolerance=finer)
        run = job.run(paths)
        runs.append(run)
        values, ranked, numbers, *_ = map(to_numpy, columns(run))
        constant = np.repeat(numbers[..., None], len(times), axis=2)
        series.append(np.concatenate([values, constant, ranked[:, -1:]], axis=1))
        names = (*series_names(run), *number_names(model), "ln(infected)")
    clear, fine = _clear_change(np.stack(series))
    clear, scale = clear.max(axis=1), np.abs(fine).mean(axis=0).max(axis=1)
    scale[-1] = max(np.ptp(fine[:, -1].mean(axis=0)), 1)
    rounding = 1e-12 * scale[: len(model.compartments)].max()
    for output in (own for own in model.declaration.timeline.outputs if own.has_total):
        place = names.index(output.name)
        if output.kind == "peak_time":
            scale[place] = np.ptp(times)
        elif scale[place] < rounding:  # It is 0, as a balance of the compartments is.
            clear[place] = 0
    shares = dict(zip(names, clear / np.where(scale > 0, scale, 1), strict=True))
    shares |= dict(_worst_group(runs, name, rounding) for name in names_by_group(runs[0]))
    name = max(shares, key=shares.__getitem__)
    # The coarse run lacks the change, and what the fine run still lacks.
    order = order_of(model) if tolerance is None else AdaptiveScheme.order
    return float(shares[name] + correction(shares[name], order)), name


def _clear_change(
    pair: Float[np.ndarray, "2 paths *shape"],
) -> tuple[Float[np.ndarray, "*shape"], Float[np.ndarray, "paths *shape"]]:
    """How far the means of two runs differ beyond their noise, and the second run."""
    # An output may be undefined for a while, as a share of nobody is.
    coarse, fine = np.where(np.isfinite(pair).all(axis=0), pair, 0)
    change, paths = coarse - fine, len(fine)
    noise = change.std(axis=0, ddof=1) / math.sqrt(paths) if paths > 1 else 0
    return np.maximum(np.abs(change.mean(axis=0)) - 3 * noise, 0), fine


def _worst_group(runs: list[Run], name: str, rounding: float) -> tuple[str, float]:
    """Where `name` changes most, and by what share."""
    groups = group_names(runs[0].groups(name))
    pair = np.stack([to_numpy(run[name]) for run in runs])
    clear, fine = _clear_change(pair.reshape(2, runs[0].paths, -1, len(groups)))
    peaks = np.abs(fine).mean(axis=0).max(axis=0)
    outputs = runs[0].model.declaration.timeline.outputs
    if any(own.name == name and own.kind == "peak_time" for own in outputs):
        peaks = np.full_like(peaks, np.ptp(np.asarray(runs[0].times)))
    elif peaks.max() <= rounding:
        return f"{name} by group", 0.0
    shares = clear.max(axis=0) / np.maximum(peaks, _SMALL_GROUP * peaks.max() or 1)
    return f"{name} in {groups[shares.argmax()]}", float(shares.max())


def check_step(
    model: Model,
    times: Float[np.ndarray, " times"],
    key: Key,
    dt: float,
    tolerance: float | None = None,
) -> float:
    """`step_error`, with a warning if it is above `TOLERANCE`."""
    if model.declaration.counts:  # A binomial step is part of the model, and the other has none.
        return 0.0
    error, name = step_error(model, times, key, dt, tolerance)
    if error > TOLERANCE and tolerance:
        message = f"the error in {name} adds up to {error:.0%}. Give a smaller tolerance."
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    elif error > TOLERANCE:
        taken = min(dt, float(np.diff(times).max()))
        warnings.warn(
            f"the step dt = {taken:g} is too coarse: a run at half the step puts the error in the "
            f"mean of {name} at {error:.0%}. Try dt = {taken * math.sqrt(0.003 / error):.1g}.",
            AccuracyWarning,
            stacklevel=2,
        )
    return error
