"""The `monte-carlo` method: the time average of the drift of ln ‖I‖ along disease-free paths.

The linearised infection is itself declared as a model, so the ordinary solver runs it. Averaging
the drift, in place of reading off ln ‖I‖, leaves out the martingale and most of the variance.
"""

import dataclasses
import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array

from jaxepi.analysis.averages import refinement, time_average
from jaxepi.analysis.averages.request import Request
from jaxepi.analysis.averages.time_average import Averages, PathExperiment, people_along
from jaxepi.analysis.disease_free.failure import Failure
from jaxepi.analysis.disease_free.linearise import Linearised, cut, linearise
from jaxepi.analysis.disease_free.log_growth import (
    Pairing,
    by_shares,
    compartment_loss,
    grouped_loss,
    measured,
    over_spread,
    parameter_loss,
    quietly,
    weighed,
)
from jaxepi.analysis.disease_free.packing import Packing, jacobians
from jaxepi.analysis.disease_free.pulses import with_events
from jaxepi.analysis.disease_free.stationary_state import (
    by_name,
    equilibrium,
    free_field,
    mean_scope,
    per_compartment,
    typical,
    with_parameters,
)
from jaxepi.analysis.ending.in_the_end import in_the_end
from jaxepi.analysis.threshold import exact
from jaxepi.analysis.threshold.across_groups import infection, spectral_gap
from jaxepi.analysis.threshold.checks import checked
from jaxepi.analysis.threshold.noise_as_rates import same_growth
from jaxepi.analysis.threshold.result import Finding, Gradient, GrowthEstimate
from jaxepi.backend.quick_compile import quick_jit
from jaxepi.backend.tracers import is_concrete
from jaxepi.backend.types import Key, Numeric
from jaxepi.expr.algebra import is_proportional
from jaxepi.expr.graph import ONE, ZERO, Expr, apply, constant, substitute, symbol, total
from jaxepi.expr.symbols import Kind
from jaxepi.model.declaration import Declaration
from jaxepi.model.features import require, without_idle_noise
from jaxepi.model.flow import Flow
from jaxepi.model.model import Model
from jaxepi.model.regime_law import regime_law
from jaxepi.numerics.eigenvalues import spectrum
from jaxepi.numerics.markov_limit import closed_classes
from jaxepi.progress import report
from jaxepi.solve.equations.log_scale import stored_name
from jaxepi.solve.equations.noisy_flows import may_be_stopped

SUPPORTED = exact.SUPPORTED
# The default standard error, as a share of the model's rates.
_TOLERANCE = 1e-3
_GRADIENT_BATCHES = 16
# The rate of a flow that is there only for its form.
_TRICKLE = 1e-30


def _resting(name: str) -> str:
    """The parameter that holds a compartment's noise-free equilibrium."""
    return f"{name} at rest"


def _block_moves(
    part: Linearised, block: Sequence[str]
) -> dict[tuple[str | None, str | None], Expr]:
    """The people who move into, out of and within a block, by their source and target."""
    rates: dict[tuple[str | None, str | None], Expr] = {}
    for flow, carrier, _, slope in part.slopes:
        people = slope if part.grouped else slope * symbol(carrier)
        source, target, people = cut(part.grouped, flow._replace(rate=people), block)
        if carrier in block and (source or target):
            rates[source, target] = rates.get((source, target), ZERO) + people
    return rates


def _everyone(declaration: Declaration, people: Expr, name: str) -> Expr:
    """The sum of `people` over the groups of a compartment."""
    return declaration.summed(people, declaration.axes_of(name))


def _block_flows(declaration: Declaration, part: Linearised, block: Sequence[str]) -> list[Flow]:
    """The linear flows of a block, with a crowding death that keeps its size below about 1.

    That death takes the same share of every member, so it leaves their proportions alone.
    """
    rates, mean = _block_moves(part, block), _block_moves(part.smoothed(), block)
    gained = (_everyone(declaration, x, str(to)) for (source, to), x in mean.items() if not source)
    gains = quietly(declaration, total(gained))
    for name in block:
        rates[name, None] = rates.get((name, None), ZERO) + gains * symbol(name)
    flows = [Flow(*ends, rate) for ends, rate in rates.items() if rate is not ZERO]
    # Members that only a pulse links must share a logarithmic scale too, which flows decide.
    links = ((a, b) for a in block for b in block if part.entry(b, a) is ZERO and part.feeds(a, b))
    trickles = ((b, _everyone(declaration, _TRICKLE * symbol(a), a)) for a, b in links if a != b)
    return flows + [Flow(None, *trickle) for trickle in trickles]


