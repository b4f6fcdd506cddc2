"""The top Lyapunov exponent of a linear spatial model with noise or switching, by simulation.

It is the time average of the drift of ln ∫u, which leaves out the martingale and most of the
variance. Averages are taken within each regime and weighted by the exact stationary law, and the
error of the step is removed by extrapolation from dt and dt / 2 on one Brownian path.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi.analysis.threshold.spatial.linear_model import Linear
from jaxepi.analysis.threshold.spatial.operator import Fields
from jaxepi.analysis.threshold.spatial.sudden import sudden_growth
from jaxepi.backend.path_blocks import map_paths
from jaxepi.backend.types import Key
from jaxepi.model.model import Model
from jaxepi.model.scope import Scope
from jaxepi.numerics import richardson
from jaxepi.numerics.score_mean import score_term
from jaxepi.solve.drivers.brownian_fields import noise_owners
from jaxepi.solve.equations.log_scale import scaling
from jaxepi.solve.over_times import Span, over_times
from jaxepi.solve.state import State
from jaxepi.solve.stepper import Stepper

# A run is this many stretches of this many samples. The first stretch is the burn-in.
STRETCHES, SAMPLES = 5, 40
# That of the default scheme, which is the only one that these paths are run with.
_ORDER = 2


class FieldExperiment(eqx.Module):
    """What the paths share. `model` is the linear model."""

    model: Model
    start: dict[str, Float[Array, "*grid"]]
    key: Key
    dt: Array
    # The time from one sample to the next.
    spacing: Array
    linear: Linear = eqx.field(static=True)


class Tally(NamedTuple):
    """What each path saw after the burn-in. The two levels are the steps dt and dt / 2."""

    drifts: Float[Array, "paths levels stretches regimes"]
    visits: Float[Array, "paths levels stretches regimes"]
    profile: Float[Array, "paths levels *grid block"]
    score: Float[Array, "paths levels"]


class Stratified(NamedTuple):
    value: Array
    sampling_error: Array
    # An allowance for what the extrapolation leaves of the error of the step.
    step_error: Array
    # How far the second half of the run lies from the first, beyond what chance explains.
    trend: Array
    all_visited: Bool[Array, ""]
    profile: Fields


def _log_drift(linear: Linear, scope: Scope, shares: dict[str, Array]) -> Array:
    """The Itô drift of ln Σu, where `shares` is u / Σu."""
    axes = tuple(range(len(scope.declaration.shape)))
    columns = zip(linear.block, zip(*linear.jacobian, strict=True), strict=True)
    growth = sum((sum(map(scope, column)) * shares[name]).sum(axes) for name, column in columns)
    growth += sudden_growth(linear, scope, dict.fromkeys(shares, 1.0), shares)
    return growth - noise_loss(scope, shares)


def noise_loss(scope: Scope, shares: dict[str, Array]) -> Array:
    """Half the variance of the logarithm of a sum, from the share of each cell in it."""
    declaration, space = scope.declaration, scope.declaration.space
    assert space is not None
    axes, loss = tuple(range(len(space.cells))), jnp.zeros((), scope.dtype)
    exposed: dict[int, Array] = {}
    for k, owner in noise_owners(declaration).items():
        if (name := declaration.compartments[k]) in shares:
            exposed[owner] = exposed.get(owner, 0) + scope(declaration.noise[k]) * shares[name]
    for owner, field in exposed.items():
        if (modes := space.spectrum(owner)) is None:
            loss += 0.5 * field.sum(axes) ** 2
            continue
        for basis in reversed(modes.bases):
            field = jnp.tensordot(basis.astype(field.dtype), field, (0, -2), precision="highest")
        weights = modes.table(modes.weights).astype(field.dtype)[..., None]
        loss += 0.5 * (weights * field**2).sum(axes)
    return loss


def _observe(linear: Linear, stepper: Stepper, state: State) -> tuple[State, Array, Array]:
    """The state with its block brought back to size, the drift, and the block's profile."""
    names, axes = stepper.model.compartments, tuple(range(len(stepper.model.grid)))
    stored = dict(zip(names, state.values, strict=True))
    size = sum(stored[name].sum(axes) for name in linear.block)
    shares = {name: stored[name] / size for name in linear.block}
    # The only lift is that of the whole population, which leaves the Jacobian as it is.
    scope = stepper.scope(state, 0.0).at(stored)
    level = 1.0
    if linear.background and scaling(stepper.model.declaration).whole:
        level = lax.stop_gradient(sum(stored[name].max(axes) for name in linear.background))
    stored |= {name: level * share for name, share in shares.items()}
    drift = jnp.where(state.ledger.fault == 0, _log_drift(linear, scope, shares), jnp.nan)
    profile = lax.stop_gradient(jnp.stack(list(shares.values()), axis=-2))
    return state._replace(values=tuple(stored.values())), drift, profile


