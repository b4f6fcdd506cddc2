"""Checks on the values of `[hidden]`."""

from collections.abc import Collection

import numpy as np

from jaxepi.backend.tracers import is_concrete
from jaxepi.errors import InputError
from jaxepi.model.parts.hidden import Hidden
from jaxepi.model.parts.hidden_diffusion import FORMULA_NAMES, LEVEL
from jaxepi.model.read_entry import located
from jaxepi.model.scope import Scope


def check_signal(hidden: Hidden, scope: Scope) -> None:
    """Refuse a signal that cannot be filtered. `scope` evaluates all regimes in NumPy."""
    for place, expr in hidden.expressions().items():
        if not np.isfinite(scope(expr)).all():
            raise InputError(f"{place} = {expr} is not finite. Check its parameters.")
        if scope(expr).ndim > 1:
            raise InputError(f"{place} is one number for all of space, and cannot be a field.")
    scale = scope(hidden.scale)
    if np.ptp(scale) > 0:
        raise InputError(
            "[hidden] scale differs between regimes, so the roughness of the signal would "
            "give the regime away at once. Give one number."
        )
    if not (scale > 0).all():
        raise InputError(
            f"[hidden] scale is {scale.item(0):g}. It is the size of the signal's noise, and "
            "must be positive; a small one stands for a clear signal."
        )


def check_informative(hidden: Hidden, scope: Scope) -> None:
    """Refuse, besides, a signal that tells no regime from another."""
    check_signal(hidden, scope)
    if np.ptp(levels := scope(hidden.signal)) == 0:
        raise InputError(
            f"[hidden] signal is {levels.item(0):g} in every regime, so it carries no "
            "information about the regime. Give levels that differ, as in signal = [0, 1]."
        )


def check_replaced(hidden: Hidden, names: Collection[str], scope: Scope) -> None:
    """Refuse new parameters that the averaged flows of a filtered model would not follow."""
    if hidden.averaged is None:
        return
    used = (*(flow.rate for flow in scope.declaration.flows), *scope.declaration.noise)
    if hidden.averaged.intersection(names) or any(map(scope.varies_by_regime, used)):
        raise InputError(
            f"replacing {', '.join(names)} changes how the model depends on the regime, and "
            "this model is already filtered. Replace first: filtered(model.replace(...))."
        )


def check_diffusion(scope: Scope) -> None:
    """Refuse a bad drift or volatility under its own name, before it spoils the chain's rates."""
    formulas = dict(scope.declaration.definitions)
    for key, name in FORMULA_NAMES.items():
        if name not in formulas:
            continue
        with located(f"[hidden] {key}"):
            scope.declaration.check_names(formulas[name], scope.parameters, state=False)
        if not is_concrete(dict(scope.parameters)):
            continue
        if not (finite := np.isfinite(scope(formulas[name]))).all():
            level = np.ravel(scope[LEVEL])[finite.argmin()]
            raise InputError(
                f"[hidden] {key} = {formulas[name]} is not finite at level {level:g}. "
                "It is needed on all of [0, 1], ends included."
            )
