import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import minimize

import jaxepi
from jaxepi import AccuracyWarning, InputError
from jaxepi.inference.observations.rows import as_rows
from jaxepi.inference.observations.series import read_observe
from jaxepi.inference.observations.stops import timeline
from jaxepi.inference.search.coordinates import coordinates
from jaxepi.io import examples

KEY = jax.random.key(0)


def hessian(function, point, step=1e-3):
    shifts = step * np.eye(len(point))

    def second(a, b):
        ends = [function(point + shift) for shift in (a + b, -a - b, a - b, b - a)]
        return (ends[0] + ends[1] - ends[2] - ends[3]) / (4 * step**2)

    return np.array([[second(a, b) for a in shifts] for b in shifts])


@pytest.fixture(scope="module")
def school():
    scenario = jaxepi.load("boarding-school")
    cases = jaxepi.read_cases(str(examples.FOLDER / "boarding-school.csv"), "in_bed")

    def fit(model=scenario.model, **options):
        return jaxepi.fit(model, cases, observe=scenario.observe, **scenario.fit | options)

    return scenario.model, cases.values["in_bed"], fit


@pytest.mark.slow
def test_intervals_agree_with_the_curvature_of_an_independent_likelihood(school):
    _, counts, fit = school

    def deviance(logs):
        beta, gamma, k = np.exp(logs)

        def slope(_, y):
            return -beta * y[0] * y[1] / 763, (beta * y[0] / 763 - gamma) * y[1]

        mean = solve_ivp(slope, (0, 14), (762, 1), t_eval=np.arange(1, 15), rtol=1e-11).y[1]
        return -stats.nbinom.logpmf(counts, k, k / (k + mean)).sum()

    best, found = np.array([1.72664, 0.54105, 11.974]), fit()
    covariance = np.linalg.inv(hessian(deviance, np.log(best), 1e-2))

    def reach(*slope):
        return 1.96 * np.sqrt(slope @ covariance @ slope)

    for estimate, value, row in zip(found.estimates.values(), best, np.eye(3), strict=True):
        ends = np.log(np.array([estimate.lower, estimate.upper]) / value)
        np.testing.assert_allclose(ends, [-reach(*row), reach(*row)], rtol=0.01)
    assert np.log(found.r0.upper / found.r0.value) == pytest.approx(reach(1, -1, 0), 0.01)
    growth = found.threshold
    assert growth.upper - growth.value == pytest.approx(reach(best[0], -best[1], 0), 0.01)


def test_several_starts_repair_a_guess_that_is_far_off(school):
    model, _, fit = school
    assert fit(model.replace(beta=0.02, gamma=5, k=500)).loglik == pytest.approx(-60.835, abs=0.01)


def test_the_forecast_has_the_quantiles_of_the_observations(school):
    model, _, fit = school
    found = fit(model.replace(beta=1.72664, gamma=0.54105, k=12), estimate=[])
    forecast = found.forecast(until=20)
    assert forecast.ahead.sum() == 6
    assert str(forecast.dates[-1]) == "1978-02-10"
    law = stats.nbinom(12, 12 / (12 + np.asarray(found.filtering.fitted["in_bed"])))
    for level, row in zip(forecast.levels, forecast.quantiles["in_bed"][:, :14], strict=True):
        error = 4 * np.sqrt(level * (1 - level) / 2000)
        assert np.all((law.cdf(row) > level - error) & (law.cdf(row - 1) < level + error))


# Counts of rho * first * (exp(-gamma (t - 1)) - exp(-gamma t)), where rho and first are confounded.
DECAY = jaxepi.Model(
    initial={"I": "first"},
    flows={"I ->": "gamma * I"},
    parameters={"first": 2e4, "gamma": 0.01, "rho": 0.5},
)
THINNED = {"column": "cases", "count": "I ->", "mean": "rho * count", "family": "poisson"}
DAYS = np.arange(1, 21)
COUNTS = {"time": DAYS, "cases": np.round(-8000 * np.diff(np.exp(-0.05 * np.arange(21))))}


def fit_decay(**options):
    estimate = ["gamma", "rho", "first"]
    return jaxepi.fit(DECAY, COUNTS, observe=THINNED, estimate=estimate, **options)


@pytest.mark.slow
def test_parameters_that_the_data_cannot_tell_apart_get_a_warning_and_no_interval():
    with pytest.warns(AccuracyWarning, match="cannot tell rho and first apart"):
        found = fit_decay()
    gamma, rho, first = found.estimates.values()
    assert rho.value * first.value == pytest.approx(8000, rel=0.005)
    assert (rho.lower, rho.upper, first.upper) == (0, 1, np.inf)
    assert 0.04 < gamma.lower < 0.05 < gamma.upper < 0.06
    assert found.r0 is None


@pytest.mark.slow
def test_a_large_learning_rate_keeps_rates_positive_and_shares_within_one():
    with pytest.warns(AccuracyWarning, match="cannot tell|did not settle|no interval|say little"):
        found = fit_decay(optimizer=optax.sgd(100.0), steps=20)
    assert 0 <= found.model.parameters["rho"] <= 1
    assert found.estimates["gamma"].value == pytest.approx(0.05, rel=0.01)


