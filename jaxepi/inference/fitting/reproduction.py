"""R0 and λ of a fitted model, without its interventions and during each, with intervals."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxepi.analysis.threshold.choose_method import finite_threshold
from jaxepi.analysis.threshold.next_generation import reproduction_numbers
from jaxepi.analysis.threshold.noise_as_rates import on_average
from jaxepi.errors import InputError
from jaxepi.expr.graph import ONE, ZERO, Expr, constant, fold, rebuild, substitute, symbol
from jaxepi.expr.symbols import TIME, Kind
from jaxepi.inference.search.coordinates import Coordinates
from jaxepi.inference.search.intervals import Z95, Estimate, covariance, summary
from jaxepi.inference.search.maximum import Optimum
from jaxepi.model.features import Feature, features
from jaxepi.model.model import Model
from jaxepi.model.parts.timeline import Timeline
from jaxepi.model.periodicity import frequencies
from jaxepi.numerics.chain_diagnostics import thinned

# How many of a posterior's draws R0 and λ are computed for.
_DRAWS = 1000


class Thresholds(NamedTuple):
    r0: Estimate | None
    growth: Estimate | None
    during: dict[str, Estimate]
    notes: list[str]


def _only(model: Model, intervention: str | None) -> Model:
    """The model without events, in which this intervention always holds and no other ever does."""
    declaration, timeline = model.declaration, model.declaration.timeline
    if not (timeline.interventions or timeline.events):
        return model
    # As one that the state switches, each is written out with a symbol that can be set.
    switched = tuple(
        dataclasses.replace(own, start=None, end=None, every=None, start_when=ONE, stop_when=None)
        for own in timeline.interventions
    )
    on = {own.switch: ONE if own.name == intervention else ZERO for own in switched}
    plain = Timeline(timeline.calendar, timeline.tables)
    declaration = dataclasses.replace(
        declaration, timeline=dataclasses.replace(plain, interventions=switched)
    ).expanded.mapped(lambda expr: substitute(expr, on))
    return model.rebuilt(dataclasses.replace(declaration, timeline=plain), model.arrays)


def _held_at(model: Model, time: float) -> Model:
    held = model.declaration.expanded.mapped(lambda e: substitute(e, {TIME: constant(time)}))
    return model.rebuilt(held, model.arrays)


def _model_at(coordinates: Coordinates, point: np.ndarray) -> Model:
    """If its tables are read only at fixed times, each reading is a plain parameter."""
    model = coordinates.model(point)
    declaration, scope = model.declaration, model.scope(xp=np)
    if not declaration.timeline.tables:
        return model
    readings, moving = {}, []

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "lookup" and (
            declaration.varies_with(Kind.CHANGING, node) or declaration.dimensions(node)
        ):
            moving.append(node)
        elif node.op == "lookup":
            name = readings.setdefault(node, f"reading {len(readings)}")
            return symbol(name)
        return rebuild(node, args)

    plain = declaration.expanded.mapped(lambda expr: fold(expr, visit))
    if moving:
        return model
    values = {n: v for n, v in model.arrays.items() if not declaration.timeline.table(n)}
    values |= {
        name: np.asarray(scope(node), model.dtype).squeeze() for node, name in readings.items()
    }
    return model.rebuilt(dataclasses.replace(plain, timeline=Timeline(model.calendar)), values)


def _spread(slopes: np.ndarray, optimum: Optimum) -> np.ndarray:
    """The delta method: each column's variance is slope · covariance · slope."""
    return np.sqrt(np.einsum("ia,ij,ja->a", slopes, covariance(optimum), slopes))


