"""The default solver."""

import dataclasses
import functools
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.backend.cpu_kernels import fence
from jaxepi.backend.types import Values
from jaxepi.model.features import GROUPED, SHAKEN, Feature
from jaxepi.solve.equations.faults import note_fault
from jaxepi.solve.equations.flow_field import FlowField
from jaxepi.solve.equations.flow_rates import network
from jaxepi.solve.schemes.diffusion import diffuse
from jaxepi.solve.schemes.flow_step import gate_shares, move_people
from jaxepi.solve.schemes.moves import travel
from jaxepi.solve.schemes.scheme import ContinuousScheme, Noise, NoiseFactors, kick
from jaxepi.solve.schemes.shock_step import between_shocks, without_shocks
from jaxepi.solve.state import Ledger


class PatankarScheme(ContinuousScheme):
    """Exact noise around a step of the flows. `Patankar` offers the same step to Diffrax."""

    supported: ClassVar = (
        Feature.NOISE
        | SHAKEN
        | Feature.SWITCHING
        | Feature.HIDDEN
        | Feature.BELIEF
        | Feature.SPACE
        | Feature.TIME
        | Feature.TABLES
        | Feature.TRIGGERS
        | Feature.EVENTS
        | Feature.RANDOM_EVENTS
        | GROUPED
    )
    order: ClassVar = 2
    fusable: ClassVar[bool] = True

    def step(
        self, field: FlowField, length: Array, values: Values, ledger: Ledger, noise: Noise | None
    ) -> tuple[Values, Ledger]:
        def advance(values: Values) -> tuple[Values, Ledger]:
            flow = functools.partial(_flow, field, length)
            return between_shocks(field, length, fence(values), ledger, flow)

        if not isinstance(noise, NoiseFactors):
            return advance(values)
        values, ledger = advance(kick(values, noise.opening))
        return kick(values, noise.closing), ledger


def _flow(field: FlowField, step: Array, values: Values, ledger: Ledger) -> tuple[Values, Ledger]:
    """Everything but the noise, over one step."""
    form, flows, fault = field.form, network(field.declaration), ledger.fault
    arrows, dt = field.arrows(values[0].dtype), step if field.dt is None else field.dt

    def watch(flow: int, rate: Array) -> None:
        nonlocal fault
        # The time loop checks constant rates once, before it starts.
        if flows.changing[flow] or field.dt is None:
            fault = note_fault(fault, flow, rate, subtracts=flows.subtracts[flow])

    shares = gate_shares(form, field.scope, arrows, values, step, dt)
    field = dataclasses.replace(field, symbols={**field.symbols, **shares})
    opening = field.integrand_values(form.integrands, 0.0, values)
    values = diffuse(field.scope(0.0, values), values, 0.5 * step)
    values = travel(form.moves, field.scope(0.0, values), values, 0.5 * step)
    midway = field.scope(0.5 * step, values)
    for k in form.rewritten:
        # In a sliver of a step, rounding may put the time outside the piece that it is in.
        watch(k, jnp.where(step > 1e-3 * dt, midway(form.timed[k]), 0))
    # The second correction costs a quarter more, and halves the steps that a given error takes.
    values, moved = move_people(
        form, without_shocks(field).scope, arrows, values, step, dt, corrections=2, watch=watch
    )
    values = travel(form.moves[::-1], field.scope(step, values), values, 0.5 * step)
    values = diffuse(field.scope(step, values), values, 0.5 * step)
    closing = field.integrand_values(form.integrands, step, values)
    return values, ledger._replace(fault=fault).after(step, field.counts(moved), opening, closing)
