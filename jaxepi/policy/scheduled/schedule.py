"""`schedule`: controls that change in steps over a finite horizon."""

import dataclasses
import math
import warnings
from collections.abc import Collection, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxepi.analysis.long_run.means import with_belief
from jaxepi.backend.placement import pinned
from jaxepi.backend.tracers import is_concrete, is_eager
from jaxepi.backend.types import Numeric
from jaxepi.errors import AccuracyWarning, InputError
from jaxepi.expr.symbols import Kind
from jaxepi.model.draws import GivenDraws, draw_count, read_draws
from jaxepi.model.features import (
    GROUPED,
    JITTER,
    SHAKEN,
    Feature,
    declares_randomness,
    features,
    is_random,
    require,
    without_idle_noise,
)
from jaxepi.model.model import Model
from jaxepi.model.parts.calendar import Date, without_dates
from jaxepi.model.read_entry import as_count, as_number, located
from jaxepi.optim.constrained import Settings, Standings, search, survey, without_derivatives
from jaxepi.optim.minimise import minimise, sharpest
from jaxepi.optim.poll import Reach
from jaxepi.optim.ridges import along_ridges
from jaxepi.policy import checks, differences
from jaxepi.policy.budget import check_budget, place_of, read_budget, units_of
from jaxepi.policy.charges import Charge, expressions_of, read_charge
from jaxepi.policy.controls import (
    Controls,
    check_effects,
    names_in,
    only_initial,
    read_controls,
    sets_switching,
    timing_names,
)
from jaxepi.policy.interval_integrals import Horizon
from jaxepi.policy.per_group import PerGroup, replaced
from jaxepi.policy.ramps import is_rough
from jaxepi.policy.risk import estimate
from jaxepi.policy.scheduled.cost import ScheduleCost
from jaxepi.policy.scheduled.result import Schedule
from jaxepi.policy.scheduled.timing import saying_when
from jaxepi.solve import request_checks
from jaxepi.solve.counts import request as count_request
from jaxepi.solve.equations import faults
from jaxepi.solve.step_size import choose_step

SUPPORTED = (
    Feature.NOISE
    | SHAKEN
    | GROUPED
    | Feature.SWITCHING
    | Feature.HIDDEN
    | Feature.BELIEF
    | Feature.SPACE
    | Feature.TIME
    | Feature.TABLES
    | Feature.TRIGGERS
    | Feature.EVENTS
    | Feature.RANDOM_EVENTS
    | Feature.COUNTS
)
MAX_VALUES = 10_000
_LEAST_IN_TAIL = 32
# With so few values to choose, each is worth a look over its whole range.
_FEW = 4
# The points that are tried for starts, if a control says when.
_SCREENED = 64
# The error of the time step that a cost may have, as a share of it; and how often it is cut to 1/4.
_STEP_ERROR, _REFINEMENTS = 1e-3, 3


