"""A rare infection in a model with groups, as a linear map: its growth rate, modes and R0.

A small map is made a matrix. A large one is only ever applied to vectors.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxepi.analysis.disease_free.linearise import Linearised
from jaxepi.analysis.disease_free.packing import Packing
from jaxepi.expr.graph import Expr
from jaxepi.model.scope import Scope
from jaxepi.numerics.eigenvalues import balancing, leading_projection, perron_root
from jaxepi.numerics.krylov import Map, Modes, first_order_only, leading_modes, rough_spectrum

# Infected compartments times groups, up to which the map is made a matrix.
MOST_DENSE = 256
_NEWTON_STEPS = 30


class Infection(NamedTuple):
    """Formulas that are linear in a block of carriers, one for each member."""

    packing: Packing
    # A pytree, so that its derivative can be stopped.
    product: Map
    ones: Array

    @property
    def is_small(self) -> bool:
        return self.packing.size <= MOST_DENSE

    def matrix(self) -> Float[Array, "size size"]:
        identity = jnp.eye(len(self.ones), dtype=self.ones.dtype)
        return jax.vmap(self.product, out_axes=1)(identity)

    def units(self) -> Float[Array, " size"]:
        """Those in which the compartments are about as large as each other."""
        owners, fixed = self.packing.owners, lax.stop_gradient(self.product)
        members = np.arange(len(self.packing.names))[:, None] == owners
        images = jnp.abs(jax.vmap(fixed)(members * self.ones))
        sizes = jnp.where(members[:, None], images, 0).max(axis=-1)
        return balancing(sizes)[0][owners]


def infection(
    scope: Scope, part: Linearised, block: Sequence[str], rows: Sequence[Expr], weights: Array
) -> Infection:
    """`rows` as a map, at the state that `scope` holds, with the regimes mixed by `weights`."""
    assert part.grouped is not None
    packing = Packing(part.grouped, tuple(block))
    ones = jnp.ones(packing.size, scope.dtype)
    return Infection(packing, jax.linearize(packing.mixed(scope, rows, weights), ones)[1], ones)


def _in_units(product: Map, units: Array) -> Map:
    return lambda vector: product(units * vector) / units


def modes(growth: Infection) -> Modes:
    """The right and left eigenvector. Only those of a small map have derivatives.

    If several groups lead that do not infect each other, these are where an even start leads.
    """
    if growth.is_small:
        matrix = growth.matrix()
        factors = balancing(matrix)
        leading = leading_projection(factors * matrix, jnp.finfo(matrix.dtype).nmant * 3 // 4)
        leading /= factors
        zero = jnp.zeros((), matrix.dtype)
        return Modes(leading.sum(axis=1), leading.sum(axis=0), zero, jnp.asarray(True))
    units = growth.units()
    scaled = _in_units(lax.stop_gradient(growth.product), units)
    found = leading_modes(scaled, growth.ones, growth.ones)
    return found._replace(right=found.right * units, left=found.left / units)


def growth_rate(growth: Infection) -> tuple[Array, Array, Array]:
    """The leading eigenvalue, its error, and whether it was found."""
    if growth.is_small:
        return perron_root(growth.matrix()), jnp.zeros((), growth.ones.dtype), jnp.asarray(True)
    right, left, error, converged = modes(growth)
    value = (left * growth.product(right)).sum() / (left * right).sum()
    # The sums of the columns bracket it, which may be enough to show that a block is behind.
    sums = jax.linear_transpose(lax.stop_gradient(growth.product), growth.ones)(growth.ones)[0]
    usable = converged | (error < sums.max() - sums.min())
    value = jnp.where(usable, value, (sums.max() + sums.min()) / 2)
    error = jnp.where(usable, error, (sums.max() - sums.min()) / 2)
    return first_order_only(value), error, converged


def spectral_gap(growth: Infection) -> Float[Array, ""]:
    """Roughly how fast the next mode falls behind the leading one; infinite if there is none."""
    values = rough_spectrum(_in_units(growth.product, growth.units()), growth.ones)
    behind = values.real.max() - values.real
    distinct = behind > jnp.finfo(behind.dtype).eps ** 0.4 * jnp.abs(values).max()
    return jnp.where(distinct, behind, jnp.inf).min()


def large_number(growth: Infection, infections: Infection) -> Float[Array, ""]:
    """R0 without a matrix: the r at which F / r − V has the eigenvalue 0. NaN if it is not found.

    That eigenvalue is convex in ln r, so Newton's method converges from any start.
    """
    units, ones = growth.units(), growth.ones
    whole, new = (_in_units(own.product, units) for own in (growth, infections))
    fixed, fixed_new = (
        _in_units(lax.stop_gradient(x.product), units) for x in (growth, infections)
    )
    accuracy = float(jnp.finfo(ones.dtype).eps) ** 0.4

    def improve(carry: tuple[Array, Array, Modes, Array]) -> tuple[Array, Array, Modes, Array]:
        log_number, _, last, count = carry

        def divided(vector: Array) -> Array:
            return fixed(vector) + jnp.expm1(-log_number) * fixed_new(vector)

        # Another group may lead by now, so none starts from nothing.
        found = leading_modes(divided, *(vector + accuracy * ones for vector in last[:2]))
        value, gains = ((found.left * own(found.right)).sum() for own in (divided, fixed_new))
        step = jnp.clip(value / jnp.maximum(gains * jnp.exp(-log_number), 0), -2, 2)
        return log_number + step, step, found, count + 1

    infects, zero = jnp.any(fixed_new(ones) > 0), jnp.zeros((), ones.dtype)
    _, step, (right, left, _, converged), _ = lax.while_loop(
        lambda carry: infects & (jnp.abs(carry[1]) > accuracy) & (carry[3] < _NEWTON_STEPS),
        improve,
        (zero, zero + 1, Modes(ones, ones, zero, jnp.asarray(True)), jnp.int32(0)),
    )
    gains, net = ((left * own(right)).sum() for own in (new, whole))
    settled = converged & (jnp.abs(step) <= accuracy)
    number = first_order_only(gains / jnp.where(settled, gains - net, 1))
    # Still rising after every step: the infection lasts without new infections.
    unsettled = jnp.where(converged & (step >= 0.5), jnp.inf, jnp.nan)
    return jnp.where(infects, jnp.where(settled, number, unsettled), 0)
