"""The `quadrature` method: the stationary law of one disease-free compartment S, on a grid.

The grid is ln S = ln S* + width · sinh(ξ) with ξ evenly spaced: it resolves the bulk however weak
the noise is, reaches far into power-law tails, and is the same for every size of population.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxepi.analysis.disease_free.failure import Failure
from jaxepi.analysis.disease_free.linearise import Linearised, linearise
from jaxepi.analysis.disease_free.stationary_state import first_failure, tabulate
from jaxepi.analysis.threshold import exact
from jaxepi.analysis.threshold.checks import checked
from jaxepi.analysis.threshold.result import Finding, GrowthEstimate
from jaxepi.backend.tracers import is_concrete
from jaxepi.backend.types import Numeric
from jaxepi.expr.algebra import factor
from jaxepi.expr.graph import Expr, symbol
from jaxepi.model.features import GROUPED, supports
from jaxepi.model.model import Model
from jaxepi.model.regime_law import Law, regime_law
from jaxepi.numerics.birth_death_means import ladder_means

# The time and a belief may enter any flow that λ does not depend on.
SUPPORTED = exact.SUPPORTED & ~GROUPED
# Nodes on each side of the centre: with one regime and with several, at first and at most.
_NODES = {False: (4096, 2**18), True: (2048, 2**14)}
_TOLERANCE = {False: 1e-6, True: 1e-4}
# Beyond this share of the grid's reach lies the tail, whose weight counts as error.
_TAIL = 0.8
_DYING = 1e-15
_SIDES, _STRIDES = np.array([-1, 1], np.int32), np.array([[1], [2], [4]], np.int32)

OnGrid = Callable[[Expr, Array], Float[Array, "*nodes regimes"]]


class LogGrid(NamedTuple):
    centre: Array
    width: Array
    reach: float
    # A variance too small to matter, added so that there is a density without any noise.
    floor: Array
    # Whether the mean drift has several stable points, between which the start may decide.
    several: Array

    def offsets(self, fractions: Array) -> Array:
        """ln S − ln S*, at these fractions of the grid's half-length."""
        return self.width * jnp.sinh(fractions * jnp.arcsinh(self.reach / self.width))


def _route(model: Model) -> Linearised | None:
    whole = linearise(model.declaration)
    for part in (whole, whole.faded):
        single = all(len(block) == 1 for block in part.blocks)
        if single and len(part.live) <= 1 and exact.is_autonomous(model, part):
            return part
    return None


def applies(model: Model) -> bool:
    return supports(model, SUPPORTED) and _route(model) is not None


def _per_person(part: Linearised) -> Expr:
    return factor(part.drift[0], part.live[0]) or part.drift[0] / symbol(part.live[0])


def _evaluator(model: Model, part: Linearised) -> OnGrid:
    def on_grid(expr: Expr, values: Array) -> Array:
        evaluated = model.scope().at({part.live[0]: values[..., None]})(expr)
        return jnp.broadcast_to(evaluated, (*values.shape, model.regimes))

    return on_grid


def _place(model: Model, part: Linearised, law: Law) -> LogGrid:
    """Centre the grid where the mean drift is 0, and scale it by the linear-noise variance."""
    on_grid, growth, wide = _evaluator(model, part), _per_person(part), model.dtype == jnp.float64
    reach, least = (120.0, 1e-5) if wide else (20.0, 2e-3)

    def mean_growth(logs: Array) -> Array:
        return (on_grid(growth, jnp.exp(logs)) * law.stationary).sum(axis=-1)

    def narrow(bracket: Array, _: None) -> tuple[Array, Array]:
        logs = bracket[0] + (bracket[1] - bracket[0]) * np.linspace(0, 1, 257, dtype=model.dtype)
        rates = mean_growth(logs)
        falls = (rates[:-1] > 0) & (rates[1:] <= 0)
        narrower = lax.dynamic_slice_in_dim(logs, jnp.argmax(falls), 2)
        return jnp.where(falls.any(), narrower, bracket), falls.sum() + (
            falls.any() & (rates[0] < 0)
        )

    variance, start = tabulate(model.scope(), [part.variance[part.live[0]], part.start[0]]).T
    origin = jnp.log(jnp.where(start[0] > 0, start[0], 1))
    span = np.array([-1, 1], model.dtype) * (40 if wide else 23)
    bracket, stable = lax.scan(narrow, origin + span, length=6 if wide else 3)
    centre = bracket.mean()
    pull = jnp.abs(jax.jvp(mean_growth, (centre,), (jnp.ones_like(centre),))[1])
    rates, leaving = on_grid(growth, jnp.exp(centre)), law.rates.sum(axis=1)
    spread = (law.stationary * (variance / 2 + rates**2 / (pull + leaving + 1e-30))).sum()
    width = jnp.clip(jnp.sqrt(spread / (pull + 1e-30)), least, 1)
    floor = (pull + jnp.abs(rates).max() + 1e-20) * least**2
    return LogGrid(jnp.exp(centre), width, reach, floor, stable[0] > 1)


