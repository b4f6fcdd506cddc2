"""Policies where λ or the cost has to be simulated, on models whose answers are known."""

import jax
import numpy as np
import pytest

import jaxepi
from jaxepi.analysis.long_run.exact import extinct_means

pytestmark = pytest.mark.slow

# An SIS with vaccination. The cap on S is never reached, but rules out every exact method.
CAPPED = jaxepi.Model(
    initial={"S": 10, "I": 1, "V": 5},
    infected=["I"],
    parameters={"beta": [0.5, 1.1], "p": 0, "r": 0},
    flows={
        "-> S": "8",
        "-> V": "2",
        "S -> I": "beta * min(S, 1e9) * I",
        "I -> S": "(1 + r) * I",
        "S -> V": "p * S",
        "V -> S": "0.3 * V",
        "S ->": "0.5 * S",
        "I ->": "I",
        "V ->": "0.5 * V",
    },
    noise={"S": 0.2, "I": 0.5, "V": 0.2},
    switching={"rates": [[0, 2], [2, 0]]},
)
POLICY = {"controls": {"p": [0, 6], "r": [0, 2]}, "cost": "p * S + r**2 + 20 * I"}


def susceptible(p):
    return 14 / (p + 0.8)


def growth(p, r):
    return float(0.8 * susceptible(p) - 2.125 - r)


def least_cost(rate):
    """With λ = rate, p S = 14 - 2.125 - r - rate, so r = 1/2 is best."""
    return 11.875 - rate - 0.25


@pytest.mark.long
def test_a_simulated_critical_value_holds_the_exact_one():
    found = jaxepi.critical(CAPPED, "p")
    assert (found.method, found.converged) == ("monte-carlo", True)
    assert 0 < found.stderr < 0.01
    assert found.value == pytest.approx(11.2 / 2.125 - 0.8, abs=4 * float(found.stderr))


@pytest.mark.long
def test_an_elimination_keeps_a_simulated_threshold_just_below_its_margin():
    found = jaxepi.eliminate(CAPPED, **POLICY, margin=0.1)
    assert (found.threshold.method, found.converged) == ("monte-carlo", True)
    error, rate = float(found.threshold.stderr), growth(**found.controls)
    assert rate == pytest.approx(-0.1 - 2 * error, abs=4 * error)
    assert found.threshold.value == pytest.approx(rate, abs=4 * error)
    assert found.cost == pytest.approx(least_cost(rate), rel=1e-3)


def test_a_simulated_threshold_out_of_reach_is_given_with_its_error():
    with pytest.raises(jaxepi.InputError, match=r"λ = -2\.4[78]\d* ± 0\.00\d+, at p = 6, r = 2"):
        jaxepi.eliminate(CAPPED, **POLICY, margin=2.6)


@pytest.mark.long
def test_the_least_cost_is_found_on_a_simulated_kink():
    found = jaxepi.optimize(CAPPED, **POLICY)
    assert found.on_threshold
    assert found.converged
    error, rate = float(found.threshold.stderr), growth(**found.controls)
    assert rate == pytest.approx(-2 * error, abs=4 * error)
    assert found.cost == pytest.approx(least_cost(rate), rel=1e-3)


@pytest.mark.parametrize(
    ("treatment", "policy"),
    [
        (0, {"controls": {"r": [0, 1.5]}, "per_regime": ["r"]}),
        ("belief[0] * a + belief[1] * b", {"controls": {"a": [0, 1.5], "b": [0, 1.5]}}),
    ],
)
@pytest.mark.long
def test_controls_that_follow_the_regime_or_the_belief_reach_their_closed_form(treatment, policy):
    """The balance of ln I gives E[I] = 1 - E[gamma + r] / 5, whatever r depends on."""
    model = jaxepi.Model(
        initial={"S": 0.6, "I": 0.4},
        infected=["I"],
        parameters={"gamma": [1, 2], "r": treatment, "a": 0, "b": 0},
        flows={"S -> I": "5 * S * I", "I -> S": "(gamma + r) * I"},
        switching={"rates": [[0, 1], [1, 0]]},
        hidden={"signal": [0, 3]},
    )
    found = jaxepi.optimize(model, **policy, cost="5 * I + r**2")
    assert (found.method, found.converged) == ("monte-carlo", True)
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(found.controls)), 0.5, atol=0.02)
    assert found.cost == pytest.approx(3.25, abs=4 * float(found.stderr) + 0.02**2)


def test_rounding_never_voids_the_cost_without_the_disease():
    def mean(p):
        return extinct_means(CAPPED.replace(p=p), (CAPPED.expression("S"),))[0]

    rates, both = np.linspace(0, 6, 200), jax.jit(jax.value_and_grad(mean))
    np.testing.assert_allclose([both(p)[0] for p in rates], susceptible(rates))
