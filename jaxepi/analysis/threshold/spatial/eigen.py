"""The principal eigenvalue of a reaction–diffusion operator, and its next-generation number.

Both are the least t for which A + t M has a non-negative null vector, with M local and
non-negative. Noda's iteration finds it: inverse iteration whose shift is the Collatz–Wielandt
bound, so that it can only converge to the principal pair, and does so superlinearly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi.analysis.threshold.spatial.operator import (
    Factors,
    Fields,
    Matrices,
    Operator,
    local_product,
)
from jaxepi.backend.types import DType

_MAX_FACTORISATIONS = 60
# An `Eigenpair` whose flag is a float, so that it has a tangent.
_Pair = tuple[Array, Fields, Fields, Array]


class Eigenpair(NamedTuple):
    value: Float[Array, ""]
    # Both have a largest entry of 1.
    right: Fields
    left: Fields
    converged: Bool[Array, ""]


class _Iterate(NamedTuple):
    right: Fields
    left: Fields
    # The shift plus these two brackets t.
    least: Array
    most: Array
    solves: Array


def _accuracy(dtype: DType) -> float:
    return float(jnp.finfo(dtype).eps) ** 0.6


def _null_vectors(
    system: Operator, weights: Matrices, shift: Array, unit: Array, margin: Array
) -> tuple[Fields, Fields, Array]:
    """From a `shift` below t. `unit` is the size of t, and shifts stay `margin` below it."""
    dtype, block = weights.dtype, weights.shape[-1]
    visible = float(jnp.finfo(dtype).eps) ** 0.4
    # A solve costs less than a factorisation by about the width of a row of cells.
    solves = min(max(min(weights.shape[:-2]) * block // 6, 4), 32) if weights.ndim > 3 else 4

    def unsettled(state: _Iterate) -> Array:
        return state.most - state.least > _accuracy(dtype) * unit + 0.1 * margin

    def improved(old: Fields, new: Fields) -> tuple[Fields, Array, Array]:
        new = jnp.abs(new)
        peak = new.max()
        seen = new > visible * peak
        ratios = lax.stop_gradient(old / jnp.where(seen, new, 1))
        least, most = jnp.where(seen, ratios, jnp.inf).min(), jnp.where(seen, ratios, 0).max()
        return new / jnp.where(peak > 0, peak, 1), least, most

    def factorise(carry: tuple[_Iterate, Array, Array]) -> tuple[_Iterate, Array, Array]:
        state, shift, rounds = carry
        factors = Factors.of(system._replace(local=system.local + shift * weights))

        def solve(state: _Iterate) -> _Iterate:
            solved = factors.solve(local_product(weights, state.right))
            right, least, most = improved(state.right, solved)
            if block == 1:  # The operator is symmetric.
                return _Iterate(right, right, least, most, state.solves + 1)
            solved = factors.solve(local_product(weights.mT, state.left), transposed=True)
            left, lower, upper = improved(state.left, solved)
            least, most = jnp.minimum(least, lower), jnp.maximum(most, upper)
            return _Iterate(right, left, least, most, state.solves + 1)

        state = lax.while_loop(
            lambda state: (state.solves < 2) | (unsettled(state) & (state.solves < solves)),
            solve,
            state._replace(solves=jnp.int32(0)),
        )
        return state, shift + jnp.maximum(state.least - margin, 0), rounds + 1

    ones, zero = jnp.ones(weights.shape[:-1], dtype), jnp.zeros((), dtype)
    state, *_ = lax.while_loop(
        lambda carry: unsettled(carry[0]) & (carry[2] < _MAX_FACTORISATIONS),
        factorise,
        (_Iterate(ones, ones, zero, zero + jnp.inf, jnp.int32(0)), shift, jnp.int32(0)),
    )
    return state.right, state.left, ~unsettled(state) & jnp.isfinite(state.right).all()


def _margin(system: Operator) -> Array:
    return system.rounding() + _accuracy(system.local.dtype) * system.rate()


def _quotient(system: Operator, right: Fields, left: Fields) -> Array:
    return system.form(left, right) / jnp.sum(left * right)


@jax.custom_jvp
def _principal(system: Operator) -> _Pair:
    fixed, local = lax.stop_gradient(system), system.local
    identity = jnp.broadcast_to(jnp.eye(local.shape[-1], dtype=local.dtype), local.shape)
    bound = fixed.local.sum(axis=-2).max()
    margin = _margin(fixed)
    right, left, converged = _null_vectors(system, identity, -bound - margin, fixed.rate(), margin)
    return _quotient(system, right, left), right, left, converged.astype(local.dtype)


@_principal.defjvp
def _principal_jvp(primals: tuple[Operator], tangents: tuple[Operator]) -> tuple[_Pair, _Pair]:
    # First-order perturbation theory. Only a second derivative goes through the iteration.
    _, right, left, flag = result = _principal.fun(*primals)
    still = jnp.zeros_like(right), jnp.zeros_like(left), jnp.zeros_like(flag)
    return result, (_quotient(tangents[0], right, left), *still)


def principal(system: Operator) -> Eigenpair:
    """The eigenvalue of largest real part. The vectors are given without derivatives."""
    value, right, left, converged = _principal(system)
    return Eigenpair(value, right, left, converged > 0)


def differentiable_vector(system: Operator) -> Fields:
    """The principal eigenfunction with its first derivative, up to a change of scale."""
    value, right, _, _ = principal(system)
    fixed = lax.stop_gradient(system.shifted(-value))
    factors = Factors.of(fixed.shifted(-1e-3 * fixed.rate() - 8 * _margin(fixed)))
    residual = system(right) - value * right
    return right + factors.solve(residual - lax.stop_gradient(residual))


def reproduction_number(transitions: Operator, infections: Matrices) -> Float[Array, ""]:
    """The spectral radius of F V⁻¹, where −V is `transitions`; NaN if it was not found."""
    fixed, births = lax.stop_gradient((transitions, infections))
    margin, size = _margin(fixed), Operator(births, ()).rate()
    start, unit = jnp.zeros_like(margin), fixed.rate() / size
    right, left, converged = _null_vectors(
        fixed.shifted(-margin), births, start, unit, margin / size
    )
    gains, losses = jnp.sum(left * local_product(infections, right)), -transitions.form(left, right)
    leaves = losses > _accuracy(gains.dtype) * gains
    value = jnp.where(leaves, gains / jnp.where(leaves, losses, 1), jnp.inf)
    return jnp.where(converged, jnp.where(gains > 0, value, 0), jnp.nan)
