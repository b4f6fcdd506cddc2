"""The long run of populations that neither grow nor shrink, and are replenished slowly."""

import numpy as np
import pytest
import scipy.optimize

import jaxepi

FLOWS = {
    "S -> E": "0.45 * S * I / N",
    "E -> I": "E / 2",
    "I -> R": "0.25 * I",
    "R -> S": "waning * R",
    "S -> R": "p * S",
}
WANING = 4e-4
# R0 = 1.8, so this rate just ends the disease.
ENOUGH = 0.8 * WANING
COST = "20 * p * S + 80 * I"


def seirs(flows=FLOWS, **more):
    return jaxepi.Model(
        initial={"S": "N * (1 - 1e-5)", "E": 0, "I": "N * 1e-5", "R": 0, **more},
        infected=["E", "I"],
        parameters={"N": 4e7, "waning": WANING, "p": 0.99 * ENOUGH},
        flows=flows,
    )


def infectious(people, p, waning=WANING):
    return people * (0.8 * waning - p) / 1.8 / (0.25 + 1.5 * waning)


@pytest.mark.parametrize("people", [1, 1e9])
def test_a_closed_population_has_its_equilibrium_exactly(people):
    means = jaxepi.long_run(seirs().replace(N=people))
    assert means.method == "exact"
    assert means.mean["I"] == pytest.approx(infectious(people, 0.99 * ENOUGH), rel=1e-9)


@pytest.mark.slow
def test_a_simulation_does_not_take_the_trough_after_an_outbreak_for_the_end():
    means = jaxepi.long_run(seirs(), method="monte-carlo")
    assert means.converged
    assert means.mean["I"] == pytest.approx(infectious(4e7, 0.99 * ENOUGH), rel=2e-3)


def test_births_that_replace_the_dead_keep_the_total():
    flows = {"-> S": "mu * (S + I + R)", "S -> I": "0.5 * S * I / (S + I + R)", "I -> R": "0.2 * I"}
    model = jaxepi.Model(
        initial={"S": 990, "I": 10, "R": 0},
        infected=["I"],
        parameters={"mu": 1e-4},
        flows=flows | {f"{name} ->": f"mu * {name}" for name in "SIR"},
    )
    means = jaxepi.long_run(model)
    assert means.method == "exact"
    assert means.mean["I"] == pytest.approx(1000 * 1e-4 * (1 / 0.2001 - 1 / 0.5), rel=1e-9)


@pytest.mark.parametrize("most", [0.01, 1000])
@pytest.mark.long
def test_an_optimum_on_the_threshold_is_found_under_any_bound(most):
    best = jaxepi.optimize(seirs(), controls={"p": [0, most]}, cost=COST)
    assert best.converged
    assert best.on_threshold
    assert best.controls["p"] == pytest.approx(ENOUGH, rel=1e-6)
    assert best.cost == pytest.approx(20 * ENOUGH * 4e7 / 1.8, rel=1e-6)


@pytest.mark.long
def test_a_simulated_cost_finds_that_optimum_too():
    best = jaxepi.optimize(
        seirs(), controls={"p": [0, 0.01]}, cost=COST, method="monte-carlo", starts=3
    )
    assert best.converged
    assert best.controls["p"] == pytest.approx(ENOUGH, rel=1e-3)
    assert best.cost == pytest.approx(20 * ENOUGH * 4e7 / 1.8, rel=1e-3)


@pytest.mark.long
def test_a_ceiling_on_prevalence_is_met_and_a_tally_does_no_harm():
    model = seirs(FLOWS | {"-> cases": "E / 2"}, cases=0)
    best = jaxepi.optimize(model, controls={"p": [0, 0.01]}, cost="p * S + 1e5 * (I > 9000)")
    assert (best.method, best.converged) == ("exact", True)
    assert 8990 < infectious(4e7, float(best.controls["p"])) <= 9000
    assert best.cost == pytest.approx(float(best.controls["p"]) * 4e7 / 1.8)


@pytest.mark.slow
def test_a_sweep_simulates_the_points_that_have_no_single_equilibrium():
    with pytest.warns(jaxepi.AccuracyWarning, match="1 of 2 points did not converge"):
        grid = jaxepi.sweep(seirs().replace(p=0), {"waning": [0, 0.01]}, mean="S", dt=0.1)
    # Without waning, the share that escapes solves s = exp(-R0 (1 - s)).
    escaped = scipy.optimize.brentq(lambda s: s - np.exp(-1.8 * (1 - s)), 0, 0.5)
    assert abs(grid.value[0] - 4e7 * escaped) < 2 * grid.stderr[0] < 4e5
    assert grid.value[1] == pytest.approx(4e7 / 1.8)
