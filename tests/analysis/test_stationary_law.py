"""Permanence, convergence, R with noise and roughness, against closed forms."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxepi

KEY = jax.random.key(2)


def logistic(growth=1.0):
    flows = {"-> I": "beta * I", "I ->": "(1 + I) * I"}
    return jaxepi.Model(
        initial={"I": 1},
        infected=["I"],
        parameters={"beta": 1 + growth},
        flows=flows,
        noise={"I": 0.5},
    )


def test_permanence_is_a_quantile_of_the_gamma_law_and_0_when_the_disease_dies_out():
    level = jaxepi.permanence(logistic(), 0.9, key=KEY, dt=0.02, until=32)
    assert abs(level.value - stats.gamma(7, scale=0.125).ppf(0.1)) < 4 * level.stderr < 0.02
    assert jaxepi.permanence(logistic(-0.2), key=KEY, dt=0.02, until=32).value == 0


@pytest.mark.long
def test_a_log_normal_law_converges_as_its_closed_form_does():
    flows = {"-> I": "0.5 * max(-log(I), 0) * I", "I ->": "0.5 * max(log(I), 0) * I"}
    model = jaxepi.Model(initial={"I": 1}, flows=flows, noise={"I": 0.4})
    found = jaxepi.convergence(model, [{"I": 20}, {"I": 0.05}], of="I", key=KEY, until=14)
    edges = stats.norm(-0.16, 0.4).ppf(np.linspace(0, 1, 13))[:, None]
    fading = np.exp(-0.5 * found.times[1:])
    law = stats.norm(-0.16 + (np.log(20) + 0.16) * fading, 0.4 * np.sqrt(1 - fading**2))
    exact = np.abs(np.diff(law.cdf(edges), axis=0) - 1 / 12).sum(axis=0) / 2
    assert np.abs(found.distance[0, 1:] - exact).max() < 3 * found.noise
    # The distance is concave in the gap of the means, which slows its fall by 3 %.
    assert (np.abs(found.rate - 0.5) < 4 * found.stderr + 0.015).all()
    assert found.plot().axes


@pytest.mark.parametrize(
    ("work", "cause"),
    [
        (lambda: jaxepi.permanence(logistic(), 1), "below 1"),
        (lambda: jaxepi.convergence(logistic(), [{"J": 1}]), "'J'"),
        (lambda: jaxepi.convergence(logistic(), []), "starts lists"),
        (lambda: jaxepi.convergence(logistic(-0.5), [{}], paths=1024), "does not settle"),
        (lambda: jaxepi.roughness(jaxepi.simulate(logistic(), [0], key=KEY)), r"\[space\]"),
    ],
)
def test_what_has_no_answer_is_refused(work, cause):
    with pytest.raises(jaxepi.InputError, match=cause):
        work()


def test_r0_with_noise_is_the_r0_of_the_noise_free_model_with_that_growth():
    flows = {"-> E": "3 * I", "E -> I": "0.5 * E", "I ->": "2 * I"}
    noise = {name: {"sigma": 0.6, "source": "all"} for name in "EI"}
    model = jaxepi.Model(initial={"E": 1, "I": 1}, infected=["E", "I"], flows=flows, noise=noise)
    growth = jaxepi.threshold(model, key=KEY)
    expected = (1 + growth.value / 0.5) * (1 + growth.value / 2)
    np.testing.assert_allclose([growth.r0[0], growth.r0_with_noise[0]], [1.5, expected], 1e-9)


def power(births=1):
    flows = {"-> S": births, "S ->": "S", "S -> I": "S * I**h", "I ->": "2 * I"}
    return jaxepi.Model(
        initial={"S": 1, "I": 0.1}, infected=["I"], parameters={"h": 0.9}, flows=flows
    )


def test_a_power_below_1_has_an_infinite_threshold(command):
    growth = jaxepi.threshold(power())
    assert (growth.value, growth.r0[0], growth.verdict) == (np.inf, np.inf, "invades")
    assert jaxepi.threshold(power().replace(h=1)).value == pytest.approx(-1)
    with pytest.raises(jaxepi.InputError, match="always invades"):
        jaxepi.critical(power(), "h", bounds=(0.2, 0.9))
    with pytest.raises(jaxepi.InputError, match="not finite"):
        jaxepi.threshold(power(births=0))
    power().save("power.toml")
    assert "λ is infinite" in command("threshold", "power.toml")
    assert "large outbreak" in command("threshold", "power.toml", "--set", "h=2")


def test_roughness_in_two_dimensions_is_that_of_an_exponential():
    space = {"size": [1, 2], "cells": [10, 20], "diffusion": 0.1}
    initial = {"S": "exp(x + 3 * y)", "I": "2 * exp(x + 3 * y)"}
    run = jaxepi.simulate(jaxepi.Model(initial=initial, flows={}, space=space), [0])
    assert float(jaxepi.roughness(run)[0, 0]) == pytest.approx(2 * (0.9 + 9 * 0.95))


def test_the_catalogue_has_the_model_with_a_hidden_state():
    tables = jaxepi.load("hidden-6.1").model.to_tables()
    tables["parameters"] |= {"beta": tables["parameters"].pop("m1"), "kappa": 0.1}
    model = jaxepi.Model(**tables | {"flows": None, "model": "sir-hidden"})
    assert float(jaxepi.threshold(model).value) == pytest.approx(-1.745030, abs=2e-4)
