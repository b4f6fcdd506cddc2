"""Whether a population forgets what a schedule did to it."""

from collections.abc import Collection, Sequence

import numpy as np

from jaxepi.analysis.disease_free.carriers import closure
from jaxepi.analysis.ending.eventual import known_value
from jaxepi.expr.evaluation import REGIME
from jaxepi.expr.graph import Expr
from jaxepi.expr.symbols import TIME, Kind
from jaxepi.model.flow import Flow
from jaxepi.model.model import Model

_OUTSIDE = ""


def is_positive(model: Model, rate: Expr) -> bool | None:
    """Whether it is above 0 everywhere, at some time; None if that depends on traced values."""
    declaration = model.declaration
    times = np.repeat(10 ** np.linspace(-2, 4, 97), model.regimes)
    regimes = np.resize(np.arange(model.regimes), len(times))
    state = dict.fromkeys(declaration.names_of(Kind.COMPARTMENT | Kind.DRIVEN), 1.0)
    values = known_value(model, rate, **state, **{TIME: times, REGIME: regimes})
    return None if values is None else bool((values + 0 * times > 0).any(axis=-1).all())


def forgets(
    model: Model, names: Collection[str], flows: Sequence[Flow], *, any_size: bool
) -> bool | None:
    """Whether `flows` lead to one state from all starts; None if that depends on traced values.

    They do if there is a compartment that everyone, or whoever replaces them, comes to. Unless
    `any_size` will do, steady births must also set the size of the population.
    """

    def by(active: Sequence[Flow]) -> bool:
        births = [flow for flow in active if flow.source is None]
        renewed = any(flow.rate.names.isdisjoint(names) for flow in births)
        leads_to: dict[str, set[str]] = {name: set() for name in (*names, _OUTSIDE)}
        for source, target, rate in active:
            for origin in [source] if source else rate.names.intersection(names):
                leads_to[origin].add(target or _OUTSIDE)
        common = set.intersection(*(closure([name], leads_to) for name in names))
        if renewed:
            return _OUTSIDE in common
        return any_size and bool(common - {_OUTSIDE})

    signs = [(flow, is_positive(model, flow.rate)) for flow in flows]
    if by([flow for flow, sign in signs if sign]):
        return True
    return None if by([flow for flow, sign in signs if sign is not False]) else False