@pytest.mark.slow
def test_the_fit_works_in_float32():
    with jax.enable_x64(False):
        model = DECAY.astype(jnp.float32)
        found = jaxepi.fit(
            model, COUNTS, observe=THINNED, estimate=["gamma", "rho"], bounds={"gamma": [0, 0.2]}
        )
    assert found.converged
    assert found.model.dtype == jnp.float32
    # Rounding the counts moves the estimates by less than this.
    assert found.estimates["gamma"].value == pytest.approx(0.05, rel=0.005)
    assert found.estimates["rho"].value == pytest.approx(0.4, rel=0.005)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimate": ["beta", "beta"]}, "listed twice"),
        ({"estimate": ["beta[1]"]}, "the regimes are numbered 0 to 0"),
        ({"estimate": None}, "must list the parameters"),
        ({"bounds": {"beta": [3, 4]}}, "starts at 2, which is not inside its range"),
        ({"bounds": {"beta": [4, 3]}}, r"give \[lower, upper\]"),
        ({"starts": 0}, "starts"),
    ],
)
def test_mistakes_in_the_settings_name_their_cure(school, options, message):
    with pytest.raises(InputError, match=message):
        school[2](**options)


def test_one_regime_of_a_parameter_that_is_one_number_can_be_estimated():
    model = jaxepi.Model(
        initial={"I": 1},
        parameters={"k": 0.5},
        flows={"I ->": "k * I"},
        switching={"rates": [[0, 1], [1, 0]]},
    )
    observed = read_observe(model, {"mean": "I", "family": "poisson"})
    line = timeline(observed, as_rows(COUNTS, observed))
    moved = coordinates(model, [], line, ["k[1]"], None).model(np.log([2.0]))
    np.testing.assert_allclose(moved.parameters["k"], [0.5, 2])
    with pytest.raises(InputError, match="'k' is one number"):
        coordinates(model, [], line, ["k"], {"k[1]": [0, 1]})


# Two independent parts, each with an exact likelihood: ln I is a Gaussian random walk, and the
# regime is a hidden Markov chain.
MIXED = jaxepi.Model(
    initial={"I": 100},
    flows={"I ->": "0.1 * I"},
    noise={"I": "sigma"},
    parameters={"sigma": 0.3, "level": [1.0, 3.0], "switch": 0.2},
    switching={"rates": [[0, "switch"], ["switch", 0]]},
    infected=["I"],
)
BOTH = [
    {"column": "walk", "mean": "I", "family": "lognormal", "scale": 0.4},
    {"column": "chain", "mean": "level", "family": "normal", "scale": 0.7},
]


def exact_deviance(logs, walk, chain):
    sigma, high, switch = np.exp(logs)
    times = np.arange(1, len(walk) + 1)
    covariance = sigma**2 * np.minimum.outer(times, times) + 0.4**2 * np.eye(len(times))
    mean = np.log(100) - (0.1 + sigma**2 / 2) * times
    total = stats.multivariate_normal(mean, covariance).logpdf(np.log(walk)) - np.log(walk).sum()
    belief, transition = np.full(2, 0.5), expm(switch * np.array([[-1, 1], [1, -1]]))
    for density in stats.norm.pdf(chain[:, None], [1, high], 0.7):
        belief = belief @ transition * density
        total, belief = total + np.log(belief.sum()), belief / belief.sum()
    return -total


@pytest.mark.long
def test_a_noise_level_and_a_switching_rate_are_fitted_as_by_the_exact_likelihood():
    random, times = np.random.default_rng(0), np.arange(1, 41)
    logs = np.cumsum(random.normal(-0.145, 0.3, 40)) + random.normal(0, 0.4, 40)
    regime = np.cumsum(random.poisson(0.2, 40)) % 2
    walk, chain = 100 * np.exp(logs), random.normal(1 + 2 * regime, 0.7)
    exact = minimize(exact_deviance, np.log([0.3, 3, 0.2]), (walk, chain), method="BFGS")
    spreads = np.sqrt(
        np.diag(np.linalg.inv(hessian(lambda x: exact_deviance(x, walk, chain), exact.x)))
    )

    found = jaxepi.fit(
        MIXED.replace(sigma=0.6, level=[1.0, 5.0], switch=0.05),
        {"time": times, "walk": walk, "chain": chain},
        observe=BOTH,
        estimate=["sigma", "level[1]", "switch"],
        key=KEY,
        dt=1.0,
        starts=1,
        steps=40,
    )
    assert found.converged
    for estimate, best, spread in zip(found.estimates.values(), exact.x, spreads, strict=True):
        # The filter's error must be small beside that of the data.
        assert abs(np.log(estimate.value) - best) < 0.25 * spread
        assert estimate.stderr / estimate.value == pytest.approx(spread, rel=0.25)
    assert abs(found.loglik + exact.fun) < 4 * found.stderr + 3 * 0.25**2 / 2
    assert np.mean(np.argmax(found.filtering.regime, axis=1) == regime) > 0.8
    sigma = found.estimates["sigma"]
    assert found.threshold.value == pytest.approx(-0.1 - sigma.value**2 / 2)
    assert found.threshold.stderr == pytest.approx(sigma.value * sigma.stderr, rel=1e-3)
    labels = [panel.get_ylabel() for panel in found.plot().axes]
    assert labels == ["walk", "chain", "probability", "effective\nsample size"]
