"""The default step, as a solver for `diffrax.diffeqsolve`."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxepi.backend.types import Numeric
from jaxepi.errors import InputError
from jaxepi.solve.equations.flow_field import FlowField
from jaxepi.solve.for_diffrax.terms import NoiseTerm
from jaxepi.solve.schemes.patankar import PatankarScheme
from jaxepi.solve.schemes.scheme import NoiseFactors
from jaxepi.solve.state import Ledger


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
