"""Compartments with groups as vectors, and linear formulas of them as matrices."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.backend.types import Numeric
from jaxepi.expr.algebra import reached_across
from jaxepi.expr.graph import Expr
from jaxepi.expr.symbols import TIME
from jaxepi.model.declaration import Declaration
from jaxepi.model.scope import Scope

Packed = Float[Array, "systems size"]


def over_period(scope: Scope, exprs: Sequence[Expr], evaluate: Callable[[Scope], Array]) -> Array:
    """The mean over the times that a scope may hold, for which groups leave no dimension free."""
    if np.ndim(scope.get(TIME, 0.0)) < 2 or not any(TIME in expr.names for expr in exprs):
        return evaluate(scope)
    return jax.vmap(lambda time: evaluate(scope.at({TIME: time})))(scope[TIME]).mean(axis=0)


@dataclasses.dataclass(frozen=True)
class Packing:
    """The groups of some compartments, as rows that are each a system of its own.

    There is one row for each group of the axes that are `apart`, which nothing reaches across.
    """

    declaration: Declaration
    names: tuple[str, ...]
    apart: tuple[int, ...] = ()

    @property
    def systems(self) -> int:
        return math.prod(self.declaration.shape[k] for k in self.apart)

    @property
    def sizes(self) -> list[int]:
        """The entries of each compartment in a row."""
        return [math.prod(self.declaration.shape_of(name)) // self.systems for name in self.names]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def owners(self) -> np.ndarray:
        """For each entry of a row, the position of its compartment in `names`."""
        return np.repeat(np.arange(len(self.names)), self.sizes)

    @property
    def _order(self) -> list[int]:
        return [*self.apart, *(k for k in range(len(self.declaration.axes)) if k not in self.apart)]

    def pack(self, values: Iterable[Numeric], paths: int = 1) -> Float[Array, "paths systems size"]:
        """One value for each compartment, as a scope has them."""
        rows = (
            jnp.broadcast_to(value, (*self.declaration.shape_of(name), paths))
            .transpose(-1, *self._order)
            .reshape(paths, self.systems, -1)
            for name, value in zip(self.names, values, strict=True)
        )
        return jnp.concatenate([*rows], axis=-1) if self.names else jnp.zeros((paths, 1, 0))

    def unpack(self, packed: Array) -> dict[str, Array]:
        """The values for a scope."""
        values, rows = {}, packed.reshape(self.systems, self.size)
        ends = itertools.pairwise([0, *itertools.accumulate(self.sizes)])
        for name, (start, end) in zip(self.names, ends, strict=True):
            shape = self.declaration.shape_of(name)
            own = rows[:, start:end].reshape([shape[k] for k in self._order])
            values[name] = own.transpose(*np.argsort(self._order))[..., None]
        return values

    def as_parameters(self, packed: Array) -> dict[str, Array]:
        """The same values, each with only the axes of its compartment."""
        return {
            name: value.reshape([axis.size for axis in self.declaration.axes_of(name)])
            for name, value in self.unpack(packed).items()
        }

    def tabulate(self, scope: Scope, exprs: Sequence[Expr]) -> Float[Array, "regimes systems size"]:
        """One formula for each compartment, in each regime, averaged over the scope's period."""

        def at(scope: Scope) -> Array:
            return self.pack(map(scope, exprs), self.declaration.regimes).astype(scope.dtype)

        return over_period(scope, exprs, at)

    def mixed(
        self, scope: Scope, exprs: Sequence[Expr], weights: Array
    ) -> Callable[[Array], Array]:
        """The formulas as a function of the compartments, with the regimes mixed by `weights`."""

        def function(packed: Array) -> Array:
            table, shares = (
                self.tabulate(scope.at(self.unpack(packed)), exprs),
                weights[:, None, None],
            )
            return (shares * jnp.where(shares > 0, table, 0)).sum(axis=0).reshape(packed.shape)

        return function


def jacobians(function: Callable[[Array], Array], at: Array) -> Array:
    """The Jacobian of each row of `at`, for a function whose rows do not act on each other."""
    if at.ndim == 1:
        return jax.jacfwd(function)(at)

    def column(unit: Array) -> Array:
        return jax.jvp(function, (at,), (jnp.broadcast_to(unit, at.shape),))[1]

    return jax.vmap(column, out_axes=-1)(jnp.eye(at.shape[-1], dtype=at.dtype))


def packing_for(declaration: Declaration, names: Sequence[str], exprs: Iterable[Expr]) -> Packing:
    """The packing of `names` into as many systems as `exprs` leave independent."""
    joined = reached_across(exprs, names)
    apart = (
        k
        for k, axis in enumerate(declaration.axes)
        if names and axis.name not in joined
        if all(axis in declaration.axes_of(name) for name in names)
    )
    return Packing(declaration, tuple(names), tuple(apart))
