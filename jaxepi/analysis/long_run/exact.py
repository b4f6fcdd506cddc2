"""Long-run means from the linear balance of a model with one nonlinear flow.

In a stationary state the mean drift of every compartment is 0, and so is that of ln I. With one
infected compartment whose growth per person is affine, these equations are linear in the means of
the compartments and of the one nonlinear flow, and there are as many as unknowns.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi.analysis.disease_free.linearise import linearise, variance_of
from jaxepi.analysis.disease_free.stationary_state import stationary_means, tabulate
from jaxepi.analysis.long_run import equilibrium
from jaxepi.analysis.threshold import exact
from jaxepi.backend.quick_compile import quick_jit
from jaxepi.backend.types import Numeric
from jaxepi.expr.algebra import at_zero, degree, derivative, factor, is_nonnegative, vanishes
from jaxepi.expr.graph import ONE, ZERO, Expr, fold, rebuild, symbol
from jaxepi.expr.symbols import Kind
from jaxepi.model.features import Feature, supports
from jaxepi.model.flow import net_flow
from jaxepi.model.model import Model
from jaxepi.model.regime_law import Law, regime_law

_SUPPORTED = Feature.NOISE | Feature.SWITCHING | Feature.HIDDEN | Feature.BELIEF | Feature.TABLES
_FLOW = "#flow"

Means = Float[Array, " expressions"]


def _is_autonomous(model: Model, exprs: Sequence[Expr]) -> bool:
    declared = model.declaration.expanded
    used = (*exprs, *(flow.rate for flow in declared.flows), *declared.noise)
    return supports(model, _SUPPORTED) and not declared.varies_with(Kind.FORCING, *used)


def _without_infection(model: Model, exprs: Sequence[Expr]) -> list[Expr] | None:
    """`exprs` on the disease-free process, if they and it are affine."""
    part = linearise(model.declaration, everything=True)
    free = [at_zero(expr, {*model.compartments} - {*part.live}) for expr in exprs]
    affine = part.affine and all(degree(expr, part.live) <= 1 for expr in free)
    return free if affine and not part.imports and _is_autonomous(model, exprs) else None


def _is_open(model: Model) -> bool:
    """Whether there are steady births and every compartment has a way out."""
    names = model.compartments
    births = any(f.source is None and not vanishes(f.rate, names) for f in model.flows)
    return births and {flow.source for flow in model.flows}.issuperset(names)


def _endemic_forms(model: Model, exprs: Sequence[Expr]) -> list[Expr] | None:
    """The balance equations and then `exprs`, as affine forms in the compartments and the flow."""
    names, scope = model.compartments, model.scope()
    nonlinear = [flow.rate for flow in model.flows if degree(flow.rate, names) > 1]
    if len(model.infected) != 1 or len(nonlinear) != 1 or not _is_open(model):
        return None
    infected = model.infected[0]
    growth = factor(net_flow(model.flows, infected), infected)
    if growth is None:
        return None
    noise = variance_of(model.declaration.expanded.noise[names.index(infected)])

    def named(node: Expr, args: list[Expr]) -> Expr:
        return symbol(_FLOW) if node is nonlinear[0] else rebuild(node, args)

    equations = [*(net_flow(model.flows, name) for name in names), growth - 0.5 * noise]
    forms, unknowns = [fold(expr, named) for expr in (*equations, *exprs)], (*names, _FLOW)
    linear = all(
        degree(form, unknowns) <= 1
        and not any(scope.varies_by_regime(derivative(form, name)) for name in unknowns)
        for form in forms
    )
    return forms if linear else None


def comes_to_rest(model: Model, exprs: Sequence[Expr]) -> bool:
    """Whether the means are to be those of an equilibrium, which the values may yet rule out."""
    return (
        not _balances(model, exprs)
        and _is_autonomous(model, exprs)
        and applies_if_extinct(model, ())
        and equilibrium.infection(model) is not None
    )


def applies(model: Model, exprs: Sequence[Expr]) -> bool:
    """Whether the means are exact on both sides of the threshold."""
    return _balances(model, exprs) or comes_to_rest(model, exprs)


def _balances(model: Model, exprs: Sequence[Expr]) -> bool:
    if _without_infection(model, exprs) is None:
        return False
    if not model.infected:
        return True
    return _endemic_forms(model, exprs) is not None and exact.applies(model)


def is_wanted(model: Model, method: str | None, until: Numeric | None) -> bool:
    """Whether to try an exact method. A closed population that is given a length is simulated."""
    return method == "exact" or (method is None and (until is None or not _is_closed(model)))


def _is_closed(model: Model) -> bool:
    """Whether the total stays, while everyone passes through the one infection and back."""
    return (
        equilibrium.conserves(model)
        and {flow.source for flow in model.flows}.issuperset(model.compartments)
        and equilibrium.infection(model) is not None
    )


def applies_if_extinct(model: Model, exprs: Sequence[Expr]) -> bool:
    return (_is_open(model) or _is_closed(model)) and _without_infection(model, exprs) is not None


@quick_jit
def extinct_means(model: Model, exprs: tuple[Expr, ...]) -> Means:
    """The means once the infection is gone; NaN if they depend on what it did before."""
    if _is_closed(model):
        return equilibrium.means(model, exprs, extinct=True)
    part, law = linearise(model.declaration, everything=True), regime_law(model)
    free = _without_infection(model, exprs)
    assert free is not None
    joint, _, problem = stationary_means(model, part, law)
    means = exact.affine_mean(model.scope(), free, part.live, joint, law)
    valid = law.unique & (problem == 0)
    if model.infected:
        # Do the births alone account for everyone? The compiler may round the two sums apart.
        born = stationary_means(model, part, law._replace(first=0 * law.first)).joint
        valid &= born.sum() >= (1 - jnp.finfo(born.dtype).eps ** 0.75) * joint.sum()
    return jnp.where(valid, means, jnp.nan)


def _endemic_means(model: Model, exprs: Sequence[Expr], law: Law, wanted: Array) -> Means:
    forms, unknowns = _endemic_forms(model, exprs), (*model.compartments, _FLOW)
    assert forms is not None
    size = len(unknowns)
    terms = [
        at_zero(e, unknowns) for f in forms for e in (*(derivative(f, n) for n in unknowns), f)
    ]
    table = (law.stationary[:, None] * tabulate(model.scope(), terms)).sum(axis=0)
    table = table.reshape(len(forms), size + 1)
    # Below the threshold the equations may be singular, which must not spoil a derivative.
    matrix = jnp.where(wanted, table[:size, :size], jnp.eye(size, dtype=table.dtype))
    solution = jnp.linalg.solve(matrix, -table[:size, size])
    means = (table[size:, :size] * solution).sum(axis=1) + table[size:, size]
    slack = jnp.finfo(table.dtype).eps ** 0.5 * jnp.abs(solution).max()
    return jnp.where(jnp.all(solution >= -slack), means, jnp.nan)


@quick_jit
def means(model: Model, exprs: tuple[Expr, ...]) -> Means:
    """NaN where the values of the parameters leave the balance without a single solution."""
    if comes_to_rest(model, exprs):
        return equilibrium.means(model, exprs)
    extinct = extinct_means(model, exprs)
    if not model.infected:
        return extinct
    first = model.declaration.expanded.initial[model.compartments.index(model.infected[0])]
    if first is ZERO:
        return extinct
    growth = exact.estimate(model).value
    endemic = (growth > 0) & jnp.any(model.scope()(first) > 0)
    chosen = jnp.where(endemic, _endemic_means(model, exprs, regime_law(model), endemic), extinct)
    return jnp.where(jnp.isnan(growth) | jnp.isnan(extinct), jnp.nan, chosen)


def is_worst_when_rare(model: Model) -> bool:
    """Whether λ < 0 rules out an endemic state, which reinfection or scarce treatment can sustain.

    It does if one flow alone is nonlinear, infects the one compartment with births, and grows with
    that compartment while the other compartments can only dilute it; and if all die at some rate.
    """
    names = model.compartments
    nonlinear = [flow for flow in model.flows if degree(flow.rate, names) > 1]
    if len(model.infected) != 1 or len(nonlinear) != 1:
        return False
    (source, target, rate), infected = nonlinear[0], model.infected[0]
    force = factor(rate, infected)
    if source is None or target != infected or force is None:
        return False
    numerator, denominator = force.args if force.op == "div" else (force, ONE)
    contact = factor(numerator, source)
    return (
        contact is not None
        and contact.names.isdisjoint(names)
        and is_nonnegative(denominator)
        and denominator.names.intersection(names) <= {source, infected}
        and degree(denominator, [source]) <= 1
        and is_nonnegative(derivative(denominator, infected))
    )
