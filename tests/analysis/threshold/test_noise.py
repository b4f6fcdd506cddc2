"""λ under noise on parameters, shared sources and scales."""

import jax
import numpy as np
import pytest
from scipy import integrate

import jaxepi

KEY = jax.random.key(0)
SIS = {
    "initial": {"S": 99, "I": 1},
    "infected": ["I"],
    "flows": {"S -> I": "beta * S * I / (S + I)", "I -> S": "g * I"},
}
# So many people that the infection stays rare for as long as it is simulated.
SEIR = {
    "initial": {"S": 1e30, "E": 1, "I": 1},
    "infected": ["E", "I"],
    "flows": {"S -> E": "beta * S * I / (S + E + I)", "E -> I": "a * E", "I ->": "g * I"},
    "parameters": {"beta": 1, "a": 1, "g": 1.2},
}
JUMPS = {"rate": "nu", "scale": {"I": "k"}, "spread": "s"}


def test_white_noise_on_transmission_gives_the_threshold_of_gray_et_al():
    flows = {"S -> I": "beta * S * I", "I -> S": "45 * I"}
    model = jaxepi.Model(
        **SIS | {"flows": flows},
        parameters={"beta": 0.5, "s": 0.035},
        noise={"beta": {"white": "s"}},
    )
    growth = jaxepi.threshold(model)
    assert (growth.method, float(growth.value)) == ("exact", pytest.approx(-1.125))
    assert float(growth.gradient["s"]) == pytest.approx(-0.035 * 100**2)
    assert float(jaxepi.threshold(model.replace(s=0.03)).value) == pytest.approx(0.5)


def test_gamma_noise_adds_the_mean_logarithm_of_its_jumps():
    noise = {"beta": {"gamma": "s"}, "g": {"gamma": 3}}
    model = jaxepi.Model(**SIS, parameters={"beta": 2, "g": 1.5, "s": 0.5}, noise=noise)

    def expected(level):
        def jumps(y):
            return np.log1p(2 * level**2 * y) * np.exp(-y) / (level**2 * y)

        return integrate.quad(jumps, 0, np.inf, epsabs=1e-12)[0] - 1.5

    assert expected(0.5) == pytest.approx(0.173434, abs=1e-6)
    for level in (0.5, 4.0):
        growth = jaxepi.threshold(model.replace(s=level))
        assert (growth.method, float(growth.value)) == ("exact", pytest.approx(expected(level)))
        slope = (expected(level + 1e-4) - expected(level - 1e-4)) / 2e-4
        assert float(growth.gradient["s"]) == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize(("compensated", "expected"), [(False, 0.044587), (True, 0.230779)])
def test_levy_jumps_add_their_rate_times_the_mean_logarithm(compensated, expected):
    parameters = {"beta": 1.3, "g": 1, "nu": 0.5, "k": 0.6, "s": 0.3}
    events = [JUMPS | {"compensated": compensated}]
    growth = jaxepi.threshold(jaxepi.Model(**SIS, parameters=parameters, events=events))
    assert (growth.method, float(growth.value)) == ("exact", pytest.approx(expected, abs=1e-6))
    mean = np.exp(0.045)
    slopes = {
        "nu": np.log(0.6) - compensated * (0.6 * mean - 1),
        "k": 0.5 / 0.6 - compensated * 0.5 * mean,
        "s": -compensated * 0.5 * 0.6 * 0.3 * mean,
    }
    assert {name: float(growth.gradient[name]) for name in slopes} == pytest.approx(slopes)


def test_a_walk_counts_with_its_mean_and_needs_a_pull():
    noise = {"beta": {"walk": 0.5, "pull": "p"}}
    model = jaxepi.Model(**SIS, parameters={"beta": 2, "g": 1.5, "p": 0.5}, noise=noise)
    assert float(jaxepi.threshold(model).value) == pytest.approx(2 * np.exp(0.125) - 1.5)
    for verb in (jaxepi.threshold, jaxepi.long_run):
        with pytest.raises(jaxepi.InputError, match="no pull"):
            verb(model.replace(p=0))


def assert_grows_as_simulated(model, **options):
    run = jaxepi.simulate(model, [0, 10, 60], key=KEY, paths=512, dt=0.05)
    slopes = np.diff(run.log_total("I")[:, 1:]) / 50
    growth = jaxepi.threshold(model, **options)
    assert growth.method == "monte-carlo"
    assert abs(growth.value - slopes.mean()) < 4 * np.hypot(growth.stderr, slopes.std() / 512**0.5)


@pytest.mark.long
def test_the_threshold_of_several_stages_is_the_slope_of_simulated_paths():
    noise = {name: {"sigma": 0.5, "source": "weather"} for name in "EI"}
    noise |= {"beta": {"white": 0.7}}
    events = [{"rate": 1, "scale": {"I": 0.5}, "spread": 0.7, "compensated": True}]
    model = jaxepi.Model(**SEIR, noise=noise, events=events)
    assert_grows_as_simulated(model, paths=512, until=64, dt=1 / 64)


@pytest.mark.long
def test_in_space_a_uniform_factor_is_exact_and_a_local_one_is_simulated():
    tables = SIS | {
        "initial": {"S": 1e30, "I": 1},
        "parameters": {"beta": 1.3, "g": 1, "nu": 0.5, "k": 0.6, "s": 0.3},
        "space": {"size": [1], "cells": [3], "diffusion": {"I": 0.1}},
        "events": [JUMPS],
    }
    model = jaxepi.Model(**tables)
    assert float(jaxepi.threshold(model).value) == pytest.approx(0.044587, abs=1e-6)
    assert_grows_as_simulated(model.replace(k="0.1 + x"), paths=64, until=100, dt=0.25)


@pytest.mark.parametrize("level", [0.6, 1.5])
@pytest.mark.long
def test_white_noise_that_stops_at_an_empty_stage_has_the_growth_of_a_reflected_diffusion(level):
    """u = E / I follows du = (β − (a − g) u − a u²) dt + s dW above 0, and λ = a E[u] − g."""
    beta, a, g = 0.5, 1 / 3, 0.25
    model = jaxepi.Model(
        **SEIR | {"parameters": {"beta": beta, "a": a, "g": g, "s": level}},
        noise={"beta": {"white": "s"}},
    )
    u = np.linspace(0, 20, 100_001)
    law = np.exp(2 / level**2 * (beta * u - (a - g) * u**2 / 2 - a * u**3 / 3))
    growth = jaxepi.threshold(model, key=KEY, tolerance=0.003 * level**2)
    expected = a * integrate.trapezoid(u * law) / integrate.trapezoid(law) - g
    assert float(growth.value) == pytest.approx(expected, abs=3 * float(growth.stderr))
    assert growth.converged and growth.details["stopped"]
