"""`threshold`: does a rare infection die out or invade? Chooses a method and runs it."""

import warnings
from collections.abc import Iterator
from typing import TypedDict, Unpack, cast

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from jaxepi.analysis.averages.request import (
    FAILURES,
    Request,
    check_method,
    check_pulled,
    check_repeats,
    checked_request,
)
from jaxepi.analysis.disease_free.failure import Failure
from jaxepi.analysis.disease_free.linearise import linearise
from jaxepi.analysis.disease_free.stationary_state import check_size
from jaxepi.analysis.ending.in_the_end import Ending, in_the_end
from jaxepi.analysis.ending.switches import at_start
from jaxepi.analysis.outbreak.probability import outbreak, with_same_growth
from jaxepi.analysis.threshold import exact, floquet, monte_carlo, quadrature
from jaxepi.analysis.threshold.belief_as_regime import with_certainty
from jaxepi.analysis.threshold.checks import fixed_removals
from jaxepi.analysis.threshold.eigenvectors import Vectors, vectors
from jaxepi.analysis.threshold.infinite import infinite_threshold
from jaxepi.analysis.threshold.initial_growth import initial_growth
from jaxepi.analysis.threshold.next_generation import reproduction_numbers
from jaxepi.analysis.threshold.noise_as_rates import (
    as_it_starts,
    on_average,
    same_growth,
    with_removal,
)
from jaxepi.analysis.threshold.result import INTERVAL, Finding, Gradient, GrowthEstimate, Threshold
from jaxepi.analysis.threshold.spatial import choose_method as spatial
from jaxepi.backend.placement import pinned
from jaxepi.backend.tracers import is_concrete
from jaxepi.backend.types import Numeric
from jaxepi.errors import AccuracyWarning, InputError
from jaxepi.expr.graph import ZERO, symbol
from jaxepi.model.features import Feature, declares_randomness, require, without_idle_noise
from jaxepi.model.model import Model

METHODS = ("exact", "quadrature", "monte-carlo")
SUPPORTED = monte_carlo.SUPPORTED | spatial.SUPPORTED | Feature.TRIGGERS | Feature.COUNTS
_REMOVAL = "#removal"

_NEEDS = {
    "exact": (
        "a disease-free drift and a growth rate of the infected that are affine in the "
        "compartments and do not depend on t, or a model without noise and switching whose flows "
        "and events have one period"
    ),
    "quadrature": (
        "a growth rate that depends on one disease-free compartment alone, and infected "
        "compartments that do not feed each other in a circle, with no dependence on t"
    ),
}


class Options(TypedDict, total=False):
    key: Array | None
    method: str | None
    tolerance: float | None
    paths: int | None
    until: Numeric | None
    dt: Numeric | None
    period: Numeric | None


class _Numbers(TypedDict):
    r0: Partial
    r0_with_noise: Partial


def threshold(
    model: Model,
    *,
    key: Array | None = None,
    method: str | None = None,
    tolerance: float | None = None,
    paths: int | None = None,
    until: Numeric | None = None,
    dt: Numeric | None = None,
    period: Numeric | None = None,
) -> Threshold:
    """The growth rate λ = lim ln I(t) / t of a rare infection, with R0 and its gradient.

    Works under `jit`, `vmap` and `grad`. There, and whenever `paths` is given, the work is fixed
    in advance, and `converged` tells whether it was enough. A schedule that ends is taken as it
    is in the end, and an intervention with `start_when` as it is while infection is rare; the
    result's `assumptions` say so.

    Args:
        model: Any declared model with infected compartments.
        key: The random key of "monte-carlo"; by default that of seed 0.
        method: "exact", "quadrature" or "monte-carlo". By default, the first that applies.
        tolerance: The standard error to reach. By default 1e-6 for quadrature (1e-4 under
            switching). For Monte Carlo it is a thousandth of the larger of |λ| and the rate at
            which the infected are removed, and for the exact λ of seasons 1e-7 of that.
        paths: The number of Monte Carlo paths.
        until: The length of each path, of which the first quarter is burn-in.
        dt: The step. Each path is run with `dt` and `dt / 2`, and extrapolated to 0.
        period: The period of flows that repeat in `t` other than through sin, cos and `%`.
            It is checked against the flows.

    Returns:
        A `Threshold`. Its `value` and `stderr` are scalars, and `r0` has the shape (regimes,).
        Under an incidence such as `beta * S * sqrt(I)` the value is infinite.

    Raises:
        InputError: If the model has no threshold, or `method` does not apply. Where that depends
            on values that are traced, the result is NaN instead.

    Example:
        >>> growth = jaxepi.threshold(jaxepi.load("sirs-fig3").model)
        >>> round(float(growth.value), 3), growth.verdict, growth.method
        (16.5, 'invades', 'exact')
    """
    model, key = pinned((model, key))
    require(model, SUPPORTED, "threshold")
    model.check_start()
    request = checked_request(Request(key, tolerance, paths, until, dt, period), model.calendar)
    check_method(method, METHODS)
    declared, ending = model, in_the_end(with_same_growth(model))
    check_pulled(ending.model, linearise(ending.model.declaration).expressions, "a threshold")
    usual = ending.model.rebuilt(on_average(ending.model.declaration), ending.model.arrays)
    model = same_growth(ending.model)
    part = linearise(model.declaration)
    if model.grid:
        spatial.check(model, method, request)
    check_size(part)
    check_repeats(model, part.expressions, period, "a threshold")

    failure = None
    for name, form in _candidates(model, method, period):
        estimate, gradient, converged, doubt = _run(name, form, request)
        failure = Failure(int(estimate.failure)) if is_concrete(estimate.failure) else Failure.NONE
        if failure == Failure.NONE:
            if doubt:
                warnings.warn(doubt, AccuracyWarning, stacklevel=2)
            return Threshold(
                value=estimate.value,
                stderr=estimate.error,
                method=name,
                converged=converged,
                **_deferred_numbers(declared, usual, period, estimate),
                initial_growth=Partial(_initial_growth, declared),
                gradient=Partial(_pulled_back, ending, gradient) if ending.history else gradient,
                eigenvectors=Partial(_eigenvectors, declared, usual, period),
                details=estimate.details,
                parameters=declared.arrays,
                declaration=usual.declaration,
                assumptions=ending.assumptions,
                outbreak=_deferred_outbreak(declared, request, estimate),
            )
        # Noise can hold back a population whose mean grows, which a later method would see.
        noisy = any(part.variance[name] is not ZERO for name in part.live)
        if not (
            failure == Failure.UNSETTLED
            or (failure == Failure.UNBOUNDED and noisy and name == "exact")
        ):
            break
    if failure is None:
        raise InputError(
            f'the method "{method}" needs {_NEEDS[str(method)]}, and no dependence on a '
            "belief. Leave the method out, to have the best one chosen."
        )
    if failure == Failure.NOT_FINITE and (endless := infinite_threshold(declared, usual)):
        return endless
    imports, removals = (
        ", ".join(f'"{flow.name}" = {flow.rate}' for flow in flows)
        for flows in (part.imports, fixed_removals(model))
    )
    raise InputError(FAILURES[failure].format(imports=imports, removals=removals))


