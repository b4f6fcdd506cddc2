"""λ and R0 in space: a principal eigenvalue where that is exact, else a sampled exponent."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxepi.analysis.averages.request import Request
from jaxepi.analysis.disease_free.failure import Failure
from jaxepi.analysis.disease_free.linearise import linearise
from jaxepi.analysis.disease_free.stationary_state import first_failure
from jaxepi.analysis.threshold.checks import model_failure
from jaxepi.analysis.threshold.result import Finding, Gradient, GrowthEstimate
from jaxepi.analysis.threshold.spatial import exponent as exponents
from jaxepi.analysis.threshold.spatial.eigen import principal, reproduction_number
from jaxepi.analysis.threshold.spatial.exponent import Effort, Exponent
from jaxepi.analysis.threshold.spatial.linear_model import Linear, infection, population
from jaxepi.analysis.threshold.spatial.monte_carlo import noise_loss
from jaxepi.analysis.threshold.spatial.operator import matrices, on_grid, operator
from jaxepi.analysis.threshold.spatial.steady_state import steady_state
from jaxepi.analysis.threshold.spatial.sudden import check_sudden, sudden_growth
from jaxepi.backend.quick_compile import quick_jit
from jaxepi.backend.tracers import is_concrete
from jaxepi.backend.types import Key
from jaxepi.errors import InputError, suggest
from jaxepi.expr.algebra import degree
from jaxepi.expr.graph import ZERO, substitute
from jaxepi.expr.symbols import TIME
from jaxepi.model.features import SHAKEN, Feature, require
from jaxepi.model.model import Model
from jaxepi.model.regime_law import regime_law

METHODS = ("exact", "monte-carlo")
SUPPORTED = (
    Feature.SPACE
    | Feature.NOISE
    | SHAKEN
    | Feature.SWITCHING
    | Feature.HIDDEN
    | Feature.BELIEF
    | Feature.TIME
    | Feature.TABLES
)
_CURES: dict[Feature, str] = dict.fromkeys(
    (Feature.EVENTS, Feature.RANDOM_EVENTS),
    "If they go on for ever, write them as flows, or read the growth rate off log_total in a "
    "simulation.",
)
_GRADIENT_BATCHES = 6


@eqx.filter_jit
def reproduction_numbers(model: Model) -> Float[Array, " regimes"]:
    linear = infection(model.declaration)

    def held(shares: Array) -> Array:
        mixture = exponents.mixture_of(model, linear)._replace(shares=shares)
        state, settled = steady_state(mixture)
        whole = mixture.operator(linear.block, linear.jacobian, state)
        births = mixture.mixed(lambda scope: matrices(scope, linear.infections), state)
        transitions = whole._replace(local=whole.local - births)
        value = reproduction_number(transitions, births)
        if any(not (s.is_new or s.flow.source) for s in linearise(model.declaration).slopes):
            # What is shed may multiply by itself, and then needs no new infections to last.
            lasts = principal(lax.stop_gradient(transitions)).value > transitions.rounding()
            value = jnp.where(lasts, jnp.inf, value)
        return jnp.where(settled, value, jnp.nan)

    return lax.map(held, jnp.eye(model.regimes, dtype=model.dtype))


@eqx.filter_jit
def initial_growth(model: Model) -> Float[Array, ""]:
    """As without space: the principal eigenvalue at the initial state, less the loss to noise."""
    declared = model.declaration.expanded.mapped(lambda expr: substitute(expr, {TIME: ZERO}))
    if declared != model.declaration.expanded or declared.timeline.events:
        jumps = (dataclasses.replace(e, moves=()) for e in declared.timeline.events if e.rate)
        timeline = dataclasses.replace(declared.timeline, events=tuple(jumps))
        model = model.rebuilt(dataclasses.replace(declared, timeline=timeline), model.arrays)
    linear, first = infection(model.declaration), regime_law(model).first
    mixture = exponents.mixture_of(model, linear)._replace(shares=first)
    starts = [linear.declaration.initial[k] for k in linear.indices(linear.background)]

    def in_regime(regime: Array) -> Array:
        scope = mixture.scope(regime, on_grid(mixture.scope(regime), starts) if starts else None)
        pair = principal(operator(scope, linear.block, matrices(scope, linear.jacobian)))
        weights, shares = (
            {name: field[..., k : k + 1] for k, name in enumerate(linear.block)}
            for field in (pair.left, pair.right / jnp.sum(pair.left * pair.right))
        )
        loss = noise_loss(scope, {name: weights[name] * shares[name] for name in shares})
        loss -= sudden_growth(linear, scope, weights, shares)
        return jnp.where(pair.converged, pair.value - loss.sum(), jnp.nan)

    return (first * jnp.where(first > 0, lax.map(in_regime, np.arange(model.regimes)), 0)).sum()


@eqx.filter_jit
@eqx.filter_grad
def _exact_slopes(model: Model) -> Array:
    return exponents.exact(model, infection(model.declaration)).value


def _exact_gradient(model: Model) -> dict[str, Array]:
    return _exact_slopes(model).arrays


@eqx.filter_jit
def _sampled_gradient(model: Model, key: Key, effort: Effort) -> Gradient:
    linear, paths = infection(model.declaration), max(exponents.batch_size(model) // 4, 4)

    def batch(key: Array) -> dict[str, Array]:
        slopes = jax.grad(lambda m: exponents.sample(m, linear, key, effort, paths).value)
        return slopes(model).arrays

    return Gradient.of_batches(lax.map(batch, jax.random.split(key, _GRADIENT_BATCHES)))


def _exponent(
    model: Model, linear: Linear, exact: bool, request: Request
) -> tuple[Exponent, Effort]:
    if exact:
        return exponents.exact(model, linear), Effort()
    return exponents.sampled(model, linear, request)


def _has_heavy_tails(model: Model, linear: Linear) -> bool:
    """Whether the growth rate is unbounded in a fed compartment whose variance may be infinite."""
    scope = model.scope(xp=np).at(dict.fromkeys(model.declaration.beliefs, 1 / model.regimes))
    if not linear.is_affine or population(model.declaration) is not None:
        return False
    for k, name in enumerate(linear.background):
        if any(0 < degree(entry, [name]) < np.inf for row in linear.jacobian for entry in row):
            variance = scope(linear.declaration.noise[k]) ** 2
            if modes := linear.declaration.space and linear.declaration.space.spectrum(k):
                variance = variance * modes.variance().mean()
            decay = scope(linear.background_jacobian[k][k])
            if np.any(variance) and np.mean(variance + 2 * decay) >= 0:
                return True
    return False


def check(model: Model, method: str | None, request: Request) -> None:
    """Refuse what only a model without space can be asked."""
    only_scales = not any(event.moves for event in model.declaration.timeline.events)
    allowed = SUPPORTED | Feature.RANDOM_EVENTS if only_scales else SUPPORTED
    require(model, allowed, "a spatial threshold", _CURES)
    check_sudden(model.declaration)
    if request.period is not None:
        raise InputError("a spatial threshold needs flows without t, so it takes no period.")
    linear = infection(model.declaration)
    if method is not None and method not in METHODS:
        raise InputError(
            f"method '{method}' is not one for a spatial model. {suggest(str(method), METHODS)}"
        )
    if method == "exact" and not exponents.is_exact(model, linear):
        raise InputError(
            "method 'exact' needs a spatial model whose growth rates neither switch nor follow a "
            "noisy compartment, and whose noise is uniform in space. Use 'monte-carlo'."
        )
    if request.paths is not None and request.paths < 2:
        raise InputError("paths must be at least 2, to give a standard error.")


def method_for(model: Model, method: str | None) -> str:
    return method or METHODS[not exponents.is_exact(model, infection(model.declaration))]


def _doubt(model: Model, linear: Linear, exponent: Exponent, exact: bool) -> str | None:
    if not exact and _has_heavy_tails(model, linear):
        return (
            "a disease-free compartment has so much noise that its variance may be infinite. "
            "The estimate of λ then tends to be too low, and its error too small."
        )
    if exponent.converged:
        return None
    if exact:
        return "the principal eigenvalue did not converge. Use float64, or fewer cells."
    return (
        f"λ = {float(exponent.value):.4g} ± {float(exponent.stderr):.2g} did not reach its "
        "tolerance: the model is noisy or settles slowly. Give more paths and a longer until, "
        "fewer cells, or a larger tolerance."
    )


@quick_jit
def _failure(model: Model) -> Array:
    return model_failure(model, regime_law(model))


@quick_jit
def _checked(value: Array, stderr: Array, earlier: Array) -> GrowthEstimate:
    failure = first_failure((earlier != 0, earlier), (jnp.isnan(value), Failure.NO_STEADY_FIELD))
    return GrowthEstimate(value, stderr, failure, {}).failed(failure)


def _is_bounded(model: Model, linear: Linear) -> bool:
    """Whether the largest local growth rate in any regime is a bound on λ."""
    declared = linear.declaration
    shaken = {name for row in linear.jacobian for e in row for name in e.names} & {
        *declared.at_rest
    }
    return not (exponents.background_is_random(model, linear) or declared.timeline.events or shaken)


def run(model: Model, exact: bool, request: Request) -> Finding:
    """λ of a model with a grid. docs/space.md describes the `details`."""
    linear, failure = infection(model.declaration), _failure(model)
    if is_concrete(failure) and int(failure):
        return Finding.without_answer(failure)
    # As arrays, so that other values compile nothing anew.
    numbers = {"tolerance": request.tolerance, "until": request.until, "dt": request.dt}
    request = request._replace(
        **{n: jnp.asarray(x, model.dtype) for n, x in numbers.items() if x is not None}
    )
    growth, effort = _exponent(model, linear, exact, request)
    doubt = _doubt(model, linear, growth, exact) if is_concrete((growth, model)) else None
    zero = np.zeros((), model.dtype)
    details = {
        "eigenfunction": jnp.moveaxis(growth.profile, -1, 0),
        "bound": growth.bound if _is_bounded(model, linear) else zero + np.nan,
        "rounding": jnp.finfo(model.dtype).eps ** 0.6 * growth.scale,
        "population_exponent": zero,
        "population_stderr": zero,
    }
    if healthy := population(model.declaration):
        if request.tolerance is None:
            goal = exponents.default_tolerance(growth.value, growth.scale)
            request = request._replace(tolerance=lax.stop_gradient(goal))
        own, _ = _exponent(model, healthy, exponents.is_exact(model, healthy), request)
        details |= {"population_exponent": own.value, "population_stderr": own.stderr}
    sampling = () if exact else (request.key, effort)
    return Finding(
        _checked(growth.value, growth.stderr, failure)._replace(details=details),
        Partial(_exact_gradient if exact else _sampled_gradient, model, *sampling),
        np.array(False) if doubt else growth.converged,
        doubt,
    )
