"""`method = "binomial"`: the Euler-multinomial step (Bretó, He, Ionides and King 2009)."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, UInt32

from jaxepi.backend.cpu_kernels import fence
from jaxepi.backend.random_streams import Purpose, Streams
from jaxepi.model.features import Feature
from jaxepi.numerics.count_sampling import binomial, poisson_trials
from jaxepi.numerics.score_mean import score_of
from jaxepi.numerics.whole_numbers import Whole
from jaxepi.solve.clock import Tick
from jaxepi.solve.counts.scheme import SUPPORTED, CountScheme, checked_rates
from jaxepi.solve.drivers.driver import Context, Driver, Step
from jaxepi.solve.equations.flow_field import FlowField
from jaxepi.solve.schemes.scheme import Noise
from jaxepi.solve.state import Sources, State
from jaxepi.solve.whole.channels import ByOption, channels
from jaxepi.solve.whole.people import Transfer, checked, people


class Tally(NamedTuple):
    """Whole steps so far, and the pieces of this one. So a cut leaves later draws as they were."""

    steps: UInt32[Array, "*paths"]
    pieces: UInt32[Array, "*paths"]

    def symbols(self) -> dict[str, Array]:
        return {}


class StepDraws(Driver):
    """Gives each step a random stream of its own."""

    keeps_grid: ClassVar[bool] = True

    def streams(self) -> dict[Purpose, int]:
        return {Purpose.COUNT: 2, Purpose.ROUNDING: 2}

    def start(self, context: Context, state: State) -> State:
        zero = jnp.zeros(state.ledger.fault.shape, context.dtype)
        state = state._replace(score=zero if state.score is None else state.score)
        return state.holding(Tally(state.draws, state.draws))

    def before_step(
        self, context: Context, state: State, step: Step, normals: Array | None
    ) -> tuple[State, Step]:
        steps, pieces = state.get(Tally)
        own = context.sources[Purpose.COUNT].fresh(steps).branches(pieces)
        return state, step._replace(noise=fence(own))

    def after_step(self, context: Context, state: State, step: Step, tick: Tick) -> State:
        (steps, pieces), ends = state.get(Tally), step.cutter == 0
        pieces = jnp.where(ends, 0, pieces + (step.length > 0))
        return state.holding(Tally(steps + (ends & step.running), pieces))

    def close(self, context: Context, state: State, time: Array) -> State:
        return checked(state)

    def resample(self, sources: Sources, copied: State, before: State) -> State:
        return copied.holding(before.get(Tally))


class _Trials(NamedTuple):
    number: Whole
    chance: Array
    complement: Array


class _Sampler:
    """Draws many arrays in one call, and never uses a stream twice."""

    def __init__(self, stream: Streams) -> None:
        self.stream, self.used = stream, 0

    def __call__(self, wanted: Sequence[_Trials]) -> list[Whole]:
        shapes = [own.chance.shape for own in wanted]
        ends = [0, *itertools.accumulate(math.prod(shape[:-1]) for shape in shapes)]
        rows = jax.tree.map(
            lambda *parts: jnp.concatenate([part.reshape(-1, part.shape[-1]) for part in parts]),
            *wanted,
        )
        streams = self.stream.branches(self.used + np.arange(ends[-1])[:, None])
        self.used += ends[-1]
        drawn = binomial(streams, *rows)
        return [
            jax.tree.map(lambda part, a=start, b=end, s=shape: part[a:b].reshape(s), drawn)
            for start, end, shape in zip(ends, ends[1:], shapes, strict=False)
        ]


def _share_out(
    sample: _Sampler, leaving: Sequence[Whole], weights: Sequence[ByOption]
) -> list[Whole]:
    """A multinomial draw for each source, by halving its options again and again."""
    trees: list[list[Array]] = []
    for own in weights:
        spare = 2 ** math.ceil(math.log2(len(own))) - len(own)
        tree = [jnp.pad(own, [(0, spare)] + [(0, 0)] * (own.ndim - 1))]
        while len(tree[-1]) > 1:
            tree.append(jnp.add(*_halves(tree[-1])))
        trees.append(tree)
    shared = list(leaving)
    while active := [k for k, tree in enumerate(trees) if len(tree) > 1]:
        wanted = []
        for k in active:
            both = trees[k].pop()
            chances = (half / jnp.where(both > 0, both, 1) for half in _halves(trees[k][-1]))
            wanted.append(_Trials(shared[k], *chances))
        for k, first in zip(active, sample(wanted), strict=True):
            shared[k] = jax.tree.map(jnp.append, first, shared[k].minus(first))
            shared[k] = jax.tree.map(lambda x, k=k: x.reshape(trees[k][-1].shape), shared[k])
    return shared


def _halves(values: Array) -> tuple[Array, Array]:
    return values[: len(values) // 2], values[len(values) // 2 :]


def _slopes(hazards: ByOption, moved: ByOption, present: Array | None) -> ByOption:
    """Of the log-likelihood of a draw, in each hazard. A birth has nobody `present`."""
    each = moved / jnp.where(hazards > 0, hazards, 1)
    if present is None:
        return each - 1
    total, left = hazards.sum(axis=0), moved.sum(axis=0)
    total = jnp.where(total > 0, total, 1)
    return each + left * (1 / jnp.expm1(total) - 1 / total) - (present - left)


class BinomialScheme(CountScheme):
    supported: ClassVar = SUPPORTED | Feature.BELIEF | Feature.GAMMA | Feature.WALK

    def draw(
        self, field: FlowField, length: Array, state: State, noise: Noise | None
    ) -> tuple[State, list[Transfer]]:
        assert isinstance(noise, Streams)
        if not (ways := channels(field.declaration, field.integrands)):
            return state, []
        state, rates = checked_rates(field, ways, state, length, share=0)
        present, hazards = people(state), fence([own * length for own in rates])
        # Those that draw together: the ways out of one compartment, or one kind of birth.
        sources = dict.fromkeys(way.source for way in ways if way.source is not None)
        together = [[k for k, way in enumerate(ways) if way.source == own] for own in sources]
        together += [[k] for k, way in enumerate(ways) if way.source is None]
        joined = [jnp.concatenate([hazards[k] for k in members]) for members in together]
        fixed, wanted = lax.stop_gradient(joined), []
        for source, own in itertools.zip_longest(sources, fixed):
            total = functools.reduce(jnp.add, own)[None] if len(own) < 8 else own.sum(0)[None]
            if source is None:
                count, chance = poisson_trials(total)
                wanted.append(_Trials(count, chance, 1 - chance))
            else:
                count = jax.tree.map(lambda part: part[None], present[source])
                wanted.append(_Trials(count, -jnp.expm1(-total), jnp.exp(-total)))
        assert state.score is not None
        sample, score, transfers = _Sampler(noise), state.score, []
        shared = _share_out(sample, sample(wanted), fixed)
        for members, own, drawn in zip(together, joined, shared, strict=True):
            source, start = ways[members[0]].source, 0
            count = None if source is None else state.values[source]
            score += score_of(own, _slopes(own, drawn.value[: len(own)], count))
            for k in members:
                part = slice(start, start := start + len(hazards[k]))
                transfers.append(ways[k].transfer(jax.tree.map(lambda x, p=part: x[p], drawn)))
        return state._replace(score=score), transfers
