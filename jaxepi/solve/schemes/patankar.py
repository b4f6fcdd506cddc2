"""The default solver."""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxepi.backend.cpu_kernels import fence
from jaxepi.backend.types import Numeric, Values
from jaxepi.errors import InputError
from jaxepi.model.features import GROUPED, SHAKEN, Feature
from jaxepi.solve.equations.faults import note_fault
from jaxepi.solve.equations.flow_rates import network
from jaxepi.solve.equations.terms import FlowField, NoiseTerm
from jaxepi.solve.schemes.diffusion import diffuse
from jaxepi.solve.schemes.flow_step import gate_shares, move_people
from jaxepi.solve.schemes.moves import travel
from jaxepi.solve.schemes.scheme import ContinuousScheme, Noise, NoiseFactors, kick
from jaxepi.solve.schemes.shock_step import between_shocks, without_shocks
from jaxepi.solve.state import Ledger


class PatankarScheme(ContinuousScheme):
    """Exact noise around a step of the flows. `Patankar` offers the same step to Diffrax."""

    supported: ClassVar = (
        Feature.NOISE
        | SHAKEN
        | Feature.SWITCHING
        | Feature.HIDDEN
        | Feature.BELIEF
        | Feature.SPACE
        | Feature.TIME
        | Feature.TABLES
        | Feature.TRIGGERS
        | Feature.EVENTS
        | Feature.RANDOM_EVENTS
        | GROUPED
    )
    order: ClassVar = 2
    fusable: ClassVar[bool] = True

    def step(
        self, field: FlowField, length: Array, values: Values, ledger: Ledger, noise: Noise | None
    ) -> tuple[Values, Ledger]:
        def advance(values: Values) -> tuple[Values, Ledger]:
            flow = functools.partial(_flow, field, length)
            return between_shocks(field, length, fence(values), ledger, flow)

        if not isinstance(noise, NoiseFactors):
            return advance(values)
        values, ledger = advance(kick(values, noise.opening))
        return kick(values, noise.closing), ledger


class Patankar(diffrax.AbstractItoSolver):
    """Exact noise around a modified Patankar–Runge–Kutta step of the flows (Strang splitting).

    Converges to the Itô solution with strong order 1 and weak order 2. At any step size it keeps
    every compartment non-negative and, without noise, conserves people. It needs the terms that
    `jaxepi.terms` makes, runs forward in time, and has no error estimate for adaptive steps.

    Example:
        >>> import diffrax
        >>> model = jaxepi.Model(initial={"I": 8, "R": 0}, flows={"I -> R": "50 * I"})
        >>> solution = diffrax.diffeqsolve(
        ...     jaxepi.terms(model), jaxepi.Patankar(), 0, 3, 1.0, model.initial_state()
        ... )
        >>> bool(solution.ys.min() >= 0), round(float(solution.ys.sum()), 9)
        (True, 8.0)
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., diffrax.LocalLinearInterpolation]] = (
        diffrax.LocalLinearInterpolation
    )

    def order(self, terms: PyTree) -> int:
        return 2

    def strong_order(self, terms: PyTree) -> int:
        return 1

    def init(self, terms: PyTree, t0: Numeric, t1: Numeric, y0: PyTree, args: object) -> Ledger:
        return Ledger((), (), jnp.zeros((), jnp.int32))

    def func(self, terms: PyTree, t0: Numeric, y0: PyTree, args: object) -> PyTree:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: PyTree,
        t0: Numeric,
        t1: Numeric,
        y0: PyTree,
        args: object,
        solver_state: Ledger,
        made_jump: object,
    ) -> tuple[PyTree, None, dict[str, PyTree], Ledger, diffrax.RESULTS]:
        field, noise = _parts(terms)
        field = dataclasses.replace(field, origin=t0)
        factors = noise and NoiseFactors(*noise.halves(t0, t1))
        values, ledger = PatankarScheme().step(
            field, jnp.asarray(t1 - t0), tuple(y0), solver_state, factors
        )
        y1 = values if isinstance(y0, tuple) else jnp.stack(values)
        results = diffrax.RESULTS
        result = results.where(ledger.fault == 0, results.successful, results.nonfinite)  # pyright: ignore[reportArgumentType]
        return y1, None, {"y0": y0, "y1": y1}, ledger, result


def _parts(terms: PyTree) -> tuple[FlowField, NoiseTerm | None]:
    """The flows and the noise, from inside whatever `diffeqsolve` has wrapped them in."""
    kinds = (FlowField, NoiseTerm)
    leaves = jax.tree.leaves(terms, is_leaf=lambda node: isinstance(node, kinds))
    ours = [leaf for leaf in leaves if isinstance(leaf, kinds)]
    declared = getattr(getattr(terms, "term", terms), "terms", ours[:1])
    field, noise = (*ours, None, None)[:2]
    if (
        not isinstance(field, FlowField)
        or isinstance(noise, FlowField)
        or len(declared) > len(ours)
    ):
        raise InputError("Patankar needs the flows of a model. Use jaxepi.terms(model, brownian).")
    if field.stratonovich:
        raise InputError("Patankar is an Itô solver. Make its terms with stratonovich=False.")
    return field, noise


def _flow(field: FlowField, step: Array, values: Values, ledger: Ledger) -> tuple[Values, Ledger]:
    """Everything but the noise, over one step."""
    form, flows, fault = field.form, network(field.declaration), ledger.fault
    arrows, dt = field.arrows(values[0].dtype), step if field.dt is None else field.dt

    def watch(flow: int, rate: Array) -> None:
        nonlocal fault
        # The time loop checks constant rates once, before it starts.
        if flows.changing[flow] or field.dt is None:
            fault = note_fault(fault, flow, rate, subtracts=flows.subtracts[flow])

    shares = gate_shares(form, field.scope, arrows, values, step, dt)
    field = dataclasses.replace(field, symbols={**field.symbols, **shares})
    opening = field.integrand_values(form.integrands, 0.0, values)
    values = diffuse(field.scope(0.0, values), values, 0.5 * step)
    values = travel(form.moves, field.scope(0.0, values), values, 0.5 * step)
    midway = field.scope(0.5 * step, values)
    for k in form.rewritten:
        # In a sliver of a step, rounding may put the time outside the piece that it is in.
        watch(k, jnp.where(step > 1e-3 * dt, midway(form.timed[k]), 0))
    # The second correction costs a quarter more, and halves the steps that a given error takes.
    values, moved = move_people(
        form, without_shocks(field).scope, arrows, values, step, dt, corrections=2, watch=watch
    )
    values = travel(form.moves[::-1], field.scope(step, values), values, 0.5 * step)
    values = diffuse(field.scope(step, values), values, 0.5 * step)
    closing = field.integrand_values(form.integrands, step, values)
    return values, ledger._replace(fault=fault).after(step, field.counts(moved), opening, closing)
