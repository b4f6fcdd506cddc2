"""What the two methods of `[counts]` share."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.backend.cpu_kernels import fence
from jaxepi.backend.tracers import refusing_derivative
from jaxepi.model.features import GROUPED, TIMELINE, Feature
from jaxepi.model.scope import Scope
from jaxepi.solve.counts.zero_rates import at_zero_rates
from jaxepi.solve.equations.flow_field import FlowField
from jaxepi.solve.equations.noisy_flows import GammaShock
from jaxepi.solve.schemes.scheme import Noise, Scheme
from jaxepi.solve.state import State
from jaxepi.solve.whole import people
from jaxepi.solve.whole.channels import ByOption, Channel
from jaxepi.solve.whole.people import Transfer

SUPPORTED = Feature.COUNTS | Feature.SWITCHING | Feature.HIDDEN | TIMELINE | GROUPED
# Of a step.
_SLIVER = 1e-3


def _with_gamma_noise(field: FlowField, length: Array) -> FlowField:
    """`field`, in which each gamma process has its mean slope over the step: ΔG / length."""
    slopes: dict[str, Array] = {}
    for half in field.shocks or ():
        for name, shock in half.items():
            assert isinstance(shock, GammaShock)
            slope = (shock.jump + shock.rest) / jnp.where(length > 0, length, 1)
            slopes[name] = slopes.get(name, 0) + slope
    return dataclasses.replace(field, symbols={**field.symbols, **fence(slopes)})


def checked_rates(
    field: FlowField, ways: Sequence[Channel], state: State, length: Array, *, share: int
) -> tuple[State, list[ByOption]]:
    """The rates for each person at the start of a step (`share` 0) or at its end (1).

    One that cannot be drawn from is 0, and its fault is in the state.
    """
    assert field.dt is not None and state.score is not None
    fault, paths, rates = state.ledger.fault, len(state.ledger.fault), []
    jumps = _with_gamma_noise(field, length)
    scope = jumps.scope(share * length, state.values)
    # At the very end of a piece of a table, rounding may take a rate of 0 below it.
    inside = jumps.scope(abs(share - _SLIVER) * length, state.values)
    for way in ways:
        own = way.rates(scope, paths)
        seen = way.rates(inside, paths) if way.is_timed else own
        fault = way.noting(fault, jnp.where(length > way.is_timed * _SLIVER * field.dt, seen, 0))
        rates.append(jnp.where((own >= 0) & (own < jnp.inf), own, 0))
    score = state.score + at_zero_rates(
        field, tuple(ways), state.values, share * length, length > 0
    )
    return state._replace(score=score, ledger=state.ledger._replace(fault=fault)), rates


class CountScheme(Scheme):
    """People stay where they are during a step, and move at its end.

    No derivative passes through them. It is in `State.score`, as that of the log-likelihood of
    every draw.
    """

    order: ClassVar = 1
    fusable: ClassVar[bool] = True
    cures: ClassVar = {
        Feature.NOISE: "σ X dW makes fractions of people. Put the noise on a parameter, or "
        "remove [counts].",
        Feature.WHITE: 'It would make rates negative. Use gamma noise, with method = "binomial".',
        Feature.SCALES: 'Write them with `move`, as in "I ->" = "0.4 * I".',
        Feature.SPACE: "Space holds densities. Use patches in [groups] with [moves], or remove "
        "[counts].",
    }

    def start(self, state: State, scope: Scope) -> State:
        return people.at_start(state, scope)

    def advance(self, field: FlowField, length: Array, state: State, noise: Noise | None) -> State:
        length = refusing_derivative(
            length,
            "under [counts] nothing has a derivative in a date or in the saved times. Hold the "
            "date fixed, or use finite differences with one key.",
        )
        opening, closing = (
            field.integrand_values(field.form.timed_integrands, time, state.values)
            for time in (0.0, length)
        )
        ledger = state.ledger.after(length, (), opening, closing)
        state = state._replace(ledger=ledger._replace(counts=state.ledger.counts))
        return people.after(*self.draw(field, length, state, noise), field.counted)

    @abc.abstractmethod
    def draw(
        self, field: FlowField, length: Array, state: State, noise: Noise | None
    ) -> tuple[State, list[Transfer]]:
        """The state with its score and its faults, and who moves."""
