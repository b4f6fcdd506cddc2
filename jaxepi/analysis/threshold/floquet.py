"""The `exact` method for flows and pulses that repeat: the largest Floquet exponent."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array

from jaxepi.analysis.averages.request import Request, all_repeat
from jaxepi.analysis.disease_free.cycle import Cycle, cycle, first_steps, mesh, most_steps
from jaxepi.analysis.disease_free.failure import Failure
from jaxepi.analysis.disease_free.linearise import linearise
from jaxepi.analysis.disease_free.periodic_state import periodic_state
from jaxepi.analysis.threshold.checks import checked
from jaxepi.analysis.threshold.exact import SUPPORTED, has_certain_blocks, is_certain
from jaxepi.analysis.threshold.result import Finding, GrowthEstimate
from jaxepi.backend.quick_compile import quick_jit
from jaxepi.backend.tracers import is_concrete
from jaxepi.backend.types import Numeric
from jaxepi.expr.symbols import Kind
from jaxepi.model.features import supports
from jaxepi.model.model import Model
from jaxepi.model.regime_law import regime_law
from jaxepi.numerics.monodromy import log_multiplier

# The default error in float64 and float32, as a share of |λ| or of the fastest removal.
_TOLERANCE = {True: 1e-7, False: 1e-4}


def applies(model: Model, period: Numeric | None = None) -> bool:
    """Noise and switching may act on the flows of a carrier that is a block by itself."""
    part, declaration = linearise(model.declaration), model.declaration
    kicks = (slope.value for pulse in part.pulses for slope in pulse.moves.slopes)
    return (
        supports(model, SUPPORTED)
        and declaration.varies_with(Kind.TIME, *part.expressions)
        and not declaration.varies_with(Kind.DRIVEN, *part.expressions)
        and all(pulse.event.every for pulse in part.pulses)
        and not any(map(model.scope().varies_by_regime, kicks))
        and is_certain(model, part)
        and has_certain_blocks(model, part)
        and first_steps(model, part, period) is not None
    )


def _exponent(model: Model, cycle: Cycle, steps: int, quarters: Numeric) -> tuple[Array, ...]:
    """λ on one mesh, the fastest mean rate of removal, and a `Failure`."""
    part, grid = linearise(model.declaration), mesh(cycle, steps, quarters)
    on_mesh, failure = periodic_state(model, part, regime_law(model).stationary, cycle, grid)
    logs = []
    for block in part.blocks:
        flows, kicks = on_mesh.jacobians(block, noisy=True)
        logs.append(log_multiplier(flows, grid.lengths, kicks))
    removals = on_mesh.removals().mean(axis=1)
    removal = lax.stop_gradient((grid.lengths[:, None] * removals).sum(axis=0).max())
    return jnp.stack(logs).max() / cycle.period, removal / cycle.period, failure


@quick_jit
def _estimate(
    model: Model, period: Numeric | None, tolerance: Numeric | None, steps: int
) -> tuple[GrowthEstimate, Array, Array]:
    """λ, whether it meets the tolerance, and whether the steps are too few for the jumps."""
    part, eps = linearise(model.declaration), jnp.finfo(model.dtype).eps
    whole = cycle(model, part, period, steps)
    values, removals, failures = lax.map(
        lambda quarters: _exponent(model, whole, steps, quarters), np.array([4, 3, 2], np.int32)
    )
    scale = lax.stop_gradient(jnp.maximum(jnp.abs(values[0]), removals[0]))
    # Half as many steps bound the error even at first order, as at a jump that no form shows.
    # Three quarters as many guard against two meshes that agree by chance.
    error = lax.stop_gradient(jnp.abs(values - values[0]).max()) + 64 * eps * scale
    tolerance = _TOLERANCE[model.dtype == jnp.float64] * scale if tolerance is None else tolerance
    details = {"period": whole.period, "steps": jnp.asarray(steps)}
    estimate = GrowthEstimate(values[0], error, failures[0], details)
    estimate = checked(model, part, regime_law(model), estimate)
    return estimate, estimate.error <= tolerance, whole.crowded


@quick_jit
def _gradient(model: Model, period: Numeric | None, steps: np.ndarray) -> dict[str, Array]:
    def value(model: Model) -> Array:
        whole = cycle(model, linearise(model.declaration), period, len(steps))
        return _exponent(model, whole, len(steps), 4)[0]

    return jax.grad(value)(model).arrays


def run(model: Model, request: Request) -> Finding:
    """Takes more steps until the tolerance is met, unless the model is traced."""
    part, doubt = linearise(model.declaration), None
    steps = first_steps(model, part, request.period)
    assert steps is not None
    growth, converged, crowded = _estimate(model, request.period, request.tolerance, steps)
    eager, most = is_concrete(converged), most_steps(model, part)
    while eager and steps < most and (crowded or not (converged or int(growth.failure))):
        finer = _estimate(model, request.period, request.tolerance, min(8 * steps, most))
        if not (crowded or float(finer[0].error) < float(growth.error)):
            break
        steps, (growth, converged, crowded) = min(8 * steps, most), finer
    if not eager and not is_concrete(
        repeats := all_repeat(model, part.expressions, request.period)
    ):
        growth = growth.failed(jnp.where(repeats, growth.failure, Failure.UNSETTLED))
        converged &= repeats
    if eager and not converged:
        doubt = (
            f"the Floquet exponent reached an error of only {float(growth.error):.2g}. The rates "
            "may be very fast for so long a period, or a Python function may hide a jump in t that "
            "a formula would show. Give a larger tolerance if that error will do."
        )
    # The gradient is a tree of arrays, so the number of steps travels as the shape of an empty one.
    gradient = Partial(_gradient, model, request.period, np.zeros((steps, 0)))
    return Finding(growth, gradient, converged, doubt)
