"""The parameters that are estimated, as a vector that may take any real values."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import expit, logit

from jaxepi.backend.types import AnyArray, Namespace, Numeric
from jaxepi.errors import InputError
from jaxepi.expr.algebra import derivative, factor
from jaxepi.expr.graph import ONE, ZERO, Expr, fold
from jaxepi.expr.parser import normalise
from jaxepi.expr.symbols import split_index
from jaxepi.inference.observations.series import Series, formulas
from jaxepi.inference.observations.stops import ModelTimeline
from jaxepi.inference.search import group_entries, timing
from jaxepi.inference.search.prior_density import log_density, log_slope
from jaxepi.model.features import is_random
from jaxepi.model.model import Model
from jaxepi.model.parts.calendar import Calendar, without_dates
from jaxepi.model.parts.priors import Prior, in_force, read_prior
from jaxepi.model.read_entry import as_table, is_number, located
from jaxepi.model.references import read_reference

# The data are this many units long in the coordinate of a time.
TIME_STEPS = 16


class Named(NamedTuple):
    """A parameter, or one entry of its flattened array."""

    name: str
    position: int | None


class FreeNumber(NamedTuple):
    """One number to estimate: a parameter, one of its regimes or groups, or one row of a table.

    Between two bounds its coordinate is a logit, beyond one a logarithm, and otherwise the number.
    """

    # The name in `estimate` that it belongs to.
    group: str
    parameter: str
    # In the flattened array.
    position: int | None
    lower: float
    upper: float
    # The date or time of a table's row, or the labels of a group.
    row: str | None = None
    is_time: bool = False
    # Whether it moves a jump, so that the likelihood has corners or steps in it.
    is_rough: bool = False
    prior: Prior | None = None

    @property
    def name(self) -> str:
        if self.position is None:
            return self.parameter
        return f"{self.parameter}[{self.row or self.position}]"

    def shown(self, value: float, calendar: Calendar | None) -> str:
        return timing.shown(value, calendar if self.is_time else None)

    def value(self, z: Numeric, scale: Numeric, xp: Namespace) -> Numeric:
        if math.isfinite(self.upper - self.lower):
            share = expit(z) if xp is np else jax.nn.sigmoid(z)
            return self.lower + (self.upper - self.lower) * share
        if math.isfinite(self.lower):
            return self.lower + xp.exp(z)
        return self.upper - xp.exp(-z) if math.isfinite(self.upper) else scale * z

    def coordinate(self, value: float, scale: float) -> float:
        if math.isfinite(self.upper - self.lower):
            share = (value - self.lower) / (self.upper - self.lower)
            return float(logit(share if 0 < share < 1 else np.clip(share, 0.02, 0.98)))
        if math.isfinite(self.lower):
            return math.log(value - self.lower)
        return -math.log(self.upper - value) if math.isfinite(self.upper) else value / scale


class Coordinates(eqx.Module):
    """A model as a function of the entries' coordinates."""

    base: Model
    # The unit of an entry without bounds.
    scales: Float[Array, " entries"]
    entries: tuple[FreeNumber, ...] = eqx.field(static=True)
    # Whether densities are those of the coordinates, which a sampler needs, or of the parameters.
    is_sampled: bool = eqx.field(static=True, default=False)

    def for_sampling(self) -> "Coordinates":
        return dataclasses.replace(self, is_sampled=True)

    @property
    def without_prior(self) -> int:
        """How many of the numbers the data alone must determine."""
        return sum(e.prior is None or e.prior.family == "uniform" for e in self.entries)

    def log_prior(self, points: Float[AnyArray, "*points entries"], xp: Namespace = np) -> AnyArray:
        """Less a constant. An entry without a prior is uniform over its range."""
        total, first = xp.zeros(points.shape[:-1], points.dtype), 0
        for (prior, lower, upper), run in itertools.groupby(
            self.entries, lambda e: (e.prior, e.lower, e.upper)
        ):
            entries = list(run)
            own, first = slice(first, first + len(entries)), first + len(entries)
            z = points[..., own]
            if self.is_sampled:
                total += xp.sum(log_slope(z, lower, upper, xp), axis=-1)
            if prior:
                with np.errstate(all="ignore"):
                    values = entries[0].value(z, xp.asarray(self.scales)[own], xp)
                    total += xp.sum(log_density(prior, values, z, lower, upper, xp), axis=-1)
        return total

    def notes_on_priors(self) -> list[str]:
        """That priors shaped the estimates, and which priors had no part in them."""
        places = {Named(e.parameter, own) for e in self.entries for own in (e.position, None)}
        unused = [key for named, (key, _) in _read_priors(self.base).items() if named not in places]
        notes = []
        if any(entry.prior for entry in self.entries) and not self.is_sampled:
            notes.append("The estimates are the posterior's mode; the intervals count the priors.")
        if unused:
            notes.append(f"Not estimated, so their priors are not used: {', '.join(unused)}.")
        return notes

    def places(self, names: object, place: str) -> list[int]:
        """The entries that these names stand for, each of which must be estimated."""
        names = [names] if isinstance(names, str) else names
        if not isinstance(names, list | tuple):
            raise InputError(f'{place} must list parameters, as in ["beta"], not {names!r:.40}.')
        places = []
        for given in names:
            name, position = _resolve(self.base, given, place)
            own = [
                k
                for k, entry in enumerate(self.entries)
                if entry.parameter == name and position in (None, entry.position)
            ]
            if not own:
                estimated = ", ".join(dict.fromkeys(e.group for e in self.entries)) or "nothing"
                raise InputError(f"{place}: '{given}' is not estimated. The fit has {estimated}.")
            places += own
        return list(dict.fromkeys(places))

    def values(self, point: AnyArray, xp: Namespace = np) -> list[Numeric]:
        with np.errstate(over="ignore"):
            return [
                entry.value(point[k], self.scales[k], xp) for k, entry in enumerate(self.entries)
            ]

    def model(self, point: AnyArray, xp: Namespace = np) -> Model:
        parameters = dict(self.base.arrays)
        first = 0
        # Entries with one range are set together, so the program does not grow with the groups.
        for (name, *_), run in itertools.groupby(
            self.entries, lambda e: (e.parameter, e.lower, e.upper)
        ):
            entries, old = list(run), xp.asarray(parameters[name])
            own, first = slice(first, first + len(entries)), first + len(entries)
            scales = xp.asarray(self.scales)[own]
            with np.errstate(over="ignore"):
                values = xp.asarray(entries[0].value(point[own], scales, xp), old.dtype)
            source = np.full(old.size, -1)
            source[[entry.position or 0 for entry in entries]] = range(len(entries))
            parameters[name] = xp.where(source < 0, old.ravel(), values[source]).reshape(old.shape)
        return self.base.rebuilt(self.base.declaration, parameters)

    def start(self) -> np.ndarray:
        pairs = zip(self.entries, np.asarray(self.scales, float), strict=True)
        return np.array([e.coordinate(_current(self.base, e), scale) for e, scale in pairs])


