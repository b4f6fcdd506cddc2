"""Moving a law over the regimes along the chain, for a time that differs from path to path.

Every way here keeps the simplex and the stationary law, however long the time.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxepi.backend.cpu_kernels import fence
from jaxepi.backend.types import Values
from jaxepi.expr.graph import ZERO
from jaxepi.model.model import Model
from jaxepi.numerics.positive_transfer import patankar_step
from jaxepi.numerics.sparse_elimination import Arrow

_TERMS, _DIGITS = 5, 24


def of_few(model: Model, time: Array) -> Callable[[Values], Values]:
    """For one array for each regime, by elementwise operations alone."""
    rows, dtype = model.declaration.rates, time.dtype
    if model.regimes == 2:
        leave, back = (model.scope(k)(rows[k][1 - k]).astype(dtype) for k in range(2))
        mixing = (leave + back) * time
        small = mixing < 1e-8
        # ∫ exp(−(leave + back) s) ds over the time, which gives exp(Q time) exactly.
        reach = fence(time * jnp.where(small, 1, -jnp.expm1(-mixing) / jnp.where(small, 1, mixing)))
        out, back = jnp.minimum(leave * reach, 1), jnp.minimum(back * reach, 1)
        return lambda w: (w[0] * (1 - out) + w[1] * back, w[0] * out + w[1] * (1 - back))
    arrows, rates = [], []
    for source, row in enumerate(rows):
        scope = model.scope(source)
        for target, rate in enumerate(row):
            if rate is not ZERO:
                arrows.append(Arrow(source, target))
                rates.append(scope(rate).astype(dtype))
    return lambda weights: patankar_step(arrows, rates, lambda _: rates, weights, time)[0]


def of_many(model: Model, time: Array) -> Callable[[Array], Array]:
    """For an array of (regimes, paths), by matrix products, which compile fast at any size.

    The time is cut into whole units of half the shortest mean stay, taken by binary powers, and a
    rest, taken by the series of uniformisation.
    """
    generator = model.generator().astype(time.dtype)
    fastest = lax.stop_gradient(jnp.max(-jnp.diag(generator)))
    fastest = jnp.where(fastest > 0, fastest, 1)
    identity = jnp.eye(model.regimes, dtype=time.dtype)
    jump = identity + generator.T / fastest
    jumps = jnp.minimum(fastest * time, 2.0 ** (_DIGITS - 2))
    units = jnp.floor(2 * jumps).astype(jnp.int32)

    def product(matrix: Array, laws: Array) -> Array:
        return jnp.matmul(matrix, laws, precision="highest")

    def series(laws: Array, mean: Array | float) -> Array:
        total = laws
        for n in range(_TERMS, 0, -1):
            total = laws + mean / n * product(jump, total)
        return total / total.sum(axis=0)

    def digit(carry: tuple[Array, Array], place: Array) -> tuple[tuple[Array, Array], None]:
        def apply(power: Array, laws: Array) -> tuple[Array, Array]:
            squared = product(power, power)
            laws = jnp.where((units >> place) & 1, product(power, laws), laws)
            return squared / squared.sum(axis=0), laws

        return lax.cond(jnp.any(units >> place), apply, lambda *same: same, *carry), None

    def whole(laws: Array) -> Array:
        return lax.scan(digit, (series(identity, 0.5), laws), jnp.arange(_DIGITS))[0][1]

    def predict(laws: Array) -> Array:
        laws = lax.cond(jnp.any(units), whole, lambda same: same, laws)
        return series(laws, jumps - 0.5 * units.astype(time.dtype))

    return predict
