"""Linear reaction–diffusion operators on the grid, and a direct solver for them."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxepi.backend.cpu_kernels import fence
from jaxepi.backend.types import Numeric
from jaxepi.errors import InputError
from jaxepi.expr.graph import Expr
from jaxepi.model.scope import Scope
from jaxepi.numerics.tridiagonal import outflow
from jaxepi.solve.schemes.diffusion import conductances

MAX_FACTOR_BYTES = 4 * 2**30

Fields = Float[Array, "*grid block"]
Matrices = Float[Array, "*grid block block"]


def local_product(matrices: Matrices, values: Fields) -> Fields:
    return (matrices * values[..., None, :]).sum(axis=-1)


class Operator(NamedTuple):
    """A u = ∇·(k ∇u) + J u, for a block of compartments, which is the last axis."""

    local: Matrices
    # For each axis, the conductance of the face after each cell.
    faces: tuple[Fields, ...]

    def diffusion(self, values: Fields) -> Fields:
        return -sum(outflow(faces, values, axis) for axis, faces in enumerate(self.faces))  # pyright: ignore[reportReturnType]

    def __call__(self, values: Fields) -> Fields:
        return self.diffusion(values) + local_product(self.local, values)

    def form(self, left: Fields, right: Fields) -> Array:
        """left · A right, summed by parts so that the large terms of diffusion never cancel."""
        result = jnp.sum(left * local_product(self.local, right))
        for axis, faces in enumerate(self.faces):
            slopes = [values - jnp.roll(values, -1, axis) for values in (left, right)]
            result -= jnp.sum(faces * slopes[0] * slopes[1])
        return result

    def shifted(self, shift: Numeric) -> "Operator":
        """A + shift."""
        identity = np.eye(self.local.shape[-1], dtype=self.local.dtype)
        return self._replace(local=self.local + shift * identity)

    def rate(self) -> Array:
        """The size of the local part, or 1 if there is none."""
        largest = jnp.abs(self.local).sum(axis=-2).max()
        return jnp.where(largest > 0, largest, 1)

    def rounding(self) -> Array:
        """How far rounding can move an eigenvalue while A is factorised."""
        size = self.rate() + sum(4 * faces.max() for faces in self.faces)
        return 2 * jnp.finfo(size.dtype).eps * size


def on_grid(scope: Scope, entries: Sequence[Expr]) -> Fields:
    """Expressions in one regime, side by side."""
    assert scope.declaration.space is not None
    shape = (*scope.declaration.space.cells, 1)
    return jnp.concatenate([jnp.broadcast_to(scope(entry), shape) for entry in entries], axis=-1)


def matrices(scope: Scope, rows: Sequence[Sequence[Expr]]) -> Matrices:
    return jnp.stack([on_grid(scope, row) for row in rows], axis=-2)


def operator(scope: Scope, names: Sequence[str], local: Matrices) -> Operator:
    """The diffusion of these compartments, in the regime of `scope`, with a local part."""
    space, compartments = scope.declaration.space, scope.declaration.compartments
    assert space is not None
    rates = on_grid(scope, [space.diffusion[compartments.index(name)] for name in names])
    axes = enumerate(zip(space.cells, space.widths, strict=True))
    return Operator(local, tuple(conductances(rates, axis, *sizes) for axis, sizes in axes))


def _as_rows(array: Array, grid: Sequence[int]) -> Array:
    """With two axes of the grid, of which the second is the shorter."""
    if len(grid) == 1:
        return array[:, None]
    return array.swapaxes(0, 1) if grid[1] > grid[0] else array


class Factors(NamedTuple):
    """−A after block elimination, one row of cells at a time.

    A direct method needs no tuning to slow diffusion, walls or compartments that do not move,
    where preconditioned iterations stall. For n × n cells it takes n⁴ operations.
    """

    inverses: Float[Array, "rows width width"]
    couplings: Float[Array, "rows width"]

    @staticmethod
    def of(system: Operator) -> "Factors":
        *grid, block, _ = system.local.shape
        local, faces = _as_rows(system.local, grid), [_as_rows(f, grid) for f in system.faces]
        rows, cells = local.shape[:2]
        width = cells * block
        if (size := rows * width**2 * local.dtype.itemsize) > MAX_FACTOR_BYTES:
            raise InputError(
                f"[space] cells: the threshold on {' × '.join(map(str, grid))} cells needs "
                f"{size / 2**30:,.0f} GiB; the limit is {MAX_FACTOR_BYTES // 2**30}. "
                "Use fewer cells."
            )
        faces = [*faces, jnp.zeros_like(faces[0])][:2]
        across, along = faces[::-1] if grid[-1] > grid[0] else faces
        leaving = across + jnp.roll(across, 1, 0) + along + jnp.roll(along, 1, 1)
        diagonal = leaving[..., None] * jnp.eye(block, dtype=local.dtype) - local
        couplings = across.reshape(rows, width)

        def eliminate(passed: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            own, sideways, onward = row
            same_cell = jnp.eye(cells, dtype=own.dtype)[:, None, :, None]
            matrix = (same_cell * own[:, :, None, :]).reshape(width, width) - passed
            matrix -= sideways.reshape(width, 1) * jnp.eye(width, k=block, dtype=own.dtype)
            matrix -= sideways.reshape(1, width) * jnp.eye(width, k=-block, dtype=own.dtype)
            inverse = 1 / matrix if width == 1 else fence(jnp.linalg.inv(fence(matrix)))
            return onward[:, None] * inverse * onward[None, :], inverse

        nothing = jnp.zeros((width, width), local.dtype)
        return Factors(lax.scan(eliminate, nothing, (diagonal, along, couplings))[1], couplings)

    def solve(self, right: Fields, *, transposed: bool = False) -> Fields:
        """The u with −A u = right, or the same for the transpose of A."""
        grid = right.shape[:-1]
        lines = _as_rows(right, grid)
        times = functools.partial(jnp.matmul, precision="highest")

        def product(inverse: Array, vector: Array) -> Array:
            # With one compartment the matrix is symmetric, and the first form is faster.
            flipped = transposed or right.shape[-1] == 1
            return times(vector, inverse) if flipped else times(inverse, vector)

        def down(passed: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            partial = product(row[0], row[2] + passed)
            return row[1] * partial, partial

        def up(later: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            result = row[2] + product(row[0], row[1] * later)
            return result, result

        nothing = jnp.zeros_like(self.couplings[0])
        inverses, couplings = self
        _, partial = lax.scan(down, nothing, (inverses, couplings, lines.reshape(couplings.shape)))
        _, result = lax.scan(up, nothing, (inverses, couplings, partial), reverse=True)
        result = result.reshape(lines.shape)
        return result[:, 0] if len(grid) == 1 else _as_rows(result, grid)
