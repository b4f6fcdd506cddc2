"""`roughness`: how unevenly a population lies in space."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi.errors import InputError
from jaxepi.solve.run import Run


def roughness(run: Run, of: str | Sequence[str] | None = None) -> Float[Array, "paths snapshots"]:
    """∫ |∇ ln V|² over the domain, where V is the sum of some compartments.

    Under diffusion k and noise, ∫ ln V gains k times this, and loses half the noise's variance.
    Under noise in short waves it runs high, unless the step is short beside the time that
    diffusion takes to smooth them.

    Args:
        run: Paths of a model with `[space]`.
        of: A compartment, or several to add up; by default all.

    Returns:
        An array of shape (paths, snapshots). It is infinite where V is 0 in some cells.

    Example:
        >>> space = {"size": [1], "cells": [50], "diffusion": 0.1}
        >>> model = jaxepi.Model(initial={"V": "exp(2 * x)"}, flows={}, space=space)
        >>> round(float(jaxepi.roughness(jaxepi.simulate(model, [0]))[0, 0]), 2)  # 4, less an edge.
        3.92
    """
    if not isinstance(run, Run) or (space := run.model.declaration.space) is None:
        raise InputError("roughness needs the result of simulate, for a model with [space].")
    names = run.model.compartments if of is None else [of] if isinstance(of, str) else of
    logs = jax.nn.logsumexp(jnp.stack([run.log(name) for name in names]), axis=0)
    cells, volume = tuple(range(2, logs.ndim)), jnp.prod(jnp.asarray(space.widths))
    slopes = (jnp.diff(logs, axis=k) / width for k, width in zip(cells, space.widths, strict=True))
    return volume * jnp.stack([(own**2).sum(cells) for own in slopes]).sum(axis=0)
