"""The first and the long-run law of a model's regimes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxepi.model.model import Model
from jaxepi.numerics.linear_balance import settle


class Law(NamedTuple):
    """The chain of regimes."""

    # From row to column, with zeros on the diagonal.
    rates: Float[Array, "regimes regimes"]
    first: Float[Array, " regimes"]
    stationary: Float[Array, " regimes"]
    # False if chance decides which of several closed classes the chain ends in.
    unique: Bool[Array, ""]


@jax.jit
def regime_law(model: Model) -> Law:
    count, start = model.regimes, model.declaration.start
    zero = jnp.zeros(count, model.dtype)
    if count == 1:
        return Law(zero[:, None], zero + 1, zero + 1, jnp.asarray(True))
    rates = model.generator() * (1 - jnp.eye(count, dtype=model.dtype))
    first = zero + 1 / count if start is None else zero.at[start].set(1)
    leaving = rates.sum(axis=1)
    if count == 2:
        moves = leaving.sum() > 0
        law = jnp.where(moves, leaving[::-1] / jnp.where(moves, leaving.sum(), 1), first)
        unique = moves | (start is not None)
    else:
        law, _, classes, _ = settle(rates, zero, zero, first, zero)
        unique = classes == 1
    return Law(rates, law if start is None else first, law, unique)
