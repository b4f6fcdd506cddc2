"""The time loop: any number of steps, differentiable in both modes in bounded memory.

The number of steps depends on the sampled jumps, so under `jit` no `scan` length fits all rates.
`lax.while_loop` has no reverse mode, and a `custom_vjp` would lose the forward one. So the loop's
derivative is a linear primitive: evaluated, it runs forward; transposed, it runs backward from a
fixed number of checkpoints.

A GPU stops for the host at each test of a loop of unknown length. There a pass is a chunk of steps
of known length, and checkpoints hold the starts of chunks.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from jaxepi.backend.cpu_kernels import noting_batches, one_kernel, unless_alike
from jaxepi.backend.slots import read, write

State = TypeVar("State")
Constants = TypeVar("Constants")
Leaves: TypeAlias = list[Array]
Leaf = TypeVar("Leaf")
# The slot of the latest checkpoint, the step that each slot holds, and the saved states.
_Stack: TypeAlias = tuple[Array, Array, Leaves]
# Between a list of known values and one of tangents, and a list of tangents.
_LinearMap: TypeAlias = Callable[[Leaves, Leaves], Leaves]
# The steps in one pass of a chunk's own loop, which share its counter and their kernels.
# Twice as many take XLA minutes to compile.
_UNROLL = 4


def loop(
    running: Callable[[State], Array],
    step: Callable[[Constants, State], State],
    constants: Constants,
    state: State,
    *,
    checkpoints: int,
    lanes: int | None,
    chunk: tuple[int, ...] = (),
    unrolls: bool = False,
    widen: Callable[[Constants], Constants],
) -> State:
    """Apply `step` while any entry of `running(state)` is true.

    `step` takes every array that it needs from its arguments, and leaves finished entries of the
    state as they are, because under `vmap` the loop goes on until all have finished.

    `widen` may broadcast constants to shapes that `step` also accepts. A backward pass then adds
    up their derivatives elementwise, and sums them once at the end instead of at every step.

    With `lanes`, derivatives are compiled by `one_kernel`. A pass takes the product of `chunk` in
    steps. It is undone level by level, which keeps their sum in states. If it `unrolls`, several
    steps share their kernels, which suits only a short step: the time to compile grows fast.
    """
    constant_leaves, constant_tree = jax.tree.flatten(constants)
    state_leaves, state_tree = jax.tree.flatten(state)

    def flat_step(constants: Leaves, state: Leaves) -> Leaves:
        result = step(constant_tree.unflatten(constants), state_tree.unflatten(state))
        return jax.tree.leaves(result)

    def flat_running(state: Leaves) -> Array:
        return eqxi.unvmap_any(jnp.any(running(state_tree.unflatten(state))))

    def flat_widen(constants: Leaves) -> Leaves:
        return jax.tree.leaves(widen(constant_tree.unflatten(constants)))

    # One trace of the step serves the loop and its derivatives.
    traced = jax.jit(flat_step, inline=True)
    spec = _Loop(flat_running, traced, flat_widen, checkpoints, lanes, chunk, unrolls)
    return state_tree.unflatten(_run(spec, constant_leaves, state_leaves)[0])


@dataclasses.dataclass(frozen=True)
class _Loop:
    running: Callable[[Leaves], Array]
    step: Callable[[Leaves, Leaves], Leaves]
    widen: Callable[[Leaves], Leaves]
    checkpoints: int
    lanes: int | None
    chunk: tuple[int, ...]
    unrolls: bool

    def kernel(self, function: Callable[..., Leaf]) -> Callable[..., Leaf]:
        return one_kernel(function, self.lanes is not None, self.lanes)

    def advance(self, constants: Leaves, state: Leaves, level: int = 0) -> Leaves:
        """One pass, or the part of it that this level of the chunk repeats."""
        if (steps := math.prod(self.chunk[level:])) == 1:
            return self.step(constants, state)

        def step(state: Leaves, _: None) -> tuple[Leaves, None]:
            return self.step(constants, state), None

        unroll = min(steps, _UNROLL) if self.unrolls else 1
        with jax.named_scope(f"chunk_of_{steps}"):  # By which a profile or a count finds it.
            return lax.scan(step, state, length=steps, unroll=unroll)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _run(spec: _Loop, constants: Leaves, state: Leaves) -> tuple[Leaves, Array]:
    return lax.while_loop(
        lambda carry: spec.running(carry[0]),
        lambda carry: (spec.advance(constants, carry[0]), carry[1] + 1),
        (state, jnp.int32(0)),
    )


def _floats(leaves: Sequence[PyTree]) -> list[int]:
    return [i for i, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jnp.floating)]


def _take(leaves: Sequence[Leaf], positions: Sequence[int]) -> list[Leaf]:
    return [leaves[position] for position in positions]


def _put(leaves: Sequence[Leaf], positions: Sequence[int], values: Sequence[Leaf]) -> list[Leaf]:
    replaced = dict(zip(positions, values, strict=True))
    return [replaced.get(position, leaf) for position, leaf in enumerate(leaves)]


def _reached(step: Jaxpr, varied: Sequence[int], seeds: Sequence[int]) -> list[int]:
    """The entries of the state that a derivative can reach. The clock's, for one, mostly cannot."""
    first = len(step.invars) - len(step.outvars)
    reached = set(seeds)
    while True:
        live = {id(step.invars[i]) for i in (*varied, *(first + i for i in reached))}
        for equation in step.eqns:
            if equation.primitive.name != "stop_gradient" and live & set(map(id, equation.invars)):
                results = equation.outvars
                live.update(id(results[i]) for i in _floats([result.aval for result in results]))
        touched = {i for i, result in enumerate(step.outvars) if id(result) in live}
        if touched <= reached:
            return sorted(reached)
        reached |= touched


