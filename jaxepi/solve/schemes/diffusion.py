"""The diffusion step of a spatial model: ∇·(k ∇u) by finite volumes, one axis after the other.

Along an axis, exp(hL) is replaced by (1 + √3) w³ − √3 w², where w = (1 − γhL)⁻¹ is an implicit
Euler step and γ = 1 / (3 + √3). It is second order, L-stable and conservative, and costs three
tridiagonal solves. Where k is constant along the axis its kernel is positive for every h; with
two solves it would not be. The subtraction loses at most a digit in each cell by itself, so no
rounding error reaches from full cells into nearly empty ones.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.backend.cpu_kernels import fence
from jaxepi.backend.types import Numeric, Values
from jaxepi.expr.evaluation import quotient
from jaxepi.expr.graph import ZERO
from jaxepi.model.scope import Scope
from jaxepi.numerics.tridiagonal import resolvent

_ROOT = math.sqrt(3)
_GAMMA = 1 / (3 + _ROOT)


def conductances(coefficient: Array, axis: int, cells: int, width: float) -> Array:
    """k / width² on the face after each cell; 0 on the boundary.

    A face takes the harmonic mean of its two cells, so a cell with k = 0 is a wall.
    """
    if coefficient.shape[axis] > 1:
        after = jnp.roll(coefficient, -1, axis)
        both = coefficient + after
        coefficient = (
            2 * coefficient * jnp.where(both > 0, quotient(after, both + (both == 0)), 0.5)
        )
    inner = (np.arange(cells) < cells - 1) / width**2
    shape = (cells, *[1] * (coefficient.ndim - axis - 1))
    return coefficient * inner.reshape(shape).astype(coefficient.dtype)


def _along_first_axis(values: Array, spread: Array, width: float) -> Array:
    """`spread` is the coefficient times the step."""
    if len(values) == 1:
        return values
    solve = resolvent(conductances(_GAMMA * spread, 0, len(values), width))
    once = solve(values)
    return solve(solve(once + _ROOT * (once - values)))


def _along_second_axis(values: Array, spread: Array, width: float) -> Array:
    # Sweeps are fast only across rows that are contiguous in memory.
    return _swapped(_along_first_axis(_swapped(values), spread.swapaxes(0, 1), width))


def _swapped(values: Array) -> Array:
    if values.shape[-1] > 1:
        return values.swapaxes(0, 1)
    # XLA's blocked transpose, which is three times faster, takes only a plain matrix.
    return fence(fence(values[..., 0]).T)[..., None]


def _with_total_of(before: Array, after: Array) -> Array:
    """`after`, non-negative and scaled to the sum of `before`.

    Rounded pivots would otherwise add or lose the same few bits at every step, which shows in
    float32. A value can be negative only beside a sharp change in k, at a long step.
    """
    after = jnp.where(after < 0, 0, after)
    wanted, reached = before, after
    for _ in range(after.ndim - 1):
        wanted, reached = wanted.sum(axis=0), reached.sum(axis=0)
    return after * jnp.where(reached > 0, quotient(wanted, jnp.where(reached > 0, reached, 1)), 1)


@jax.jit(static_argnums=2)
def _spread(values: Array, spread: Array, widths: tuple[float, ...]) -> Array:
    if len(widths) == 1:
        result = _along_first_axis(values, spread, widths[0])
    elif spread.shape[:2] == (1, 1):
        result = _along_first_axis(_along_second_axis(values, spread, widths[1]), spread, widths[0])
    else:  # The axes do not commute, so second order needs a symmetric sequence.
        result = _along_first_axis(values, 0.5 * spread, widths[0])
        result = _along_second_axis(result, spread, widths[1])
        result = _along_first_axis(result, 0.5 * spread, widths[0])
    return fence(_with_total_of(values, result))


def diffuse(scope: Scope, values: Values, step: Numeric) -> Values:
    """Spread values of shape (*grid, paths) over a time `step`: one number, or one for each path.

    A step of 0 leaves them exactly as they are.
    """
    space = scope.declaration.space
    if space is None:
        return values
    results = []
    for value, coefficient in zip(values, space.diffusion, strict=True):
        if coefficient is not ZERO:
            spread = jnp.array(scope(coefficient) * step, value.dtype, ndmin=value.ndim)
            value = _spread(fence(value), spread, space.widths)
        results.append(value)
    return tuple(results)
