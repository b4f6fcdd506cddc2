"""Finding the stretches of a very long program that can be run from a `Table`."""

import collections
import functools
from collections.abc import Hashable, Sequence
from typing import cast

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Literal, Var
from jaxtyping import Array

from jaxepi.backend.instruction_table import FENCE, Kernel, Operation, Table
from jaxepi.backend.split_program import length
from jaxepi.backend.types import AnyArray

ELEMENTWISE = frozenset(
    f"""abs acos add add_any and bitcast_convert_type ceil clamp convert_element_type copy cos div
    eq exp expm1 floor ge gt integer_pow is_finite {FENCE} le log log1p logistic lt max min mul ne
    neg not or pow rem round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical
    sign sin sqrt square stop_gradient sub tanh xor""".split()
)
# Calls, with the parameter that holds their program. No derivative is taken any more.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "jaxepi_one_kernel": "program",
}
# A shorter stretch is compiled as it is.
_SHORTEST = 400


class _Flat:
    """A program without its calls, and with each elementwise operation on given values once."""

    def __init__(self, program: ClosedJaxpr, arguments: Sequence[Array]) -> None:
        self.types: list[ShapedArray] = []
        self.values: dict[int, AnyArray] = {}
        self.numbers: dict[int, np.ndarray] = {}
        self.operations: list[Operation] = []
        self._seen: dict[Hashable, tuple[int, ...]] = {}
        given = list(map(self._known, program.jaxpr.invars, arguments))
        self.results = self._inline(program, given)

    def _new(self, atom: Var | Literal) -> int:
        self.types.append(cast(ShapedArray, atom.aval))
        return len(self.types) - 1

    def _known(self, atom: Var | Literal, value: AnyArray) -> int:
        self.values[number := self._new(atom)] = value
        return number

    def _literal(self, atom: Literal) -> int:
        value = np.asarray(atom.val, cast(ShapedArray, atom.aval).dtype)
        if (mark := (value.dtype, value.shape, value.tobytes())) not in self._seen:
            self._seen[mark] = (number := self._known(atom, value),)
            self.numbers |= {} if value.shape else {number: value}
        return self._seen[mark][0]

    def _inline(self, program: ClosedJaxpr, given: Sequence[int]) -> list[int]:
        whole = program.jaxpr
        named = dict(zip(whole.invars, given, strict=True))
        named |= {
            v: self._known(v, c) for v, c in zip(whole.constvars, program.consts, strict=True)
        }

        def read(atom: Var | Literal) -> int:
            return self._literal(atom) if isinstance(atom, Literal) else named[atom]

        for equation in whole.eqns:
            primitive, operands = equation.primitive, tuple(map(read, equation.invars))
            params = tuple(equation.params.items())
            mark = (primitive, params, operands) if primitive.name in ELEMENTWISE else object()
            if primitive.name in _CALLS:
                results = self._inline(equation.params[_CALLS[primitive.name]], operands)
            elif (results := self._seen.get(mark)) is None:
                results = self._seen[mark] = tuple(map(self._new, equation.outvars))
                self.operations.append(Operation(primitive, params, operands, results))
            named.update(zip(equation.outvars, results, strict=True))
        return list(map(read, whole.outvars))

    def usual_shape(self) -> tuple[int, ...]:
        elementwise = (own for own in self.operations if own.primitive.name in ELEMENTWISE)
        shapes = collections.Counter(self.types[own.results[0]].shape for own in elementwise)
        return next((shape for shape, _ in shapes.most_common() if shape), ())

    def fits(self, operation: Operation, shape: tuple[int, ...]) -> bool:
        """Whether a table of this shape can hold it."""
        kinds = [self.types[value] for value in (*operation.results, *operation.operands)]
        if operation.primitive.name == "broadcast_in_dim":
            return kinds[0].shape == shape and not kinds[1].shape and _is_number(kinds[0])
        return operation.primitive.name in ELEMENTWISE and all(
            kind.shape in (shape, ()) and _is_number(kind) for kind in kinds
        )

    def stretches(self, shape: tuple[int, ...]) -> list[list[Operation]]:
        """In an order that keeps the odd ones, which fit a table, long, and their results few."""
        fitting = [self.fits(operation, shape) for operation in self.operations]
        ready: dict[int, int] = {}
        turns: list[int] = []
        for operation, fits in zip(self.operations, fitting, strict=True):
            turn: int = max((ready.get(value, 0) for value in operation.operands), default=0)
            turns.append(turn + (turn + fits) % 2)
            ready |= dict.fromkeys(operation.results, turns[-1])
        # What fits is then put off until it is needed, so that it is not carried between tables.
        needed = dict.fromkeys(self.results, last := max(turns, default=0))
        stretches: list[list[Operation]] = [[] for _ in range(last + 1)]
        for operation, fits, turn in reversed([*zip(self.operations, fitting, turns, strict=True)]):
            if not (uses := [needed[value] for value in operation.results if value in needed]):
                continue
            turn = min(uses) - (1 - min(uses) % 2) if fits else turn
            stretches[turn].append(operation)
            needed |= {value: min(turn, needed.get(value, turn)) for value in operation.operands}
        return [own[::-1] for own in stretches]


def _is_number(kind: ShapedArray) -> bool:
    return isinstance(kind.dtype, np.dtype) and kind.dtype.kind in "biuf"


def _with_tables(param: object, kernel: Kernel) -> object:
    """The body of a loop or a branch is a program of its own."""
    if type(param) is tuple:
        return tuple(_with_tables(own, kernel) for own in param)
    if not isinstance(param, ClosedJaxpr) or length(param.jaxpr) < _SHORTEST:
        return param
    return jax.make_jaxpr(functools.partial(from_tables, param, kernel))(*param.in_avals)


def from_tables(program: ClosedJaxpr, kernel: Kernel, *arguments: Array) -> list[AnyArray]:
    """The results of `program`, which must have no effects, and is not differentiated later."""
    flat = _Flat(program, arguments)
    values, shape = flat.values, flat.usual_shape()
    stretches = flat.stretches(shape)
    last_turn = {v: turn for turn, own in enumerate(stretches) for o in own for v in o.operands}
    last_turn |= dict.fromkeys(flat.results, len(stretches))
    for turn, operations in enumerate(stretches):
        if turn % 2 and len(operations) >= _SHORTEST:
            wanted = {v for own in operations for v in own.results if last_turn.get(v, 0) > turn}
            values |= Table(operations, wanted, shape, flat.types, flat.numbers).run(values, kernel)
            continue
        for primitive, params, operands, results in operations:
            changed = {name: _with_tables(param, kernel) for name, param in params}
            made = primitive.bind(*(values[value] for value in operands), **changed)
            values.update(zip(results, made if primitive.multiple_results else [made], strict=True))
    return [values[value] for value in flat.results]
