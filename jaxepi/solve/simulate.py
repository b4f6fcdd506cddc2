"""`simulate`: an ensemble of paths, saved at chosen times."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi.backend.tracers import is_concrete
from jaxepi.backend.types import DType, Key, Numeric
from jaxepi.errors import InputError
from jaxepi.expr.graph import Expr, symbol
from jaxepi.model.features import Feature, require, without_idle_noise
from jaxepi.model.flow import arrow_name, names_flow
from jaxepi.model.model import Model
from jaxepi.model.parts.outputs import Output
from jaxepi.model.read_entry import as_count, located
from jaxepi.solve import request_checks, step_tolerance
from jaxepi.solve.counts import request as count_request
from jaxepi.solve.counts.choice import scheme_of, subject
from jaxepi.solve.job import Job
from jaxepi.solve.readout import Readout
from jaxepi.solve.request_checks import Times
from jaxepi.solve.run import Run, incidence_key
from jaxepi.solve.schemes.adaptive import AdaptiveScheme
from jaxepi.solve.schemes.scheme import Scheme
from jaxepi.solve.step_size import step_now

if TYPE_CHECKING:
    import diffrax

Accumulate = Sequence[str | Expr | Callable[..., ArrayLike]]


def _outputs(model: Model, accumulate: Accumulate) -> tuple[Output, ...]:
    """What is to be accumulated, flows first, and the model's own outputs."""
    flows, integrals = {}, {}
    for entry in [accumulate] if isinstance(accumulate, str) else accumulate:
        with located("accumulate"):
            expr = model.expression(entry)
        if names_flow(entry):
            name = arrow_name(entry)
            flows[name] = Output(name, "running", name)
            flows[incidence_key(name)] = Output(incidence_key(name), "incidence", name)
        else:
            name = f"integral({entry if isinstance(entry, str) else expr})"
            integrals[name] = Output(name, "running", expr)
    walks = (Output(own.name, "series", symbol(own.name)) for own in model.declaration.walks)
    return (*flows.values(), *integrals.values(), *walks, *model.declaration.timeline.outputs)


def _scheme_for(model: Model, solver: "diffrax.AbstractSolver") -> Scheme:
    from jaxepi.solve.for_diffrax.other_solvers import DiffraxScheme
    from jaxepi.solve.for_diffrax.solver import Patankar

    if model.declaration.counts:
        raise InputError("a model with [counts] is stepped by its `method`. Leave out solver=.")
    if isinstance(solver, Patankar):
        return scheme_of(model)
    scheme, cures = DiffraxScheme(solver), dict.fromkeys(Feature, "Leave out solver=.")
    require(model, scheme.supported, type(solver).__name__, cures)
    return scheme