def _prepare(experiment: FieldExperiment) -> tuple[FieldExperiment, Stepper]:
    stepper = Stepper(
        experiment.model, experiment.dt, fixed_times=True, halved=False, checkpoints=8
    )
    return experiment, stepper


def _block(prepared: tuple[FieldExperiment, Stepper], paths: Array) -> Tally:
    experiment, whole_steps = prepared
    model, linear = experiment.model, experiment.linear
    sources = whole_steps.sources(experiment.key, paths)
    shape, dtype = (*model.grid, len(paths)), model.dtype
    values = (jnp.broadcast_to(experiment.start[n][..., None], shape) for n in model.compartments)
    first = whole_steps.start(sources)._replace(values=tuple(values))
    regimes = jnp.arange(model.regimes)[:, None]

    def level(halved: Array) -> Tally:
        stepper = whole_steps.with_halved(halved)

        def sample(
            stepper: Stepper, state: State, span: Span[Array], summed: Array
        ) -> tuple[State, Array, tuple[Array, Array]]:
            state, drift, profile = _observe(linear, stepper, state)
            visit = jnp.broadcast_to(
                regimes == state.regime_index, (len(regimes), len(paths))
            ).astype(dtype)
            return state, summed + span.given * profile, (visit * drift, visit)

        @eqx.filter_checkpoint
        def stretch(carry: tuple[State, Array], kept: Array) -> tuple[tuple, list]:
            # Nothing depends on the time, so every interval may start at 0.
            spans = Span(*(jnp.full(SAMPLES, x, dtype) for x in (0, experiment.spacing, kept)))
            state, summed, seen = over_times(
                stepper, sources, carry[0], spans, sample, memory=carry[1], recompute=True
            )
            return (state, summed), [series.sum(axis=0) for series in seen]

        nothing = jnp.zeros((*model.grid, len(linear.block), len(paths)), dtype)
        kept = (jnp.arange(STRETCHES) > 0).astype(dtype)
        (state, profile), (drifts, visits) = lax.scan(stretch, (first, nothing), kept)
        score = jnp.zeros(len(paths), dtype) if state.score is None else state.score
        return Tally(drifts[1:], visits[1:], profile, score)

    return lax.map(level, jnp.array([False, True]))


def run_paths(experiment: FieldExperiment, paths: int, first: int = 0) -> Tally:
    cells = math.prod(experiment.model.grid)
    tally = map_paths(_block, experiment, paths, prepare=_prepare, first=first, cells=cells)
    return tally._replace(profile=tally.profile.sum(axis=0, keepdims=True))


def _stratified(drifts: Array, visits: Array, law: Array) -> tuple[Array, Array]:
    """The mean over paths (the first axis) and regimes (the last), and each path's pull on it."""
    counts = visits.mean(axis=0)
    weights = jnp.where(counts > 0, law, 0)
    weights = weights / weights.sum(axis=-1, keepdims=True)
    counts = jnp.where(counts > 0, counts, 1)
    means = drifts.mean(axis=0) / counts
    return (weights * means).sum(-1), (weights * (drifts - means * visits) / counts).sum(-1)


@eqx.filter_jit
def estimate(tally: Tally, law: Float[Array, " regimes"]) -> Stratified:
    paths = len(tally.drifts)

    def error(pulls: Array) -> Array:
        return jnp.sqrt(jnp.sum(lax.stop_gradient(pulls) ** 2) / (paths * (paths - 1)))

    (coarse, fine), pulls = _stratified(tally.drifts.sum(2), tally.visits.sum(2), law)
    pulls = pulls[:, 1] + richardson.correction(pulls[:, 1] - pulls[:, 0], _ORDER)
    correction = richardson.correction(fine - coarse, _ORDER)
    # The score is 0, but carries the effect of the switching rates on the order of the regimes.
    value = fine + correction + score_term(pulls, tally.score[:, 1])
    drifts, visits = (x[:, 1].reshape(paths, 2, -1, len(law)).sum(2) for x in tally[:2])
    (early, late), shifts = _stratified(drifts, visits, law)
    profile = tally.profile[:, 1].sum(axis=0)
    return Stratified(
        value=value,
        sampling_error=error(pulls),
        step_error=richardson.RESIDUAL * lax.stop_gradient(jnp.abs(correction)),
        trend=jnp.maximum(jnp.abs(late - early) - 3.5 * error(shifts[:, 1] - shifts[:, 0]), 0),
        all_visited=jnp.all((tally.visits.sum((0, 1, 2)) > 0) | (law < 1e-6)),
        profile=profile / profile.max(),
    )
