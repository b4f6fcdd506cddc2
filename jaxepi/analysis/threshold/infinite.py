"""An incidence such as β S √I, under which each of ever fewer cases infects ever more people."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from jaxepi.analysis.disease_free.linearise import linearise
from jaxepi.analysis.threshold.next_generation import reproduction_numbers
from jaxepi.analysis.threshold.result import Threshold
from jaxepi.expr.algebra import vanishes
from jaxepi.expr.graph import ZERO, substitute, symbol, total
from jaxepi.model.flow import Flow
from jaxepi.model.model import Model

_FEW = "#few"


def _by_secants(model: Model) -> Model:
    """With each flow of the infected in proportion to them, as it is when there are `_FEW`."""
    declared, carriers = model.declaration.expanded, linearise(model.declaration).carriers
    few, nobody = symbol(_FEW), dict.fromkeys(carriers, ZERO)

    def secant(flow: Flow) -> Flow:
        if not vanishes(flow.rate, carriers):
            return flow
        used = (name for name in carriers if name in flow.rate.names)
        terms = (substitute(flow.rate, nobody | {name: few}) / few * symbol(name) for name in used)
        return flow._replace(rate=total(terms))

    flows = tuple(map(secant, declared.flows))
    return model.rebuilt(dataclasses.replace(declared, flows=flows), model.arrays)


def infinite_threshold(declared: Model, usual: Model) -> Threshold | None:
    """λ = ∞, if R0 grows without bound as the infection gets rarer. `usual` is the model of R0."""
    if usual.declaration.axes:
        return None
    secants = _by_secants(usual)
    rare, rarer = (
        np.asarray(reproduction_numbers(secants.rebuilt(secants.declaration, arrays)))
        for few in (1e-15, 1e-30)
        for arrays in [secants.arrays | {_FEW: jnp.asarray(few, usual.dtype)}]
    )
    if not (grows := (rare > 0) & (rarer > 1.01 * rare)).any():
        return None
    endless = jnp.asarray(np.inf, usual.dtype)
    return Threshold(
        value=endless,
        stderr=jnp.zeros_like(endless),
        method="exact",
        converged=np.array(True),
        r0=jnp.where(grows, endless, rarer),
        initial_growth=endless,
        gradient={name: own * np.nan for name, own in declared.arrays.items()},
        parameters=declared.arrays,
        declaration=usual.declaration,
    )
