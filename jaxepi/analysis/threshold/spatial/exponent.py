"""The growth exponent of a linear spatial model: an eigenvalue if that is exact, else sampled."""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi.analysis.averages.batches import Judgement, refine
from jaxepi.analysis.averages.request import Request
from jaxepi.analysis.threshold.spatial.eigen import differentiable_vector, principal
from jaxepi.analysis.threshold.spatial.linear_model import Linear
from jaxepi.analysis.threshold.spatial.monte_carlo import (
    SAMPLES,
    STRETCHES,
    FieldExperiment,
    Stratified,
    Tally,
    estimate,
    run_paths,
)
from jaxepi.analysis.threshold.spatial.operator import Fields, on_grid
from jaxepi.analysis.threshold.spatial.steady_state import Mixture, steady_state
from jaxepi.backend.tracers import is_eager
from jaxepi.backend.types import Key, Numeric
from jaxepi.expr.graph import ZERO
from jaxepi.expr.symbols import Kind
from jaxepi.model.features import is_known_zero
from jaxepi.model.model import Model
from jaxepi.model.scope import Scope, varies_in_space
from jaxepi.solve.drivers.brownian_fields import noise_owners
from jaxepi.solve.step_size import spatial_rates

# The coarser step times the fastest rate.
_RESOLUTION = 0.3
# Steps between samples, at first and at most. Beyond that a float32 block could overflow.
_FIRST_GAP, _WIDEST_GAP = 2, 128
# An eager call stops refining after this many cell steps, which is some tens of seconds.
_MAX_WORK = 4e8
# As a share of the larger of |λ| and the largest rate of the block.
_TOLERANCE = 1e-3


class Exponent(NamedTuple):
    value: Float[Array, ""]
    stderr: Float[Array, ""]
    converged: Bool[Array, ""]
    # The principal eigenfunction, or the mean shape of the block; its largest value is 1.
    profile: Fields
    # The largest local growth rate of the block's total, in any regime.
    bound: Float[Array, ""]
    # The largest rate of the block, by which errors are judged.
    scale: Float[Array, ""]


class Effort(NamedTuple):
    """The step as a share of the default, and the steps between samples; or the user's own."""

    fineness: Numeric | np.float32 = np.float32(1)
    gap: Numeric | np.float32 = np.float32(_FIRST_GAP)
    dt: Numeric | None = None
    until: Numeric | None = None


def _as_model(model: Model, linear: Linear) -> Model:
    return model.rebuilt(linear.declaration, model.arrays)


def background_is_random(model: Model, linear: Linear) -> bool:
    declared, scope = linear.declaration, _as_model(model, linear).scope()
    assert declared.space is not None
    own = linear.indices(linear.background)
    moving = [*linear.drifts, *(declared.space.diffusion[k] for k in own)]
    return (
        any(not is_known_zero(model, declared.noise[k]) for k in own)
        or any(map(scope.varies_by_regime, moving))
        or declared.varies_with(Kind.DRIVEN, *moving)
        or any(n in linear.background for e in declared.timeline.events for n, _ in e.scales)
    )


def is_exact(model: Model, linear: Linear) -> bool:
    """Whether the operator is fixed, and any noise multiplies the whole block by one number."""
    declared, space = linear.declaration, linear.declaration.space
    assert space is not None
    own = linear.indices(linear.block)
    scope = _as_model(model, linear).scope()
    entries = [*(e for row in linear.jacobian for e in row), *(space.diffusion[k] for k in own)]
    levels = [declared.noise[k] for k in own]
    if (
        background_is_random(model, linear)
        or declared.timeline.events
        or any(map(scope.varies_by_regime, entries))
        or declared.varies_with(Kind.DRIVEN, *entries, *levels)
    ):
        return False
    if all(is_known_zero(model, level) for level in levels):
        return True
    modes, owners = space.spectrum(own[0]), noise_owners(declared)
    return (
        len({(owners.get(k), declared.noise[k]) for k in own}) == 1
        and not varies_in_space(declared, model.arrays, levels[0])
        and (modes is None or not modes.weights[1:].any())
    )


