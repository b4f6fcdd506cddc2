"""Many patches with few links between them, against the matrix exponential."""

import jax
import numpy as np
import pytest
from scipy.linalg import expm

import jaxepi
from jaxepi.solve.equations.matrix_links import matrix_links

PATCHES = 30
ROAD, RAIL = 0.3 * np.roll(np.eye(PATCHES), 1, 1), 0.1 * np.roll(np.eye(PATCHES), 7, 1)
START = np.arange(1.0, PATCHES + 1)


def network(rates):
    both = ["patch", "patch"]
    return jaxepi.Model(
        groups={"patch": PATCHES},
        parameters={"road": {"by": both, "values": ROAD}, "rail": {"by": both, "values": RAIL}},
        initial={"X": {"by": "patch", "values": START}},
        flows={"X ->": "0.1 * X"},
        moves={"patch": {"rates": rates}},
    )


def final(model):
    return jaxepi.simulate(model, [0, 2], dt=0.002)["X"][0, -1]


def exact(rates):
    return START @ expm(2 * (rates - np.diag(rates.sum(1) + 0.1)))


def test_new_links_are_followed_without_a_new_model():
    model = network("road + rail")
    assert [int(links[0]) for links in matrix_links(model).values()] == [2 * PATCHES]
    for rail in (RAIL, RAIL.T, np.full_like(RAIL, 0.01)):
        np.testing.assert_allclose(final(model.replace(rail=rail)), exact(ROAD + rail), rtol=1e-6)


@pytest.mark.long
def test_a_formula_that_fills_the_zeros_in_skips_none():
    rates = "road + max(road, 0.01)"
    expected = exact(ROAD + np.maximum(ROAD, 0.01))
    np.testing.assert_allclose(final(network(rates)), expected, rtol=1e-6)


@pytest.mark.long
def test_a_link_that_is_not_there_has_its_derivative():
    slopes = jax.grad(lambda model: final(model)[3])(network("road")).parameters["road"]
    change = np.zeros_like(ROAD)
    change[20, 3] = 1e-6
    expected = (exact(ROAD + change) - exact(ROAD - change))[3] / 2e-6
    assert slopes[20, 3] == pytest.approx(expected, rel=1e-5)