@functools.partial(_run.defjvp, symbolic_zeros=True)
def _run_jvp(
    spec: _Loop, primals: tuple[Leaves, Leaves], tangents: tuple[Leaves, Leaves]
) -> tuple[tuple[Leaves, Array], PyTree]:
    constants, state = primals
    result, steps = spec.kernel(functools.partial(_run, spec))(constants, state)
    varied = [i for i in _floats(constants) if not isinstance(tangents[0][i], SymbolicZero)]
    seeds = [i for i in _floats(state) if not isinstance(tangents[1][i], SymbolicZero)]
    moving = _reached(jax.make_jaxpr(spec.step)(constants, state).jaxpr, varied, seeds)
    zeros = [zero_from_primal(leaf, symbolic_zeros=True) for leaf in (*result, steps)]
    if not moving:
        return (result, steps), (zeros[:-1], zeros[-1])
    inputs = _take(tangents[0], varied) + [
        jnp.zeros_like(state[i]) if isinstance(tangents[1][i], SymbolicZero) else tangents[1][i]
        for i in moving
    ]
    derivative = _Derivative(spec, len(constants), tuple(varied), tuple(moving))
    outputs = _linear.bind(
        steps,
        *constants,
        *state,
        *inputs,
        forward=spec.kernel(derivative.forward),
        backward=spec.kernel(derivative.backward),
        known=1 + len(constants) + len(state),
        results=len(moving),
    )
    return (result, steps), (_put(zeros[:-1], moving, outputs), zeros[-1])


