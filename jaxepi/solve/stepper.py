"""`Stepper`: moves a block of paths through time. Every simulation in jaxepi goes through it."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, UInt32

from jaxepi.backend import random_streams
from jaxepi.backend.checkpointed_loop import loop
from jaxepi.backend.cpu_kernels import on_cpu
from jaxepi.backend.path_blocks import FUSED_CELLS
from jaxepi.backend.random_streams import Purpose
from jaxepi.backend.types import DType, Key, Numeric, Values
from jaxepi.expr.evaluation import SELECT_LIMIT
from jaxepi.expr.graph import Expr, nodes
from jaxepi.expr.network import NetworkCall
from jaxepi.expr.symbols import TIME
from jaxepi.model.features import require
from jaxepi.model.flow import Flow
from jaxepi.model.model import Model
from jaxepi.model.scope import Scope
from jaxepi.solve.clock import Clock
from jaxepi.solve.counts.choice import count_drivers, scheme_of, subject
from jaxepi.solve.drivers.assembly import assemble
from jaxepi.solve.drivers.regimes import Chain
from jaxepi.solve.equations import faults
from jaxepi.solve.equations.flow_field import lifted_log
from jaxepi.solve.equations.log_scale import lift_type, scaling
from jaxepi.solve.equations.matrix_links import matrix_links
from jaxepi.solve.equations.noisy_flows import may_be_stopped
from jaxepi.solve.equations.table_reach import note_short_tables
from jaxepi.solve.equations.true_state import true_values
from jaxepi.solve.schemes.scheme import Scheme
from jaxepi.solve.state import Ledger, Sources, State
from jaxepi.solve.step import Leg, Machinery, take_step

# The room for states in a backward pass on a GPU, and how many of them undoing one chunk takes.
_GPU_BYTES, _IN_A_CHUNK = 1.375 * 2**30, 18
_FEW_COMPARTMENTS = 6


def _chunk(steps: int) -> tuple[int, ...]:
    """The levels of a GPU's chunk, for an interval of up to about so many steps."""
    return (4, 4, 4) if steps > 64 else (8, 4) if steps > 16 else (steps,)


def _chunks_kept(state: State, most: int) -> int:
    """The starts of chunks that a backward pass on a GPU keeps."""
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
    return min(max(int(_GPU_BYTES / size) - _IN_A_CHUNK, 3), most)


def is_fusable(
    model: Model, integrands: tuple[Expr, ...] = (), scheme: Scheme | None = None
) -> bool:
    """Whether the time loop holds only what `cpu_kernels.one_kernel` can compile."""
    declared = model.declaration.expanded
    used = (*(flow.rate for flow in declared.flows), *declared.noise, *declared.initial)
    return (
        on_cpu()
        and (scheme or scheme_of(model)).fusable
        and not declared.space
        and math.prod(declared.shape) <= FUSED_CELLS
        and model.regimes <= SELECT_LIMIT
        and all(_is_elementwise(node) for node in nodes(*used, *integrands) if node.op == "call")
    )


def order_of(model: Model, scheme: Scheme | None = None) -> float:
    """The power of the step in the error of a mean."""
    if may_be_stopped(model.declaration):
        return 0.5
    # Sudden noise that differs by group does not commute between the groups.
    groups, sudden = model.declaration.groups, model.declaration.quiet
    return 1 if groups and sudden.keys() & groups.by_name else (scheme or scheme_of(model)).order


def _is_elementwise(call: Expr) -> bool:
    return isinstance(call.value, NetworkCall) and call.value.network.is_elementwise


def _coefficients(model: Model) -> dict[str, Array]:
    tables = (own.coefficients(model.arrays[own.name]) for own in model.declaration.timeline.tables)
    return {key: column for table in tables for key, column in table.items()} | matrix_links(model)


