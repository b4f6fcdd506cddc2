"""Whether values are known now, or are being traced by a JAX transformation."""

import contextlib
import functools

import jax
import numpy as np
from jax import lax
from jax.core import Tracer
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxepi.errors import InputError


def is_concrete(tree: object) -> bool:
    """Whether the values in `tree` are known now, and so can be checked."""
    return not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_eager(tree: object) -> bool:
    """Whether a computation on `tree` would run now, outside any JAX transformation."""
    # Inside `jit` even a constant comes back from `device_put` as a tracer.
    return is_concrete(tree) and is_concrete(jax.device_put(np.int32(0)))


def computed_now(tree: object) -> contextlib.AbstractContextManager[object]:
    """A context in which work on known values is done at once, even under `jit`."""
    # Where it is not needed, JAX's context would compile each constant of a program alone.
    return contextlib.nullcontext() if is_eager(tree) else jax.ensure_compile_time_eval()


def with_value(value: Array, derivative_of: Array) -> Array:
    """`value`, with the derivative of the other."""
    return lax.stop_gradient(value) + (derivative_of - lax.stop_gradient(derivative_of))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def refusing_derivative(value: Array, reason: str) -> Array:
    """`value`. Tracing a derivative through it raises `InputError`, where it would be wrong."""
    return value


@functools.partial(refusing_derivative.defjvp, symbolic_zeros=True)
def _refuse(reason: str, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    if not isinstance(tangents[0], SymbolicZero):
        raise InputError(reason)
    return primals[0], tangents[0]
