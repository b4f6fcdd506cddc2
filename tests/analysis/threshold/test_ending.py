"""The threshold of a schedule that ends: what holds in the end, and what it has left behind."""

import jax
import numpy as np
import pytest

from jaxepi import InputError, Model, threshold

OPEN = {"-> S": "mu", "S ->": "mu * S", "V ->": "mu * V"}


def sir(contact="1", flows=OPEN, beta=0.6, **tables):
    return Model(
        initial={"S": 0.99, "I": 0.01, "V": 0},
        infected=["I"],
        flows={"S -> I": f"beta * ({contact}) * S * I", "I ->": "0.2 * I"} | flows,
        parameters={"beta": beta, "mu": 0.01, "day": 30, "share": 0.5},
        **tables,
    )


def table(outside, **more):
    return {
        "tables": {"c": {"times": [0, 4, 10], "values": [1, 2, 0.25], "outside": outside, **more}}
    }


def halving(**when):
    return {"interventions": {"rule": {**when, "scale": {"beta": 0.5}}}}


@pytest.mark.parametrize(
    ("contact", "tables", "first", "last", "words"),
    [
        ("1", halving(**{"from": 0, "to": "day"}), 0.5, 1, "'rule' is over"),
        ("1", halving(**{"from": "day"}), 1, 0.5, "'rule' holds for good"),
        ("where(t > day, 0.25, 1)", {}, 1, 0.25, '"S -> I" is as after'),
        ("max(0.1, 1 - t / day)", {}, 1, 0.1, '"S -> I" is as after'),
        ("c", table("error", between="cubic"), 1, 0.25, "no run may go beyond"),
        ("c(t - 4)", table("zero"), 0, 0, "'c' is 0"),
        ("1", {"events": [{"at": 5, "move": {"-> I": 1, "S -> V": "S"}}]}, 1, 1, "is over"),
        ("1", halving(start_when="I > 0.001 * S", stop_when="I < 1e-4"), 0.5, 1, "'rule' is off"),
        ("1", halving(start_when="I < 0.001 and t > day"), 1, 0.5, "'rule' is on"),
    ],
)
def test_what_holds_in_the_end_is_used_and_named(contact, tables, first, last, words):
    growth = threshold(sir(contact, **tables))
    assert growth.value == pytest.approx(0.6 * last - 0.2)
    assert growth.initial_growth == pytest.approx(0.6 * first - 0.2)
    assert growth.outbreak_first == (last < 1 / 3 < first)
    assert words in "; ".join(growth.assumptions)


def test_a_table_that_repeats_has_a_gradient_by_row_and_one_elasticity():
    growth = threshold(sir("c", **table("repeat", between="step", period=12)))
    shares = np.array([4, 6, 2]) / 12
    assert growth.value == pytest.approx(0.6 * shares @ [1, 2, 0.25] - 0.2)
    np.testing.assert_allclose(growth.gradient["c"], 0.6 * shares)
    entries = growth.sensitivities()
    assert entries.keys() == {"beta", "mu", "day", "share", "c"}
    assert entries["c"].elasticity == pytest.approx(entries["beta"].elasticity)


def campaign(**tables):
    flows = {"S -> V": "where(t > 10 and t < day, 0.02, 0) * S"}
    events = [{"at": 50, "move": {"S -> V": "share * S"}}]
    return sir(flows=flows, events=events, **tables)


@pytest.mark.slow
def test_a_closed_population_keeps_what_a_campaign_did():
    growth, left = threshold(campaign()), 0.5 * np.exp(-0.4)
    assert growth.value == pytest.approx(0.6 * left - 0.2, abs=1e-10)
    assert growth.r0[0] == pytest.approx(3 * left)
    assert growth.gradient.keys() == campaign().parameters.keys()
    assert growth.gradient["day"] == pytest.approx(-0.02 * 0.6 * left)
    assert growth.gradient["share"] == pytest.approx(-2 * 0.6 * left)


@pytest.mark.long
def test_under_a_trace_a_population_may_turn_out_to_be_closed():
    model = sir(events=[{"at": "day", "move": {"S -> V": "share * S"}}])
    rates = jax.vmap(lambda mu: threshold(model.replace(mu=mu)).value)(np.array([0, 0.01]))
    np.testing.assert_allclose(rates, [0.1, 0.4])


@pytest.mark.long
def test_the_same_rules_hold_in_space_and_with_hidden_regimes():
    space = {"size": [1], "cells": [4], "diffusion": {"I": 0.1}}
    tables = table("hold") | halving(start_when="I > 0.005")
    growth = threshold(campaign(contact="c", space=space, **tables))
    assert growth.value == pytest.approx(0.15 * 0.5 * np.exp(-0.4) - 0.2, abs=1e-7)
    assert growth.initial_growth == pytest.approx(0.1)
    assert growth.sensitivities()["share"].gradient == pytest.approx(-0.15 * np.exp(-0.4), rel=1e-5)
    hidden = {"switching": {"rates": [[0, 1], [3, 0]]}, "hidden": {"signal": [0, 1]}}
    growth = threshold(campaign(beta=[0.4, 1.2], **hidden))
    assert growth.value == pytest.approx(0.6 * 0.5 * np.exp(-0.4) - 0.2)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        (halving(start_when="S > 0.5"), r"\[interventions.rule\].*start_when"),
        (halving(start_when="t > 3 and t < 5"), r"\[interventions.rule\].*start_when"),
        (
            {
                "flows": {},
                "switching": {"rates": [[0, 1], [1, 0]]},
                "events": [{"at": 5, "move": {"S -> V": ["0.1 * S", "0.9 * S"]}}],
            },
            "no one threshold",
        ),
        (
            {
                "space": {"size": [1], "cells": [4]},
                "events": [{"at": 5, "every": 5, "move": {"S -> V": "0.1 * S"}}],
            },
            r"spatial threshold cannot take a model with \[\[events\]\]",
        ),
    ],
)
def test_what_has_no_one_end_is_refused_by_name(tables, words):
    with pytest.raises(InputError, match=words):
        threshold(sir(**tables))
