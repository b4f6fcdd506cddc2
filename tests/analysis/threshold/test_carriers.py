"""Who counts as infected, what counts as a new infection, and the growth at the start."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxepi import InputError, Model, simulate, threshold
from jaxepi.analysis.disease_free.linearise import linearise
from jaxepi.analysis.threshold.next_generation import reproduction_numbers
from tests.spatial_models import centres, laplacian, top_eigenvalue


def declared(initial, infected, flows, **tables):
    return Model(initial=initial, infected=list(infected), flows=flows, **tables)


def top(matrix):
    return np.linalg.eigvals(matrix).real.max()


def roles(model):
    part = linearise(model.declaration)
    return set(part.carriers), {slope.flow.name for slope in part.slopes if slope.is_new}


PEOPLE = {"S": 480, "E": 5, "I": 15, "Q": 0, "R": 0}
N = "(S + E + I + Q + R)"
WARD = {"E -> I": "0.5 * E", "I -> Q": "0.3 * I", "Q -> R": "0.25 * Q", "R -> S": "0.001 * R"}
VECTOR = {
    "S -> I": "0.3 * S * Z / (S + I + R)",
    "I -> R": "0.2 * I",
    "R -> S": "0.01 * R",
    "M -> Y": "0.4 * M * I / (S + I + R)",
    "Y -> Z": "0.1 * Y",
    "Y -> M": "0.1 * Y",
    "Z -> M": "0.1 * Z",
}
WATER = {"S -> I": "0.002 * S * W", "I -> R": "0.5 * I", "-> W": "3 * I", "W ->": "2 * W"}
SIRW = {"S": 190, "I": 10, "R": 0, "W": 5000}
SIR = {"S": 80, "I": 10, "R": 10}

# The initial state, the flows, the carriers if only I is listed, and the new infections.
CASES = {
    "quarantine": (PEOPLE, WARD | {"S -> E": f"S * (I + 0.1 * Q) / {N}"}, "EIQ", ["S -> E"]),
    "tight quarantine": (PEOPLE, WARD | {"S -> E": f"S * I / {N}"}, "EI", ["S -> E"]),
    "import beside it": (
        PEOPLE,
        WARD | {"S -> E": f"b * S * (1 - exp(-(I + Q + iota) / {N}))"},
        "EIQ",
        ["S -> E"],
    ),
    "import by size": (PEOPLE, WARD | {"S -> E": "S * I", "-> I": f"iota * {N}"}, "EI", None),
    "inflow": (
        PEOPLE,
        WARD | {"-> E": f"b * S * (I + Q) / {N}", "S ->": f"(I + Q) * b * S / {N}"},
        "EIQ",
        ["-> E"],
    ),
    "vectors": (
        {"S": 99, "I": 1, "R": 0, "M": 300, "Y": 0, "Z": 0},
        VECTOR,
        "IYZ",
        ["S -> I", "M -> Y"],
    ),
    "water": (SIRW, WATER, "IW", ["S -> I"]),
    "water that breeds": (SIRW, WATER | {"-> W": "3 * I + W"}, "IW", ["S -> I"]),
    "birth": (SIRW, WATER | {"-> I": "0.01 * I"}, "IW", ["S -> I", "-> I"]),
    "relapse and reinfection": (
        SIR,
        {"R -> I": "0.1 * R + 0.01 * R * I", "S -> I": "0.02 * S * I", "I -> R": "I"},
        "IR",
        ["S -> I"],
    ),
    "relapse as a gain": (
        SIR,
        {"S -> I": "S * I", "I -> R": "I", "-> I": "0.1 * R", "R ->": "0.15 * R"},
        "IR",
        ["S -> I"],
    ),
    "reinfection and import": (
        SIR,
        {"R -> I": "R * (I + iota)", "S -> I": "S * (I + iota)", "I -> R": "I", "R -> S": "R"},
        "I",
        ["S -> I", "R -> I"],
    ),
    "spillover": (
        {"S": 9, "I": 0, "A": 9, "B": 1},
        {"S -> I": "S * B / (A + B)", "I ->": "I", "A -> B": "A * B", "B -> A": "B"},
        "IB",
        ["S -> I", "A -> B"],
    ),
}


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=4)
@given(random=st.randoms())
def test_roles_follow_from_the_flows_in_any_order(case, random):
    initial, flows, carriers, new = CASES[case]
    initial, flows = (dict(random.sample(list(t.items()), len(t))) for t in (initial, flows))
    infected, taken = roles(declared(initial, "I", flows, parameters={"b": 1, "iota": 0}))
    assert infected == set(carriers)
    assert new is None or taken == set(new)


def test_a_leaky_ward_sets_the_rate_and_the_recovered_in_n_do_not():
    growth = threshold(declared(PEOPLE, "I", WARD | {"S -> E": f"0.1 * S * (I + Q) / {N}"}))
    assert growth.value == pytest.approx(top([[-0.5, 0.1, 0.1], [0.5, -0.3, 0], [0, 0.3, -0.25]]))
    assert growth.r0 == pytest.approx([0.1 / 0.3 + 0.1 / 0.25])
    assert (growth.infected, growth.new_infections) == (("E", "I", "Q"), ("S -> E",))
    assert (growth.initial_growth, growth.outbreak_first) == (pytest.approx(growth.value), False)


def test_shedding_is_no_infection_in_any_units_and_breeding_can_make_r0_infinite():
    flows = {"S -> I": "0.002 * S * W / unit", "-> W": "unit * (3 * I + D) + breed * W"}
    flows |= {"I -> D": "0.5 * I", "D ->": "D", "W ->": "2 * W"}
    model = declared(
        {"S": 190, "I": 10, "D": 0, "W": 50}, "I", flows, parameters={"unit": 1, "breed": 0}
    )
    for unit, breed in [(1, 0), (1e15, 0), (1e-12, 1.5)]:
        growth = threshold(model.replace(unit=unit, breed=breed))
        assert growth.r0 == pytest.approx([0.4 * (3 / 0.5 + 1) / (2 - breed)], rel=1e-12)
        jacobian = [[-0.5, 0, 0.4], [0.5, -1, 0], [3, 1, breed - 2]]
        assert growth.value == pytest.approx(top(jacobian), rel=1e-12)
    assert threshold(model.replace(breed=2.5)).r0 == np.inf


@pytest.mark.parametrize(
    "flows",
    [
        {"S -> E": "0.01 * S * I", "E -> I": "0.4 * E", "I -> R": "0.5 * I", "R -> I": "0.1 * R"}
        | {"R ->": "0.2 * R"},
        {"-> I": "0.1 * R + E * 0.4", "R ->": "0.2 * R + 0.1 * R", "-> R": "0.5 * I"}
        | {"I ->": "0.5 * I", "E ->": "0.4 * E", "S ->": "0.01 * S * I"}
        | {"-> E": "0.003 * S * I + 0.007 * I * S"},
    ],
    ids=["arrows", "gains and losses"],
)
def test_relapse_has_one_r0_however_it_is_written(flows):
    growth = threshold(declared({"S": 70, "E": 10, "I": 15, "R": 5}, "I", flows))
    assert growth.r0 == pytest.approx([1 / (0.5 * (1 - 0.1 / 0.3))])
    assert growth.value == pytest.approx(top([[-0.4, 1, 0], [0.4, -0.5, 0.1], [0, 0.5, -0.3]]))


@pytest.mark.parametrize("order", [1, -1])
def test_the_infected_are_counted_back_among_the_most_susceptible(order):
    flows = {"R -> I": "protection * R * I / 200", "S -> I": "S * I / 200", "I -> R": "0.25 * I"}
    flows, initial = dict(list(flows.items())[::order]), {"S": "S0", "I": 50, "R": "150 - S0"}
    model = declared(initial, "I", flows, parameters={"protection": 0.3, "S0": 150})
    for susceptible, r0 in [(150, 4), (50, 4 * (0.5 + 0.3 * 0.5)), (0, 4 * 0.3)]:
        assert threshold(model.replace(S0=susceptible)).r0 == pytest.approx([r0])


def test_a_listed_count_of_the_dead_carries_nothing_and_a_listed_ward_is_a_dead_end():
    flows = {"S -> I": "0.001 * S * I", "I -> H": "0.5 * I", "H -> D": "0.05 * H"}
    growth = threshold(declared({"S": 99, "I": 1, "H": 0, "D": 0}, "IHD", flows))
    assert (growth.infected, growth.dead_ends) == (("I", "H"), ("H",))
    assert (growth.value, *growth.r0) == pytest.approx((-0.05, 0.2))


@pytest.mark.long
def test_r0_is_known_when_a_fixed_number_of_doses_leaves_no_one_susceptible():
    flows = {
        "-> S": "1",
        "S ->": "S / 1000",
        "S -> V": "where(S > 0, doses, 0)",
        "V ->": "V / 1000",
    }
    flows |= {"S -> I": "S * I / 1000", "V -> I": "0.1 * V * I / 1000", "I ->": "0.2 * I"}
    model = declared({"S": 999, "I": 1, "V": 0}, "I", flows, parameters={"doses": 1})
    for doses, vaccinated in [(0.4, 0.4), (1.5, 1), (50, 1)]:
        r0 = reproduction_numbers(model.replace(doses=doses))
        assert r0 == pytest.approx([5 * (1 - 0.9 * vaccinated)], rel=1e-7)


def campaign(start=None, **tables):
    flows = {"S -> I": "beta * S * I / (S + I + V)", "I ->": "0.3 * I", "S -> V": "0.001 * S"}
    switching = {"rates": [[0, 1], [3, 0]]} | ({} if start is None else {"start": start})
    initial, parameters = {"S": 70, "I": 10, "V": 20}, {"beta": [1, 0.25]}
    return declared(initial, "I", flows, parameters=parameters, switching=switching, **tables)


@pytest.mark.parametrize(("start", "beta"), [(None, 0.75 + 0.25 / 4), (1, 0.25)])
def test_an_outbreak_before_the_long_run_is_seen_under_noise_and_switching(start, beta):
    growth = threshold(campaign(start, noise={"I": 0.2}))
    assert growth.value == pytest.approx(-0.32)
    assert growth.initial_growth == pytest.approx(0.8 * beta - 0.32)
    assert growth.outbreak_first == ("after an outbreak" in repr(growth)) == (start is None)


def in_space(flows, **tables):
    space = {"size": [1], "cells": [8], "diffusion": {"I": 0.05}}
    flows = {"S -> I": "2 * S * I", "I ->": "0.5 * I", "S ->": "0.01 * S"} | flows
    return declared({"S": "x", "I": 0.01}, "I", flows, space=space, **tables)


@pytest.mark.long
def test_an_outbreak_before_the_long_run_is_seen_in_space():
    growth = threshold(in_space({}, noise={"I": 0.2}))
    rates = laplacian(np.full(8, 0.05)) + np.diag(2 * (centres(8) + 0.01) - 0.5)
    assert growth.value == pytest.approx(-0.52)
    assert growth.initial_growth == pytest.approx(top_eigenvalue(rates) - 0.02)
    assert growth.outbreak_first


@pytest.mark.parametrize("rate", ["(t > 40) * (x > 0.9)", "t % 365 > 200 and t % 365 < 200.01"])
def test_a_late_or_brief_import_leaves_no_threshold_in_space(rate):
    with pytest.raises(InputError, match="no disease-free state"):
        threshold(in_space({"-> I": rate}))


def test_the_next_generation_number_at_a_later_state_counts_everyone_in_n():
    state = {"S": 100.0, "E": 50.0, "I": 150.0, "Q": 80.0, "R": 120.0}
    model = declared(state, "I", WARD | {"S -> E": f"exp(-t) * S * (I + 0.1 * Q) / {N}"})
    expected = np.exp(-2) * 0.2 * (1 / 0.3 + 0.1 / 0.25)
    assert simulate(model, [2, 3]).rt[0, 0] == pytest.approx(expected)


def test_doses_that_keep_the_susceptibles_empty_leave_an_exact_threshold():
    # Every newborn is vaccinated at once, so V = births / mu, and a tenth of beta acts on it.
    flows = {"-> S": "2", "S -> V": "where(S > 0, 30, 0)", "S ->": "0.002 * S", "V ->": "mu * V"}
    flows |= {"S -> I": "beta * S * I", "V -> I": "0.1 * beta * V * I", "I ->": "0.2 * I"}
    parameters = {"beta": 0.003, "mu": 0.002}
    result = threshold(declared({"S": 999, "I": 1, "V": 0}, "I", flows, parameters=parameters))
    assert result.method == "exact"
    assert abs(result.value - 0.1) <= result.stderr < 1e-7
    assert [result.gradient[name] for name in parameters] == pytest.approx([100, -150], rel=1e-4)


@pytest.mark.parametrize(("waning", "susceptible"), [(0, 0), (0.005, 0), (0.01, 300)])
def test_doses_shared_with_the_recovered_go_to_the_susceptibles_alone(waning, susceptible):
    flows = {"S -> I": "0.5 * S * I / 1000", "I -> R": "0.2 * I", "V -> S": "waning * V"}
    flows |= {"S -> V": "7 * S / (S + R)", "R -> V": "7 * R / (S + R)"}
    initial = {"S": 1000, "I": 1e-6, "R": 0, "V": 0}
    model = Model(initial=initial, infected=["I"], parameters={"waning": waning}, flows=flows)
    growth = threshold(model)
    assert growth.value == pytest.approx(0.5 * susceptible / 1000 - 0.2, abs=1e-6)
    assert growth.r0[0] == pytest.approx(2.5 * susceptible / 1000, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("use", ["where(K > 0, 2, 0)", "0.01 * K"])
def test_a_stock_that_runs_out_leaves_as_many_susceptible_as_its_course_does(use):
    flows = {"S -> I": "0.5 * S * I / 1000", "I ->": "0.2 * I"}
    flows |= {"S -> V": f"{use} * S / 1000", "K ->": use}
    growth = threshold(declared({"S": 1000, "I": 1e-6, "V": 0, "K": 400}, ["I"], flows))
    assert abs(growth.value - (0.5 * np.exp(-0.4) - 0.2)) < 1e-6 + 4 * growth.stderr
    assert growth.stderr < 1e-4


def test_a_fixed_number_taken_from_the_infected_leaves_no_threshold():
    flows = {"S -> I": "0.0004 * S * I", "I ->": "0.1 * I", "I -> R": "where(I > 0, tests, 0)"}
    model = declared({"S": 995, "I": 5, "R": 0}, "I", flows, parameters={"tests": 3})
    with pytest.raises(InputError, match=r'fixed number a day is taken .* "I -> R"'):
        threshold(model)
    assert threshold(model.replace(tests=0)).value == pytest.approx(0.3)
