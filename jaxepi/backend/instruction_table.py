"""Running a very long elementwise program from a table, so that little of it is compiled.

A model with hundreds of compartments written out repeats a few formulas thousands of times, and
XLA would compile each copy. Here each formula is compiled once, as a branch of a loop. A row of a
table names the branch, the registers that it reads and the one that it writes. A register holds the
bits of one value on every path of a block.
"""

import collections
import functools
import math
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jaxtyping import Array, Int, UInt

from jaxepi.backend import slots
from jaxepi.backend.types import AnyArray

# The most registers that a formula reads, and the most operations in it.
_OPERANDS, _SIZE = 8, 48
# A number that is used this often is part of the formulas, and a rarer one takes a register.
_COMMON = 32
FENCE = "jaxepi_fence"
# In a register a single number is already on every path.
_IDENTITIES = frozenset({FENCE, "broadcast_in_dim", "copy", "stop_gradient"})
# Compiles a function into one routine.
Kernel: TypeAlias = Callable[[Callable[..., Array]], Callable[..., Array]]


class Operation(NamedTuple):
    """Values are known by their numbers."""

    primitive: Primitive
    params: tuple[tuple[str, Hashable], ...]
    operands: tuple[int, ...]
    results: tuple[int, ...]


class _Read(NamedTuple):
    """The register at this place in a row."""

    place: int
    dtype: np.dtype


class _Formula(NamedTuple):
    primitive: Primitive
    params: tuple[tuple[str, Hashable], ...]
    # A whole number stands for a value: at first any, and in a branch a common number.
    operands: tuple["_Formula | _Read | int", ...]


def _formulas(
    operations: Sequence[Operation], wanted: Collection[int], common: Collection[int]
) -> dict[int, _Formula]:
    """One for each value that is stored. A value with a single use joins the formula of that."""
    uses = collections.Counter(value for own in operations for value in own.operands)
    formulas: dict[int, _Formula] = {}
    extents: dict[int, tuple[set[int], int]] = {}
    for primitive, params, operands, (result,) in operations:
        read, size, parts = {value for value in operands if value not in common}, 1, []
        for value in operands:
            part = formulas.get(value)
            if part and uses[value] == 1 and value not in wanted and part.primitive.name != FENCE:
                both, total = read - {value} | extents[value][0], size + extents[value][1]
                if len(both) <= _OPERANDS and total <= _SIZE:
                    read, size, value = both, total, formulas.pop(value)
            parts.append(value)
        formulas[result], extents[result] = _Formula(primitive, params, tuple(parts)), (read, size)
    return formulas


def _bits(value: AnyArray, word: np.dtype) -> UInt[Array, "..."]:
    if value.dtype != bool:
        value = lax.bitcast_convert_type(value, np.dtype(f"u{value.dtype.itemsize}"))
    return jnp.asarray(value).astype(word)


def _from_bits(bits: UInt[Array, "..."], dtype: np.dtype) -> Array:
    if dtype == np.bool_:
        return bits != 0
    return lax.bitcast_convert_type(bits.astype(f"u{dtype.itemsize}"), dtype)


