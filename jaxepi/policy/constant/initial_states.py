"""Other starts for a simulation of the long run: with the infection gone, or well established.

Near λ = 0 a path takes very long to forget its start. An outbreak that has not yet taken off would
look free, and one that has not yet died out would look endemic.
"""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxepi.analysis.disease_free.linearise import cut, linearise
from jaxepi.expr.algebra import vanishes
from jaxepi.expr.graph import ZERO, Expr, apply, symbol, total
from jaxepi.model.model import Model
from jaxepi.policy.controls import names_in, with_values

_KEPT, _SEED, _SPREADS = "#kept", "#seed", "#spreads"
_ESTABLISHED = 0.05


def forgets_outbreaks(model: Model) -> bool:
    """Whether a past outbreak leaves no trace: no one is stuck, and the dead are replaced."""
    sources, targets = {f.source for f in model.flows}, {f.target for f in model.flows}
    return sources.issuperset(model.compartments) and (None in sources or None not in targets)


def without_tallies(model: Model, costs: Sequence[Expr]) -> Model:
    """Without the compartments that only count, such as the dead, and so never come to rest."""
    declared = model.declaration.expanded
    read = names_in((*costs, *(flow.rate for flow in declared.flows))).union(model.infected)
    tallies = set(model.compartments) - read - {flow.source for flow in declared.flows}
    # People who move at once are counted by the names of flows, which would change.
    if (
        not tallies
        or len(tallies) == len(model.compartments)
        or declared.timeline.events
        or declared.sudden_flows
        or declared.space
    ):
        return model
    initial = dict(zip(model.compartments, declared.initial, strict=True))
    others = set(model.compartments) - tallies
    flows = (cut(declared, flow, others) for flow in declared.flows)
    kept = declared.restricted(
        {name: value for name, value in initial.items() if name not in tallies},
        (flow for flow in flows if flow.source or flow.target),
    )
    kept = dataclasses.replace(kept, infected=model.infected)
    return model.rebuilt(kept, model.arrays)


def with_seeding(model: Model) -> Model:
    """The same model, with more parameters for `started` and `as_simulated` to set."""
    declared = model.declaration
    initial = dict(zip(model.compartments, declared.expanded.initial, strict=True))
    part = linearise(declared, everything=True)
    free = dict(zip(part.live, part.start, strict=True))
    kept = symbol(_KEPT)

    def seeded(name: str) -> Expr:
        """Each group keeps its size."""
        alike = [other for other in initial if declared.axes_of(other) == declared.axes_of(name)]
        infected = total(initial[other] for other in alike if other in model.infected)
        present = apply("gt", infected, 0)
        seed = symbol(_SEED) * present if forgets_outbreaks(model) else ZERO
        growth = total(initial[other] for other in alike) / apply("where", present, infected, 1)
        return (
            kept * initial[name] * (1 - seed + seed * (growth if name in model.infected else ZERO))
        )

    values = tuple(seeded(name) + (1 - kept) * free.get(name, ZERO) for name in initial)
    flows = tuple(
        flow._replace(rate=symbol(_SPREADS) * flow.rate)
        if flow.target in model.infected
        and flow.source not in model.infected
        and vanishes(declared.expand(flow.rate), part.carriers)
        else flow
        for flow in declared.flows
    )
    declared = dataclasses.replace(declared, initial=values, flows=flows)
    return started(model.rebuilt(declared, model.arrays))


def as_simulated(model: Model) -> Model:
    """Without transmission if no one is infected. Where λ > 0, it would overflow a gradient."""
    return with_values(model, {_SPREADS: model.arrays[_KEPT]})


def started(model: Model, *, cleared: bool = False, established: bool = False) -> Model:
    """From the declared start; or with no infected; or with a twentieth of all people infected."""
    values = {_KEPT: not cleared, _SEED: _ESTABLISHED * established, _SPREADS: 1}
    return with_values(
        model, {n: jnp.asarray(np.asarray(v, model.dtype)) for n, v in values.items()}
    )
