"""The long run of a model without noise or switching: the stable equilibrium that it rests at.

With one nonlinear flow, the infection F, every equilibrium lies on the line x₀ + F v on which the
linear flows balance. That leaves one equation in F. A closed population keeps its total.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxepi.analysis.disease_free.linearise import linearise
from jaxepi.analysis.disease_free.stationary_state import tabulate
from jaxepi.expr.algebra import at_zero, degree, derivative, vanishes
from jaxepi.expr.graph import ZERO, Expr, total
from jaxepi.model.features import declares_randomness
from jaxepi.model.flow import Flow, net_flow
from jaxepi.model.model import Model
from jaxepi.numerics.eigenvalues import spectrum

# The values of F at which further roots are looked for.
_LOOKS = 128


def infection(model: Model) -> Flow | None:
    """The one nonlinear flow, if it is the infection and nothing is random."""
    nonlinear = [flow for flow in model.flows if degree(flow.rate, model.compartments) > 1]
    if declares_randomness(model) or len(nonlinear) != 1:
        return None
    source, target, rate = flow = nonlinear[0]
    infects = source is not None and source not in model.infected and target in model.infected
    return flow if infects and vanishes(rate, model.infected) else None


def conserves(model: Model) -> bool:
    """Whether the total is constant by the form of the flows: any births just replace the dead."""
    names = model.compartments
    births = total(flow.rate for flow in model.flows if flow.source is None)
    gain = births - total(flow.rate for flow in model.flows if flow.target is None)
    return at_zero(gain, names) is ZERO and all(derivative(gain, name) is ZERO for name in names)


def _line(model: Model, flow: Flow) -> tuple[Array, Array]:
    """The disease-free state x₀, and the change v for each unit of the flow."""
    names, live = model.compartments, linearise(model.declaration, everything=True).live
    drifts = [net_flow((f for f in model.flows if f is not flow), name) for name in names]
    terms = [e for d in drifts for e in (*(derivative(d, n) for n in names), d)]
    table = tabulate(model.scope(), [at_zero(term, names) for term in terms])
    table = table.reshape(len(names), -1)
    moved = np.array([(n == flow.target) - (n == flow.source) for n in names], model.dtype)
    if conserves(model):
        # One balance follows from the others, and the total takes its place.
        people = tabulate(model.scope(), model.declaration.expanded.initial).sum()
        table, moved[0] = table.at[0].set(jnp.append(jnp.ones_like(table[:, 0]), -people)), 0
    free, change = jnp.linalg.solve(table[:, :-1], -jnp.stack([table[:, -1], moved], axis=1)).T
    return jnp.where(np.isin(names, live), free, 0), change


def means(
    model: Model, exprs: Sequence[Expr], *, extinct: bool = False
) -> Float[Array, " expressions"]:
    """NaN unless there is just one equilibrium that can be stable, and it is.

    With `extinct`, the values at the disease-free equilibrium, whether or not it is stable.
    """
    flow, names, eps = infection(model), model.compartments, float(jnp.finfo(model.dtype).eps)
    assert flow is not None
    free, change = _line(model, flow)

    def at(state: Array, wanted: Sequence[Expr]) -> Array:
        return tabulate(model.scope().at(dict(zip(names, state, strict=True))), wanted)[0]

    if extinct:
        return jnp.where(jnp.isfinite(free).all(), at(jnp.maximum(free, 0), exprs), jnp.nan)

    def surplus(value: Array) -> Array:
        return at(jnp.maximum(free + value * change, 0), [flow.rate])[0] / value - 1

    def halve(_: int, ends: Array) -> Array:
        middle = ends.mean()
        return lax.stop_gradient(ends.at[(surplus(middle) <= 0).astype(int)].set(middle))

    most = jnp.where((change < 0) & (free > 0), free / -change, jnp.inf).min()
    shares = np.maximum(np.linspace(0, 1, _LOOKS) ** 2, 100 * eps).astype(model.dtype)
    looks = lax.stop_gradient(most) * shares
    above = jax.vmap(surplus)(looks) > 0
    ends = lax.dynamic_slice_in_dim(looks, jnp.maximum(jnp.argmin(above) - 1, 0), 2)
    root = lax.fori_loop(0, 64, halve, ends).mean()
    # A Newton step from the root gives it its derivatives.
    left, slope = jax.jvp(surplus, (root,), (jnp.ones_like(root),))
    root -= (left - lax.stop_gradient(left)) / lax.stop_gradient(jnp.where(slope < 0, slope, -1))

    declared = model.declaration.expanded
    seeded = at(free, [declared.initial[names.index(name)] for name in model.infected]).sum() > 0
    state = free + jnp.where(above[0] & seeded, root, 0) * change
    drift = [declared.drift(name) for name in names]
    jacobian = lax.stop_gradient(jax.jacfwd(lambda x: at(x, drift))(state))
    if conserves(model):  # This moves the total's eigenvalue away from 0, and no other.
        jacobian = jacobian.at[0].add(-jnp.abs(jacobian).max())
    stable = spectrum(jacobian).real.max() <= 1e3 * eps * jnp.abs(jacobian).max()
    alone = ~jnp.any(above[1:] & ~above[:-1]) & ~above[-1]
    valid = alone & (stable | ~seeded) & jnp.all(state >= -(eps**0.5) * state.max())
    return jnp.where(valid, at(state, exprs), jnp.nan)