def _rewards(on_grid: OnGrid, part: Linearised, grid: LogGrid, offsets: Array) -> Array:
    """What is averaged: each carrier's growth, its size in the upper tail, and each tail's mass."""
    values = grid.centre * jnp.exp(offsets)
    growths = jnp.stack([on_grid(part.growth(name), values) for name in part.carriers], axis=-1)
    far = jnp.broadcast_to(offsets[..., None] > _TAIL * grid.reach, growths.shape[:-1])
    tail = lax.stop_gradient(jnp.where(far, jnp.abs(growths).max(axis=-1), 0))
    low = jnp.broadcast_to(offsets[..., None] < -_TAIL * grid.reach, far.shape)
    return jnp.concatenate([growths, jnp.stack([tail, far, low], axis=-1)], axis=-1)


def _one_regime(model: Model, part: Linearised, grid: LogGrid, nodes: int) -> tuple[Array, Array]:
    """The density of y = ln S is exp((2/σ²) ∫ (drift/S − σ²/2) dy); the trapezoid rule averages."""
    on_grid = _evaluator(model, part)
    variance = model.scope(0)(part.variance[part.live[0]]) + grid.floor
    fractions = jnp.arange(2 * nodes + 1) * _SIDES[:, None] / jnp.asarray(2 * nodes, model.dtype)
    offsets = grid.offsets(fractions)
    stretch = jnp.hypot(offsets, grid.width) * jnp.arcsinh(grid.reach / grid.width)
    # Where the density is nothing at all, the bound keeps its derivative finite.
    bound = 1e9 * lax.stop_gradient(variance)
    slope = on_grid(_per_person(part), grid.centre * jnp.exp(offsets))[..., 0].clip(-bound, bound)
    power = 2 * slope[0, -1] / variance - 1
    slope = (2 * slope / variance - 1) * stretch * fractions[:, 1:2]
    cells = (slope[:, :-2:2] + 4 * slope[:, 1::2] + slope[:, 2::2]) / 3
    logs = jnp.pad(jnp.cumsum(cells, axis=1), ((0, 0), (1, 0)))
    density = jnp.exp(logs - lax.stop_gradient(logs.max())) * stretch[:, ::2]
    rewards = _rewards(on_grid, part, grid, offsets[:, ::2])[:, :, 0]
    rewards = jnp.where(density[..., None] > 0, rewards, 0)
    index = jnp.arange(nodes + 1)
    rules = (index % _STRIDES == 0) * jnp.where(index % nodes > 0, 1, 0.5)
    weights = rules.astype(model.dtype)[:, None] * density
    # Below the grid the density is exp(power · y). Unless that falls, S dies out and has all mass.
    below = density[0, -1] / stretch[0, -1] / jnp.maximum(power, _DYING)
    weights = weights.at[:, 0, -1].add(below * (nodes / _STRIDES[:, 0]).astype(model.dtype))
    fine, middle, coarse = (weights[..., None] * rewards).sum((1, 2)) / weights.sum((1, 2))[:, None]
    return fine, jnp.maximum(jnp.abs(fine - middle), jnp.abs(middle - coarse) / 4)