def schedule(
    model: Model,
    *,
    controls: Mapping[str, Sequence[float | Date | str]],
    cost: object,
    until: float | Date | str,
    intervals: int = 20,
    budget: Mapping[str, float] | None = None,
    cvar: float | None = None,
    per_regime: Sequence[str] = (),
    per_group: PerGroup | None = None,
    key: Array | None = None,
    paths: int | None = None,
    dt: Numeric | None = None,
    optimizer: optax.GradientTransformation | None = None,
    starts: int = 4,
    steps: int = 200,
    tolerance: float | None = None,
    draws: GivenDraws | None = None,
) -> Schedule:
    """The piecewise-constant controls with the least total cost from time 0 to `until`.

    The search keeps one sample of paths. The result is measured on eight times as many new ones.

    Args:
        model: Any declared model, which starts from its initial state.
        controls: The bounds of each parameter that may be chosen, as in `{"p": [0, 2]}`. They
            may be dates. A control that says when, such as a date, a length or the level of a
            trigger, has one value for the whole horizon. So has one that sets only the start.
        cost: An expression: the cost per unit of time (and of space, if there is any). If it has
            an output of one number, as in "deaths + 0.1 * H", the terms that change along a path
            are added up over time, and the others count once.
        until: The end of the horizon: a time or a date.
        intervals: The number of equal intervals, each with its own values of the controls.
        budget: Limits on the expected totals of flows, or of formulas that are read as `cost` is:
            `{"S -> V": 500, "hospital_peak": 800}`.
        cvar: A level such as 0.9: minimise the mean of the worst 10 % of outcomes instead.
        per_regime: Controls that take a value for each regime, in each interval.
        per_group: Controls that take a value for each group of an axis, or of a list of axes, as
            in `{"p": "age"}`. Either bound of such a control may be a list or a table by label.
        key: A JAX random key; needed if the model has noise or switching.
        paths: The size of the search's sample: 256, or enough for 32 in the tail of `cvar`.
        dt: The longest time step; by default chosen from the model's rates at the bounds.
        optimizer: An Optax optimiser to explore with, in place of Adam.
        starts: The number of constant schedules to start from.
        steps: The most gradients for each start in each stage of the search.
        tolerance: A start stops when five steps gain less than this share of the cost.
        draws: By parameter, an array whose first axis is the draws, such as a fit's `draws`. The
            cost and the budgets are then taken over them, and a path has one.

    Returns:
        A `Schedule`. Each of its `controls` has the shape (intervals,), (intervals, regimes) or
        (intervals, *groups).

    Example:
        >>> model = jaxepi.Model(initial={"X": 1}, parameters={"u": 0}, flows={"X ->": "u * X"})
        >>> plan = jaxepi.schedule(
        ...     model, controls={"u": [0, 2]}, cost="X + u**2", until=2, intervals=2
        ... )
        >>> plan.controls["u"].round(1).tolist()
        [0.5, 0.1]
        >>> round(float(plan.cost_of({"u": 0})), 6)
        2.0
    """
    model, key = pinned((model, key))
    require(model, SUPPORTED, "schedule")
    model, base, chosen = read_controls(model, controls, per_regime, per_group)
    with located("until"):
        end = without_dates(until, model.calendar)
    until = as_number(end, "until" if end is until else f"until ({until})", positive=True)
    intervals = as_count(intervals, "intervals")
    if intervals * chosen.size > MAX_VALUES:
        raise InputError(
            f"intervals: that makes {intervals * chosen.size:,} values to choose; "
            f"the limit is {MAX_VALUES:,}. Use fewer."
        )
    budget = read_budget(model, budget)
    if cvar is not None and not 0 <= as_number(cvar, "cvar") < 1:
        raise InputError(f"cvar is a level from 0 to below 1, such as 0.9, not {cvar}.")
    charges, held = _read_charges(base, chosen, cost, budget)
    read = expressions_of(base, charges)
    check_effects(base, chosen.names, read)
    if base.declaration.timeline.triggered:  # Noise of 0 must not cost a trigger its gradient.
        base = without_idle_noise(base, chosen.names)
    base = with_belief(base, read)
    corners = chosen.corners(base)
    for corner in corners:
        request_checks.check_timeline(corner, np.array([0, until]), read)
    obstacle = _without_gradient(base, charges)
    random = any(map(is_random, corners))
    root = request_checks.checked_key(
        corners[1], request_checks.checked_key(base, key) if random else key
    )
    drawn = read_draws(base, draws, without=chosen.names)
    period, usual = (
        draw_count(drawn) if drawn else 0,
        max(256, round(_LEAST_IN_TAIL / (1 - (cvar or 0)))),
    )
    usual = period * math.ceil(usual / period) if drawn else usual
    paths = as_count(usual if paths is None else paths, "paths", 2) if random else period or 1
    if not (fixed_step := dt is not None):
        dt = jnp.minimum(*(choose_step(m, 0.0, until) for m in corners)) / (1 if random else 4)
    each = request_checks.checked_steps(corners[1], np.full(intervals, until / intervals), dt)
    for corner in corners:
        count_request.check_events(corner, np.array([0, until]), 8 * paths)
    count_request.warn_of_rounding(model)
    request_checks.check_output(base, 8 * paths, intervals, intervals, len(charges), base.dtype)

    def array(value: Numeric | Sequence[float]) -> Array:
        return jnp.asarray(
            np.asarray(value, base.dtype) if is_concrete(value) else value, base.dtype
        )

    searching, stepping, calibrating, judging = jax.random.split(root, 4)
    problem = ScheduleCost(
        Horizon(
            base,
            array(until),
            array(dt),
            charges,
            intervals,
            request_checks.checkpoints(base, each),
            draws=drawn,
        ),
        chosen,
        searching,
        limits=array([*budget.values()]),
        units=array(units_of(budget)),
        level=array(cvar) if cvar and paths > 1 else None,
        paths=paths,
        held=held,
        by_differences=obstacle is not None,
    )
    if not (fixed_step or is_rough(base, read)):
        problem = dataclasses.replace(problem, horizon=problem.horizon.adapting())
    if obstacle:
        differences.check_size(obstacle, problem.size, "Use fewer intervals.")
    precise = base.dtype == jnp.float64 and not random
    tolerance = checks.read_tolerance(tolerance, 1e-7 if precise else 1e-4)
    noisy = sets_switching(base, chosen) or base.declaration.counts is not None
    wide = is_rough(base, read) or problem.size <= _FEW
    settings = Settings(
        optimizer,
        as_count(steps, "steps"),
        tolerance,
        slack=1e-2 if noisy else max(min(tolerance * 10, 1e-3 if random else 1e-4), 1e-6),
        key=stepping if noisy else None,
        task="scheduling",
        reach=Reach(int(wide) + int(wide and not random)),
    )
    points = problem.constant(chosen.starts(as_count(starts, "starts"), model))
    standings = survey(problem, points)
    named = cost if charges[0].outputs else charges[0].running
    checks.check_finite(standings, named, lambda point: _failure(problem, point))
    check_budget(standings, budget, "schedule", searched=False)
    typical = jnp.median(jnp.abs(standings.costs))
    if held:
        standings = survey(problem, _screened(problem, points, model))
    standings, resolved = _minimised(problem, standings, settings), True
    if not random and not standings.interrupted:
        problem, standings, resolved = _resolved(problem, standings, settings, fixed_step, typical)
    if budget and random and not standings.interrupted:
        standings = _recalibrated(without_derivatives(problem), standings, settings, calibrating)
    check_budget(standings, budget, "schedule", searched=True)
    checks.warn_unless_converged(standings.converged, standings.interrupted)
    if is_concrete(resolved) and not resolved:
        warnings.warn(
            "the cost changes with the step. Give a smaller dt.", AccuracyWarning, stacklevel=2
        )

    values = problem.values(standings.point)
    if held and is_concrete((base, values)):
        first = {name: np.asarray(value)[0] for name, value in values.items()}
        best = chosen.describe(first)
        with located(f"controls: narrow the bounds, since at the best ones, {best}"):
            replaced(base, first, chosen.per_group)
    totals = problem.sample(values, judging)
    idle, idle_values = _doing_nothing(problem, model, chosen, cost)
    spent = {
        text: estimate(totals[:, k + 1], None, problem.period) for k, text in enumerate(budget)
    }
    return Schedule(
        array(np.linspace(0, until, intervals + 1)),
        values,
        *estimate(totals[:, 0], problem.level, problem.period),
        *estimate(idle.sample(idle_values, judging)[:, 0], problem.level, problem.period),
        spent={text: pair[0] for text, pair in spent.items()},
        spent_stderr={text: pair[1] for text, pair in spent.items()},
        converged=standings.converged & resolved,
        interrupted=bool(standings.interrupted),
        _problem=dataclasses.replace(problem, key=judging),
        _idle=(idle.horizon, idle_values),
    )


