"""A model as Diffrax terms: its flows as the drift, and σ X dW as the noise."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.backend.types import Numeric, Values
from jaxepi.errors import InputError
from jaxepi.expr.evaluation import REGIME
from jaxepi.model.declaration import Declaration
from jaxepi.model.features import Feature, require
from jaxepi.model.model import Model
from jaxepi.solve.equations.flow_field import FlowField


class NoiseTerm(diffrax.AbstractTerm):
    """σ X dW, with one Brownian motion for each compartment."""

    levels: Float[Array, " compartments"]
    path: diffrax.AbstractPath
    # For each compartment, the one whose Brownian motion it follows; None if each has its own.
    owners: tuple[int, ...] | None = eqx.field(static=True, default=None)

    def vf(self, t: Numeric, y: Array, args: object) -> Array:
        return self.levels * y

    def contr(self, t0: Numeric, t1: Numeric, **kwargs: bool) -> Array:
        own = self.path.evaluate(t0, t1, **kwargs)
        if self.owners is None:
            return own
        return jax.tree.map(lambda x: x[np.array(self.owners)] if jnp.ndim(x) else x, own)

    def prod(self, vf: Array, control: Array) -> Array:
        return vf * control

    def halves(self, t0: Numeric, t1: Numeric) -> tuple[Values, Values]:
        """The logarithm of the exact factor on each compartment, for each half of a step."""
        middle, drift = 0.5 * (t0 + t1), 0.25 * self.levels**2 * (t1 - t0)
        first, second = self.contr(t0, middle), self.contr(middle, t1)
        return tuple(self.levels * first - drift), tuple(self.levels * second - drift)


def owners_of(declaration: Declaration) -> tuple[int, ...] | None:
    """`NoiseTerm.owners`: the first compartment of each source."""
    sources = list(map(declaration.source_of, declaration.compartments))
    return tuple(map(sources.index, sources)) if declaration.sources else None


def terms(
    model: Model,
    brownian: diffrax.AbstractPath | None = None,
    *,
    regime: int = 0,
    stratonovich: bool = False,
) -> diffrax.AbstractTerm:
    """The model, held in one regime, as terms for `diffrax.diffeqsolve`.

    The state is an array with one entry for each compartment, as `model.initial_state()` gives.

    Args:
        model: A model without space.
        brownian: A Brownian path of shape `(len(model.compartments),)`. Without one, the terms
            are those of the noise-free model.
        regime: The regime whose parameters are used.
        stratonovich: Write the same equation in Stratonovich form, for solvers such as `Heun`.

    Returns:
        An `ODETerm`, or with `brownian` a `MultiTerm` of the drift and the noise.

    Example:
        >>> import diffrax
        >>> model = jaxepi.Model(initial={"I": 8}, flows={"I ->": "log(2) * I"})
        >>> solution = diffrax.diffeqsolve(
        ...     jaxepi.terms(model), diffrax.Tsit5(), 0, 3, 0.1, model.initial_state()
        ... )
        >>> round(float(solution.ys[-1, 0]), 4)
        1.0
    """
    supported = Feature.NOISE | Feature.SWITCHING | Feature.HIDDEN | Feature.TIME | Feature.TABLES
    require(model, supported, "terms", dict.fromkeys(Feature, "Use simulate for this model."))
    if not 0 <= regime < model.regimes:
        raise InputError(f"regime is {regime}; regimes are numbered 0 to {model.regimes - 1}.")
    corrected = stratonovich and brownian is not None
    field = FlowField(model.declaration, model.arrays, {REGIME: regime}, stratonovich=corrected)
    if brownian is None:
        return diffrax.ODETerm(field)
    levels = jnp.stack(list(map(model.scope(regime), model.declaration.noise)))
    return diffrax.MultiTerm(
        diffrax.ODETerm(field), NoiseTerm(levels, brownian, owners_of(model.declaration))
    )
