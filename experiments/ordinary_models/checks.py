"""What is asked of jaxepi for one model, and how each answer is judged."""

import functools
import time
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

import jaxepi
from experiments.ordinary_models import reference
from experiments.ordinary_models.recipe import Recipe, Term
from experiments.ordinary_models.variants import VARIANTS
from jaxepi.solve.simulate import plan

AGREED, WARNED, REFUSED, SILENT, CRASHED = "agreed", "warned", "refused", "silent", "crashed"

# jaxepi promises a warning where its own step errs by 2 % of a compartment's peak.
STEP_ERROR = 0.02
# At order 2 a step that is 8 times shorter leaves 1/64 of that. Three times as much is allowed.
FINER, FINE_ERROR = 8, 1e-3
# An "exact" threshold is stated to rounding; this is the accuracy of the reference.
EXACT = 1e-5
# A cost is flat at its minimum, so a 2 % error in it must cost far less than that.
REGRET = 2e-3


class Comparison(NamedTuple):
    what: str
    computed: float
    expected: float
    tolerance: float

    @property
    def excess(self) -> float:
        """The error in tolerances."""
        return float(np.nan_to_num(abs(self.computed - self.expected) / self.tolerance, nan=np.inf))


class Outcome(NamedTuple):
    verdict: str
    detail: str
    seconds: float


def _doubt(reason: str) -> None:
    warnings.warn(reason, jaxepi.AccuracyWarning, stacklevel=2)


@jax.jit
def _simulated(model: jaxepi.Model, times: np.ndarray, dt: float) -> dict[str, jax.Array]:
    """With a traced step, so that all values and steps of a structure share one program."""
    run = jaxepi.simulate(model, times, dt=dt)
    return {name: run[name][0] for name in model.compartments}


def _paths(model: jaxepi.Model, times: np.ndarray, dt: float) -> dict[str, np.ndarray]:
    paths = jax.tree.map(np.asarray, _simulated(model, times, dt))
    if not np.isfinite(list(paths.values())).all():
        jaxepi.simulate(model, times, dt=dt)  # Outside `jit` a failure is raised.
    return paths


class Case:
    """One model, with the results that several checks use."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe

    @functools.cached_property
    def model(self) -> jaxepi.Model:
        return jaxepi.Model(**self.recipe.tables())

    @functools.cached_property
    def dt(self) -> float:
        """The step that jaxepi chooses, or the time between saved values if that is shorter."""
        return min(float(plan(self.model, self.recipe.times).dt), float(self.recipe.times[1]))

    @functools.cached_property
    def true_paths(self) -> dict[str, np.ndarray]:
        return reference.paths(self.recipe)

    @functools.cached_property
    def true_threshold(self) -> reference.Threshold:
        return reference.threshold(self.recipe)

    def peak(self, name: str) -> float:
        """The scale of a compartment: at least the first cases, and for a queue a day's service."""
        values = self.recipe.values
        served = [values[rate] for pool, rate in self.recipe.capacities.items() if name in pool]
        return max(self.true_paths[name].max(), values["I0"], *served)

    def compare(
        self, paths: dict[str, np.ndarray], expected: dict[str, np.ndarray], share: float
    ) -> Iterator[Comparison]:
        for name, values in expected.items():
            row = int(np.abs(paths[name] - values).argmax())
            what = f"{name}({self.recipe.times[row]:g})"
            yield Comparison(what, paths[name][row], values[row], share * self.peak(name))

    @property
    def policy(self) -> tuple[dict, Term]:
        """The arguments of `schedule`: when to lock down, or else how far to cut contacts."""
        price = float(f"{self.true_paths['I'].mean():.3g}")
        if "lockdown" in self.recipe.parts:
            controls = {"T": [0.0, self.recipe.until]}
            cost = Term(f"I + {price / 2} * (t > T)", lambda v: v.I + price / 2 * (v.t > v.T))
        else:
            controls = {"u": [0.0, 0.9]}
            cost = Term(f"I + {2 * price} * u**2", lambda v: v.I + 2 * price * v.u**2)
        return {"controls": controls, "cost": cost.text, "intervals": 1}, cost


def default_step(case: Case) -> Iterator[Comparison]:
    times = case.recipe.times
    errors = list(case.compare(_paths(case.model, times, case.dt), case.true_paths, STEP_ERROR))
    if any(error.excess > 1 for error in errors):
        # The check that `jaxepi simulate` makes.
        jaxepi.summarize(case.model, times, paths=1).step_error()
    yield from errors


def fine_step(case: Case) -> Iterator[Comparison]:
    times = case.recipe.times
    coarse = case.compare(_paths(case.model, times, case.dt), case.true_paths, STEP_ERROR)
    share = FINE_ERROR * max(1, *(error.excess for error in coarse))
    yield from case.compare(_paths(case.model, times, case.dt / FINER), case.true_paths, share)


def threshold(case: Case) -> Iterator[Comparison]:
    result, (growth, r0) = jaxepi.threshold(case.model), case.true_threshold
    if not result.converged:
        _doubt("not converged")
    slack = EXACT * max(abs(growth), case.recipe.values["gamma"]) + 4 * float(result.stderr)
    yield Comparison("λ", float(result.value), growth, slack)
    yield Comparison("R0", float(result.r0[0]), r0, 10 * EXACT * max(r0, 1))


def initial_growth(case: Case) -> Iterator[Comparison]:
    expected, values = reference.initial_growth(case.recipe), case.recipe.values
    # Whether the first cases count as susceptible changes the rate of infection by their share.
    emptier = reference.initial_growth(case.recipe.replace(u=values["I0"] / values["N0"]))
    slack = EXACT * values["gamma"] + 2 * abs(emptier - expected)
    computed = float(np.ravel(jaxepi.threshold(case.model).initial_growth)[0])
    yield Comparison("initial growth", computed, expected, slack)