class Table:
    """Elementwise `operations` on single numbers and arrays of one `shape`.

    `types` describes every value, and `numbers` holds those that are written in the program.
    """

    def __init__(
        self,
        operations: Sequence[Operation],
        wanted: Collection[int],
        shape: tuple[int, ...],
        types: Sequence[ShapedArray],
        numbers: Mapping[int, np.ndarray],
    ) -> None:
        uses = collections.Counter(value for own in operations for value in own.operands)
        self.common = {value: own for value, own in numbers.items() if uses[value] >= _COMMON}
        self.shape, self.types = shape, types
        self.branches: dict[_Formula | _Read | int, int] = {}
        steps = []
        for result, formula in _formulas(operations, wanted, self.common).items():
            places: dict[int, int] = {}
            branch = self.branches.setdefault(self._placed(formula, places), len(self.branches))
            steps.append((branch, result, list(places)))
        made = {result for _, result, _ in steps}
        given = dict.fromkeys(value for *_, read in steps for value in read if value not in made)
        # Inputs of one type are put into their registers together.
        self.inputs: dict[tuple, list[int]] = collections.defaultdict(list)
        for value in given:
            self.inputs[types[value].shape, types[value].dtype].append(value)
        self.registers = {
            v: k for k, v in enumerate(v for own in self.inputs.values() for v in own)
        }
        self.rows, self.wanted = self._rows(steps, wanted), sorted(made.intersection(wanted))
        self.word = np.dtype(f"u{max(types[v].dtype.itemsize for v in (*uses, *made))}")

    def _placed(
        self, part: _Formula | _Read | int, places: dict[int, int]
    ) -> _Formula | _Read | int:
        """With the values that it reads replaced by their places, in the order of reading."""
        if isinstance(part, _Formula):
            operands = tuple(self._placed(own, places) for own in part.operands)
            is_identity = part.primitive.name in _IDENTITIES
            return operands[0] if is_identity else part._replace(operands=operands)
        if isinstance(part, _Read) or part in self.common:
            return part
        return _Read(places.setdefault(part, len(places)), self.types[part].dtype)

    def _rows(
        self, steps: Sequence[tuple[int, int, list[int]]], wanted: Collection[int]
    ) -> Int[np.ndarray, "steps columns"]:
        """A register is used again once its value has been read for the last time."""
        last_read = {value: k for k, (*_, read) in enumerate(steps) for value in read}
        rows, free = np.zeros((len(steps), 2 + _OPERANDS), np.int32), []
        count = len(self.registers)
        for k, (branch, result, read) in enumerate(steps):
            free += [self.registers[v] for v in read if last_read[v] == k and v not in wanted]
            self.registers[result], count = (free.pop(), count) if free else (count, count + 1)
            rows[k, : 2 + len(read)] = branch, *(self.registers[v] for v in (result, *read))
        return rows

    def _branch(self, formula: _Formula | _Read | int, file: Array, row: Array) -> Array:
        def value(part: _Formula | _Read | int) -> Array:
            if isinstance(part, _Formula):
                return part.primitive.bind(*map(value, part.operands), **dict(part.params))
            if isinstance(part, _Read):
                return _from_bits(slots.read(file, row[2 + part.place]), part.dtype)
            return jnp.full(file.shape[1], self.common[part])

        return _bits(value(formula), self.word)

    def run(self, values: Mapping[int, AnyArray], kernel: Kernel) -> dict[int, Array]:
        """The wanted values, from those that the operations read."""
        branches = [functools.partial(self._branch, formula) for formula in self.branches]

        def follow(file: Array, rows: Array) -> Array:
            def step(k: Array, file: Array) -> Array:
                row = slots.read(rows, k)
                return slots.write(file, lax.switch(row[0], branches, file, row), row[1])

            return lax.fori_loop(np.int32(0), np.int32(len(rows)), step, file)

        lanes, parts = math.prod(self.shape), []
        for (shape, _), own in self.inputs.items():
            bits = _bits(jnp.stack([values[value] for value in own]), self.word)
            bits = bits.reshape(len(own), *(shape or [1] * len(self.shape)))
            parts.append(jnp.broadcast_to(bits, (len(own), *self.shape)).reshape(-1, lanes))
        spare = max(self.registers.values()) + 1 - sum(map(len, parts))
        file = jnp.concatenate([*parts, jnp.zeros((spare, lanes), self.word)])
        file = kernel(follow)(file, jnp.asarray(self.rows))

        def result(value: int) -> Array:
            kind, bits = self.types[value], lax.index_in_dim(file, self.registers[value], 0, False)
            return _from_bits(bits.reshape(kind.shape) if kind.shape else bits[0], kind.dtype)

        return {value: result(value) for value in self.wanted}
