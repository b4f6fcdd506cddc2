"""Likelihoods and fits of models with a calendar, tables, interventions and events."""

import datetime
import itertools

import jax
import numpy as np
import pytest
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import jaxepi
from jaxepi import InputError

START = datetime.date(2020, 2, 23)
DAYS = np.arange(1, 61)
DATES = np.datetime64(START) + DAYS
COUNT = {"count": "S -> I", "family": "poisson"}
SIR = {
    "initial": {"S": 1e5, "I": 20, "R": 0},
    "infected": ["I"],
    "flows": {"S -> I": "beta * S * I / 1e5", "I -> R": "0.2 * I"},
    "calendar": {"start": START},
}
LOCKDOWN = jaxepi.Model(
    **SIR,
    parameters={"beta": 0.35, "effect": 0.6, "closing": "2020-03-16"},
    interventions={"lockdown": {"from": "closing", "scale": {"beta": "1 - effect"}}},
    outputs={"new": {"incidence": "S -> I"}, "ill": "I / 2", "worst": {"peak": "I"}},
)


def solved(beta, effect, closing):
    """S and I on days 0 to 60, by SciPy restarted at the lockdown."""
    state, parts, days = [1e5, 20], [], np.arange(61)
    for (low, high), rate in zip(
        [(0, closing), (closing, 61)], [beta, beta * (1 - effect)], strict=True
    ):

        def slope(_, y, rate=rate):
            return [-rate * y[0] * y[1] / 1e5, (rate * y[0] / 1e5 - 0.2) * y[1]]

        path = solve_ivp(
            slope, (low, high), state, "DOP853", dense_output=True, rtol=1e-11, atol=1e-9
        )
        state = path.y[:, -1]
        parts.append(path.sol(days[(days >= low) & (days < high)]))
    return np.hstack(parts)


CASES = np.random.default_rng(0).poisson(-np.diff(solved(0.35, 0.6, 22)[0]))
DATA = {"date": DATES, "cases": CASES}


def reference(beta, effect, closing):
    return stats.poisson(-np.diff(solved(beta, effect, closing)[0])).logpmf(CASES).sum()


def loglik(model, data=DATA, observe=COUNT, dt=0.25):
    return jaxepi.log_likelihood(model, data, observe=observe, dt=dt)


def test_the_extrapolation_gains_an_order_across_a_cut_step():
    model, exact = LOCKDOWN.replace(closing=20.37), reference(0.35, 0.6, 20.37)
    errors = [abs(loglik(model, dt=dt) - exact) for dt in (0.5, 0.25, 0.125, 0.0625)]
    assert errors[-1] < 1e-5 * abs(exact) and errors[0] / errors[-1] > 8**2.6


def test_rows_are_placed_by_the_calendar():
    whole = loglik(LOCKDOWN)
    assert whole == pytest.approx(reference(0.35, 0.6, 22), abs=0.02)
    assert loglik(LOCKDOWN, {"time": DAYS, "cases": CASES}) == pytest.approx(whole)
    late = stats.poisson(-np.diff(solved(0.35, 0.6, 22)[0])).logpmf(CASES)[10:].sum()
    # The first row does not move the start.
    data = {"date": DATES, "cases": np.where(DAYS > 10, CASES, np.nan)}
    assert loglik(LOCKDOWN, data) == pytest.approx(late, abs=0.02)
    # A start of its own moves the initial state, and leaves the lockdown on its date.
    for start in (START + datetime.timedelta(3), 3):
        shifted = loglik(LOCKDOWN, {"date": DATES + 3, "cases": CASES}, COUNT | {"start": start})
        assert shifted == pytest.approx(loglik(LOCKDOWN.replace(closing=19)))


