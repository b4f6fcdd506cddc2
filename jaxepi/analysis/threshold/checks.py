"""The reasons for having no threshold that every method shares, with or without space."""

import dataclasses
from collections.abc import Collection

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi.analysis.disease_free.failure import Failure
from jaxepi.analysis.disease_free.linearise import Linearised, linearise
from jaxepi.analysis.disease_free.pulses import with_events
from jaxepi.analysis.disease_free.stationary_state import first_failure, has_faded, held_scope
from jaxepi.analysis.threshold.result import GrowthEstimate
from jaxepi.backend.types import AnyArray
from jaxepi.expr.symbols import TIME
from jaxepi.model.flow import Flow
from jaxepi.model.model import Model
from jaxepi.model.regime_law import Law
from jaxepi.solve.drivers.time_jumps import jump_times
from jaxepi.solve.equations.faults import is_valid
from jaxepi.solve.equations.stepped_flows import stepped

# An import is also tried between its first so many jumps in time, up to this time.
_JUMPS, _HORIZON = 32, 1e4
_FEW = 1e-30


def fixed_removals(model: Model) -> tuple[Flow, ...]:
    """The flows that may take a fixed number a day from the infected, however few they are."""
    carriers, fixed = linearise(model.declaration).carriers, stepped(model.declaration).fixed
    return tuple(model.flows[k] for k in fixed if model.flows[k].source in carriers)


def _goes_on(model: Model, flows: tuple[Flow, ...], rare: Collection[str] = ()) -> Array:
    """Whether any flow moves people while next to none are in `rare`, at many states and times."""
    generator, names = np.random.default_rng(0), (*model.compartments, TIME)
    shape = (_JUMPS + 64, *[1] * len(model.grid), 1)
    points: dict[str, AnyArray] = {
        n: (10 ** generator.uniform(-3, 6, shape)).astype(model.dtype) for n in names
    }
    alone = model.rebuilt(
        with_events(dataclasses.replace(model.declaration, flows=flows), ()),
        model.arrays,
    )
    if any(TIME in flow.rate.names for flow in flows):
        jumps = jnp.append(0, jump_times(alone, 0.0, _HORIZON, _JUMPS))
        between = ((jumps[1:] + jumps[:-1]) / 2).reshape(-1, *shape[1:])
        points[TIME] = jnp.concatenate([points[TIME][_JUMPS:], between])

    def moves(points: dict[str, AnyArray]) -> Array:
        scope = held_scope(model).at({**points, **dict.fromkeys(rare, _FEW)})
        return jnp.stack([jnp.any(scope(flow.rate) > _FEW**0.5 * bool(rare)) for flow in flows])

    return (jax.vmap(moves) if model.groups else moves)(points).any()


def model_failure(model: Model, law: Law) -> Array:
    """The `Failure` that is known before any method has run."""
    model, part = lax.stop_gradient(model), linearise(model.declaration)
    checks = [(~is_valid(model), Failure.NEGATIVE)]
    if part.imports:
        checks.append((_goes_on(model, part.imports), Failure.IMPORTS))
    if removals := fixed_removals(model):
        checks.append((_goes_on(model, removals, part.carriers), Failure.FIXED_REMOVAL))
    return first_failure(*checks, (~law.unique, Failure.SEVERAL_FATES))


def checked(model: Model, part: Linearised, law: Law, estimate: GrowthEstimate) -> GrowthEstimate:
    """`estimate` from the linearisation `part`, with its first failure; NaN if there is one."""
    whole, earlier = linearise(model.declaration), model_failure(model, law)
    fading = [] if part is whole else [(~has_faded(model, whole, law), Failure.UNSETTLED)]
    failure = first_failure(
        (earlier != 0, earlier),
        (estimate.failure != 0, estimate.failure),
        *fading,
        (~jnp.isfinite(estimate.value), Failure.NOT_FINITE),
    )
    return estimate.failed(failure)
