"""R0: the number by which new infections must be divided to make the noise-free λ zero.

For constant rates that is the spectral radius of F V⁻¹, where F holds the new infections and
F − V is the Jacobian. For rates that repeat it is Bacaër's number.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxepi.analysis.disease_free.cycle import cycle, first_steps, mesh
from jaxepi.analysis.disease_free.linearise import Linearised, linearise
from jaxepi.analysis.disease_free.periodic_state import OnMesh, periodic_state
from jaxepi.analysis.disease_free.stationary_state import (
    by_name,
    held_scope,
    rationed_equilibrium,
    tabulate,
)
from jaxepi.analysis.threshold.across_groups import infection, large_number
from jaxepi.backend.quick_compile import quick_jit
from jaxepi.backend.types import Numeric
from jaxepi.expr.graph import ZERO, Expr
from jaxepi.expr.symbols import Kind
from jaxepi.model.model import Model
from jaxepi.model.periodicity import frequencies
from jaxepi.model.scope import Scope
from jaxepi.numerics.eigenvalues import balancing, perron_root
from jaxepi.numerics.monodromy import WEIGHTS, log_multiplier

_SECANT_STEPS = 60
# A periodic R0 is NaN if half as many steps change it by more than this share.
_RESOLVED = 1e-3


def _matrices(part: Linearised, block: Sequence[str]) -> list[Expr]:
    """F and F − V."""
    return [*part.jacobian(block, new=True), *part.jacobian(block)]


def _largest(part: Linearised, number: Callable[[Sequence[str]], Array]) -> Array | float:
    """The largest `number` of any block that has new infections."""
    numbers = [
        number(block)
        for block in part.blocks
        if any(p.new_infections(a, b) is not ZERO for p in part.parts for a in block for b in block)
    ]
    return jnp.stack(numbers).max() if numbers else 0.0


def _solve(matrix: Array, right: Array) -> Array:
    """For one compartment a division, which spares the command line from importing SciPy."""
    return right / matrix[0, 0] if len(matrix) == 1 else jnp.linalg.solve(matrix, right)


def _spectral_number(infections: Array, jacobian: Array) -> Float[Array, ""]:
    """The spectral radius of F V⁻¹; infinite if the infection lasts without new infections."""
    units = balancing(jacobian)
    infections, transitions = units * infections, units * (infections - jacobian)
    # The time for which someone in each compartment stays infected.
    fixed = lax.stop_gradient(transitions)
    stays = _solve(fixed.T, jnp.ones(len(fixed), fixed.dtype))
    rounding = 4 * jnp.finfo(fixed.dtype).eps * jnp.abs(fixed).max()
    ends = jnp.all((stays > 0) & (stays * rounding < 1))
    transitions = jnp.where(ends, transitions, jnp.eye(len(fixed), dtype=fixed.dtype))
    number = perron_root(_solve(transitions.T, infections.T).T)
    grows = jnp.any((stays < 0) & (-stays * rounding < 1))
    return jnp.where(~ends & (grows | infections.any()), jnp.inf, number)


def _falling_root(function: Callable[[Array], Array], start: Array) -> Array:
    """Where a falling function passes 0, by secants kept within a bracket; ±∞ if it does not."""
    accuracy = float(jnp.finfo(start.dtype).eps) ** 0.7

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        point, last, last_value, low, high, count = carry
        value = function(point)
        low, high = jnp.where(value > 0, point, low), jnp.where(value > 0, high, point)
        secant = point + jnp.clip(value * (point - last) / (last_value - value), -2, 2)
        outward = point + jnp.sign(value) * jnp.where(count > 0, 2, 0.1)
        otherwise = jnp.where(jnp.isfinite(high - low), (low + high) / 2, outward)
        usable = (count > 0) & (low <= secant) & (secant <= high)
        return jnp.where(usable, secant, otherwise), point, value, low, high, count + 1

    def unsettled(carry: tuple[Array, ...]) -> Array:
        return (jnp.abs(carry[0] - carry[1]) > accuracy) & (carry[-1] < _SECANT_STEPS)

    far = jnp.full_like(start, jnp.inf)
    carry = lax.while_loop(unsettled, step, (start, far, far, -far, far, jnp.int32(0)))
    point, last, value, low, high, _ = carry
    lost = (jnp.abs(point - last) > accuracy) & jnp.isinf(high - low)
    return jnp.where(lost, value * far, point)


def _periodic_number(on_mesh: OnMesh, block: Sequence[str]) -> Float[Array, ""]:
    lengths, both = on_mesh.mesh.lengths, (on_mesh.jacobians(block, new=n) for n in (True, False))
    flows, kicks = jax.tree.map(lambda *pair: jnp.stack(pair, axis=-3), *both)
    weights = lengths[:, None] * WEIGHTS.astype(lengths.dtype)
    summed = (weights[..., None, None, None] * flows).sum(axis=(0, 1))
    averaged = _spectral_number(*(summed if kicks is None else summed + kicks.sum(axis=0)))
    if flows.shape[-1] == 1 and not any(pulse.moves.slopes for pulse in on_mesh.part.pulses):
        return averaged

    def growth(log_number: Array) -> Array:
        def divided(table: Array) -> Array:
            infections, jacobians = jnp.unstack(table, axis=-3)
            return jacobians + jnp.expm1(-log_number) * infections

        return log_multiplier(divided(flows), lengths, None if kicks is None else divided(kicks))

    start = jnp.log(
        lax.stop_gradient(jnp.where((averaged > 0) & (averaged < jnp.inf), averaged, 1))
    )
    root = lax.custom_root(
        growth, start, _falling_root, lambda slope, y: y / slope(jnp.ones_like(y))
    )
    return jnp.where(averaged == 0, 0, jnp.exp(root))


def number_at(part: Linearised, scope: Scope, weights: Array) -> Array | float:
    """R0 at the state that `scope` holds, in the regime that has the weight 1."""

    def number(block: Sequence[str]) -> Array:
        if part.grouped:
            new, whole = (
                infection(scope, part, block, part.rows(block, new=new), weights)
                for new in (True, False)
            )
            if whole.is_small:
                return _spectral_number(new.matrix(), whole.matrix())
            return large_number(whole, new)
        table = jnp.where(weights[:, None] > 0, tabulate(scope, _matrices(part, block)), 0)
        return _spectral_number(*table.sum(axis=0).reshape(2, len(block), len(block)))

    return _largest(part, number)


def _without_chance(model: Model) -> Linearised:
    return linearise(model.declaration).smoothed(dated=False)


@quick_jit
def _constant_numbers(model: Model) -> Float[Array, " regimes"]:
    part, scope = dataclasses.replace(_without_chance(model), pulses=()), held_scope(model)

    def in_regime(weights: Array) -> Array:
        state, failure = rationed_equilibrium(scope, part, weights)
        number = number_at(part, scope.at(by_name(part, state)), weights)
        return jnp.where(failure == 0, number, jnp.nan).astype(model.dtype)

    return jax.vmap(in_regime)(jnp.eye(model.regimes, dtype=model.dtype))


@quick_jit
def _periodic_numbers(model: Model, period: Numeric | None, steps: int) -> Float[Array, " regimes"]:
    part = _without_chance(model)
    whole = cycle(model, part, period, steps)

    def number(case: tuple[Array, Array]) -> Array:
        weights, grid = case[0], mesh(whole, steps, case[1])
        on_mesh, failure = periodic_state(model, part, weights, whole, grid, rationed_equilibrium)
        number = _largest(part, functools.partial(_periodic_number, on_mesh))
        return jnp.where(failure == 0, number, jnp.nan).astype(model.dtype)

    regimes = np.tile(np.eye(model.regimes, dtype=model.dtype), (2, 1))
    quarters = np.repeat(np.array([4, 2], np.int32), model.regimes)
    fine, coarse = lax.map(number, (regimes, quarters)).reshape(2, -1)
    return jnp.where(jnp.isclose(coarse, fine, rtol=_RESOLVED, atol=0), fine, jnp.nan)


def reproduction_numbers(
    model: Model, period: Numeric | None = None, steps: np.ndarray | None = None
) -> Float[Array, " regimes"]:
    """R0 in each regime; NaN where the noise-free model has no disease-free state or no period.

    Flows that change with time and do not repeat are taken at t = 0, without dated events. Random
    events count as flows of as many people. The length of `steps` is the number in a period.
    """
    part = _without_chance(model)
    repeats = period is not None or frequencies(part.expressions, model.compartments)
    if not (repeats and model.declaration.varies_with(Kind.TIME, *part.expressions)):
        return _constant_numbers(model)
    count = first_steps(model, part, period) if steps is None else len(steps)
    if count is None:
        return jnp.full(model.regimes, jnp.nan, model.dtype)
    return _periodic_numbers(model, period, count)
