"""From independent normal draws to the noise on each compartment."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.backend.types import DType, Numeric
from jaxepi.model.declaration import Declaration
from jaxepi.model.parts.noise_modes import Spectrum
from jaxepi.solve.equations.flow_rates import network


class UnitNoise(NamedTuple):
    """The increment of a compartment's W over one unit of time, and its variance."""

    draw: Array
    variance: Numeric


def noise_owners(declaration: Declaration) -> dict[int, int]:
    """For each compartment that has noise, the first compartment with the very same W."""
    names, first = declaration.compartments, dict[str, int]()
    return {
        k: first.setdefault(declaration.source_of(names[k]), k) for k in network(declaration).noisy
    }


def _layout(declaration: Declaration) -> dict[int, Spectrum | None]:
    """The independent noises. Mode n of the j-th takes draw n × their number + j.

    So adding modes leaves the earlier ones' Brownian motions alone, and uniform noise takes the
    same draws as it does without space.
    """
    space = declaration.space
    return {k: space and space.spectrum(k) for k in noise_owners(declaration).values()}


def _shape(declaration: Declaration, compartment: int) -> tuple[int, ...] | None:
    """That of a noise with a W for each group along some axes."""
    groups = declaration.groups
    by = groups and dict(groups.noise_by).get(declaration.compartments[compartment])
    return tuple(axis.size if axis.name in by else 1 for axis in declaration.axes) if by else None


def source_count(declaration: Declaration) -> int:
    """The normal draws that one step takes on each path."""
    draws = [
        len(modes.weights) if modes else math.prod(_shape(declaration, owner) or ())
        for owner, modes in _layout(declaration).items()
    ]
    return len(draws) * max(draws, default=0)


def _field(modes: Spectrum, normals: Float[Array, "modes paths"]) -> UnitNoise:
    dtype = normals.dtype
    field = normals * np.sqrt(modes.weights).astype(dtype)[:, None]
    bases = [basis.astype(dtype) for basis in modes.bases]
    if len(bases) == 1:
        field = jnp.matmul(bases[0], field, precision="highest")
    else:
        places = modes.table(np.arange(len(field)), len(field))
        field = jnp.pad(field, ((0, 1), (0, 0)))[places]
        field = jnp.einsum("yn,mnp->myp", bases[1], field, precision="highest")
        field = jnp.einsum("xm,myp->xyp", bases[0], field, precision="highest")
    return UnitNoise(field, modes.variance().astype(dtype)[..., None])


def unit_noise(
    declaration: Declaration, normals: Float[Array, "pairs 2 paths"], dtype: DType
) -> list[UnitNoise]:
    """The noise of each compartment that has any, broadcastable to (*axes, paths)."""
    layout, units = _layout(declaration), {}
    for source, (owner, modes) in enumerate(layout.items()):
        if shape := _shape(declaration, owner):
            own = normals.reshape(-1, normals.shape[-1])[source :: len(layout)]
            units[owner] = UnitNoise(own[: math.prod(shape)].reshape(*shape, -1).astype(dtype), 1.0)
        elif modes is None:
            units[owner] = UnitNoise(normals[divmod(source, 2)].astype(dtype), 1.0)
        else:
            own = normals.reshape(-1, normals.shape[-1])[source :: len(layout)]
            units[owner] = _field(modes, own[: len(modes.weights)].astype(dtype))
    return [units[owner] for owner in noise_owners(declaration).values()]