class Stepper(Machinery):
    """A model, a step size and what to add up along the way.

    Build it under `jit`, once for all blocks. Then, for each block, take `sources` and `start`,
    and hand them to `over_times`. All of it is differentiable in both modes.

    Args:
        model: The model. `with_model` swaps in other parameters between intervals.
        dt: The longest step. Each interval is cut into equal steps, and jumps add more.
        scheme: How a step is taken, if not as the model asks.
        dtype: The precision, if it is not the model's.
        counted: Indices of flows whose people are added up in `state.ledger.counts`.
        integrands: Expressions whose time integrals are added up in `state.ledger.integrals`.
        peaks: Expressions whose highest values are kept; `Readout` reads them.
        fixed_times: How derivatives in the switching rates are taken; see `Chain`.
        halved: False or True (it may be traced) for the step `dt` or `dt / 2` on one and the same
            Brownian path, which measures the error of the step. None is the fast, plain run.
            Under `[counts]` the step has no error to measure, and both are the plain run.
        checkpoints: The states that a backward pass keeps. It repeats the steps of an interval
            once if they fit, and twice if there are up to about `checkpoints**2 / 2`.
    """

    dt: Array
    fault: Array
    peaks: tuple[Expr, ...] = eqx.field(static=True)
    checkpoints: int = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        dt: Numeric,
        *,
        scheme: Scheme | None = None,
        dtype: DType | None = None,
        counted: tuple[int, ...] = (),
        integrands: tuple[Expr, ...] = (),
        peaks: tuple[Expr, ...] = (),
        fixed_times: bool = False,
        halved: Array | bool | None = None,
        checkpoints: int = 32,
    ) -> None:
        scheme = scheme or scheme_of(model)
        require(model, scheme.supported, subject(model, "this solver"), scheme.cures)
        halved = None if model.declaration.counts else halved
        self.dtype = jnp.dtype(model.dtype if dtype is None else dtype)
        self.model, self.scheme = model.astype(self.dtype), scheme
        self.coefficients = _coefficients(self.model)
        self.dt = lax.stop_gradient(jnp.asarray(dt, self.dtype))
        self.halved = None if halved is None else jnp.asarray(halved, bool)
        self.drivers = assemble(
            self.model,
            scheme,
            self.dtype,
            counted=counted,
            integrands=integrands,
            peaks=peaks,
            fixed_times=fixed_times,
            for_counts=count_drivers(model.declaration, integrands),
            coupled=halved is not None,
        )
        self.peaks = peaks
        self.counted, self.integrands, self.checkpoints = counted, integrands, checkpoints
        self.fault = faults.of_inputs(self.model, self.dt)

    @property
    def fused(self) -> bool:
        return is_fusable(self.model, self.integrands, self.scheme)

    @property
    def order(self) -> float:
        return order_of(self.model, self.scheme)

    def with_model(self, model: Model) -> "Stepper":
        """The same stepper with other parameter values. The switching rates stay as they were."""
        model = model.astype(self.dtype)
        stepper = eqx.tree_at(lambda stepper: stepper.model, self, model)
        if not self.coefficients:
            return stepper
        return eqx.tree_at(lambda stepper: stepper.coefficients, stepper, _coefficients(model))

    def with_chain(self, chain: Chain) -> "Stepper":
        """The same stepper with other switching rates. `Chain.taking_over` mends the state."""
        return eqx.tree_at(lambda stepper: stepper.drivers[-1], self, chain)

    def with_step(self, dt: Array) -> "Stepper":
        """The same stepper with another longest step."""
        return eqx.tree_at(lambda stepper: stepper.dt, self, dt.astype(self.dtype))

    def with_halved(self, halved: Array) -> "Stepper":
        """A stepper that was built with `halved`, at the other of its two steps."""
        if self.model.declaration.counts:
            return self
        return eqx.tree_at(lambda stepper: stepper.halved, self, halved)

    def sources(self, key: Key, paths: UInt32[Array, " paths"]) -> Sources:
        """The random streams of the paths with these numbers."""
        counts = {Purpose.START: 1}  # Every block has this one, which tells its size.
        for driver in self.drivers:
            counts |= {use: max(n, counts.get(use, 0)) for use, n in driver.streams().items()}
        return random_streams.streams(key, paths, counts)

    def start(self, sources: Sources) -> State:
        """The initial state."""
        declaration, context = self.model.declaration, self.context(sources, self.dt)
        paths = sources[Purpose.START].offset.shape[1:]

        def filled(of: Expr | Flow | str, value: Numeric = 0) -> Array:
            return jnp.broadcast_to(
                jnp.asarray(value, self.dtype), (*declaration.shape_of(of), *paths)
            )

        # On a GPU a clock for each path joins the kernels of the step, where one for all is apart.
        staggered = any(driver.staggers for driver in self.drivers)
        staggered |= not (on_cpu() or declaration.axes)
        state = State(
            values=(),
            lifts=(jnp.zeros(paths, lift_type(self.dtype)),) * scaling(declaration).count,
            ledger=Ledger(
                tuple(filled(declaration.flows[k]) for k in self.counted),
                tuple(map(filled, self.integrands)),
                jnp.broadcast_to(self.fault, paths),
            ),
            held={},
            score=None,
            draws=jnp.zeros(paths if staggered else (), jnp.uint32),
        )
        for driver in reversed(self.drivers):  # The regime comes first.
            state = driver.start(context, state)
        scope = context.scope(state.symbols)
        values = map(filled, declaration.compartments, map(scope, declaration.initial))
        return self.scheme.start(state._replace(values=tuple(values)), scope)

    def lifts(self, state: State) -> list[Array | None]:
        """For each compartment, its stored value is its true one times 2**lift."""
        lift = scaling(self.model.declaration).lift
        return [lift(state.lifts, k) for k in range(len(state.values))]

    def values(self, state: State) -> Values:
        """The true value of each compartment."""
        return true_values(self.model.declaration, state.values, state.lifts)

    def logs(self, state: State) -> Values:
        """The logarithm of each compartment, which stays finite where its value underflows."""
        return tuple(map(lifted_log, state.values, self.lifts(state)))

    def scope(self, state: State, time: Numeric) -> Scope:
        """Evaluates the model's expressions on each path of `state`."""
        values = dict(zip(self.model.compartments, self.values(state), strict=True))
        return self.context({}, self.dt).scope(state.symbols).at(values | {TIME: time})

    def resample(self, state: State, ancestors: Array, sources: Sources) -> State:
        """Path i continues from path `ancestors[i]`, with its own random numbers from here on."""
        copied = jax.tree.map(lambda leaf: leaf[..., ancestors] if leaf.ndim else leaf, state)
        for driver in self.drivers:
            copied = driver.resample(sources, copied, state)
        return copied._replace(draws=state.draws)

    def advance(self, state: State, sources: Sources, time: Numeric, length: Numeric) -> State:
        """The state at `time + length`, from the state at `time`."""
        time, length = jnp.asarray(time, self.dtype), jnp.asarray(length, self.dtype)
        steps = jnp.maximum(jnp.ceil(lax.stop_gradient(length) / self.dt - 1e-3), 1)
        usable = (self.fault == 0) & (length >= 0) & (steps < faults.MAX_STEPS)
        length, shape = jnp.where(usable, length, 0), state.draws.shape
        for driver in self.drivers:
            state = driver.open(state)
        clock = Clock(jnp.broadcast_to(length, shape), jnp.zeros(shape, jnp.int32))
        if any(driver.cuts for driver in self.drivers):
            # Even an interval of no length takes a pass, in which an event may be due.
            clock = clock._replace(into=jnp.zeros(shape, self.dtype), going=jnp.ones(shape, bool))
        state, _ = loop(
            lambda carry: carry[1].running,
            take_step,
            Leg(self, sources, time, length, length / steps),
            (state, clock),
            checkpoints=self.checkpoints if on_cpu() else _chunks_kept(state, self.checkpoints),
            lanes=state.values[0].shape[-1] if self.fused else None,
            chunk=() if on_cpu() else _chunk(self.checkpoints),
            unrolls=_is_short(self),
            widen=_by_path,
        )
        for driver in self.drivers:
            state = driver.close(self.context(sources, length / steps), state, time + length)
        read = (*self.integrands, *self.peaks)
        fault = note_short_tables(state.ledger.fault, self.model.scope(), read, time, time + length)
        fault = faults.after_interval(fault, state.values, usable)
        return state._replace(ledger=state.ledger._replace(fault=fault))


def _is_short(stepper: Stepper) -> bool:
    """Whether a step is a few elementwise operations."""
    declaration = stepper.model.declaration
    is_plain = not (declaration.axes or declaration.counts or declaration.networks)
    is_single = stepper.halved is None and not any(own.cuts for own in stepper.drivers)
    return is_plain and is_single and len(declaration.compartments) <= _FEW_COMPARTMENTS


def _by_path(leg: Leg) -> Leg:
    """With a copy of each parameter for every path, of shape (1 or regimes, paths)."""
    model = leg.machinery.model
    if model.declaration.axes or model.regimes > SELECT_LIMIT:
        return leg
    paths = leg.sources[Purpose.START].offset.shape[-1]
    widened = {
        name: value
        if model.declaration.is_whole(name)
        else jnp.repeat(value.reshape(-1, 1), paths, axis=1)
        for name, value in model.arrays.items()
    }
    wide = model.rebuilt(model.declaration, widened)
    return eqx.tree_at(lambda leg: leg.machinery.model, leg, wide)