def test_the_calendar_gives_the_unit():
    tables = LOCKDOWN.to_tables() | {"calendar": {"start": START, "unit": "week"}}
    tables["flows"] = {"S -> I": "7 * beta * S * I / 1e5", "I -> R": "1.4 * I"}
    assert loglik(jaxepi.Model(**tables), dt=0.25 / 7) == pytest.approx(loglik(LOCKDOWN))
    with pytest.raises(InputError, match=r'unit is "week", but \[calendar\] unit is "day"'):
        loglik(LOCKDOWN, observe=COUNT | {"unit": "week"})
    with pytest.raises(InputError, match=r"Move \[calendar\] start earlier"):
        loglik(LOCKDOWN, {"date": DATES - 5, "cases": CASES})


def test_a_mean_may_name_an_output():
    for observe in ({"mean": "new"}, {"count": "new"}):
        assert loglik(LOCKDOWN, observe=observe | {"family": "poisson"}) == loglik(LOCKDOWN)
    drawn = jaxepi.observe(
        LOCKDOWN,
        [START, *DATES],
        observe={"mean": "2 * ill", "family": "normal", "scale": 1e-6},
        key=jax.random.key(0),
        dt=0.1,
    )
    np.testing.assert_allclose(drawn["cases"], solved(0.35, 0.6, 22)[1, 1:], rtol=1e-4)
    with pytest.raises(InputError, match="'worst' is one number"):
        loglik(LOCKDOWN, observe={"mean": "worst", "family": "poisson"})


def test_each_series_counts_what_events_move():
    model = jaxepi.Model(
        initial={"S": 1000, "V": 0},
        flows={},
        events=[{"at": [1, 2.5], "move": {"S -> V": "0.2 * S"}}],
    )
    seen = {"count": "S -> V", "family": "normal", "scale": 1e-9}
    observe = [seen | {"column": "daily"}, seen | {"column": "slow", "period": 2}]
    drawn = jaxepi.observe(model, range(5), observe=observe, key=jax.random.key(0), dt=1)
    np.testing.assert_allclose(drawn["daily"], [200, 0, 160, 0], atol=1e-6)
    np.testing.assert_allclose(drawn["slow"], [np.nan, 200, np.nan, 160], atol=1e-6)


def test_a_short_table_is_refused_wherever_it_is_read():
    table = {"rho": {"times": [0, 30], "values": [0.5, 1]}}
    model = jaxepi.Model(**SIR, parameters={"beta": 0.3}, tables=table)
    observe = COUNT | {"mean": "rho * count"}
    with pytest.raises(InputError, match=r"\[tables\] rho has rows from .* to t = 30"):
        loglik(model, observe=observe)
    assert np.isnan(jax.jit(lambda m: loglik(m, observe=observe))(model))


def test_the_signal_filter_takes_dates():
    tables = jaxepi.load("hidden-6.1").model.to_tables()
    events = [{"rate": 1, "move": {"-> I": 1}}]
    dated = jaxepi.Model(**tables, calendar={"start": START, "unit": "week"}, events=events)
    y = [0.0, 0.3, 0.5]
    expected = jaxepi.wonham(jaxepi.Model(**tables), DAYS[:3] / 7, y)
    np.testing.assert_allclose(jaxepi.wonham(dated, DATES[:3], y), expected)


def test_the_bounds_of_a_date_may_be_dates():
    bounds = {"closing": ["2020-04-01", datetime.date(2020, 5, 1)]}
    with pytest.raises(InputError, match=r"starts at 2020-03-16, .* 2020-04-01 to 2020-05-01"):
        jaxepi.fit(LOCKDOWN, DATA, observe=COUNT, estimate=["closing"], bounds=bounds)


