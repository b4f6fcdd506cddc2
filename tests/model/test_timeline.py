"""Declaring real time: dates, the way back to tables, and the errors for mistakes."""

import datetime
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxepi
from jaxepi import AccuracyWarning, InputError, Model, simulate
from jaxepi.model.parts.calendar import DAYS, Calendar

BASE = {
    "initial": {"S": 900, "I": "100 * beta", "R": 0},
    "flows": {"S -> I": "beta * S * I / 1000", "I -> R": "gamma * I"},
    "parameters": {"beta": 0.5, "gamma": 0.2},
    "infected": ["I"],
}
CALENDAR = {"start": datetime.date(2021, 11, 1)}


def test_every_table_is_written_back(tmp_path):
    model = Model(
        **BASE | {"parameters": {"beta": 0.5, "gamma": "0.2 * mix(t - 1)", "shut": "2021-11-09"}},
        calendar=CALENDAR,
        tables={"mix": {"times": ["2021-10-01", 40], "values": [1, 2], "outside": "hold"}},
        interventions={
            "school": {"from": "shut", "to": "shut + 2", "every": 7, "scale": {"beta": 0.5}},
            "brake": {"start_when": "I > 200 and t > 2021-11-03", "set": {"gamma": "2 * gamma"}},
        },
        events=[{"name": "drive", "at": [3, "2021-11-20"], "move": {"S -> R": "0.1 * S"}}],
        outputs={"ill": "I", "worst": {"peak": "ill"}, "doses": {"total": "S → R"}},
        alternatives={"none": {"without": ["school", "drive"], "set": {"mix": [1, 1]}}},
    )
    assert model.parameters["shut"] == 8
    assert model.to_tables()["parameters"]["shut"] == datetime.date(2021, 11, 9)
    jaxepi.Scenario(model).save(tmp_path / "again.toml")
    again = jaxepi.load(tmp_path / "again.toml").model
    assert again.declaration == model.declaration
    assert again.parameters["mix"].tolist() == [1, 2]
    assert model.replace(shut=np.datetime64("2021-11-02")).parameters["shut"] == 1
    assert "school" in repr(model)


@given(st.dates(datetime.date(1800, 1, 1), datetime.date(2200, 1, 1)), st.sampled_from(list(DAYS)))
def test_a_date_comes_back_from_its_time(date, unit):
    calendar = Calendar(datetime.date(2020, 2, 23), unit)
    assert calendar.time_of(date) * DAYS[unit] == pytest.approx((date - calendar.start).days)
    assert calendar.as_entry(calendar.time_of(date)) == date


def test_an_initial_value_keeps_the_declared_parameter():
    model = Model(**BASE, interventions={"early": {"from": 0, "scale": {"beta": 0.1}}})
    assert model.initial_state()[1] == 50


def test_a_table_may_have_the_name_of_a_function():
    model = Model(**BASE, tables={"exp": {"times": [0, 2], "values": [0, 8]}})
    assert model.scope(xp=np).at({"t": 0.5})(model.expression("exp + exp(2 * t)")) == 6


def window(**entries):
    return {"interventions": {"shut": {"scale": {"beta": 0.5}} | entries}}


MISTAKES = [
    (
        window(**{"from": datetime.date(2020, 1, 1)}),
        r"shut: from: 2020-01-01 is a date.*\[calendar\]",
    ),
    ({"flows": {"S -> I": "(t > 2020-10-10) * S"}}, "no calendar"),
    (window(**{"from": 20, "to": 14}), r"shut\] ends before it starts.*not a length"),
    (window(**{"from": 0, "to": 9, "every": 7}), "longer than every"),
    (window(**{"from": "I"}), "only parameters"),
    (window(**{"from": "2021-11-5"}) | {"calendar": CALENDAR}, "2021-11-5 looks like a date"),
    (window(**{"from": "05/11/2021 + 1"}) | {"calendar": CALENDAR}, "looks like a date"),
    (window(**{"from": 1, "scale": {"beta": "1 - 20 * gamma"}}), r"shut\] scales beta .* is -3"),
    (window(start_when="I"), "not a condition"),
    (window(start_when="I > 1", to=4), "give either"),
    (window(**{"from": 1, "scale": {"betta": 1}}), "Did you mean 'beta'"),
    (window(**{"from": 1}) | {"noise": {"I": "beta"}}, r"\[noise\] I"),
    (
        {
            "interventions": {
                "a": {"from": 0, "to": 2, "every": 7, "set": {"beta": 1}},
                "b": {"from": 13, "to": 15, "set": {"beta": 2}},
            }
        },
        r"both set 'beta' at 14",
    ),
    (window(**{"from": 1}) | {"alternatives": {"x": {"without": ["shot"]}}}, "Did you mean 'shut'"),
    ({"events": [{"at": 1, "every": 0, "move": {"-> I": 1}}]}, "every is 0; it must be above 0"),
    ({"events": [{"at": 1, "rate": 1, "move": {"-> I": 1}}]}, "either `at`"),
    ({"events": [{"at": 1, "move": {"S -> V": 1}}]}, "'V' is not a compartment"),
    ({"tables": {"m": {"times": [0, 2, 1], "values": [1, 2, 3]}}}, r"times\[2\] = 1 follows 2"),
    ({"tables": {"m": {"times": [0, 2], "values": [1, 2, 3]}}}, "has 2 times"),
    ({"tables": {"m": {"times": [0, 2], "values": [1, 2], "between": "steps"}}}, "mean 'step'"),
    ({"outputs": {"I": "S"}}, "'I' is taken"),
    ({"outputs": {"x": {"total": "S -> R"}}}, "no flow"),
]


@pytest.mark.parametrize(("tables", "message"), MISTAKES)
def test_a_mistake_is_named(tables, message):
    with pytest.raises(InputError, match=message):
        Model(**BASE | tables)


def test_windows_that_set_one_parameter_may_touch():
    first, second = (
        {"from": a, "to": a + 0.1, "every": 0.2, "set": {"beta": a}} for a in (0.3, 0.4)
    )
    assert Model(**BASE, interventions={"a": first, "b": second}).declaration.timeline.changed


def test_a_run_beyond_a_table_or_with_too_many_events_is_refused():
    short = Model(
        **BASE | {"parameters": {"beta": 0.5, "gamma": "care(t - 2)"}},
        calendar=CALENDAR,
        tables={"care": {"times": [-2, 10], "values": [1, 2]}},
    )
    with pytest.raises(InputError, match=r"care has rows .* \(2021-11-11\).*outside = \"hold\""):
        simulate(short, [0, 12.5])
    with pytest.raises(InputError, match=r"`every`.*the limit is 100,000"):
        simulate(Model(**BASE, events=[{"at": 0, "every": 1e-5, "move": {"-> I": 1}}]), [0, 9])


def test_a_last_row_that_is_never_used_is_pointed_out():
    week = {
        "times": range(7),
        "values": [1, 1, 1, 1, 1, 0, 0],
        "between": "step",
        "outside": "repeat",
    }
    with pytest.warns(AccuracyWarning, match="Give `period`"):
        Model(**BASE, tables={"week": week})
    with warnings.catch_warnings(action="error"):
        Model(**BASE, tables={"week": week | {"period": 7}})


def test_a_switch_that_meets_another_set_names_both():
    entries = {
        "a": {"from": 1, "set": {"beta": 1}},
        "b": {"start_when": "t > 2", "set": {"beta": 0}},
    }
    with pytest.raises(InputError, match=r"\.b\] and \[interventions\.a\] both set 'beta'"):
        simulate(Model(**BASE, interventions=entries), [0, 3], dt=0.5)
