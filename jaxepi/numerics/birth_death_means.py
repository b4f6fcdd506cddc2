"""Stationary means of a chain that moves along a line of nodes and switches between regimes."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxepi.numerics.linear_balance import settle


def _on_leaving(rates: Array, exits: Array, gains: Array) -> Array:
    """What is gained before leaving: X with (diag(exits + Σ rates) − rates) X = gains.

    Gauss–Jordan elimination whose pivots are sums, so that no digits are lost when the rates along
    a fine grid dwarf those of switching. The diagonal of `rates` does not matter.
    """
    count = exits.shape[-1]
    table = jnp.concatenate([rates, exits[..., None], gains], axis=-1)
    for state in range(count):
        row = table[..., state, None, 1:]
        row = row / row[..., : count - state].sum(axis=-1, keepdims=True)
        others = table[..., 1:] + table[..., :1] * row
        table = jnp.where((jnp.arange(count) == state)[:, None], row, others)
    return table[..., 1:]


def ladder_means(
    rates: Float[Array, "regimes regimes"],
    inward: Float[Array, "nodes chains 2 regimes"],
    outward: Float[Array, "nodes chains 2 regimes"],
    rewards: Float[Array, "nodes chains 2 regimes rewards"],
) -> Float[Array, "chains rewards"]:
    """The mean of each reward. The line has two sides, which share node 0.

    From the ends inwards, each node passes on the regime in which an excursion beyond it comes
    back, and the time and rewards that the excursion gathers.
    """
    count = len(rates)
    identity = jnp.eye(count, dtype=rates.dtype)
    rewards = jnp.concatenate([jnp.ones_like(rewards[..., :1]), rewards], axis=-1)
    # A side that the chain runs away along would overflow; the bound leaves it all the weight.
    most = float(jnp.finfo(rates.dtype).max) ** 0.6

    def step(beyond: Array, node: tuple[Array, Array, Array]) -> tuple[Array, None]:
        back, away, gained = node
        beyond = away[..., None] * beyond
        gains = jnp.concatenate([back[..., None] * identity, gained + beyond[..., count:]], axis=-1)
        excursion = _on_leaving(rates + beyond[..., :count], back, gains)
        excess = jnp.maximum(lax.stop_gradient(excursion[..., count, None]) / most, 1)
        return excursion / jnp.where(jnp.arange(excursion.shape[-1]) < count, 1, excess), None

    nothing = jnp.zeros((*inward.shape[1:], count + rewards.shape[-1]), rates.dtype)
    beyond = lax.scan(step, nothing, (inward[1:], outward[1:], rewards[1:]), reverse=True)[0]
    beyond = (outward[0, ..., None] * beyond).sum(axis=1)
    zero = jnp.zeros(count, rates.dtype)
    laws = jax.vmap(lambda moves: settle(rates + moves, zero, zero, zero + 1, zero).mean)
    totals = (laws(beyond[..., :count])[..., None] * (rewards[0, :, 0] + beyond[..., count:])).sum(
        1
    )
    return totals[:, 1:] / totals[:, :1]
