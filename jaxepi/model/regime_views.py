"""Models derived from one with a hidden regime: filtered, held in a guess, or led by the belief."""

import dataclasses
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.backend.tracers import is_concrete
from jaxepi.errors import InputError, suggest
from jaxepi.expr.graph import (
    ZERO,
    Expr,
    apply,
    constant,
    fold,
    in_regime,
    rebuild,
    substitute,
    symbol,
    total,
)
from jaxepi.expr.parser import normalise
from jaxepi.expr.symbols import split_index
from jaxepi.model.features import GROUPED, SHAKEN, Feature, require
from jaxepi.model.model import Model, check_is_model
from jaxepi.model.parts.hidden import Hidden, belief_name
from jaxepi.model.read_entry import as_count, located
from jaxepi.model.reading.hidden_checks import check_informative

SUPPORTED = (
    Feature.NOISE
    | Feature.COUNTS
    | SHAKEN
    | Feature.SWITCHING
    | Feature.HIDDEN
    | Feature.BELIEF
    | Feature.SPACE
    | Feature.TIME
    | Feature.TABLES
    | Feature.TRIGGERS
    | Feature.EVENTS
    | Feature.RANDOM_EVENTS
    | GROUPED
)


def signal_of(model: Model) -> Hidden:
    """The model's `[hidden]` table, if it has one that a filter can learn from."""
    check_is_model(model)
    hidden = model.declaration.hidden
    if hidden is None:
        raise InputError(
            "the model has no [hidden] table, so there is no signal to filter. Add one with a "
            "level for each regime of [switching], as in signal = [0, 1]."
        )
    if is_concrete(model):
        check_informative(hidden, model.scope(xp=np))
    return hidden


def _by_regime(model: Model) -> set[str]:
    """The parameters, numbers or formulas, that can differ between regimes."""
    names = [*model.arrays, *dict(model.declaration.definitions)]
    return {name for name in names if model.scope().varies_by_regime(symbol(name))}


def _averaged(expr: Expr, listed: set[str], regimes: int) -> Expr:
    """Σ_k belief[k] · expr in regime k, with the sum moved as far inside as it is exact.

    So β S I becomes (Σ_k belief[k] β[k]) S I, and what is the same in all regimes stays as it is.
    """

    def held(node: Expr, k: int) -> Expr:
        return in_regime(node, k, lambda name: symbol(f"{name}[{k}]" if name in listed else name))

    def visit(node: Expr, means: list[Expr | None]) -> Expr | None:
        """None for a node that does not depend on the regime."""
        varying = [position for position, mean in enumerate(means) if mean is not None]
        if not (varying or node.op == "regime" or (node.op == "symbol" and node.name in listed)):
            return None
        if (
            node.op in ("add", "sub", "neg")
            or (node.op == "mul" and len(varying) == 1)
            or (node.op == "div" and varying == [0])
        ):
            return rebuild(node, [mean or arg for mean, arg in zip(means, node.args, strict=True)])
        return total(symbol(belief_name(k)) * held(node, k) for k in range(regimes))

    return fold(expr, visit) or expr


def filtered(model: Model) -> Model:
    """The model as an observer of the signal sees it: each flow is averaged over the belief.

    The result is a model like any other, and its runs have `.regime`, `.signal` and `.belief`.
    With one key and step it shares its regime path, noise and initial state with `model`. Where
    the noise depends on the regime, its variance σ² is averaged.

    Args:
        model: A model with a `[hidden]` signal.

    Returns:
        A model with the same compartments and parameters, whose flows use `belief[0]`, ...

    Raises:
        InputError: The model has no signal, or one that is equal in all regimes.

    Example:
        >>> model = jaxepi.Model(
        ...     initial={"I": 1}, flows={"I ->": "gamma * I"}, parameters={"gamma": [1, 2]},
        ...     switching={"rates": [[0, 1], [1, 0]]}, hidden={"signal": [0, 1]},
        ... )
        >>> jaxepi.filtered(model).flows[0].rate
        (belief[0] * gamma[0] + belief[1] * gamma[1]) * I
    """
    require(model, SUPPORTED, "filtered")
    hidden, declaration, listed = signal_of(model), model.declaration, _by_regime(model)
    formulas = {name: formula for name, formula in declaration.definitions if name in listed}
    written_out = set(hidden.averaged or ())
    varies = model.scope().varies_by_regime
    if declaration.space and any(map(varies, declaration.space.diffusion)):
        raise InputError(
            "[space] diffusion differs between regimes, and cannot be averaged over a belief. "
            "Give one value for all regimes."
        )

    if changed := declaration.timeline.changed & formulas.keys():
        raise InputError(
            f"an intervention changes the formula '{min(changed)}', which differs between regimes, "
            "so it cannot be averaged over a belief. Change a parameter in that formula."
        )

    for own in declaration.parameter_noise:
        if own.name in formulas or varies(own.level) or varies(own.pull):
            raise InputError(
                f"{own.place}: its formula or its level differs between regimes, so it cannot be "
                "averaged over a belief. Give one level, on a parameter that is a list or a number."
            )

    def mean(expr: Expr) -> Expr:
        while used := expr.names & formulas.keys():
            written_out.update(used)
            expr = substitute(expr, formulas)
        return _averaged(expr, listed, model.regimes)

    flows = tuple(flow._replace(rate=mean(flow.rate)) for flow in declaration.flows)
    noise = tuple(apply("sqrt", mean(s**2)) if varies(s) else s for s in declaration.noise)
    hidden = dataclasses.replace(hidden, track=True, averaged=frozenset(written_out))
    derived = dataclasses.replace(declaration, flows=flows, noise=noise, hidden=hidden)
    return model.rebuilt(derived, model.arrays)


