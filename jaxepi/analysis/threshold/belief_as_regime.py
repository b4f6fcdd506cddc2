"""When λ is provably the same whether flows follow the belief or the regime itself."""

import dataclasses

from jaxepi.analysis.disease_free.linearise import linearise
from jaxepi.expr.algebra import degree, derivative
from jaxepi.expr.graph import apply, substitute
from jaxepi.expr.symbols import Kind
from jaxepi.model.model import Model
from jaxepi.model.parts.hidden import belief_name


def with_certainty(model: Model) -> Model:
    """The model with certainty in place of the belief, if that keeps λ; otherwise the model.

    The belief has the same mean as the indicator of the regime. So λ is kept if the disease-free
    process is independent of both, and each growth rate is affine in the belief with slopes that
    do not depend on the regime. Then λ needs no simulation of the filter.
    """
    declaration, part = model.declaration, linearise(model.declaration)
    beliefs, varies = declaration.beliefs, model.scope().varies_by_regime
    if (
        part.pulses
        or part.names.isdisjoint(beliefs)
        or any(len(block) > 1 for block in part.blocks)
    ):
        return model
    free = (*part.drift, *part.start, *(part.variance[name] for name in part.live))
    if any(map(varies, free)) or declaration.varies_with(Kind.DRIVEN, *free):
        return model
    for growth in map(part.growth, part.carriers):
        if degree(growth, beliefs) > 1 or any(varies(derivative(growth, b)) for b in beliefs):
            return model

    regimes = range(model.regimes)
    sure = {belief_name(k): apply("regime", *(float(j == k) for j in regimes)) for k in regimes}
    certain = declaration.mapped(lambda expr: substitute(expr, sure))
    return model.rebuilt(dataclasses.replace(certain, hidden=None), model.arrays)
