"""Linear equations dx/dt = A(t) x over one period, by Radau's method of order 5.

It is stable however stiff A is. It looks at A only at the `NODES` of each step, so the order holds
between jumps if steps end at them. Maps are kept as their difference from the identity, which
keeps the digits of a slow rate.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi.numerics.eigenvalues import perron_root, times

_ROOT = math.sqrt(6)
_TABLEAU = np.array(
    [
        [(88 - 7 * _ROOT) / 360, (296 - 169 * _ROOT) / 1800, (-2 + 3 * _ROOT) / 225],
        [(296 + 169 * _ROOT) / 1800, (88 + 7 * _ROOT) / 360, (-2 - 3 * _ROOT) / 225],
        [(16 - _ROOT) / 36, (16 + _ROOT) / 36, 1 / 9],
    ]
)
# As shares of a step: where A is needed, the last being the step's end; and weights for a mean.
NODES, WEIGHTS = _TABLEAU.sum(axis=1), _TABLEAU[-1]

Square = Float[Array, "size size"]
AtNodes = Float[Array, "steps nodes size size"]
# At the end of each step, x becomes (1 + K) x.
Kicks = Float[Array, "steps size size"] | None


def _changes(scaled: Float[Array, "nodes size size"]) -> Float[Array, "nodes size size"]:
    """Z with x(node) = (1 + Z) x(start), from the step's length times A at the nodes."""
    size = scaled.shape[-1]
    # Z_i = Σ_j a_ij h A_j (1 + Z_j), with the axes (i, row, j, column).
    coupled = _TABLEAU.astype(scaled.dtype)[:, None, :, None] * scaled.swapaxes(0, 1)
    system = jnp.eye(3 * size, dtype=scaled.dtype) - coupled.reshape(3 * size, -1)
    return jnp.linalg.solve(system, coupled.sum(axis=2).reshape(-1, size)).reshape(scaled.shape)


def changes(matrices: AtNodes, lengths: Float[Array, " steps"], kicks: Kicks = None) -> AtNodes:
    """For each step, the map from its start to each node, less the identity.

    With `kicks` there is one more node, just after the kick.
    """
    steps = lax.map(_changes, lengths[:, None, None, None] * matrices)
    if kicks is None:
        return steps
    after = steps[:, -1] + kicks + jax.vmap(times)(kicks, steps[:, -1])
    return jnp.concatenate([steps, after[:, None]], axis=1)


def log_multiplier(
    matrices: AtNodes, lengths: Float[Array, " steps"], kicks: Kicks = None
) -> Float[Array, ""]:
    """ln of the spectral radius of the map over all steps. A is not negative off its diagonal."""
    if matrices.shape[-1] == 1:
        flowed = (lengths[:, None] * WEIGHTS.astype(lengths.dtype) * matrices[..., 0, 0]).sum()
        return flowed if kicks is None else flowed + jnp.log1p(kicks).sum()

    def step(product: Square, own: tuple[Array, Array | None]) -> tuple[Square, Array]:
        scaled, kick = own
        product += times(_changes(scaled)[-1], product)
        product = product if kick is None else product + times(kick, product)
        size = lax.stop_gradient(jnp.abs(product).max())
        return product / size, jnp.log(size)

    identity = jnp.eye(matrices.shape[-1], dtype=matrices.dtype)
    product, logs = lax.scan(step, identity, (lengths[:, None, None, None] * matrices, kicks))
    return logs.sum() + jnp.log(perron_root(product))


def over_period(steps: AtNodes) -> tuple[Square, Float[Array, ""]]:
    """The `changes` of all steps in one, and the largest entry that it had on the way."""

    def step(change: Square, own: Square) -> tuple[Square, Array]:
        change += own + times(own, change)
        return change, jnp.abs(change).max()

    change, sizes = lax.scan(step, jnp.zeros_like(steps[0, 0]), steps[:, -1])
    return change, lax.stop_gradient(sizes.max())


def after_many(change: Square, size: Float[Array, ""]) -> tuple[Square, Bool[Array, ""]]:
    """The change that ever more periods tend to, by doubling their number; and if there is one.

    Rounding moves a conserved total by a share of `size` in each period. So the doubling stops as
    soon as nothing moves faster than that.
    """
    drift = float(jnp.finfo(change.dtype).eps) ** 0.7

    def double(carry: tuple[Square, Array], periods: Array) -> tuple[tuple[Square, Array], None]:
        change, settled = carry
        more = jnp.where(settled, 0, change + times(change, change))
        return (change + more, jnp.abs(more).max() <= periods * drift * size), None

    periods = jnp.asarray(2 ** np.arange(math.log2(0.05 / drift)), change.dtype)
    return lax.scan(double, (change, jnp.asarray(False)), periods)[0]


def along(steps: AtNodes, start: Float[Array, " size"]) -> Float[Array, "steps nodes size"]:
    """The solution at every node, from the `changes`."""

    def step(state: Array, own: Array) -> tuple[Array, Array]:
        at_nodes = state + (own * state).sum(axis=-1)
        return at_nodes[-1], at_nodes

    return lax.scan(step, start, steps)[1]