def _pairing(declaration: Declaration, part: Linearised, block: Sequence[str]) -> Pairing:
    kept, sizes = measured(declaration, part, block), {n: symbol(stored_name(n)) for n in block}
    whole = total(sizes[name] for name in kept)
    return by_shares({n: x / whole if len(block) > 1 else ONE for n, x in sizes.items()}, kept)


def _weights(declaration: Declaration, part: Linearised, block: Sequence[str]) -> dict[str, Expr]:
    """With groups, what a person in each member adds to the logarithm of the size."""
    kept = measured(declaration, part, block)
    whole = total(_everyone(declaration, symbol(name), name) for name in kept)
    return {name: 1 / whole if name in kept else ZERO for name in block}


def _as_stored(expr: Expr, block: Sequence[str]) -> Expr:
    return substitute(expr, {name: symbol(stored_name(name)) for name in block})


def _change(declaration: Declaration, part: Linearised, block: Sequence[str]) -> Expr:
    """Σ_ij J_ij u_j for flows or a pulse, where u holds the shares of the size of the block."""
    whole = linearise(declaration)
    if part.grouped:
        weights = _weights(declaration, whole, block)
        return _as_stored(weighed(declaration, part.slopes, weights), block)
    pair = _pairing(declaration, whole, block)
    rows = [row for row in block if pair(row, row) is not ZERO]
    return total(
        pair(rows[0], name) * total(part.entry(row, name) for row in rows) for name in block
    )


def _log_drift(declaration: Declaration, part: Linearised, block: Sequence[str]) -> Expr:
    """The drift of the logarithm of the size of a block."""
    change = quietly(declaration, _change(declaration, part, block))
    if part.grouped:
        loss = grouped_loss(declaration, part, _weights(declaration, part, block))
        return change - _as_stored(loss, block)
    pair = _pairing(declaration, part, block)
    losses = (loss(declaration, part, block, pair) for loss in (compartment_loss, parameter_loss))
    return change - total(losses)


@functools.lru_cache(maxsize=256)
def _linear_model(declaration: Declaration, steady: bool) -> tuple[Declaration, tuple[Expr, ...]]:
    """What is simulated, and each block's integrand. A `steady` background is held at rest."""
    part = linearise(declaration)
    live = () if steady else part.live
    circles = [block for block in part.blocks if len(block) > 1 or part.grouped]
    members = {name: Packing(declaration, block).size for block in circles for name in block}
    flows = [flow for block in circles for flow in _block_flows(declaration, part, block)]
    flows += () if steady else part.flows
    initial = {name: symbol(_resting(name)) for name in live}
    initial |= {name: constant(0.01 / size) for name, size in members.items()}
    integrands = [_log_drift(declaration, part, block) for block in part.blocks]
    known = {name: symbol(_resting(name)) for name in part.live if steady}
    if not steady and not members and part.live:
        # Only proportions matter, and stored values keep them in a population that noise drains.
        rates = [flow.rate for own in part.parts for flow in own.flows]
        rates += [e * symbol(part.live[0]) for e in integrands]
        rates += [s.value * symbol(part.live[0]) for own in part.parts[1:] for s in own.slopes]
        if all(is_proportional(rate, live) for rate in rates):
            known = {name: symbol(stored_name(name)) for name in live}
    events = []
    for event, own in part.pulses:
        moves = [
            Flow(*ends, x) for block in circles for ends, x in _block_moves(own, block).items()
        ]
        moves += own.flows
        moves = [m._replace(rate=substitute(m.rate, known)) for m in moves] if steady else moves
        for k, block in enumerate(part.blocks):
            jump = substitute(apply("log1p", _change(declaration, own, block)), known)
            if event.rate:  # The mean of its jumps, which has less variance than they have.
                integrands[k] += event.rate * over_spread(jump)
            elif jump is not ZERO:
                # Its rises and falls are tallied as people, who cannot be negative.
                for sign in (1, -1):
                    tally = Flow(None, f"tally {sign * (k + 1)}", apply("max", sign * jump, 0))
                    moves.append(tally)
                    if tally.target not in initial:
                        initial[str(tally.target)] = ZERO
                        integrands[k] += sign * people_along(tally)
        events.append((event, moves))
    integrands = [substitute(expr, known) for expr in integrands]
    flows = (
        [flow._replace(rate=substitute(flow.rate, known)) for flow in flows] if steady else flows
    )
    kept = {name: initial.pop(name) for name in (*live, *members)}
    # If only the integrands are left, the model still needs a compartment.
    more = initial or ({} if kept else {"nobody": ONE})
    linear = with_parameters(
        declaration.restricted(kept, flows), {n: _resting(n) for n in part.live}
    )
    linear = dataclasses.replace(
        with_events(linear, events),
        compartments=(*kept, *more),
        initial=(*kept.values(), *more.values()),
        noise=(*linear.noise, *[ZERO] * len(more)),
        groups=linear.groups and linear.groups.with_by(dict.fromkeys(more, ())),
    )
    hidden = declaration.hidden if declaration.varies_with(Kind.DRIVEN, *part.expressions) else None
    hidden = hidden and dataclasses.replace(hidden, track=True)
    return dataclasses.replace(linear, infected=tuple(members), hidden=hidden), tuple(integrands)


