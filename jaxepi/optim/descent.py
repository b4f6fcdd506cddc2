"""The one optimisation driver: many starts as one batch, within bounds, exact or noisy."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxepi.backend.cpu_kernels import on_cpu
from jaxepi.backend.quick_compile import quick_jit
from jaxepi.backend.threads import in_threads, rehearsing
from jaxepi.backend.tracers import is_eager
from jaxepi.backend.types import AnyArray
from jaxepi.errors import InputError
from jaxepi.optim.lbfgs import QuasiNewton
from jaxepi.optim.optax_steps import Averaged, Plain, Region, choose, usable
from jaxepi.progress import report

Objective = Callable[[Array, PyTree, PRNGKeyArray | None], Float[Array, ""]]
Rule = QuasiNewton | Plain | Averaged

# When starts are compared, a coordinate counts as at least this large.
_NEAR_ZERO = 0.02


class Descent(eqx.Module):
    """Where each start ended. `point`, `value` and `converged` belong to the lowest."""

    points: Float[Array, "starts ..."]
    values: Float[Array, " starts"]
    """Infinite for a start that never had a finite value and gradient."""
    settled: Bool[Array, " starts"]
    history: Float[Array, "steps starts"]
    """The objective at each step; NaN after the last step taken."""
    steps: Int[Array, ""]
    interrupted: bool = eqx.field(static=True)

    @property
    def point(self) -> Float[Array, "..."]:
        return self.points[jnp.argmin(self.values)]

    @property
    def value(self) -> Float[Array, ""]:
        return jnp.min(self.values)

    @property
    def converged(self) -> Bool[Array, ""]:
        return self.settled[jnp.argmin(self.values)]


def descend(
    objective: Objective,
    starts: Float[ArrayLike, "starts ..."],
    args: PyTree = None,
    *,
    lower: ArrayLike = -jnp.inf,
    upper: ArrayLike = jnp.inf,
    project: Callable[[Array, PyTree], Array] | None = None,
    key: PRNGKeyArray | None = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 200,
    tolerance: float | None = None,
    gain: float = 0.0,
    rate: float = 0.1,
    merge: float = 0.0,
    vectorize: bool = True,
    cheap: bool = False,
    task: str = "optimising",
) -> Descent:
    """Minimise `objective(point, args, key)` from every row of `starts` at once.

    A point is one array of any shape. Choose coordinates of order one (logarithms, or shares of
    a range), since `rate` and `tolerance` are distances in them. Make `objective` and `project`
    module-level functions and put all data in the pytree `args`: the gradient then compiles once
    for each shape, whatever the bounds, optimiser or number of steps. A step is one gradient.

    **Without `key`** the objective is a fixed function (it is passed `key=None`; for common random
    numbers keep a key in `args`). The default is projected L-BFGS with a line search, which stops
    once its steps are shorter than `tolerance` (1e-6; 1e-4 in float32), or five in a row have
    together lowered the value by less than the share `gain` of it. The best point is returned.

    **With `key`** every step has a fresh key, shared by the starts. The default is Adam, whose step
    falls from `rate` to a twentieth of it. All `steps` are taken, and points and values are means
    over the last third. A start has converged if its mean gradient there cannot be told from zero,
    or it drifted by less than `tolerance` (1e-2).

    `optimizer` replaces either default by an Optax optimiser. `project(point, args)` gives the
    nearest feasible point, in place of clipping to `lower` and `upper`. A step that meets a value
    or gradient that is not finite is taken back. Progress is reported as `task`, and Ctrl-C returns
    the best so far with `interrupted` set. It can be traced; no derivative flows through it.

    Pass `vectorize=False` if the objective simulates. On a CPU the starts then run side by side on
    the cores instead of under `vmap`: each keeps its fused kernel, and finished ones are skipped.
    So is a start of NaN, which thins a batch without changing its shape. Pass `cheap=True` if
    the objective is a small formula, which is better compiled quickly than well.

    With `merge`, a start is dropped, and ends as NaN, once each of its coordinates is within that
    share of a lower start's. Starts that share a valley then cost no more than one.
    """
    starts = jnp.asarray(starts)
    starts = starts.astype(jnp.result_type(starts, 1.0))
    if isinstance(steps, bool) or not isinstance(steps, int) or steps < 1:
        raise InputError(f"steps must be a whole number of at least 1, not {steps!r}.")
    optimizer = None if optimizer is None else usable(optimizer, starts[0])
    if tolerance is None:
        tolerance = 1e-2 if key is not None else 1e-6 if starts.dtype == jnp.float64 else 1e-4
    lower, upper, near, first, least = (
        jnp.asarray(number, starts.dtype) for number in (lower, upper, tolerance, rate, gain)
    )
    starts, args, lower, upper = jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, Tracer) else leaf,
        (starts, args, lower, upper),
    )
    region = Region(
        jnp.asarray(lower), jnp.asarray(upper), project, None if project is None else args
    )
    if key is not None:
        rule = Averaged(region, optimizer, near, first, jnp.asarray(steps))
    elif optimizer is not None:
        rule = Plain(region, optimizer, near)
    else:
        rule = QuasiNewton(region, near, first, least)
    # Only an optimiser of the user's may search along a line, and so call the objective itself.
    searched = None if optimizer is None else (objective, args)
    measure = _quick_evaluate if cheap else evaluate
    update = _quick_update if cheap or searched is None else _full_update

    def step(carry: tuple) -> tuple:
        states, history, count, _ = carry
        if is_apart:
            values, gradients = _side_by_side(objective, states, args, key, count)
        else:
            values, gradients = measure(objective, states.trial, args, key, count)
        states, *rest = update(rule, states, history, count, values, gradients, searched, key)
        return _merged(rule, states, *rest, merge) if merge else (states, *rest)

    opening = _start(rule, starts, steps)
    is_apart = not vectorize and on_cpu() and is_eager((opening, args, key))

    def bookkeeping() -> None:
        states, history, count, _ = opening
        zeros = np.zeros(states.trial.shape, states.trial.dtype)
        values = np.zeros(len(zeros), zeros.dtype)
        states, *rest = update(rule, states, history, count, values, zeros, searched, key)
        _finish(rule, _merged(rule, states, *rest, merge)[0] if merge else states)

    with rehearsing(bookkeeping, when=is_apart):
        carry = step(opening)
    interrupted = False
    if isinstance(carry[-1], Tracer):
        carry = jax.lax.while_loop(lambda carry: carry[-1], step, carry)
    else:
        try:
            while carry[-1]:
                report(task, int(carry[2]), steps)
                carry = step(carry)
            report(task, steps, steps)
        except KeyboardInterrupt:
            interrupted = True
    states, history, count, _ = carry
    return Descent(*_finish(rule, states), history, count, interrupted)


def _key_of_step(key: PRNGKeyArray | None, count: Array) -> PRNGKeyArray | None:
    return None if key is None else jax.random.fold_in(key, count)


@quick_jit
def _start(rule: Rule, starts: Array, steps: int) -> tuple:
    history = jnp.full((steps, len(starts)), jnp.nan, starts.dtype)
    idle = jnp.isnan(starts).reshape(len(starts), -1).any(axis=1)
    states = jax.vmap(rule.start)(starts)._replace(done=idle)
    return states, history, jnp.zeros((), jnp.int32), jnp.array(True)


def _evaluate(
    objective: Objective, points: AnyArray, args: PyTree, key: PRNGKeyArray | None, count: Array
) -> tuple[Array, Array]:
    """Values and gradients, by the program that `descend` has compiled; `count` is an int32."""
    key = _key_of_step(key, count)
    both = jax.value_and_grad(lambda point: objective(point, args, key).astype(points.dtype))
    if len(points) == 1:  # under vmap, every `cond` in the objective would run both branches
        value, gradient = both(points[0])
        return value[None], gradient[None]
    return jax.vmap(both)(points)


def _side_by_side(
    objective: Objective, states: PyTree, args: PyTree, key: PRNGKeyArray | None, count: Array
) -> tuple[np.ndarray, np.ndarray]:
    points, waiting = np.asarray(states.trial), np.flatnonzero(~np.asarray(states.done))
    values, gradients = np.full(len(points), np.nan, points.dtype), np.zeros_like(points)

    def work(k: int) -> None:
        evaluated = evaluate(objective, points[k : k + 1], args, key, count)
        (values[k],), (gradients[k],) = jax.device_get(evaluated)

    alone = int(count == 0 or len(waiting) == 1)  # Only one thread is to compile.
    list(map(work, waiting[:alone]))
    list(in_threads(work, list(waiting[alone:])))
    return values, gradients


def _update(
    rule: Rule,
    states: PyTree,
    history: Array,
    count: Array,
    values: AnyArray,
    gradients: AnyArray,
    searched: tuple[Objective, PyTree] | None,
    key: PRNGKeyArray | None,
) -> tuple:
    def value_at(point: Array) -> Array:
        assert searched is not None
        objective, args = searched
        return objective(rule.region.nearest(point), args, _key_of_step(key, count))

    def update(state: PyTree, value: Array, gradient: Array) -> PyTree:
        finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        value, gradient = jnp.where(finite, value, jnp.inf), jnp.where(finite, gradient, 0)
        new = rule.update(state, value, gradient, count, value_at)
        return jax.tree.map(lambda a, b: jnp.where(state.done, a, b).astype(a.dtype), state, new)

    states = jax.vmap(update)(states, jnp.asarray(values), jnp.asarray(gradients))
    going = (count + 1 < len(history)) & ~states.done.all()
    return states, history.at[count].set(values), count + 1, going


@quick_jit
def _merged(
    rule: Rule, states: PyTree, history: Array, count: Array, going: Array, share: float
) -> tuple:
    points, values, _ = jax.vmap(rule.finish)(states)
    flat, rank = points.reshape(len(points), -1), jnp.argsort(jnp.argsort(values))
    near = jnp.abs(flat[:, None] - flat) <= share * (jnp.abs(flat) + _NEAR_ZERO)
    behind = (near.all(axis=-1) & (rank < rank[:, None])).any(axis=1)
    empty = rule.start(jnp.nan * points[0])._replace(done=jnp.array(True))
    states = jax.vmap(choose, (0, None, 0))(behind, empty, states)
    return states, history, count, going & ~states.done.all()


@quick_jit
def _finish(rule: Rule, states: PyTree) -> tuple[Array, Array, Array]:
    return jax.vmap(rule.finish)(states)


evaluate, _quick_evaluate = eqx.filter_jit(_evaluate), quick_jit(_evaluate)
_full_update, _quick_update = eqx.filter_jit(_update), quick_jit(_update)
