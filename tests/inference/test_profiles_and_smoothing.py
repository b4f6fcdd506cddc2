"""Against a Kalman filter: the logarithm of a walking rate, seen with normal errors."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxepi
from jaxepi.inference.search.noisy_profile import adjusted_interval

KEY, FALL = jax.random.key(0), stats.chi2(1).ppf(0.95) / 2
TIMES, WALK, ERROR = np.arange(1.0, 31), 0.1, 0.2
OBSERVE = {"mean": "rho", "family": "lognormal", "scale": ERROR, "start": 0}


def walker():
    return jaxepi.Model(
        initial={"I": 1e-3},
        infected=["I"],
        parameters={"rho": 1.0, "w": WALK},
        flows={"-> I": "0.01 * rho * I", "I ->": "0.02 * I"},
        noise={"rho": {"walk": "w"}},
    )


def seen():
    random = np.random.default_rng(3)
    return np.cumsum(WALK * random.normal(size=30)) + ERROR * random.normal(size=30)


def covariance(walk):
    return walk**2 * np.minimum.outer(TIMES, TIMES)


def ends(profile, lowest, highest):
    top = optimize.minimize_scalar(lambda x: -profile(x), bounds=(lowest, highest)).x
    level = profile(top) - FALL
    return [optimize.brentq(lambda x: profile(x) - level, top, far) for far in (lowest, highest)]


def test_an_exact_profile_is_that_of_a_plain_search():
    times, cases = np.arange(1.0, 6), np.array([7, 3, 4, 1, 1])
    model = jaxepi.Model(
        initial={"I": "a"}, parameters={"a": 10, "k": 0.5}, flows={"I ->": "k * I"}
    )
    fitted = jaxepi.fit(
        model,
        {"time": times, "cases": cases},
        observe={"mean": "I", "family": "poisson", "start": 0},
        estimate=["a", "k"],
        profile="k",
        starts=1,
    )

    def profile(k):
        shape = np.exp(-k * times)
        return stats.poisson(cases.sum() * shape / shape.sum()).logpmf(cases).sum()

    found = fitted.estimates["k"]
    np.testing.assert_allclose([found.lower, found.upper], ends(profile, 1e-3, 3), rtol=0.01)


@pytest.mark.slow
def test_a_noisy_profile_still_covers():
    random, x, covered = np.random.default_rng(0), np.linspace(-4, 4, 17), []
    assert adjusted_interval(x, -(x**2) / 2) == pytest.approx((-1.96, 0, 1.96), abs=0.02)
    for peak in random.normal(size=100):
        lower, _, upper = adjusted_interval(x + peak, -(x**2) / 2 + random.normal(size=17))
        covered.append(lower < 0 < upper)
    assert np.mean(covered) > 0.95 - 3 * (0.95 * 0.05 / 100) ** 0.5


@pytest.mark.slow
def test_the_profile_under_a_filter_is_that_of_the_kalman_filter():
    data = {"time": TIMES, "cases": np.exp(seen())}
    options = {"estimate": ["w"], "profile": ["w"], "key": KEY, "starts": 1, "dt": 1}
    found = jaxepi.fit(walker(), data, observe=OBSERVE, **options).estimates["w"]

    def profile(walk):
        return stats.multivariate_normal(cov=covariance(walk) + ERROR**2 * np.eye(30)).logpdf(
            seen()
        )

    # The pooled filters are off by about 0.1 in height, or a twentieth of the way to an end.
    expected = np.log(ends(profile, 1e-3, 1))
    gaps = np.log([found.lower, found.upper]) - expected
    assert np.abs(gaps).max() < 0.1 * np.ptp(expected)


@pytest.mark.slow
def test_the_smoothed_walk_and_rt_are_those_of_the_kalman_smoother():
    data = {"time": TIMES, "cases": np.exp(seen())}
    fitted = jaxepi.fit(walker(), data, observe=OBSERVE, estimate=[], key=KEY, dt=1)
    gain = covariance(WALK) @ np.linalg.inv(covariance(WALK) + ERROR**2 * np.eye(30))
    sd, smoothed = np.sqrt(np.diag(gain)) * ERROR, fitted.smoothed
    levels = np.array(smoothed.levels)[:, None]
    reached = stats.norm(gain @ seen(), sd).cdf(np.log(smoothed.parameters["rho"]))
    # Each of 128 filters gives at least one independent path.
    assert np.all(np.abs(reached - levels) < 4 * np.sqrt(levels * (1 - levels) / 128))
    np.testing.assert_allclose(smoothed.rt, smoothed.parameters["rho"] / 2, rtol=1e-6)
    assert any("Rt" in axes.get_title() + axes.get_ylabel() for axes in fitted.plot().axes)
