import datetime
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxepi
from jaxepi import InputError
from jaxepi.inference.observations.rows import as_rows
from jaxepi.inference.observations.series import read_observe
from jaxepi.inference.observations.stops import timeline
from jaxepi.inference.search.coordinates import coordinates
from jaxepi.model.parts.priors import read_prior

DATA = {"time": [1, 2, 3, 4], "cases": [3, 7, 4, 6]}
OBSERVE = {"count": "-> I", "family": "poisson", "start": 0}


def arrivals(priors, rate="k", **tables):
    """Counts that are Poisson with mean k, to which a gamma prior is conjugate."""
    parameters = {"k": 0.6} | tables.pop("parameters", {})
    flows = {"-> I": rate}
    return jaxepi.Model(
        initial={"I": 0}, parameters=parameters, flows=flows, priors=priors, **tables
    )


def space_of(model, estimate=None, bounds=None):
    observed = read_observe(model, OBSERVE)
    line = timeline(observed, as_rows(DATA, observed))
    return coordinates(model, observed.series, line, estimate, bounds)


@pytest.mark.parametrize("bounds", [None, {"k": [0.1, 0.9]}])
@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("normal(0.2, 0.7)", stats.norm(0.2, 0.7)),
        ("lognormal(log(0.3), 1 / 2)", stats.lognorm(0.5, scale=0.3)),
        ("gamma(3, 2)", stats.gamma(3, scale=0.5)),
        ("beta(2, 5)", stats.beta(2, 5)),
        ("uniform(0.2, 3)", stats.uniform(0.2, 2.8)),
        ("exponential(4)", stats.expon(scale=0.25)),
        ("half_normal(2)", stats.halfnorm(scale=2)),
    ],
)
def test_densities_differ_from_scipys_by_a_constant(text, law, bounds):
    space = space_of(arrivals({"k": text}), bounds=bounds)
    points = np.linspace(-3, 3, 7)[:, None]
    values = [float(space.model(point).parameters["k"]) for point in points]
    gaps = space.log_prior(points) - law.logpdf(values)
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-9)


@pytest.mark.slow
def test_the_mode_and_curvature_of_a_conjugate_posterior():
    fitted = jaxepi.fit(arrivals({"k": "gamma(11, 6)"}), DATA, observe=OBSERVE, starts=1)
    shape, rate, k = 11 + 20, 6 + 4, fitted.estimates["k"]
    assert k.value == pytest.approx((shape - 1) / rate, rel=1e-5)
    assert k.stderr == pytest.approx(np.sqrt(shape - 1) / rate, rel=1e-3)
    assert fitted.loglik == pytest.approx(stats.poisson.logpmf(DATA["cases"], k.value).sum())
    assert "posterior's mode" in " ".join(fitted.notes)


@pytest.mark.slow
def test_a_forecast_draws_from_the_posterior_and_not_the_likelihood():
    model = arrivals({"k": "gamma(101, 0.4)"}, parameters={"k": 200})
    fitted = jaxepi.fit(model, {"time": [1], "cases": [500]}, observe=OBSERVE, starts=1)
    forecast, predictive = fitted.forecast(until=2), stats.nbinom(601, 1.4 / 2.4)
    median = forecast.quantiles["cases"][list(forecast.levels).index(0.5), -1]
    # The error of a median of 200 draws of k, whose sd is √601 / 1.4, and of 2000 counts.
    error = 1.25 * np.hypot(np.sqrt(601 / 200) / 1.4, predictive.std() / np.sqrt(2000))
    assert median == pytest.approx(predictive.median(), abs=4 * error)