def _read_charges(
    model: Model, controls: Controls, cost: object, budget: Mapping[str, float]
) -> tuple[tuple[Charge, ...], tuple[str, ...]]:
    """The cost and what each budget limits; and the controls that are held at one value."""
    at_start = only_initial(model).intersection(controls.names)

    def read(stepwise: Collection[str]) -> tuple[Charge, ...]:
        # Doses that are given before the start are given once.
        limited = (read_charge(model, t, place_of(t), stepwise, at_start) for t in budget)
        return read_charge(model, cost, "cost", stepwise), *limited

    when, timing = saying_when(model, expressions_of(model, read(()))), timing_names(model)
    for name, shape in zip(controls.names, controls.shapes, strict=True):
        if shape and name in timing:
            raise InputError(f"per_regime: '{name}' is a time, which is the same in all regimes.")
    stepwise = set(controls.names) - when - at_start
    charges = read(stepwise)
    for text, (running, *_) in zip(budget, charges[1:], strict=True):
        used = names_in([running])
        if used & stepwise or model.declaration.varies_with(Kind.CHANGING, running):
            continue
        if used & timing.intersection(controls.names):
            raise InputError(
                f'budget: "{text}" never changes, and would be added up over the whole horizon. To '
                f'limit it itself, declare limited = {{ final = "{text}" }} in [outputs], and give '
                "that the budget."
            )
    return charges, tuple(name for name in controls.names if name not in stepwise)


def _without_gradient(model: Model, charges: Sequence[Charge]) -> str | None:
    """What has no right derivative on a single path, if anything."""
    triggered = model.declaration.timeline.triggered
    if model.declaration.counts:
        return differences.WHOLE_PEOPLE
    if triggered and features(model) & JITTER:
        return f"under noise, {triggered[0].place}, which the state switches,"
    times = [o.name for charge in charges for o in charge.outputs if o.kind == "peak_time"]
    if times and declares_randomness(model):
        return f"on random paths, the time of a peak ('{times[0]}')"
    return None


