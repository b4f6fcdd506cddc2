"""The noise-free, disease-free state over one period of flows that repeat."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxepi.analysis.disease_free.cycle import Cycle, Mesh, is_moved
from jaxepi.analysis.disease_free.failure import Failure
from jaxepi.analysis.disease_free.linearise import Linearised
from jaxepi.analysis.disease_free.packing import Packing, jacobians
from jaxepi.analysis.disease_free.stationary_state import (
    by_name,
    equilibrium,
    first_failure,
    grow_apart,
    held_scope,
    per_compartment,
    typical,
)
from jaxepi.expr.algebra import derivative
from jaxepi.expr.graph import Expr
from jaxepi.expr.symbols import TIME
from jaxepi.model.model import Model
from jaxepi.model.scope import Scope
from jaxepi.numerics import monodromy
from jaxepi.numerics.eigenvalues import leading_projection

_NEWTON_STEPS = 24

# With groups there are several systems of `live`.
States = Float[Array, "steps nodes *live"]
# From the flows or a pulse, a state and a time: a table of numbers.
Reader = Callable[[Linearised, Array, Array], Array]


class OnMesh(NamedTuple):
    """Expressions side by side on a mesh of states, with the regimes mixed by `weights`."""

    model: Model
    part: Linearised
    weights: Array
    mesh: Mesh
    states: States

    def _at(self, states: Array, times: Array, exprs: Sequence[Expr]) -> Array:
        known = {name: states[..., k : k + 1] for k, name in enumerate(self.part.live)}
        scope = held_scope(self.model).at(known | {TIME: times[..., None]})
        shape = (*times.shape, self.model.regimes)
        values = jnp.stack([jnp.broadcast_to(scope(expr), shape) for expr in exprs], axis=-2)
        return (jnp.where(self.weights > 0, values, 0) * self.weights).sum(axis=-1)

    def _scope(self, state: Array, time: Array) -> Scope:
        return held_scope(self.model).at(by_name(self.part, state) | {TIME: time})

    def _read(self, read: Reader) -> tuple[Array, Array | None]:
        """The table of the flows at each node, and that of the pulse that ends each step, or 0."""

        def at(own: Linearised, states: Array, times: Array) -> Array:
            function = functools.partial(read, own)
            for _ in range(times.ndim if own.grouped else 0):
                function = jax.vmap(function)
            return function(states, times)

        kicks = []
        for number, pulse in enumerate(self.part.pulses):
            table = at(pulse.moves, self.states[:, -1], self.mesh.after)
            kicks.append(jnp.where(self.mesh.pulses == number, table.T, 0).T)
        flows = at(self.part, self.states, self.mesh.times)
        return flows, sum(kicks[1:], kicks[0]) if kicks else None

    def removals(self) -> Float[Array, "steps nodes carriers"]:
        """The rate at which people leave each carrier, on average over any groups."""
        exprs = [self.part.removal(name) for name in self.part.carriers]

        def read(own: Linearised, state: Array, time: Array) -> Array:
            if own.grouped:
                return (self.weights[:, None] * typical(self._scope(state, time), exprs)).sum(0)
            return self._at(state, time, exprs)

        return self._read(read)[0]

    def jacobians(
        self, block: Sequence[str], *, new: bool = False, noisy: bool = False
    ) -> tuple[monodromy.AtNodes, monodromy.Kicks]:
        """Those of a block, or of its `new` infections. If `noisy`, the flows lose σ²/2."""

        def read(own: Linearised, state: Array, time: Array) -> Array:
            kinds = {"new": new, "noisy": noisy and own is self.part}
            if own.grouped:
                packing = Packing(own.grouped, tuple(block))
                rows = packing.mixed(
                    self._scope(state, time), own.rows(block, **kinds), self.weights
                )
                return jacobians(rows, jnp.ones(packing.size, time.dtype))
            table = self._at(state, time, own.jacobian(block, **kinds))
            return table.reshape(*time.shape, len(block), len(block))

        return self._read(read)

    def tangents(self) -> tuple[Array, Array | None]:
        """The Jacobian of the disease-free drift, with the drift itself as a last column."""

        def read(own: Linearised, state: Array, time: Array) -> Array:
            if own.grouped:
                scope = held_scope(self.model).at({TIME: time})
                drift = self.part.packing.mixed(scope, own.drift, self.weights)
                return jnp.concatenate([jacobians(drift, state), drift(state)[..., None]], axis=-1)
            exprs = [e for d in own.drift for e in (*(derivative(d, n) for n in own.live), d)]
            return self._at(state, time, exprs).reshape(*state.shape, -1)

        return self._read(read)


def _linear_orbit(
    model: Model, part: Linearised, weights: Array, mesh: Mesh, near: States
) -> tuple[States, Array]:
    """Where the drift, linearised at `near`, leads from the initial state; and a `Failure`."""
    flows, kicks = OnMesh(model, part, weights, mesh, near).tangents()
    starts = per_compartment(held_scope(model), part, part.start)
    start, orbit = (weights * starts.T).sum(axis=-1).T, functools.partial(_orbit, part, mesh)
    if part.grouped is None:
        return orbit(flows, kicks, near, start)[:2]
    states, failures, growth = jax.vmap(orbit, (2, 1, 2, 0), (2, 0, 0))(flows, kicks, near, start)
    uneven = grow_apart(growth, start.sum(axis=-1) > 0, 1.0)
    return states, first_failure((uneven, Failure.UNSETTLED), (failures.any(), failures.max()))


def _orbit(
    part: Linearised, mesh: Mesh, flows: Array, kicks: Array | None, near: States, start: Array
) -> tuple[States, Array, Array]:
    """That of one system, a `Failure`, and its growth in a period if only proportions matter."""
    size = len(start)

    def births(table: Array, state: Array) -> Array:
        return table[..., -1] - (table[..., :-1] * state[..., None, :]).sum(axis=-1)

    # Births come from one more compartment, which is constant and about as large as the others.
    unit = start.sum() + (mesh.lengths[:, None, None] * jnp.abs(births(flows, near))).sum()
    unit += 0 if kicks is None else jnp.abs(births(kicks, near[:, -1])).sum()
    unit = lax.stop_gradient(jnp.where(unit > 0, unit, 1))

    def square(table: Array, state: Array) -> Array:
        rows = table.at[..., -1].set(births(table, state) / unit)
        return jnp.concatenate([rows, jnp.zeros_like(rows[..., :1, :])], axis=-2)

    steps = monodromy.changes(
        square(flows, near), mesh.lengths, None if kicks is None else square(kicks, near[:, -1])
    )
    change, peak = monodromy.over_period(steps)
    start = jnp.append(start, unit)
    if part.affine and part.scale_free:
        # Only proportions matter, so a population that grows or shrinks is held at its size.
        leading = leading_projection(change[:size, :size], jnp.finfo(start.dtype).nmant * 3 // 4)
        shares = (leading * start[:size]).sum(axis=1)
        shares *= start[:size].sum() / jnp.where(shares.sum() > 0, shares.sum(), 1)
        growth = (change[:size, :size] * leading.T).sum()
        level = (change - growth * jnp.diag(jnp.arange(size + 1) < size)) / (1 + growth)
        limit, settled = monodromy.after_many(level, jnp.maximum(peak, jnp.abs(level).max()))
        first = start + (limit * start).sum(axis=1)
        first = jnp.where(settled, first, jnp.append(shares, unit))
        return monodromy.along(steps, first)[:, : near.shape[1], :size], jnp.int32(0), growth
    limit, settled = monodromy.after_many(change, peak)
    first = start + (limit * start).sum(axis=1)
    grows = ~(first.sum() < 1e3 * start.sum()) & part.affine
    failure = first_failure((~settled & grows, Failure.UNBOUNDED), (~settled, Failure.UNSETTLED))
    return monodromy.along(steps, first)[:, : near.shape[1], :size], failure, 0 * unit


def periodic_state(
    model: Model,
    part: Linearised,
    weights: Array,
    cycle: Cycle,
    mesh: Mesh,
    rest: Callable[[Scope, Linearised, Array], tuple[Array, Array]] = equilibrium,
) -> tuple[OnMesh, Array]:
    """Expressions on the stable periodic state, with the regimes mixed; and a `Failure`.

    `rest` finds that state if the time does not move it.
    """
    each = (part.packing.systems, part.packing.size) if part.grouped else (len(part.live),)
    shape = (*mesh.times.shape, *each)
    if not is_moved(model, part):
        state, failure = rest(held_scope(model), part, weights)
        states = jnp.broadcast_to(state, shape)
    elif part.affine:
        states, failure = _linear_orbit(model, part, weights, mesh, jnp.zeros(shape, model.dtype))
    else:
        # Newton's method on the whole orbit, from the equilibrium of the averaged flows.
        fixed, period = lax.stop_gradient((model, cycle.period))
        guess, rests = equilibrium(
            held_scope(fixed, period), part.smoothed(), lax.stop_gradient(weights)
        )

        def improve(near: States, _: None) -> tuple[States, tuple[Array, Array]]:
            orbit, failure = _linear_orbit(model, part, weights, mesh, near)
            return jnp.maximum(orbit, 0.1 * near), (jnp.abs(orbit - near).max(), failure)

        guess = jnp.broadcast_to(guess, shape)
        states, (moves, failures) = lax.scan(improve, guess, length=_NEWTON_STEPS)
        still = moves[-1] <= jnp.finfo(model.dtype).eps ** 0.5 * guess.max()
        failure = first_failure((~still | (rests != 0) | (failures[-1] != 0), Failure.UNSETTLED))
    unusable = cycle.crowded | ~cycle.repeats
    failure = first_failure((unusable, Failure.UNSETTLED), (failure != 0, failure))
    return OnMesh(model, part, weights, mesh, states), failure
