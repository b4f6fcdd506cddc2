"""Schedules with dates, windows, events and outputs, judged by closed forms and by SciPy."""

import datetime
import json

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize

import jaxepi
from jaxepi.cli.main import main

TOWN = """
infected = ["I"]
[calendar]
start = 2020-03-01
[initial]
S = 990
I = 10
[parameters]
beta = 0.5
closing = 2020-03-06
length = 10
closed = 0
[flows]
"S -> I" = "beta * S * I / 1000"
"I ->" = "0.2 * I"
[interventions.lockdown]
from = "closing"
to = "closing + length"
scale = { beta = 0.4 }
set = { closed = 1 }
[outputs]
ill = "I"
cases = { total = "S -> I" }
worst = { peak = "I" }
[policy]
controls = { closing = [2020-02-25, 2020-04-01], length = [0, 40] }
cost = "cases + 6 * closed"
until = 2020-06-09
"""


def town(closing, length):
    """The cases and the peak until day 100, with SciPy restarted at each jump."""
    state, peak = [990, 10], 0
    ends = np.clip([0, closing, closing + length, 100], 0, 100)
    for start, end, beta in zip(ends, ends[1:], (0.5, 0.2, 0.5), strict=False):

        def slope(_, x, beta=beta):
            return [-beta * x[0] * x[1] / 1000, beta * x[0] * x[1] / 1000 - 0.2 * x[1]]

        if end > start:
            times = np.linspace(start, end, 400)
            path = scipy.integrate.solve_ivp(slope, (start, end), state, t_eval=times, rtol=1e-9).y
            state, peak = path[:, -1], max(peak, path[1].max())
    return 990 - state[0], peak


@pytest.fixture
def town_file(tmp_path):
    (path := tmp_path / "town.toml").write_text(TOWN)
    return path


@pytest.mark.long
def test_the_command_chooses_when_to_start_and_how_long_to_go_on(town_file, capsys):
    figure = town_file.with_suffix(".png")
    assert main(["optimize", str(town_file), "--json", "--out", str(figure)]) == 0
    result = json.loads(capsys.readouterr().out)
    best = scipy.optimize.minimize(lambda x: town(*x)[0] + 6 * x[1], [14, 15], method="Nelder-Mead")
    assert result["task"] == "schedule" and result["converged"] and figure.exists()
    chosen = [*result["controls"]["closing"], *result["controls"]["length"]]
    np.testing.assert_allclose(chosen, best.x, atol=0.05)
    assert result["cost"] == pytest.approx(best.fun, rel=2e-4)
    assert result["baseline"] == pytest.approx(town(5, 10)[0] + 60, rel=2e-4)
    day = datetime.date(2020, 3, 1) + datetime.timedelta(best.x[0])
    assert result["control_dates"] == {"closing": str(day)}
    assert result["dates"] == ["2020-03-01", "2020-06-09"]
    assert main(["optimize", str(town_file), "--controls", "closing=2020-03-02:2020-03-04"]) == 0
    assert "As declared (closing = 2020-03-06)" in capsys.readouterr().out


@pytest.mark.long
def test_a_peak_can_be_limited_and_a_date_is_one_number_in_all_intervals(town_file):
    scenario = jaxepi.load(town_file)
    task = scenario.policy | {"cost": "closed", "budget": {"worst": 150}, "intervals": 3}
    plan = jaxepi.schedule(scenario.model, **task)
    best = scipy.optimize.minimize(
        lambda x: x[1] + max(town(*x)[1] - 150, 0), [9, 10], method="Nelder-Mead"
    )
    assert plan.converged and plan.controls["closing"].shape == (3,)
    assert np.ptp(plan.controls["closing"]) == 0
    assert town(float(plan.held["closing"]), float(plan.held["length"]))[1] < 150.1
    assert plan.cost == pytest.approx(best.fun, rel=5e-3)
    assert plan.cost_of({"closing": "2020-02-28", "length": 5}) == pytest.approx(3)


PULSE = {
    "initial": {"X": 100, "V": 0},
    "parameters": {"share": 0.1, "day": 1, "u": 0, "price": 2},
    "flows": {"X ->": "u * X"},
    "tables": {"harm": {"times": [0, 4, 10], "values": [0, 1, 1], "between": "step"}},
    "events": [{"at": "day", "move": {"X -> V": "share * X"}}],
    "outputs": {
        "doses": {"incidence": "X -> V"},
        "left": {"final": "X"},
        "exposed": "harm * X",
    },
}


