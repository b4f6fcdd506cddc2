"""Where a linear system of compartments, or a Markov chain, settles.

States are eliminated one by one as in the algorithm of Grassmann, Taksar and Heyman: a pivot is the
sum of the ways out, never a difference. So it is accurate for rates of very different sizes, and it
is exactly 0 for the last state of a closed class, which then keeps the people who reach it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float


class Settled(NamedTuple):
    # The limit of the mean.
    mean: Float[Array, " states"]
    # The time average of one path: `mean` without the closed classes that noise drains.
    lasting: Float[Array, " states"]
    # How many closed classes end up with people.
    classes: Array
    bounded: Bool[Array, ""]


Elimination = Callable[[Array, Array], tuple[Array, tuple[Array, Array]]]


def _in_turn(eliminate: Elimination, table: Array, size: int) -> tuple[Array, tuple[Array, Array]]:
    """A scan over the states. Of a large table, a derivative keeps 2 √size copies, not `size`."""
    states = jnp.arange(size)
    if size <= 64:
        return lax.scan(eliminate, table, states)
    length = math.isqrt(size)
    whole = size - size % length
    stretch = jax.checkpoint(lambda table, own: lax.scan(jax.checkpoint(eliminate), table, own))
    table, first = lax.scan(stretch, table, states[:whole].reshape(-1, length))
    table, rest = stretch(table, states[whole:])
    return table, jax.tree.map(
        lambda a, b: jnp.concatenate([a.reshape(whole, *b.shape[1:]), b]), first, rest
    )


@jax.jit
def settle(
    rates: Float[Array, "states states"],
    losses: Float[Array, " states"],
    births: Float[Array, " states"],
    start: Float[Array, " states"],
    noise: Float[Array, " states"],
) -> Settled:
    """The limit of dx_j/dt = births_j + Σ_i (x_i rates_ij − x_j rates_ji) − losses_j x_j."""
    size, eps = len(start), jnp.finfo(start.dtype).eps
    states = jnp.arange(size)
    # Below the states: births and starting values, which move on as people do. Beside them: the
    # losses, their gross size, and the people and noise that a state stands for, which add up.
    beside = jnp.stack([losses, jnp.abs(losses), jnp.ones_like(losses), noise], axis=1)
    below = jnp.pad(jnp.stack([births, start]), ((0, 0), (0, 4)))
    table = jnp.concatenate([jnp.concatenate([rates, beside], axis=1), below])

    def eliminate(table: Array, state: Array) -> tuple[Array, tuple[Array, Array]]:
        rows, columns = jnp.arange(size + 2) == state, jnp.arange(size + 4) == state
        row, column = jnp.where(columns, 0, table[state]), jnp.where(rows, 0, table[:, state])
        pivot = row[: size + 1].sum()
        rounding = 16 * eps * (row[:size].sum() + row[size + 1])
        leaves = pivot > rounding
        inflow = jnp.where(leaves, column / jnp.where(leaves, pivot, 1), 0)
        gone = leaves & (rows[:, None] | columns)
        # Births that just make up for those who move on are no closed class.
        sign = leaves.astype(jnp.int32) - (~leaves & (row[size] < -rounding))
        return jnp.where(gone, 0, table + inflow[:, None] * row), (inflow, sign)

    table, (inflows, signs) = _in_turn(eliminate, table, size)
    closed = signs < 1
    people = jnp.where(closed, table[:size, size + 2], 1)
    held = jnp.where(closed, table[size + 1, :size] / people, 0)
    drained = table[:size, size + 3] > 0

    def restore(values: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        state, inflow = inputs
        arriving = inflow[size] + (values * inflow[:size]).sum(axis=1, keepdims=True)
        return values + jnp.where(states == state, arriving, 0), None

    known = jnp.stack([held, jnp.where(drained, 0, held)])
    mean, lasting = lax.scan(restore, known, (states, inflows), reverse=True)[0]
    grows = (closed & (table[size, :size] > 0)) | ((signs < 0) & (held > 0))
    return Settled(mean, lasting, jnp.sum(held > 0), ~grows.any())
