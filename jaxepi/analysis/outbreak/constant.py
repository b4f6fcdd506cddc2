"""The outbreak probability at constant rates: a fixed point of the generating functions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxepi.analysis.disease_free.linearise import linearise
from jaxepi.analysis.outbreak import branching
from jaxepi.backend.quick_compile import quick_jit
from jaxepi.backend.tracers import refusing_derivative
from jaxepi.expr.symbols import Kind
from jaxepi.model.model import Model

# Each of Newton's steps solves a dense system of this size.
_MOST_TYPES = 1024
# At R0 = 1, a step gains only one bit.
_MOST_STEPS = 200

Vector = Float[Array, " types"]


def applies(model: Model) -> bool:
    """By form. The healthy must also be at rest, which `probability` checks."""
    declaration, formulas = model.declaration, branching.rate_formulas(model.declaration)
    return not (
        linearise(declaration).pulses
        or declaration.varies_with(Kind.TIME | Kind.DRIVEN, *formulas)
        or any(map(model.scope().varies_by_regime, formulas))
        or branching.type_count(declaration) > _MOST_TYPES
    )


def _from_above(residual: Callable[[Vector], Vector], start: Vector) -> Vector:
    """Newton's steps, which fall steadily to the largest root (Etessami and Yannakakis 2009)."""
    enough = 4 * jnp.finfo(start.dtype).eps

    def improve(carry: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
        point, _, count = carry
        step = jnp.linalg.solve(jax.jacfwd(residual)(point), residual(point))
        lower = jnp.clip(point - step, 0, point)
        return lower, (point - lower).max(), count + 1

    root, change, _ = lax.while_loop(
        lambda carry: (carry[1] > enough) & (carry[2] < _MOST_STEPS),
        improve,
        (start, start[0], jnp.int32(0)),
    )
    return jnp.where(change <= enough, jnp.where(root > enough, root, 0), jnp.nan)


def _survival(
    leaving: Vector, passing: Float[Array, "types types"], infecting: Float[Array, "types types"]
) -> Vector:
    """The largest u with passing·u − leaving u + (1 − u) infecting·u = 0."""
    pace = lax.stop_gradient(leaving + infecting.sum(axis=1))
    pace = jnp.where(pace > 0, pace, 1)
    # This ends the line of one who stays infected for ever and infects nobody.
    leak = 4 * jnp.finfo(leaving.dtype).eps

    def residual(u: Vector) -> Vector:
        onward, caught = ((matrix * u).sum(axis=1) for matrix in (passing, infecting))
        return (onward - leaving * u + (1 - u) * caught) / pace - leak * u

    def solve_linear(linear: Callable[[Vector], Vector], right: Vector) -> Vector:
        return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(right)), right)

    return lax.custom_root(residual, jnp.ones_like(leaving), _from_above, solve_linear)


@quick_jit
def probability(model: Model) -> Float[Array, ""]:
    """NaN if the healthy do not stay as they start."""
    scope = branching.without_infection(model.scope(0), 1)
    rates = branching.rates_at(scope, 1)
    matrices = (jax.jacfwd(own)(rates.leaving)[:, 0, :, 0] for own in rates[1:])
    survival = _survival(rates.leaving[:, 0], *matrices)
    chance = branching.any_survives(scope, survival[:, None])[0]
    healthy, rounding = branching.background(model).declaration, 16 * jnp.finfo(model.dtype).eps
    for name in linearise(model.declaration).live:
        drift = refusing_derivative(
            scope(healthy.drift(name)),
            f"outbreak_probability has no derivative in a parameter of the flows of {name} "
            "without infection. Hold it fixed, or use finite differences.",
        )
        is_still = jnp.abs(drift) <= rounding * scope[name] * rates.leaving.max()
        chance = jnp.where(is_still.all(), 1, jnp.nan) * chance + 0 * drift.sum()
    return chance