def _switching(
    model: Model, part: Linearised, law: Law, grid: LogGrid, nodes: int
) -> tuple[Array, Array]:
    """A Markov chain on the grid with the drift and variance of S, on three grids, extrapolated.

    The drift is taken upwind, so the rates are positive even without noise. Its error is then
    c₁h + c₂h² + ... whatever the noise, and it is exact for functions that are linear in S.
    """
    on_grid = _evaluator(model, part)
    # Axes: node, grid, side. The coarser grids end sooner, and repeat their last node after that.
    steps = jnp.minimum(jnp.arange(nodes + 1)[:, None, None] * _STRIDES, nodes)
    here, inner, outer = (
        grid.offsets(((steps + shift * _STRIDES) * _SIDES).astype(model.dtype) / nodes)
        for shift in (0, -1, 1)
    )
    back, ahead = (jnp.abs(jnp.expm1(other - here))[..., None] for other in (inner, outer))
    growth = on_grid(_per_person(part), grid.centre * jnp.exp(here)) * _SIDES[:, None]
    variance = model.scope()(part.variance[part.live[0]])
    spread = (variance + grid.floor * 1e-3) / (back + ahead)
    outward = (spread + jnp.where(growth > 0, growth, 0)) / ahead * (steps < nodes)[..., None]
    inward = (spread + jnp.where(growth > 0, 0, -growth)) / back
    # A trace of switching into the lasting regimes keeps one that is never entered from trapping.
    rates = law.rates + 1e-8 * grid.floor * lax.stop_gradient(law.stationary)
    fine, middle, coarse = ladder_means(rates, inward, outward, _rewards(on_grid, part, grid, here))
    second, best = 2 * fine - middle, (8 * fine - 6 * middle + coarse) / 3
    # The chain turns back at the foot of the grid, where S itself may sink on, or die out.
    foot = jnp.asarray(-grid.reach, model.dtype)
    at_foot = (law.stationary[:, None] * _rewards(on_grid, part, grid, foot)).sum(axis=0)
    rise = on_grid(_per_person(part), grid.centre * jnp.exp(foot)) - variance / 2
    dies = ((law.stationary * rise).sum() < 0) & (fine[-1] > _DYING)
    missed = jnp.minimum(fine[-1] / (1 - _TAIL), 1) * jnp.abs(best - at_foot)
    rounding = nodes * jnp.finfo(model.dtype).eps * (jnp.abs(best) + jnp.abs(at_foot))
    error = jnp.abs(best - second) + missed + rounding
    return jnp.where(dies, at_foot, best), jnp.where(dies, 0, error)


def _if_still(model: Model, part: Linearised, law: Law) -> tuple[Array, Array]:
    """Whether S has neither noise nor drift, and so no density; and λ if it stays at its start."""
    on_grid, name = _evaluator(model, part), part.live[0]
    start = (law.first * tabulate(model.scope(), part.start)[:, 0]).sum()
    moves = on_grid(part.drift[0], start * np.array([1, 2], model.dtype)).any()
    growths = [(law.stationary * on_grid(part.growth(c), start)).sum() for c in part.carriers]
    return ~moves & ~model.scope()(part.variance[name]).any(), jnp.stack(growths).max()


@functools.partial(jax.jit, static_argnums=1)
def estimate(model: Model, nodes: int) -> GrowthEstimate:
    part, law = _route(model), regime_law(model)
    assert part is not None
    if not part.live:
        return exact.estimate(model)._replace(details={})
    grid = _place(lax.stop_gradient(model), part, lax.stop_gradient(law))
    if model.regimes == 1:
        means, errors = _one_regime(model, part, grid, nodes)
    else:
        means, errors = _switching(model, part, law, grid, nodes)
    value, fastest = means[:-3].max(), jnp.argmax(means[:-3])
    still, at_start = _if_still(model, part, law)
    value, errors = jnp.where(still, at_start, value), jnp.where(still, 0, errors)
    means = jnp.where(still, 0, means)
    rounding = 64 * jnp.finfo(model.dtype).eps * jnp.abs(value)
    error = lax.stop_gradient(errors[fastest] + jnp.abs(means[-3]) + rounding)
    failure = first_failure(
        (grid.several, Failure.UNSETTLED), (means[-2] > 0.01, Failure.UNBOUNDED)
    )
    return checked(model, part, law, GrowthEstimate(value, error, failure, {}))


@jax.jit
def _gradient(model: Model, nodes: Array) -> dict[str, Array]:
    return jax.grad(lambda model: estimate(model, len(nodes)).value)(model).arrays


def run(model: Model, tolerance: Numeric | None) -> Finding:
    """Refines the grid until the tolerance is met, unless the model is traced."""
    nodes, most = _NODES[model.regimes > 1]
    if model.regimes > 1 and model.dtype == jnp.float32:
        nodes //= 4  # Rounding adds up along the chain, and outweighs what a finer grid gains.
    growth = estimate(model, nodes)
    if tolerance is None:
        floor = 2e3 * jnp.finfo(model.dtype).eps * (1 + jnp.abs(growth.value))
        tolerance = jnp.maximum(_TOLERANCE[model.regimes > 1], floor)
    eager = is_concrete((growth, tolerance))
    while eager and growth.error > tolerance and nodes < most:
        finer = estimate(model, 8 * nodes)
        if not finer.error < growth.error:
            break
        nodes, growth = 8 * nodes, finer
    converged, doubt = growth.error <= tolerance, None
    if eager and not converged:
        doubt = (
            f"quadrature reached an error of {float(growth.error):.2g}, not "
            f"{float(tolerance):.2g}. The growth rate may jump with the disease-free compartment, "
            "or that may have a very heavy tail or be close to dying out."
        )
    # The gradient is a tree of arrays, so the number of nodes travels as the shape of an empty one.
    return Finding(growth, Partial(_gradient, model, np.zeros((nodes, 0))), converged, doubt)
