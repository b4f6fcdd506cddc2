"""The totals of a run as arrays, from which summaries and checks of the step are made."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi.expr.graph import Expr, fold, symbol
from jaxepi.model.declaration import Declaration
from jaxepi.model.model import Model
from jaxepi.solve.run import Run, incidence_key

# By axis, the labels of its groups.
Labels = dict[str, tuple[str, ...]]


class Columns(NamedTuple):
    values: Float[Array, "paths series times"]
    # The same with the compartments as logarithms. They go on with that of the sum of each group,
    # and last of all the infected.
    ranked: Float[Array, "paths more times"]
    numbers: Float[Array, "paths numbers"]
    regime: Int[Array, "paths times"]
    # Of one that is switched by group, the share of the groups.
    active: Float[Array, "paths interventions times"]


def series_names(run: Run) -> tuple[str, ...]:
    """Those of the run, and then the incidence of each accumulated flow."""
    flows = {flow.name for flow in run.model.flows}
    return (*run.names, *(incidence_key(name) for name in run.names if name in flows))


def number_names(model: Model) -> tuple[str, ...]:
    """The outputs that are one number for a path, or add up to one over their groups."""
    outputs = model.declaration.timeline.outputs
    return tuple(own.name for own in outputs if not own.is_series and own.has_total)


def group_names(labels: Labels) -> list[str]:
    """Such as "65+, north", with the last axis running fastest."""
    return list(map(", ".join, itertools.product(*labels.values())))


def along(labels: Labels, values: np.ndarray, axis: str) -> np.ndarray:
    """`values`, whose last axes have these labels, summed over all of them but one."""
    return values.sum(tuple(k - len(labels) for k, name in enumerate(labels) if name != axis))


def _is_share(declaration: Declaration, expr: Expr) -> bool:
    """Whether it divides the people of each group by as many, as I / N and 1 − S / people do."""
    sizes = set(declaration.compartments).union(
        *(own.names for own in declaration.expanded.initial)
    )
    is_divided = False

    def power(node: Expr, powers: list[int]) -> int:
        nonlocal is_divided
        if not declaration.dimensions(node):
            return 0
        if node.op == "symbol":
            return node.name in sizes
        if node.op == "div":
            is_divided |= powers[1] > 0
            return powers[0] - powers[1]
        return sum(powers) if node.op in ("mul", "matmul") else max(powers, default=0)

    return fold(declaration.expand(expr), power) <= 0 and is_divided


def adds_up(model: Model, name: str) -> bool:
    """Whether the sum of a series or an output over its groups is worth showing."""
    declaration = model.declaration
    output = next((own for own in declaration.timeline.outputs if own.name == name), None)
    if output is None or not model.groups:
        return not (model.groups and any(walk.name == name for walk in declaration.walks))
    if isinstance(output.of, str) or output.kind in ("total", "running"):
        return True
    if not (output.is_series or output.by):
        return True
    return output.has_total and not _is_share(declaration, output.of)


def share_notes(model: Model) -> list[str]:
    """Sentences about the outputs that are sums of the shares of groups."""
    declaration, notes = model.declaration, []
    for own in declaration.timeline.outputs if model.groups else ():
        if own.kind in ("peak", "peak_time", "final") and isinstance(own.of, Expr):
            summed = [a.name for a in declaration.axes_of(own.of) if a.name not in (own.by or ())]
            if summed and _is_share(declaration, own.of):
                notes.append(
                    f"{own.name} adds {own.of} up over {' and '.join(summed)}. If that is a share, "
                    "divide one sum by another instead, as in sum(I) / sum(N)."
                )
    return notes


def names_by_group(run: Run) -> tuple[str, ...]:
    """The series and outputs that have groups."""
    return tuple(filter(run.groups, dict.fromkeys((*series_names(run), *run.outputs))))


def active_groups(model: Model) -> dict[str, Labels]:
    """By intervention, the groups that switch it each for itself."""
    declaration = model.declaration
    labels: dict[str, Labels] = {own.name: {} for own in declaration.timeline.interventions}
    for own in declaration.timeline.triggered if model.groups else ():
        labels[own.name] = {a.name: a.labels for a in declaration.axes_of(symbol(own.switch))}
    return labels


def active_share(run: Run, intervention: str) -> Float[Array, "paths times"]:
    """The share of the groups in which it holds."""
    active = run.active(intervention)
    return active.reshape(*active.shape[:2], -1).mean(axis=-1, dtype=run.times.dtype)


@functools.partial(jax.jit, static_argnums=1)
def columns(run: Run, groups: tuple[tuple[str, ...], ...] = ()) -> Columns:
    """In the order of `series_names`, `number_names` and the model's interventions."""
    model = run.model
    values = [run.total(name) for name in series_names(run)]
    logs = {name: run.log_total(name) for name in model.compartments}
    nobody = jnp.full_like(values[0], -np.inf)
    sums = [
        functools.reduce(jnp.logaddexp, map(logs.__getitem__, group), nobody)
        for group in (*groups, model.infected)
    ]
    stacked = jnp.stack(values, 1)
    numbers = [run.total(name) for name in number_names(model)]
    active = [active_share(run, own.name) for own in model.declaration.timeline.interventions]
    return Columns(
        stacked,
        jnp.stack([*logs.values(), *values[len(logs) :], *sums], 1),
        jnp.stack(numbers, 1) if numbers else stacked[:, :0, 0],
        run.regime,
        jnp.stack(active, 1) if active else stacked[:, :0],
    )
