"""Tables, interventions, events and outputs, against SciPy and closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import PchipInterpolator
from scipy.optimize import minimize_scalar

import jaxepi
from jaxepi import InputError, Model, simulate

KEY = jax.random.key(11)
SIR = {
    "initial": {"S": 990, "I": 10, "R": 0},
    "flows": {"S -> I": "beta * S * I / 1000", "I -> R": "0.2 * I"},
    "infected": ["I"],
}


def sir_field(beta):
    return lambda t, y: [-beta * y[0] * y[1] / 1000, (beta * y[0] / 1000 - 0.2) * y[1]]


def solve(field, span, state, **options):
    return solve_ivp(field, span, state, rtol=1e-11, atol=1e-11, dense_output=True, **options)


def test_each_kind_of_table_has_its_values_and_its_area():
    times, values = [1, 2.5, 3, 6, 7], [1, 4, 2, 2.5, 6]
    many = np.cumsum(np.random.default_rng(0).uniform(0.1, 0.6, 40))
    rows = {"times": times, "values": values}
    tables = {
        "a": rows | {"outside": "hold"},
        "b": rows | {"between": "step", "outside": "zero"},
        "c": rows | {"between": "step", "outside": "repeat", "period": 6.5},
        "d": rows | {"between": "cubic", "outside": "hold"},
        "e": {"times": many - 1, "values": np.sin(many) + 1, "between": "step"},
    }
    flows = {f"-> {name.upper()}": name for name in tables} | {"-> F": "a(8 - 2 * t)"}
    initial = dict.fromkeys("ABCDEF", 0)
    run = simulate(
        Model(initial=initial, flows=flows, tables=tables, outputs={"smooth": "d"}),
        [0, 2.7, 3, 4.4, 9],
        dt=5,
    )
    steps = np.diff(times) @ values[:-1]
    lines = np.trapezoid(values, times)
    area = np.diff(np.clip(many - 1, 0, 9)) @ (np.sin(many) + 1)[:-1]
    expected = [
        1 + lines + 12,
        steps,
        (3 + 0.5 * 2.5) + steps + 3 + 1.5,
        area,
        (6 + lines + 11) / 2,
    ]
    assert [run[name][0, -1] for name in "ABCEF"] == pytest.approx(expected)
    assert run["smooth"][0, 1:4] == pytest.approx(PchipInterpolator(times, values)([2.7, 3, 4.4]))


@pytest.mark.long
def test_the_values_of_a_table_have_a_gradient_under_switching():
    model = Model(
        initial={"X": 0},
        flows={"-> X": "doses"},
        tables={"doses": {"times": range(5), "values": [1, 2, 3, 4, 5]}},
        switching={"rates": [[0, 1], [1, 0]]},
    )

    def final(values, end=4):
        return simulate(model.replace(doses=values), [0, end], key=KEY, paths=4, dt=0.7).mean("X")[
            -1
        ]

    assert jax.grad(final)(jnp.ones(5)) == pytest.approx([0.5, 1, 1, 1, 0.5])
    assert np.isnan(jax.jit(final)(jnp.ones(5), 4.5))


def test_windows_set_first_and_then_scale():
    model = Model(
        initial={"X": 0},
        flows={"-> X": "rate"},
        parameters={"p": 1, "rate": "2 * p", "opening": "2020-01-03"},
        calendar={"start": "2020-01-01"},
        interventions={
            "half": {"from": 1, "to": 1.5, "every": 2, "scale": {"p": 0.5}},
            "more": {"from": "opening", "to": "2020-01-05", "set": {"p": 10}},
            "last": {"from": 4.5, "scale": {"rate": 3}},
        },
    )
    run = simulate(model, [f"2020-01-0{day}" for day in range(1, 8)], dt=1)
    assert np.diff(run["X"][0]) == pytest.approx([2, 1.5, 20, 15, 4, 4.5])
    assert run.active("more")[0].tolist() == [False, False, True, True, False, False, False]
    assert str(run.dates[2]) == "2020-01-03"


def test_events_move_people_by_the_state_before_and_never_too_many():
    model = Model(
        initial={"S": 100, "V": 0, "W": 0},
        flows={},
        events=[
            {"at": [0, 2], "move": {"S -> V": "0.5 * S", "-> S": 10}},
            {"at": 2.5, "every": 1, "move": {"S -> V": 12, "S -> W": 24}},
        ],
        outputs={"doses": {"incidence": "S -> V"}, "all": {"total": "S -> V"}},
    )
    run = simulate(model, [0, 1, 2, 3, 4], dt=0.3)
    assert run["S"][0] == pytest.approx([60, 60, 40, 4, 0])
    assert run["W"][0] == pytest.approx([0, 0, 0, 24, 24 + 8 / 3])
    assert run["doses"][0, 1:] == pytest.approx([0, 30, 12, 4 / 3])
    assert run["all"] == pytest.approx(np.array(run["V"][:, -1]))


@pytest.mark.parametrize("date", [10.0, 10.37])
def test_a_pulse_has_second_order_and_the_derivative_in_its_date(date):
    model = Model(
        **SIR, parameters={"beta": 0.5, "T": 1}, events=[{"at": "T", "move": {"S -> R": "0.4 * S"}}]
    )

    def exact(date):
        before = solve(sir_field(0.5), (0, date), [990, 10]).y[:, -1]
        return solve(sir_field(0.5), (date, 30), before * [0.6, 1]).y[1, -1]

    @jax.jit
    @jax.value_and_grad
    def final(date, dt):
        return simulate(model.replace(T=date), [0, 10, 30], dt=dt)["I"][0, -1]

    (coarse, _), (fine, slope) = final(date, 0.002), final(date, 0.001)
    assert (coarse - exact(date)) / (fine - exact(date)) == pytest.approx(4, rel=0.1)
    assert slope == pytest.approx((exact(date + 1e-4) - exact(date - 1e-4)) / 2e-4, rel=1e-3)


def test_an_event_meets_the_noise_of_its_instant():
    # Y gets X², whose mean is exp(σ² t), even in steps as long as the run.
    model = Model(
        initial={"X": 1, "Y": 0},
        flows={},
        noise={"X": 0.5},
        events=[{"at": 0.8, "move": {"-> Y": "X**2"}}],
    )
    run = simulate(model, [0, 2], key=KEY, paths=20000, dt=2)
    assert abs(run.mean("Y")[-1] - np.exp(0.2)) < 4 * run.stderr("Y")[-1] < 0.05


def test_a_vanishing_infection_keeps_its_depth_through_events_until_an_import():
    model = Model(
        initial={"I": 1, "R": 0},
        flows={"I ->": "10 * I"},
        infected=["I"],
        events=[{"at": 100, "move": {"I -> R": "0.75 * I"}}, {"at": 150, "move": {"-> I": 3}}],
    )
    logs = simulate(model, [0, 99.999, 100, 150], dt=0.01).log("I")[0]
    assert logs[1] < -990
    assert logs[2] - logs[1] == pytest.approx(np.log(0.25) - 0.01, rel=1e-4)
    assert logs[3] == pytest.approx(np.log(3))


@pytest.mark.long
def test_random_events_are_poisson_and_their_rate_has_a_gradient():
    model = Model(
        initial={"X": 0},
        flows={"X ->": "0.5 * X"},
        parameters={"rate": 1.5},
        events=[{"rate": "rate", "move": {"-> X": 1}}],
        outputs={"arrived": {"total": "-> X"}},
    )

    def means(rate):
        run = simulate(model.replace(rate=rate), [0, 1, 2], key=KEY, paths=8192, dt=0.1)
        return run.mean("X")[-1], run["arrived"]

    (mean, arrived), (slope, _) = jax.jvp(means, (1.5,), (1.0,))
    chances = np.array([1, 3, 4.5, 4.5]) * np.exp(-3)
    seen = np.array([(arrived == count).mean() for count in range(4)])
    assert (abs(seen - chances) < 4 * np.sqrt(chances / 8192)).all()
    # The variance of X is 1.3, and that of its product with the score about 3.
    assert mean == pytest.approx(3 * -np.expm1(-1), abs=4 * (1.3 / 8192) ** 0.5)
    assert slope == pytest.approx(2 * -np.expm1(-1), abs=4 * (4 / 8192) ** 0.5)


BRAKE = {"brake": {"start_when": "I > high", "stop_when": "I < 40", "scale": {"beta": 0.2}}}


def braked(high):
    time, state = 0, [990, 10]
    for on in itertools.cycle([False, True]):

        def crossing(_, y, on=on):
            return y[1] - (40 if on else high)

        crossing.terminal, crossing.direction = True, -1 if on else 1
        solution = solve(sir_field(0.1 if on else 0.5), (time, 40), state, events=crossing)
        time, state = solution.t[-1], solution.y[:, -1]
        if time >= 40:
            return state[0]


@pytest.mark.long
def test_an_intervention_that_the_state_switches_is_right_with_its_gradient():
    model = Model(**SIR, parameters={"beta": 0.5, "high": 80}, interventions=BRAKE)

    def final(high):
        return simulate(model.replace(high=high), [0, 20, 40], dt=0.05)["S"][0, -1]

    value, slope = jax.value_and_grad(final)(80.0)
    assert value == pytest.approx(braked(80), rel=1e-4)
    assert slope == pytest.approx((braked(80.001) - braked(79.999)) / 0.002, rel=2e-3)


@pytest.mark.long
def test_under_noise_that_gradient_is_refused():
    model = Model(
        **SIR, parameters={"beta": 0.5, "high": 80}, interventions=BRAKE, noise={"I": 0.1}
    )
    run = simulate(model, np.arange(30), key=KEY, paths=16, dt=0.05)
    assert run.active("brake").any(axis=1).all()
    assert run.active("brake")[run["I"] > 90].all()
    assert not run.active("brake")[run["I"] < 35].any()
    with pytest.raises(InputError, match=r"brake\] is switched by the state"):
        jax.grad(lambda m: simulate(m, [0, 30], key=KEY, dt=0.05)["S"].sum())(model)


@pytest.mark.long
def test_outputs_are_read_between_the_saved_times():
    outputs = {
        "ill": "2 * I",
        "worst": {"peak": "ill"},
        "when": {"peak_time": "I"},
        "left": {"final": "S"},
        "days": {"total": "I"},
        "cases": {"incidence": "S -> I"},
    }
    model = Model(**SIR, parameters={"beta": 0.5}, outputs=outputs)

    def peak(beta):
        path = solve(sir_field(beta), (0, 60), [990, 10]).sol
        return minimize_scalar(lambda t: -path(t)[1], bounds=(0, 60), options={"xatol": 1e-9})

    run = simulate(model, [0, 30, 60], dt=0.05)
    assert run["worst"].shape == (1,)
    assert run["worst"] == pytest.approx(-2 * peak(0.5).fun, rel=1e-4)
    assert run["when"] == pytest.approx(peak(0.5).x, abs=2e-3)
    assert run["left"] == run["S"][0, -1]
    assert run["days"] == pytest.approx(float(run["R"][0, -1]) / 0.2, rel=1e-4)
    assert run["cases"][0] == pytest.approx(np.append(0, -np.diff(run["S"][0])))
    slope = jax.grad(lambda b: simulate(model.replace(beta=b), [0, 60], dt=0.05)["when"][0])(0.5)
    assert slope == pytest.approx((peak(0.501).x - peak(0.499).x) / 0.002, rel=5e-3)


@pytest.mark.long
def test_uniform_space_follows_the_path_without_space():
    tables = SIR | {
        "parameters": {"beta": 0.5, "high": 80},
        "interventions": BRAKE | {"early": {"from": 2.5, "to": 4, "scale": {"beta": "mix"}}},
        "tables": {"mix": {"times": [0, 30], "values": [0.2, 1]}},
        "events": [{"at": 6.1, "move": {"S -> R": "0.1 * S"}}],
        "outputs": {"worst": {"peak": "I"}, "cases": {"total": "S -> I"}},
    }
    plain = simulate(Model(**tables), [0, 30], dt=0.1)
    space = {"size": 1, "cells": 4, "diffusion": 0.1}
    spread = simulate(Model(**tables, space=space), [0, 30], dt=0.1)
    for name in ("S", "worst", "cases"):
        assert spread.total(name) == pytest.approx(np.array(plain[name]))


def test_a_filtered_model_keeps_its_interventions():
    model = Model(
        initial={"X": 0},
        flows={"-> X": "rate"},
        parameters={"rate": [1, 3]},
        switching={"rates": [[0, 1], [1, 0]]},
        hidden={"signal": [0, 1]},
        interventions={"stop": {"from": 1, "scale": {"rate": 0}}},
    )
    values = simulate(jaxepi.filtered(model), [0, 1, 2], key=KEY, dt=0.1)["X"][0]
    assert 1 < values[1] == values[2] < 3
