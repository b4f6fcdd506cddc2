"""Long-run policies under a budget, against SLSQP on the balance of the means."""

import numpy as np
import pytest
import scipy.optimize

import jaxepi

SCENARIO = jaxepi.load("sisv-policy")
MODEL, COST = SCENARIO.model, SCENARIO.policy["cost"]
TASK = {"controls": {"p": [0, 6], "r": [0, 0.5]}, "cost": COST}


def balance(p, r):
    """The cost and the doses per unit of time."""
    s = np.minimum((2.125 + r) / 0.8, 14 / (p + 0.8))
    i = 10 - 0.5 * (s + (2 + p * s) / 0.8)
    return p * s + (r + 4) * i, p * s


@pytest.mark.long
def test_too_few_doses_to_end_the_disease_are_all_used(command):
    peer = scipy.optimize.minimize(
        lambda x: balance(*x)[0],
        [1, 0.2],
        method="SLSQP",
        bounds=[*TASK["controls"].values()],
        constraints={"type": "ineq", "fun": lambda x: 8 - balance(*x)[1]},
        tol=1e-12,
    )
    flags = ("--controls", "p=0:6", "--controls", "r=0:0.5", "--budget", "p * S=8")
    best = command("optimize", "sisv-policy", *flags, "--json", "--out", "best.csv")
    assert (best["task"], best["converged"], best["verdict"]) == ("optimize", True, "invades")
    np.testing.assert_allclose([*best["controls"].values()], peer.x, atol=1e-5)
    np.testing.assert_allclose([best["cost"], best["spent"]["p * S"]], [peer.fun, 8], rtol=1e-6)
    assert jaxepi.read_result("best.csv")["p"].item() == best["controls"]["p"]

    ample = jaxepi.optimize(MODEL, **TASK, budget={"p * S": 12})
    assert ample.on_threshold
    assert ample.cost == pytest.approx(11.375, rel=1e-6)
    with pytest.raises(jaxepi.InputError, match=r"and the budget bring λ down .* p = 1\.0666"):
        jaxepi.eliminate(MODEL, **TASK, budget={"p * S": 8})  # Then p * 14 / (p + 0.8) = 8.
    with pytest.raises(jaxepi.InputError, match=r'keeps "p \* S" to -1'):
        jaxepi.optimize(MODEL, **TASK, budget={"p * S": -1})
