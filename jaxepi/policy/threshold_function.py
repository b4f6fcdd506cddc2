"""λ as a fixed function of the parameters, which is what a search needs."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi.analysis.averages.refinement import Plan
from jaxepi.analysis.threshold.choose_method import finite_threshold, first_method
from jaxepi.analysis.threshold.monte_carlo import first_plan
from jaxepi.backend.tracers import is_concrete
from jaxepi.model.features import declares_randomness, without_counts
from jaxepi.model.model import Model

# A search's paths are cut to this many steps. It corrects its answer with a full estimate.
_LONGEST = 1024


class Growth(eqx.Module):
    """One method throughout; if it samples, the same paths for the same key."""

    method: str = eqx.field(static=True)
    paths: int | None = eqx.field(static=True)
    until: Array | None = None
    dt: Array | None = None
    """0 for the step that suits each model. Where that changes, so do the paths."""

    @property
    def samples(self) -> bool:
        return self.method == "monte-carlo"

    def __call__(self, model: Model, key: Array) -> Array:
        return _estimate(self, without_counts(model), key if self.samples else None)

    def held_at(self, model: Model) -> "Growth":
        """With the step that suits `model` for all models, which makes λ continuous."""
        return self if self.dt is None else dataclasses.replace(self, dt=_planned(model).dt)


@jax.jit
def _estimate(growth: Growth, model: Model, key: Array | None) -> Array:
    until, dt = growth.until, growth.dt
    if until is not None and dt is not None:
        dt = jnp.where(dt > 0, dt, _planned(model).dt)
        until = jnp.minimum(until, _LONGEST * dt) if declares_randomness(model) else until
    paths = None if model.grid else growth.paths
    return finite_threshold(
        model, key=key, method=growth.method, paths=paths, until=until, dt=dt
    ).value


@jax.jit
def _planned(model: Model) -> Plan:
    return first_plan(lax.stop_gradient(without_counts(model)))


def choose_growth(models: Sequence[Model], key: Array, method: str | None, paths: int) -> Growth:
    """The best method for these variants of a model. Raises `InputError` if none has a λ."""

    def by(method: str) -> Growth:
        if method != "monte-carlo" or models[0].grid:
            return Growth(method, paths)
        until = jnp.nanmax(jnp.stack([_planned(model).until for model in models]))
        return Growth(method, paths, until, jnp.zeros_like(until))

    growth = by(first_method(without_counts(models[0]), method))
    values = (growth(model, key) for model in models)
    if all(is_concrete(value) and np.isnan(value) for value in values):
        # Only outside compiled code can `threshold` fall back on another method, or name the fault.
        growth = by(finite_threshold(models[0], key=key, method=method).method)
    return growth
