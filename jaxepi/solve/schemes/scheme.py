"""What the time loop asks of a scheme: a way to move the compartments over one step."""

import abc
from collections.abc import Mapping, Sequence
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Bool, Float

from jaxepi.backend.cpu_kernels import fence, shared
from jaxepi.backend.random_streams import Streams
from jaxepi.backend.types import Values
from jaxepi.model.declaration import Declaration
from jaxepi.model.features import Feature
from jaxepi.model.scope import Scope
from jaxepi.numerics.fast_exp import noise_factor
from jaxepi.solve.equations.flow_field import FlowField
from jaxepi.solve.state import Ledger, State

# For each compartment, the logarithm of the factor that noise puts on it; None for a factor of 1.
Logs = Sequence[Array | None]


class NoiseFactors(eqx.Module):
    """The exact noise of the two halves of a step."""

    opening: Logs
    closing: Logs


class Candidate(eqx.Module):
    """A moment at which one person may move."""

    comes: Bool[Array, " paths"]
    # To choose the way, and the group.
    uniforms: tuple[Array, Array]


Noise = NoiseFactors | Float[Array, "pairs 2 paths"] | Streams | Candidate


def kick(values: Values, logs: Logs) -> Values:
    """The exact noise step."""
    return tuple(
        value if log is None else value * shared(noise_factor(fence(log)), value)
        for value, log in zip(values, logs, strict=True)
    )


class Scheme(eqx.Module):
    supported: ClassVar[Feature]
    # For a feature that it does not support, better advice than the general one.
    cures: ClassVar[Mapping[Feature, str]] = {}
    # The power of the step in the error of a mean.
    order: ClassVar[int]
    # Whether `cpu_kernels.one_kernel` can compile its step.
    fusable: ClassVar[bool] = False

    def own_increments(self, declaration: Declaration) -> int:
        """The Brownian increments that a step takes as its `noise`; 0 for `NoiseFactors`."""
        return 0

    def start(self, state: State, scope: Scope) -> State:
        """The initial state, as it holds it."""
        return state

    @abc.abstractmethod
    def advance(self, field: FlowField, length: Array, state: State, noise: Noise | None) -> State:
        """The state after a step from the time `field.origin`."""


class ContinuousScheme(Scheme):
    """One that needs only the compartments and the ledger."""

    def advance(self, field: FlowField, length: Array, state: State, noise: Noise | None) -> State:
        values, ledger = self.step(field, length, state.values, state.ledger, noise)
        return state._replace(values=values, ledger=ledger)

    @abc.abstractmethod
    def step(
        self, field: FlowField, length: Array, values: Values, ledger: Ledger, noise: Noise | None
    ) -> tuple[Values, Ledger]:
        """The stored values and the ledger after a step from the time `field.origin`."""