@quick_jit
def _simulated(model: Model, steady: bool, period: Numeric | None) -> tuple[Model, Array]:
    """The linear model, started from any noise-free equilibrium; and a `Failure`."""
    part, law = linearise(model.declaration), regime_law(model)
    scope = mean_scope(model, part, period)
    state, failure = equilibrium(scope, part.smoothed(), law.stationary)
    if not steady:
        start = (law.first * per_compartment(scope, part, part.start).T).sum(axis=-1).T
        state = jnp.where((failure == 0) & (state.sum() > 0), state, start)
        failure = jnp.zeros_like(failure)
    values = part.packing.as_parameters(state) if part.grouped else by_name(part, state)
    resting = {_resting(name): value for name, value in values.items()}
    failure = checked(
        model, part, law, GrowthEstimate(state.sum(), state.sum(), failure, {})
    ).failure
    declaration = _linear_model(model.declaration, steady)[0]
    return model.rebuilt(declaration, model.arrays | resting), failure


@quick_jit
def _plan(
    model: Model, linear: Model, steady: bool, request: Request
) -> tuple[refinement.Plan, Array]:
    """The first settings, and the size of the model's rates."""
    model, linear = lax.stop_gradient((model, linear))
    part, law = linearise(model.declaration), regime_law(model)
    scope, part = mean_scope(model, part, request.period), part.smoothed()
    resting = {name: linear.scope()[_resting(name)] for name in part.live}

    def mean(exprs: Sequence[Expr]) -> Array:
        return (law.stationary[:, None] * typical(scope.at(resting), exprs)).sum(axis=0)

    rates = []
    if not steady:
        values = [*resting.values()]
        state = part.packing.pack(values)[0] if part.grouped else jnp.stack(values)
        rates.append(
            refinement.decay_rates(jacobians(free_field(scope, part, law.stationary), state))
        )
        noise = mean([part.variance[name] for name in part.live]).max(keepdims=True)
        rates.append(jnp.where(jnp.isinf(rates[0]).any() & (noise > 0), noise / 8, jnp.inf))
    for block in part.blocks if part.grouped else ():
        rows = part.rows(block, noisy=True)
        rates.append(
            spectral_gap(infection(scope.at(resting), part, block, rows, law.stationary))[None]
        )
    for block in (block for block in part.blocks if len(block) > 1 and not part.grouped):
        jacobian = mean(part.jacobian(block)).reshape(len(block), -1)
        values = jnp.sort(spectrum(jacobian).real)
        gap = values[-1:] - values[-2] + mean([part.variance[name] for name in block]).mean() / 4
        rates.append(jnp.where(gap > 0, gap, jnp.inf))
    scale = mean([part.removal(name) + part.variance[name] / 2 for name in part.carriers])
    integrands = _linear_model(model.declaration, steady)[1]
    return refinement.plan(linear, integrands, rates, request), scale.min()


class _Work(eqx.Module):
    """The settings that an estimate ended with, which its gradient uses too."""

    key: Key
    dt: Array
    until: Array
    period: Numeric | None
    fastest: Array
    steady: bool = eqx.field(static=True)
    paths: int = eqx.field(static=True)


@jax.jit
def _batch_gradient(model: Model, work: _Work, first: Array) -> dict[str, Array]:
    def value(model: Model) -> Array:
        linear = _simulated(model, work.steady, work.period)[0]
        integrands = _linear_model(model.declaration, work.steady)[1]
        experiment = PathExperiment(linear, work.key, work.dt, work.until, integrands)
        sample = time_average.sample(experiment, work.paths, first)
        return time_average.summarise(sample, work.paths > 1).mean[work.fastest]

    return jax.grad(value)(model).arrays


