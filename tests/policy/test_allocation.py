import numpy as np
import pytest
from scipy.optimize import minimize

import jaxepi
from tests.spatial_models import centres, laplacian, sis


@pytest.mark.parametrize(("k", "upper"), [(0.01, None), (0.1, 0.5)])
@pytest.mark.slow
def test_the_budget_is_placed_as_well_as_by_a_general_solver_and_beats_an_even_spread(k, upper):
    found = jaxepi.allocate(sis([24], [2.0], k=k), "u", budget=0.4, bounds=(0, upper))
    matrix = laplacian(np.full(24, k), [2.0]) + np.diag(np.cos(np.pi * centres(24, 2.0)) - 0.2)
    best = minimize(
        lambda u: np.linalg.eigvalsh(matrix - np.diag(u))[-1],
        np.full(24, 0.2),
        method="SLSQP",
        bounds=[(0, upper)] * 24,
        constraints={"type": "ineq", "fun": lambda u: 0.2 - u.mean()},
        options={"ftol": 1e-12, "maxiter": 1000},
    )
    assert found.converged
    assert found.threshold.value == pytest.approx(best.fun, abs=1e-4)
    assert found.even.value == pytest.approx(np.linalg.eigvalsh(matrix)[-1] - 0.2)
    assert found.threshold.value < found.even.value - 0.1
    assert 0.4 - 1e-4 < found.spent <= 0.4 + 1e-12
    assert 0 <= found.field.min() <= found.field.max() <= (upper or np.inf) + 1e-12
    assert found.plot().axes[0].get_xlabel() == "x"


def test_nothing_is_spent_without_a_budget():
    found = jaxepi.allocate(sis([24], [2.0]), "u", budget=0)
    assert found.spent == 0
    assert found.threshold.value == found.even.value


@pytest.mark.parametrize(
    ("control", "options", "message"),
    [
        ("gama", {"budget": 1}, "Did you mean 'gamma'"),
        ("k_S", {"budget": 1}, "does not depend on 'k_S'"),
        ("u", {"budget": -1}, "budget at least 0"),
        ("u", {"budget": 1, "bounds": (2, 1)}, "leave no room"),
    ],
)
def test_a_bad_request_is_refused(control, options, message):
    with pytest.raises(jaxepi.InputError, match=message):
        jaxepi.allocate(sis([24], [2.0]), control, **options)


@pytest.mark.slow
def test_an_even_spread_without_a_gradient_is_not_taken_for_the_best():
    # A campaign works only from a strength of 1.5, which the budget buys in 2 of 4 cells.
    model = jaxepi.Model(
        initial={"S": 0.99, "I": 0.01},
        infected=["I"],
        parameters={"u": 0},
        flows={"S -> I": "2 * S * I", "I -> S": "(1 + (u > 1.5)) * I"},
        space={"size": [1], "cells": [4], "diffusion": {"I": 50}},
    )
    placed = jaxepi.allocate(model, "u", budget=1)
    assert placed.converged
    assert placed.even.value == pytest.approx(1)
    # Fast mixing makes λ the mean of the cells' growth rates.
    assert placed.threshold.value == pytest.approx(0.5, abs=0.01)


@pytest.mark.slow
def test_a_budget_is_placed_for_what_holds_in_the_end():
    def placed(rate, **timeline):
        model = jaxepi.Model(
            initial={"S": 1, "I": 0.01},
            infected=["I"],
            parameters={"treat": 0, "k": 1},
            flows={"S -> I": f"(1 + {rate} * x) * S * I", "I -> S": "(1 + treat) * I"},
            space={"size": [1], "cells": [4], "diffusion": {"I": 0.1}},
            **timeline,
        )
        return jaxepi.allocate(model, "treat", budget=1)

    timed = placed(
        "k * crowd",
        tables={"crowd": {"times": [0, 5], "values": [0, 2], "outside": "hold"}},
        interventions={"pause": {"from": 0, "to": 3, "scale": {"k": 0}}},
    )
    plain = placed("2")
    np.testing.assert_allclose(timed.field, plain.field, atol=1e-3)
    assert timed.threshold.value == pytest.approx(float(plain.threshold.value), abs=1e-5)
