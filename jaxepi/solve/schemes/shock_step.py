"""Moving people by white and gamma noise on parameters, before and after the step of the flows.

Both move people along flows, so they conserve them, and neither takes more than there are. The
second half of a step does everything in the reverse order, which makes the whole of weak order 2.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.backend.cpu_kernels import fence
from jaxepi.backend.types import Numeric, Values
from jaxepi.expr.evaluation import quotient
from jaxepi.model.scope import Scope
from jaxepi.numerics.fast_exp import exprel, noise_factor
from jaxepi.numerics.sparse_elimination import Arrow
from jaxepi.solve.equations.faults import note_fault
from jaxepi.solve.equations.flow_field import FlowField
from jaxepi.solve.equations.noisy_flows import GammaShock, NoisyFlows, WhiteShock, noisy_flows
from jaxepi.solve.state import Ledger

# People, or rates, by the index of their flow.
ByFlow = dict[int, Array]
ScopeOf = Callable[[Values], Scope]
Advance = Callable[[Values, Ledger], tuple[Values, Ledger]]


def between_shocks(
    field: FlowField, length: Array, values: Values, ledger: Ledger, advance: Advance
) -> tuple[Values, Ledger]:
    """`advance`, which moves the flows, with half of the noise on each side."""
    if field.shocks is None:
        return advance(values, ledger)
    arrows, owed = field.arrows(values[0].dtype), dict[str, ByFlow]()

    def half(values: Values, ledger: Ledger, *, opens: bool) -> tuple[Values, Ledger]:
        assert field.shocks is not None
        shocks = field.shocks.opening if opens else field.shocks.closing

        def scope_of(values: Values) -> Scope:
            return field.scope(0.0 if opens else length, values)

        for name in sorted(shocks, reverse=not opens):
            flows, shock = noisy_flows(field.declaration, field.form.timed, name), shocks[name]
            if isinstance(shock, WhiteShock):
                asked = _white_amounts(flows, arrows, scope_of, values, shock)
                # What an empty compartment cannot give yet, it gives once the flows have run.
                asked = {k: amount + owed.get(name, {}).get(k, 0) for k, amount in asked.items()}
                moved = _affordable(arrows, asked, values)
                owed[name] = {k: asked[k] - moved[k] for k in asked}
                values = tuple(map(jnp.add, values, _net(arrows, moved, values)))
            else:
                values, moved, fault = _gamma_jumps(
                    flows, arrows, scope_of, values, shock, ledger.fault, jump_first=opens
                )
                ledger = ledger._replace(fault=fault)
            nobody = jnp.zeros((), values[0].dtype)
            counts = field.counts([moved.get(k, nobody) for k in range(len(arrows))])
            ledger = ledger._replace(counts=tuple(map(jnp.add, ledger.counts, counts)))
            values = fence(values)
        return values, ledger

    return half(*advance(*half(values, ledger, opens=True)), opens=False)


def without_shocks(field: FlowField) -> FlowField:
    """`field` without the part of its flows that noise moves."""
    if field.shocks is None:
        return field
    nothing = dict.fromkeys(field.shocks.opening, 0)
    return dataclasses.replace(field, symbols={**field.symbols, **nothing})


def _net(arrows: Sequence[Arrow], moved: Mapping[int, Array], like: Values) -> Values:
    """What these people add to each compartment."""
    change = list(map(jnp.zeros_like, like))
    for k, people in moved.items():
        if (source := arrows[k].source) is not None:
            change[source] -= arrows[k].leaving(people)
        if (target := arrows[k].target) is not None:
            change[target] += arrows[k].arriving(people)
    return tuple(change)


def _white_amounts(
    flows: NoisyFlows, arrows: Sequence[Arrow], scope_of: ScopeOf, values: Values, shock: WhiteShock
) -> ByFlow:
    """The integral of b dW along each flow.

    It has the Itô–Taylor terms of weak order 2, in the form b (exp(κ ΔW − κ² h / 2) − 1) / κ.
    That has mean 0 at any step, and is exact where b is linear, as it is while infection is rare.
    """

    def sizes(values: Values) -> ByFlow:
        scope = scope_of(values)
        return {k: scope(flows.network.totals[k]) for k in flows.moved}

    size = fence(sizes(values))
    along = _net(arrows, size, values)
    slope, bend = jax.jvp(lambda at: jax.jvp(sizes, (at,), (along,))[1], (values,), (along,))
    amounts = {}
    for k, own in size.items():
        divisor = jnp.where(own == 0, 1, own)
        gain = fence(quotient(slope[k], divisor))
        curve = jnp.clip(0.125 * shock.time * quotient(bend[k], divisor), -0.5, 0.5)
        stretch = fence((1 + curve) / (1 - curve))
        drive = fence(stretch * (shock.increment - 0.5 * gain * stretch * shock.time))
        amounts[k] = fence(own * drive * exprel(gain * drive))
    return amounts


def _affordable(arrows: Sequence[Arrow], asked: ByFlow, values: Values) -> ByFlow:
    """`asked`, cut down to what there is. A negative amount runs a flow backwards."""
    taken: dict[int, Numeric] = {}
    for k, amount in asked.items():
        if (source := arrows[k].source) is not None:
            taken[source] = taken.get(source, 0) + arrows[k].leaving(jnp.maximum(amount, 0))
        if (target := arrows[k].target) is not None:
            taken[target] = taken.get(target, 0) + arrows[k].arriving(jnp.maximum(-amount, 0))
    shares: dict[int | None, Numeric] = {None: 1.0}
    for compartment, wanted in taken.items():
        # A trace stays, so that neither rounding nor a long step ends an infection.
        room = values[compartment] * (1 - jnp.finfo(values[0].dtype).eps ** 0.5)
        short = wanted > room
        shares[compartment] = jnp.where(short, quotient(room, jnp.where(short, wanted, 1)), 1)
    return {
        k: fence(amount * jnp.where(amount > 0, shares[arrows[k].source], shares[arrows[k].target]))
        for k, amount in asked.items()
    }


def _hop(
    arrows: Sequence[Arrow], rates: ByFlow, size: Array, stocks: Values
) -> tuple[Values, Values, ByFlow]:
    """A jump at fixed rates: who stays in each compartment, who arrives, and who moves."""
    staying, arriving, moved = list(stocks), list(map(jnp.zeros_like, stocks)), {}
    for source in dict.fromkeys(arrows[k].source for k in rates):
        own, exposure = {k: size * r for k, r in rates.items() if arrows[k].source == source}, 1
        if source is not None:
            hazard = fence(jnp.asarray(sum(arrows[k].leaving(x) for k, x in own.items())))
            staying[source] = stocks[source] * noise_factor(-hazard)
            exposure = fence(stocks[source] * exprel(-hazard))
        moved |= {k: amount * exposure for k, amount in own.items()}
    for k, people in moved.items():
        if (target := arrows[k].target) is not None:
            arriving[target] += arrows[k].arriving(people)
    return tuple(staying), tuple(arriving), moved


def _gamma_jumps(
    flows: NoisyFlows,
    arrows: Sequence[Arrow],
    scope_of: ScopeOf,
    values: Values,
    shock: GammaShock,
    fault: Array,
    *,
    jump_first: bool,
) -> tuple[Values, ByFlow, Array]:
    """The values after the jumps of half a step, the people who moved, and the fault."""
    counted: list[ByFlow] = []

    def rates_at(values: Values) -> ByFlow:
        nonlocal fault
        scope = scope_of(values)
        rates = {k: fence(flows.network.rate(k, scope)) for k in flows.moved}
        for k, rate in rates.items():
            # In a step of no length, the time may lie outside the piece that a formula is in.
            seen = jnp.where(shock.jump + shock.rest > 0, rate, 0)
            fault = note_fault(fault, k, seen, subtracts=flows.network.subtracts[k])
        return {k: jnp.where(rate >= 0, rate, 0) for k, rate in rates.items()}

    def one_jump(values: Values) -> Values:
        staying, arriving, moved = _hop(arrows, rates_at(values), shock.jump, values)
        counted.append(moved)
        return fence(tuple(map(jnp.add, staying, arriving)))

    def the_rest(values: Values) -> Values:
        """Later jumps meet the rates and the people that earlier ones have left."""
        first, later = rates_at(values), 0.5 * shock.smoothness
        last = rates_at(tuple(map(jnp.add, *_hop(arrows, first, shock.rest, values)[:2])))
        rates = {k: fence(rate + later * (last[k] - rate)) for k, rate in first.items()}
        staying, arriving, moved = _hop(arrows, rates, shock.rest, values)
        targets = {arrows[k].target for k in rates} - {None}
        onward = {k: rate for k, rate in rates.items() if arrows[k].source in targets}
        settled, passed, moved_on = _hop(arrows, onward, later * shock.rest, arriving)
        counted.extend([moved, moved_on])
        return fence(tuple(a + b + c for a, b, c in zip(staying, settled, passed, strict=True)))

    values = the_rest(one_jump(values)) if jump_first else one_jump(the_rest(values))
    moved = {k: jnp.asarray(sum(own.get(k, 0) for own in counted)) for k in flows.moved}
    return values, moved, fault
