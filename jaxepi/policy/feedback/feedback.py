"""`feedback_policy`: controls as functions of the state, trained through the simulator."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float

from jaxepi.analysis.averages.request import Request
from jaxepi.analysis.long_run.start import first_plan
from jaxepi.backend.tracers import is_eager
from jaxepi.backend.types import Key
from jaxepi.errors import AccuracyWarning, InputError
from jaxepi.model.draws import GivenDraws
from jaxepi.model.features import JITTER, Feature, features, is_random, require
from jaxepi.model.model import Model
from jaxepi.model.parts.calendar import Date
from jaxepi.model.read_entry import as_count
from jaxepi.optim.optax_steps import usable
from jaxepi.policy.budget import read_budget, units_of
from jaxepi.policy.constant.cost import settled_horizon
from jaxepi.policy.constant.optimize import optimize
from jaxepi.policy.controls import Controls, read_controls
from jaxepi.policy.feedback.result import FeedbackPolicy, Rival, SimpleRule
from jaxepi.policy.feedback.rule import Rule, read_inputs, with_arrays
from jaxepi.policy.feedback.simple_rule import best_switch, watched_level
from jaxepi.policy.feedback.training import train
from jaxepi.policy.feedback.trial import Goal, Outcome, least_cost
from jaxepi.policy.risk import estimate
from jaxepi.policy.scheduled.cost import ScheduleCost
from jaxepi.policy.scheduled.schedule import SUPPORTED, schedule

_CURES = {
    Feature.COUNTS: "Train the rule for continuous people, with noise on a parameter.",
    Feature.SPACE: "Choose a schedule, or use allocate to spread a control over space.",
    Feature.TRIGGERS: "Under noise it has no gradient. Let the feedback take its place.",
}
MAX_WIDTH, _LONG_RUN_PATHS, _FEWEST_READINGS = 256, 64, 12
# A budget counts as kept up to this share of it, and so many standard errors.
_OVERSPENT, _ERRORS = 0.005, 3


class _OpenLoop(NamedTuple):
    """The best policy that does not respond, from which the training starts."""

    goal: Goal
    # Of shape (intervals,) for a schedule.
    controls: dict[str, ArrayLike]
    outcome: Outcome
    baseline: tuple[float, float]


def feedback_policy(
    model: Model,
    *,
    controls: Mapping[str, Sequence[float]],
    cost: object,
    feedback: Sequence[str] | str,
    until: float | Date | str | None = None,
    intervals: int | None = None,
    budget: Mapping[str, float] | None = None,
    cvar: float | None = None,
    key: Array | None = None,
    paths: int | None = None,
    dt: float | None = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int | None = None,
    width: int = 12,
    draws: GivenDraws | None = None,
) -> FeedbackPolicy:
    """The controls, as bounded functions of what is watched, with the least cost.

    The result also has the best constant, schedule and simple rule. It cannot be traced.

    Args:
        model: Any declared model of continuous people, without space.
        controls: The bounds of each parameter that may be chosen, as in `{"u": [0, 0.9]}`.
        cost: An expression: the cost per unit of time, as for `schedule`.
        feedback: What is watched: compartments, formulas such as "I / N", "t", "regime" or
            "belief". With groups, each is added up over them.
        until: The end of the horizon, a time or a date. Without it, the cost is the long-run mean.
        intervals: Those of the schedule that it is compared with: 20.
        budget: Limits on expected totals, or in the long run on means per unit of time.
        cvar: With `until`, a level such as 0.9: minimise the mean of the worst 10 % of outcomes.
        key: A JAX random key; by default that of seed 0.
        paths: The paths in a step of the training: as for `schedule`, or 64 in the long run.
        dt: The longest time step; by default chosen from the model's rates at the bounds.
        optimizer: An Optax optimiser, in place of Adam with a falling rate.
        steps: The number of its steps. By default 150, and more until the cost has settled.
        width: The hidden units in the network of each control.
        draws: With `until`, draws of the parameters, as for `schedule`.

    Returns:
        A `FeedbackPolicy`, whose `model` follows the rule and works with every other function.

    Example:
        >>> model = jaxepi.Model(
        ...     initial={"X": 1}, parameters={"u": 0}, flows={"X ->": "u * X"}, noise={"X": 0.5}
        ... )
        >>> best = jaxepi.feedback_policy(
        ...     model, controls={"u": [0, 2]}, cost="X + u**2", feedback=["X", "t"], until=2
        ... )
        >>> best.cost < best.schedule.cost < best.constant.cost
        True
        >>> little, much = best.controls_at({"X": [0.3, 2], "t": 0.5})["u"]
        >>> bool(little < much)
        True
    """
    supported = SUPPORTED & ~(Feature.COUNTS | Feature.SPACE)
    require(model, supported, "a feedback policy", _CURES)
    if features(model) & JITTER:
        require(model, supported & ~Feature.TRIGGERS, "a feedback policy", _CURES)
    if not is_eager((model, key)):
        raise InputError("feedback_policy cannot be traced. Its result's model can.")
    _, base, chosen = read_controls(model, controls, (), None)
    if (width := as_count(width, "width")) > MAX_WIDTH:
        raise InputError(f"width is {width:,}; the limit is {MAX_WIDTH}.")
    rule = Rule.of(base, read_inputs(base, feedback, chosen), chosen, width)
    ruled, budget = rule.attached(base), read_budget(model, budget)
    steps = None if steps is None else as_count(steps, "steps")
    optimizer = None if optimizer is None else usable(optimizer, jnp.zeros(2, model.dtype))
    keys = jax.random.split(jax.random.key(0) if key is None else key, 3)
    shared = {"controls": controls, "cost": cost, "budget": budget, "key": keys[0], "dt": dt}
    if until is not None:
        extra = {"until": until, "cvar": cvar, "paths": paths, "draws": draws}
        start = _best_schedule(
            model, shared | extra, 20 if intervals is None else intervals, keys[1]
        )
    else:
        unused = {
            "cvar": cvar,
            "intervals": intervals,
            "[draws]": draws,
            "t": rule.uses_time or None,
        }
        if name := next((name for name, own in unused.items() if own is not None), None):
            raise InputError(f"feedback: {name} has no meaning in the long run. Give `until`.")
        start = _best_constant(model, base, chosen, shared, paths, keys[1])
    return _trained(base, ruled, rule, start, keys[2], optimizer, steps)


def _best_schedule(model: Model, request: dict, intervals: int, key: Array) -> _OpenLoop:
    plan = schedule(model, **request, intervals=intervals, starts=2)
    if plan.interrupted:
        raise KeyboardInterrupt
    problem = plan._problem
    if plan.held:
        raise InputError(f"feedback: '{min(plan.held)}' says when, so it cannot respond.")
    totals = np.asarray(problem.sample(plan.controls, problem.key))
    outcome = Outcome(
        np.array([plan.cost, *plan.spent.values()]),
        np.array([plan.stderr, *plan.spent_stderr.values()]),
        totals[:, 0] if problem.level is None else None,
    )
    pieces = intervals * -(-_FEWEST_READINGS // intervals)
    pattern = dataclasses.replace(problem.but(intervals=pieces, is_adaptive=False), key=key)
    goal = Goal(request["cost"], request["budget"], pattern, problem.key)
    baseline = float(plan.baseline), float(plan.baseline_stderr)
    return _OpenLoop(goal, jax.device_get(plan.controls), outcome, baseline)


def _best_constant(
    model: Model, base: Model, chosen: Controls, request: dict, paths: int | None, key: Array
) -> _OpenLoop:
    best = optimize(model, **request)
    if best.interrupted:
        raise KeyboardInterrupt
    charges, (sampling, judging) = best._problem.charges, jax.random.split(key)
    settings = Request(sampling, None, None, None, request["dt"], None)
    # The model settles slowly near a threshold, where the best constant often lies.
    shares = (np.full(chosen.size, share, base.dtype) for share in (0.1, 0.5, 0.9))
    plans = [first_plan(chosen.apply(base, own), charges, settings)[0] for own in shares]
    until, dt = np.median([own.until for own in plans]), min(float(own.dt) for own in plans)
    until, dt, limits, units = (
        jnp.asarray(own, base.dtype)
        for own in (until, dt, [*request["budget"].values()], units_of(request["budget"]))
    )
    paths = as_count(_LONG_RUN_PATHS if paths is None else paths, "paths", 2)
    horizon = settled_horizon(base, charges, until, dt)[0]
    paths = paths if is_random(base) else 1
    pattern = ScheduleCost(horizon, chosen, sampling, until * limits, until * units, None, paths)
    goal = Goal(request["cost"], request["budget"], pattern, judging)
    outcome = Outcome(
        np.array([best.cost, *best.spent.values()]),
        np.array([best.stderr, *best.spent_stderr.values()]),
    )
    baseline = float(best.baseline), float(best.baseline_stderr)
    return _OpenLoop(goal, jax.device_get(best.controls), outcome, baseline)


def _rival(goal: Goal, controls: Mapping[str, ArrayLike], own: Outcome, best: Outcome) -> Rival:
    error = np.hypot(own.stderrs[0], best.stderrs[0])
    if own.costs is not None and best.costs is not None:  # On the same paths, much of it cancels.
        error = estimate(own.costs - best.costs, None, goal.pattern.period)[1]
    cost, stderr, least = float(own.means[0]), float(own.stderrs[0]), float(best.means[0])
    spent = dict(zip(goal.budget, own.means[1:].tolist(), strict=True))
    return Rival(dict(controls), cost, stderr, cost - least, float(error), spent)


def _shares(rule: Rule, controls: Mapping[str, ArrayLike]) -> Float[np.ndarray, "times controls"]:
    columns = (
        (np.ravel(controls[n]) - low) / (high - low or 1) for n, _, low, high in rule.controls
    )
    return np.stack([*columns], axis=1)


def _trained(
    base: Model,
    ruled: Model,
    rule: Rule,
    start: _OpenLoop,
    key: Key,
    optimizer: optax.GradientTransformation | None,
    steps: int | None,
) -> FeedbackPolicy:
    goal, shares = start.goal, _shares(rule, start.controls)
    trial = goal.trial(ruled, [own.value for own in rule.inputs])
    constant, flat = start.controls, start.outcome
    level = shares[0]
    if not goal.is_long_run:
        guesses = np.array([shares.mean(axis=0), shares.mean(axis=0) / 2, 0 * level + 0.5])
        level = least_cost(lambda own: trial.having(rule.constant(own)).measure(), guesses)
        pairs = zip(rule.controls, level, strict=True)
        constant = {name: float(low + (high - low) * own) for (name, _, low, high), own in pairs}
        flat = goal.outcome(trial.having(rule.constant(level)))

    # Where the best constant ends the disease, only a weaker one shows the rule what it must meet.
    courses = trial.having(rule.constant(level / (1 + goal.is_long_run))).readings()
    readings, (paths, times, _) = courses.reshape(-1, len(rule.inputs)), courses.shape
    wanted = shares[np.arange(times) * len(shares) // times] if rule.uses_time else [level] * times
    trial = trial.having(rule.units(readings))
    first = rule.imitating(trial.problem.horizon.model, readings, np.tile(wanted, (paths, 1)))
    trained = train(rule, trial, first, key, optimizer, steps)
    arrays = rule.units(readings) | rule.arrays(trained.weights, first[1])
    trial, model = trial.having(arrays), with_arrays(ruled, arrays)
    best, readings = goal.outcome(trial), trial.readings().reshape(-1, len(rule.inputs))

    simple = None
    if (place := watched_level(rule, base)) is not None and not trained.interrupted:
        switch, own = best_switch(base, rule, place, goal, readings, rule.values(model, readings))
        rival = vars(_rival(goal, switch.resting, goal.outcome(own), best))
        levels = {name: getattr(switch, name) for name in ("watches", "start", "stop", "acting")}
        simple = SimpleRule(**rival, **levels, model=own.problem.horizon.model)
    planned = None if goal.is_long_run else _rival(goal, start.controls, start.outcome, best)
    policy = FeedbackPolicy(
        model,
        *map(float, (best.means[0], best.stderrs[0], *start.baseline)),
        spent=dict(zip(goal.budget, best.means[1:].tolist(), strict=True)),
        spent_stderr=dict(zip(goal.budget, best.stderrs[1:].tolist(), strict=True)),
        constant=_rival(goal, constant, flat, best),
        schedule=planned,
        simple=simple,
        converged=False,
        interrupted=trained.interrupted,
        _rule=rule,
        _readings=readings,
    )
    doubt = _doubt(policy, goal) or (None if trained.settled else "its cost was still falling")
    if doubt and not trained.interrupted:
        message = f"the training has not converged: {doubt}. Allow more steps."
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return dataclasses.replace(policy, converged=doubt is None)


def _doubt(policy: FeedbackPolicy, goal: Goal) -> str | None:
    """Why the rule cannot be the best, if that shows."""
    for (text, limit), unit in zip(goal.budget.items(), units_of(goal.budget), strict=True):
        if policy.spent[text] > limit + _OVERSPENT * unit + _ERRORS * policy.spent_stderr[text]:
            return f'it spends {policy.spent[text]:.5g} on "{text}", whose budget is {limit:g}'
    rivals = {"constant": policy.constant, "schedule": policy.schedule}
    for name, rival in rivals.items() if policy._rule.uses_time else [*rivals.items()][:1]:
        if rival and rival.loss < -_ERRORS * rival.loss_stderr - 0.01 * abs(policy.cost):
            return f"the best {name} is cheaper"
    return None