@jax.jit
@jax.grad
def _slopes(model: jaxepi.Model, times: np.ndarray, dt: float) -> jax.Array:
    return jaxepi.simulate(model, times, dt=dt)["R"][0, -1]


def gradient(case: Case) -> Iterator[Comparison]:
    """Of the last R, in the rate of infection and in every date and capacity."""
    recipe = case.recipe
    slopes = _slopes(case.model, recipe.times, case.dt / FINER).parameters
    for name in sorted(recipe.values.keys() & {"beta", "T", "opens", "lasts", "doses", "beds"}):
        expected = reference.derivative(lambda r: reference.paths(r)["R"][-1], recipe, name)
        slack = STEP_ERROR * abs(expected) + FINE_ERROR * case.peak("R") / recipe.values[name]
        yield Comparison(f"dR/d{name}", float(slopes[name]), expected, slack)


def threshold_gradient(case: Case) -> Iterator[Comparison]:
    result, values = jaxepi.threshold(case.model), case.recipe.values
    for name in ("beta", "gamma"):
        expected = reference.derivative(lambda r: reference.threshold(r).growth, case.recipe, name)
        slack = 100 * EXACT * (abs(expected) + values["gamma"] / values[name])
        slack += 4 * float(result.gradient_stderr[name])
        yield Comparison(f"dλ/d{name}", float(result.gradient[name]), expected, slack)


def optimum(case: Case) -> Iterator[Comparison]:
    (policy, cost), recipe = case.policy, case.recipe
    result = jaxepi.schedule(case.model, until=recipe.until, **policy)
    if not result.converged:
        _doubt("not converged")
    ((name, bounds),) = policy["controls"].items()
    chosen = float(np.ravel(result.controls[name])[0])
    paid = reference.total_cost(recipe.replace(**{name: chosen}), cost.value)
    best, least = reference.least_cost(recipe, cost.value, name, bounds)
    what = f"the true cost of {name} = {chosen:.5g}, against {best:.5g},"
    yield Comparison(what, paid, min(least, paid), REGRET * least)
    yield Comparison("the cost", float(result.cost), paid, STEP_ERROR * paid)


def unchanged(variant: str, case: Case) -> Iterator[Comparison]:
    """jaxepi against itself: at one step the paths agree to rounding, and so do λ and R0."""
    tables, people, days, names = VARIANTS[variant](case.recipe)
    model, times, dt = jaxepi.Model(**tables), case.recipe.times, case.dt / FINER
    original, paths = _paths(case.model, times, dt), _paths(model, times / days, dt / days)
    paths = {name: people * paths[names.get(name, name)] for name in original}
    # An inflow and an outflow are stepped differently from a transfer.
    yield from case.compare(paths, original, FINE_ERROR if variant == "split" else EXACT)
    if case.recipe.dates:
        return
    before, after = jaxepi.threshold(case.model), jaxepi.threshold(model)
    slack = EXACT * case.recipe.values["gamma"] + 4 * float(before.stderr + after.stderr / days)
    yield Comparison("λ", float(after.value) / days, float(before.value), slack)
    # An R0 that is undefined in both has not changed; `threshold` judges whether it should be.
    old, new = (float(np.nan_to_num(result.r0[0], nan=-1)) for result in (before, after))
    yield Comparison("R0", new, old, 10 * EXACT * max(old, 1))


class Check(NamedTuple):
    """A check goes to this share of the structures, and to these of their draws."""

    run: Callable[[Case], Iterator[Comparison]]
    share: float = 1.0
    draws: slice = slice(None)
    # Whether it is for models with a date that does not repeat, or without; None for both.
    dated: bool | None = None


CHECKS = {
    "paths": Check(default_step),
    "fine-paths": Check(fine_step),
    "threshold": Check(threshold, dated=False),
    "threshold-after-dates": Check(threshold, dated=True),
    "initial-growth": Check(initial_growth, dated=False),
    "gradient": Check(gradient, 0.2),
    "threshold-gradient": Check(threshold_gradient, 0.15, dated=False),
    "optimum": Check(optimum, 0.1, slice(2)),
    "renamed": Check(functools.partial(unchanged, "renamed"), 0.1),
    "reordered": Check(functools.partial(unchanged, "reordered"), 0.1),
    "split": Check(functools.partial(unchanged, "split"), 0.1),
    "people": Check(functools.partial(unchanged, "people")),
    "time": Check(functools.partial(unchanged, "time"), 0.5, slice(2)),
}


def judge(check: str, case: Case) -> Outcome:
    """A wrong number is `WARNED` only if an `AccuracyWarning` or `converged` cast doubt on it."""
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            worst = max(CHECKS[check].run(case), key=lambda comparison: comparison.excess)
        except jaxepi.InputError as error:
            verdict, detail = REFUSED, str(error)
        except Exception as error:
            verdict, detail = CRASHED, repr(error)
        else:
            doubts = [str(w.message) for w in caught if w.category is jaxepi.AccuracyWarning]
            # That an outbreak comes first is news about the model, and excuses no wrong number.
            doubts = [doubt for doubt in doubts if "outbreak" not in doubt]
            verdict = AGREED if worst.excess <= 1 else WARNED if doubts else SILENT
            detail = (
                f"{worst.what} is {worst.computed:.7g} for {worst.expected:.7g}: "
                f"{worst.excess:.2g} tolerances" + "".join(f"; {doubt}" for doubt in doubts[:1])
            )
    return Outcome(verdict, detail, round(time.process_time() - began, 2))
