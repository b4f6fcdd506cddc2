"""Cutting a long program into pieces, since LLVM's time grows faster than a routine's length."""

from collections.abc import Iterable

from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Primitive,
    Var,
    jaxprs_in_params,
    new_jaxpr_eqn,
    no_effects,
)

# A shorter run of operations is not worth a routine of its own.
_SHORTEST = 20


def _weight(equation: JaxprEqn) -> int:
    return 1 + sum(map(length, jaxprs_in_params(equation.params)))


def length(program: Jaxpr) -> int:
    """The number of operations, with those inside loops and calls."""
    return sum(map(_weight, program.eqns))


def _variables(atoms: Iterable[object]) -> list[Var]:
    return [atom for atom in atoms if isinstance(atom, Var)]


def in_pieces(program: ClosedJaxpr, call: Primitive, longest: int) -> ClosedJaxpr:
    """The same program, with each run of up to `longest` operations inside a `call`.

    A loop that is longer stays a loop, and its body is cut. `call` takes its `program`.
    """
    whole = program.jaxpr
    last_read = {v: k for k, equation in enumerate(whole.eqns) for v in _variables(equation.invars)}
    last_read |= dict.fromkeys(_variables(whole.outvars), len(whole.eqns))

    def packed(start: int, end: int) -> list[JaxprEqn]:
        run = list(whole.eqns[start:end])
        made = dict.fromkeys(v for equation in run for v in equation.outvars)
        read = dict.fromkeys(v for equation in run for v in _variables(equation.invars))
        inputs = [v for v in read if v not in made]
        outputs = [v for v in made if last_read.get(v, 0) >= end]
        if sum(map(_weight, run)) < _SHORTEST or not outputs:
            return run
        piece = Jaxpr((), inputs, outputs, run, debug_info=whole.debug_info.with_unknown_names())
        options = {"program": ClosedJaxpr(piece, ()), "lanes": None}
        return [new_jaxpr_eqn(inputs, outputs, call, options, no_effects)]

    equations, start, total = [], 0, 0
    for position, equation in enumerate(whole.eqns):
        weight = _weight(equation)
        if total + weight > longest:
            equations += packed(start, position)
            start, total = position, 0
        if weight <= longest:
            total += weight
            continue
        bodies = {
            name: in_pieces(body, call, longest)
            for name, body in equation.params.items()
            if isinstance(body, ClosedJaxpr) and equation.primitive is not call
        }
        equations.append(equation.replace(params=equation.params | bodies))
        start = position + 1
    equations += packed(start, len(whole.eqns))
    return program.replace(jaxpr=whole.replace(eqns=equations))
