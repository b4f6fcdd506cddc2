"""The search for the least cost under a limit on λ, which `eliminate` and `optimize` share."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi.analysis.long_run.exact import comes_to_rest, means
from jaxepi.analysis.threshold.result import INTERVAL
from jaxepi.backend.tracers import is_concrete
from jaxepi.backend.types import AnyArray
from jaxepi.errors import InputError
from jaxepi.expr.graph import symbol, total
from jaxepi.optim.constrained import (
    Settings,
    Standings,
    finalists,
    search,
    survey,
    without_derivatives,
)
from jaxepi.optim.minimise import minimise, sharpest
from jaxepi.policy.budget import check_budget
from jaxepi.policy.constant.cost import LongRunCost
from jaxepi.policy.constant.initial_states import started
from jaxepi.policy.constant.request import Estimate, Task, always_fades

_NAME, _CALIBRATIONS, _PROBING_STEPS = "ending the disease", 4, 50
# A simulated λ is put on its limit to a quarter of its error, or this share of its typical size.
_FINEST = 1e-5
# A λ below this share of its typical size is worth a search for an elimination.
NEAR = 0.05


def cleared(problem: LongRunCost) -> LongRunCost:
    """The problem without the disease."""
    if problem.route != "monte-carlo":
        return problem
    return problem.but(model=started(problem.model, cleared=True))


def cheapest(
    task: Task, problem: LongRunCost, starts: AnyArray, *, insist: bool, unit: Array | None = None
) -> tuple[LongRunCost, Standings | None]:
    """The search under the limit on λ. If that is out of reach: None, or an error if it `insist`s.

    `unit` is a typical size of λ; by default that at the starts.
    """
    assert problem.limit is not None
    settings, limit = task.settings(problem, _NAME), problem.limit
    sizes = survey(problem.limited(binding=True), starts).excess[:, 0] if unit is None else unit
    problem = problem.limited(binding=True, unit=_typical(sizes))
    standings = survey(problem, starts)
    if _falls_short(standings):
        if not insist and _falls_short(standings._replace(excess=standings.excess[:, :1]), NEAR):
            return problem, None
        probe = problem.limited(binding=False, probing=True)
        # A search that was cut short must not be taken to show that the limit is out of reach.
        thorough = settings._replace(optimizer=None, steps=max(settings.steps, _PROBING_STEPS))
        lowest = search(probe, survey(probe, starts), thorough)
        if insist:
            check_budget(lowest, task.budget, "policy", searched=True)
        standings = survey(problem, lowest.points)._replace(interrupted=lowest.interrupted)
        if _falls_short(standings):
            standings = standings._replace(best=lowest.best)
    if not (standings.interrupted or _falls_short(standings)):
        standings = minimise(problem, standings, settings)
        best = problem.at(standings.point)
        problem, standings = task.within_budget(problem, standings, best, settings)
    if limit.growth.samples and not standings.interrupted:
        problem, standings = _calibrated(task, problem, standings, settings)
    if standings.interrupted or not _falls_short(standings):
        return problem, standings
    if not insist:
        return problem, None
    least = task.threshold(limit.growth, standings.point, 2)
    assert least is not None
    error = f" ± {float(least.stderr):.2g}" if limit.growth.samples else ""
    raise InputError(
        f"no controls within the bounds{' and the budget' * bool(task.budget)} "
        f"{'surely ' if error else ''}bring λ down to "
        f"{0 - float(limit.margin):g}. The least is λ = {float(least.value):.6g}{error}, at "
        f"{task.controls.describe(task.controls.values(standings.point))}. Widen the bounds, add a "
        f"control, {'raise the budget, ' * bool(task.budget)}or lower the margin."
    )


def _falls_short(standings: Standings, by: float = 0.0) -> bool:
    """Whether every start is known to exceed a limit."""
    return is_concrete(standings) and not (np.asarray(standings.excess) <= by).all(axis=1).any()


def is_on_limit(standings: Standings) -> Array:
    """Whether the limit on λ binds."""
    return standings.multipliers[standings.best, 0] > 0


def _calibrated(
    task: Task, problem: LongRunCost, standings: Standings, settings: Settings
) -> tuple[LongRunCost, Standings]:
    """The search's few paths misjudge λ by nearly the same amount at all nearby controls."""
    assert problem.limit is not None
    limit = problem.limit
    held = limit.growth.held_at(without_derivatives(problem).at(standings.point))
    problem = problem.but(limit=dataclasses.replace(limit, growth=held))
    standings, shift = standings._replace(points=finalists(standings)), 0 * limit.margin
    for _ in range(_CALIBRATIONS):
        try:
            accurate = without_derivatives(task.threshold(limit.growth, standings.point, 2))
        except KeyboardInterrupt:
            return problem, standings._replace(interrupted=True)
        assert accurate is not None
        excess = accurate.value + INTERVAL * accurate.stderr + limit.margin
        if is_concrete(excess) and (
            standings.met and not is_on_limit(standings) if excess <= 0 else _falls_short(standings)
        ):
            return problem, standings  # The limit is no obstacle, or is out of reach.
        change = excess - standings.excess[standings.best, 0] * limit.unit
        shift += change
        problem = problem.limited(margin=limit.margin + shift)
        if is_concrete(excess) and settings.key is None:
            resolved = max(float(accurate.stderr / limit.unit) / 4, _FINEST)
            settings = settings._replace(slack=min(settings.slack, resolved))
        standings = search(sharpest(problem), standings, settings, explore=False)
        small = abs(change) <= 16 * accurate.stderr + 2 * settings.slack * limit.unit
        if (
            standings.interrupted
            or not is_concrete(small)
            or (small and not _falls_short(standings))
        ):
            return problem, standings
    return problem, standings._replace(met=standings.met & False)


