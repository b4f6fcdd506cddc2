"""Formulas that jump in time, against SciPy restarted at each jump and against closed forms."""

import itertools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from jaxepi import AccuracyWarning, InputError, Model, simulate
from jaxepi.model.periodicity import frequencies
from jaxepi.solve.drivers.time_jumps import jump_times

KEY = jax.random.key(3)


def sir(contact, noise=None, **parameters):
    return Model(
        initial={"S": 4980, "I": 20, "R": 0},
        flows={"S -> I": f"({contact}) * S * I / 5000", "I -> R": "0.18 * I"},
        parameters=parameters,
        infected=["I"],
        noise=noise,
    )


def recovered(contact, jumps, end):
    state = [4980, 20, 0]
    for start, stop in itertools.pairwise([0, *jumps, end]):
        beta = contact((start + stop) / 2)

        def field(_, y, beta=beta):
            return [-beta * y[0] * y[1] / 5000, (beta * y[0] / 5000 - 0.18) * y[1], 0.18 * y[1]]

        state = solve_ivp(field, (start, stop), state, rtol=1e-11, atol=1e-11).y[:, -1]
    return state[2]


def test_the_order_stays_two_across_a_jump():
    model = sir("where(t > 11.37, 0.08, 0.5)")
    exact = recovered(lambda t: 0.08 if t > 11.37 else 0.5, [11.37], 30)
    errors = [
        abs(simulate(model, [0, 30], dt=dt)["R"][0, -1] - exact) for dt in (0.02, 0.01, 0.005)
    ]
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("dt", [None, 0.002])
def test_a_short_pulse_is_not_stepped_over(dt):
    model = Model(initial={"S": 1, "V": 0}, flows={"S -> V": "9 * (40.21 < t < 40.27) * S"})
    vaccinated = simulate(model, [0, 200], dt=dt)["V"][0, -1]
    assert vaccinated == pytest.approx(-np.expm1(-9 * 0.06), rel=1e-3)


# Each is added up over [0, 20] in steps of 5, far longer than the stretches for which it holds.
AREAS = {
    "t % 7 < 5": 15,
    "mod(t - 1.5, 7) >= 6.9 or not t > 0.25": 0.3 + 0.25,
    "floor(t) % 7 == 3 and t > 5": 2,
    "-floor(-t / 8)": 8 + 16 + 12,
    "cos(2 * pi * t / 10 - 1) > cos(0.02 * pi)": 0.4,
    "0.3 - 0.6 * sin(pi * t / 2) < 0": 20 / 3,
    "max(0, 1 - abs(t - 7.3) / 0.01)": 0.01,
    "(t - 12.1)**2 < 0.0004": 0.04,
    "floor(t**2 / 100)": 60 - 10 * (1 + 2**0.5 + 3**0.5),
}


def test_the_area_under_each_kind_of_jump_is_exact():
    names = [f"X{k}" for k in range(len(AREAS))]
    flows = {f"-> {name}": rate for name, rate in zip(names, AREAS, strict=True)}
    run = simulate(Model(initial=dict.fromkeys(names, 0), flows=flows), [0, 20], dt=5)
    assert [run[name][0, -1] for name in names] == pytest.approx(list(AREAS.values()), rel=1e-9)


def test_a_python_function_and_another_solver_stop_at_jumps_too():
    model = Model(initial={"X": 0}, flows={"-> X": lambda t: jnp.where(t % 7 < 0.1, 1.0, 0.0)})
    assert simulate(model, [0, 20], dt=5, solver=diffrax.Heun())["X"][0, -1] == pytest.approx(0.3)


def test_the_derivative_in_a_date_holds_wherever_the_date_falls():
    # On a saved time, on a step, between steps, on a weekly jump, and at the very start.
    model = sir("where(t % 7 < 5, 0.5, 0.3) * where(t >= T, 0.4, 1)", T=1)

    @jax.jit
    @jax.grad
    def slope(date):
        return simulate(model.replace(T=date), np.arange(0, 31.0, 10), dt=0.05)["R"][0, -1]

    def reference(date):
        weekly = [day for day in range(1, 30) if day % 7 in (0, 5)]
        return recovered(
            lambda t: (0.5 if t % 7 < 5 else 0.3) * (0.4 if t >= date else 1),
            sorted({*weekly, date} - {0}),
            30,
        )

    for date in (10.0, 11.0, 11.013, 12.0, 0.0):
        side = 1e-5 if date == 0 else -1e-5
        expected = (reference(date + side) - reference(date)) / side
        assert slope(date) == pytest.approx(expected, rel=2e-3)


