"""`convergence`: how the law of a compartment nears the stationary one, from different starts."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi import export
from jaxepi.analysis.averages.request import Request, checked_request
from jaxepi.analysis.long_run.density import GROUPS, stationary_run
from jaxepi.analysis.long_run.extinction import chosen_compartments, log_total
from jaxepi.analysis.long_run.means import SUPPORTED
from jaxepi.backend.tracers import is_eager
from jaxepi.backend.types import Numeric
from jaxepi.errors import AccuracyWarning, InputError
from jaxepi.expr.graph import symbol
from jaxepi.model.features import Feature, is_random, require
from jaxepi.model.model import Model
from jaxepi.model.read_entry import as_count, as_number, as_table
from jaxepi.solve.simulate import simulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BINS, _POINTS, _START = 12, 121, "#start:"
# The rate is read where the distance is below the first, and above so many times its own noise.
_NEAR, _CLEAR = 0.4, 4
_UNCHANGING = (SUPPORTED | Feature.SPACE) & ~(Feature.TIME | Feature.TABLES | Feature.EVENTS)


@dataclasses.dataclass(frozen=True)
class Convergence(export.Tabulated):
    """The distance to the stationary law in total variation, on twelve bins of equal probability.

    Attributes:
        times: The times.
        starts: The initial values that were tried.
        distance: From 0 to 1, of shape (starts, times).
        noise: The distance that sampling alone gives.
        rate: For each start, the r of a fall like exp(−r t); NaN if too little of it was seen.
        stderr: The sampling error of each rate.
    """

    times: Float[np.ndarray, " times"]
    starts: tuple[dict[str, float], ...]
    distance: Float[np.ndarray, "starts times"]
    noise: float
    rate: Float[np.ndarray, " starts"]
    stderr: Float[np.ndarray, " starts"]

    @property
    def labels(self) -> list[str]:
        """Each start in words."""
        texts = (", ".join(f"{n} = {v:g}" for n, v in own.items()) for own in self.starts)
        return [text or "as declared" for text in texts]

    def plot(self) -> "Figure":
        """The distances on a logarithmic scale."""
        return export.plot_convergence(self)

    def __repr__(self) -> str:
        rows = zip(self.labels, self.rate, self.stderr, strict=True)
        return "\n".join(["Convergence", *(f"  {n}: rate {r:.3g} ± {e:.2g}" for n, r, e in rows)])


def _read_starts(model: Model, starts: object) -> tuple[dict[str, float], ...]:
    listed = list(starts) if isinstance(starts, list | tuple) else [starts]
    tables = (as_table(own, "starts", model.compartments) for own in listed)
    read = tuple({n: as_number(v, f"starts, {n}") for n, v in own.items()} for own in tables)
    if not read or any(value < 0 for own in read for value in own.values()):
        raise InputError('starts lists initial values of 0 or more, as in [{"I": 0.1}, {"I": 5}].')
    return read


def _from(model: Model, start: Mapping[str, float]) -> Model:
    pairs = zip(model.compartments, model.declaration.initial, strict=True)
    initial = tuple(symbol(_START + name) if name in start else own for name, own in pairs)
    values = {_START + name: jnp.asarray(own, model.dtype) for name, own in start.items()}
    declaration = dataclasses.replace(model.declaration, initial=initial)
    return model.rebuilt(declaration, model.arrays | values)


def _rate(times: np.ndarray, distance: np.ndarray, noise: float) -> float:
    clear = np.sqrt(np.maximum(distance**2 - noise**2, noise**2))
    return -float(np.polyfit(times, np.log(clear), 1, w=clear)[0])


def _falling(
    times: np.ndarray, gaps: Float[np.ndarray, "groups times bins"], noise: float
) -> tuple[float, float]:
    """The rate, and its jackknife error over the groups of paths."""
    distance = np.abs(gaps.mean(axis=0)).sum(axis=1) / 2
    far = np.flatnonzero(distance > _NEAR)
    first = far[-1] + 1 if far.size else 0
    lost = np.flatnonzero(distance[first:] < _CLEAR * noise)
    seen = slice(first, first + lost[0] if lost.size else None)
    if len(times[seen]) < 4:
        return np.nan, np.nan
    others = np.abs((gaps.sum(axis=0) - gaps) / (GROUPS - 1)).sum(axis=2) / 2
    spread = np.std([_rate(times[seen], own[seen], noise) for own in others])
    return _rate(times[seen], distance[seen], noise), float(spread) * (GROUPS - 1) ** 0.5


def convergence(
    model: Model,
    starts: Sequence[Mapping[str, float]],
    *,
    of: str | Sequence[str] | None = None,
    key: Array | None = None,
    paths: int = 16384,
    until: Numeric | None = None,
    dt: Numeric | None = None,
) -> Convergence:
    """How far the law of the infected is from the stationary one at each time, and its rate.

    It cannot be traced.

    Args:
        model: A random model of continuous people that does not change with the time.
        starts: Initial values by compartment. Those that are left out stay as declared.
        of: A compartment, or several to add up, in place of the infected.
        key: The random key; by default that of seed 0.
        paths: The paths from each start, rounded up to a multiple of 16.
        until: The last time; by default several times what the model takes to forget its start.
        dt: The step.

    Returns:
        A `Convergence`, with `distance` of shape (starts, times) and `rate` of shape (starts,).

    Example:
        >>> model = jaxepi.load("sirs-fig3").model
        >>> nearing = jaxepi.convergence(model, [{"I": 0.01}], paths=4096)
        >>> bool(nearing.distance[0, 0] > 0.9 and nearing.distance[0, -1] < 0.05)
        True
    """
    require(model, _UNCHANGING, "convergence")
    names, read = chosen_compartments(model, "convergence", of), _read_starts(model, starts)
    if not is_eager((model, key)) or not is_random(model):
        raise InputError("convergence needs a model with noise or switching, outside jit.")
    request = checked_request(Request(key, None, paths, until, dt, None), model.calendar)
    keys = jax.random.split(jax.random.key(0) if key is None else key, 1 + len(read))
    paths = -(-as_count(paths, "paths") // GROUPS) * GROUPS
    long = request._replace(key=keys[0], paths=max(paths // 4, GROUPS), until=None)
    run = stationary_run(model, (), long)[0]
    settled = np.asarray(log_total(run, names))[:, 1:]
    edges = np.quantile(settled, np.arange(1, _BINS) / _BINS, method="lower")

    def shares(logs: np.ndarray) -> Float[np.ndarray, "groups times bins"]:
        bins = np.searchsorted(edges, logs).reshape(GROUPS, -1, logs.shape[1])
        return np.stack([(bins == k).mean(axis=1) for k in range(_BINS)], axis=-1)

    by_time, noise = shares(settled).mean(axis=0), ((_BINS - 1) / (2 * np.pi * paths)) ** 0.5
    law = by_time.mean(axis=0)
    if np.abs(by_time[: len(by_time) // 2].mean(axis=0) - law).sum() / 2 > _CLEAR * noise:
        raise InputError(
            f"{' + '.join(names)} does not settle to a stationary law. If it dies out, "
            "decay_rate says how fast."
        )
    times = np.linspace(0, request.until or float(run.times[-1]) / 3, _POINTS)
    gaps = []
    for start, own in zip(read, keys[1:], strict=True):
        begun = simulate(_from(model, start), times, key=own, paths=paths, dt=run.dt)
        gaps.append(shares(np.asarray(log_total(begun, names))) - law)
    rate, stderr = np.array([_falling(times, own, noise) for own in gaps]).T
    distance = np.abs(np.mean(gaps, axis=1)).sum(axis=2) / 2
    result = Convergence(times, read, distance, noise, rate, stderr)
    for label in np.array(result.labels)[np.isnan(rate)]:
        message = f"from {label}, too little of the fall was seen for a rate. Give another `until`."
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return result
