"""A model's outputs: what a `Stepper` must add up for them, and their values on its paths."""

import dataclasses
import functools

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi.backend.tracers import refusing_derivative
from jaxepi.backend.types import Values
from jaxepi.expr.graph import Expr
from jaxepi.model.declaration import Declaration
from jaxepi.model.features import declares_randomness
from jaxepi.model.flow import Flow
from jaxepi.model.model import Model
from jaxepi.model.parts.axes import Axis, total_over
from jaxepi.model.parts.outputs import Output
from jaxepi.solve.drivers.peaks import Highest
from jaxepi.solve.state import State
from jaxepi.solve.stepper import Stepper

_ADDED_UP = ("incidence", "running", "total")


@dataclasses.dataclass(frozen=True)
class Readout:
    """Give `counted`, `integrands` and `peaks` to the `Stepper`.

    Besides the kinds that a user declares, "running" is a total up to each saved time.
    """

    declaration: Declaration
    outputs: tuple[Output, ...]

    def _rate(self, output: Output) -> Expr:
        declared, of = self.declaration.expanded, output.of
        return (
            declared.flows[declared.flow_index(of)].rate
            if isinstance(of, str)
            else self.declaration.expand(of)
        )

    def _of(self, output: Output) -> Expr | Flow:
        of = output.of
        return (
            self.declaration.flows[self.declaration.flow_index(of)] if isinstance(of, str) else of
        )

    def axes(self, output: Output) -> tuple[Axis, ...]:
        """Those that its values have."""
        own = self.declaration.axes_of(self._of(output))
        if output.by is None:
            return own if output.is_series else ()
        return tuple(axis for axis in own if axis.name in output.by)

    def _highest(self, output: Output) -> Expr:
        """The peak of a sum over groups is not the sum of their peaks."""
        declaration, kept = self.declaration, self.axes(output)
        dropped = (axis for axis in declaration.axes_of(self._of(output)) if axis not in kept)
        return declaration.summed(self._rate(output), dropped)

    @functools.cached_property
    def counted(self) -> tuple[int, ...]:
        flows = (o.of for o in self.outputs if o.kind in _ADDED_UP and isinstance(o.of, str))
        return tuple(dict.fromkeys(map(self.declaration.flow_index, flows)))

    @functools.cached_property
    def integrands(self) -> tuple[Expr, ...]:
        added = (o for o in self.outputs if o.kind in _ADDED_UP and isinstance(o.of, Expr))
        return tuple(dict.fromkeys(map(self._rate, added)))

    @functools.cached_property
    def peaks(self) -> tuple[Expr, ...]:
        highest = (output for output in self.outputs if output.kind in ("peak", "peak_time"))
        return tuple(dict.fromkeys(map(self._highest, highest)))

    def read(
        self, stepper: Stepper, state: State, time: Array, sums: Values | None = None
    ) -> dict[str, Float[Array, "*axes paths"]]:
        """Each output now, or NaN on a failed path. One of a single number is summed over its axes.

        If the ledger starts from 0 at each saved time, `sums` holds its counts and then its
        integrals since the first.
        """
        latest = (*state.ledger.counts, *state.ledger.integrals)
        scope, values = stepper.scope(state, time), {}
        for output in self.outputs:
            if output.kind in ("peak", "peak_time"):
                peak = state.get(Highest).peaks[stepper.peaks.index(self._highest(output))]
                value = peak.value if output.kind == "peak" else peak.time
            elif output.kind in _ADDED_UP:
                if isinstance(output.of, str):
                    place = stepper.counted.index(self.declaration.flow_index(output.of))
                else:
                    place = len(stepper.counted) + stepper.integrands.index(self._rate(output))
                value = (latest if output.kind == "incidence" else sums or latest)[place]
            else:
                shape = (*self.declaration.shape_of(self._of(output)), len(state.ledger.fault))
                value = jnp.broadcast_to(scope(self._rate(output)), shape)
            if value.ndim > 1:
                value = total_over(self.declaration.axes, value, keep=self.axes(output))
            values[output.name] = jnp.where(state.ledger.fault == 0, value, jnp.nan)
        return values


def guarded(model: Model, output: Output, value: Array) -> Array:
    """`value`, which refuses a derivative where that of a single path would be wrong."""
    if output.kind != "peak_time" or not declares_randomness(model):
        return value
    return refusing_derivative(
        value,
        f"[outputs] {output.name}: on a random path the time of a peak leaps from one hump to "
        "another, so it has no derivative. Use finite differences with one key.",
    )
