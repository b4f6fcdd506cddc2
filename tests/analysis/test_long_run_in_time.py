"""The long run of models with windows, tables and events, against closed forms."""

import datetime

import numpy as np
import pytest
from scipy.optimize import brentq

import jaxepi
from jaxepi import InputError, Model, long_run


def test_a_renewed_population_has_the_exact_means_of_what_holds_in_the_end():
    model = Model(
        initial={"S": 0.9, "I": 0.1},
        infected=["I"],
        flows={"-> S": 0.5, "S ->": "0.5 * S", "S -> I": "beta * c * S * I", "I ->": "I"},
        parameters={"beta": 4},
        tables={"c": {"times": [0, 9], "values": [1, 2]}},
        interventions={"masks": {"from": 500, "scale": {"beta": 0.5}}},
        events=[{"at": 5, "move": {"S ->": "0.5 * S"}}],
    )
    means = long_run(model)
    assert means.method == "exact"
    assert [means.mean[name] for name in ("S", "I", "S ->")] == pytest.approx([0.25, 0.375, 0.125])


@pytest.mark.long
def test_a_closed_population_goes_through_its_schedule():
    model = Model(
        initial={"S": 1, "I": 0, "R": 0},
        infected=["I"],
        flows={"S -> I": "3 * S * I", "I -> R": "I"},
        events=[{"at": 2, "move": {"S -> R": "0.2 * S"}}, {"at": 50, "move": {"S -> I": 0.01}}],
    )
    left = brentq(lambda s: s - 0.79 * np.exp(-3 * (0.8 - s)), 0, 0.5)
    assert long_run(model, tolerance=1e-4).mean["S"] == pytest.approx(left, rel=4e-4)


def fed(when, **tables):
    events = [{**when, "move": {"S ->": "0.5 * S"}}]
    return Model(initial={"S": 1}, flows={"-> S": 1, "S ->": "S"}, events=events, **tables)


def test_the_mean_of_a_flow_counts_the_people_of_its_events():
    model = fed({"at": 1, "every": 1})
    means, after = long_run(model), 0.5 * np.expm1(1) / (np.expm1(1) + 0.5)
    assert means.mean["S"] == pytest.approx(1 + (1 - after) * np.expm1(-1), rel=4e-3)
    assert means.mean["S ->"] == pytest.approx(1, rel=4e-3)
    with pytest.raises(InputError, match="no density"):
        jaxepi.density(model, "S ->")
    with pytest.raises(InputError, match="ever=True"):
        jaxepi.probability_below(model, 0.4, 3, of="S", ever=True)


@pytest.mark.long
def test_the_density_under_random_events_has_the_right_mean():
    law = jaxepi.density(fed({"rate": 1}), "S", bounds=(0, 1), paths=512)
    assert (law.value * law.centres[0]).mean() == pytest.approx(2 / 3, abs=0.01)


@pytest.mark.long
def test_a_switched_intervention_is_averaged_over_its_cycle():
    rule = {"start_when": "S > 0.6", "stop_when": "S < 0.4", "set": {"supply": 0}}
    model = Model(
        initial={"S": 0.5},
        flows={"-> S": "supply", "S ->": "S"},
        parameters={"supply": 1},
        interventions={"pause": rule},
    )
    assert long_run(model).mean["-> S"] == pytest.approx(0.5, abs=0.004)


@pytest.mark.long
def test_extinction_follows_the_schedule_up_to_a_date():
    model = Model(
        initial={"I": 1},
        infected=["I"],
        flows={"I ->": "g * I"},
        parameters={"g": 0.1},
        calendar={"start": datetime.date(2020, 1, 1)},
        interventions={"care": {"from": 10, "scale": {"g": 3}}},
    )
    assert jaxepi.decay_rate(model).value == pytest.approx(-0.3, rel=2e-3)
    day = datetime.date(2020, 1, 21)
    below = [jaxepi.probability_below(model, np.exp(-x), day).value for x in (3.9, 4.1)]
    assert below == pytest.approx([1, 0])
