import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxepi.backend.random_streams import Purpose, streams
from jaxepi.numerics.count_sampling import binomial, poisson_trials
from jaxepi.numerics.whole_numbers import Whole

ROWS, PATHS = 2**14, 128
# Bins reach to a chance of 1e-5 on either side, which leaves 20 draws beyond.
LEVELS = stats.norm.cdf(np.linspace(-4.26, 4.26, 41))


@jax.jit
def _drawn(trials, chance, complement):
    own = streams(jax.random.key(1), jnp.arange(PATHS, dtype=jnp.uint32), {Purpose.COUNT: 2})
    own = own[Purpose.COUNT].fresh(0).branches(np.arange(ROWS)[:, None])
    given = jax.tree.map(lambda x: jnp.full((ROWS, PATHS), x), (trials, chance, complement))
    return binomial(own, *given)


def draws(trials, chance, dtype):
    parts = _drawn(trials, dtype(chance), dtype(1 - chance))
    return sum(np.asarray(part, float).ravel() for part in parts if part is not None)


def whole(number, dtype):
    value = dtype(number)
    return Whole(value, dtype(number - float(value)) if dtype is np.float32 else None)


def assert_follows(sample, law):
    edges = np.unique(law.ppf(LEVELS))
    edges = edges[law.sf(edges) > 5e-6]
    expected = len(sample) * np.diff([0, *law.cdf(edges), 1])
    seen = np.bincount(np.searchsorted(edges, sample), minlength=len(expected))
    assert stats.chisquare(seen, expected).pvalue > 1e-4
    # Each tail by itself, and nothing that so few draws could not reach.
    assert np.all(np.abs(seen - expected)[[0, -1]] < 4.5 * np.sqrt(expected[[0, -1]]))
    assert min(law.cdf(sample.min()), law.sf(sample.max() - 1)) > 1e-3 / len(sample)


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("trials", "chance"),
    [
        (1, 0.3),
        (20, 0.5),
        (1000, 0.00999),
        (1000, 0.01001),
        (10**10, 1e-14),
        (10**10 + 1, 1 - 2.0**-31),
        (10**7, 0.875),
        (10**10, 0.375),
    ],
)
@pytest.mark.long
def test_binomial_draws_follow_the_law_into_both_tails(trials, chance, dtype):
    sample = draws(whole(trials, dtype), chance, dtype)
    assert_follows(sample, stats.binom(trials, chance))
    if trials * chance * (1 - chance) > 100:  # Float32 alone would give only even counts.
        assert abs((sample % 2).mean() - 0.5) < 2 / len(sample) ** 0.5


@pytest.mark.parametrize("mean", [1e-3, 9.9, 10.1, 1e9])
def test_poisson_draws_follow_the_law_into_both_tails(mean):
    trials, chance = poisson_trials(np.float64(mean))
    assert_follows(draws(whole(trials.value, np.float64), chance, np.float64), stats.poisson(mean))


@pytest.mark.parametrize(("trials", "chance", "count"), [(0, 0.4, 0), (77, 0, 0), (77, 1, 77)])
def test_a_certain_draw_is_certain(trials, chance, count):
    assert np.all(draws(whole(trials, np.float64), chance, np.float64) == count)


def test_float32_sums_of_whole_numbers_are_exact():
    numbers = np.random.default_rng(0).integers(0, 10**10, (500, 3))
    value = numbers.astype(np.float32)
    pair = Whole(value, (numbers - value.astype(int)).astype(np.float32))
    found = jax.jit(lambda pair: pair.minus(pair.summed([0])))(pair)
    assert np.array_equal(sum(np.asarray(part, int) for part in found), numbers - numbers.sum(0))