@pytest.mark.long
def test_people_whom_an_event_moves_are_charged():
    # Harm starts at t = 4, and each day of waiting saves 3, once: so the pulse comes at t = 4.
    plan = jaxepi.schedule(
        jaxepi.Model(**PULSE),
        controls={"share": [0, 1], "day": [-1, 9]},
        cost="exposed + price * (doses + left / 4) - 3 * day",
        budget={"X -> V": 60},
        until=10,
        intervals=1,
    )
    assert plan.converged
    np.testing.assert_allclose([*plan.controls["share"], plan.held["day"]], [0.6, 4], atol=2e-3)
    assert plan.cost == pytest.approx(6 * 40 + 2 * (60 + 10) - 12, rel=1e-3)
    assert plan.spent["X -> V"] == pytest.approx(60, rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cost": "left * X"}, "one number for a whole path"),
        ({"cost": "left * u"}, "one number for a whole path"),
        ({"cost": "doses**2"}, "fixed price"),
        ({"cost": "lefft"}, "left"),
        ({"controls": {"harm": [0, 1]}}, "is a table"),
        ({"controls": {"day": ["2020-01-01", "2020-02-01"]}}, "no calendar"),
        ({"until": 11}, r"\[tables\] harm has rows"),
        ({"budget": {"day": 3}}, "never changes"),
    ],
)
def test_what_is_ambiguous_or_impossible_is_refused(changes, message):
    task = {"controls": {"u": [0, 1], "day": [0, 9]}, "cost": "exposed", "until": 10}
    with pytest.raises(jaxepi.InputError, match=message):
        jaxepi.schedule(jaxepi.Model(**PULSE), **task | changes)


@pytest.mark.long
def test_overlapping_bounds_of_a_window_in_space():
    # Being closed pays wherever (t - 5)² < 4, on a line of length 2.
    model = jaxepi.Model(
        initial={"X": 1},
        parameters={"a": 1, "b": 2, "closed": 0},
        flows={"X ->": "0 * X"},
        space={"size": [2], "cells": [3], "diffusion": {"X": 0.1}},
        interventions={"pause": {"from": "a", "to": "b", "set": {"closed": 1}}},
        outputs={"people": {"final": "X"}},
    )
    cost = "people + closed * ((t - 5)**2 - 4)"
    plan = jaxepi.schedule(model, controls={"a": [0, 10], "b": [0, 10]}, cost=cost, until=10)
    np.testing.assert_allclose([plan.held["a"], plan.held["b"]], [3, 7], atol=0.01)
    assert plan.converged and plan.cost == pytest.approx(2 - 2 * 32 / 3, rel=1e-3)


@pytest.mark.long
def test_the_level_of_a_trigger_and_a_peak_that_must_come_by_a_date():
    # X = exp(t) turns down where the brake starts, so its peak is `level`, at t = ln(level).
    model = jaxepi.Model(
        calendar={"start": "2020-01-01"},
        initial={"X": 1},
        parameters={"level": 2, "k": 0},
        flows={"-> X": "X", "X ->": "k * X"},
        interventions={"brake": {"start_when": "X > level", "set": {"k": 2}}},
        outputs={"top": {"peak": "X"}, "day": {"peak_time": "X"}},
    )
    task = {"controls": {"level": [2, 20]}, "cost": "-top", "budget": {"day": "2020-01-03"}}
    plan = jaxepi.schedule(model, **task, until=4, intervals=2, starts=2)
    assert plan.converged and plan.held["level"] == pytest.approx(np.exp(2), rel=1e-3)


@pytest.mark.long
def test_a_trigger_under_noise_is_searched_without_gradients():
    # X is a clock, so the brake starts at t = level, and Y keeps its mean of 1.
    model = jaxepi.Model(
        initial={"X": 0, "Y": 1},
        parameters={"level": 1, "on": 0, "u": 0},
        flows={"-> X": "1 + u"},
        noise={"Y": 0.02},
        interventions={"brake": {"start_when": "X > level", "set": {"on": 1}}},
    )
    task = {"cost": "on * (6 - t) * Y", "until": 10, "key": jax.random.key(0), "paths": 16}
    plan = jaxepi.schedule(model, controls={"level": [0, 10]}, **task)
    assert plan.converged and plan.held["level"] == pytest.approx(6, abs=0.15)
    assert abs(plan.cost + 8) < 4 * plan.stderr + 0.02
    assert "brake" in [text.get_text() for text in plan.plot().axes[-1].get_legend().get_texts()]
    with pytest.raises(jaxepi.InputError, match=r"brake.*no gradient"):
        jaxepi.schedule(model, controls={"u": [0, 1]}, **task)


@pytest.mark.long
def test_the_share_of_a_random_event():
    # The mean of X at the end is exp(-rate · until · share), so the best share is ln 2 / 2.
    model = jaxepi.Model(
        initial={"X": 1},
        parameters={"share": 0},
        flows={},
        events=[{"rate": 1, "move": {"X ->": "share * X"}}],
        outputs={"left": {"final": "X"}},
    )
    task = {"controls": {"share": [0, 1]}, "cost": "left + share / 2", "until": 2, "intervals": 1}
    plan = jaxepi.schedule(model, **task, key=jax.random.key(1), paths=1024)
    assert plan.converged and plan.controls["share"][0] == pytest.approx(np.log(2) / 2, abs=0.03)
    assert abs(plan.cost - (1 + np.log(2)) / 2) < 4 * plan.stderr
