"""Rt: the next-generation number along a run, with the state and the rates of each moment."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxepi.analysis.disease_free.linearise import Linearised, at_any_state, held_name
from jaxepi.analysis.disease_free.packing import Packing
from jaxepi.analysis.saved_points import at_each_point
from jaxepi.analysis.threshold.across_groups import MOST_DENSE
from jaxepi.analysis.threshold.next_generation import number_at
from jaxepi.errors import InputError
from jaxepi.expr.evaluation import REGIME, root
from jaxepi.expr.graph import ONE, ZERO, Expr, apply, constant, total
from jaxepi.model.declaration import Declaration
from jaxepi.model.scope import Scope
from jaxepi.numerics.eigenvalues import perron_root
from jaxepi.solve.run import Run, saved_scope


class _Generation(NamedTuple):
    """F V⁻¹ of one block, among the compartments that new infections enter."""

    matrix: tuple[tuple[Expr, ...], ...]
    # Not 0 where the infection lasts without new infections.
    endless: Expr


def _generation(part: Linearised, block: Sequence[str]) -> _Generation:
    """By elimination on the formulas, so that a million states need no million linear solves.

    V has no positive entry off its diagonal, so its pivots are positive if every infection ends.
    """
    entered = [a for a in block if any(part.new_infections(a, b) is not ZERO for b in block)]
    moves = dataclasses.replace(part, slopes=tuple(s for s in part.slopes if not s.is_new))
    rows = [
        [*(-moves.entry(a, b) for b in block), *(constant(a == b) for b in entered)] for a in block
    ]
    endless = ZERO
    for k in range(len(block)):
        stuck = apply("le", rows[k][k], 0)
        endless, pivot = endless + stuck, apply("where", stuck, ONE, rows[k][k])
        own = [entry / pivot for entry in rows[k]]
        rows = [
            own if j == k else [x - row[k] * y for x, y in zip(row, own, strict=True)]
            for j, row in enumerate(rows)
        ]
    stays = dict(zip(block, (row[len(block) :] for row in rows), strict=True))
    matrix = tuple(
        tuple(
            total(part.new_infections(a, b) * stays[b][k] for b in block)
            for k in range(len(entered))
        )
        for a in entered
    )
    return _Generation(matrix, endless)


@functools.lru_cache(maxsize=256)
def _generations(declaration: Declaration) -> tuple[_Generation, ...]:
    part = at_any_state(declaration)
    return tuple(own for block in part.blocks if (own := _generation(part, block)).matrix)


def _radius(scope: Scope, generation: _Generation) -> Array:
    size = len(generation.matrix)
    entries = jnp.broadcast_arrays(*(scope(entry) for row in generation.matrix for entry in row))
    if size == 1:
        number = entries[0]
    elif size == 2:
        a, b, c, d = entries
        number = (a + d) / 2 + root(((a - d) / 2) ** 2 + b * c)
    else:
        matrices = jnp.stack(entries, axis=-1).reshape(-1, size, size)
        number = lax.map(perron_root, matrices, batch_size=1024).reshape(entries[0].shape)
    return jnp.where((scope(generation.endless) != 0) & (number > 0), jnp.inf, number)


def _largest_block(declaration: Declaration) -> int:
    return max(Packing(declaration, block).size for block in at_any_state(declaration).blocks)


def _across_groups(run: Run) -> Float[Array, "paths times"]:
    model, part = run.model, at_any_state(run.model.declaration)

    def number(known: dict[str, Array]) -> Array:
        weights = (known.pop(REGIME) == jnp.arange(model.regimes)).astype(model.dtype)
        scope = model.scope().at(known | {held_name(name): known[name] for name in part.carriers})
        # NaN on a path that has failed.
        return number_at(part, scope, weights) + 0 * lax.stop_gradient(
            known[part.carriers[0]].sum()
        )

    return at_each_point(run, number, _largest_block(model.declaration) ** 2)


@jax.jit
def _numbers(run: Run) -> Float[Array, "paths times"]:
    if run.model.groups:
        return _across_groups(run)
    model, shape = run.model, run.regime.shape
    cells = model.declaration.shape

    def as_points(values: Array) -> Array:
        """Every path and time along the last axis, where a scope has its paths."""
        return jnp.moveaxis(values.reshape(-1, *cells), 0, -1)

    known = {name: jnp.broadcast_to(x, shape).ravel() for name, x in saved_scope(run).items()}
    known |= {name: as_points(run[name]) for name in model.compartments}
    scope, carriers = model.scope(known[REGIME]).at(known), at_any_state(model.declaration).carriers
    # 0, but NaN on a path that has failed.
    nothing = 0 * lax.stop_gradient(known[carriers[0]])
    radii = (_radius(scope, generation) for generation in _generations(model.declaration))
    numbers = functools.reduce(jnp.maximum, radii, nothing)
    if cells:
        logs = jnp.stack([as_points(run.log(name)) for name in carriers])
        within = tuple(range(logs.ndim - 1))
        weights = jax.nn.softmax(jnp.maximum(logs, jnp.finfo(logs.dtype).min / 2), axis=within)
        numbers = (weights * jnp.where(weights == 0, 0, numbers)).sum(axis=within)
    return numbers.reshape(shape)


def rt(run: Run) -> Float[Array, "paths times"]:
    """The people whom one case would infect, if the state and the rates stayed as they are.

    Events are no rates, so they act only through the state. In space it is the number of each
    place, averaged over where the infected are, or evenly if there are none. With groups it is the
    spectral radius of the next-generation matrix over all of them, `[moves]` included.
    """
    if not run.model.infected:
        raise InputError(
            'no compartment is marked as infected, so there is no Rt. Add infected = ["I"], with '
            "the compartments that carry infection forward."
        )
    if run.model.groups and (size := _largest_block(run.model.declaration)) > MOST_DENSE:
        raise InputError(
            f"[groups]: Rt needs a matrix at every saved time, over {size:,} groups of infected "
            f"compartments; the limit is {MOST_DENSE}. `threshold` gives R0 at any size."
        )
    if run.snapshots.shape != run.times.shape:
        raise InputError("Rt needs the whole fields at every saved time. Leave out `snapshots`.")
    return jax.vmap(rt)(run) if run.times.ndim > 1 else _numbers(run)
