import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxepi.backend import random_streams
from jaxepi.backend.random_streams import Gaussian, Purpose


@jax.jit
def draw(key, paths, steps):
    """Axes: steps, compartments, paths."""
    source = Gaussian(
        *random_streams.streams(key, paths, {Purpose.RADIUS: 2, Purpose.ANGLE: 2}).values()
    )
    return jax.vmap(source.draw)(steps).reshape(len(steps), 4, -1)


def normals(seed=0, paths=2048, steps=2048, first=0):
    numbers = np.arange(paths, dtype=np.uint32), first + np.arange(steps, dtype=np.uint32)
    return np.asarray(draw(jax.random.key(seed), *numbers), float)


@pytest.fixture(scope="module")
def sample():
    return normals()


def test_threefry_is_the_published_one():
    key, counts = jnp.array([123, 456], jnp.uint32), jnp.arange(10, dtype=jnp.uint32)
    ours = jnp.concatenate(random_streams.threefry(key, counts[:5], counts[5:]))
    np.testing.assert_array_equal(ours, threefry_2x32(key, counts))


def test_draws_are_standard_normal(sample):
    edges = stats.norm.ppf(np.linspace(0, 1, 1001))
    assert stats.chisquare(np.histogram(sample, edges)[0]).pvalue > 1e-4
    assert abs(sample.var() - 1) < 4 * np.sqrt(2 / sample.size)
    assert abs(np.mean(np.square(sample * sample)) - 3) < 4 * np.sqrt(96 / sample.size)


@pytest.mark.parametrize("level", [3, 4, 4.5, 5])
def test_both_tails_have_their_mass(sample, level):
    law = stats.poisson(sample.size * stats.norm.sf(level))
    for count in (np.count_nonzero(sample > level), np.count_nonzero(sample < -level)):
        assert law.ppf(1e-4) <= count <= law.isf(1e-4)


@pytest.mark.parametrize(
    ("axis", "lag"), [(0, 1), (0, 2), (0, 256), (1, 1), (1, 2), (2, 1), (2, 64)]
)
def test_steps_compartments_and_paths_are_independent(sample, axis, lag):
    along = np.moveaxis(sample[:768], axis, 0)
    left, right = along[:-lag].ravel(), along[lag:].ravel()
    for a, b in [(left, right), (left * left - 1, right * right - 1)]:
        assert abs(a @ b) / (a.std() * b.std() * np.sqrt(a.size)) < 4
    cells = [(stats.norm.cdf(side[:500_000]) * 16).astype(int) for side in (left, right)]
    assert stats.chisquare(np.bincount(16 * cells[0] + cells[1])).pvalue > 1e-4


@pytest.mark.parametrize("axis", [0, 2])
def test_sums_along_a_path_or_across_paths_are_normal(sample, axis):
    sums = sample.sum(axis=axis).ravel() / np.sqrt(sample.shape[axis])
    assert stats.kstest(sums, "norm").pvalue > 1e-4


def test_neighbouring_seeds_and_late_steps_give_fresh_draws(sample):
    for other in (normals(seed=1), normals(first=2**31)):
        assert abs(np.vdot(sample, other)) / np.sqrt(sample.size) < 4


def words(counts, paths=8):
    """Axes: paths, counts."""
    numbers = np.arange(paths, dtype=np.uint32)
    stream = random_streams.streams(jax.random.key(3), numbers, {Purpose.WAIT: 1})[Purpose.WAIT]
    return stream, np.asarray(stream.bits(counts.astype(np.uint32)[:, None])).T


def test_the_first_million_draws_are_those_of_plain_triple32():
    counts = np.array([0, 1, 77, 2**20 - 1])
    stream, drawn = words(counts, paths=1)
    for count, word in zip(counts.tolist(), drawn[0], strict=True):
        x = (stream.offset.item() + count * stream.increment.item()) % 2**32
        for shift, multiplier in ((17, 0xED5AD4BB), (11, 0xAC4C1B51), (15, 0x31848BAB)):
            x = (x ^ x >> shift) * multiplier % 2**32
        assert word == x ^ x >> 14


@pytest.mark.parametrize("stride", [4093, 4096, 8192])
def test_a_long_stream_repeats_words_as_often_as_chance_does(stride):
    # Drawing without replacement, which has too little variance, would never repeat one.
    count = 2**19
    _, drawn = words(stride * np.arange(count))
    repeats = np.count_nonzero(np.diff(np.sort(drawn, axis=1), axis=1) == 0)
    law = stats.poisson(len(drawn) * count * (count - 1) / 2 / 2**32)
    assert law.ppf(1e-4) <= repeats <= law.isf(1e-4)