@pytest.mark.parametrize("guess", ["2020-03-02", "2020-03-30"])
@pytest.mark.long
def test_a_date_is_found_from_two_weeks_off_with_its_profile_interval(guess):
    model = LOCKDOWN.replace(closing=guess, beta=0.5, effect=0.3)
    fitted = jaxepi.fit(model, DATA, observe=COUNT, estimate=["beta", "effect", "closing"])
    closing, (beta, effect) = (
        fitted.estimates["closing"],
        (fitted.estimates[n] for n in ("beta", "effect")),
    )
    assert fitted.converged and closing.date == datetime.date(2020, 3, 16)
    assert closing.lower < 22 < closing.upper

    def profile(time):
        first = [beta.value, effect.value]
        options = {"xatol": 1e-4, "fatol": 1e-3}
        return -optimize.minimize(
            lambda x: -reference(*x, time), first, method="Nelder-Mead", options=options
        ).fun

    assert fitted.loglik == pytest.approx(profile(closing.value), abs=0.01)
    for end in (closing.lower, closing.upper):
        assert fitted.loglik - profile(end) == pytest.approx(1.92, abs=0.1)
    assert fitted.r0.value == pytest.approx(beta.value / 0.2, rel=1e-3)
    during = fitted.r0_during["lockdown"]
    assert during.value == pytest.approx(fitted.r0.value * (1 - effect.value))
    assert during.lower < 0.7 < during.upper
    assert str(fitted.forecast("2020-05-01").dates[-1]) == "2020-05-01"


ARRIVALS = """# Arrivals
initial = { I = 0 }
calendar = { start = 2020-02-23 }
flows = { "-> I" = "doses * open" }
parameters = { open = 1, closing = 2020-03-20 }
interventions.ban = { from = "closing", scale = { open = 0.25 } }
observe = { count = "-> I", family = "poisson" }

[tables]
doses = { file = "doses.csv", between = "step" }
"""


@pytest.mark.long
def test_the_command_estimates_a_table_and_a_date(command, tmp_path):
    (tmp_path / "own.toml").write_text(ARRIVALS)
    (tmp_path / "doses.csv").write_text(
        "date,doses\n2020-02-23,0\n2020-03-04,300\n2020-04-23,70\n2020-04-30,5\n"
    )
    means = np.select([DAYS <= 10, DAYS <= 35], [40, 800], 200)
    cases = np.random.default_rng(1).poisson(means)
    rows = (f"{date},{count}\n" for date, count in zip(DATES, cases, strict=True))
    (tmp_path / "cases.csv").write_text("date,cases\n" + "".join(rows))
    arguments = ("fit", "own.toml", "cases.csv", "--estimate", "doses,closing")
    result = command(*arguments, "--json", "--out", "own.toml")
    doses, closing = (result["estimates"][name] for name in ("doses", "closing"))
    assert closing["date"] == "2020-03-29" and closing["lower"] < 35 < closing["upper"]
    # The estimate of a Poisson mean is the mean, with the variance mean / n.
    assert doses["value"][0] == pytest.approx(cases[:10].mean(), rel=1e-4)
    assert doses["stderr"][0] == pytest.approx((cases[:10].mean() / 10) ** 0.5, rel=0.01)
    assert doses["value"][2:] == [70, 5] and doses["lower"][2:] == [None, None]
    assert result["forecast"]["times"][-1] == "2020-04-30"  # Where the table ends.
    written = (tmp_path / "own.toml").read_text()
    assert "doses.csv" not in written and written.startswith("# Arrivals")
    text = " ".join(command(*arguments, "--figure", "fit.png").split())
    assert "closing 2020-03-29 2020-03-29 to 2020-03-29" in text
    assert "doses at 2020-04-23 70 not reached" in text
    assert "has rows from" in command(*arguments, "--until", "2020-06-01", status=2)


@pytest.mark.slow
def test_the_date_of_an_event_is_known_only_between_two_rows():
    model = jaxepi.Model(
        initial={"I": 100},
        flows={},
        parameters={"when": 12, "size": 50},
        events=[{"at": "when", "move": {"-> I": "size"}}],
    )
    data = {"time": DAYS, "cases": np.where(DAYS >= 26, 300, 100)}
    observe = {"mean": "I", "family": "poisson"}
    fitted = jaxepi.fit(model, data, observe=observe, estimate=["when", "size"])
    when = fitted.estimates["when"]
    assert fitted.converged and (when.lower, when.upper) == pytest.approx((25, 26), abs=0.02)
    assert fitted.estimates["size"].value == pytest.approx(200, rel=1e-4)


