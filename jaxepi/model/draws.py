"""Draws of some parameters, such as a posterior's, over which an analysis is repeated."""

from collections.abc import Collection, Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxepi.backend.tracers import is_concrete
from jaxepi.errors import InputError, suggest
from jaxepi.model.model import Model
from jaxepi.model.read_entry import as_table

# By parameter. The first axis runs over the draws.
Draws = dict[str, Float[Array, "draws ..."]]
GivenDraws = Mapping[str, ArrayLike | list]

MAX_DRAWS = 100_000


def read_draws(
    model: Model, given: GivenDraws | None, without: Collection[str] = ()
) -> Draws | None:
    """Checked, and `without` the parameters that are chosen instead. None if none is left."""
    draws = {}
    for name, values in as_table(given, "[draws]").items():
        if name in without:
            continue
        if name not in model.arrays:
            hint = suggest(name, model.arrays)
            raise InputError(f"[draws]: there is no parameter '{name}' that is a number. {hint}")
        shape = model.arrays[name].shape
        try:
            array = np.asarray(values, model.dtype) if is_concrete(values) else jnp.asarray(values)
        except (TypeError, ValueError):
            raise InputError(f"[draws] {name}: give a list of numbers, or of lists.") from None
        if not array.ndim or array.shape[1:] != shape:
            raise InputError(
                f"[draws] {name}: each draw must have the shape {shape}, as the parameter has, but "
                f"together they have {array.shape}."
            )
        if is_concrete(array) and not np.isfinite(array).all():
            raise InputError(f"[draws] {name}: a draw is not a finite number.")
        draws[name] = jnp.asarray(array, model.dtype)
    counts = sorted({len(array) for array in draws.values()})
    if len(counts) > 1 or not all(2 <= count <= MAX_DRAWS for count in counts):
        raise InputError(
            f"[draws]: every parameter needs the same number, from 2 to {MAX_DRAWS:,}, but there "
            f"are {' and '.join(map(str, counts))}."
        )
    return draws or None


def draw_count(draws: Draws) -> int:
    return len(next(iter(draws.values())))


def with_draw(model: Model, draws: Draws, number: Array | int) -> Model:
    """A derived model may have dropped a parameter, which then stays dropped."""
    drawn = {name: own[number] for name, own in draws.items() if name in model.arrays}
    return model.rebuilt(model.declaration, model.arrays | drawn)
