import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.linalg import expm

import jaxepi
from jaxepi.solve.schemes.diffusion import diffuse
from tests.spatial_models import centres, laplacian, sis

SIZE = [1.0, 1.5]


def heat(cells, k, size=None):
    space = {"size": size or [1.0] * len(cells), "cells": cells, "diffusion": "k"}
    return jaxepi.Model(initial={"u": 1}, parameters={"k": k}, flows={}, space=space)


@jax.jit
def spread(model, values, step):
    return diffuse(model.scope(0), (values,), step)[0]


def test_a_point_source_stays_positive_and_whole_at_any_step():
    steps = np.concatenate([[0], np.geomspace(1e-9, 1e9, 63)])
    for cell in (0, 1, 20):
        source = np.zeros((48, 64))
        source[cell] = 1
        result = spread(heat([48], 1.0), source, steps)
        np.testing.assert_array_equal(result[:, 0], source[:, 0])
        assert (result[:, 1:] > 0).all()  # So nothing was clipped.
        np.testing.assert_allclose(result.sum(axis=0), 1, rtol=1e-14)
        np.testing.assert_allclose(result[:, -1], 1 / 48, rtol=1e-6)


@settings(max_examples=50)
@given(
    arrays(float, (6, 5, 1), elements=st.sampled_from([0, 1e-200, 1e-3, 1, 6e7])),
    arrays(float, (6, 5), elements=st.sampled_from([0, 1e-6, 0.1, 50])),
    st.sampled_from([0.0, 1e-4, 0.1, 1e6]),
)
def test_any_coefficient_field_keeps_people_and_their_sign(values, k, step):
    result = spread(heat([6, 5], k, SIZE), values, step)
    assert (result >= 0).all()
    assert result.sum() == pytest.approx(values.sum(), rel=1e-13, abs=0)


def test_a_varying_coefficient_is_second_order_in_the_step():
    generator = np.random.default_rng(0)
    k, start = generator.uniform(0.02, 0.2, (6, 5)), generator.uniform(size=(6, 5, 1))
    exact, errors = expm(0.5 * laplacian(k, SIZE)) @ start.ravel(), []
    for steps in (8, 16, 32):
        values = start
        for _ in range(steps):
            values = spread(heat([6, 5], k, SIZE), values, 0.5 / steps)
        errors.append(np.abs(values.ravel() - exact).max())
    np.testing.assert_allclose(-np.diff(np.log2(errors)), 2, atol=0.15)


def test_nothing_crosses_a_wall():
    k, values = np.ones((6, 5)), np.zeros((6, 5, 1))
    k[3], values[0] = 0, 1
    result = spread(heat([6, 5], k, SIZE), values, 10.0)
    assert not result[3:].any()
    assert result[2].min() > 0.3


def test_the_scheme_is_second_order_in_the_cells():
    errors = []
    for cells in (6, 12, 24):
        wave = np.outer(np.cos(np.pi * centres(cells)), np.cos(2 * np.pi * centres(cells)))
        values, model = 1 + wave[..., None], heat([cells] * 2, 0.1, SIZE)
        for _ in range(100):
            values = spread(model, values, 0.005)
        decay = np.exp(-0.05 * np.pi**2 * (1 + (2 / 1.5) ** 2))
        errors.append(np.linalg.norm(values[..., 0] - 1 - decay * wave) / cells)
    np.testing.assert_allclose(-np.diff(np.log2(errors)), 2, atol=0.05)


def test_derivatives_in_the_coefficient_and_the_step_match_differences():
    generator = np.random.default_rng(1)
    k, values, weights, turn = generator.uniform(0.1, 1, (4, 6, 5))
    model = heat([6, 5], k, SIZE)

    def loss(shift):
        moved = model.replace(k=k + shift * turn)
        return jnp.sum(weights * spread(moved, values[..., None], 0.02 + 0.1 * shift)[..., 0] ** 2)

    assert jax.jit(jax.grad(loss))(0.0) == pytest.approx(
        float(loss(1e-6) - loss(-1e-6)) / 2e-6, 1e-6
    )


@pytest.mark.long
def test_a_front_is_not_seeded_by_rounding_and_travels_at_its_speed():
    initial = {"S": 1.0, "I": "where(x < 2, 0.5, 0)"}
    model = sis([3000], [300.0], initial=initial, alpha=2.0, gamma=1.0, k=1.0, k_S=1.0)
    times = np.array([0, 60, 120.0])
    infected = np.asarray(jaxepi.simulate(model, times, dt=0.02)["I"][0])
    # Rounding errors of 1e-17 would have filled the whole interval by t = 40.
    fronts = (infected[1:] > 0.25).sum(axis=1) * 0.1
    bramson_lag = 1.5 * np.log(2)
    assert (fronts[1] - fronts[0] + bramson_lag) / 60 == pytest.approx(2, rel=3e-3)
    assert infected[1, -1] < 1e-100
