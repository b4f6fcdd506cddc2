"""A derivative that no draw can show: in a parameter that holds a rate at 0, where it would rise.

Nobody takes such a way, so the paths know nothing of where it leads. The likelihood ratio would
give a wrong number, and is made NaN instead, in that parameter alone.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float

from jaxepi.backend.types import Values
from jaxepi.expr.symbols import split_index
from jaxepi.solve.equations.flow_field import FlowField
from jaxepi.solve.whole.channels import Channel


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def at_zero_rates(
    field: FlowField, ways: tuple[Channel, ...], values: Values, elapsed: Array, matters: Array
) -> Float[Array, " paths"]:
    """0, with a derivative that is NaN in those parameters."""
    return jnp.zeros(values[0].shape[-1:], values[0].dtype)


def _would_rise(
    field: FlowField, way: Channel, values: Values, elapsed: Array, name: str
) -> Bool[Array, " paths"]:
    paths = values[0].shape[-1]

    def rates(value: Array) -> Array:
        changed = dataclasses.replace(field, parameters={**field.parameters, name: value})
        each = way.rates(changed.scope(elapsed, values), paths)
        return each if way.source is None else each * values[way.source]

    given = field.parameters[name]
    now, slope = jax.jvp(rates, (given,), (jnp.ones_like(given),))
    return ((now == 0) & (slope != 0)).reshape(-1, paths).any(axis=0)


@functools.partial(at_zero_rates.defjvp, symbolic_zeros=True)
def _at_zero_rates_jvp(
    ways: tuple[Channel, ...], primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    field, values, elapsed, matters = primals
    change = zero = at_zero_rates(field, ways, values, elapsed, matters)
    for name, tangent in tangents[0].parameters.items():
        if isinstance(tangent, SymbolicZero):
            continue
        using = (w for w in ways if name in {split_index(n)[0] for n in w.rate.names})
        if rises := [_would_rise(field, way, values, elapsed, name) for way in using]:
            is_blind = matters & functools.reduce(jnp.logical_or, rises)
            change += jnp.where(is_blind, jnp.nan, zero) * tangent.sum()
    return zero, change
