"""The search that every kind of policy shares: least cost in a box, under constraints.

An Optax optimiser first moves all starts as one batch. Quasi-Newton steps then put each exactly on
its bound, kink or minimum. Constraints enter by an augmented Lagrangian, whose multipliers ride
along in the point, so that each start has its own and the gradient compiles once.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi.backend.quick_compile import quick_jit
from jaxepi.backend.tracers import is_concrete, is_eager
from jaxepi.backend.types import AnyArray, Numeric
from jaxepi.optim.descent import Descent, descend
from jaxepi.optim.poll import Reach

_ADAM, _ADAM_STEPS = optax.adam(0.08, b1=0.5, eps=1e-15), 6
_ROUNDS, _NOISY_ROUNDS = 12, 4
_FIRST_WEIGHT, _GROWTH = 10.0, 4.0
# Simulated starts whose controls agree to this share go on as one.
_ALIKE = 0.05

Tree = TypeVar("Tree")


class BoxProblem(Protocol):
    @property
    def size(self) -> int: ...

    @property
    def simulates(self) -> bool: ...

    @property
    def cheap(self) -> bool:
        """Whether it is a small formula."""
        ...

    def measure(self, point: AnyArray, key: Array | None) -> tuple[Array, Array]:
        """The cost, and by how much each constraint is exceeded, in units of order one.

        Without a key, a simulation uses the same random numbers every time.
        """
        ...

    def blurred(self, blur: Numeric) -> "BoxProblem | None":
        """With each jump turned into a ramp of this relative width; None if it has no jump."""
        ...


class Settings(NamedTuple):
    optimizer: optax.GradientTransformation | None
    steps: int
    tolerance: float
    """The relative gain in cost at which a start stops."""
    slack: float
    """A constraint that binds ends with an excess between -2 slack and 0."""
    key: Array | None
    """For fresh random numbers at each step, where a fixed sample would not be continuous."""
    task: str
    reach: Reach
    """How widely the answer is compared with other points."""


class Standings(NamedTuple):
    """Where each start stands."""

    points: Float[Array, "starts size"]
    costs: Float[Array, " starts"]
    excess: Float[Array, "starts constraints"]
    multipliers: Float[Array, "starts constraints"]
    settled: Bool[Array, " starts"]
    best: Array
    """The cheapest start that meets the constraints, or else the nearest to doing so."""
    met: Array
    """Whether the best start meets them, and lies on those that bind."""
    weight: Array
    rounds: Array
    interrupted: bool | None = None

    @property
    def point(self) -> Float[Array, " size"]:
        return self.points[self.best]

    @property
    def is_feasible(self) -> Bool[Array, ""]:
        return (self.excess[self.best] <= 0).all()

    @property
    def converged(self) -> Bool[Array, ""]:
        return self.settled[self.best] & self.met & (not self.interrupted)


def repeat(
    going: Callable[[Tree], Array | bool], step: Callable[[Tree], Tree], state: Tree
) -> Tree:
    """A `while` loop: in Python, where it can report progress, unless it is being traced."""
    while is_concrete(more := going(state)):
        if not more:
            return state
        state = step(state)
    return lax.while_loop(going, step, state)


def without_derivatives(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: leaf if is_concrete(leaf) else lax.stop_gradient(leaf), tree)


def survey(problem: BoxProblem, starts: Float[AnyArray, "starts size"]) -> Standings:
    """The starts, before any step. A row of NaN is an empty place in the batch."""
    return _opened(starts, *_measured(without_derivatives(problem), starts))


def search(
    problem: BoxProblem, standings: Standings, settings: Settings, *, explore: bool = True
) -> Standings:
    """Move the starts of `survey`, or of an earlier search, to their least feasible cost."""
    problem, latest = without_derivatives((problem, standings))
    dtype = latest.points.dtype
    slack = jnp.asarray(settings.slack, dtype)
    eps = float(jnp.finfo(dtype).eps)
    # Under a generous bound, the whole answer lies within a tiny share of the range.
    shortest = max(eps**0.6, settings.slack / 100) if problem.simulates else eps**0.9
    move = partial(
        descend,
        steps=settings.steps,
        task=settings.task,
        vectorize=not problem.simulates,
        cheap=problem.cheap,
    )
    merge = _ALIKE if problem.simulates else 0.0
    finish = partial(move, tolerance=shortest, gain=settings.tolerance, merge=merge)
    opening = partial(move, optimizer=_ADAM, steps=min(_ADAM_STEPS, settings.steps))
    if settings.optimizer is not None:
        opening = partial(move, optimizer=settings.optimizer)
    if settings.key is not None:
        finish, explore = partial(move, optimizer=settings.optimizer, key=settings.key), False
    last = latest.rounds + (_ROUNDS if settings.key is None else _NOISY_ROUNDS)

    def one_round(
        state: Standings, stages: tuple[Callable[..., Descent], ...] = (finish,)
    ) -> Standings:
        nonlocal latest
        packed, scale, lower, upper = _packed(state)
        args, settled, stopped = (problem, scale, state.weight, slack), state.settled, None
        for stage in stages:
            descent = stage(_lagrangian, packed, args, lower=lower, upper=upper)
            points, packed = _unpacked(state, packed, descent.points)
            state, settled = state._replace(points=points), descent.settled
            if descent.interrupted:
                stopped = True
                break
        state = _closed(state, *_measured(problem, state.points), scale, settled, slack)
        state = state._replace(interrupted=stopped)
        latest = state if is_concrete(state) else latest
        return state

    try:
        state = one_round(latest, (opening, finish) if explore else (finish,))
        if not state.excess.shape[1]:
            return state
        return repeat(lambda s: not s.interrupted and ~s.met & (s.rounds < last), one_round, state)
    except KeyboardInterrupt:
        return latest._replace(interrupted=True)


@quick_jit
def finalists(standings: Standings) -> Float[Array, "starts size"]:
    """The best point, and the best elsewhere if it is within 10 % in cost; the rest are NaN."""
    apart = jnp.abs(standings.points - standings.point).max(axis=1) > 0.1
    least = standings.costs[standings.best]
    rivals = apart & (standings.costs < least + 0.1 * jnp.abs(least))
    rows = jnp.arange(len(apart))
    second = rivals & (rows == jnp.argmin(jnp.where(rivals, standings.costs, jnp.inf)))
    return jnp.where(((rows == standings.best) | second)[:, None], standings.points, jnp.nan)


def _measured(problem: BoxProblem, points: AnyArray) -> Sequence[AnyArray]:
    if not is_eager((problem, points)):
        return jax.vmap(lambda point: problem.measure(point, None))(points)
    # One at a time, so that the program that measures a single policy serves.
    rows = [None if np.isnan(p).any() else problem.measure(p, None) for p in np.asarray(points)]
    rows = jax.device_get(rows)
    blank = [np.full_like(part, np.nan) for part in next(row for row in rows if row)]
    rows = [row or blank for row in rows]
    return [np.stack(column) for column in zip(*rows, strict=True)]


def _lagrangian(
    packed: Array, args: tuple[BoxProblem, Array, Array, Array], key: Array | None
) -> Array:
    problem, scale, weight, slack = args
    point, shifts = packed[: problem.size], lax.stop_gradient(packed[problem.size :])
    cost, excess = problem.measure(point, key)
    # The augmented Lagrangian, with each multiplier written as a shift of its constraint.
    return cost / scale + weight / 2 * (jnp.maximum(excess + slack + shifts, 0) ** 2).sum()


def _best(merits: AnyArray, excess: AnyArray) -> Array:
    worst = jnp.nan_to_num(excess.max(axis=1, initial=0) + 0 * merits, nan=jnp.inf)
    merits = jnp.where(jnp.isfinite(merits) & (worst <= 0), merits, jnp.inf)
    return jnp.where(jnp.isfinite(merits).any(), jnp.argmin(merits), jnp.argmin(worst))


@quick_jit
def _opened(points: AnyArray, costs: AnyArray, excess: AnyArray) -> Standings:
    no, weight = jnp.zeros(len(points), bool), jnp.asarray(_FIRST_WEIGHT, points.dtype)
    zeros, best = jnp.zeros_like(excess), _best(costs, excess)
    points, costs, excess = map(jnp.asarray, (points, costs, excess))
    return Standings(points, costs, excess, zeros, no, best, no[0], weight, jnp.int32(0))


@quick_jit
def _packed(standings: Standings) -> tuple[Array, Array, Array, Array]:
    """The points with their multipliers, the unit of cost, and the bounds."""
    sizes = jnp.where(jnp.isfinite(standings.costs), jnp.abs(standings.costs), 0)
    scale = jnp.where(sizes[standings.best] > 0, sizes[standings.best], sizes.mean())
    scale = jnp.where(scale > 0, scale, 1)
    packed = jnp.hstack([standings.points, standings.multipliers / (standings.weight * scale)])
    upper = jnp.where(jnp.arange(packed.shape[1]) < standings.points.shape[1], 1, jnp.inf)
    return packed, scale, jnp.zeros_like(packed[0]), upper.astype(packed.dtype)


@quick_jit
def _unpacked(standings: Standings, before: Array, after: Array) -> tuple[Array, Array]:
    """The new points, alone and with the old multipliers, which weight decay would have moved."""
    size = standings.points.shape[1]
    return after[:, :size], before.at[:, :size].set(after[:, :size])


@quick_jit
def _closed(
    standings: Standings, costs: Array, excess: Array, scale: Array, settled: Array, slack: Array
) -> Standings:
    multipliers = jnp.maximum(
        standings.multipliers + standings.weight * scale * (excess + slack), 0
    )
    meets = ((excess <= 0) & ((multipliers == 0) | (excess >= -2 * slack))).all(axis=1)
    # The cost that each start will have once it meets its constraints, to first order.
    merits = jnp.nan_to_num(costs + (multipliers * (excess + slack)).sum(axis=1), nan=jnp.inf)
    doubt = 10 * slack * jnp.abs(costs)
    best = _best(jnp.where(meets, merits - doubt, costs), excess)
    overtaken = (merits.min() < merits[best] - doubt[best]) & (standings.rounds < _ROUNDS // 2)
    met = meets[best] & ~overtaken
    weight = jnp.where(met, 1, _GROWTH) * standings.weight
    return Standings(
        standings.points,
        costs,
        excess,
        multipliers,
        settled,
        best,
        met,
        weight,
        standings.rounds + 1,
    )
