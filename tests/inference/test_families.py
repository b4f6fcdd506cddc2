import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from jaxepi.inference.likelihood.particles import systematic
from jaxepi.inference.observations.families import Prediction, draw, draw_now, log_density

density = jax.jit(
    lambda family, y, m, s: log_density(family, y, Prediction(m, None, s)), static_argnums=0
)
resample = jax.jit(systematic)
FAMILIES = ["poisson", "negative_binomial", "normal", "lognormal"]


def law(family, mean, spread):
    return {
        "poisson": stats.poisson(mean),
        "negative_binomial": stats.nbinom(spread, spread / (spread + mean)),
        "normal": stats.norm(mean, spread),
        "lognormal": stats.lognorm(spread, scale=mean),
    }[family]


def reference(family, value, mean, spread):
    frozen = law(family, mean, spread)
    return frozen.logpmf(value) if hasattr(frozen, "pmf") else frozen.logpdf(value)


@pytest.mark.parametrize("family", FAMILIES)
def test_densities_agree_with_scipy(family):
    grid = np.meshgrid([0, 1, 5, 11, 12, 300, 9e4], [1e-4, 0.7, 12, 1e5], [0.05, 1, 11.9, 4000])
    np.testing.assert_allclose(
        density(family, *grid), reference(family, *grid), rtol=1e-8, atol=1e-8
    )


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_large_counts_keep_their_digits_in_float32(family):
    point = np.float32([50_000, 50_300, 1e6])
    expected = reference(family, *point.astype(float))
    assert float(density(family, *point)) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_a_mean_of_zero_has_a_finite_derivative(family):
    both = jax.value_and_grad(lambda mean, y: density(family, y, mean, 3.0))
    assert both(0.0, 0.0) == pytest.approx((0, -1))
    assert both(0.0, 5.0) == (-np.inf, 0)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_draws_have_the_mean_and_variance_of_their_law(family):
    count, spread = 20_000, 0.3 if "normal" in family else 6.0
    means = np.repeat([[3.5], [3e7]], count, axis=1)
    compiled = jax.jit(draw, static_argnums=0)(family, jax.random.key(0), means, spread)
    for rows in (compiled, draw_now(family, np.random.default_rng(0), means, np.array(spread))):
        for row, mean in zip(np.asarray(rows), means[:, 0], strict=True):
            centre, variance, kurtosis = law(family, mean, spread).stats("mvk")
            assert abs(row.mean() - centre) < 4 * np.sqrt(variance / count)
            assert abs(row.var() / variance - 1) < 4 * np.sqrt((kurtosis + 2) / count)


def test_the_binomial_agrees_with_scipy_at_its_ends_too():
    y, size, p = np.meshgrid([0, 1, 5, 12, 300], [0, 1, 5, 300, 9e4], [0, 1e-6, 0.3, 0.999, 1])
    found = density("binomial", y * 1.0, p * size, size)
    np.testing.assert_allclose(found, stats.binom.logpmf(y, size, p), rtol=1e-8, atol=1e-8)
    large = np.float32([3000, 3100, 5e7])
    expected = stats.binom.logpmf(3000, 5e7, 3100 / 5e7)
    assert float(density("binomial", *large)) == pytest.approx(expected, abs=0.01)


def test_the_rounded_normal_is_the_integral_of_the_normal_over_a_unit():
    def integral(y, mean, scale):
        if y == 0:
            return stats.norm.logcdf(0.5, mean, scale)
        top = stats.norm.logpdf(np.clip(mean, y - 0.5, y + 0.5), mean, scale)
        relative = lambda x: np.exp(stats.norm.logpdf(x, mean, scale) - top)  # noqa: E731
        return top + np.log(integrate.quad(relative, y - 0.5, y + 0.5)[0])

    grid = np.meshgrid([0.0, 1, 40], [-2, 0.7, 38], [0.3, 3, 11, 1e6])
    expected = np.vectorize(integral)(*grid)
    np.testing.assert_allclose(density("rounded_normal", *grid), expected, rtol=1e-8, atol=1e-8)
    single = density("rounded_normal", *np.float32(grid))
    np.testing.assert_allclose(single, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("family", "smooth", "edges"),
    [
        ("binomial", [[3, 2.5, 9.5], [0, 2, 7]], [[0, 0, 0], [4, 0, 0], [5, 5, 5], [0, 0, 1e-200]]),
        ("rounded_normal", [[0, 2, 1], [40, 2, 1], [3, 3, 50]], [[0, 0, 0], [9, 0, 1e-18]]),
    ],
)
def test_derivatives_match_differences_and_are_finite_at_the_edges(family, smooth, edges):
    slopes = jax.jit(jax.vmap(jax.grad(lambda point: density(family, *point))))
    found = slopes(np.array(smooth + edges, float))[:, 1:]
    assert np.isfinite(found).all()
    for point, slope in zip(np.array(smooth, float), found, strict=False):
        ends = np.array(
            [[density(family, *(point + s * h)) for s in (-1, 1)] for h in 1e-5 * np.eye(3)[1:]]
        )
        np.testing.assert_allclose(slope, np.diff(ends)[:, 0] / 2e-5, rtol=1e-5, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "spread"), [("binomial", 6.0), ("rounded_normal", 2.0)])
def test_whole_draws_follow_their_density(family, spread):
    count, values = 20_000, np.arange(7.0)
    means, spread = np.full(count, 1.5), np.array(spread)
    chances = np.exp(density(family, values, means[:7], spread))
    compiled = jax.jit(draw, static_argnums=0)(family, jax.random.key(0), means, spread)
    for drawn in (compiled, draw_now(family, np.random.default_rng(0), means, spread)):
        shares = np.mean(np.asarray(drawn)[:, None] == values, axis=0)
        assert np.all(np.abs(shares - chances) < 4 * np.sqrt(chances / count))


@given(
    st.lists(st.just(0.0) | st.floats(1e-3, 1), min_size=9, max_size=9).filter(any),
    st.floats(1e-6, 1 - 1e-6),
)
def test_resampling_gives_each_particle_its_share_to_within_one(weights, offset):
    copies = np.bincount(resample(jnp.array(weights), offset), minlength=9)
    shares = 9 * np.array(weights) / sum(weights)
    assert len(copies) == 9
    assert np.all(np.abs(copies - shares) < 1)
