"""Fixed numbers a day, stocks, queues and capacities, against their closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from jaxepi import Model, simulate

TIMES = np.arange(0, 41.0, 2)


def queue(served):
    """Arrivals of 12 t a day outrun a capacity of 120 from day 10, and stop on day 20."""
    flows = {"-> W": "12 * t * (t < 20)", "W -> D": served}
    return Model(initial={"W": 0, "D": 0}, flows=flows)


@pytest.mark.parametrize(
    "served",
    [
        "where(W > 0, 120, 0)",
        "120 * (not W == 0)",
        "120 * W / (W + 1e-9)",
        "min(120, 1e7 * W)",
    ],
)
def test_a_queue_fills_and_drains_however_it_is_written(served):
    waiting = np.where(TIMES < 20, 6 * np.maximum(TIMES - 10, 0) ** 2, 600 - 120 * (TIMES - 20))
    assert simulate(queue(served), TIMES)["W"][0] == pytest.approx(waiting.clip(0), abs=1e-4)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
def test_a_stock_runs_out_and_is_then_used_as_it_is_delivered(dtype):
    model = Model(
        initial={"S": 9e4, "V": 0, "K": 7000},
        parameters={"doses": "where(K > 0 and S > 0, 900, 0)"},
        flows={"S -> V": "doses", "K ->": "doses", "-> K": "200 + 5 * t"},
    )
    run = simulate(model, TIMES, dt=0.7, dtype=dtype)
    given = np.minimum(900 * TIMES, 7000 + 200 * TIMES + 2.5 * TIMES**2)
    assert run["V"][0] == pytest.approx(given, rel=1e-5)
    assert run["K"][0, -1] == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(
    ("people", "stock", "delivered"), [(150, 0, 100), (430, 410, 7), (9, 9, 0)]
)
def test_each_dose_that_leaves_the_stock_reaches_a_person(people, stock, delivered):
    model = Model(
        initial={"S": "people", "V": 0, "K": "stock"},
        parameters={"people": people, "stock": stock, "delivered": delivered},
        flows=dict.fromkeys(["S -> V", "K ->"], "300 * (K > 0 and S > 0)") | {"-> K": "delivered"},
    )
    run = simulate(model, [0, 2, 20], dt=1)
    supply = stock + delivered * np.array([0, 2, 20])
    assert run["V"][0, 1:] == pytest.approx(np.minimum(supply, people)[1:])
    assert run["V"][0] + run["K"][0] == pytest.approx(supply)


@pytest.mark.long
def test_shared_doses_end_with_everyone_vaccinated_and_keep_their_derivative():
    model = Model(
        initial={"S": 6000, "R": 3000, "V": 0},
        parameters={"doses": 410},
        flows={f"{name} -> V": f"doses * {name} / (S + R)" for name in "SR"},
    )
    assert simulate(model, TIMES)["V"][0] == pytest.approx(np.minimum(410 * TIMES, 9000))
    slope = jax.jacrev(lambda d: simulate(model.replace(doses=d), TIMES, dt=0.5)["V"][0])(410.0)
    assert slope == pytest.approx(np.where(410 * TIMES < 9000, TIMES, 0), abs=1e-6)


def test_an_epidemic_under_a_campaign_converges_at_second_order():
    model = Model(
        initial={"S": 9950, "I": 50, "R": 0},
        flows={"S -> I": "5e-5 * S * I", "I -> R": "0.2 * I", "S -> R": "where(S > 0, 370, 0)"},
        infected=["I"],
    )

    def field(_, y):
        return [-5e-5 * y[0] * y[1] - 370, (5e-5 * y[0] - 0.2) * y[1]]

    def empty(_, y):
        return y[0]

    empty.terminal = True
    until_empty = solve_ivp(field, (0, 40), [9950, 50], events=empty, rtol=1e-11, atol=1e-11)
    exact = until_empty.y[1, -1] * np.exp(-0.2 * (40 - until_empty.t[-1]))
    errors = [abs(simulate(model, [0, 40], dt=dt)["I"][0, -1] / exact - 1) for dt in (0.4, 0.05)]
    assert errors[1] < min(errors[0] / 40, 1e-4)


@pytest.mark.long
def test_a_ward_stays_just_full():
    model = Model(
        initial={"W": 500, "H": 0},
        parameters={"beds": 40},
        flows={"W -> H": "where(H < beds, 0.05 * W, 0)", "H ->": "0.1 * H"},
    )
    run = simulate(model, TIMES, dt=0.1, accumulate=["H ->"])
    assert run["H"][0, 2:] == pytest.approx(40, rel=1e-5)
    slope = jax.grad(lambda beds: simulate(model.replace(beds=beds), TIMES, dt=0.1)["H"][0, -1])
    assert slope(40.0) == pytest.approx(1, rel=1e-3)


def test_a_level_that_switches_a_flow_has_its_derivative():
    # X grows at rate 0.3 up to the level, and at 0.1 beyond it.
    model = Model(
        initial={"X": 1}, parameters={"L": 5}, flows={"-> X": "where(X > L, 0.1, 0.3) * X"}
    )

    def final(level):
        run = simulate(model.replace(L=level), [0, 10], dt=0.01, accumulate=["X > L"])
        return jnp.array([run["X"][0, -1], run["integral(X > L)"][0, -1]])

    def exact(level):
        beyond = 10 - jnp.log(level) / 0.3
        return jnp.array([level * jnp.exp(0.1 * beyond), beyond])

    assert final(5.0) == pytest.approx(np.array(exact(5.0)), rel=1e-4)
    assert jax.jacfwd(final)(5.0) == pytest.approx(np.array(jax.jacfwd(exact)(5.0)), rel=5e-3)


CHAIN = Model(
    initial={"A": "a", "B": "b", "C": 0},
    parameters={"a": 1, "b": 1, "p": 1, "q": 1, "r": 1},
    flows={
        "A -> B": "where(A > 0, p, 0)",
        "B -> A": "where(B > 0, q, 0)",
        "B -> C": "r * B / (A + B)",
        "A -> C": "0.3 * A",
    },
)
SIZES = st.sampled_from([0, 1e-6, 0.3, 1, 47, 1e9])


@settings(max_examples=60)
@given(SIZES, SIZES, SIZES, SIZES, SIZES, st.sampled_from([0.01, 1, 10]))
def test_nobody_is_made_or_lost_and_no_flow_outruns_its_number(a, b, p, q, r, dt):
    model = CHAIN.replace(a=a, b=b, p=p, q=q, r=r)
    run = simulate(model, [0, 10, 20], dt=dt, accumulate=["B -> C"])
    values = np.stack([run[name][0] for name in "ABC"])
    assert values.min() >= 0
    assert values.sum(axis=0) == pytest.approx(a + b, rel=1e-9)
    assert run["B -> C"][0, -1] <= 20 * r * (1 + 1e-3)


def test_doses_go_to_the_second_group_once_the_first_has_had_them():
    flows = {"O -> V": "where(O > 0, 300, 0)", "Y -> V": "where(O <= 0 and Y > 0, 300, 0)"}
    run = simulate(Model(initial={"O": 1000, "Y": 5000, "V": 0}, flows=flows), TIMES)
    assert run["V"][0] == pytest.approx(np.minimum(300 * TIMES, 6000))


def test_a_flow_may_be_limited_by_what_is_left_of_a_capacity():
    model = Model(initial={"W": 500, "H": 0}, flows={"W -> H": "0.2 * min(40 - H, W)"})
    assert simulate(model, TIMES)["H"][0] == pytest.approx(-40 * np.expm1(-0.2 * TIMES), rel=1e-3)
