"""Checks on a request for a simulation, so that a bad or oversized one is refused at once."""

import math
import warnings
from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxepi.backend.random_streams import check_key
from jaxepi.backend.tracers import is_concrete
from jaxepi.backend.types import AnyArray, DType, Key, Namespace, Numeric
from jaxepi.backend.underflow import lost_size, warn_of_lost_parameter
from jaxepi.errors import AccuracyWarning, InputError
from jaxepi.expr.algebra import derivative
from jaxepi.expr.graph import Expr
from jaxepi.expr.symbols import TIME
from jaxepi.model.features import is_random
from jaxepi.model.model import Model, check_is_model
from jaxepi.model.parts.calendar import Calendar, Date, without_dates
from jaxepi.model.read_entry import located
from jaxepi.model.scope import Scope
from jaxepi.solve.equations.faults import MAX_STEPS
from jaxepi.solve.equations.flow_rates import network
from jaxepi.solve.equations.stepped_flows import stepped
from jaxepi.solve.equations.table_reach import readings

Times = ArrayLike | Sequence[float | Date | str]

# For each process.
MAX_OUTPUT_BYTES = 8 * 2**30
# Of one formula in a run. Each takes a step.
MAX_JUMPS = 10**7
MAX_EVENTS = 100_000
MAX_CHECKPOINT_BYTES = 2**28
# Float32 knows a smaller share of a compartment to worse than a part in a thousand.
_SMALLEST_SHARE = 5e-5


def check_model(model: Model) -> None:
    check_is_model(model)
    model.check_start()


def checked_key(model: Model, key: Key | None) -> Key:
    if key is None:
        if is_random(model):
            raise InputError("this model is random, so it needs a key: key=jax.random.key(0).")
        return np.zeros(2, np.uint32)
    check_key(key)
    return key


def checked_dtype(model: Model, dtype: DType | None) -> np.dtype:
    dtype = jnp.dtype(model.dtype if dtype is None else dtype)
    if dtype not in (jnp.float32, jnp.float64):
        raise InputError(f"dtype must be float32 or float64, not {dtype}.")
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise InputError('float64 needs jax.config.update("jax_enable_x64", True) first.')
    return dtype


def checked_times(times: Times, calendar: Calendar | None = None) -> tuple[AnyArray, AnyArray]:
    """The times as an array, and the lengths between them."""
    with located("times"):
        times = cast(Times, without_dates(times, calendar))
    xp: Namespace = np if is_concrete(times) else jnp
    try:
        times = xp.asarray(times, float)
    except (TypeError, ValueError):
        raise InputError(f"times must be numbers, not {times!r:.60}.") from None
    if times.ndim != 1 or len(times) == 0:
        raise InputError("times must be a list that starts with the first time, such as [0, 10].")
    if xp is np and not np.isfinite(times).all():
        raise InputError(f"times[{np.argmin(np.isfinite(times))}] is not finite.")
    lengths = xp.diff(times)
    if xp is np and (lengths < 0).any():
        k = int(np.argmax(lengths < 0)) + 1
        raise InputError(
            f"times must be in increasing order, but times[{k}] = {times[k]:g} "
            f"comes after {times[k - 1]:g}. Sort them."
        )
    return times, lengths


def checked_steps(model: Model, lengths: AnyArray, dt: Numeric) -> float | None:
    """The number of steps in the longest interval, without jumps, if it is known."""
    if not is_concrete(dt):
        return None
    if np.ndim(dt) or np.asarray(dt).dtype.kind not in "fiu" or not 0 < float(dt) < math.inf:
        raise InputError(f"dt must be a positive number, not {dt!r:.60}.")
    if not is_concrete(lengths):
        return None
    fastest = 0.0
    if model.regimes > 1 and is_concrete(model):
        generator = np.asarray(model.generator(np), float)
        # A fast regime that is left for a slow one adds few jumps: a round trip sets the pace.
        fastest = 2 * float(np.sort(-np.diag(generator))[-2])
    if (needed := lengths.sum() * (1 / float(dt) + fastest)) > MAX_STEPS:
        cure = "slower switching" if fastest > 1 / float(dt) else "a larger dt"
        raise InputError(
            f"the run takes about {needed:.2g} steps on each path; the limit is {MAX_STEPS:.2g}. "
            f"Use {cure} or a shorter time."
        )
    return float(lengths.max(initial=0)) / float(dt)


def check_timeline(model: Model, times: AnyArray, exprs: Sequence[Expr] = ()) -> None:
    """Refuse a table that is too short for the flows or `exprs`, and events that come too often."""
    if not is_concrete((model, times)):
        return
    scope, calendar = model.scope(xp=np), model.calendar
    start, end = float(times[0]), float(times[-1])

    def shown(time: float) -> str:
        return f"t = {time:g}" + (f" ({calendar.date_of(time)})" if calendar else "")

    for table, earliest, latest, is_short in readings(scope, exprs, start, end):
        if is_short:
            first, last = table.ends
            raise InputError(
                f"[tables] {table.name} has rows from {shown(first)} to {shown(last)}, but the run "
                f"reads it from {shown(float(earliest))} to {shown(float(latest))}. Add rows, run "
                'for less time, or set outside = "hold", "zero" or "repeat".'
            )
    for event in model.declaration.timeline.events:
        key, pace = (
            ("rate", event.rate) if event.rate else ("every", event.every and 1 / event.every)
        )
        if pace and (count := float(scope(pace).max()) * (end - start)) > MAX_EVENTS:
            raise InputError(
                f"{event.place}: with this `{key}` it happens about {count:.2g} times in the run; "
                f"the limit is {MAX_EVENTS:,}. Write something so frequent as a flow."
            )


