"""What a float32 run records besides its rounded values, so that its counts stay exact."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp

from jaxepi.model.parts.axes import Axis
from jaxepi.numerics.whole_numbers import Whole
from jaxepi.solve.readout import Readout
from jaxepi.solve.run import Lifted
from jaxepi.solve.state import State
from jaxepi.solve.whole.people import Remainders, latest_counts, people


def counted_people(
    readout: Readout, state: State, axes: Mapping[str, tuple[Axis, ...]]
) -> dict[str, tuple[Lifted, Lifted]]:
    """Each compartment and each output that counts a flow: by its `axes`, and in all."""
    declaration = readout.declaration
    found = dict(zip(declaration.compartments, people(state), strict=True))
    for output in readout.outputs:
        if isinstance(output.of, str) and output.kind in ("incidence", "running", "total"):
            place = readout.counted.index(declaration.flow_index(output.of))
            is_latest = output.kind == "incidence"
            counts = latest_counts(state) if is_latest else state.get(Remainders).totals
            found[output.name] = counts[place]

    def added(whole: Whole, keep: tuple[Axis, ...]) -> Lifted:
        dropped = tuple(k for k, axis in enumerate(declaration.axes) if axis not in keep)
        value, rest = jax.tree.map(lambda part: part.squeeze(dropped), whole.summed(dropped))
        return Lifted(jnp.where(state.ledger.fault == 0, value, jnp.nan), None, rest)

    return {name: (added(own, axes[name]), added(own, ())) for name, own in found.items()}
