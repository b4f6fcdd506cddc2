"""Whole spatial simulations: the noise field, the paper's theorems, and what must carry over."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi
from tests.spatial_models import centres, laplacian, sis

KEY, TIMES, PATHS = jax.random.key(0), np.linspace(0, 2, 5), 2000
MODES = [1.0, 0.5, 0.25]


def still(cells, size, **space):
    """Only noise, so that ln u is W less its Itô correction."""
    space = {"size": size, "cells": cells} | space
    return jaxepi.Model(initial={"S": 1, "I": 1}, flows={}, noise={"S": 0.5, "I": 0.5}, space=space)


def test_the_noise_field_has_its_covariance_and_ito_correction():
    table, paths = np.array([[1.0, 0.5], [0.8, 0.0], [0.3, 0.4]]), 20_000
    model = still([4, 3], [2.0, 0.5], modes={"I": table})
    run = jaxepi.simulate(model, [0, 1], key=KEY, paths=paths, dt=0.5)
    logs = np.asarray(run.log("I")[:, 1]).reshape(paths, -1)

    def wave(order, cells, length):
        return np.sqrt((2 if order else 1) / length) * np.cos(order * np.pi * centres(cells))

    shapes = [np.outer(wave(m, 4, 2.0), wave(n, 3, 0.5)).ravel() for m, n in np.ndindex(3, 2)]
    wanted = 0.25 * sum(a * np.outer(e, e) for a, e in zip(table.ravel(), shapes, strict=True))
    variance = np.diag(wanted)
    stderr = np.sqrt((np.outer(variance, variance) + wanted**2) / paths)
    assert (np.abs(np.cov(logs.T) - wanted) < 4.5 * stderr).all()
    assert (np.abs(logs.mean(axis=0) + variance / 2) < 4.5 * np.sqrt(variance / paths)).all()
    uniform = np.asarray(run.log("S")[:, 1]).reshape(paths, -1)
    assert np.ptp(uniform, axis=1).max() < 1e-12
    assert np.abs(np.corrcoef(uniform[:, 0], logs.T)[0, 1:]).max() < 4.5 / paths**0.5


@pytest.mark.long
def test_truncating_the_modes_converges_on_each_path():
    weights = 0.25 ** np.arange(8)

    def final(count):
        model = still([16], [1.0], modes=weights[:count])
        return jaxepi.simulate(model, [0, 1], key=KEY, paths=PATHS, dt=1).log("I")[:, 1]

    finest = final(8)
    for count in (2, 4):
        left_out = np.var(finest - final(count), axis=0).mean()
        assert left_out == pytest.approx(0.25 * weights[count:].sum(), rel=4.5 * (2 / PATHS) ** 0.5)


@pytest.mark.parametrize("switching", [None, {"rates": [[0, 1], [2, 0]]}])
@pytest.mark.long
def test_people_are_conserved_in_the_mean_and_the_decay_bound_holds(switching):
    regimes = {"gamma": [2.5, 2.3], "k": [0.1, 0.01]} if switching else {"gamma": 2.3}
    noise, space = {"S": 0.3, "I": 0.4}, {"modes": MODES}
    model = sis([16], noise=noise, space=space, switching=switching, **regimes)
    run = jaxepi.simulate(model, TIMES, key=KEY, paths=PATHS, snapshots=[2.0])
    infected, people = np.asarray(run.total("I")), np.asarray(run.total("S") + run.total("I"))
    assert (np.abs(people.mean(axis=0) - 1.1) <= 4 * people.std(axis=0) / PATHS**0.5 + 1e-12).all()
    assert (infected.mean(axis=0)[1:] < 0.1 * np.exp(-0.3 * TIMES[1:])).all()
    assert run["I"].shape == (PATHS, 1, 16)
    np.testing.assert_allclose(run["I"][:, 0].mean(axis=1), infected[:, -1], rtol=1e-12)


@pytest.mark.slow
def test_under_shared_noise_the_sum_solves_the_linear_equation():
    space = {"modes": MODES, "shared_noise": True}
    run = jaxepi.simulate(
        sis([16], noise={"S": 0.5, "I": 0.5}, space=space), TIMES, key=KEY, dt=0.05
    )
    linear = jaxepi.Model(
        initial={"V": "1.1 + 0.1 * cos(2 * pi * x)"},
        flows={},
        noise={"V": 0.5},
        space={"size": [1], "cells": [16], "diffusion": 0.1, "modes": MODES},
    )
    wanted = jaxepi.simulate(linear, TIMES, key=KEY, dt=0.05)["V"]
    np.testing.assert_allclose(run["S"] + run["I"], wanted, rtol=1e-11)


@pytest.mark.long
def test_uniform_data_follow_the_model_without_space_far_below_the_smallest_float():
    model = sis(
        (3, 2),
        initial={"S": 1.0, "I": 0.1},
        noise={"S": 0.1, "I": [0.3, 0.6]},
        switching={"rates": [[0, 1], [2, 0]]},
        alpha=[1.0, 3.0],
        gamma=12.0,
    )
    plain = jaxepi.Model(**model.to_tables() | {"space": None})
    here, there = (
        jaxepi.simulate(m, [0, 1, 100], key=KEY, paths=4, dt=0.05) for m in (model, plain)
    )
    assert (here.log_total("I")[:, -1] < -900).all()
    np.testing.assert_allclose(here.log("I")[..., 1, 1], there.log("I"), rtol=1e-9)
    np.testing.assert_allclose(here.total("S"), there["S"], rtol=1e-9)


@pytest.mark.slow
def test_the_whole_scheme_is_second_order_in_the_step_and_chooses_a_good_one():
    model, x, matrix = sis(k_S=0.03), centres(32), laplacian(np.ones(32))

    def drift(_, state):
        S, I = state.reshape(2, -1)
        net = (1 + np.cos(np.pi * x)) * S * I / (S + I) - 1.2 * I
        return np.concatenate([0.03 * matrix @ S - net, 0.1 * matrix @ I + net])

    start = np.ravel(model.initial_state())
    exact = solve_ivp(drift, (0, 2), start, "LSODA", rtol=1e-11, atol=1e-13).y[32:, -1]
    errors = [
        np.abs(jaxepi.simulate(model, [0, 2], dt=dt)["I"][0, -1] / exact - 1).max()
        for dt in (0.008, 0.004, 0.002, None)
    ]
    np.testing.assert_allclose(-np.diff(np.log2(errors[:3])), 2, atol=0.1)
    assert errors[3] < 2e-3


@pytest.mark.long
def test_the_gradient_in_a_whole_field_matches_differences():
    model = sis([16], noise={"I": 0.3}, space={"correlation_length": 0.2})
    alpha, turn = 1 + np.cos(np.pi * centres(16)), np.random.default_rng(0).normal(size=16)

    @jax.jit
    @jax.value_and_grad
    def loss(alpha):
        run = jaxepi.simulate(model.replace(alpha=alpha), [0, 1], key=KEY, paths=2, dt=0.1)
        return run.total("I")[:, -1].mean()

    difference = float(loss(alpha + 1e-6 * turn)[0] - loss(alpha - 1e-6 * turn)[0]) / 2e-6
    assert loss(alpha)[1] @ turn == pytest.approx(difference, rel=1e-6)


def test_float32_conserves_people_over_many_steps():
    with jax.enable_x64(False):
        run = jaxepi.simulate(sis((12, 8), k=0.01), [0, 100], dt=0.02)
        assert run["I"].dtype == jnp.float32
        # Rounding in the flows may add half a bit at each of the 5000 steps.
        assert (run.total("S") + run.total("I"))[0, -1] == pytest.approx(1.1, rel=3e-4)


def test_a_spatial_simulation_lowers_for_cuda():
    model = sis((6, 4), noise={"I": 0.3}, space={"modes": MODES})
    final = jax.jit(lambda model: jaxepi.simulate(model, [0, 1], key=KEY, dt=0.1).total("I"))
    assert jax.export.export(final, platforms=["cuda"])(model).platforms == ("cuda",)