@pytest.mark.slow
def test_priors_make_up_for_too_few_data_and_count_under_a_filter():
    priors = {"k": "gamma(4, 1)", "c": "normal(2, 0.5)"}
    model, one = arrivals(priors, "k + c", parameters={"c": 1}), {"time": [1], "cases": [9]}

    def cost(x):
        prior = stats.gamma.logpdf(x[0], 4) + stats.norm.logpdf(x[1], 2, 0.5)
        return -prior - stats.poisson.logpmf(9, x.sum())

    mode = optimize.minimize(cost, [3, 2], tol=1e-10).x
    exact = jaxepi.fit(model, one, observe=OBSERVE, starts=1).estimates
    np.testing.assert_allclose([exact["k"].value, exact["c"].value], mode, rtol=1e-4)
    # Noise on I leaves the arrivals as they are, so the filter has the same mode.
    model = arrivals(priors, "k + c", parameters={"c": 1}, noise={"I": 0.1})
    noisy = jaxepi.fit(model, one, observe=OBSERVE, key=jax.random.key(0), particles=64, starts=1)
    for name, value in zip("kc", mode, strict=True):
        assert noisy.estimates[name].value == pytest.approx(value, abs=exact[name].stderr / 10)


def test_an_entry_takes_its_own_prior_before_the_parameters():
    priors = {"k": "gamma(2, 1)", "k[1]": "uniform(0, 4)", "c": "normal(0, 1)"}
    switching = {"rates": [[-1, 1], [1, -1]]}
    model = arrivals(priors, "k + c", parameters={"k": [1, 2], "c": 1}, switching=switching)
    assert [e.prior.family for e in space_of(model).entries] == ["gamma", "uniform", "normal"]
    assert space_of(model, ["k[0]"]).notes_on_priors()[-1].endswith("not used: k[1], c.")


def test_priors_are_saved_and_take_dates(tmp_path):
    priors = {"k": "gamma(2, 1)", "day": "normal(2020-03-11, 5)"}
    parameters, calendar = {"day": datetime.date(2020, 3, 5)}, {"start": "2020-03-01"}
    model = arrivals(priors, "k * (t > day)", parameters=parameters, calendar=calendar)
    assert dict(model.declaration.priors)["day"].arguments == (10, 5)
    jaxepi.Scenario(model).save(tmp_path / "saved.toml")
    assert jaxepi.load(tmp_path / "saved.toml").model.to_tables()["priors"] == priors
    assert list(model.replace(k="day / 4").to_tables()["priors"]) == ["day"]


def test_the_command_fits_the_parameters_that_have_priors(command):
    jaxepi.Scenario(arrivals({"k": "gamma(11, 6)"}), observe=OBSERVE).save("model.toml")
    Path("cases.csv").write_text("time,cases\n1,3\n2,7\n3,4\n4,6\n", encoding="utf-8")
    fitted = command("fit", "model.toml", "cases.csv", "--starts", 1, "--out", "fit.toml", "--json")
    assert fitted["estimates"]["k"]["value"] == pytest.approx(3, rel=1e-5)
    assert jaxepi.load("fit.toml").model.to_tables()["priors"] == {"k": "gamma(11, 6)"}


@pytest.mark.parametrize(
    ("priors", "cause"),
    [
        ({"kk": "normal(0, 1)"}, "no parameter 'kk'"),
        ({"k": "gama(1, 1)"}, "no law 'gama'.*gamma"),
        ({"k": "normal(1)"}, r"write normal\(mean, sd\)"),
        ({"k": "normal(1, 0)"}, "sd must be positive"),
        ({"k": "normal(k, 1)"}, "cannot use parameters"),
        ({"k": "uniform(2, 1)"}, "low must be less"),
        ({"k": 3}, "law in quotes"),
        ({"k": "uniform(1, 2)"}, "starts at 0.6.*excludes"),
        ({"k[3]": "normal(0, 1)"}, r"\[priors\] k\[3\]"),
    ],
)
def test_a_bad_prior_is_refused_with_its_cause(priors, cause):
    with pytest.raises(InputError, match=cause):
        space_of(arrivals(priors))


@given(st.sampled_from(["normal(", "beta(", "uniform(", ""]), st.text("01.,-e()/ k", max_size=12))
def test_any_text_is_a_proper_law_or_a_clear_error(head, rest):
    try:
        prior = read_prior(f"{head}{rest})", None)
    except InputError:
        return
    assert np.isfinite(prior.arguments).all()
    assert prior.support[0] < prior.support[1]
