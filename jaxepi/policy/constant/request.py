"""What `optimize` and `eliminate` share: reading the request, and reporting on a policy."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float

from jaxepi.analysis.averages.request import Request, check_method, checked_request
from jaxepi.analysis.long_run.exact import comes_to_rest, is_wanted, is_worst_when_rare
from jaxepi.analysis.long_run.means import (
    METHODS,
    check_stationary,
    with_belief,
)
from jaxepi.analysis.long_run.start import first_plan
from jaxepi.analysis.threshold.choose_method import finite_threshold
from jaxepi.analysis.threshold.result import Threshold
from jaxepi.backend.tracers import is_concrete
from jaxepi.backend.types import AnyArray
from jaxepi.errors import AccuracyWarning, InputError
from jaxepi.expr.algebra import vanishes
from jaxepi.expr.graph import Expr
from jaxepi.model.draws import Draws, draw_count, with_draw
from jaxepi.model.features import (
    GROUPED,
    SHAKEN,
    Feature,
    declares_randomness,
    require,
    without_idle_noise,
)
from jaxepi.model.model import Model
from jaxepi.model.parts.counts import BINOMIAL
from jaxepi.model.read_entry import as_count
from jaxepi.numerics.cluster_error import stderr_of_mean
from jaxepi.optim.constrained import (
    Settings,
    Standings,
    finalists,
    search,
    survey,
    without_derivatives,
)
from jaxepi.optim.minimise import sharpest
from jaxepi.optim.poll import Reach
from jaxepi.policy import checks, differences
from jaxepi.policy.budget import check_budget, place_of, read_budget, units_of
from jaxepi.policy.constant.cost import Limit, LongRunCost, Route, exact_route
from jaxepi.policy.constant.initial_states import (
    forgets_outbreaks,
    started,
    with_seeding,
    without_tallies,
)
from jaxepi.policy.constant.lasting import HORIZON, in_the_long_run, long_run_means, read_cost
from jaxepi.policy.constant.result import Policy
from jaxepi.policy.controls import (
    Controls,
    check_effects,
    names_in,
    read_controls,
    sets_switching,
    timing_names,
    with_values,
)
from jaxepi.policy.per_group import PerGroup, replaced
from jaxepi.policy.ramps import is_rough
from jaxepi.policy.threshold_function import Growth, choose_growth

_PATHS = 64
# A search of binomial steps explores with steps this many times as long as it refines with.
_ROUGHER = 10
_SUPPORTED = (
    Feature.NOISE
    | SHAKEN
    | GROUPED
    | Feature.SWITCHING
    | Feature.HIDDEN
    | Feature.BELIEF
    | Feature.TIME
    | Feature.TABLES
    | Feature.EVENTS
    | Feature.RANDOM_EVENTS
    | Feature.COUNTS
    | Feature.SPACE
)
# A budget counts as kept up to this share of it, and so many standard errors.
_OVERSPENT, _ERRORS = 0.01, 6
_CURES = {Feature.TRIGGERS: HORIZON}

# The cost and what each budget limits, and their standard errors.
Estimate = tuple[Float[Array, " charges"], Float[Array, " charges"]]


@dataclasses.dataclass(frozen=True)
class Task:
    """A checked request. `declared` is the user's model, and `model` has numbers as controls."""

    declared: Model
    model: Model
    controls: Controls
    text: object
    charges: tuple[Expr, ...]
    """The cost, and what each entry of `budget` limits."""
    budget: Mapping[str, float]
    method: str | None
    request: Request
    optimizer: optax.GradientTransformation | None
    start_count: int | None
    steps: int
    draws: Draws | None = None

    def key(self, use: int) -> Array:
        """0 is for the search's sample, 1 for its steps, 2 for comparisons, 3 for the report."""
        assert self.request.key is not None
        return jax.random.fold_in(self.request.key, use)

    def _problem(self, model: Model, route: Route, paths: int) -> LongRunCost:
        limits, units = (
            jnp.asarray(np.array(own, model.dtype))
            for own in ([*self.budget.values()], units_of(self.budget))
        )
        parts = model, self.controls, self.charges, limits, units, route, paths, self.key(0)
        return LongRunCost(*parts, draws=self.draws)

    def starts(self, problem: LongRunCost) -> np.ndarray:
        count = self.start_count or (8 if problem.simulates else 32)
        return self.controls.starts(count, self.declared)

    def settings(self, problem: LongRunCost, name: str) -> Settings:
        precise = self.model.dtype == jnp.float64
        tolerance, slack = (1e-12, 1e-8) if precise else (1e-6, 1e-5)
        noisy = problem.simulates and sets_switching(self.model, self.controls)
        whole = problem.route == "monte-carlo" and self.model.declaration.counts is not None
        noisy |= whole and bool(self.budget)
        if problem.simulates:
            sampled = problem.limit is not None and problem.limit.growth.samples
            tolerance, slack = 1e-4, (1e-2 if noisy else 1e-3 if sampled else 1e-5)
        tolerance = checks.read_tolerance(self.request.tolerance, tolerance)
        key = self.key(1) if noisy or whole else None
        reach = Reach.AROUND if problem.simulates else Reach.EVERYWHERE
        if is_rough(self.model, self.charges) and not declares_randomness(self.model):
            reach = Reach.EVERYWHERE
        return Settings(self.optimizer, self.steps, tolerance, slack, key, name, reach)

    def exact(self, *, extinct: bool) -> LongRunCost | None:
        route = exact_route(self.model, self.charges, extinct=extinct)
        if route is None and self.method == "exact":
            raise InputError(
                "this model and cost have no exact long-run mean, which needs births and deaths, "
                "one bilinear infection, a cost that is linear in the compartments, and no rate "
                "that switches, in a model without groups. Leave the method out, to have the cost "
                "simulated."
            )
        if route is None or not is_wanted(self.model, self.method, self.request.until):
            return None
        problem = self._problem(self.model, route, 0)
        if route == "exact" and self.method is None and comes_to_rest(self.model, self.charges):
            costs = [problem.measure(point, None)[0] for point in self.starts(problem)]
            if is_concrete(costs) and not np.isfinite(costs).all():
                return None  # Some controls lead to a cycle, or to several equilibria.
        return problem

    def simulated(self, *, searched: bool = True) -> LongRunCost:
        """With the middle one of the steps and lengths that suit the starts."""
        # On a path of fixed length, the number of cycles jumps with their period.
        periods = timing_names(self.model, ["every"]).intersection(self.controls.names)
        for name in sorted(periods) if searched else ():
            raise InputError(
                f"the period '{name}' cannot be a control of a long-run cost that is simulated. "
                f'Write the cost in parameters alone, such as "1 / {name}", for an elimination; '
                "or sweep the period, or choose a schedule."
            )
        if searched and self.model.declaration.counts:
            cure = "Choose them for continuous people, without [counts]."
            differences.check_size(differences.WHOLE_PEOPLE, self.controls.size, cure)
        paths = min(draw_count(self.draws), 2 * _PATHS) if self.draws else 1
        if declares_randomness(self.model):
            paths = self.request.paths or max(paths, _PATHS)
        problem = self._problem(with_seeding(self.model), "monte-carlo", paths)
        plans = [self.plan(problem, point) for point in self.controls.starts(5, self.declared)]
        dt, until = _middle([plan[:2] for plan in plans])
        shifts = [shift for *_, shift in plans if shift is not None]
        troughs = not is_concrete(shifts) or bool(np.any(shifts))
        if searched and self.model.declaration.counts == BINOMIAL and self.request.dt is None:
            dt *= _ROUGHER
        return problem.but(dt=dt, until=until if self.request.until else until / 2, troughs=troughs)

    def plan(self, problem: LongRunCost, point: AnyArray) -> tuple[Array, Array, Array | None]:
        model, request = (
            started(problem.at(point)),
            self.request._replace(paths=None, tolerance=None),
        )
        plan, shift = first_plan(
            without_derivatives(model), self.charges, request._replace(key=self.key(3))
        )
        return plan.dt, plan.until, shift

    def growth(self) -> Growth:
        corners = self.controls.corners(without_derivatives(self.model))
        return choose_growth(corners, self.key(0), None, self.request.paths or _PATHS)

    def limit(self, growth: Growth, margin: float) -> Limit:
        margin_, unit = (jnp.asarray(np.asarray(v, self.model.dtype)) for v in (margin, 1))
        return Limit(growth, margin_, unit, jnp.asarray(False), jnp.asarray(False))

    def survey(self, problem: LongRunCost) -> Standings:
        standings = survey(problem, self.starts(problem))
        checks.check_finite(
            standings,
            self.charges[0],
            lambda point: self.controls.describe(self.controls.values(point)),
        )
        check_budget(standings, self.budget, "policy", searched=False)
        return standings

    def estimate(self, problem: LongRunCost, model: Model, quick: bool, use: int = 3) -> Estimate:
        """From random numbers that the search has not seen."""
        if problem.route != "monte-carlo" and self.draws:
            return _over_draws(problem.drawn_means(model, self.draws))
        if problem.route != "monte-carlo":
            means = problem.means(model, problem.key)
            return means, lax.stop_gradient(0 * means)
        return self._long_run(model, self.charges, quick, use)

    def within_budget(
        self, problem: LongRunCost, standings: Standings, model: Model, settings: Settings
    ) -> tuple[LongRunCost, Standings]:
        """Search again, with the limits corrected for the search's few, short paths.

        `model` has the best controls, and the start from which they are judged.
        """
        if not self.budget or problem.route != "monte-carlo" or standings.interrupted:
            return problem, standings
        spent = self.estimate(problem, without_derivatives(model), False, 2)[0][1:]
        excess = standings.excess[standings.best, -len(self.budget) :]
        problem = problem.but(limits=2 * problem.limits + problem.units * excess - spent)
        standings = standings._replace(points=finalists(standings))
        return problem, search(sharpest(problem), standings, settings, explore=False)

    def keeps_budget(self, estimate: Estimate) -> Array | bool:
        spent, stderr = estimate
        limits = np.array([*self.budget.values()]) + _OVERSPENT * np.array(units_of(self.budget))
        return not self.budget or (spent[1:] <= limits + _ERRORS * stderr[1:]).all()

    def _long_run(
        self, model: Model, charges: Sequence[Expr], quick: bool, use: int = 3
    ) -> Estimate:
        if draws := self.draws:
            plain, count = dataclasses.replace(self, draws=None), draw_count(draws)
            numbers = range(min(count, _PATHS if declares_randomness(model) else 2 * _PATHS))
            # Counted from the end, they are not those that the search has seen.
            each = (with_draw(model, draws, count - 1 - k) for k in numbers)
            with warnings.catch_warnings():  # The error of one draw counts only in that of all.
                warnings.filterwarnings("ignore", ".* reached a standard error", AccuracyWarning)
                runs = [plain._long_run(m, charges, True, use + 4 * k) for k, m in enumerate(each)]
            means, errors = map(jnp.stack, zip(*runs, strict=True))
            mean, spread = _over_draws(means)
            return mean, jnp.maximum(spread, errors.mean(axis=0) / len(errors) ** 0.5)
        request = self.request._replace(key=self.key(use), paths=512 if quick else None)
        method = "monte-carlo" if self.method == "monte-carlo" else None
        names = "the cost", *map(place_of, self.budget)
        return long_run_means(model, charges, names, request, method)

    def baseline(self, problem: LongRunCost, quick: bool) -> Estimate:
        """The cost of the model as it was declared; NaN if it has none."""
        own, cost = self.controls.declared(self.declared), self.charges[:1]
        try:
            if own is None:
                return self._long_run(self.declared, [read_cost(self.declared, self.text)], quick)
            if problem.route == "monte-carlo":
                return self._long_run(started(with_values(problem.model, own)), cost, quick)
            if problem.route == "extinct":
                return self._long_run(with_values(self.model, own), cost, quick)
            return self.estimate(problem, with_values(self.model, own), quick)
        except InputError as error:
            warnings.warn(f"doing nothing has no cost: {error}", AccuracyWarning, stacklevel=4)
            unknown = jnp.full(1, jnp.nan, self.model.dtype)
            return unknown, unknown

    def threshold(self, growth: Growth | None, point: AnyArray, use: int) -> Threshold | None:
        if growth is None:
            return None
        model = self.controls.apply(self.model, point)
        return finite_threshold(model, key=self.key(use), method=growth.method)

    def report(
        self,
        problem: LongRunCost,
        growth: Growth | None,
        point: Array,
        estimate: Estimate,
        converged: Array,
        interrupted: bool,
        ended: Array | bool = False,
        binds: Array | bool = False,
    ) -> Policy:
        """The disease is known to go if it has `ended`; and only just, if λ ≤ 0 `binds`."""
        fades = always_fades(self.model) and forgets_outbreaks(self.model)
        values = self.controls.values(point)
        try:
            rate = self.threshold(growth, point, 3)
        except InputError:  # These controls leave no disease-free state.
            rate = None
        (mean, stderr), (baseline, baseline_stderr) = estimate, self.baseline(problem, interrupted)
        return Policy(
            values,
            cost=mean[0],
            stderr=stderr[0],
            baseline=baseline[0],
            baseline_stderr=baseline_stderr[0],
            spent=dict(zip(self.budget, mean[1:], strict=True)),
            spent_stderr=dict(zip(self.budget, stderr[1:], strict=True)),
            threshold=rate,
            on_threshold=jnp.asarray(binds),
            method="monte-carlo" if problem.route == "monte-carlo" else "exact",
            converged=converged,
            interrupted=interrupted,
            model=replaced(self.declared, values, self.controls.per_group),
            _problem=problem,
            _growth=growth,
            _point=point,
            _fades=not self.draws and (fades or (is_concrete(ended) and bool(ended))),
        )