def plan(
    model: Model,
    times: Times,
    *,
    key: Key | None = None,
    dt: Numeric | None = None,
    solver: "diffrax.AbstractSolver | None" = None,
    accumulate: Accumulate = (),
    snapshots: Times | None = None,
    dtype: DType | None = None,
    halved: Array | bool | None = None,
    tolerance: float | None = None,
) -> Job:
    """Check the arguments of `simulate`, and choose the step if there is none."""
    request_checks.check_model(model)
    key, dtype = request_checks.checked_key(model, key), request_checks.checked_dtype(model, dtype)
    request_checks.check_underflow(model, dtype)
    times, lengths = request_checks.checked_times(times, model.calendar)
    scheme = scheme_of(model) if solver is None else _scheme_for(model, solver)
    require(model, scheme.supported, subject(model, "simulate"), scheme.cures)
    if tolerance is not None:
        if solver is not None:
            raise InputError("a tolerance has a solver of its own. Leave out solver=.")
        model = without_idle_noise(model, keep_roots=False)
        require(model, AdaptiveScheme.supported, "a tolerance", AdaptiveScheme.cures)
    readout = Readout(model.declaration, _outputs(model, accumulate))
    if tolerance is not None:
        scheme = step_tolerance.checked_scheme(model, tolerance, readout, dtype)
    read = [o.of for o in model.declaration.expanded.timeline.outputs if isinstance(o.of, Expr)]
    request_checks.check_timeline(model, times, [*read, *readout.integrands])
    request_checks.check_jumps(model, times)
    if dt is None and tolerance is not None:
        dt = step_tolerance.longest_step(model, times, tolerance, readout)
    elif dt is None:
        dt = step_now(model, times[0], times[-1] - times[0])
    steps = request_checks.checked_steps(model, lengths, dt)
    if model.declaration.counts:
        dt = count_request.checked_step(model, times, dt, dtype)
    elif tolerance is None:
        request_checks.check_precision(model, dtype, lengths, dt)

    chosen = None if snapshots is None else request_checks.snapshot_indices(model, times, snapshots)
    slots = None
    if chosen is not None:
        slots = np.full(len(times), len(chosen))
        slots[list(chosen)] = np.arange(len(chosen))

    def array(value: Numeric) -> Array:
        if is_concrete(value):
            return jax.device_put(np.asarray(value, dtype))
        return jnp.asarray(value, dtype)

    return Job(
        model=model,
        key=key,
        times=array(times),
        lengths=array(lengths),
        dt=array(dt),
        halved=None if halved is None else jnp.asarray(halved),
        slots=None if slots is None else jnp.asarray(slots),
        snapshots=chosen,
        scheme=scheme,
        dtype=dtype,
        readout=readout,
        checkpoints=request_checks.checkpoints(model, None if tolerance else steps),
    )


def simulate(
    model: Model,
    times: Times,
    *,
    key: Array | None = None,
    paths: int = 1,
    dt: Numeric | None = None,
    solver: "diffrax.AbstractSolver | None" = None,
    accumulate: Accumulate = (),
    snapshots: Times | None = None,
    dtype: DType | None = None,
    tolerance: float | None = None,
) -> Run:
    """Simulate independent paths of a model, on every core and device.

    Works under `jit`, `vmap`, and forward and reverse differentiation. Memory grows with what is
    saved, not with the number of steps.

    Args:
        model: Any declared model.
        times: Increasing times to save, or dates if the model has a calendar.
            The initial state is at `times[0]`.
        key: A JAX random key; needed if the model has noise or switching. The first paths are
            the same however many are asked for.
        paths: The number of paths.
        dt: The longest step. By default it is chosen from the model's rates; see `run.dt`.
            With binomial `[counts]` it is part of the model.
        solver: One of Diffrax's explicit solvers, in place of `Patankar`.
        accumulate: Flows such as "S -> I", whose people are counted in `run["S -> I"]` and
            `run.incidence("S -> I")`, and
            expressions such as "c * I", whose time integral is `run["integral(c * I)"]`.
        snapshots: In a spatial model, those of `times` at which whole fields are kept. Totals
            are kept at all of them.
        dtype: `jnp.float32` or `jnp.float64`, if it is not to be the model's.
        tolerance: Without noise, a relative error such as 1e-6. Steps of fifth order are then
            chosen to keep it, and `dt` only bounds them.

    Returns:
        A `Run`. `run["I"]` has the shape (paths, times), and then those of groups or space.

    Raises:
        InputError: For bad arguments, or a flow that turns negative or NaN. Under a JAX
            transformation such a path is NaN instead, and `run.status` is not 0.

    Example:
        >>> model = jaxepi.load("sirs-fig3").model
        >>> run = jaxepi.simulate(model, [0, 1, 2], key=jax.random.key(0), paths=100, dt=0.01)
        >>> run["I"].shape
        (100, 3)
    """
    paths = as_count(paths, "paths")
    job = plan(
        model,
        times,
        key=key,
        dt=dt,
        solver=solver,
        accumulate=accumulate,
        snapshots=snapshots,
        dtype=dtype,
        tolerance=tolerance,
    )
    fields = len(job.times) if job.snapshots is None else len(job.snapshots)
    request_checks.check_output(
        model, paths, len(job.times), fields, len(job.readout.outputs), job.dtype
    )
    count_request.check_events(model, job.times, paths)
    count_request.warn_of_rounding(model)
    return job.run(paths)
