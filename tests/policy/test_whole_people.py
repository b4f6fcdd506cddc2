"""Policies and long-run means under [counts], against the laws of small populations."""

import jax
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import jaxepi

KEY = jax.random.key(0)


def village(method, imports=0.02):
    flows = {"S -> I": f"(2 * I / 20 + {imports}) * S", "I -> S": "(1 + u) * I"}
    return jaxepi.Model(
        initial={"S": 15, "I": 5}, infected=["I"], parameters={"u": 0}, flows=flows, counts=method
    )


def stationary_mean(u):
    """By detailed balance."""
    i = np.arange(20)
    law = np.r_[1, np.cumprod((2 * i / 20 + 0.02) * (20 - i) / ((1 + u) * (i + 1)))]
    return law @ np.arange(21) / law.sum()


@pytest.mark.long
def test_the_long_run_and_its_best_policy_follow_the_stationary_law():
    def cost(u):
        return stationary_mean(u) + 2 * u**2

    best = jaxepi.optimize(village("exact"), controls={"u": [0, 3]}, cost="I + 2 * u**2", starts=2)
    chosen = cost(float(best.controls["u"]))
    assert float(best.baseline) == pytest.approx(cost(0), abs=4 * float(best.baseline_stderr))
    assert float(best.cost) == pytest.approx(chosen, abs=4 * float(best.stderr))
    # Continuous people would take u = 1.05, which costs 18 % more.
    assert chosen < 1.01 * minimize_scalar(cost, bounds=(0, 3)).fun


@pytest.mark.slow
def test_an_infection_that_is_still_dying_out_has_no_settled_mean():
    with pytest.warns(jaxepi.AccuracyWarning, match="longer `until`"):
        means = jaxepi.long_run(village("exact", imports=0), until=100, paths=512)
    assert not means.converged


@pytest.mark.long
def test_a_schedule_weighs_the_chance_that_a_case_is_left():
    model = jaxepi.Model(
        initial={"I": 5},
        parameters={"u": 0},
        flows={"I ->": "u * I"},
        outputs={"left": {"final": "I > 0"}},
        counts="binomial",
    )

    def cost(u):
        return 40 * (1 - (1 - np.exp(-2 * u)) ** 5) + 2 * u**2

    task = {"controls": {"u": [0, 4]}, "cost": "40 * left + u**2", "until": 2, "key": KEY}
    plan = jaxepi.schedule(model, **task, intervals=1, dt=0.5)
    chosen = cost(float(plan.controls["u"][0]))
    assert float(plan.cost) == pytest.approx(chosen, abs=4 * float(plan.stderr))
    assert chosen < minimize_scalar(cost, bounds=(0, 4)).fun + float(plan.stderr)
    with pytest.raises(jaxepi.InputError, match=r"whole people has no gradient.*not 17"):
        jaxepi.schedule(model, **task, intervals=17)
