"""The `exact` method, and R0."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array

from jaxepi.analysis.disease_free.cycle import is_moved
from jaxepi.analysis.disease_free.linearise import Linearised, Slope, linearise
from jaxepi.analysis.disease_free.stationary_state import (
    by_name,
    rationed_equilibrium,
    stationary_means,
    tabulate,
)
from jaxepi.analysis.threshold.across_groups import growth_rate, infection
from jaxepi.analysis.threshold.checks import checked
from jaxepi.analysis.threshold.result import Finding, GrowthEstimate
from jaxepi.backend.quick_compile import quick_jit
from jaxepi.backend.tracers import is_concrete
from jaxepi.expr.algebra import at_zero, degree, derivative, factor
from jaxepi.expr.graph import ZERO, Expr, uses
from jaxepi.expr.symbols import Kind
from jaxepi.model.features import GROUPED, SHAKEN, Feature, supports
from jaxepi.model.model import Model
from jaxepi.model.regime_law import Law, regime_law
from jaxepi.model.scope import Scope
from jaxepi.numerics.eigenvalues import perron_root

# The time, events and a belief may act on anything that λ does not depend on.
SUPPORTED = (
    Feature.NOISE
    | SHAKEN
    | Feature.SWITCHING
    | Feature.HIDDEN
    | Feature.BELIEF
    | Feature.TIME
    | Feature.TABLES
    | Feature.EVENTS
    | Feature.RANDOM_EVENTS
    | GROUPED
)


def is_autonomous(model: Model, part: Linearised) -> bool:
    """Whether λ depends on neither the time, nor events, nor the filter's belief."""
    return not (part.pulses or model.declaration.varies_with(Kind.FORCING, *part.expressions))


def is_certain(model: Model, part: Linearised) -> bool:
    """Whether the disease-free process is the same on every path."""
    exprs = (*(drift for own in part.parts for drift in own.drift), *part.start)
    return (
        not any(event.rate and moves.flows for event, moves in part.pulses)
        and all(part.variance[name] is ZERO for name in part.live)
        and not any(map(model.scope().varies_by_regime, exprs))
        and not model.declaration.varies_with(Kind.DRIVEN, *exprs)
    )


def is_steady(model: Model, part: Linearised) -> bool:
    """Whether it is also blind to the time."""
    return is_certain(model, part) and not is_moved(model, part)


def _is_affine(part: Linearised) -> bool:
    single = not part.grouped and all(len(block) == 1 for block in part.blocks)
    return (
        single
        and part.affine
        and all(degree(part.growth(c), part.live) <= 1 for c in part.carriers)
    )


def _moves_as_one(model: Model, part: Linearised, block: Sequence[str]) -> bool:
    """With groups, whether noise and switching only multiply the whole of a block."""
    declared, varies = model.declaration.expanded, model.scope().varies_by_regime
    assert declared.groups is not None
    levels = {declared.noise[declared.compartments.index(name)] for name in block}
    sources, apart = set(map(declared.source_of, block)), dict(declared.groups.noise_by)
    if levels != {ZERO} and (
        len(levels) > 1
        or len(sources) > 1
        or declared.dimensions(*levels)
        or any(apart.get(name) for name in block)
    ):
        return False

    def is_common(slope: Slope) -> bool:
        each = factor(slope.value, slope.carrier)
        same_axes = declared.axes_of(slope.flow) == declared.axes_of(slope.carrier)
        return len(block) == 1 and same_axes and each is not None and not declared.dimensions(each)

    own = (s for s in part.slopes if s.carrier in block and {*s.flow[:2]} & {*block})
    switching = [slope for slope in own if varies(slope.value)]
    return all(map(is_common, switching)) and not any(map(varies, part.travel(block)))


def has_certain_blocks(model: Model, part: Linearised) -> bool:
    """Whether each block of several carriers has one Jacobian in all regimes, and no noise."""
    if part.grouped:
        return all(_moves_as_one(model, part, block) for block in part.blocks)
    scope = model.scope()
    return not any(
        part.variance[a] is not ZERO or scope.varies_by_regime(part.entry(a, b))
        for block in part.blocks
        if len(block) > 1
        for a in block
        for b in block
    )