def mixture_of(model: Model, linear: Linear) -> Mixture:
    return Mixture(_as_model(model, linear), linear, model.stationary())


def _half_variances(mixture: Mixture) -> Fields:
    declared = mixture.linear.declaration
    assert declared.space is not None
    own = mixture.linear.indices(mixture.linear.block)
    spectra = map(declared.space.spectrum, own)
    unit = [modes.variance() if modes else np.ones(declared.space.cells) for modes in spectra]
    squares = mixture.mixed(lambda scope: on_grid(scope, [declared.noise[k] for k in own]) ** 2)
    return 0.5 * squares * np.stack(unit, axis=-1).astype(squares.dtype)


def _extremes(mixture: Mixture, state: Fields | None) -> tuple[Array, Array]:
    """The `bound` and the `scale` of an exponent."""
    scope = mixture.scope(np.arange(mixture.model.regimes), state)
    columns = [list(map(scope, column)) for column in zip(*mixture.linear.jacobian, strict=True)]
    bound = jnp.stack([jnp.max(sum(column)) for column in columns]).max()
    linear = mixture.linear
    rates = [entry for row in (*linear.jacobian, *linear.infections) for entry in row]
    rates += [linear.declaration.noise[k] ** 2 for k in linear.indices(linear.block)]
    return bound, jnp.stack([jnp.abs(scope(rate)).max() for rate in rates]).max()


@eqx.filter_jit
def exact(model: Model, linear: Linear) -> Exponent:
    """The principal eigenvalue, less σ²/2."""
    mixture = mixture_of(model, linear)
    loss, zero = _half_variances(mixture), jnp.zeros((), model.dtype)
    if all(entry is ZERO for row in linear.jacobian for entry in row):
        return Exponent(0 - loss.mean(), zero, jnp.array(True), jnp.ones_like(loss), zero, zero)
    state, settled = steady_state(mixture)
    pair = principal(mixture.operator(linear.block, linear.jacobian, state))
    value = jnp.where(settled, pair.value - loss.mean(), jnp.nan)
    return Exponent(value, zero, settled & pair.converged, pair.right, *_extremes(mixture, state))


@eqx.filter_jit
def _experiment(
    model: Model, linear: Linear, key: Key, effort: Effort
) -> tuple[FieldExperiment, tuple[Array, Array]]:
    """Paths start from the steady state and the eigenfunction of the averaged model."""
    mixture = mixture_of(model, linear)
    state, settled = steady_state(mixture)
    fields = {}
    if state is not None:
        declared = dict(
            zip(linear.declaration.compartments, linear.declaration.initial, strict=True)
        )
        initial = mixture.mixed(lambda s: on_grid(s, [declared[n] for n in linear.background]))
        state = jnp.where(settled, state, initial)
        fields = dict(zip(linear.background, jnp.unstack(state, axis=-1), strict=True))
    system = mixture.operator(linear.block, linear.jacobian, state)
    # The floor seeds places and strains that only noise or switching would favour.
    profile = differentiable_vector(system) + 1e-4
    fields |= dict(zip(linear.block, jnp.unstack(profile, axis=-1), strict=True))

    def rates(scope: Scope) -> Array:
        scope.update({name: field[..., None] for name, field in fields.items()})
        columns = [
            *zip(*linear.jacobian, strict=True),
            *zip(*linear.background_jacobian, strict=True),
        ]
        sizes = [sum(jnp.abs(scope(entry)) for entry in column) for column in columns]
        sizes += [*(scope(level) ** 2 for level in linear.declaration.noise), *spatial_rates(scope)]
        return jnp.stack([jnp.max(rate) for rate in sizes]).max()

    rate = lax.stop_gradient(rates(mixture.scope(np.arange(model.regimes))))
    # A round step, so that a small change in a parameter meets the very same noise.
    dt = 2 ** (jnp.round(2 * jnp.log2(_RESOLUTION / jnp.where(rate > 0, rate, 1))) / 2)
    dt = jnp.asarray(dt * effort.fineness if effort.dt is None else effort.dt, model.dtype)
    spacing = effort.gap * dt if effort.until is None else effort.until / (STRETCHES * SAMPLES)
    spacing = jnp.asarray(spacing, model.dtype)
    return FieldExperiment(mixture.model, fields, key, dt, spacing, linear), _extremes(
        mixture, state
    )


