"""The best rule that can be announced: act above one level, and stop below another."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxepi.expr.graph import apply, symbol
from jaxepi.model.model import Model
from jaxepi.model.parts.interventions import read_intervention
from jaxepi.model.regime_views import unused_name
from jaxepi.policy.feedback.rule import Arrays, Input, Readings, Rule, with_arrays
from jaxepi.policy.feedback.trial import Goal, Trial, least_cost

# Under noise, levels that are any closer would switch at nearly every step.
_NEAREST = 0.9


class Switch(NamedTuple):
    watches: str
    start: float
    stop: float
    acting: dict[str, float]
    resting: dict[str, float]


def watched_level(rule: Rule, model: Model) -> int | None:
    """The first input that counts the infected, or else any people."""
    people = [k for k, own in enumerate(rule.inputs) if own.unit]
    infected = (k for k in people if rule.inputs[k].value.names.intersection(model.infected))
    is_free = model.declaration.timeline.changed.isdisjoint(name for name, *_ in rule.controls)
    return next(infected, people[0]) if people and is_free else None


def _switched(model: Model, level: Input, names: dict[str, str], arrays: Arrays) -> Model:
    acting = {name: symbol(own) for name, own in names.items() if name[0] != "#"}
    entry = {
        "start_when": apply("gt", level.value, symbol(names["#start"])),
        "stop_when": apply("lt", level.value, symbol(names["#stop"])),
        "set": acting,
    }
    timeline, name = model.declaration.timeline, "rule"
    while any(own.name == name for own in (*timeline.interventions, *timeline.events)):
        name += "_"
    added = (*timeline.interventions, read_intervention(name, entry, model.regimes))
    timeline = dataclasses.replace(timeline, interventions=added)
    declaration = dataclasses.replace(model.declaration, timeline=timeline)
    return with_arrays(model.rebuilt(declaration, model.arrays), arrays)


def best_switch(
    model: Model, rule: Rule, place: int, goal: Goal, readings: Readings, values: np.ndarray
) -> tuple[Switch, Trial]:
    """`model` has numbers as controls. The trained rule had these `values` at the `readings`."""
    level, levels = rule.inputs[place], readings[:, place]
    controls, _, lower, upper = map(np.array, zip(*rule.controls, strict=True))
    names = {"#start": "start_level", "#stop": "stop_level"} | {n: f"{n}_on" for n in controls}
    names = {str(key): unused_name(name, model) for key, name in names.items()}
    knee = 0.2 * levels.mean() or 1.0
    reach = np.log1p(levels.max() / knee) or 1.0

    def switch(point: np.ndarray) -> Switch:
        start = float(knee * np.expm1(reach * max(point[0], 1e-3)))
        acting, resting = (
            dict(zip(controls.tolist(), (lower + (upper - lower) * own).tolist(), strict=True))
            for own in point[2:].reshape(2, -1)
        )
        return Switch(level.name, start, _NEAREST * float(point[1]) * start, acting, resting)

    def arrays(point: np.ndarray) -> Arrays:
        own = switch(point)
        numbers = {"#start": own.start, "#stop": own.stop} | own.acting
        renamed = {names[key]: value for key, value in numbers.items()} | own.resting
        return {name: np.asarray(value) for name, value in renamed.items()}

    def guess(start: float) -> np.ndarray:
        shares, above = (values - lower) / np.where(upper > lower, upper - lower, 1), levels > start
        means = [shares[own if own.any() else ...].mean(axis=0) for own in (above, ~above)]
        return np.clip([np.log1p(start / knee) / reach, 0.8, *means[0], *means[1]], 0, 1)

    starts = np.array([guess(own) for own in np.quantile(levels, [0.1, 0.3, 0.5, 0.7, 0.9])])
    trial = goal.trial(_switched(model, level, names, arrays(starts[0])))
    point = least_cost(lambda point: trial.having(arrays(point)).measure(), starts)
    return switch(point), trial.having(arrays(point))