def _current(model: Model, entry: FreeNumber) -> float:
    value = np.asarray(model.arrays[entry.parameter])
    return float(value.flat[entry.position or 0])


def _expressions(model: Model, series: Sequence[Series]) -> tuple[list[Expr], list[Expr]]:
    """Those of the process, and those of the observations."""
    declared = model.declaration.expanded
    process = [flow.rate for flow in declared.flows] + [*declared.initial, *declared.noise]
    process += [*declared.fixed_expressions().values(), *(move.rates for move in declared.moves)]
    if declared.hidden and declared.tracks_belief:
        process += map(declared.expand, declared.hidden.expressions().values())
    for event in declared.timeline.events:
        process += [*event.timing.values(), *(move.rate for move in event.moves)]
    process += [entry for own in declared.timeline.triggered for entry in own.timing.values()]
    return process, list(formulas(series))


def _uses(expressions: Sequence[Expr], name: str) -> bool:
    return any(split_index(used)[0] == name for expr in expressions for used in expr.names)


def _check_effect(model: Model, expressions: Sequence[Expr], name: str) -> None:
    if not _uses(expressions, name):
        raise InputError(
            f"[fit] estimate: nothing in the model or in [observe] uses '{name}', so the data "
            "cannot tell its value. Use it there, or take it off the list."
        )
    if name in timing.movers(model) or model.declaration.timeline.table(name):
        return
    uses = [(expr, used) for expr in expressions for used in expr.names]
    if all(derivative(*use) is ZERO for use in uses if split_index(use[1])[0] == name):
        raise InputError(
            f"[fit] estimate: '{name}' appears only in comparisons with the state, or in those of "
            "[observe], which give it no gradient. Use an intervention with start_when, or make "
            f"the change smooth: for where(x < {name}, a, b) write "
            f'"a + (b - a) * (1 + tanh(x - {name})) / 2".'
        )


def _whole(expr: Expr) -> Expr:
    """What a sum over groups, or a pick of one, is taken of."""
    return _whole(expr.args[0]) if expr.op in ("sum", "pick") else expr


