import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import jaxepi
from experiments.posterior import PUBLISHED, sample_r0, summary
from jaxepi import AccuracyWarning, InputError

KEY = jax.random.key(0)
DATA = {"time": [1, 2, 3, 4], "cases": [3, 7, 4, 6]}
OBSERVE = {"count": "-> I", "family": "poisson", "start": 0}


def arrivals(prior="gamma(3, 2)", **tables):
    """Counts that are Poisson with mean k, to which a gamma prior is conjugate."""
    priors = {"k": prior} if prior else {}
    return jaxepi.Model(
        initial={"I": 0}, parameters={"k": 2}, flows={"-> I": "k"}, priors=priors, **tables
    )


def assert_follows(fitted, law):
    """Each quantile is off by at most four of its standard errors."""
    estimate, draws = fitted.estimates["k"], fitted.posterior.draws["k"]
    assert fitted.converged
    assert estimate.mean == pytest.approx(law.mean(), abs=4 * law.std() / estimate.ess**0.5)
    assert estimate.sd == pytest.approx(draws.std(), rel=1e-3)
    for value, level in ((estimate.lower, 0.025), (estimate.value, 0.5), (estimate.upper, 0.975)):
        error = (level * (1 - level) / estimate.ess) ** 0.5
        assert law.cdf(value) == pytest.approx(level, abs=4 * error)


@pytest.fixture(scope="module")
def conjugate():
    return jaxepi.fit(arrivals(), DATA, observe=OBSERVE, posterior=True, key=KEY, starts=1, dt=1)


@pytest.mark.slow
def test_nuts_draws_from_a_conjugate_posterior(conjugate):
    assert conjugate.posterior.method == "nuts"
    assert_follows(conjugate, stats.gamma(3 + 20, scale=1 / (2 + 4)))


@pytest.mark.slow
def test_the_draws_open_in_arviz_with_the_same_diagnostics(conjugate, tmp_path):
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz
    conjugate.posterior.save(tmp_path / "draws.nc")
    estimate = conjugate.estimates["k"]
    for data in (conjugate.posterior.to_arviz(), arviz.from_netcdf(tmp_path / "draws.nc")):
        np.testing.assert_array_equal(data.posterior["k"], conjugate.posterior.draws["k"])
        assert estimate.rhat == pytest.approx(float(arviz.rhat(data)["k"]), abs=1e-3)
        assert estimate.ess == pytest.approx(float(arviz.ess(data)["k"]), rel=0.05)


@pytest.mark.slow
def test_the_predictive_of_a_conjugate_posterior_is_negative_binomial(conjugate):
    ahead = conjugate.forecast(until=5)
    expected = stats.nbinom(23, 6 / 7).ppf(ahead.levels)
    np.testing.assert_allclose(ahead.quantiles["cases"][:, -1], expected, atol=1)


@pytest.mark.long
def test_particle_chains_draw_from_the_posterior_of_a_thinned_count():
    observe = OBSERVE | {"family": "binomial", "size": "count", "mean": "0.5 * count"}
    fitted = jaxepi.fit(
        arrivals(counts="binomial"), DATA, observe=observe, posterior=True, key=KEY, starts=1, dt=1
    )
    assert fitted.posterior.method == "pmmh"
    assert_follows(fitted, stats.gamma(3 + 20, scale=1 / (2 + 4 * 0.5)))


@pytest.mark.slow
def test_chains_that_are_too_short_say_that_they_have_not_mixed():
    options = {"posterior": True, "key": KEY, "starts": 1, "dt": 1, "draws": 25}
    with pytest.warns(AccuracyWarning, match="have not mixed: k has R-hat"):
        assert not jaxepi.fit(arrivals(), DATA, observe=OBSERVE, **options).converged


@pytest.mark.parametrize(
    ("prior", "options", "cause"),
    [
        (None, {"estimate": ["k"]}, "needs a prior, or two bounds, for k"),
        ("gamma(3, 2)", {"key": None}, "Give key="),
        ("gamma(3, 2)", {"chains": 1}, "chains is 1"),
        ("gamma(3, 2)", {"draws": 10**7}, "draws is 10,000,000"),
        ("gamma(3, 2)", {"profile": "k"}, "intervals of its own"),
        ("gamma(3, 2)", {"posterior": False, "draws": 100}, "those of a posterior"),
        ("uniform(3, 9)", {}, r"k.*uniform\(3, 9\)"),
    ],
)
def test_a_posterior_that_cannot_be_drawn_names_the_cause(prior, options, cause):
    options = {"posterior": True, "key": KEY} | options
    with pytest.raises(InputError, match=cause):
        jaxepi.fit(arrivals(prior), DATA, observe=OBSERVE, **options)


@pytest.mark.long
def test_the_published_posterior_of_the_boarding_school():
    for name, (value, stderr) in summary(sample_r0(KEY, 1000)).items():
        assert stderr < 0.05
        # The published figures are rounded to two decimals.
        assert abs(value - PUBLISHED[name]) < 4 * stderr + 0.005


SIS = """
infected = ["I"]
initial = { S = 990, I = 10 }
parameters = { beta = 0.8, u = 0 }
flows = { "S -> I" = "(1 - u) * beta * S * I / 1000", "I -> S" = "0.5 * I" }
priors = { beta = "lognormal(0, 0.5)" }
observe = { mean = "I", family = "poisson", start = 0 }
"""


@pytest.mark.slow
def test_the_draws_carry_from_the_command_line_to_the_threshold(command):
    Path("sis.toml").write_text(SIS, encoding="utf-8")
    Path("cases.csv").write_text("t,cases\n1,11\n2,9\n3,12\n4,10\n", encoding="utf-8")
    flags = ("--posterior", "--out", "drawn.toml", "--save-draws", "draws.csv", "--starts", 1)
    fitted = command("fit", "sis.toml", "cases.csv", *flags, "--figure", "fit.png", "--json")
    assert {"value", "lower", "upper", "mean", "sd", "rhat", "ess"} <= {
        *fitted["estimates"]["beta"]
    }
    assert fitted["converged"]
    assert all(Path(file).stat().st_size for file in fitted["files"])
    draws = np.array(jaxepi.load("drawn.toml").draws["beta"])
    found = command("threshold", "drawn.toml", "--json")["posterior"]
    assert 0 < found["probability"] == np.mean(draws > 0.5) < 1
    assert found["lambda"]["upper"] == pytest.approx(np.quantile(draws, 0.975) - 0.5)
    assert "posterior" not in command("threshold", "drawn.toml", "--medians", "--json")