@pytest.mark.long
def test_a_trigger_under_noise_is_fitted_without_a_gradient():
    brake = {"start_when": "I > 300", "scale": {"beta": "1 - effect"}}
    model = jaxepi.Model(
        **SIR,
        parameters={"beta": 0.35, "effect": 0.6},
        noise={"I": 0.02},
        interventions={"b": brake},
    )
    observe = COUNT | {"family": "negative_binomial", "dispersion": 30}
    data = jaxepi.observe(model, np.arange(41), observe=observe, key=jax.random.key(0), dt=0.5)
    settings = {"observe": observe, "key": jax.random.key(1), "particles": 128, "dt": 0.5}
    guess = model.replace(beta=0.5, effect=0.3)
    fitted = jaxepi.fit(guess, data, estimate=["beta", "effect"], starts=2, **settings)
    for name, estimate in fitted.estimates.items():
        assert abs(estimate.value - model.parameters[name]) < 3 * estimate.stderr < 0.1
    with pytest.raises(InputError, match=r"\[interventions.b\] is switched by the state"):
        jax.grad(lambda m: jaxepi.log_likelihood(m, data, **settings))(model)


@pytest.mark.slow
def test_the_filter_has_the_likelihood_and_slope_of_poisson_events():
    seen, observe = [0, 1, 1, 3], {"mean": "I", "family": "normal", "scale": 0.5}

    def exact(rate):
        arrivals = np.array(list(itertools.product(range(8), repeat=4)))
        density = stats.norm(arrivals.cumsum(axis=1), 0.5).pdf(seen)
        return np.log((stats.poisson(rate).pmf(arrivals) * density).prod(axis=1).sum())

    events = [{"rate": "r", "move": {"-> I": 1}}]
    model = jaxepi.Model(initial={"I": 0}, flows={}, parameters={"r": 0.5}, events=events)
    data = {"time": [1, 2, 3, 4], "cases": seen}

    @jax.jit
    @jax.value_and_grad
    def filtered(rate, key):
        return jaxepi.log_likelihood(model.replace(r=rate), data, observe=observe, key=key, dt=1)

    draws = np.array([filtered(0.5, jax.random.key(seed)) for seed in range(40)])
    expected = [exact(0.5), (exact(0.501) - exact(0.499)) / 0.002]
    assert (np.abs(draws.mean(axis=0) - expected) < 4 * stats.sem(draws)).all()


@pytest.mark.long
def test_r0_holds_a_table_as_it_is_when_each_stage_begins():
    tables = LOCKDOWN.to_tables() | {"tables": {"moving": {"times": [0, 88], "values": [1, 0.6]}}}
    tables["flows"] = SIR["flows"] | {"S -> I": "beta * moving * S * I / 1e5"}
    fitted = jaxepi.fit(jaxepi.Model(**tables), DATA, observe=COUNT, estimate=[])
    assert fitted.r0.value == pytest.approx(1.75, rel=1e-3)
    assert fitted.r0_during["lockdown"].value == pytest.approx(1.75 * 0.9 * 0.4, rel=1e-3)
    # With λ = 0.2 (R0 − 1), their errors must agree, whichever rows of the table they come from.
    fitted = jaxepi.fit(fitted.model, DATA, observe=COUNT, estimate=["moving"], starts=1, dt=0.5)
    assert fitted.threshold.stderr == pytest.approx(0.2 * fitted.r0.stderr[0], rel=1e-3)
    assert fitted.r0.stderr[0] == pytest.approx(
        1.75 * fitted.estimates["moving"].stderr[0], rel=1e-3
    )
