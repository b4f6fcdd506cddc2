"""The Wonham filter on an observed signal: beliefs, smoothed beliefs and the likelihood."""

import warnings
from typing import TYPE_CHECKING, Literal, cast, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxepi import export
from jaxepi.backend.tracers import is_concrete
from jaxepi.backend.types import AnyArray, Namespace
from jaxepi.errors import AccuracyWarning, InputError, suggest
from jaxepi.inference.observations.rows import Numbers
from jaxepi.inference.signal.forward_backward import SignalRows, arrange, run_passes
from jaxepi.model.features import GROUPED, SHAKEN, Feature, require
from jaxepi.model.model import Model
from jaxepi.model.parts.calendar import without_dates
from jaxepi.model.read_entry import as_number
from jaxepi.model.regime_views import signal_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Method = Literal["held", "averaged"]
# Only [switching] and [hidden] enter the signal's law; the rest is allowed since it has no bearing.
SUPPORTED = (
    Feature.SWITCHING
    | Feature.HIDDEN
    | Feature.BELIEF
    | Feature.NOISE
    | Feature.COUNTS
    | SHAKEN
    | GROUPED
    | Feature.TIME
    | Feature.SPACE
    | Feature.TABLES
    | Feature.TRIGGERS
    | Feature.EVENTS
    | Feature.RANDOM_EVENTS
)


class Beliefs(eqx.Module, export.Tabulated):
    """What a signal says about the hidden regime.

    Attributes:
        times: The times of the signal.
        signal: The cumulative signal y, NaN where it is missing.
        belief: The probability of each regime, given the signal up to each time.
        smoothed: The same, given the whole signal.
        loglik: The log-density of the signal's increments.
        residual: The size of the signal's noise relative to the declared scale; near 1 if that
            is right.
    """

    times: Float[ArrayLike, " times"]
    signal: Float[ArrayLike, " times"]
    belief: Float[Array, "times regimes"]
    smoothed: Float[Array, "times regimes"]
    loglik: Float[Array, ""]
    residual: Float[Array, ""]

    def plot(self) -> "Figure":
        """The signal, and the belief and the smoothed belief in each regime."""
        return export.plot_beliefs(self)

    def __repr__(self) -> str:
        times, regimes = self.belief.shape[-2:]
        known = is_concrete(self.loglik) and self.loglik.ndim == 0
        loglik = f", log-likelihood {float(self.loglik):.6g}" if known else ""
        return f"Beliefs({times} times, {regimes} regimes{loglik})"


def _series(given: Numbers, name: str) -> AnyArray:
    xp: Namespace = np if is_concrete(given) else jnp
    try:
        if xp is np and np.asarray(given).dtype.kind in "mM":
            raise TypeError
        values = xp.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, not {given!r:.60}.") from None
    if values.ndim != 1 or len(values) == 0:
        raise InputError(
            f"{name} must be a list with one number for each time, but has the shape "
            f"{values.shape}. For several signals, use jax.vmap."
        )
    return values


def _checked(
    model: Model, times: Numbers, y: Numbers, scale: ArrayLike | None, method: str
) -> tuple[AnyArray, AnyArray, Array | None, SignalRows]:
    signal_of(model)
    model.check_start()
    if method not in get_args(Method):
        raise InputError(f"method cannot be '{method}'. {suggest(str(method), get_args(Method))}")
    if model.calendar:
        times = cast(Numbers, without_dates(times, model.calendar))
    times, y = _series(times, "times"), _series(y, "the signal y")
    if len(y) != len(times):
        cure = " If these are increments, pass 0 and then their running sum."
        raise InputError(
            f"the signal y has length {len(y)}, but there are {len(times)} times. Give its "
            "cumulative value at each time, with NaN where it is missing."
            + cure
            * (len(y) == len(times) - 1)
        )
    if is_concrete(times):
        if not np.isfinite(times).all():
            raise InputError(f"times[{np.argmin(np.isfinite(times))}] is not finite.")
        if (stalls := np.flatnonzero(np.diff(times) <= 0) + 1).size:
            k = stalls[0]
            raise InputError(
                f"times must be in increasing order, but times[{k}] = {times[k]:g} follows "
                f"{times[k - 1]:g}. Sort the rows, and keep one for each time."
            )
    if is_concrete(y) and np.isinf(y).any():
        raise InputError(f"y[{np.argmax(np.isinf(y))}] is infinite. Mark a missing value as NaN.")
    if scale is not None and is_concrete(scale):
        scale = as_number(np.asarray(scale).tolist(), "scale", positive=True)
    scale = None if scale is None else jnp.asarray(scale, model.dtype)
    return times, y, scale, arrange(times, y, model.dtype)