def _r0(coordinates: Coordinates, optimum: Optimum, value: Array | None = None) -> Estimate:
    def at(point: np.ndarray) -> np.ndarray:
        model = _model_at(coordinates, point)
        usual = model.rebuilt(on_average(model.declaration), model.arrays)
        return np.asarray(reproduction_numbers(usual, None), float)

    point, step = optimum.point, 1e-5 if coordinates.base.dtype == np.float64 else 1e-2
    r0 = at(point) if value is None else np.asarray(value, float)
    if optimum.draws is not None:
        # Under seasons `at` has only the mean rates, so it gives each draw's ratio to the median.
        middle = at(point)
        ratio = np.divide(r0, middle, out=np.ones_like(r0), where=middle > 0)
        each = ratio * np.array([at(draw) for draw in thinned(optimum.draws, _DRAWS)])
        return Estimate(**summary(each))  # pyright: ignore[reportArgumentType]
    slopes = [
        (at(point + shift) - at(point - shift)) / 2 / step for shift in step * np.eye(len(point))
    ]
    spreads = _spread(np.reshape(slopes, (len(point), len(r0))), optimum)
    with np.errstate(all="ignore"):
        factor = np.exp(Z95 * spreads / np.where(r0 > 0, r0, 1))
    return Estimate(r0, r0 / factor, r0 * factor, spreads)


def thresholds(coordinates: Coordinates, optimum: Optimum, key: Array, start: float) -> Thresholds:
    """Flows that change with time and do not repeat are held as they are when each begins."""
    model, timeline = coordinates.base, coordinates.base.declaration.timeline

    def version(intervention: str | None, time: float, *, hold: bool) -> tuple[Coordinates, bool]:
        own = _only(model, intervention)
        hold |= frequencies((flow.rate for flow in own.flows), own.compartments) is None
        return dataclasses.replace(coordinates, base=_held_at(own, time) if hold else own), hold

    plain, is_held = version(None, start, hold=False)
    try:
        try:
            at_maximum = finite_threshold(_model_at(plain, optimum.point), key=key)
        except InputError:  # Seasons may have no common period.
            plain, is_held = version(None, start, hold=True)
            at_maximum = finite_threshold(_model_at(plain, optimum.point), key=key)
    except InputError as error:
        return Thresholds(None, None, {}, [f"There is no threshold: {error}"])

    slopes = np.zeros((len(optimum.point), 1))
    for k, shift in enumerate(1e-3 * np.eye(len(optimum.point))):
        below, above = (_model_at(plain, optimum.point + s).arrays for s in (-shift, shift))
        for name in above:
            if (change := np.asarray(above[name], float) - np.asarray(below[name], float)).any():
                slopes[k] += np.sum(np.asarray(at_maximum.gradient[name], float) * change) / 2e-3
    value = float(at_maximum.value)
    spread = math.hypot(_spread(slopes, optimum)[0], float(at_maximum.stderr))
    growth = Estimate(value, value - Z95 * spread, value + Z95 * spread, spread)
    # A threshold that takes a simulation or a period's integration is too dear for every draw.
    is_quick = at_maximum.method == "exact" and Feature.TIME not in features(plain.base)
    if optimum.draws is not None and is_quick:
        models = (_model_at(plain, draw) for draw in thinned(optimum.draws, _DRAWS))
        each = np.array([float(finite_threshold(own).value) for own in models])
        growth = Estimate(**{field: own.item() for field, own in summary(each).items()})

    during, scope = {}, coordinates.model(optimum.point).scope(xp=np)
    for own in timeline.interventions:
        begins = max(float(scope(own.start).ravel()[0]), start) if own.start else start
        during[own.name] = _r0(version(own.name, begins, hold=is_held)[0], optimum)
    notes = [
        "The flows change with time, so R0 and λ are those of the rates at the start."
    ] * is_held
    if optimum.draws is not None and not is_quick:
        notes.append("λ is that of the medians, and its interval follows from its slopes there.")
    if left_out := [key for key in ("interventions", "events") if getattr(timeline, key)]:
        notes.append(
            f"R0 and λ are those without {' or '.join(left_out)}."
            + " R0 during an intervention is with that one alone, and with nobody yet immune."
            * bool(during)
        )
    return Thresholds(_r0(plain, optimum, at_maximum.r0), growth, during, notes)