@dataclasses.dataclass(frozen=True)
class _Derivative:
    """The loop's Jacobian, from the `varied` constants and the `moving` state to that state."""

    spec: _Loop
    constants: int
    varied: tuple[int, ...]
    moving: tuple[int, ...]

    def _unpack(self, known: Leaves) -> tuple[Array, Leaves, Leaves]:
        steps, *rest = known
        return eqxi.unvmap_max(steps), rest[: self.constants], rest[self.constants :]

    def _smooth(
        self, constants: Leaves, state: Leaves
    ) -> tuple[Callable[[Leaves, Leaves], tuple[Leaves, Leaves]], tuple[Leaves, Leaves]]:
        """One step as a function of what is differentiated, and the point where it is taken."""

        def step(varied: Leaves, moving: Leaves) -> tuple[Leaves, Leaves]:
            result = self.spec.step(
                _put(constants, self.varied, varied), _put(state, self.moving, moving)
            )
            return _take(result, self.moving), result

        return step, (_take(constants, self.varied), _take(state, self.moving))

    def forward(self, known: Leaves, tangents: Leaves) -> Leaves:
        steps, constants, start = self._unpack(known)
        fixed = tangents[: len(self.varied)]

        def body(_: Array, carry: tuple[Leaves, Leaves]) -> tuple[Leaves, Leaves]:
            step, point = self._smooth(constants, carry[0])
            _, tangent, state = jax.jvp(step, point, (fixed, carry[1]), has_aux=True)
            return state, tangent

        def whole_pass(_: Array, carry: tuple[Leaves, Leaves]) -> tuple[Leaves, Leaves]:
            return lax.fori_loop(0, math.prod(self.spec.chunk), body, carry)

        each = whole_pass if self.spec.chunk else body
        return lax.fori_loop(jnp.int32(0), steps, each, (start, tangents[len(fixed) :]))[1]

    def backward(self, known: Leaves, cotangents: Leaves) -> Leaves:
        """Undo the steps one by one, each from a state recomputed from the latest checkpoint."""
        steps, constants, start = self._unpack(known)

        def widened(varied: Leaves) -> Leaves:
            return _take(self.spec.widen(_put(constants, self.varied, varied)), self.varied)

        def body(
            carry: tuple[Array, _Stack, Leaves, Leaves],
        ) -> tuple[Array, _Stack, Leaves, Leaves]:
            left, stack, varied, moving = carry
            state, stack = self._recall(constants, stack, left - 1)
            wide = _put(constants, self.varied, widened(_take(constants, self.varied)))
            return left - 1, stack, *self._undo(constants, wide, state, (varied, moving))

        slots = self.spec.checkpoints + 1
        saved = [jnp.broadcast_to(leaf, (slots, *leaf.shape)) for leaf in start]
        stack = (jnp.int32(0), jnp.zeros(slots, jnp.int32), saved)
        wide, narrow = jax.vjp(widened, _take(constants, self.varied))
        zeros = list(map(jnp.zeros_like, wide))
        *_, varied, moving = lax.while_loop(
            lambda carry: carry[0] > 0, body, (steps, stack, zeros, cotangents)
        )
        return narrow(varied)[0] + moving

    def _undo(
        self,
        constants: Leaves,
        wide: Leaves,
        state: Leaves,
        cotangents: tuple[Leaves, Leaves],
        level: int = 0,
    ) -> tuple[Leaves, Leaves]:
        """The cotangents of the constants and the state, before the pass that starts at `state`."""
        if level == len(self.spec.chunk):
            step, point = self._smooth(wide, state)
            added, moving = jax.vjp(step, *point, has_aux=True)[1](cotangents[1])
            return list(map(jnp.add, cotangents[0], added)), moving

        def onward(state: Leaves, _: None) -> tuple[Leaves, Leaves]:
            return self.spec.advance(constants, state, level + 1), state

        def back(later: tuple[Leaves, Leaves], state: Leaves) -> tuple[tuple[Leaves, Leaves], None]:
            return self._undo(constants, wide, state, later, level + 1), None

        starts = lax.scan(onward, state, length=self.spec.chunk[level])[1]
        return lax.scan(back, cotangents, starts, reverse=True)[0]

    def _recall(self, constants: Leaves, stack: _Stack, wanted: Array) -> tuple[Leaves, _Stack]:
        """The state after `wanted` steps, leaving checkpoints on the way and dropping its own."""

        def next_checkpoint(position: Array, top: Array) -> Array:
            # Store every state if they all fit. Otherwise spread half of the free slots evenly,
            # and keep the rest for the stretches between them.
            free, distance = self.spec.checkpoints - 1 - top, wanted - position
            stride = jnp.where(distance <= free, 1, distance // jnp.maximum(free // 2, 2) + 1)
            return jnp.where(free > 0, position + stride, -1)

        def advance(
            carry: tuple[Leaves, Array, Array, _Stack],
        ) -> tuple[Leaves, Array, Array, _Stack]:
            state, position, target, (top, positions, saved) = carry
            state, position = self.spec.advance(constants, state), position + 1
            saved = [write(*pair, top + 1) for pair in zip(saved, state, strict=True)]
            positions = write(positions, position, top + 1)
            top = top + (position == target)
            target = jnp.where(position == target, next_checkpoint(position, top), target)
            return state, position, target, (top, positions, saved)

        top, positions, saved = stack
        position, *state = (read(buffer, top) for buffer in (positions, *saved))
        state, _, _, (top, positions, saved) = lax.while_loop(
            lambda carry: carry[1] < wanted,
            advance,
            (state, position, next_checkpoint(position, top), stack),
        )
        used = read(positions, top) == wanted
        return state, (top - used, positions, saved)


# A map that is linear in all but its first `known` arguments, with its transpose supplied.
_linear = Primitive("jaxepi_loop_derivative")
_linear.multiple_results = True


def _evaluate(*args: Array, forward: _LinearMap, known: int, **_: object) -> Leaves:
    return forward(list(args[:known]), list(args[known:]))


def _transpose(
    cotangents: Leaves, *args: Array, backward: _LinearMap, known: int, **_: object
) -> list[Array | None]:
    results = backward(list(args[:known]), list(map(ad.instantiate_zeros, cotangents)))
    pairs = zip(args[known:], results, strict=True)
    return [None] * known + [result if ad.is_undefined_primal(a) else None for a, result in pairs]


def _differentiate(
    primals: Leaves, tangents: Leaves, *, forward: _LinearMap, known: int, **_: object
) -> tuple[Leaves, Leaves]:
    evaluate = functools.partial(_evaluate, forward=forward, known=known)
    return jax.jvp(evaluate, tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


def _batch(
    args: Leaves,
    axes: Sequence[int | None],
    *,
    forward: _LinearMap,
    backward: _LinearMap,
    known: int,
    results: int,
) -> tuple[Leaves, list[int | None]]:
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)
    linear = [batching.bdim_at_front(a, axis, size) for a, axis in zip(args, axes, strict=True)]
    mapped = functools.partial(jax.vmap, in_axes=(list(axes[:known]), 0))
    outputs = _linear.bind(
        *args[:known],
        *linear[known:],
        forward=mapped(forward),
        backward=mapped(backward),
        known=known,
        results=results,
    )
    differs: list[bool] = []
    noting = noting_batches(functools.partial(_evaluate, forward=forward, known=known), differs)
    jax.eval_shape(jax.vmap(noting, tuple(axes)), *args)
    return unless_alike(outputs, differs)


_linear.def_impl(_evaluate)
_linear.def_abstract_eval(lambda *avals, results, **_: avals[-results:])
mlir.register_lowering(_linear, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_transposes[_linear] = _transpose
ad.primitive_jvps[_linear] = _differentiate
batching.primitive_batchers[_linear] = _batch
