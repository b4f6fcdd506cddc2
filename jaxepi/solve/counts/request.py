"""Checks on a request for paths of a model with `[counts]`."""

import warnings

import jax
import jax.numpy as jnp

from jaxepi.backend.tracers import computed_now, is_concrete
from jaxepi.backend.types import AnyArray, DType, Numeric
from jaxepi.errors import AccuracyWarning, InputError
from jaxepi.model.model import Model
from jaxepi.model.parts.counts import EXACT
from jaxepi.model.reading.count_checks import rounding_note
from jaxepi.solve.equations.faults import MAX_PATH_EVENTS
from jaxepi.solve.step_size import Pilot, pilot_run

# On all paths together.
MAX_RUN_EVENTS = 10**10
# Waits are added up within a step, and float32 would round those of more events than this.
_EVENTS_IN_STEP = 1e4


def _pilot(model: Model, times: AnyArray) -> Pilot:
    with computed_now((model, times)):
        start, end = (jnp.asarray(time, model.dtype) for time in (times[0], times[-1]))
        return pilot_run(model, *jax.lax.stop_gradient((start, end - start)))


def warn_of_rounding(model: Model) -> None:
    if is_concrete(model) and (note := rounding_note(model.declaration, model.arrays)):
        warnings.warn(note, AccuracyWarning, stacklevel=3)


def checked_step(model: Model, times: AnyArray, dt: Numeric, dtype: DType) -> Numeric:
    """`dt`, or a shorter step if the exact method needs one."""
    check_events(model, times, paths=1)
    if model.declaration.counts != EXACT or dtype != jnp.float32:
        return dt
    with computed_now((model, times, dt)):
        return jnp.minimum(dt, _EVENTS_IN_STEP / _pilot(model, times).busiest)


def check_events(model: Model, times: AnyArray, paths: int) -> None:
    """Refuse an exact run with more events than the limits, by those of a noise-free run."""
    if model.declaration.counts != EXACT or not is_concrete((model, times)):
        return
    events = float(_pilot(model, times).moved)
    if events > MAX_PATH_EVENTS:
        size, limit, cure = f"{events:.2g} events on each path", MAX_PATH_EVENTS, ""
    elif events * paths > MAX_RUN_EVENTS:
        size, limit = f"{events * paths:.2g} events on {paths:,} paths", MAX_RUN_EVENTS
        cure = ", or fewer paths"
    else:
        return
    raise InputError(
        f'[counts] method = "exact" would take about {size}; the limit is {limit:.0e}. Use '
        f'method = "binomial", whose cost does not grow with the population{cure}.'
    )
