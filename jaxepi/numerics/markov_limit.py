"""The Markov chain of regimes: where it settles."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def limit_matrix(generator: Float[Array, "regimes regimes"]) -> Float[Array, "regimes regimes"]:
    """Row k is the long-run law of the chain that starts in regime k.

    Repeated squaring of a lazy jump chain never subtracts, so it is accurate when the rates span
    many orders of magnitude, and it needs no special case for a reducible chain.
    """
    fastest = jax.lax.stop_gradient(jnp.max(-jnp.diag(generator)))
    identity = jnp.eye(len(generator), dtype=generator.dtype)
    step = identity + generator / jnp.where(fastest > 0, 2 * fastest, 1)

    def square(matrix: Array, _: None) -> tuple[Array, None]:
        matrix = jnp.matmul(matrix, matrix, precision="highest")
        return matrix / matrix.sum(axis=1, keepdims=True), None

    return jax.lax.scan(square, step, length=64)[0]


def closed_classes(generator: np.ndarray) -> list[list[int]]:
    """The sets of regimes that the chain, once inside, moves within and never leaves."""
    reach = (generator > 0) | np.eye(len(generator), dtype=bool)
    for _ in range(len(generator).bit_length()):
        reach = reach @ reach
    closed = {tuple(np.flatnonzero(row)) for k, row in enumerate(reach) if reach[row, k].all()}
    return [[int(regime) for regime in members] for members in sorted(closed)]