def _over_draws(means: Float[Array, "draws charges"]) -> Estimate:
    return means.mean(axis=0), lax.stop_gradient(stderr_of_mean(means.T))


def always_fades(model: Model) -> bool:
    """Whether the form of the flows shows that λ < 0 ends even a large outbreak."""
    return not (model.declaration.timeline.events or model.declaration.axes) and is_worst_when_rare(
        model
    )


@jax.jit
def _middle(plans: list[tuple[Array, Array]]) -> list[Array]:
    return [jnp.median(jnp.stack(column)) for column in zip(*plans, strict=True)]


def read_task(
    declared: Model,
    controls: Mapping[str, Sequence[float]],
    cost: object,
    budget: Mapping[str, float] | None,
    per_regime: Sequence[str],
    per_group: PerGroup | None,
    method: str | None,
    request: Request,
    optimizer: optax.GradientTransformation | None,
    starts: int | None,
    steps: int,
) -> Task:
    require(declared, _SUPPORTED, "a long-run cost", _CURES)
    declared, model, chosen = read_controls(declared, controls, per_regime, per_group)
    budget = read_budget(model, budget)
    exprs = read_cost(model, cost), *(read_cost(model, text, place_of(text)) for text in budget)
    check_method(method, METHODS)
    check_effects(model, chosen.names, exprs)
    model, exprs = in_the_long_run(model, chosen, exprs)
    _check_lasting(model, chosen, exprs)
    check_stationary(chosen.corners(model)[1], exprs, None)
    steps, starts = as_count(steps, "steps"), None if starts is None else as_count(starts, "starts")
    model = with_belief(without_idle_noise(model, chosen.names), exprs)
    request = checked_request(request)
    if request.until is None:
        model = without_tallies(model, exprs)
    return Task(
        declared, model, chosen, cost, exprs, budget, method, request, optimizer, starts, steps
    )


def _check_lasting(model: Model, controls: Controls, costs: Sequence[Expr]) -> None:
    """Refuse a control of nothing but the start, in a population that is wholly replaced."""
    names, declared = model.compartments, model.declaration
    born = any(flow.source is None and not vanishes(flow.rate, names) for flow in model.flows)
    if born and {flow.source for flow in model.flows if flow.target is None}.issuperset(names):
        later = model.rebuilt(dataclasses.replace(declared, initial=declared.noise), model.arrays)
        for name in names_in(declared.expanded.initial).intersection(controls.names):
            try:
                check_effects(later, [name], costs)
            except InputError:
                raise InputError(
                    f"'{name}' affects nothing in the long run: it sets only the initial state, "
                    "which births and deaths wipe out. Choose a schedule over a finite horizon."
                ) from None
