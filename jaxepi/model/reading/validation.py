"""Checks on the values of a model's parameters, made in NumPy whenever they are known."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Array

from jaxepi.errors import InputError
from jaxepi.expr.across import Product
from jaxepi.expr.graph import ONE, ZERO, Expr, nodes, substitute
from jaxepi.expr.symbols import STORED, TIME, Kind, split_index
from jaxepi.model.declaration import Declaration
from jaxepi.model.parts.parameter_noise import WHITE
from jaxepi.model.read_entry import located
from jaxepi.model.reading.count_checks import check_counts
from jaxepi.model.reading.hidden_checks import check_signal
from jaxepi.model.reading.noise_checks import check_noise_values
from jaxepi.model.reading.time_checks import check_times
from jaxepi.model.scope import Scope, varies_in_space


def _scope(declaration: Declaration, parameters: Mapping[str, Array]) -> Scope:
    scope = Scope(declaration, parameters, np.arange(declaration.regimes), np.float64, np)
    return scope.undriven()


def _refuse(scope: Scope, place: str, expr: Expr, value: Array, when: str = "") -> InputError:
    first = np.flatnonzero(~(np.isfinite(value) & (value >= 0)))[0]
    regimes = scope.declaration.regimes
    if regimes > 1 and value.shape[-1:] == (regimes,):
        when += f" in regime {first % regimes}"
    if (space := scope.declaration.space) and value.ndim > 1:
        cell = zip(space.centres().items(), np.unravel_index(first, value.shape), strict=False)
        when += " at " + ", ".join(f"{axis} = {at[k]:.4g}" for (axis, at), k in cell)
    if scope.declaration.groups:
        place_of = np.unravel_index(first, value.shape or (1,))
        own = [d for d in scope.declaration.dimensions(expr) if -d.place <= value.ndim]
        labels = ", ".join(f"'{d.labels[place_of[d.place]]}'" for d in own)
        when += f" for {labels}" * bool(own)
    used = {split_index(name)[0] for name in scope.declaration.expand(expr).names}
    values = {name: np.asarray(scope.parameters[name]) for name in used & scope.parameters.keys()}
    # A network is named once, for all its arrays.
    values = {n.partition(".")[0]: np.empty((0, 0)) if "." in n else v for n, v in values.items()}
    listed = ", ".join(
        f"the field {name}"
        if scope.declaration.space and scope.declaration.layout(name, value).axes
        else name
        if value.ndim > 1
        else f"{name} = {value:.8g}"
        if not value.ndim
        else f"{name} = {np.array2string(value, separator=', ', threshold=6)}"
        for name, value in sorted(values.items())
    )
    noises = scope.declaration.parameter_noise
    calm = substitute(expr, {own.symbol: ZERO if own.kind == WHITE else ONE for own in noises})
    shown = "" if expr.op == "constant" else f" = {calm}"
    wrong = np.ravel(value)[first]
    problem = "negative" if wrong < 0 else "not finite"
    return InputError(
        f"{place}{shown} is {problem} ({wrong:.6g}){when}; it must be 0 or more."
        + (f" Check {listed}." if listed else "")
    )


def _check_uniform(declaration: Declaration, parameters: Mapping[str, Array]) -> None:
    """One regime holds everywhere, so what drives or reveals it has no position."""
    shared = {"[switching] rates": [rate for row in declaration.rates for rate in row]}
    if declaration.hidden:
        shared["[hidden]"] = list(declaration.hidden.expressions().values())
    for place, entries in shared.items():
        for expr in entries:
            if varies_in_space(declaration, parameters, expr):
                raise InputError(
                    f"{place}: {expr} varies in space, but one regime holds everywhere. "
                    "Use a number, or a parameter that is not a field."
                )


def _check_matrices(scope: Scope, state: Mapping[str, np.ndarray]) -> None:
    """A negative entry may show in a flow only while its own group is far ahead of the others."""
    for flow in scope.declaration.expanded.flows:
        for node in nodes(flow.rate):
            if not isinstance(product := node.value, Product):
                continue
            matrix = np.asarray(scope(node.args[0]))
            if matrix.ndim < -product.column.place or not matrix.min() < 0:
                continue
            lowest = np.unravel_index(matrix.argmin(), matrix.shape)
            row, column = lowest[product.row.place], lowest[product.column.place]
            ahead = np.arange(product.row.size) == (row if product.transposed else column)
            shares = np.where(ahead, 1, 1e-9).reshape(-1, *[1] * (-product.row.place - 1))
            for name in node.args[1].names & state.keys():
                if np.any(scope.at({name: state[name] * shares})(flow.rate) < 0):
                    names = ", ".join(sorted(n.removeprefix(STORED) for n in node.args[0].names))
                    raise InputError(
                        f'[flows] "{flow.name}" can be negative, since its matrix has '
                        f"{matrix.min():.6g} in row '{product.row.labels[row]}' and column "
                        f"'{product.row.labels[column]}'; it must be 0 or more. Check {names}."
                    )


def check_values(declaration: Declaration, parameters: Mapping[str, Array]) -> None:
    """Refuse a negative or undefined initial value, noise level, switching rate or flow."""
    if declaration.space:
        _check_uniform(declaration, parameters)
    scope = _scope(declaration, parameters)
    check_times(scope)
    names = declaration.compartments
    noise = {f"[noise] {name}": level for name, level in zip(names, declaration.noise, strict=True)}
    for place, expr in (declaration.fixed_expressions() | noise).items():
        if expr is not ZERO and not np.all(np.isfinite(value := scope(expr)) & (value >= 0)):
            raise _refuse(scope, place, expr, value)

    if declaration.counts:
        check_counts(declaration, parameters)

    # An empty compartment would hide a negative rate, so a few people are put into each.
    initial = [scope(value) for value in declaration.initial]
    few = 1e-9 * (max(value.max() for value in initial) or 1.0)
    state = {name: np.maximum(value, few) for name, value in zip(names, initial, strict=True)}
    # The first time is not known yet, so a flow is refused only if it is wrong at all of these.
    moments = [scope.at(state | {TIME: time}) for time in (0.0, 1.3, 17.7, 203.1, 2020.9)]
    rates = [(f'[flows] "{flow.name}"', flow.rate) for flow in declaration.expanded.flows]
    rates += [(m.place, m.rates) for m in declaration.moves]
    for place, rate in rates:
        tried = moments if declaration.varies_with(Kind.TIME, rate) else moments[:1]
        values = [moment(rate) for moment in tried]
        if not any(np.all(np.isfinite(value) & (value >= 0)) for value in values):
            raise _refuse(scope, place, rate, values[0], " near the initial state")
    if declaration.groups:
        _check_matrices(moments[0], state)
    check_noise_values(moments)
    if declaration.hidden:
        check_signal(declaration.hidden, scope)


def check_diagonal(
    declaration: Declaration, parameters: Mapping[str, Array], diagonal: Sequence[Expr]
) -> None:
    """The diagonal of the rates is 0, or makes its row sum to 0 as in a generator."""
    for regime, (own, row) in enumerate(zip(diagonal, declaration.rates, strict=True)):
        if own is ZERO:
            continue
        with located(f"[switching] rates, row {regime}"):
            declaration.check_names(own, parameters, state=False)
            scope = Scope(declaration, parameters, regime, np.float64, np)
            given, leaving = float(scope(own)), sum(float(scope(rate)) for rate in row)
            if given != 0 and not abs(given + leaving) <= 1e-6 * leaving:
                raise InputError(
                    f"the diagonal entry is {given:g}. These are rates, not probabilities: "
                    f"it must be 0, or {-leaving:g} so that the row sums to 0."
                )
