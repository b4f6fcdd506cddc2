"""The noise-free, disease-free steady state of a spatial model, and the operator on it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi.analysis.threshold.spatial.linear_model import ExprMatrix, Linear
from jaxepi.analysis.threshold.spatial.operator import (
    Factors,
    Fields,
    Operator,
    matrices,
    on_grid,
    operator,
)
from jaxepi.backend.types import AnyArray, Values
from jaxepi.expr.graph import ZERO
from jaxepi.model.model import Model
from jaxepi.model.parts.hidden import belief_name
from jaxepi.model.scope import Scope
from jaxepi.numerics.positive_transfer import patankar_step
from jaxepi.numerics.sparse_elimination import Arrow
from jaxepi.solve.equations.flow_rates import network
from jaxepi.solve.schemes.diffusion import diffuse

_MAX_SETTLING_STEPS = 20_000

Tree = TypeVar("Tree")


class Mixture(NamedTuple):
    """A linear model with its regimes mixed in fixed shares. One share of 1 is that regime."""

    model: Model
    linear: Linear
    shares: Float[Array, " regimes"]

    def scope(self, regime: int | AnyArray, state: Fields | None = None) -> Scope:
        scope = self.model.scope(regime)
        scope.update({belief_name(k): share for k, share in enumerate(self.shares)})
        if state is not None:
            scope.update({n: state[..., k : k + 1] for k, n in enumerate(self.linear.background)})
        return scope

    def mixed(self, evaluate: Callable[[Scope], Tree], state: Fields | None = None) -> Tree:
        """The mean over the regimes of any tree of arrays."""
        if self.model.regimes == 1:
            return evaluate(self.scope(0, state))
        each = jax.vmap(lambda k: evaluate(self.scope(k, state)))(np.arange(self.model.regimes))
        return jax.tree.map(lambda x: jnp.tensordot(self.shares, x, 1, precision="highest"), each)

    def operator(self, names: tuple[str, ...], rows: ExprMatrix, state: Fields | None) -> Operator:
        return self.mixed(lambda scope: operator(scope, names, matrices(scope, rows)), state)

    def background(self, state: Fields) -> Operator:
        return self.operator(self.linear.background, self.linear.background_jacobian, state)


def _settled(mixture: Mixture, start: Fields) -> tuple[Fields, Array]:
    """Follow the flows until they all but stop, since Newton's method may find any steady state."""
    names, declared = mixture.linear.background, mixture.model.declaration
    assert declared.space is not None
    space = declared.space.restricted([declared.compartments.index(name) for name in names])
    flows = network(declared)
    own = [k for k, flow in enumerate(declared.flows) if {flow.source, flow.target} & {*names}]
    ends = [(declared.flows[k].source, declared.flows[k].target) for k in own]
    arrows = [Arrow(*(end and names.index(end) for end in pair)) for pair in ends]  # pyright: ignore[reportArgumentType]
    spreading = mixture.scope(jnp.argmax(mixture.shares))
    spreading.declaration = dataclasses.replace(declared, space=space)

    def rates(values: Values) -> list[Array]:
        state = jnp.concatenate(values, axis=-1)
        return mixture.mixed(lambda scope: [flows.rate(k, scope) for k in own], state)

    def advance(carry: tuple[Fields, Array, Array]) -> tuple[Fields, Array, Array]:
        old, _, count = carry
        values = tuple(jnp.split(old, len(names), axis=-1))
        step = 0.25 / mixture.background(old).rate()
        values, _ = patankar_step(arrows, rates(values), rates, values, step)
        new = jnp.concatenate(diffuse(spreading, values, step), axis=-1)
        moving = jnp.any(jnp.abs(new - old) > 1e-4 * jnp.where(new > old, new, new.max()))
        return new, moving, count + 1

    state, moving, _ = lax.while_loop(
        lambda carry: carry[1] & (carry[2] < _MAX_SETTLING_STEPS),
        advance,
        (start, jnp.array(True), jnp.int32(0)),
    )
    return state, ~moving


def _polished(solve: Callable, matrix: Callable, right: Fields) -> Fields:
    """With iterative refinement, since a long step magnifies rounding in the conserved totals."""
    return lax.fori_loop(0, 3, lambda _, x: x + solve(right - matrix(x)), jnp.zeros_like(right))


def steady_state(mixture: Mixture) -> tuple[Fields | None, Bool[Array, ""]]:
    """The limit of the background from its initial state, and whether it was found.

    Very long implicit Euler steps reach it and keep every conserved total, so a closed population
    needs no special treatment, in the derivative either.
    """
    linear, declared = mixture.linear, mixture.model.declaration
    if not linear.background:
        return None, jnp.array(True)
    values = [declared.initial[declared.compartments.index(name)] for name in linear.background]
    start, settled = mixture.mixed(lambda scope: on_grid(scope, values)), jnp.array(True)
    if not linear.is_affine:
        fixed = Mixture(lax.stop_gradient(mixture.model), linear, lax.stop_gradient(mixture.shares))
        near, settled = _settled(fixed, lax.stop_gradient(start))
        start = near + (start - lax.stop_gradient(start))
    limits = jnp.finfo(start.dtype)
    system = mixture.background(start)
    frozen = lax.stop_gradient(system)
    # With no flows at all, the slowest diffusion sets the pace.
    pace = jnp.abs(frozen.local).max() + sum(
        faces.max() / faces.shape[axis] ** 2 for axis, faces in enumerate(frozen.faces)
    )
    slowest = limits.eps**0.5 * jnp.where(pace > 0, pace, 1) + 8 * frozen.rounding()
    factors = Factors.of(frozen.shifted(-slowest))
    implicit = (system if linear.is_affine else frozen).shifted(-slowest)

    def refine(state: Fields, _: None) -> tuple[Fields, Array]:
        drift = mixture.mixed(lambda scope: on_grid(scope, linear.drifts), state)
        change = lax.custom_linear_solve(
            lambda values: -implicit(values),
            drift + system.diffusion(state),
            functools.partial(_polished, factors.solve),
            functools.partial(_polished, functools.partial(factors.solve, transposed=True)),
        )
        return state + change, jnp.abs(change).max()

    quick = linear.is_affine and start.dtype == jnp.float64
    state, changes = lax.scan(refine, start, length=4 if quick else 24)
    size = jnp.maximum(jnp.abs(state).max(), limits.eps**0.25 * start.max())
    settled &= changes[-1] <= limits.eps ** (1 / 3) * size
    # A population that grows without bound has a steady state too, but an unstable one.
    if any(entry is not ZERO for row in linear.background_jacobian for entry in row):
        final = lax.stop_gradient(factors.solve(jnp.ones_like(state)))
        settled &= (not linear.is_affine) | jnp.all(final >= 0) & (state.min() >= -1e-3 * size)
    return jnp.where(state < 0, 0, state), settled