def check_jumps(model: Model, times: AnyArray) -> None:
    """Refuse formulas that jump too often, and warn of a test that holds only for an instant."""
    edges = stepped(model.declaration).edges
    for edge in edges:
        if edge.node.op in ("eq", "ne"):
            warnings.warn(
                "a flow tests the time with == or !=. An instant has no length, so nobody moves "
                'in it. For a whole day write "floor(t) == 10"; for a stretch, "10 <= t < 10.5".',
                AccuracyWarning,
                stacklevel=4,
            )
        if edge.node.op == "floor" and edge.form == "line" and is_concrete((model, times)):
            scope = model.scope(xp=np).undriven().at({other.name: 0.0 for other in edges})
            jumps = np.abs(scope(derivative(edge.level, TIME))).max() * float(np.ptp(times))
            if jumps > MAX_JUMPS:
                raise InputError(
                    f"a formula with % or floor jumps about {jumps:.2g} times in this run; the "
                    f"limit is {MAX_JUMPS:.2g}. Use its mean over a cycle, or a shorter time."
                )


def check_underflow(model: Model, dtype: DType) -> None:
    """Refuse an initial value that `dtype` takes for 0, and warn of such a parameter."""
    if not is_concrete(model):
        return
    scope = Scope(model.declaration, model.arrays, np.arange(model.regimes), np.float64, np)
    for name, expr in zip(model.compartments, model.declaration.initial, strict=True):
        if size := lost_size(scope(expr).T, dtype):
            cure = " Use float64." if dtype == jnp.float32 else ""
            raise InputError(
                f"[initial] {name} is {size:.3g}, which would become 0: the smallest number "
                f"in {dtype} is {np.finfo(dtype).tiny:.3g}.{cure}"
            )
    # In the model's own precision, parameters were checked when they were read.
    if dtype != model.dtype:
        for value in model.arrays.values():
            warn_of_lost_parameter(value, dtype)


def check_precision(model: Model, dtype: DType, lengths: AnyArray, dt: Numeric) -> None:
    """Warn if float32 rounds a slow rate's effect the same way over very many steps."""
    if dtype != jnp.float32 or not is_concrete((model, lengths, dt)):
        return
    least, flows = _SMALLEST_SHARE / float(dt), network(model.declaration)
    if lengths.sum() * least < 1:
        return
    for flow, rate, changing in zip(model.flows, flows.per_person, flows.changing, strict=True):
        if flow.source and rate and not changing and 0 < model.scope(xp=np)(rate).max() < least:
            warnings.warn(
                f'the flow "{flow.name}" moves so little in a step of {float(dt):g} that float32 '
                "distorts it over this many steps. Use float64: "
                'jax.config.update("jax_enable_x64", True).',
                AccuracyWarning,
                stacklevel=4,
            )
            return


def checkpoints(model: Model, steps: float | None) -> int:
    """How many states a backward pass keeps: all of a short interval's, if they fit."""
    wanted = 32 if steps is None else steps if model.regimes == 1 else 1.25 * steps + 4
    slots = 2 ** math.ceil(math.log2(max(wanted - 0.01, 2))) if wanted <= 256 else 128
    state_bytes = 8 * len(model.compartments) * math.prod(model.declaration.shape)
    return min(slots, max(MAX_CHECKPOINT_BYTES // state_bytes, 8))


def snapshot_indices(model: Model, times: AnyArray, snapshots: Times) -> tuple[int, ...]:
    if not model.grid:
        raise InputError("snapshots apply to a spatial model. Choose what to save with times.")
    if not is_concrete((times, snapshots)):
        raise InputError("with snapshots, neither they nor the times can be traced.")
    indices = set()
    for time in np.atleast_1d(np.asarray(without_dates(snapshots, model.calendar), float)):
        nearest = int(np.abs(times - time).argmin())
        if not abs(times[nearest] - time) <= 1e-6 * max(np.ptp(times), abs(time)):
            raise InputError(
                f"the snapshot at {time:g} is not one of times; the nearest is {times[nearest]:g}."
            )
        indices.add(nearest)
    return tuple(sorted(indices))


def output_bytes(model: Model, times: int, fields: int, extra: int, dtype: DType) -> int:
    """What one path's results take."""
    series = len(model.compartments) + extra
    beliefs = model.regimes if model.declaration.tracks_belief else 0
    cells = math.prod(model.declaration.shape) if model.declaration.axes else 0
    numbers = series * fields * cells + (2 * series + beliefs + 1) * times
    return numbers * jnp.dtype(dtype).itemsize


def check_output(
    model: Model, paths: int, times: int, fields: int, extra: int, dtype: DType
) -> None:
    size = paths * output_bytes(model, times, fields, extra, dtype) / jax.process_count()
    if size > MAX_OUTPUT_BYTES:
        cure = (
            "keep fewer snapshots" if model.grid else "use jaxepi.summarize, which keeps no paths"
        )
        raise InputError(
            f"{paths:,} paths at {times:,} times take {size / 2**30:,.1f} GiB; the limit is "
            f"{MAX_OUTPUT_BYTES // 2**30} GiB. Save fewer times or paths, or {cure}."
        )
