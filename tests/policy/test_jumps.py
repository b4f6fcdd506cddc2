"""Schedules whose cost jumps, judged by SciPy's solution of the same equations."""

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize

import jaxepi

WARD = jaxepi.Model(
    initial={"S": 4980, "I": 20, "H": 0},
    infected=["I"],
    parameters={"u": 0, "beds": 45},
    flows={
        "S -> I": "(1 - u) * 0.5 * S * I / 5000",
        "I -> H": "0.02 * I",
        "I ->": "0.23 * I",
        "H ->": "0.125 * H",
    },
)
TASK = {"controls": {"u": [0, 0.7]}, "until": 90, "intervals": 3}
TIMES = np.linspace(0, 30, 3001)


def patients(reductions):
    """H on a fine grid, with one row for each interval."""

    def slope(_, state, u):
        s, i, h = state
        new = (1 - u) * 0.5 * s * i / 5000
        return [-new, new - 0.25 * i, 0.02 * i - 0.125 * h]

    state, rows = [4980, 20, 0], []
    for u in reductions:
        path = scipy.integrate.solve_ivp(
            slope, (0, 30), state, "DOP853", TIMES, args=(float(u),), rtol=1e-10, atol=1e-10
        ).y
        state = path[:, -1]
        rows.append(path[2])
    return np.array(rows)


def days_over(reductions):
    return 0.01 * np.count_nonzero(patients(reductions)[:, 1:] > 45)


@pytest.mark.long
def test_dear_days_over_capacity_are_avoided_at_the_least_cost():
    plan = jaxepi.schedule(WARD, **TASK, cost="u**2 + 3 * (H > beds)")
    peer = scipy.optimize.minimize(
        lambda u: 30 * (u**2).sum(),
        [0.3, 0.3, 0.1],
        bounds=[(0, 0.7)] * 3,
        constraints={"type": "ineq", "fun": lambda u: 45 - patients(u).max(axis=1)},
    )
    u = np.asarray(plan.controls["u"])
    assert plan.converged
    assert days_over(u) == 0
    assert plan.cost == pytest.approx(30 * (u**2).sum(), rel=1e-9)
    assert plan.cost == pytest.approx(peer.fun, rel=3e-3)
    assert plan.baseline == pytest.approx(3 * days_over([0, 0, 0]), abs=3 * 0.02)


@pytest.mark.long
def test_a_budget_of_days_over_capacity_is_used_and_kept():
    plan = jaxepi.schedule(WARD, **TASK, cost="u**2", budget={"H - beds > 0": 12})
    assert plan.converged
    assert days_over(plan.controls["u"]) == pytest.approx(12, abs=0.04)


@pytest.mark.long
def test_a_fixed_price_switches_the_right_intervals_off():
    # The gain of u grows with t, so each interval is a problem of its own: on, with u = its mean
    # gain / 2, if that saves more than the price. Then the third of five just pays.
    model = jaxepi.Model(initial={"X": 1}, parameters={"u": 0}, flows={"-> X": "1"})
    cost = "u**2 - X * u + where(u > 0, 3, 0)"
    plan = jaxepi.schedule(model, controls={"u": [0, 50]}, cost=cost, until=5, intervals=5)
    best = (1.5 + np.arange(5)) / 2
    best = np.where(best**2 > 3, best, 0)
    assert plan.converged
    np.testing.assert_allclose(plan.controls["u"], best, rtol=1e-3)
    assert plan.cost == pytest.approx((3 * (best > 0) - best**2).sum(), rel=1e-6)


def closing(switch, **parameters):
    """X grows at the rate 0.2 until the switch, and then falls at 0.1."""
    flows = {"-> X": f"where({switch}, 0, 0.2) * X", "X ->": f"where({switch}, 0.1, 0) * X"}
    return jaxepi.Model(initial={"X": 1}, parameters=parameters, flows=flows)


@pytest.mark.long
def test_a_date_reaches_its_optimum():
    def exact(date):
        peak = np.exp(0.2 * date)
        return 5 * (peak - 1) + 10 * peak * (1 - np.exp(-0.1 * (30 - date))) + 12 * (30 - date)

    task = {"controls": {"T": [0, 30]}, "cost": "X + 12 * (t > T)", "until": 30, "intervals": 1}
    plan = jaxepi.schedule(closing("t > T", T=20), **task)
    peer = scipy.optimize.minimize_scalar(exact, bounds=(0, 30))
    assert plan.converged
    assert plan.controls["T"][0] == pytest.approx(peer.x, abs=0.1)
    assert plan.cost == pytest.approx(exact(float(plan.controls["T"][0])), rel=1e-3)


TRIGGERED = jaxepi.Model(
    initial={"X": 1, "Y": 0},
    parameters={"level": 9},
    flows={"-> X": "1", "-> Y": "where(X > level, 1, 0)"},
)
TRIGGER = {"controls": {"level": [1, 11]}, "cost": "(Y - 2)**2", "until": 10, "intervals": 1}


@pytest.mark.slow
def test_a_trigger_in_a_flow_is_found_although_it_has_no_gradient():
    def exact(level):
        return 4 * (level - 1) + ((9 - level) ** 3 + 8) / 3

    plan = jaxepi.schedule(TRIGGERED, **TRIGGER)
    assert plan.converged
    assert exact(float(plan.controls["level"][0])) == pytest.approx(exact(7), rel=1e-3)
    assert plan.cost == pytest.approx(exact(7), rel=2e-3)


@pytest.mark.long
def test_a_step_that_is_too_long_for_the_cost_is_reported():
    with pytest.warns(jaxepi.AccuracyWarning, match="Give a smaller dt"):
        plan = jaxepi.schedule(WARD, **TASK, cost="u**2 + 3 * (H > beds)", dt=5, starts=1)
    assert not plan.converged
    u = np.asarray(plan.controls["u"])
    assert plan.cost == pytest.approx(30 * (u**2).sum() + 3 * days_over(u), abs=3 * 2 * 5 / 64)


@pytest.mark.long
def test_under_jit_a_point_with_a_cheaper_neighbour_is_not_converged():
    # The cost falls in stairs towards level = 3, so its gradient is 0 and the search stays put.
    flows = {"-> Y": "floor(20 * level) / 200"}
    stairs = jaxepi.Model(initial={"Y": 0}, parameters={"level": 9.02}, flows=flows)

    def search(model):
        plan = jaxepi.schedule(model, **TRIGGER, starts=1, dt=0.5)
        return plan.controls["level"][0], plan.converged

    level, converged = jax.jit(search)(stairs)
    assert level > 4
    assert not converged
