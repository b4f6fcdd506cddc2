"""Stepping with Diffrax's own solvers, so that each solves the same Itô equation."""

import dataclasses
from typing import ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.backend.types import Numeric, Values
from jaxepi.errors import InputError
from jaxepi.model.declaration import Declaration
from jaxepi.model.features import Feature
from jaxepi.solve.equations.flow_field import FlowField
from jaxepi.solve.for_diffrax.terms import NoiseTerm, owners_of
from jaxepi.solve.schemes.scheme import ContinuousScheme, Noise
from jaxepi.solve.state import Ledger


class _Increment(diffrax.AbstractBrownianPath):
    """The Brownian increment and space-time Lévy area of the one step being taken."""

    increment: Array
    area: Array
    t0: float = 0.0  # pyright: ignore[reportIncompatibleVariableOverride]
    t1: float = float("inf")  # pyright: ignore[reportIncompatibleVariableOverride]
    levy_area: type = eqx.field(static=True, default=diffrax.SpaceTimeLevyArea)

    def evaluate(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, t0: Numeric, t1: Numeric, left: bool = True, use_levy: bool = False
    ) -> Array | diffrax.SpaceTimeLevyArea:
        if use_levy:
            return diffrax.SpaceTimeLevyArea(dt=t1 - t0, W=self.increment, H=self.area)
        return self.increment


class DiffraxScheme(ContinuousScheme):
    """Any explicit solver of Diffrax, applied to one path at a time."""

    solver: diffrax.AbstractSolver
    supported: ClassVar = (
        Feature.NOISE
        | Feature.SWITCHING
        | Feature.HIDDEN
        | Feature.BELIEF
        | Feature.TIME
        | Feature.TABLES
        | Feature.TRIGGERS
        | Feature.EVENTS
        | Feature.RANDOM_EVENTS
        | Feature.WALK
    )
    order: ClassVar = 1

    def __check_init__(self) -> None:
        """Refuse a solver that would not converge to the model's equation."""
        solver = self.solver
        if not isinstance(solver, diffrax.AbstractSolver):
            raise InputError(
                f"solver must be a Diffrax solver such as diffrax.Heun(), not {solver!r:.60}."
            )
        usable = (
            diffrax.AbstractItoSolver | diffrax.AbstractStratonovichSolver | diffrax.AbstractERK
        )
        additive = diffrax.SEA | diffrax.SRA1 | diffrax.ShARK | diffrax.AbstractFosterLangevinSRK
        if not isinstance(solver, usable) or isinstance(solver, additive):
            raise InputError(
                f"{type(solver).__name__} does not solve an equation with multiplicative noise in "
                "fixed explicit steps. Use Euler, ItoMilstein, Heun, SPaRK or another explicit "
                "solver, or leave out solver=."
            )

    def own_increments(self, declaration: Declaration) -> int:
        """For each compartment, one for the increment and one for the Lévy area."""
        return 2 * len(declaration.compartments)

    def step(
        self, field: FlowField, length: Array, values: Values, ledger: Ledger, noise: Noise | None
    ) -> tuple[Values, Ledger]:
        assert isinstance(noise, jax.Array)
        solver, paths = self.solver, values[0].shape
        # Explicit Runge–Kutta methods above first order converge to the Stratonovich solution.
        stratonovich = not isinstance(solver, diffrax.AbstractItoSolver)
        opening = field.scope(0.0, values)
        levels = jnp.stack([jnp.broadcast_to(opening(s), paths) for s in field.declaration.noise])

        def one_path(own: dict, step: Array, y: Array, levels: Array, increments: Array) -> Array:
            drift = diffrax.ODETerm(dataclasses.replace(field, stratonovich=stratonovich, **own))
            path = _Increment(increment=increments[0], area=increments[1] * 12**-0.5)
            terms, start = (
                diffrax.MultiTerm(drift, NoiseTerm(levels, path, owners_of(field.declaration))),
                jnp.zeros_like(step),
            )
            state = solver.init(terms, start, step, y, None)
            return solver.step(terms, start, step, y, None, state, False)[0]

        own = {name: getattr(field, name) for name in ("symbols", "origin", "lifts")}
        own, steps = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, paths), (own, length))
        increments = jnp.moveaxis(noise, 1, 0)
        result = tuple(
            jax.vmap(one_path, -1, -1)(own, steps, jnp.stack(values), levels, increments)
        )
        closing = field.scope(length, result)
        moved = [0.5 * length * (opening(f) + closing(f)) for f in field.form.timed]
        ends = (
            field.integrand_values(field.form.timed_integrands, 0.0, values),
            field.integrand_values(field.form.timed_integrands, length, result),
        )
        return result, ledger.after(length, field.counts(moved), *ends)
