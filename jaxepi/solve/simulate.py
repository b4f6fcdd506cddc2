"""`simulate`: an ensemble of paths, saved at chosen times."""

from collections.abc import Callable, Sequence

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi.backend.tracers import is_concrete
from jaxepi.backend.types import DType, Key, Numeric
from jaxepi.errors import InputError
from jaxepi.expr.graph import Expr, symbol
from jaxepi.model.features import Feature, require
from jaxepi.model.flow import arrow_name, names_flow
from jaxepi.model.model import Model
from jaxepi.model.parts.outputs import Output
from jaxepi.model.read_entry import as_count, located
from jaxepi.solve import request_checks
from jaxepi.solve.counts import request as count_request
from jaxepi.solve.counts.choice import scheme_of, subject
from jaxepi.solve.job import Job
from jaxepi.solve.readout import Readout
from jaxepi.solve.request_checks import Times
from jaxepi.solve.run import Run, incidence_key
from jaxepi.solve.schemes.diffrax_solvers import DiffraxScheme
from jaxepi.solve.schemes.patankar import Patankar
from jaxepi.solve.step_size import choose_step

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


def plan(
    model: Model,
    times: Times,
    *,
    key: Key | None = None,
    dt: Numeric | None = None,
    solver: diffrax.AbstractSolver | None = None,
    accumulate: Accumulate = (),
    snapshots: Times | None = None,
    dtype: DType | None = None,
    halved: Array | bool | None = None,
) -> Job:
    """Check the arguments of `simulate`, and choose the step if there is none."""
    request_checks.check_model(model)
    key, dtype = request_checks.checked_key(model, key), request_checks.checked_dtype(model, dtype)
    request_checks.check_underflow(model, dtype)
    times, lengths = request_checks.checked_times(times, model.calendar)
    scheme, name = scheme_of(model), subject(model, "simulate")
    cures = scheme.cures
    if solver is not None and model.declaration.counts:
        raise InputError("a model with [counts] is stepped by its `method`. Leave out solver=.")
    if solver is not None and not isinstance(solver, Patankar):
        scheme, name = DiffraxScheme(solver), type(solver).__name__
        cures = dict.fromkeys(Feature, "Leave out solver=.")
    require(model, scheme.supported, name, cures)
    readout = Readout(model.declaration, _outputs(model, accumulate))
    read = [o.of for o in model.declaration.expanded.timeline.outputs if isinstance(o.of, Expr)]
    request_checks.check_timeline(model, times, [*read, *readout.integrands])
    request_checks.check_jumps(model, times)
    if dt is None:
        with jax.ensure_compile_time_eval():
            dt = jnp.asarray(choose_step(model, times[0], times[-1] - times[0]))
    steps = request_checks.checked_steps(model, lengths, dt)
    if model.declaration.counts:
        dt = count_request.checked_step(model, times, dt, dtype)
    else:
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
        checkpoints=request_checks.checkpoints(model, steps),
    )


def simulate(
    model: Model,
    times: Times,
    *,
    key: Array | None = None,
    paths: int = 1,
    dt: Numeric | None = None,
    solver: diffrax.AbstractSolver | None = None,
    accumulate: Accumulate = (),
    snapshots: Times | None = None,
    dtype: DType | None = None,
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
    )
    fields = len(job.times) if job.snapshots is None else len(job.snapshots)
    request_checks.check_output(
        model, paths, len(job.times), fields, len(job.readout.outputs), job.dtype
    )
    count_request.check_events(model, job.times, paths)
    count_request.warn_of_rounding(model)
    return job.run(paths)
