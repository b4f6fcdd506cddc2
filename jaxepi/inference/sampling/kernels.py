"""The moves of a chain: NUTS where the likelihood is exact, Metropolis–Hastings where not."""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxepi.backend.quick_compile import tuned_jit
from jaxepi.backend.types import AnyArray, Key
from jaxepi.inference.likelihood import replicates
from jaxepi.inference.likelihood.prepared_data import PreparedData
from jaxepi.inference.search.coordinates import Coordinates

# The moves in one compiled call. Between calls the host adapts, reports and can be interrupted.
MOVES = 25
_ACCEPTANCE, _MAX_DOUBLINGS = 0.9, 8
# Of the Student's law that proposes a point anywhere: its tails must outlast the posterior's.
_DEGREES, _WIDER = 5, 1.1


class Target(NamedTuple):
    """The posterior, in the box outside which a pass through the data might never end."""

    coordinates: Coordinates
    prepared: PreparedData
    lower: Float[AnyArray, " entries"]
    upper: Float[AnyArray, " entries"]

    def height(self, point: Array, key: Key) -> Array:
        """The log-density of the coordinates, or under a filter an estimate of it."""
        inside = jnp.clip(point, self.lower, self.upper)
        trace = replicates.trace(self.coordinates.model(inside, jnp), self.prepared, key)
        height = trace.loglik + self.coordinates.log_prior(inside, jnp)
        is_sound = jnp.all(inside == point) & ~jnp.any(trace.fault) & jnp.isfinite(height)
        return jnp.where(is_sound, height, -jnp.inf)


class Tuning(NamedTuple):
    """What all chains have learnt of the posterior's shape."""

    centre: Float[AnyArray, " entries"]
    # The Cholesky factor of the covariance.
    root: Float[AnyArray, "entries entries"]
    # How strongly a move's acceptance changes the step; 0 once the draws count.
    gain: Float[AnyArray, ""]


class Chain(NamedTuple):
    point: Float[AnyArray, "*moves entries"]
    height: Float[AnyArray, "*moves"]
    slope: Float[AnyArray, "*moves entries"]
    log_step: Float[AnyArray, "*moves"]
    # Of the move that led here.
    acceptance: Float[AnyArray, "*moves"]
    diverged: Float[AnyArray, "*moves"]


Kernel = Callable[[Target, Tuning, Chain, Key], Chain]


def nuts(target: Target, tuning: Tuning, chain: Chain, key: Key) -> Chain:
    import blackjax  # It takes a second to import, which a fit without a posterior is spared.

    state, move = blackjax.nuts.build_kernel()(
        key,
        blackjax.mcmc.hmc.HMCState(chain.point, cast(float, chain.height), chain.slope),
        lambda point: target.height(point, key),
        jnp.exp(chain.log_step),
        tuning.root @ tuning.root.T,
        _MAX_DOUBLINGS,
    )
    acceptance = jnp.nan_to_num(move.acceptance_rate)
    log_step = chain.log_step + tuning.gain * (acceptance - _ACCEPTANCE)
    after = (*state, log_step, acceptance, move.is_divergent)
    return Chain(*(jnp.asarray(part, chain.point.dtype) for part in after))


def metropolis(target: Target, tuning: Tuning, chain: Chain, key: Key) -> Chain:
    """Half of the proposals are near the point, and half anywhere in the posterior's bulk.

    The height of the point is kept and never estimated again, which makes the draws exact for any
    unbiased estimate of the likelihood (Andrieu, Doucet and Holenstein 2010).
    """
    keys, (size,), dtype = jax.random.split(key, 3), chain.point.shape, chain.point.dtype
    normals = jax.random.normal(keys[0], (size + _DEGREES,), dtype)
    kind, chance = jax.random.uniform(keys[1], (2,), dtype)
    shift, is_anywhere = tuning.root @ normals[:size], kind < 0.5
    anywhere = tuning.centre + _WIDER * shift / jnp.sqrt(jnp.mean(normals[size:] ** 2))
    # A short stride now and then finds its way where the posterior narrows.
    near = chain.point + jnp.where(kind < 0.9, 2.38, 0.6) / size**0.5 * shift
    point = jnp.where(is_anywhere, anywhere, near)

    def log_proposal(at: AnyArray) -> Array:
        scaled = solve_triangular(_WIDER * tuning.root, at - tuning.centre, lower=True)
        return -(_DEGREES + size) / 2 * jnp.log1p(scaled @ scaled / _DEGREES)

    height = target.height(point, keys[2])
    back = jnp.where(is_anywhere, log_proposal(chain.point) - log_proposal(point), 0)
    acceptance = jnp.nan_to_num(jnp.exp(jnp.minimum(height - chain.height + back, 0)))
    return chain._replace(
        point=jnp.where(chance < acceptance, point, chain.point),
        height=jnp.where(chance < acceptance, height, chain.height),
        acceptance=acceptance,
    )


def _advance(kernel: Kernel, target: Target, tuning: Tuning, chain: Chain, key: Key) -> Chain:
    def move(chain: Chain, key: Key) -> tuple[Chain, Chain]:
        chain = kernel(target, tuning, chain, key)
        return chain, chain

    return lax.scan(move, chain, jax.random.split(key, MOVES))[1]


def _advance_all(kernel: Kernel, target: Target, tuning: Tuning, chains: Chain, keys: Key) -> Chain:
    return jax.vmap(functools.partial(_advance, kernel, target, tuning))(chains, keys)


# The next `MOVES` states of one chain, and of a batch of chains.
advance = tuned_jit(_advance, static_argnums=(0,))
advance_all = jax.jit(_advance_all, static_argnums=0)
