"""The chance that the initial infected start a major outbreak. Chooses a method and runs it."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from jaxepi.analysis.disease_free.linearise import linearise
from jaxepi.analysis.ending.eventual import with_tables_held
from jaxepi.analysis.ending.switches import while_rare
from jaxepi.analysis.outbreak import changing, constant
from jaxepi.analysis.outbreak.branching import Outbreak
from jaxepi.backend.tracers import is_concrete, is_eager
from jaxepi.errors import AccuracyWarning, InputError
from jaxepi.model.features import Feature, require, without_counts, without_idle_noise
from jaxepi.model.model import Model
from jaxepi.model.parts.parameter_noise import GAMMA
from jaxepi.solve.counts.choice import require_method
from jaxepi.solve.counts.request import warn_of_rounding
from jaxepi.solve.equations.stepped_flows import stepped

_INSTEAD = "Use summarize, whose `extinct` is the chance of dying out."


def _check(model: Model) -> None:
    """Refuse what makes the infected depend on each other, or has no place in the methods."""
    require(model, ~Feature.BELIEF, "outbreak_probability", {Feature.BELIEF: _INSTEAD})
    declared, part = model.declaration.expanded, linearise(model.declaration)
    moves = [(event.place, move) for event in declared.timeline.events for move in event.moves]
    causes = [
        f"{place}, which moves infected people"
        for place, move in moves
        if {move.source, move.target}.intersection(part.carriers)
    ]
    causes += [
        f'the flow "{flow.name}", which takes a fixed number of the infected'
        for flow in (declared.flows[k] for k in stepped(model.declaration).fixed)
        if flow.source in part.carriers
    ]
    causes += [
        f"{noise.place}, which is gamma noise on a flow among the healthy"
        for noise in declared.parameter_noise
        if noise.kind == GAMMA and any(noise.symbol in flow.rate.names for flow in part.flows)
    ]
    if causes:
        raise InputError(f"outbreak_probability cannot take {causes[0]}. {_INSTEAD}")


def with_same_growth(model: Model) -> Model:
    """Without `[counts]`: while they are few, whole people have the mean of continuous ones."""
    require_method(model)
    return without_counts(model)


def outbreak(model: Model, key: Array | None, highest: Array, initial_growth: Partial) -> Outbreak:
    """For a model with `[counts]`. `highest` is the most that its λ may be."""
    warn_of_rounding(model)
    model = without_idle_noise(with_tables_held(while_rare(model)[0]))
    _check(model)
    if constant.applies(model):
        value = constant.probability(model)
        if not is_concrete(value) or not np.isnan(value):
            return Outbreak(value, jnp.zeros_like(value), jnp.array(True), ~jnp.isnan(value))
    if not is_eager((model, key, highest)):
        raise InputError(
            "outbreak_probability is simulated where rates change, so read it outside jit, vmap "
            "and grad."
        )
    if highest > 0:
        return changing.probability(
            model, float(highest), jax.random.key(0) if key is None else key
        )
    if initial_growth() > 0:
        warnings.warn(
            "every line of infection ends, as λ is not above 0, so outbreak_probability is 0. But "
            "the infection grows at first, and may become large. Simulate to see how large.",
            AccuracyWarning,
            stacklevel=2,
        )
    zero = jnp.zeros((), model.dtype)
    return Outbreak(zero, zero, jnp.array(True), jnp.array(True))
