"""The threshold under events that go on for ever, against closed forms and matrix exponentials."""

import jax
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import brentq

import jaxepi
from jaxepi import InputError, Model, threshold


def pulsed_growth(period, share):
    """Shulgin, Stone and Agur's λ for the shipped example."""
    turnover = 0.02 * period
    after = (1 - share) * np.expm1(turnover) / (np.expm1(turnover) + share)
    return 1800 * (1 + (1 - after) * np.expm1(-turnover) / turnover) - 100.02


def slope(function, at):
    return (function(at + 1e-5) - function(at - 1e-5)) / 2e-5


@pytest.mark.slow
def test_pulse_vaccination_is_exact_with_its_gradient():
    model = jaxepi.load("pulse-vaccination").model
    growth = threshold(model)
    assert (growth.method, growth.assumptions) == ("exact", ())
    assert growth.value == pytest.approx(2.080359, abs=1e-6)
    assert growth.r0[0] == pytest.approx(1 + pulsed_growth(2, 0.5) / 100.02, rel=1e-9)
    assert growth.gradient["period"] == pytest.approx(slope(lambda x: pulsed_growth(x, 0.5), 2))
    assert growth.gradient["share"] == pytest.approx(slope(lambda x: pulsed_growth(2, x), 0.5))
    assert growth.initial_growth == pytest.approx(1800 * 0.0551 - 100.02)
    assert threshold(model.replace(period=1.956945)).value == pytest.approx(0, abs=3e-5)
    # No campaign takes more people than there are.
    assert threshold(model.replace(share=3)).value == pytest.approx(pulsed_growth(2, 1))


def screened(**tables):
    """Weekly tests isolate some of the infectious, and weekends change the contacts."""
    return Model(
        initial={"S": 0.99, "E": 0, "I": 0.01, "Q": 0},
        infected=["I"],
        flows={
            "S -> E": "beta * S * (I + 0.1 * Q)",
            "E -> I": "0.4 * E",
            "I ->": "0.2 * I",
            "Q ->": "0.3 * Q",
        },
        parameters={"beta": 0.3, "day": 100},
        interventions={"weekend": {"from": 5, "to": 7, "every": 7, "scale": {"beta": 2}}},
        events=[{"at": "day", "every": 7, "move": {"I -> Q": "0.8 * I", "E -> Q": "0.2 * E"}}],
        **tables,
    )


def screened_growth(day=2.0, divisor=1.0):
    def flow(beta, length):
        beta /= divisor
        return expm(length * np.array([[-0.4, beta, 0.1 * beta], [0.4, -0.2, 0], [0, 0, -0.3]]))

    test = np.array([[0.8, 0, 0], [0, 0.2, 0], [0.2, 0.8, 1]])
    week = flow(0.6, 2) @ flow(0.3, 5 - day) @ test @ flow(0.3, day)
    return np.log(abs(np.linalg.eigvals(week)).max()) / 7


@pytest.mark.slow
def test_pulses_that_move_the_infected_within_a_window_that_repeats():
    growth = threshold(screened())
    assert (growth.method, growth.infected) == ("exact", ("E", "I", "Q"))
    assert growth.value == pytest.approx(screened_growth(), abs=1e-9)
    assert growth.r0[0] == pytest.approx(brentq(lambda r: screened_growth(2, r), 0.1, 5))
    assert growth.gradient["day"] == pytest.approx(slope(screened_growth, 2), rel=1e-5)
    assert len(growth.assumptions) == 2


@pytest.mark.long
def test_simulation_carries_pulses_down_to_the_logarithmic_scale():
    growth = threshold(screened().replace(beta=0.15), method="monte-carlo", until=5600)
    assert abs(growth.value - screened_growth(divisor=2)) < 4 * growth.stderr < 2e-3


def renewed(events, **tables):
    return Model(
        initial={"S": 1, "I": 0.01},
        infected=["I"],
        flows={"-> S": 0.5, "S ->": "0.5 * S", "S -> I": "3 * S * I", "I ->": "I"},
        parameters={"pace": 0.8},
        events=events,
        **tables,
    )


@pytest.mark.long
def test_random_events_on_the_susceptible_and_the_infected():
    model = renewed([{"rate": "pace", "move": {"S ->": "0.5 * S", "I ->": "0.4 * I"}}])
    growth = threshold(model, key=jax.random.key(1), paths=1024)
    assert growth.method == "monte-carlo"
    assert abs(growth.value - (3 * 0.5 / 0.9 - 1 + 0.8 * np.log(0.6))) < 4 * growth.stderr < 0.04
    assert growth.r0[0] == pytest.approx(3 * 0.5 / 0.9 / (1 + 0.8 * 0.4))
    expected = -3 * 0.25 / 0.9**2 + np.log(0.6)
    assert abs(growth.gradient["pace"] - expected) < 4 * growth.gradient_stderr["pace"] < 0.3


@pytest.mark.long
def test_pulses_under_noise_have_the_growth_of_the_mean():
    events = [{"at": 0, "every": 2, "move": {"S ->": "0.5 * S", "I ->": "0.4 * I"}}]
    after = 0.5 * np.expm1(1) / (np.expm1(1) + 0.5)
    expected = 3 * (1 + (1 - after) * np.expm1(-1)) - 1 + np.log(0.6) / 2
    growth = threshold(renewed(events, noise={"S": 0.2}), paths=512)
    assert growth.method == "monte-carlo"
    assert abs(growth.value - expected) < 4 * growth.stderr < 0.03


@pytest.mark.long
def test_a_fixed_number_of_doses_in_each_pulse():
    growth = threshold(renewed([{"at": 1, "every": 2, "move": {"S ->": 0.3}}]))
    assert growth.method == "exact"
    assert growth.value == pytest.approx(3 * (0.5 - 0.3 / 2) / 0.5 - 1)


@pytest.mark.parametrize("when", [{"at": 3, "every": 9}, {"rate": 0.1}])
def test_events_that_import_for_ever_leave_no_threshold(when):
    with pytest.raises(InputError, match="no disease-free state"):
        threshold(renewed([{**when, "move": {"-> I": 1}}]))
