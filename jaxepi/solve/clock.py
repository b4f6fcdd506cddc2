"""Time within an interval. A step ends early where a driver stops it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.backend.tracers import with_value


class Tick(NamedTuple):
    """One step of the clock."""

    step: Array
    # The time from the clock's anchor to the end of this step, if the anchor moves there; else 0.
    reached: Array
    # Whether it ends at a driver's stop, before the interval does.
    stopped: Array
    # False on a path that had finished, and takes an empty step.
    running: Array


class Clock(NamedTuple):
    """Whole steps since an anchor: the start of the interval, or the latest stop.

    Counting steps, where adding them would stall in float32, keeps any number of them exact.
    """

    # The time from the anchor to the end of the interval; 0 when it has been reached.
    span: Array
    steps: Array
    # Only where drivers cut steps: how far the step has come, and whether a part of it is left.
    into: Array | None = None
    going: Array | None = None

    @property
    def running(self) -> Array:
        return self.span > 0 if self.going is None else self.going

    def elapsed(self, length: Array, dt: Array) -> Array:
        """The time since the start of an interval of this length."""
        return (length - self.span) + self.steps * dt

    def cut(self, dt: Array, length: Array, *, realigns: bool) -> tuple[Array, "Clock"]:
        """How far the anchor moves after a part of a step, and the clock then.

        If it `realigns`, the later steps move with the cut, and so does their error. Otherwise a
        derivative in the time of the cut would see that error ripple.
        """
        assert self.into is not None
        if not realigns:
            return jnp.zeros_like(length), self._replace(into=self.into + length)
        reached = self.steps * dt + length
        span = with_value(jnp.maximum(self.span - reached, 0), self.span - reached)
        return reached, self._replace(span=span, steps=jnp.zeros_like(self.steps))

    def tick(self, dt: Array, wait: Array | None) -> tuple[Tick, "Clock"]:
        """The next step, and the clock after it. `wait` is from the anchor to the next stop."""
        stop_first = jnp.zeros((), bool) if wait is None else wait < self.span
        stop = self.span if wait is None else jnp.where(stop_first, wait, self.span)
        gap = stop - self.steps * dt
        # The margin keeps rounding from leaving a last step of almost nothing.
        arrives = ~(gap > dt * (1 + jnp.finfo(dt.dtype).eps ** 0.5))
        reached = jnp.where(arrives, stop, 0)
        last = jnp.maximum(gap, 0)
        step = jnp.where(arrives, last if self.into is None else with_value(last, gap), dt)
        tick = Tick(step, reached, arrives & stop_first, self.running)
        later = Clock(self.span - reached, jnp.where(arrives, 0, self.steps + 1))
        if self.into is None:
            return tick, later
        return tick, later._replace(into=jnp.zeros_like(self.into), going=later.span > 0)
