"""The one loop over saved times. Simulations, averages, costs and filters are hooks around it."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
from jax import lax
from jaxtyping import Array, Float

from jaxepi.solve.state import Sources, State
from jaxepi.solve.stepper import Stepper

Given = TypeVar("Given")
Memory = TypeVar("Memory")
Seen = TypeVar("Seen")
Advance = Callable[[Stepper, State, Sources, Array, Array], State]


class Span(NamedTuple, Generic[Given]):
    """One interval, or with a leading axis all of them, and what the hooks are given for it."""

    start: Float[Array, "*intervals"]
    length: Float[Array, "*intervals"]
    given: Given


def over_times(
    stepper: Stepper,
    sources: Sources,
    state: State,
    spans: Span[Given],
    after: Callable[[Stepper, State, Span[Given], Memory], tuple[State, Memory, Seen]],
    *,
    memory: Memory = None,
    before: Callable[[Stepper, State, Span[Given]], tuple[Stepper, State]] | None = None,
    advance: Advance = Stepper.advance,
    recompute: bool = False,
) -> tuple[State, Memory, Seen]:
    """Move a block of paths over each of `spans` in turn.

    Args:
        stepper: The model and its step.
        sources: The block's random streams.
        state: The state at the start of the first interval.
        spans: The intervals.
        after: Looks at the end of an interval. It returns the state to go on from, the memory for
            its next call, and what it saw.
        memory: The first memory.
        before: May change the stepper for one interval, and the state at its start.
        advance: `Stepper.advance`, or a wrapper that compiles or shards it.
        recompute: Whether a backward pass repeats each interval, in place of keeping its values.

    Returns:
        The last state and memory, and what `after` saw, with the intervals as the first axis.
    """

    def interval(carry: tuple[State, Memory], span: Span[Given]) -> tuple[tuple, Seen]:
        state, memory = carry
        current, state = before(stepper, state, span) if before else (stepper, state)
        state = advance(current, state, sources, span.start, span.length)
        state, memory, seen = after(current, state, span, memory)
        return (state, memory), seen

    body = eqx.filter_checkpoint(interval) if recompute else interval
    (state, memory), seen = lax.scan(body, (state, memory), spans)
    return state, memory, seen
