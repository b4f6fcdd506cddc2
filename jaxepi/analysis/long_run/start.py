"""Where a simulation of the long run starts, and how long it must last.

Where people are replaced slowly, a first outbreak is followed by a trough so deep that a path can
seem to have settled without the disease. Such a model starts at its endemic state instead.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxepi.analysis.averages import refinement
from jaxepi.analysis.averages.request import Request, rates_of
from jaxepi.analysis.disease_free.packing import Packing, jacobians, packing_for
from jaxepi.analysis.disease_free.pulses import as_flows
from jaxepi.analysis.disease_free.stationary_state import (
    averaged_field,
    held_scope,
    relax,
    tabulate,
    with_parameters,
)
from jaxepi.backend.quick_compile import quick_jit
from jaxepi.backend.tracers import is_concrete
from jaxepi.errors import InputError
from jaxepi.expr.graph import Expr, apply, constant, substitute, symbol
from jaxepi.model.features import Feature, features
from jaxepi.model.model import Model
from jaxepi.model.periodicity import frequencies, longest_period
from jaxepi.model.regime_law import regime_law

_SHIFT = "#shift:"
# A trough is to be feared if the slowest rate is this many times below the fastest.
_SLOW = 100
# The share of all people with which an infection that has vanished is tried again.
_SEED = 1e-4

# With groups: the values that may act on each other, and the entries of all their matrices.
_MOST_COUPLED, _MOST_ENTRIES = 512, 2**20

# By compartment; with groups, as `_packing` lays them out.
Shift = Float[Array, "*systems compartments"]


def _drift(model: Model) -> list[Expr]:
    declared = model.declaration.expanded
    flows = (*declared.flows, *as_flows(declared.timeline.events))
    return [declared.drift(name, flows) for name in model.compartments]


def _packing(model: Model) -> Packing:
    return packing_for(model.declaration, model.compartments, _drift(model))


def _is_too_large(model: Model) -> bool:
    own = _packing(model)
    return own.size > _MOST_COUPLED or own.systems * own.size**2 > _MOST_ENTRIES


def _at_rest(model: Model, period: Array | None) -> tuple[Array, Shift]:
    """The decay rates of the noise-free model at rest, with its regimes mixed, and the way there.

    The way is 0 unless the rest is stable and endemic, and a trough lies before it.
    """
    declared, law = model.declaration.expanded, regime_law(model)
    scope, infected = held_scope(model, period), np.isin(model.compartments, model.infected)
    if model.groups:
        packing = _packing(model)
        field = packing.mixed(scope, _drift(model), law.stationary)
        starts, infected = packing.tabulate(scope, declared.initial), infected[packing.owners]
    else:
        field = averaged_field(scope, model.compartments, _drift(model), law.stationary)
        starts = tabulate(scope, declared.initial)
    start, eps = (law.first * starts.T).sum(axis=-1).T, jnp.finfo(model.dtype).eps

    def everyone(state: Array) -> Array:
        return state.sum(axis=-1, keepdims=True)

    def ill(state: Array) -> Array:
        return everyone(state * infected)

    def onwards(state: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        state, rests = relax(field, state)
        # `relax` rounds a deep trough to 0. A small step back towards the start keeps every total.
        share = jnp.minimum(_SEED * everyone(state) / jnp.maximum(ill(start), eps**2), 0.5)
        seeded = state + share * (start - state)
        return jnp.where(ill(state) > eps * everyone(state), state, seeded), (state, rests)

    _, (states, rests) = lax.scan(onwards, start, length=2 if model.infected else 1)
    endemic = ill(states[-1]) > eps * everyone(states[-1])
    state = jnp.where(endemic, states[-1], states[0])
    # An infection that is absent throughout has nothing to forget, however slowly it would.
    used = ~infected | (ill(start + state) > eps**2 * everyone(state))
    matrix = jnp.where(used[..., None] & used[..., None, :], jacobians(field, state), 0)
    rates = refinement.decay_rates(matrix)
    slow = _SLOW * rates.min() < jnp.abs(jnp.linalg.diagonal(matrix)).max()
    return rates, jnp.where(endemic & rests[-1] & slow, state - start, 0)


def _stirred(model: Model) -> Model:
    """A spatial model as it is in its middle, from which to guess how fast it settles."""
    declared = model.declaration.expanded
    assert declared.space is not None
    # A little off the middle, where a symmetric formula often vanishes.
    middle = {axis: constant(at[2 * len(at) // 5]) for axis, at in declared.space.centres().items()}
    flows = tuple(flow._replace(rate=substitute(flow.rate, middle)) for flow in declared.flows)
    noise = tuple(substitute(level, middle) for level in declared.noise)
    pairs = zip(model.compartments, model.initial_state(), strict=True)
    starts = {_SHIFT + name: own.mean() for name, own in pairs}
    initial = tuple(map(symbol, starts))
    means = {
        name: own.mean(tuple(range(1, own.ndim))) if declared.layout(name, own).axes else own
        for name, own in model.arrays.items()
    }
    stirred = dataclasses.replace(declared, space=None, flows=flows, initial=initial, noise=noise)
    return model.rebuilt(stirred, means | starts)


def _crossings(model: Model, growth: Array) -> Array:
    """Rates whose burn-in lets a front, at the speed 2 √(diffusion × growth), cross the domain."""
    space = model.declaration.space
    assert space is not None
    spreads = jnp.stack([model.scope()(own).mean() for own in space.diffusion])
    return jnp.where(spreads > 0, 3 * jnp.sqrt(spreads * growth) / max(space.size), jnp.inf)


def _period(model: Model, request: Request | None) -> Array | None:
    if Feature.TIME not in features(model):
        return None
    speeds = frequencies(rates_of(model), model.compartments) or ()
    return longest_period(model, speeds, request and request.period)


@quick_jit
def first_plan(
    model: Model, exprs: tuple[Expr, ...], request: Request, since: Array | None = None
) -> tuple[refinement.Plan, Shift | None]:
    """Settings from how fast the model comes to rest, and the shift that skips a trough.

    Paths that must go through a schedule which ends at `since` do so within their burn-in.
    """
    model, since = lax.stop_gradient((model, since))
    waits = [] if since is None else [2 / since[None]]
    if request.until is not None and request.dt is not None:
        return refinement.plan(model, exprs, waits, request), None
    if model.groups and _is_too_large(model):
        raise InputError(
            f"[groups]: {_packing(model).size:,} values act on each other, too many to find how "
            f"fast the model settles; the limit is {_MOST_COUPLED}. Give `until` and `dt`."
        )
    if model.grid:
        rates = _at_rest(_stirred(model), _period(model, request))[0]
        crossings = _crossings(model, rates.min())
        return refinement.plan(model, exprs, [rates, crossings, *waits], request), None
    rates, shift = _at_rest(model, _period(model, request))
    # Among whole people, a trough may really be the end.
    skips = model.infected and not waits and not model.declaration.counts
    return refinement.plan(model, exprs, [rates, *waits], request), shift if skips else None


@jax.jit
def past_trough(model: Model) -> Model:
    """The model from its endemic state, if a trough lies before that."""
    if model.grid or (model.groups and _is_too_large(model)):
        return model
    fixed = lax.stop_gradient(model)
    return shifted(model, _at_rest(fixed, _period(fixed, None))[1])


def shifted(model: Model, shift: Shift | None) -> Model:
    """From its start plus `shift`, so that a conserved total keeps its derivative."""
    if shift is None or (is_concrete(shift) and not np.any(shift)):
        return model
    names = [_SHIFT + name for name in model.compartments]
    initial = tuple(
        apply("where", symbol(name), apply("max", value + symbol(name), 0), value)
        for name, value in zip(names, model.declaration.initial, strict=True)
    )
    declaration = dataclasses.replace(model.declaration, initial=initial)
    declaration = with_parameters(declaration, dict(zip(model.compartments, names, strict=True)))
    values = _packing(model).as_parameters(shift).values() if model.groups else shift
    return model.rebuilt(declaration, model.arrays | dict(zip(names, values, strict=True)))
