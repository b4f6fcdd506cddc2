"""What a block of paths carries from step to step."""

from typing import NamedTuple, Protocol, TypeVar, cast

import jax.numpy as jnp
from jaxtyping import Array, Float, Int32, UInt32

from jaxepi.backend.random_streams import Purpose, Streams
from jaxepi.backend.types import Numeric, Values
from jaxepi.expr.evaluation import REGIME
from jaxepi.solve.equations.log_scale import Lifts

# The random streams of a block of paths.
Sources = dict[Purpose, Streams]


class Ledger(NamedTuple):
    """What a path has added up so far."""

    counts: Values
    integrals: Values
    # 0, or why the path failed: see `faults`.
    fault: Int32[Array, "*paths"]

    def after(self, step: Numeric, counts: Values, opening: Values, closing: Values) -> "Ledger":
        """With a step's counts added, and its integrands by the trapezoid rule."""
        areas = [0.5 * step * (first + last) for first, last in zip(opening, closing, strict=True)]
        return self._replace(
            counts=tuple(map(jnp.add, self.counts, counts)),
            integrals=tuple(map(jnp.add, self.integrals, areas)),
        )


class Held(Protocol):
    """What one driver holds on each path: a tree of arrays."""

    def symbols(self) -> dict[str, Array]:
        """The part that expressions read, by name."""
        ...


H = TypeVar("H", bound=Held)


class State(NamedTuple):
    """A block of paths at one time. Paths are the last axis of every array.

    `values` are stored values, of shape (*axes, paths); `Stepper.values` gives the true ones.
    """

    values: Values
    lifts: Lifts
    ledger: Ledger
    # By the name of its type.
    held: dict[str, Held]
    # 0 on each path, with the derivative of the log-likelihood of the draws that were held fixed.
    score: Float[Array, " paths"] | None
    # Steps that have drawn noise so far; one number if all paths step together.
    draws: UInt32[Array, "*paths"]

    def get(self, kind: type[H]) -> H:
        """What a driver holds, by its type."""
        return cast(H, self.held[kind.__name__])

    def holding(self, own: Held) -> "State":
        return self._replace(held=self.held | {type(own).__name__: own})

    def without(self, kind: type[Held]) -> "State":
        return self._replace(held={k: own for k, own in self.held.items() if k != kind.__name__})

    def without_score(self) -> "State":
        """The same state, with the score counted from now."""
        return self if self.score is None else self._replace(score=jnp.zeros_like(self.score))

    @property
    def symbols(self) -> dict[str, Array]:
        return {name: value for own in self.held.values() for name, value in own.symbols().items()}

    @property
    def regime_index(self) -> Array | int:
        return self.symbols.get(REGIME, 0)