def _screened(problem: ScheduleCost, starts: np.ndarray, model: Model) -> Array:
    """`starts`, with the best of many points in place of the first half.

    A date that comes too early or too late has no slope to follow.
    """
    tried = survey(problem, problem.constant(problem.controls.starts(_SCREENED, model)))
    excess = jnp.maximum(tried.excess, 0).sum(axis=1) + 0 * tried.costs
    best = jnp.lexsort((tried.costs, excess))[: min((len(starts) + 1) // 2, _SCREENED)]
    return jnp.asarray(starts).at[: len(best)].set(tried.points[best])


def _minimised(
    problem: ScheduleCost, standings: Standings, settings: Settings, *, explore: bool = True
) -> Standings:
    """`minimise`, unless the peak of a single path gives the cost ridges on which that stalls."""
    if problem.paths > 1 or not problem.horizon.readout.peaks or problem.size == 1:
        return minimise(problem, standings, settings, explore=explore)
    problem, standings = without_derivatives((problem, standings))
    if not is_eager((problem, standings)):
        ended = minimise(problem, standings, settings, explore=explore)
        return ended._replace(settled=ended.settled & False)
    if settings.optimizer is not None or sharpest(problem) is not problem:
        standings = minimise(problem, standings, settings, explore=explore)
    return (
        standings if standings.interrupted else along_ridges(sharpest(problem), standings, settings)
    )


def _resolved(
    problem: ScheduleCost,
    standings: Standings,
    settings: Settings,
    fixed_step: bool,
    typical: Array,
) -> tuple[ScheduleCost, Standings, Array]:
    """Without noise: search again with a shorter step, until a far shorter one agrees."""
    # Time spent beyond a jump is counted in whole steps, so its measure needs short ones.
    jumps, left = sharpest(problem) is not problem, 0 if fixed_step else _REFINEMENTS
    while True:
        finer = problem.but(dt=problem.horizon.dt / (64 if jumps else 2))
        cost, excess = without_derivatives(finer).measure(standings.point, None)
        # A cost may be near 0, so it is also judged against the `typical` one of the starts.
        size = jnp.maximum(jnp.abs(cost), _STEP_ERROR * typical)
        resolved = jnp.abs(cost - standings.costs[standings.best]) <= _STEP_ERROR * size
        resolved &= (excess <= jnp.maximum(standings.excess[standings.best], 0) + _STEP_ERROR).all()
        if not is_concrete(resolved) or resolved or not left or standings.interrupted:
            break
        problem, left = problem.but(dt=problem.horizon.dt / 4), left - 1
        standings = _minimised(problem, standings, settings, explore=False)
    return finer if jumps else problem, standings, resolved


def _recalibrated(
    problem: ScheduleCost, standings: Standings, settings: Settings, key: Array
) -> Standings:
    """Search again, with the budget corrected for the luck of the search's own sample."""
    spent = problem.sample(problem.values(standings.point), key)[:, 1:].mean(axis=0)
    seen = problem.limits + problem.units * standings.excess[standings.best]
    problem = dataclasses.replace(problem, limits=problem.limits + seen - spent)
    return search(sharpest(problem), standings, settings, explore=False)


def _doing_nothing(
    problem: ScheduleCost, model: Model, controls: Controls, cost: object
) -> tuple[ScheduleCost, dict[str, Array]]:
    """The model as it was declared; in the shape of a schedule if possible, to compile once."""
    horizon, own = problem.horizon, controls.declared(model)
    if own is not None:
        return problem, {
            n: jnp.broadcast_to(v, (horizon.intervals, *v.shape)) for n, v in own.items()
        }
    charges = (read_charge(model, cost, "cost", set(controls.names) - set(problem.held)),)
    horizon = dataclasses.replace(
        horizon, model=with_belief(model, expressions_of(model, charges)), charges=charges
    )
    return dataclasses.replace(problem, horizon=horizon), {}


def _failure(problem: ScheduleCost, point: np.ndarray) -> str:
    values = problem.values(point)
    where = problem.controls.describe({name: value[0] for name, value in values.items()})
    codes = np.asarray(problem.horizon.run(values, problem.key, problem.paths).status)
    if codes.any():
        cause = faults.describe(problem.horizon.model.declaration, int(codes[codes != 0][0]))
        raise InputError(f"the cost is not finite at {where}: {cause}. Narrow the bounds.")
    return where
