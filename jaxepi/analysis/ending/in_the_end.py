"""The model that a rare infection meets in the end, with the population that a schedule left."""

import dataclasses
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxepi.analysis.disease_free.linearise import Linearised, linearise
from jaxepi.analysis.disease_free.pulses import pace, with_events
from jaxepi.analysis.disease_free.stationary_state import with_parameters
from jaxepi.analysis.ending.eventual import (
    eventually,
    goes_on,
    last_date,
    lasting,
    what_ends,
    with_tables_held,
)
from jaxepi.analysis.ending.memory import forgets
from jaxepi.analysis.ending.switches import while_rare
from jaxepi.errors import InputError
from jaxepi.expr.algebra import reached_across
from jaxepi.expr.graph import ZERO, apply, substitute, symbol
from jaxepi.expr.symbols import TIME, Kind
from jaxepi.model.model import Model
from jaxepi.model.regime_views import assume
from jaxepi.numerics import richardson
from jaxepi.solve.simulate import simulate
from jaxepi.solve.step_size import choose_step

_END = "#end"
# The least steps up to the end of a schedule: in float64 without space, and otherwise.
_STEPS = {True: 4096, False: 256}


class Ending(eqx.Module):
    """What `in_the_end` finds.

    Attributes:
        model: It has no dates left, and no intervention that the state switches.
        assumptions: In words, how it differs from the declared model.
        history: The declared model, if `model` starts from the state that this one leads to.
    """

    model: Model
    assumptions: tuple[str, ...] = eqx.field(static=True)
    history: Model | None = None

    def pulled_back(self, slopes: Mapping[str, Array]) -> dict[str, Array]:
        """A gradient in the parameters of `model`, as one in those that were declared."""
        return dict(slopes) if self.history is None else _pulled_back(self.history, dict(slopes))


def _left(name: str) -> str:
    """The parameter that holds what the schedule has left in a compartment."""
    return f"#left:{name}"


@eqx.filter_jit
def _left_behind(model: Model) -> dict[str, Array]:
    """A time just after the last date, and the noise-free, disease-free state at that time."""
    part = linearise(model.declaration)
    alone = model.declaration.restricted(dict(zip(part.live, part.start, strict=True)), part.flows)
    alone = dataclasses.replace(alone, noise=(ZERO,) * len(part.live))
    alone = alone.without_noise_on(alone.parameter_noise)
    alone = with_events(alone, ((pulse.event, pulse.moves.flows) for pulse in part.pulses))
    background = model.rebuilt(alone, model.arrays)
    background = assume(background, 0) if model.regimes > 1 else background
    # Any later time would do, so it needs no derivative. No event should fall on it.
    end = 1.0137 * lax.stop_gradient(last_date(model)) + 0.0137
    least = _STEPS[model.dtype == jnp.float64 and not model.grid]
    steps = jnp.maximum(jnp.ceil(8 * end / choose_step(background, 0.0, end)), least)

    def state(count: Array) -> list[Array]:
        run = simulate(background, jnp.stack([0 * end, end]), dt=end / (count - 0.5))
        return [run[name][0, -1] for name in part.live]

    def extrapolated(coarse: Array, fine: Array) -> Array:
        left = fine + richardson.correction(fine - coarse, 2)
        left = jnp.where(left < 0, fine, left)
        return left[None] if model.grid else left

    pairs = lax.map(state, lax.stop_gradient(jnp.stack([steps, 2 * steps])))
    return {_END: end} | {_left(n): extrapolated(*x) for n, x in zip(part.live, pairs, strict=True)}


@eqx.filter_jit
def _pulled_back(model: Model, slopes: dict[str, Array]) -> dict[str, Array]:
    _, back = jax.vjp(lambda model: model.arrays | _left_behind(model), model)
    return back(slopes)[0].arrays


def _from_the_end(model: Model, ended: Model) -> Model:
    """`ended`, with its clock and its population set to the end of the schedule of `model`."""
    part, end = linearise(model.declaration), symbol(_END)
    declared = ended.declaration.mapped(lambda expr: substitute(expr, {TIME: symbol(TIME) + end}))
    initial = tuple(
        symbol(_left(name)) if name in part.live else ZERO if name in part.carriers else own
        for name, own in zip(declared.compartments, declared.initial, strict=True)
    )
    events = tuple(
        dataclasses.replace(own, times=tuple(apply("mod", t - end, own.every) for t in own.times))
        if own.every
        else own
        for own in declared.timeline.events
    )
    timeline = dataclasses.replace(declared.timeline, events=events)
    declared = dataclasses.replace(declared, initial=initial, timeline=timeline)
    declared = with_parameters(declared, {name: _left(name) for name in part.live})
    return model.rebuilt(declared, model.arrays | _left_behind(model))


def _is_forgotten(model: Model, part: Linearised) -> bool | None:
    """Whether the schedule leaves no lasting mark on the disease-free state."""
    declared = model.declaration.expanded
    every = [(flow, True, flow.rate) for flow in part.flows] + [
        (flow, goes_on(model, event), pace(event) * flow.rate)
        for event, moves in part.pulses
        for flow in moves.flows
    ]
    if any(eventually(declared, rates).form is not rates for rates in part.travel(part.live)):
        return False
    if all(same and eventually(declared, rate).form is rate for _, same, rate in every):
        return True
    flows = [flow._replace(rate=eventually(declared, rate).form) for flow, _, rate in every]
    # People may have been left in another place, or one group may have grown more than another.
    closed = not model.grid and not any(None in flow[:2] for flow in flows)
    any_size = closed or part.scale_free
    if part.grouped:
        any_size = closed and len({*map(declared.axes_of, part.live)}) == 1
        any_size &= not reached_across((flow.rate for flow in flows), part.live)
        any_size &= all(set(part.live) <= {*m.of} for m in declared.moves if {*m.of} & {*part.live})
    forgotten = forgets(model, part.live, flows, any_size=any_size)
    # Flows that are not linear may have several stable states.
    return None if forgotten and not linearise(lasting(model).declaration).affine else forgotten


def _is_same_on_all_paths(model: Model, part: Linearised) -> bool:
    """Whether the disease-free process is, but for noise."""
    exprs = [*part.start, *(flow.rate for own in part.parts for flow in own.flows)]
    exprs += part.travel(part.live)
    return not (
        any(event.rate and moves.flows for event, moves in part.pulses)
        or any(map(model.scope().varies_by_regime, exprs))
        or model.declaration.varies_with(Kind.DRIVEN, *exprs)
    )


def in_the_end(model: Model) -> Ending:
    """What holds in the end for a rare infection. It can be traced in the parameters.

    Where the population never forgets its schedule, as a closed one does not forget a campaign,
    the new model starts from the disease-free state that the schedule leaves.
    """
    words = tuple(what_ends(model))
    model, switches = while_rare(model)
    if not words:
        return Ending(model, switches)
    ended, model = lasting(model), with_tables_held(model)
    part = linearise(model.declaration)
    if forgotten := _is_forgotten(model, part):
        return Ending(ended, words + switches)
    if _is_same_on_all_paths(model, part):
        left = () if forgotten is None else ("the population is as the schedule left it",)
        return Ending(_from_the_end(model, ended), words + switches + left, model)
    if forgotten is None:
        return Ending(ended, words + switches)
    raise InputError(
        f"{', '.join(words)}. That changes for good a population which is not renewed, and by "
        "another amount on each path, because of [switching], [noise] or random [[events]]. So "
        "there is no one threshold. Hold a regime with jaxepi.assume, or start from the state "
        "afterwards."
    )