def _is_share(model: Model, series: Sequence[Series], name: str) -> bool:
    """Whether the parameter is taken from 1, or only thins an observed mean."""
    process, observation = _expressions(model, series)
    values = np.asarray(model.arrays[name])

    def complement(node: Expr, below: list[bool]) -> bool:
        taken = node.op == "sub" and node.args[0] is ONE and node.args[1].op == "symbol"
        return any(below) or (taken and split_index(node.args[1].name)[0] == name)

    if any(fold(expr, complement) for expr in (*process, *observation)):
        return bool(np.all((values >= 0) & (values <= 1)))
    # Only `rho * count` or `rho * I`: beside any other factor it could be a change of units.
    means = (_whole(entry.mean) for entry in series if name in entry.mean.names)
    rests = [rest and _whole(rest) for rest in (factor(mean, name) for mean in means)]
    people = {"count", *model.compartments}
    thins = any(rest is not None and rest.names <= people and rest.op == "symbol" for rest in rests)
    return thins and not _uses(process, name) and bool(np.all((values > 0) & (values < 1)))


def _resolve(model: Model, given: object, place: str) -> Named:
    """What a name such as `beta`, `beta[1]` or `beta['65+']` stands for."""
    with located(place):
        whole, bracket, _ = normalise(str(given)).partition("[")
        is_table = model.declaration.timeline.table(name := whole.strip())
        if name in model.arrays and (axes := group_entries.axes_of(model, name)):
            if is_table:
                raise InputError(
                    f"'{name}' is a table by group, whose rows cannot be estimated. Multiply it by "
                    "a parameter by group, or by a table that is not, and estimate that."
                )
            labels = str(given).partition("[")[2].strip().removesuffix("]")
            return Named(name, group_entries.position_of(axes, name, labels) if bracket else None)
        if bracket and is_table:
            raise InputError(f"'{whole}' is a table, whose rows go together. Write \"{whole}\".")
        name, regime = read_reference(model.declaration, model.arrays, given)
        if formula := dict(model.declaration.definitions).get(name):
            raise InputError(f"'{name}' is the formula {formula}. Name the parameters in it.")
    return Named(name, regime if model.regimes > 1 or model.arrays[name].ndim else None)


def _read_bounds(model: Model, bounds: object) -> dict[Named, tuple[float, float]]:
    ranges = {}
    for name, pair in as_table(bounds, "[fit] bounds").items():
        with located(f"[fit] bounds {name}"):
            ends = without_dates(pair, model.calendar)
        ends = ends if isinstance(ends, list) else ()
        if not (len(ends) == 2 and all(map(is_number, ends)) and ends[0] < ends[1]):
            raise InputError(
                f"[fit] bounds {name}: give [lower, upper], as in [0, 1] or [0, inf], not {pair!r}."
            )
        reference = _resolve(model, name, "[fit] bounds")
        if reference.position is not None and not model.arrays[reference.name].ndim:
            raise InputError(f"[fit] bounds {name}: '{reference.name}' is one number. Bound that.")
        ranges[reference] = (float(ends[0]), float(ends[1]))
    return ranges


def _read_priors(model: Model) -> dict[Named, tuple[str, Prior]]:
    """Each prior with its key as it was written, by what it is for."""
    priors: dict[Named, tuple[str, Prior]] = {}
    for key, prior in in_force(model.declaration.priors, model.arrays).items():
        named = _resolve(model, key, f"[priors] {key}")
        if named in priors:
            raise InputError(f"[priors]: '{priors[named][0]}' and '{key}' name the same number.")
        priors[named] = key, prior
    return priors


def _within_prior(model: Model, entry: FreeNumber, *, is_given: bool) -> FreeNumber:
    """The entry, kept to where its prior is. Two ends of the prior's own replace a usual range."""
    if entry.prior is None:
        return entry
    lower, upper = entry.prior.support
    if is_given or not math.isfinite(upper - lower):
        lower, upper = max(lower, entry.lower), min(upper, entry.upper)
    if not lower < upper:
        raise InputError(
            f"[priors] {entry.name}: {entry.prior.text} allows nothing in the parameter's range, "
            f"{entry.lower:g} to {entry.upper:g}. Change the prior, or [fit] bounds."
        )
    (low, high), value = entry.prior.support, _current(model, entry)
    if not low <= value <= high:
        first, low, high = (entry.shown(x, model.calendar) for x in (value, low, high))
        raise InputError(
            f"[priors] {entry.name}: the fit starts at {first}, but the prior {entry.prior.text} "
            f"excludes that, since it runs from {low} to {high}. Start inside, or widen the prior."
        )
    return entry._replace(lower=float(lower), upper=float(upper))


def _usual_range(model: Model, series: Sequence[Series], name: str) -> tuple[float, float]:
    if name in timing.times(model) or np.any(np.asarray(model.arrays[name]) < 0):
        return -math.inf, math.inf
    is_table = model.declaration.timeline.table(name)
    return (0.0, 1.0) if not is_table and _is_share(model, series, name) else (0.0, math.inf)


