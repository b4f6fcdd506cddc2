"""Simulating a model whose parameters change from one interval to the next."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi.backend.path_blocks import map_paths
from jaxepi.backend.types import Key, Numeric
from jaxepi.expr.graph import ZERO, Expr
from jaxepi.model.draws import Draws
from jaxepi.model.model import Model
from jaxepi.model.parts.axes import total_over
from jaxepi.model.parts.outputs import Output
from jaxepi.policy.charges import OUTPUT, Charge
from jaxepi.policy.controls import names_in, with_values
from jaxepi.solve.drawn_paths import map_draws
from jaxepi.solve.drivers.regimes import Chain
from jaxepi.solve.over_times import Span, over_times
from jaxepi.solve.readout import Readout, guarded
from jaxepi.solve.schemes.adaptive import AdaptiveScheme, suits
from jaxepi.solve.state import State
from jaxepi.solve.step_tolerance import may_hide_a_pulse
from jaxepi.solve.stepper import Stepper, is_fusable

# Far below what a search without noise resolves, so that it never meets the choice of steps.
_TOLERANCE = 1e-9


class Totals(NamedTuple):
    integrals: Float[Array, "paths charges"]
    """NaN on a path that failed."""
    score: Float[Array, " paths"] | None
    status: Array
    course: Float[Array, "paths intervals+1 columns"] | None
    """The compartments, then the share of groups for which each triggered intervention is on,
    then what is watched."""


class Horizon(eqx.Module):
    """What some charges come to over equal intervals from 0 to `until`."""

    model: Model
    until: Array
    dt: Array
    charges: tuple[Charge, ...] = eqx.field(static=True)
    intervals: int = eqx.field(static=True)
    checkpoints: int = eqx.field(static=True)
    keeps_course: bool = eqx.field(static=True, default=False)
    settles: bool = eqx.field(static=True, default=False)
    """Whether the people along flows are counted only after the first interval."""
    draws: Draws | None = None
    watched: tuple[Expr, ...] = eqx.field(static=True, default=())
    is_adaptive: bool = eqx.field(static=True, default=False)
    """Whether steps are chosen by their error. They may then be longer than `dt`."""

    @property
    def readout(self) -> Readout:
        outputs = dict.fromkeys(output for charge in self.charges for output in charge.outputs)
        return Readout(self.model.declaration, tuple(outputs))

    @property
    def integrands(self) -> tuple[Expr, ...]:
        running = (charge.running for charge in self.charges if charge.running is not ZERO)
        return tuple(dict.fromkeys((*running, *self.readout.integrands)))

    def adapting(self) -> "Horizon":
        """With steps that are chosen by their error, if all is smooth and nothing is random."""
        model, integrands = self.model, self.integrands
        is_smooth = not (self.readout.peaks or may_hide_a_pulse(model, integrands))
        return dataclasses.replace(self, is_adaptive=is_smooth and suits(model, integrands))

    def run(self, values: dict[str, Array], key: Key, paths: int) -> Totals:
        """`values` has the intervals as its first axis."""
        return map_draws(_paths, self.model, (self, values, key), self.draws, paths)


def _paths(
    model: Model, arguments: tuple[Horizon, dict[str, Array], Key], paths: int, first: Array | int
) -> Totals:
    horizon = dataclasses.replace(arguments[0], model=model, draws=None)
    fused = is_fusable(model, (*horizon.integrands, *horizon.readout.peaks))
    cells, own = math.prod(model.declaration.shape), (horizon, *arguments[1:])
    return map_paths(_block, own, paths, prepare=_prepare, first=first, fused=fused, cells=cells)


def _prepare(arguments: tuple[Horizon, dict[str, Array], Key]) -> tuple:
    horizon, values, _ = arguments
    model = with_values(horizon.model, {name: value[0] for name, value in values.items()})
    stepper = Stepper(
        model,
        horizon.until if horizon.is_adaptive else horizon.dt,
        scheme=AdaptiveScheme(_TOLERANCE) if horizon.is_adaptive else None,
        counted=horizon.readout.counted,
        integrands=horizon.integrands,
        peaks=horizon.readout.peaks,
        checkpoints=horizon.checkpoints,
    )
    chains = None
    if names_in(rate for row in model.declaration.expanded.rates for rate in row) & values.keys():
        chains = jax.vmap(lambda now: Chain(with_values(model, now), model.dtype, False))(values)
        chains = jax.tree.map(lambda leaf: jnp.concatenate([leaf[:1], leaf[:-1]]), chains), chains
    return *arguments, stepper, chains


def _block(prepared: tuple, paths: Array) -> Totals:
    horizon, values, key, stepper, chains = prepared
    sources, axes = stepper.sources(key, paths), horizon.model.declaration.axes

    def totals(state: State, time: Numeric) -> Array:
        people = [total_over(axes, field) for field in stepper.values(state)]
        switches = (state.symbols[name] for name in horizon.model.declaration.switches)
        shares = (on.reshape(-1, len(paths)).mean(0) for on in switches)
        watched = (stepper.scope(state, time)(expr).ravel() for expr in horizon.watched)
        return jnp.stack(jnp.broadcast_arrays(*people, *shares, *watched))

    def set_controls(stepper: Stepper, state: State, span: Span) -> tuple[Stepper, State]:
        now, chains = span.given
        stepper = stepper.with_model(with_values(stepper.model, now))
        if horizon.settles:
            early = span.start < 1.5 * span.length
            counts = tuple(jnp.where(early, 0, count) for count in state.ledger.counts)
            state = state._replace(ledger=state.ledger._replace(counts=counts))
        if chains is None:
            return stepper, state
        earlier, chain = chains
        return stepper.with_chain(chain), chain.taking_over(state, earlier)

    def look(
        _stepper: Stepper, state: State, span: Span, _: None
    ) -> tuple[State, None, Array | None]:
        return (
            state,
            None,
            totals(state, span.start + span.length) if horizon.keeps_course else None,
        )

    first, length = stepper.start(sources), horizon.until / horizon.intervals
    times = length * jnp.arange(horizon.intervals, dtype=length.dtype)
    spans = Span(times, jnp.full_like(times, length), (values, chains))
    last, _, course = over_times(stepper, sources, first, spans, look, before=set_controls)
    if course is not None:
        course = jnp.concatenate([totals(first, 0.0)[None], course])
    fault = last.ledger.fault
    ending = with_values(stepper.model, {name: value[-1] for name, value in values.items()})
    charged = _charged(horizon, stepper.with_model(ending), last)
    return Totals(jnp.where(fault == 0, charged, jnp.nan), last.score, fault, course)


def _charged(horizon: Horizon, stepper: Stepper, last: State) -> Float[Array, "charges paths"]:
    model, readout, axes = horizon.model, horizon.readout, horizon.model.declaration.axes
    read = readout.read(stepper, last, horizon.until)

    def in_scope(output: Output) -> Array:
        value, kept = guarded(model, output, read[output.name]), readout.axes(output)
        return (
            value.reshape(*(axis.size if axis in kept else 1 for axis in axes), -1)
            if kept
            else value
        )

    outputs = {OUTPUT + output.name: in_scope(output) for output in readout.outputs}
    scope = stepper.scope(last, horizon.until).at(outputs)
    integrals = dict(zip(stepper.integrands, last.ledger.integrals, strict=True))

    def charged(running: Expr, once: Expr) -> Array:
        value = jnp.broadcast_to(jnp.ravel(scope(once)), last.ledger.fault.shape)
        return value if running is ZERO else value + total_over(axes, integrals[running])

    return jnp.stack([charged(charge.running, charge.once) for charge in horizon.charges])
