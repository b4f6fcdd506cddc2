"""Flows that repeat in time: Floquet's λ and Bacaër's R0, against SciPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxepi
from jaxepi import InputError, Model, threshold

TIGHT = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-40}


def floquet(jacobian, period):
    size = len(jacobian(0.0))

    def field(t, y):
        return (np.array(jacobian(t)) @ y.reshape(size, size)).ravel()

    end = solve_ivp(field, (0, period), np.eye(size).ravel(), first_step=1e-3, **TIGHT).y[:, -1]
    return np.log(np.abs(np.linalg.eigvals(end.reshape(size, size))).max()) / period


def seir(contact, **parameters):
    flows = {"S -> E": f"({contact}) * S * I / (S + E + I + R)", "E -> I": "0.25 * E"}
    return Model(
        initial={"S": 4e6, "E": 0, "I": 3, "R": 0},
        infected=["E", "I"],
        flows=flows | {"I -> R": "0.15 * I"},
        parameters=parameters,
    )


def waves(beta=0.158, year=360.0):
    def jacobian(t):
        return [[-0.25, beta * (1 + 0.95 * np.sin(2 * np.pi * t / year))], [0.25, -0.15]]

    return floquet(jacobian, year)


WAVES = "beta * (1 + 0.95 * sin(2 * pi * t / year))"


def test_a_season_is_exact_with_its_gradient_and_an_r0_that_agrees_with_the_verdict():
    growth = threshold(seir(WAVES, beta=0.158, year=360))
    assert (growth.method, growth.converged, growth.verdict) == ("exact", True, "dies out")
    assert abs(growth.value - waves()) < growth.stderr + 1e-13 < 1e-10
    # The mean rates would give 0.158 / 0.15, which is above 1.
    assert growth.r0[0] < 1
    assert waves(beta=0.158 / float(growth.r0[0])) == pytest.approx(0, abs=1e-11)
    by_beta, by_year = waves(beta=0.15801) - waves(beta=0.15799), waves(year=361) - waves(year=359)
    assert growth.gradient["beta"] == pytest.approx(by_beta / 2e-5, rel=1e-6)
    assert growth.gradient["year"] == pytest.approx(by_year / 2, rel=1e-3)


@pytest.mark.long
def test_a_season_can_be_mapped_and_differentiated_in_float32_and_lowers_for_cuda():
    with jax.enable_x64(False):
        model = seir(WAVES, beta=0.158, year=360)
        value = jax.value_and_grad(lambda beta: threshold(model.replace(beta=beta)).value)
        mapped, betas = jax.jit(jax.vmap(value)), np.array([0.1, 0.9], np.float32)
        values, slopes = mapped(betas)
        assert jax.export.export(mapped, platforms=["cuda"])(betas).platforms == ("cuda",)
    np.testing.assert_allclose(values, [waves(0.1), waves(0.9)], atol=2e-6)
    np.testing.assert_allclose(slopes[1], (waves(0.901) - waves(0.899)) / 0.002, rtol=1e-4)


def by_pieces(contact, breaks):
    product = np.eye(2)
    for start, end in itertools.pairwise(breaks):
        jacobian = np.array([[-0.25, contact((start + end) / 2)], [0.25, -0.15]])
        product = expm((end - start) * jacobian) @ product
    return np.log(np.linalg.eigvals(product).real.max()) / breaks[-1]


def test_school_terms_are_exact_and_have_a_derivative_in_their_dates():
    def terms(days, scale=1):
        return by_pieces(lambda t: (0.4 if t < days else 0.05) / scale, [0, days, 365])

    growth = threshold(seir("where((t - opens) % 365 < days, 0.4, 0.05)", opens=0, days=182.5))
    assert growth.value == pytest.approx(terms(182.5), abs=1e-11)
    assert terms(182.5, float(growth.r0[0])) == pytest.approx(0, abs=1e-10)
    assert growth.gradient["days"] == pytest.approx((terms(183) - terms(182)) / 1, rel=1e-6)
    assert growth.gradient["opens"] == pytest.approx(0, abs=1e-10)


@pytest.mark.long
def test_weekends_within_terms_repeat_after_seven_years():
    growth = threshold(seir("where(t % 365 < 250 and floor(t) % 7 < 5, 0.4, 0.05)"))
    expected = by_pieces(lambda t: 0.4 if t % 365 < 250 and t % 7 < 5 else 0.05, range(2556))
    assert (growth.method, growth.details["period"]) == ("exact", pytest.approx(2555))
    assert abs(growth.value - expected) < growth.stderr < 1e-7


SEASON = "(1 + 0.8 * cos(2 * pi * t / 50))"


@pytest.mark.parametrize(
    ("flows", "drift"),
    [
        ({"-> M": f"30 * {SEASON}", "M ->": "0.1 * M"}, lambda m, s: 30 * s - 0.1 * m),
        pytest.param(
            {"-> M": f"0.1 * {SEASON} * M", "M ->": "0.1 * M"},
            lambda m, s: 0.1 * (s - 1) * m,
            marks=pytest.mark.slow,
        ),
        pytest.param(
            {"-> M": f"0.5 * {SEASON} * M", "M ->": "0.3 * M + M**2 / 1000"},
            lambda m, s: (0.5 * s - 0.3) * m - m**2 / 1000,
            marks=pytest.mark.slow,
        ),
    ],
    ids=["births", "no net growth", "logistic"],
)
@pytest.mark.long
def test_mosquitoes_that_follow_the_seasons(flows, drift):
    def field(t, m):
        return drift(m, 1 + 0.8 * np.cos(2 * np.pi * t / 50))

    mosquitoes = solve_ivp(field, (0, 450), [200.0], dense_output=True, **TIGHT).sol

    def exponent(r0):
        return floquet(lambda t: [[-0.2, 0.1 / r0], [mosquitoes(400 + t)[0] / 1000 / r0, -0.1]], 50)

    flows |= {"S -> I": "0.1 * S * Z / 100", "I -> S": "0.2 * I", "M -> Z": "0.1 * M * I / 100"}
    initial = {"S": 99, "I": 1, "M": 200, "Z": 0}
    growth = threshold(Model(initial=initial, infected=["I"], flows=flows | {"Z ->": "0.1 * Z"}))
    assert (growth.method, growth.value) == ("exact", pytest.approx(exponent(1), abs=1e-9))
    assert exponent(float(growth.r0[0])) == pytest.approx(0, abs=1e-9)


def sis(flows, **tables):
    flows = {"S -> I": "0.5 * S * I / (S + I + V)", "I -> S": "0.3 * I"} | flows
    return Model(initial={"S": 90, "I": 10, "V": 0}, infected=["I"], flows=flows, **tables)


@pytest.mark.parametrize("births", [pytest.param(0.02, marks=pytest.mark.slow), None])
@pytest.mark.long
def test_a_yearly_campaign_in_a_closed_or_growing_population(births):
    flows = {"S -> V": "rate * S * (t % 365 < 0.5)", "V -> S": "0.001 * V"}
    flows |= {"-> S": f"{births} * (S + I + V)"} if births else {}

    def mean_share(rate):
        back, lengths = 0.001 + (births or 0), np.array([0.5, 364.5])
        paces = np.array([rate + back, back])
        aims, left = back / paces, np.exp(-paces * lengths)
        first = (aims[1] * (1 - left[1]) + aims[0] * (1 - left[0]) * left[1]) / (1 - left.prod())
        starts = np.array([first, aims[0] + (first - aims[0]) * left[0]])
        return np.sum(aims * lengths + (starts - aims) * (1 - left) / paces) / 365

    growth = threshold(sis(flows, parameters={"rate": 2}, noise={"I": 0.2}))
    assert growth.value == pytest.approx(0.5 * mean_share(2) - 0.32, abs=1e-9)
    slope = 0.5 * (mean_share(2.0001) - mean_share(1.9999)) / 2e-4
    assert growth.gradient["rate"] == pytest.approx(slope, rel=1e-6)


def test_waves_without_a_common_period_are_not_called_exact():
    with pytest.raises(InputError, match="have one period"):
        threshold(seir("2 + sin(t) + sin(sqrt(2) * t)"), method="exact")


def test_seasonal_births_without_deaths_leave_no_threshold():
    with pytest.raises(InputError, match="grows without bound"):
        threshold(sis({"-> S": SEASON, "S -> I": "0.01 * S * I"}))


@pytest.mark.parametrize(
    ("rate", "period"),
    [
        ("where(t**2 < 1e4, 3, 2)", 7),
        ("where(t**2 < 1e10, 3, 2)", 7),
        ("1 + (t**2 > 400) * (t**2 < 420)", 7),
        ("1 + exp(-t / 1000)", 365),
        ("2 + sin(t)", 6.28),
        ("1 + (t % 7 < 5)", 365),
    ],
)
def test_a_period_that_the_flows_do_not_have_is_refused(rate, period):
    model = sis({"I -> S": f"({rate}) * I"})
    for analysis in (threshold, jaxepi.long_run):
        with pytest.raises(InputError, match='"I -> S" does not repeat with the period'):
            analysis(model, period=period)


@pytest.mark.long
def test_a_period_is_taken_where_only_values_show_it_and_is_checked_under_jit():
    def recovery(I, t, gamma):
        return gamma * I * jnp.interp(t % 12, jnp.array([0.0, 4, 12]), jnp.array([1.0, 3, 1]))

    model = sis({"I -> S": recovery}, parameters={"gamma": 0.1})
    value = jax.jit(lambda model, period: threshold(model, period=period).value)
    assert value(model, 24.0) == pytest.approx(0.3, abs=1e-6)
    assert np.isnan(value(model, 10.0))