def _route(model: Model) -> tuple[Linearised, bool] | None:
    """The linearisation that has an exact answer, and whether that is by affine means."""
    whole = linearise(model.declaration)
    for part in (whole, whole.faded):
        constant = is_certain(model, part) and has_certain_blocks(model, part)
        if is_autonomous(model, part) and (_is_affine(part) or constant):
            return part, _is_affine(part)
    return None


def applies(model: Model) -> bool:
    return supports(model, SUPPORTED) and _route(model) is not None


def affine_mean(
    scope: Scope, exprs: Sequence[Expr], live: Sequence[str], joint: Array, law: Law
) -> Array:
    """Σ_k w_k·u_k + π_k v_k for each expression w·x + v."""
    terms = [
        at_zero(e, live) for expr in exprs for e in (*(derivative(expr, n) for n in live), expr)
    ]
    table = tabulate(scope, terms).reshape(len(joint), len(exprs), len(live) + 1)
    weights = jnp.concatenate([joint, law.stationary[:, None]], axis=1)
    return (table * weights[:, None]).sum(axis=(0, 2))


def _across_groups(scope: Scope, part: Linearised, law: Law) -> tuple[Array, ...]:
    """The growth rate of each block, the rates of removal, the error of λ, and if it converged."""
    maps = (
        infection(scope, part, block, part.rows(block, noisy=True), law.stationary)
        for block in part.blocks
    )
    rates, errors, found = map(jnp.stack, zip(*map(growth_rate, maps), strict=True))
    removals = jnp.stack([scope(part.removal(name)).max() for name in part.carriers])
    # A block that is behind by more than its error does not count.
    matters = lax.stop_gradient(rates + errors >= rates.max())
    return rates, removals, jnp.where(matters, errors, 0).max(), jnp.all(found | ~matters)


@quick_jit
def estimate(model: Model) -> GrowthEstimate:
    route, law, scope = _route(model), regime_law(model), model.scope()
    assert route is not None
    part, affine = route
    details, blur, unsure = {}, 0.0, 0.0
    if affine:
        joint, details["drained"], failure = stationary_means(model, part, law)
        exprs = [*map(part.growth, part.carriers), *map(part.removal, part.carriers)]
        means = affine_mean(
            scope, [e if degree(e, part.live) <= 1 else ZERO for e in exprs], part.live, joint, law
        )
        rates, removals = jnp.split(means, 2)
    else:
        state, failure = rationed_equilibrium(scope, part, law.stationary)
        if any(uses(flow.rate, "gt", "lt") for flow in part.flows):
            blur = jnp.where((state == 0).any(), 4 * jnp.finfo(model.dtype).eps ** 0.5, 0)
        scope = scope.at(by_name(part, state))

        def mean(exprs: Sequence[Expr]) -> Array:
            return (law.stationary[:, None] * tabulate(scope, exprs)).sum(axis=0)

        def rate(block: Sequence[str]) -> Array:
            return perron_root(mean(part.jacobian(block, noisy=True)).reshape(len(block), -1))

        if part.grouped:
            rates, removals, unsure, details["found"] = _across_groups(scope, part, law)
        else:
            rates = jnp.stack([rate(block) for block in part.blocks])
            removals = mean([part.removal(name) for name in part.carriers])
    details["rounding"] = 8 * jnp.finfo(model.dtype).eps * lax.stop_gradient(removals.max())
    error = (blur * lax.stop_gradient(removals.max()) + unsure).astype(model.dtype)
    unchecked = GrowthEstimate(rates.max(), error, failure, details)
    return checked(model, part, law, unchecked)


@quick_jit
def gradient(model: Model) -> dict[str, Array]:
    return jax.grad(lambda model: estimate(model).value)(model).arrays


def run(model: Model) -> Finding:
    growth = estimate(model)
    # In NumPy if possible, since even a comparison would be compiled.
    failure = np.asarray(growth.failure) if is_concrete(growth.failure) else growth.failure
    details, converged, doubt = dict(growth.details), failure == 0, None
    if (found := details.pop("found", None)) is not None:
        converged &= np.asarray(found) if is_concrete(found) else found
        if is_concrete(found) and not found:
            doubt = (
                f"the leading eigenvalue reached an error of only {float(growth.error):.2g}: many "
                "groups grow at nearly the same rate. Use float64, or merge some groups."
            )
    return Finding(growth._replace(details=details), Partial(gradient, model), converged, doubt)
