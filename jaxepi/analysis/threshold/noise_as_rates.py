"""A plainer model with the same λ: noise that only multiplies a rare infection becomes a rate.

Such noise adds to the logarithm of the infection, so only its mean there matters. The methods
then see a flow, and are exact wherever they would be without that noise.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable

from jaxepi.analysis.disease_free.linearise import Linearised, linearise
from jaxepi.analysis.disease_free.log_growth import alone, parameter_loss, quietly
from jaxepi.analysis.disease_free.pulses import losses_as_flows
from jaxepi.expr.algebra import degree, derivative
from jaxepi.expr.graph import ZERO, Expr, apply, substitute, symbol
from jaxepi.model.declaration import Declaration
from jaxepi.model.features import SHAKEN, features
from jaxepi.model.flow import Flow
from jaxepi.model.model import Model
from jaxepi.model.parts.events import Event
from jaxepi.model.scope import varies_in_space


def same_growth(model: Model) -> Model:
    """The model with the same λ, and as little noise on parameters and scales as that allows."""
    if not features(model) & SHAKEN:
        return model
    for step in (_scales_as_rates, _shocks_as_rates, _walks_as_means):
        model = model.rebuilt(step(model), model.arrays)
    return model


def as_it_starts(model: Model) -> Model:
    """As `same_growth`, but with each walk at its first value."""
    declaration = model.declaration
    return same_growth(model.rebuilt(declaration.without_noise_on(declaration.walks), model.arrays))


@functools.lru_cache(maxsize=256)
def on_average(declaration: Declaration) -> Declaration:
    """For R0: parameters as they are declared, and each scale at its mean factor."""
    events = declaration.timeline.events
    if not declaration.parameter_noise and not any(event.scales for event in events):
        return declaration
    declared = declaration.expanded.without_noise_on(declaration.parameter_noise)
    kept, flows = [], []
    for event in declared.timeline.events:
        mean = apply("exp", 0.5 * event.spread * event.spread)
        scales = tuple((name, median * mean) for name, median in event.scales)
        if event.rate and not event.compensated:
            rate = event.enabled * event.rate
            # Even a gain is no new infection.
            flows += [Flow(name, None, rate * (1 - times) * symbol(name)) for name, times in scales]
        kept.append(dataclasses.replace(event, scales=() if event.rate else scales, spread=ZERO))
    return _with(declared, flows, kept)


@functools.lru_cache(maxsize=256)
def with_removal(declaration: Declaration, rate: Expr) -> Declaration:
    """In which all the infected also leave at this rate, which may be negative."""
    carriers = linearise(declaration).carriers
    return _with(declaration.expanded, (Flow(name, None, rate * symbol(name)) for name in carriers))


def _with(
    declared: Declaration, more: Iterable[Flow], events: Iterable[Event] | None = None
) -> Declaration:
    """With `more` added to its flows, and with only those of `events` that do anything."""
    flows = {flow.name: flow for flow in declared.flows}
    for flow in more:
        earlier = flows[flow.name].rate if flow.name in flows else ZERO
        flows[flow.name] = flow._replace(rate=earlier + flow.rate)
    events = declared.timeline.events if events is None else events
    timeline = dataclasses.replace(
        declared.timeline, events=tuple(own for own in events if own.moves or own.scales)
    )
    return dataclasses.replace(declared, flows=tuple(flows.values()), timeline=timeline)


def _is_uniform(model: Model, expr: Expr) -> bool:
    """Whether it is one number for all groups and places."""
    declaration = model.declaration
    is_field = varies_in_space(declaration, model.arrays, expr)
    return not is_field and not declaration.dimensions(expr)


def _scales_as_rates(model: Model) -> Declaration:
    """A factor on a whole block adds its logarithm. What compensates for any factor is a flow."""
    declared, part = model.declaration.expanded, linearise(model.declaration)
    events, losses = [], []
    for event in declared.timeline.events:
        losses += event.compensation
        medians = dict(event.scales)
        whole = [
            name
            for block in part.blocks
            if len(common := {medians.get(name) for name in block}) == 1
            if (median := common.pop()) and _is_uniform(model, median + event.spread)
            for name in block
        ]
        others = (medians.keys() - whole) & {*part.carriers, *part.live}
        spread = event.spread if others or event.rate else ZERO
        if event.rate:
            often = event.enabled * event.rate
            losses += ((name, -often * apply("log", medians.pop(name))) for name in whole)
        scales = tuple(medians.items())
        events.append(dataclasses.replace(event, scales=scales, spread=spread, compensated=False))
    return _with(declared, losses_as_flows(losses), events)


def _changed(
    declared: Declaration, part: Linearised, change: Callable[[Expr], Expr]
) -> Declaration:
    """With `change` applied to the flows into and out of the carriers."""
    flows = (
        flow._replace(rate=change(flow.rate)) if {*flow[:2]} & {*part.carriers} else flow
        for flow in declared.flows
    )
    return dataclasses.replace(declared, flows=tuple(flows))


def _are_numbers(model: Model, part: Linearised, exprs: Iterable[Expr]) -> bool:
    """Whether each carrier is a block by itself, on which `exprs` act alike everywhere."""
    declaration = model.declaration
    if declaration.groups or any(len(block) > 1 for block in part.blocks):
        return False
    return not declaration.space or all(
        _is_uniform(model, expr) and expr.names.isdisjoint(part.live) for expr in exprs
    )


def _shocks_as_rates(model: Model) -> Declaration:
    declared, part = model.declaration.expanded, linearise(model.declaration)
    losses = {name: parameter_loss(declared, part, [name], alone) for name in part.carriers}
    if not _are_numbers(model, part, losses.values()):
        return declared
    plain = _changed(declared, part, functools.partial(quietly, declared))
    return _with(plain, losses_as_flows(losses.items()))


def _walks_as_means(model: Model) -> Declaration:
    """A walk that nothing else depends on, in a growth rate that is linear in it."""
    declared, part = model.declaration.expanded, linearise(model.declaration)
    growths = [part.growth(name) for name in part.carriers]
    others = [*part.drift, *(s.value for own in part.parts[1:] for s in own.slopes)]
    others += [flow.rate for own in part.parts[1:] for flow in own.flows]
    means = {
        walk.symbol: apply("exp", walk.level * walk.level / (4 * walk.pull))
        for walk in declared.walks
        if not any(walk.symbol in expr.names for expr in others)
        and not any(map(model.scope().varies_by_regime, (walk.level, walk.pull)))
        and all(degree(growth, [walk.symbol]) <= 1 for growth in growths)
        and _are_numbers(model, part, (derivative(growth, walk.symbol) for growth in growths))
    }
    return _changed(declared, part, lambda rate: substitute(rate, means))
