"""What a model that carries its own policy costs and spends, over a horizon or in the long run."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy import optimize

from jaxepi.analysis.averages.request import Request
from jaxepi.analysis.long_run.means import with_belief
from jaxepi.backend.types import Key
from jaxepi.errors import InputError
from jaxepi.expr.graph import Expr
from jaxepi.model.model import Model
from jaxepi.policy.budget import place_of
from jaxepi.policy.charges import expressions_of, read_charge
from jaxepi.policy.constant.cost import settled_horizon
from jaxepi.policy.constant.lasting import long_run_means, read_cost
from jaxepi.policy.feedback.rule import Arrays, Readings, with_arrays
from jaxepi.policy.interval_integrals import Totals
from jaxepi.policy.risk import estimate
from jaxepi.policy.scheduled.cost import ScheduleCost
from jaxepi.solve.equations import faults

# The cost, and by how much each budget is exceeded, as a share of it.
Measured = tuple[float, np.ndarray]


class Trial(NamedTuple):
    """A simulation of one model, whose arrays can be changed without compiling it again."""

    problem: ScheduleCost
    # What the horizon is given in each interval.
    values: dict[str, Array]

    def having(self, arrays: Arrays) -> "Trial":
        model = with_arrays(self.problem.horizon.model, arrays)
        return self._replace(problem=self.problem.but(model=model))

    def run(self, key: Key | None = None) -> Totals:
        problem = self.problem
        return problem.horizon.run(self.values, problem.key if key is None else key, problem.paths)

    def measure(self) -> Measured:
        """On one fixed sample. A model that fails costs infinitely much."""
        cost, excess = jax.device_get(self.problem.judge(self.run()))
        return float(np.nan_to_num(cost, nan=np.inf)), np.nan_to_num(excess, nan=1.0)

    def readings(self) -> Float[Readings, "paths times inputs"]:
        """What the horizon watches, on the fixed sample."""
        totals, horizon = self.run(), self.problem.horizon
        if (codes := np.asarray(totals.status)).any():
            cause = faults.describe(horizon.model.declaration, int(codes[codes != 0][0]))
            raise InputError(f"under the rule, {cause}. Narrow the bounds.")
        return np.asarray(totals.course, float)[:, int(horizon.settles) :, -len(horizon.watched) :]


class Outcome(NamedTuple):
    """The cost and then what each budget limits, on fresh paths."""

    means: Float[np.ndarray, " charges"]
    stderrs: Float[np.ndarray, " charges"]
    # The cost on each path, if other policies meet the same ones.
    costs: Float[np.ndarray, " paths"] | None = None


@dataclasses.dataclass(frozen=True)
class Goal:
    """The cost and the budgets, for any model that follows from the declared one."""

    cost: object
    budget: Mapping[str, float]
    # It gives the horizon's times, the limits and the size of a sample.
    pattern: ScheduleCost
    # For the paths that no search has seen.
    judging: Array

    @property
    def is_long_run(self) -> bool:
        return self.pattern.horizon.settles

    def _lasting(self, model: Model) -> tuple[Model, list[Expr]]:
        charges = [read_cost(model, self.cost)]
        charges += [read_cost(model, text, place_of(text)) for text in self.budget]
        return with_belief(model, charges), charges

    def trial(self, model: Model, watched: Sequence[Expr] = ()) -> Trial:
        old, watched = self.pattern.horizon, tuple(map(model.declaration.expand, watched))
        if self.is_long_run:
            horizon, values = settled_horizon(*self._lasting(model), old.until, old.dt)
        else:
            limited = (read_charge(model, text, place_of(text), ()) for text in self.budget)
            charges = read_charge(model, self.cost, "cost", ()), *limited
            model = with_belief(model, expressions_of(model, charges))
            horizon, values = dataclasses.replace(old, model=model, charges=charges), {}
        horizon = dataclasses.replace(horizon, watched=watched, keeps_course=bool(watched))
        return Trial(dataclasses.replace(self.pattern, horizon=horizon), values)

    def outcome(self, trial: Trial) -> Outcome:
        problem = trial.problem
        if self.is_long_run:
            request = Request(self.judging, None, None, None, None, None)
            names = "the cost", *map(place_of, self.budget)
            means = long_run_means(*self._lasting(problem.horizon.model), names, request)
            return Outcome(*map(np.asarray, means))
        totals = np.asarray(problem.sample(trial.values, self.judging))
        levels = [problem.level, *[None] * len(self.budget)]
        pairs = [estimate(*own, problem.period) for own in zip(totals.T, levels, strict=True)]
        means, stderrs = np.array(pairs).T
        return Outcome(means, stderrs, totals[:, 0] if problem.level is None else None)


def least_cost(measure: Callable[[np.ndarray], Measured], starts: np.ndarray) -> np.ndarray:
    """The cheapest point of the unit box that keeps the budgets, found without gradients."""
    seen: dict[bytes, Measured] = {}

    def at(point: np.ndarray) -> Measured:
        if (mark := point.tobytes()) not in seen:
            seen[mark] = measure(np.clip(point, 0, 1))
        return seen[mark]

    unit = min(abs(at(start)[0]) for start in starts) or 1.0

    def merit(point: np.ndarray) -> float:
        return at(point)[0] / unit + 3 * np.maximum(at(point)[1], 0).sum()

    first = min(starts, key=merit)
    kept = optimize.NonlinearConstraint(lambda point: at(point)[1], -np.inf, 0)
    radii = {"initial_tr_radius": 0.15, "final_tr_radius": 2e-3}
    ended = optimize.minimize(
        lambda point: at(point)[0] / unit,
        first,
        method="COBYQA",
        bounds=[(0, 1)] * len(first),
        constraints=[kept] if at(first)[1].size else [],
        options=radii | {"maxfev": 20 * len(first), "feasibility_tol": 1e-3},
    )
    return min(np.clip(ended.x, 0, 1), first, key=merit)
