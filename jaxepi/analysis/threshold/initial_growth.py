"""The growth rate of a rare infection at the initial state and time."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxepi.analysis.disease_free.linearise import Linearised, linearise
from jaxepi.analysis.disease_free.log_growth import noise_loss, pairs_of, weight_of
from jaxepi.analysis.disease_free.stationary_state import tabulate
from jaxepi.analysis.threshold.across_groups import growth_rate, infection, modes
from jaxepi.backend.quick_compile import quick_jit
from jaxepi.expr.graph import ZERO
from jaxepi.expr.symbols import TIME
from jaxepi.model.model import Model
from jaxepi.model.parts.hidden import belief_name
from jaxepi.model.regime_law import regime_law
from jaxepi.model.scope import Scope
from jaxepi.numerics.eigenvalues import perron_root


def _across_groups(scope: Scope, part: Linearised, block: Sequence[str]) -> Array:
    """The rate of one block in each regime."""
    loss = noise_loss(scope.declaration, part, block)

    def in_regime(weights: Array) -> Array:
        growth = infection(scope, part, block, part.rows(block), weights)
        rate, _, found = growth_rate(growth)
        if loss is not ZERO:
            right, left, *_ = modes(growth)
            left = growth.packing.unpack(left / (left * right).sum())
            known = growth.packing.unpack(right) | {weight_of(n).name: w for n, w in left.items()}
            rate -= jnp.where(weights > 0, tabulate(scope.at(known), [loss])[:, 0], 0).sum()
            if not growth.is_small:  # Its eigenvectors have no derivative, so the loss has none.
                rate += 0 * jnp.sqrt(rate - lax.stop_gradient(rate))
        return jnp.where(found, rate, jnp.nan)

    return lax.map(in_regime, jnp.eye(scope.declaration.regimes, dtype=scope.dtype))


@quick_jit
def initial_growth(model: Model) -> Float[Array, ""]:
    """The leading eigenvalue of the Jacobian less the loss to noise, in the first regime.

    With left and right eigenvectors w and u, it is the Itô drift of ln(w·I) at I = u. If the first
    regime is drawn at random, this is the mean.
    """
    part, first = linearise(model.declaration), regime_law(model).first
    beliefs = {belief_name(k): first[k] for k in range(len(model.declaration.beliefs))}
    scope = model.scope().at({**beliefs, TIME: 0.0})
    scope = scope.at({name: scope(x) for name, x in zip(part.live, part.start, strict=True)})
    rates = []
    for block in part.blocks:
        if part.grouped:
            rates.append(_across_groups(scope, part, block))
            continue
        entries = tabulate(scope, [part.entry(a, b) for a in block for b in block])
        jacobians = entries.reshape(-1, len(block), len(block))
        rate, loss = jax.vmap(perron_root)(jacobians), noise_loss(model.declaration, part, block)
        if loss is not ZERO:
            rate -= tabulate(scope.at(pairs_of(block, jacobians)), [loss])[:, 0]
        rates.append(rate)
    return (first * jnp.where(first > 0, jnp.stack(rates).max(axis=0), 0)).sum()