def batch_size(model: Model) -> int:
    return int(np.clip(2 ** round(math.log2(4096 / math.prod(model.grid))), 8, 64))


def default_tolerance(value: Array, scale: Array) -> Array:
    return _TOLERANCE * jnp.maximum(jnp.abs(value), scale)


@eqx.filter_jit
def _summary(
    means: Stratified, extremes: tuple[Array, Array], tolerance: Numeric | None
) -> Exponent:
    tolerance = default_tolerance(means.value, extremes[1]) if tolerance is None else tolerance
    stderr = jnp.hypot(means.sampling_error, means.step_error)
    good = (stderr <= tolerance) & (means.trend <= tolerance) & means.all_visited
    return Exponent(means.value, jnp.hypot(stderr, means.trend), good, means.profile, *extremes)


@eqx.filter_jit
def sample(
    model: Model,
    linear: Linear,
    key: Key,
    effort: Effort,
    paths: int,
    tolerance: Numeric | None = None,
) -> Exponent:
    """One batch of paths. It is differentiable, and smooth in the parameters for a fixed key."""
    experiment, extremes = _experiment(model, linear, key, effort)
    return _summary(estimate(run_paths(experiment, paths), model.stationary()), extremes, tolerance)


stationary = eqx.filter_jit(Model.stationary)


def _refined(effort: Effort, means: Stratified, tolerance: float) -> Effort:
    """A shorter step or a longer run if one is needed. Otherwise more paths will do."""
    if means.step_error > 0.7 * tolerance and effort.fineness > 1 / 32:
        return Effort(effort.fineness / 2, effort.gap * 2)
    short = means.trend > tolerance or means.sampling_error > 2.5 * tolerance
    if effort.gap * effort.fineness < _WIDEST_GAP and (short or not means.all_visited):
        return Effort(effort.fineness, effort.gap * 4)
    return effort


def sampled(model: Model, linear: Linear, request: Request) -> tuple[Exponent, Effort]:
    """Refines until the error is within the tolerance, unless the request fixes the work."""
    key, tolerance, paths = request.key, request.tolerance, request.paths or batch_size(model)
    effort = Effort(dt=request.dt, until=request.until)
    assert key is not None
    fixed = any(given is not None for given in (request.paths, request.dt, request.until))
    if fixed or not is_eager((model, request)):
        return sample(model, linear, key, effort, paths, tolerance), effort
    law, work = stationary(model), 0.0
    # Two levels, of which each takes two steps for one.
    per_gap = 4.0 * STRETCHES * SAMPLES * paths * math.prod(model.grid)
    per_gap *= len(linear.declaration.compartments)
    prepared = functools.lru_cache(1)(lambda effort: _experiment(model, linear, key, effort))

    def draw(effort: Effort, number: int) -> Tally:
        return run_paths(prepared(effort)[0], paths, paths * number)

    def judge(effort: Effort, tally: Tally, drawn: int) -> Judgement[Exponent, Effort]:
        nonlocal work
        work += per_gap * float(effort.gap)
        means = estimate(tally, law)
        result = _summary(means, prepared(effort)[1], tolerance)
        goal = default_tolerance(result.value, result.scale) if tolerance is None else tolerance
        wanted = _refined(effort, means, float(goal))
        hopeless = (wanted is effort and means.trend > goal) or not np.isfinite(means.value)
        spent = work + per_gap * float(wanted.gap) > _MAX_WORK or drawn >= 64
        if result.converged or spent or hopeless:
            return Judgement(result, effort, drawn)
        return Judgement(result, wanted, drawn + 1 if wanted is effort else 1)

    return refine(effort, draw, judge)[:2]
