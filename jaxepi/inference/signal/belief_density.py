"""The stationary law of the filter of two regimes, in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import logsumexp, softplus
from jaxtyping import Array, ArrayLike, Float

from jaxepi.backend.tracers import is_concrete
from jaxepi.errors import InputError
from jaxepi.inference.signal.wonham import SUPPORTED
from jaxepi.model.features import require
from jaxepi.model.model import Model
from jaxepi.model.regime_views import signal_of

_NODES = 1024


def belief_density(model: Model, x: ArrayLike) -> Float[Array, "..."]:
    """The stationary density of `belief[0]` at `x`, for a model with two regimes.

    With rates q1 from regime 0 and q2 from regime 1, and d_i = q_i (scale / (g_0 − g_1))², it is
    proportional to exp(−2 d2 / x − 2 d1 / (1 − x)) x^(2 (d2 − d1 − 1)) (1 − x)^(2 (d1 − d2 − 1)).

    Args:
        model: A model with two regimes and a `[hidden]` signal.
        x: Values of the belief, of any shape.

    Returns:
        The density, of the shape of `x`; 0 outside (0, 1).

    Example:
        >>> x = np.linspace(0, 1, 2001)
        >>> density = jaxepi.belief_density(jaxepi.load("hidden-6.1").model, x)
        >>> round(float(density.sum()) / 2000, 2)
        1.0
    """
    require(model, SUPPORTED, "belief_density")
    signal_of(model)
    if model.regimes != 2:
        raise InputError(
            f"the closed form holds for two regimes, and this model has {model.regimes}. "
            "Take a histogram of simulate(filtered(model), ...).belief instead."
        )
    if is_concrete(model) and not np.diag(model.generator(np)).all():
        raise InputError(
            "[switching]: one regime is never left, so the belief ends in certainty and has no "
            "density. Both rates must be positive."
        )
    return _density(model, jnp.asarray(x, model.dtype))


def _excess(v: Array) -> Array:
    """exp(v) − 1 − v, without its cancellation near 0."""
    return jnp.where(
        abs(v) < 1e-2, v**2 / 2 * (1 + v / 3 * (1 + v / 4 * (1 + v / 5))), jnp.expm1(v) - v
    )


@jax.jit
def _density(model: Model, x: Array) -> Array:
    hidden = model.declaration.hidden
    assert hidden is not None
    gap = (model.scope(0)(hidden.signal) - model.scope(1)(hidden.signal)) / model.scope(0)(
        hidden.scale
    )
    d1, d2 = -jnp.diag(model.generator()) / gap**2
    centre = jnp.log(d2 / d1)

    def in_log_odds(u: Array) -> Array:
        """The logarithm of the density of u = ln(x / (1 − x)), up to a constant."""
        v = jnp.clip(u - centre, -80, 80)
        return -2 * d1 * _excess(-v) - 2 * d2 * _excess(v) + softplus(u) + softplus(-u)

    def reach(steep: Array, gentle: Array) -> Array:
        """How far from the centre the two exponentials bring the density down by about e^−60."""
        a, b = 30 / steep, 30 / gentle
        return jnp.minimum(jnp.log1p(a + jnp.sqrt(2 * a)), b + jnp.sqrt(2 * b))

    # The integrand is smooth and vanishes at both ends, so a plain sum is accurate to rounding.
    low, high = lax.stop_gradient((centre - reach(d1, d2), centre + reach(d2, d1)))
    nodes, width = jnp.linspace(low, high, _NODES, retstep=True)
    total = logsumexp(in_log_odds(nodes)) + jnp.log(width)
    outside = (x <= 0) | (x >= 1)
    x = jnp.where(outside, 0.5, x)
    odds, slope = jnp.log(x) - jnp.log1p(-x), jnp.log(x) + jnp.log1p(-x)
    return jnp.where(outside, 0, jnp.exp(in_log_odds(odds) - total - slope))
