"""Means over paths whose derivative also counts the random choices that were held fixed."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def score_term(
    deviations: Float[Array, "paths *shape"], score: Float[Array, "paths *leading"]
) -> Float[Array, "*shape"]:
    """Always 0, but with the likelihood-ratio part of the derivative of a mean.

    `score` is 0 with the derivative of each path's log-likelihood, and `deviations` are from the
    mean. Dividing by one less than the paths undoes the bias of subtracting their own mean.
    """
    weights = jnp.expm1(score).reshape(score.shape + (1,) * (deviations.ndim - score.ndim))
    return (weights * deviations).sum(axis=0) / max(len(deviations) - 1, 1)


def score_mean(
    values: Float[Array, "paths *shape"], score: Float[Array, " paths"] | None
) -> Float[Array, "*shape"]:
    """The mean over paths, with an unbiased derivative."""
    mean = values.mean(axis=0)
    if score is None:
        return mean
    return mean + score_term(jnp.where(jnp.isfinite(mean), values - mean, 0), score)


def score_terms(
    values: Float[Array, "paths *shape"], score: Float[Array, " paths"] | None
) -> Float[Array, "paths *shape"]:
    """`values`, each with its own part of the derivative of `score_mean`."""
    if score is None:
        return values
    mean, paths = values.mean(axis=0), len(values)
    weights = jnp.expm1(score).reshape(-1, *[1] * mean.ndim) * (paths / max(paths - 1, 1))
    return values + weights * jnp.where(jnp.isfinite(mean), values - mean, 0)


@jax.custom_jvp
def _with_slopes(values: Array, slopes: Array) -> Array:
    return jnp.zeros(values.shape[-1:], values.dtype)


@_with_slopes.defjvp
def _with_slopes_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    change = (primals[1] * tangents[0]).reshape(-1, primals[0].shape[-1]).sum(axis=0)
    return _with_slopes(*primals), change


def score_of(
    values: Float[Array, "*shape paths"], slopes: Float[Array, "*shape paths"]
) -> Float[Array, " paths"]:
    """0, with the derivative of a log-likelihood that has these `slopes` in `values`.

    A run that is not differentiated never computes the slopes.
    """
    return _with_slopes(values, slopes)