def _off_the_bound(model: Model, name: str, rows: list[int], limits: tuple[float, float]) -> Model:
    """A table often has rows of 0, where a logarithm cannot start."""
    values = np.array(model.arrays[name])
    if math.isinf(limits[1]):
        chosen = [row for row in rows if values[row] == limits[0]]
        values[chosen] += 0.1 * np.ptp(values)
    return model.replace(**{name: values})


def with_weights(
    space: Coordinates, series: Sequence[Series], networks: Sequence[str], penalty: float
) -> Coordinates:
    """With an entry for each weight of these networks. The penalty is a normal prior on each."""
    model, entries = space.base, list(space.entries)
    used = [expr for part in _expressions(model, series) for expr in part]
    prior = read_prior(f"normal(0, {penalty**-0.5!r})", None) if penalty else None
    for network in (own for own in model.declaration.networks if own.name in networks):
        if not any(_uses(used, name) for name in network.shapes):
            _check_effect(model, used, network.name)
        entries += (
            FreeNumber(network.name, name, position, -math.inf, math.inf, prior=prior)
            for name, shape in network.shapes.items()
            for position in range(math.prod(shape))
        )
    scales = np.append(space.scales, np.ones(len(entries) - len(space.entries)))
    return Coordinates(model, jnp.asarray(scales.astype(model.dtype)), tuple(entries))


def coordinates(
    model: Model, series: Sequence[Series], line: ModelTimeline, estimate: object, bounds: object
) -> Coordinates:
    """Check `estimate` and `bounds`, and give each number its range."""
    estimate = [estimate] if isinstance(estimate, str) else estimate
    if estimate is None and (priors := _read_priors(model)):
        estimate = [
            key
            for (name, position), (key, _) in priors.items()
            if position is None or Named(name, None) not in priors
        ]
    if not isinstance(estimate, list | tuple):
        raise InputError(
            '[fit] estimate must list the parameters to fit, as in estimate = ["beta", "gamma"]. '
            "An empty list only evaluates the likelihood."
        )
    references = [_resolve(model, given, "[fit] estimate") for given in estimate]
    for name, chosen in references:
        if chosen is not None and not model.arrays[name].ndim:
            model = model.replace(**{name: np.full(model.regimes, model.arrays[name])})
    ranges, priors, entries, scales = _read_bounds(model, bounds), _read_priors(model), [], []
    process, observation = _expressions(model, series)
    used, times, movers = process + observation, timing.times(model), timing.movers(model)
    for name, chosen in references:
        _check_effect(model, used, name)
        axes = group_entries.axes_of(model, name)
        listed = chosen is None and model.arrays[name].ndim
        default = ranges.get(Named(name, None), _usual_range(model, series, name))
        labels = dict.fromkeys(range(model.regimes) if listed else [chosen])
        if table := model.declaration.timeline.table(name):
            labels = timing.rows_in_reach(model, table, line, process, observation)
            model = _off_the_bound(model, name, list(labels), default)
        elif axes:
            most = timing.MAX_FILTERED_ROWS if is_random(model) else timing.MAX_ROWS
            positions = group_entries.all_positions(axes, name, most) if listed else [chosen]
            labels = {k: group_entries.labels_at(axes, k or 0) for k in positions}
        group = name if chosen is None else f"{name}[{labels[chosen] or chosen}]"
        for position, row in labels.items():
            limits = ranges.get(Named(name, position), default)
            entry = FreeNumber(group, name, position, *limits, row, name in times, name in movers)
            keys = Named(name, position), Named(name, None)
            entry = entry._replace(prior=next((priors[k][1] for k in keys if k in priors), None))
            entry = _within_prior(model, entry, is_given=any(key in ranges for key in keys))
            limits = entry.lower, entry.upper
            if any(entry.name == other.name for other in entries):
                raise InputError(f"[fit] estimate: '{entry.name}' is listed twice.")
            value = _current(model, entry)
            closed = math.isfinite(entry.upper - entry.lower) and value in limits
            if not (entry.lower < value < entry.upper or closed):
                first, lower, upper = (entry.shown(x, model.calendar) for x in (value, *limits))
                raise InputError(
                    f"[fit]: '{entry.name}' starts at {first}, which is not inside its range, "
                    f"{lower} to {upper}. Start it from a guess inside, or give it other [fit] "
                    "bounds."
                )
            entries.append(entry)
            size = float(np.abs(model.arrays[name]).max()) if table else abs(value)
            span = float(line.stops[-1] - line.start)
            scales.append((span / TIME_STEPS if entry.is_time else size) or 1.0)
    return Coordinates(model, jnp.asarray(np.array(scales, model.dtype)), tuple(entries))