@pytest.mark.long
def test_dates_that_coincide_each_keep_their_own_derivative():
    flows = {"-> X": "2 * (t > a) + 5 * (t**2 < b) + 11 * (t < c)"}
    model = Model(initial={"X": 0}, flows=flows, parameters={"a": 3, "b": 16, "c": 3})
    slopes = jax.grad(lambda m: simulate(m, [0, 3, 6], dt=0.5)["X"][0, -1])(model).parameters
    assert [slopes[name] for name in "abc"] == pytest.approx([-2, 5 / 8, 11])


@pytest.mark.parametrize("date", [1.0, 1.27])
def test_the_derivative_in_a_date_is_unbiased_under_noise_and_switching(date):
    # E X² = exp(∫ 2 g + σ²), whatever the regime does.
    model = Model(
        initial={"X": 1},
        flows={"-> X": "0.3 * (t < T) * X"},
        parameters={"T": 1},
        noise={"X": 0.4},
        switching={"rates": [[0, 1], [1, 0]]},
    )

    def squares(date):
        return (
            simulate(model.replace(T=date), [0, 1, 2], key=KEY, paths=8192, dt=0.1)["X"][:, -1] ** 2
        )

    _, slopes = jax.jvp(squares, (date,), (1.0,))
    error = float(slopes.std()) / 8192**0.5
    assert error < 0.1  # The slope is about 1.6.
    assert slopes.mean() == pytest.approx(0.6 * np.exp(0.6 * date + 0.32), abs=4 * error)


def test_a_window_of_no_length_seeds_nothing():
    model = Model(
        initial={"I": 0},
        flows={"-> I": "(T <= t < T + L) + (t < early) + 3 * I"},
        parameters={"T": 2, "L": 0, "early": 0},
        infected=["I"],
    )
    assert not simulate(model, [0, 2, 20], dt=0.1)["I"].any()


def test_float32_keeps_every_cycle_of_a_long_run():
    model = Model(initial={"X": 0}, flows={"-> X": "(t - 0.3) % 7 < 0.5"})
    run = simulate(model, np.arange(0, 3501, 70), dt=2, dtype=jnp.float32)
    assert run["X"][0, -1] == pytest.approx(250, rel=1e-3)


def test_the_jumps_of_an_interval_are_listed():
    model = sir("where(t % 7 < 5, 0.5, 0.3) * (exp(-t / T) > 0.5)", T=13)
    assert jump_times(model, 0, 13, 6) == pytest.approx([5, 7, 13 * np.log(2), 12, 13, 13])


@pytest.mark.parametrize(
    "text", ["t % 7 < 5", "floor(t) % 7", "t - 7 * floor(t / 7)", "t / 7 - floor(t / 7)"]
)
def test_a_remainder_of_the_time_repeats(text):
    (speed,) = frequencies([sir("1").expression(text)])
    assert speed.number == pytest.approx(2 * np.pi / 7)


def test_mistakes_with_jumps_are_named():
    with pytest.raises(InputError, match="jumps about 1e"):
        simulate(sir("t % 1e-9 < 5e-10"), [0, 10], dt=1)
    with pytest.raises(InputError, match="turned negative"):
        simulate(sir("where(3.2 < t < 3.3, -1, 1)"), [0, 10], dt=1)
    with pytest.warns(AccuracyWarning, match="An instant has no length"):
        simulate(sir("t == 4"), [0, 10], dt=1)


def test_incidence_survives_float32_late_in_a_large_epidemic():
    model = Model(
        initial={"S": 8e7, "I": 500, "R": 0},
        flows={"S -> I": "0.6 * S * I / 8e7", "I -> R": "0.25 * I"},
        infected=["I"],
    )

    def field(_, y):
        return [-0.6 * y[0] * y[1] / 8e7, (0.6 * y[0] / 8e7 - 0.25) * y[1]]

    solution = solve_ivp(field, (0, 140), [8e7, 500], rtol=1e-11, atol=1e-14, dense_output=True)
    day = np.linspace(139, 140, 201)
    expected = np.trapezoid(-field(0, solution.sol(day))[0], day)
    run = simulate(model, range(141), accumulate=["S -> I"], dt=0.05, dtype=jnp.float32)
    assert expected < 4  # Less than the rounding of the total.
    assert run.incidence("S -> I")[0, -1] == pytest.approx(expected, rel=5e-3)
    assert run.incidence("S -> I")[0, 0] == 0
    with pytest.raises(InputError, match="is none"):
        run.incidence("I")


@pytest.mark.parametrize("date", [12.3, 12.3007])
def test_the_date_of_a_short_strong_pulse_has_its_small_derivative(date):
    flows = {"S -> V": "20 * (T <= t < T + 0.01) * S", "S ->": "0.01 * S"}
    model = Model(initial={"S": 1000, "V": 0}, flows=flows, parameters={"T": date})
    value, slope = jax.jvp(
        lambda date: simulate(model.replace(T=date), [0, 20], dt=0.002)["V"][0, -1], (date,), (1.0,)
    )
    assert slope == pytest.approx(-0.01 * float(value), rel=1e-4)