def wonham(
    model: Model,
    times: Numbers,
    y: Numbers,
    *,
    scale: ArrayLike | None = None,
    method: Method = "held",
) -> Float[Array, "times regimes"]:
    """The probability of each regime at each time, given the signal so far.

    Over an interval h the belief is moved by exp(Q h), weighed by the density of the signal's
    increment in each regime, and normalised, so it stays in the simplex for any step and signal.
    That takes the regime as held between two values, and is too sure of itself if they are further
    apart than a typical stay. `filter_signal` checks for this.

    Args:
        model: A switching model with a `[hidden]` signal.
        times: Increasing times, evenly spaced or not. The belief at the first is the stationary
            law, or the declared start.
        y: The cumulative signal at those times; NaN where it is missing.
        scale: The size of the signal's noise, if it is not the model's.
        method: "held", or "averaged" to allow for switches between two values.

    Returns:
        Probabilities of shape (times, regimes).

    Example:
        >>> model = jaxepi.load("hidden-6.1").model
        >>> jaxepi.wonham(model, [0.0, 0.1, 0.2], [0.0, 0.3, 0.5]).shape
        (3, 2)
    """
    require(model, SUPPORTED, "wonham")
    _, _, scale, rows = _checked(model, times, y, scale, method)
    return run_passes(model, scale, rows, averaged=method == "averaged", smooth=False)[0]


def filter_signal(
    model: Model,
    times: Numbers,
    y: Numbers,
    *,
    scale: ArrayLike | None = None,
    method: Method = "held",
) -> Beliefs:
    """The beliefs of `wonham`, the smoothed beliefs, and the log-likelihood of the signal.

    All three are differentiable in the rates, the levels of the signal and its scale.

    Args:
        model: A switching model with a `[hidden]` signal.
        times: Increasing times, evenly spaced or not; or dates, if the model has a calendar.
        y: The cumulative signal at those times; NaN where it is missing.
        scale: The size of the signal's noise, if it is not the model's.
        method: "held" takes the regime at the end of an interval to have held throughout.
            "averaged" allows for switches within it, by a normal law for the increment with its
            exact mean and variance given the regimes at both ends.

    Returns:
        `Beliefs`, whose `belief` and `smoothed` have the shape (times, regimes).

    Warns:
        AccuracyWarning: The values are too sparse for "held", or far noisier than the scale says.

    Example:
        >>> model = jaxepi.load("hidden-6.1").model
        >>> beliefs = jaxepi.filter_signal(model, [0.0, 0.1, 0.2], [0.0, 0.3, 0.5])
        >>> bool(np.allclose(beliefs.smoothed[-1], beliefs.belief[-1]))
        True
    """
    require(model, SUPPORTED, "filter_signal")
    at, signal, scale, rows = _checked(model, times, y, scale, method)
    averaged = method == "averaged"
    belief, smoothed, loglik, residual = run_passes(
        model, scale, rows, averaged=averaged, smooth=True
    )
    assert smoothed is not None
    if is_concrete((model, rows, belief)):
        for doubt in _doubts(model, scale, rows, np.asarray(belief), float(residual), averaged):
            warnings.warn(doubt, AccuracyWarning, stacklevel=2)
    return Beliefs(at, signal, belief, smoothed, loglik, residual)


def _doubts(
    model: Model,
    scale: Array | None,
    rows: SignalRows,
    belief: np.ndarray,
    residual: float,
    averaged: bool,
) -> list[str]:
    hidden, scope, doubts = signal_of(model), model.scope(xp=np), []
    used = np.asarray(rows.has_increment)
    lengths = np.asarray(rows.lengths)[np.asarray(rows.since)]
    levels = scope(hidden.signal) / (scope(hidden.scale) if scale is None else float(scale))
    # How far switches move the level within an interval, as a share of its range, squared.
    moves = (model.generator(np) * ((levels - levels[:, None]) / np.ptp(levels)) ** 2).sum(axis=1)
    switching = lengths * (belief.mean(axis=0) @ moves)
    telling = np.sqrt(lengths) * np.ptp(levels) > 0.5
    if not averaged and (coarse := np.count_nonzero(used & telling & (switching > 0.5))):
        doubts.append(
            f"in {coarse} of {used.sum()} intervals the regime is likely to switch between two "
            "values of the signal, so the beliefs there are too sure. Use the method 'averaged'."
        )
    if used.sum() >= 10 and residual > 2:
        doubts.append(
            f"the signal is {residual:.3g} times as noisy as its scale says, so the beliefs are "
            "too sure. Check [hidden] scale and signal, and that y is cumulative."
        )
    # Differences of increments have a correlation of −1/2 from one to the next; increments, of 0.
    steps = np.asarray(rows.increment)[used] / np.sqrt(lengths[used])
    if residual <= 2 and len(steps) >= 30 and np.ptp(steps) > 0:
        steps = steps - steps.mean()
        if steps[1:] @ steps[:-1] / (steps @ steps) < -max(0.3, 3.5 / len(steps) ** 0.5):
            doubts.append(
                "each change of the signal tends to undo the one before, as if the values were "
                "increments. Give their running sum: y is cumulative."
            )
    return doubts