@jax.jit
def _typical(excess: Array) -> Array:
    size = jnp.nanmedian(jnp.abs(excess))
    return lax.stop_gradient(jnp.where(size > 0, size, 1))


def cost_at_limit(task: Task, problem: LongRunCost, standings: Standings) -> Estimate:
    estimate = task.estimate(problem, problem.at(standings.point), bool(standings.interrupted))
    return with_envelope(problem, standings, estimate)


def with_envelope(problem: LongRunCost, standings: Standings, estimate: Estimate) -> Estimate:
    """The envelope theorem: a parameter that raises λ or spending forces a dearer policy."""
    means, stderr = estimate
    if is_concrete(means):
        return estimate
    excess = problem.measure(standings.point, None)[1]
    forced = standings.multipliers[standings.best] @ (excess - lax.stop_gradient(excess))
    return jnp.where(standings.is_feasible, means.at[0].add(forced), jnp.nan), stderr


def persists(task: Task, point: AnyArray) -> bool:
    """Whether the infection holds on from the initial state although λ ≤ 0.

    At λ = 0 it fades like 1/t without noise and like 1/√t with it, so four times as long a run
    has at most half as many infected.
    """
    if always_fades(task.model) or not is_concrete((task.model, point)):
        return False
    declared = task.model.declaration
    infected, people = (
        total(declared.summed(symbol(name), declared.axes_of(name)) for name in names)
        for names in (declared.infected, declared.compartments)
    )
    if not declared.timeline.events and comes_to_rest(task.model, [infected]):
        # Where the means are exact, there is only one stable state.
        at_rest = means(task.controls.apply(task.model, point), (infected,))
        if np.isfinite(at_rest).all():
            return False
    problem = task.simulated(searched=False)
    assert problem.until is not None
    model, shares = problem.at(point), []
    share = problem.but(charges=(infected / people,))
    for factor in (4, 16):
        shares.append(float(share.but(until=factor * problem.until).means(model, task.key(2))[0]))
    return shares[1] > max(0.8 * shares[0], 5e-3)