def _gradient(model: Model, work: _Work) -> Gradient:
    """The mean of independent batches, whose spread gives its error."""
    count = _GRADIENT_BATCHES if work.paths > 1 else 1
    firsts = work.paths * np.arange(count, dtype=np.uint32)
    if not is_concrete((model, work)):
        return Gradient.of_batches(lax.map(functools.partial(_batch_gradient, model, work), firsts))
    batches = []
    for first in firsts:
        batches.append(jax.device_get(_batch_gradient(model, work, first)))
        report("gradient of λ", len(batches), count)
    return Gradient.of_batches(jax.tree.map(lambda *leaves: np.stack(leaves), *batches))


def _without_transient(model: Model) -> Model:
    """Started in the chain's stationary law if it has just one, so no path lingers outside it."""
    if model.declaration.start is None or not is_concrete(model):
        return model
    if len(closed_classes(np.asarray(model.generator(np)))) > 1:
        return model
    return model.rebuilt(dataclasses.replace(model.declaration, start=None), model.arrays)


def _prepared(model: Model, period: Numeric | None) -> tuple[Model, Model, bool, Array]:
    """The model's plainest form, its linear model, whether that is steady, and a `Failure`."""
    steady = exact.is_steady(model, linearise(model.declaration))
    if not steady and exact.is_steady(
        quiet := without_idle_noise(model), linearise(quiet.declaration)
    ):
        model, steady = quiet, True
    model = _without_transient(model) if steady else model
    linear, failure = _simulated(model, steady, period)
    if is_concrete(failure) and failure == Failure.UNSETTLED and steady:  # A cycle, perhaps.
        steady = False
        linear, failure = _simulated(model, steady, period)
    return model, linear, steady, failure


def first_plan(model: Model) -> refinement.Plan:
    """The settings that `run` begins with, if it is given none."""
    model, linear, steady, _ = _prepared(same_growth(in_the_end(model).model), None)
    return _plan(model, linear, steady, Request(None, None, None, None, None, None))[0]


def run(model: Model, request: Request) -> Finding:
    require(model, SUPPORTED, 'the method "monte-carlo"')
    assert request.key is not None
    part = linearise(model.declaration)
    model, linear, steady, failure = _prepared(model, request.period)
    if is_concrete(failure) and failure != Failure.NONE:
        return Finding.without_answer(failure)
    first, scale = _plan(model, linear, steady, request._replace(paths=None, tolerance=None))

    def target(averages: Averages) -> Array:
        goal = request.tolerance
        if goal is None:
            goal = _TOLERANCE * jnp.maximum(scale, jnp.abs(averages.mean.max()))
        # A block far behind the fastest need only be known to be behind.
        return jnp.maximum(goal, (averages.mean.max() - averages.mean) / 8)

    integrands = _linear_model(model.declaration, steady)[1]
    names = [f"the growth rate of {' and '.join(block)}" for block in part.blocks]
    outcome = refinement.average(
        linear, dict(zip(names, integrands, strict=True)), first, request, target
    )
    averages, experiment = outcome.averages, outcome.experiment
    fastest = jnp.argmax(averages.mean)
    # JAX refuses to index by a value that a caller's `vmap` has sharded.
    mean, stderr, step, tail = (
        jnp.where(np.arange(len(values)) == fastest, values, 0).sum()
        for values in (averages.mean, averages.stderr, averages.step, averages.tail)
    )
    failure = jnp.where(
        (failure == 0) & ~jnp.isfinite(averages.mean).all(), jnp.int32(Failure.NOT_FINITE), failure
    )
    details = {"paths": jnp.asarray(outcome.paths), "until": experiment.until, "dt": experiment.dt}
    details |= {"step_error": step, "tail_exponent": tail}
    details |= {"stopped": jnp.asarray(True)} if may_be_stopped(linear.declaration) else {}
    estimate = GrowthEstimate(mean, stderr, failure, details)
    paths = min(max(outcome.paths // _GRADIENT_BATCHES, 32), 256) if outcome.paths > 1 else 1
    paths = 256 if request.paths is None and outcome.paths > 1 else paths
    paths = min(paths, max(refinement.batch_size(model) // 2, 16))
    work = _Work(
        request.key, experiment.dt, experiment.until, request.period, fastest, steady, paths
    )
    converged = outcome.converged & (failure == 0)
    return Finding(
        estimate.failed(failure), Partial(_gradient, model, work), converged, outcome.doubt
    )