def finite_threshold(model: Model, **options: Unpack[Options]) -> Threshold:
    """`threshold`, for what needs its size or its slope and not only its sign."""
    growth = threshold(model, **options)
    if is_concrete(growth.value) and np.isinf(growth.value):
        flows = ", ".join(f'"{name}"' for name in growth.new_infections)
        raise InputError(
            f"λ is not finite: each of ever fewer cases infects ever more people through {flows}, "
            "as under a power of I below 1. So the disease always invades."
        )
    return growth


def first_method(model: Model, method: str | None) -> str:
    """The method that `threshold` takes when it knows the model's form but not its values."""
    check_method(method, METHODS)
    model = with_same_growth(model)
    if model.grid:
        return jax.eval_shape(lambda m: threshold(m, method=method), model).method
    return method or next(_candidates(same_growth(in_the_end(model).model), None))[0]


def _candidates(
    model: Model, method: str | None, period: Numeric | None = None
) -> Iterator[tuple[str, Model]]:
    """The methods that apply, best first, each with the form of the model that it applies to."""
    if model.grid:
        yield spatial.method_for(model, method), model
        return
    form = with_certainty(model)
    direct = {
        "exact": lambda model: exact.applies(model) or floquet.applies(model, period),
        "quadrature": quadrature.applies,
    }
    for name, applies in direct.items():
        if method in (None, name):
            if applies(form):
                yield name, form
            elif applies(quiet := without_idle_noise(form)):
                yield name, quiet
    if method in (None, "monte-carlo"):
        yield "monte-carlo", model


def _run(method: str, model: Model, request: Request) -> Finding:
    if model.grid:
        return spatial.run(model, method == "exact", request)
    if method == "quadrature":
        return quadrature.run(model, request.tolerance)
    if method == "exact":
        return exact.run(model) if exact.applies(model) else floquet.run(model, request)
    return monte_carlo.run(model, request)


def _initial_growth(model: Model) -> Array:
    return (spatial.initial_growth if model.grid else initial_growth)(as_it_starts(at_start(model)))


def _eigenvectors(declared: Model, usual: Model, period: Numeric | None, initial: bool) -> Vectors:
    if initial:
        usual = at_start(declared)
        usual = usual.rebuilt(on_average(usual.declaration), usual.arrays)
    return vectors(usual, period, initial)


def _pulled_back(ending: Ending, gradient: Partial) -> dict[str, Array] | Gradient:
    slopes = gradient()
    if not isinstance(slopes, Gradient):
        return ending.pulled_back(slopes)
    errors = jax.tree.map(abs, ending.pulled_back(slopes.stderr))
    return Gradient(ending.pulled_back(slopes.mean), errors)


def _deferred_outbreak(model: Model, request: Request, estimate: GrowthEstimate) -> Partial | None:
    if not model.declaration.counts:
        return None
    highest = estimate.value + INTERVAL * estimate.error - estimate.details.get("rounding", 0)
    return Partial(outbreak, model, request.key, highest, Partial(_initial_growth, model))


def _deferred_numbers(
    declared: Model, usual: Model, period: Numeric | None, estimate: GrowthEstimate
) -> _Numbers:
    """R0, and R0 over its value if the infected also left at the rate λ. They share a program."""
    if not declares_randomness(declared):
        r0 = _deferred_r0(usual, period, estimate)
        return {"r0": r0, "r0_with_noise": r0}
    declaration = with_removal(usual.declaration, symbol(_REMOVAL))
    r0, slowed = (
        _deferred_r0(usual.rebuilt(declaration, usual.arrays | {_REMOVAL: own}), period, estimate)
        for own in (cast(Array, np.zeros((), usual.dtype)), estimate.value)
    )
    return {"r0": r0, "r0_with_noise": Partial(_ratio, r0, slowed)}


def _ratio(first: Partial, second: Partial) -> Array:
    return first() / second()


def _deferred_r0(model: Model, period: Numeric | None, estimate: GrowthEstimate) -> Partial:
    if model.grid:
        return Partial(spatial.reproduction_numbers, model)
    # A season gets as many steps for R0 as it needed for λ.
    steps = estimate.details.get("steps")
    steps = np.zeros((int(steps), 0)) if steps is not None and is_concrete(steps) else None
    return Partial(reproduction_numbers, model, period, steps)
