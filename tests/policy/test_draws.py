"""Analyses over the draws of a posterior, against closed forms for each draw."""

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxepi
from jaxepi import InputError

KEY, BETAS = jax.random.key(0), np.array([0.4, 1.0, 1.5, 3.0])
DRAWS = {"beta": BETAS}


def logistic(**tables):
    flows = {"-> I": "beta * I", "I ->": "(0.5 + u + I) * I"}
    parameters = {"beta": 1.25, "u": 0}
    return jaxepi.Model(
        initial={"I": 0.1}, infected=["I"], parameters=parameters, flows=flows, **tables
    )


def level(u, t):
    growth = BETAS - 0.5 - u
    return growth / (1 + (growth / 0.1 - 1) * np.exp(-growth * t))


def test_the_chance_of_invasion_is_the_share_of_the_draws():
    found = jaxepi.threshold_draws(logistic(), DRAWS)
    np.testing.assert_allclose(found.values, BETAS - 0.5)
    np.testing.assert_allclose(found.r0.ravel(), BETAS / 0.5)
    assert found.probability == 0.75


def test_alternatives_are_compared_draw_by_draw():
    model = logistic(outputs={"last": {"final": "I"}})
    treat = {"treat": {"set": {"u": 0.3}}}
    found = jaxepi.compare(model, [0, 2], alternatives=treat, draws=DRAWS, key=KEY, dt=0.01)
    gaps = level(0.3, 2) - level(0, 2)
    assert float(found["treat", "last"].difference) == pytest.approx(gaps.mean(), rel=1e-4)


@pytest.mark.long
def test_the_long_run_optimum_is_that_of_the_mean_cost():
    def cost(u):
        return u**2 + np.maximum(BETAS - 0.5 - u, 0).mean()

    expected = optimize.minimize_scalar(cost, bounds=(0, 2))
    found = jaxepi.optimize(logistic(), controls={"u": [0, 2]}, cost="u**2 + I", draws=DRAWS)
    assert float(found.controls["u"]) == pytest.approx(expected.x, abs=5e-3)
    assert float(found.cost) == pytest.approx(expected.fun, rel=1e-3)


@pytest.mark.slow
def test_a_schedule_is_chosen_for_the_mean_cost():
    times = np.linspace(0, 2, 401)[:, None]

    def cost(u):
        return 2 * u**2 + np.trapezoid(level(u, times), times, axis=0).mean()

    expected = optimize.minimize_scalar(cost, bounds=(0, 2))
    request = {"controls": {"u": [0, 2]}, "cost": "u**2 + I", "until": 2, "intervals": 1}
    found = jaxepi.schedule(logistic(), **request, draws=DRAWS, key=KEY, dt=0.02)
    assert float(found.controls["u"][0]) == pytest.approx(expected.x, abs=5e-3)
    assert float(found.cost) == pytest.approx(expected.fun, rel=1e-3)


@pytest.mark.parametrize(
    ("draws", "cause"),
    [
        ({"betta": [1, 2]}, "no parameter 'betta'"),
        ({"beta": [1, 2], "u": [1, 2, 3]}, "the same number"),
        ({"beta": [[1, 2], [3, 4]]}, "shape"),
        ({"beta": [1, np.nan]}, "finite"),
        ({}, "no draws"),
    ],
)
def test_draws_that_do_not_fit_are_refused(draws, cause):
    with pytest.raises(InputError, match=cause):
        jaxepi.threshold_draws(logistic(), draws)
