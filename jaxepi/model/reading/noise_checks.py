"""Checks on noise: of its form when it is declared, and of its values when they are known."""

from collections.abc import Collection, Sequence

import numpy as np

from jaxepi.errors import InputError
from jaxepi.expr.algebra import at_zero, degree, derivative
from jaxepi.expr.graph import ACROSS, ZERO, Expr, fold, symbol
from jaxepi.model.declaration import Declaration
from jaxepi.model.parts.parameter_noise import GAMMA, WALK, ParameterNoise
from jaxepi.model.read_entry import located
from jaxepi.model.reading.group_checks import check_axes
from jaxepi.model.scope import Scope, varies_in_space


def check_noise(declaration: Declaration, parameters: Collection[str]) -> None:
    """Refuse noise on a parameter, a source or a scale that cannot act where it stands."""
    for noise in declaration.parameter_noise:
        with located(noise.place):
            declaration.check_names(noise.level, parameters)
            _check_reach(declaration, noise)
    _check_linear(declaration)
    _check_sources(declaration)
    for event in declaration.timeline.events if declaration.groups else ():
        for name, factor in event.factors:
            with located(f"{event.place} scale {name}"):
                own = [axis.name for axis in declaration.axes_of(name)]
                check_axes(declaration, factor, own, f"{name} does not")


def _check_reach(declaration: Declaration, noise: ParameterNoise) -> None:
    by = [dimension.name for dimension in declaration.dimensions(symbol(noise.symbol))]
    for entry in noise.fixed_expressions.values():
        check_axes(declaration, entry, by, "this noise has no `by` for that")
    if noise.kind == WALK:
        if any(dimension.is_column for dimension in declaration.dimensions(symbol(noise.name))):
            raise InputError("a matrix cannot walk. Multiply it by a parameter that does.")
        return
    if any(noise.symbol in declaration.expand(move.rates).names for move in declaration.moves):
        raise InputError(f"{noise.kind} noise acts on flows, and not on [moves]. Use a walk.")

    def visit(node: Expr, _: list[None]) -> None:
        if node.op in ACROSS and noise.symbol in node.names:
            raise InputError(
                f"{noise.kind} noise with `by` must multiply a flow in its own group, but here "
                f"{noise.name} is inside a sum, an @ or a pick. Move it outside, or use a walk."
            )

    for flow in declaration.expanded.flows if by else ():
        fold(flow.rate, visit)


def _check_linear(declaration: Declaration) -> None:
    sudden = {own.symbol: own for own in declaration.parameter_noise if own.kind != WALK}
    for flow, written in zip(declaration.flows, declaration.expanded.flows, strict=True):
        if degree(written.rate, sudden) > 1:
            used = [own for name, own in sudden.items() if name in written.rate.names]
            raise InputError(
                f"{used[0].place}: {used[0].kind} noise needs flows that are linear in it, and "
                f'"{flow.name}" = {flow.rate} is not linear in '
                f"{' and '.join(own.name for own in used)}. Put the noise on one parameter that "
                "multiplies the flow, or use a walk."
            )


def _check_sources(declaration: Declaration) -> None:
    """Compartments can follow one W only if it has the same shape for each."""
    space, shapes = declaration.space, {}
    by = dict(declaration.groups.noise_by) if declaration.groups else {}
    for name, source in declaration.sources:
        k = declaration.compartments.index(name)
        if space and space.shared[k]:
            raise InputError(
                f"[noise] {name} has a source, and is in [space] shared_noise too. Keep one."
            )
        shape = space.modes[k] if space else by.get(name)
        if (first := shapes.setdefault(source, (name, shape)))[1] != shape:
            what = "[space] modes" if space else "`by`"
            raise InputError(
                f"[noise]: {first[0]} and {name} follow one source, so they need the same {what}."
            )


def check_noise_values(moments: Sequence[Scope]) -> None:
    """Refuse noise that is wrong at all of these `moments`, which evaluate in NumPy."""
    declaration, parameters = moments[0].declaration, moments[0].parameters

    def is_negative(*exprs: Expr) -> bool:
        return any(all(not np.all(moment(e) >= 0) for moment in moments) for e in exprs)

    for noise in declaration.expanded.parameter_noise:
        if is_negative(noise.level):
            raise InputError(f"{noise.place}: the level {noise.level} must be 0 or more.")
        for place, entry in noise.fixed_expressions.items():
            if varies_in_space(declaration, parameters, entry):
                raise InputError(f"{place} varies in space, but one noise holds everywhere.")
        for flow in declaration.expanded.flows if noise.kind == GAMMA else ():
            slope, rest = derivative(flow.rate, noise.symbol), at_zero(flow.rate, [noise.symbol])
            if slope is not ZERO and is_negative(slope, rest):
                raise InputError(
                    f'{noise.place}: gamma noise would run "{flow.name}" backwards, since that '
                    f"flow subtracts {noise.name}, or subtracts from it. Use white noise or a "
                    "walk, or put the noise on a parameter that multiplies the whole flow."
                )