def assume(model: Model, regime: int) -> Model:
    """The model held in one regime for ever, without switching or a signal.

    Args:
        model: Any declared model.
        regime: The regime to hold, from 0. It decides the model's form, so it cannot be traced.

    Returns:
        A model with one regime. Each parameter keeps its name and has the value of that regime.
        A belief becomes certainty.

    Example:
        >>> model = jaxepi.Model(
        ...     initial={"I": 1}, flows={"I ->": "gamma * I"}, parameters={"gamma": [1, 2]},
        ...     switching={"rates": [[0, 1], [1, 0]]},
        ... )
        >>> held = jaxepi.assume(model, 1)
        >>> held.regimes, float(held.parameters["gamma"])
        (1, 2.0)
    """
    require(model, SUPPORTED, "assume")
    if not is_concrete(regime):
        raise InputError("the regime to assume decides the model's form, so it cannot be traced.")
    regime = as_count(np.asarray(regime).tolist(), "regime", 0)
    if regime >= model.regimes:
        raise InputError(f"regime is {regime}; regimes are numbered 0 to {model.regimes - 1}.")
    declaration, listed = model.declaration, _by_regime(model)
    parameters = {name: _value_in(model, name, regime) for name in model.arrays}
    others: dict[str, str] = {}

    def rename(name: str) -> Expr:
        base, index = split_index(name)
        if name in declaration.beliefs:
            return constant(index == regime)
        if index is None or index == regime or base not in listed:
            return symbol(base)
        return symbol(others.setdefault(name, unused_name(f"{base}_{index}", model)))

    alone = dataclasses.replace(declaration, rates=((ZERO,),), start=None, hidden=None)
    derived = alone.mapped(lambda expr: in_regime(expr, regime, rename))
    # A formula such as 2 * beta[0] still needs the value of another regime.
    used = frozenset().union(*(expr.names for expr in derived.expressions()))
    for name, own in others.items():
        base, index = split_index(name)
        if own in used and index is not None:
            parameters[own] = _value_in(model, base, index)
    return model.rebuilt(derived, parameters)


def _value_in(model: Model, name: str, regime: int) -> Array:
    value = model.arrays[name]
    layout = model.declaration.layout(name, value)
    if not layout.by_regime:
        return value
    index = slice(regime, regime + 1) if layout.axes else regime
    return jnp.asarray(np.asarray(value)[index]) if is_concrete(value) else value[index]


def _taken(model: Model) -> set[str]:
    return {*model.parameters, *dict(model.declaration.definitions), *model.compartments}


def unused_name(name: str, model: Model) -> str:
    while name in _taken(model):
        name += "_"
    return name


def belief_policy(model: Model, controls: str | Iterable[str]) -> Model:
    """The model with controls that act on the belief, while the epidemic follows the true regime.

    A control `p` becomes the formula `belief[0] * p_0 + belief[1] * p_1 + ...`, so it stays within
    any bounds that the new parameters `p_0`, `p_1`, ... keep to. They start from the value of `p`
    in each regime, and are what to hand to `optimize`.

    Args:
        model: A model with a `[hidden]` signal.
        controls: Names of numeric parameters.

    Returns:
        A model in which each control is a formula of the belief and of its new parameters.

    Example:
        >>> model = jaxepi.Model(
        ...     initial={"I": 1}, flows={"I ->": "p * I"}, parameters={"p": 0.1},
        ...     switching={"rates": [[0, 1], [1, 0]]}, hidden={"signal": [0, 1]},
        ... )
        >>> jaxepi.belief_policy(model, ["p"]).flows[0].rate
        (belief[0] * p_0 + belief[1] * p_1) * I
    """
    require(model, SUPPORTED, "belief_policy")
    hidden, parameters, formulas = signal_of(model), dict(model.arrays), {}
    for name in dict.fromkeys(
        map(normalise, [controls] if isinstance(controls, str) else controls)
    ):
        if name not in model.arrays:
            raise InputError(
                f"controls: '{name}' is not a parameter with a numeric value. "
                + suggest(name, model.arrays)
            )
        own = [f"{name}_{k}" for k in range(model.regimes)]
        if clash := _taken(model).intersection(own):
            raise InputError(f"controls: '{name}' needs the name '{min(clash)}'. Rename that one.")
        del parameters[name]
        parameters |= {entry: _value_in(model, name, k) for k, entry in enumerate(own)}
        formulas[name] = total(symbol(belief_name(k)) * symbol(n) for k, n in enumerate(own))
    declaration = dataclasses.replace(
        model.declaration.with_definitions(formulas), hidden=dataclasses.replace(hidden, track=True)
    )
    with located("a control that acts on the belief can stand only in flows and noise"):
        declaration.check(parameters)
    return model.rebuilt(declaration, parameters)
