"""Events that move whole people. A number that is not whole is rounded by chance, to its mean."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi.backend.random_streams import Streams
from jaxepi.backend.tracers import refusing_derivative
from jaxepi.model.parts.events import Event
from jaxepi.model.scope import Scope
from jaxepi.numerics.whole_numbers import Whole
from jaxepi.solve.equations.faults import BAD_EVENT
from jaxepi.solve.state import State
from jaxepi.solve.whole import people
from jaxepi.solve.whole.channels import ByOption, along


def _rounded(amounts: ByOption, uniform: Array, present: Whole | None) -> Whole:
    """The running sum is rounded, so the total is within 1 of what is asked and is `present`."""
    running = jnp.stack([amounts[: k + 1].sum(axis=0) for k in range(len(amounts))])
    if present is not None:
        short = running[-1] > present.value
        running = jnp.where(short, running / running[-1] * present.value, running)
    # 0.3 × 1000 is 300, whatever the last bit says.
    nearest = jnp.round(running)
    is_whole = jnp.abs(running - nearest) <= 2 * jnp.finfo(running.dtype).eps * running
    below = jnp.floor(running)
    ends = Whole.of(jnp.where(is_whole, nearest, below + (uniform <= running - below)))
    if present is not None:
        ends = present.where(ends.value >= present.value, ends)
    return ends.minus(jax.tree.map(lambda x: jnp.concatenate([0 * x[:1], x[:-1]]), ends))


def move_whole_people(
    state: State,
    scope: Scope,
    event: Event,
    happens: Array,
    counted: tuple[int, ...],
    stream: Streams,
) -> State:
    """The state after `event` where it `happens`. `scope` holds the state just before."""
    fault, present = state.ledger.fault, people.people(state)
    ways = [along(scope.declaration, move, per_person=False) for move in event.moves]
    amounts = []
    for way in ways:
        amount = refusing_derivative(
            scope(event.enabled * way.rate),
            f"{event.place} moves whole people under [counts], so nothing has a derivative in "
            "their number. Write it as a flow, or use finite differences with one key.",
        )
        amount = way.by_option(jnp.where(happens, lax.stop_gradient(amount), 0), len(fault))
        is_valid = amount >= 0
        fault = jnp.where((fault == 0) & ~is_valid.reshape(-1, len(fault)).all(0), BAD_EVENT, fault)
        amounts.append(jnp.where(is_valid, amount, 0))
    together: dict[int, list[int]] = {}
    for k, way in enumerate(ways):
        together.setdefault(-1 - k if way.source is None else way.source, []).append(k)
    transfers = []
    for number, (source, members) in enumerate(together.items()):
        asked = jnp.concatenate([amounts[k] for k in members])
        entries = np.arange(asked[0].size // len(fault)).reshape(*asked.shape[1:-1], 1)
        uniform = stream.branches(number).uniform(entries)
        drawn, start = _rounded(asked, uniform, present[source] if source >= 0 else None), 0
        for k in members:
            part = slice(start, start := start + len(amounts[k]))
            transfers.append(ways[k].transfer(jax.tree.map(lambda x, p=part: x[p], drawn)))
    state = state._replace(ledger=state.ledger._replace(fault=fault))
    return people.after(state, transfers, counted)
