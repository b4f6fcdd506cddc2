import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag, expm

import jaxepi
from tests.spatial_models import centres, laplacian, sis, top_eigenvalue

KEY = jax.random.key(0)
GROWTH = np.cos(np.pi * centres(16)) - 0.2


@pytest.mark.parametrize(("k", "wanted"), [(0.01, 0.584212), (0.1, 0.181559), (1, -0.149565)])
def test_the_principal_eigenvalue_is_the_reference(k, wanted):
    found = jaxepi.threshold(sis([2048], k=k))
    assert (found.method, found.converged) == ("exact", True)
    assert found.value == pytest.approx(wanted, abs=6e-7)
    assert found.details["bound"] == pytest.approx(0.8, abs=1e-6)


def test_the_bundled_hot_spot_dies_out_although_the_bound_says_nothing():
    found = jaxepi.threshold(jaxepi.load("spatial-hotspot").model)
    assert (found.verdict, found.method) == ("dies out", "exact")
    assert found.details["bound"] > 0.79
    assert found.value == pytest.approx(-0.149565 - 0.1**2 / 2, abs=1e-5)
    assert found.details["population_exponent"] == pytest.approx(-(0.1**2) / 2)


def seir(cells, size):
    """Births in one corner, exposed people who do not move, and walls for the infected."""
    return jaxepi.Model(
        infected=["E", "I"],
        initial={"S": 6e7, "E": 0, "I": 10, "R": 0},
        parameters={"A": 3e7, "beta": 4e-8, "k": 0.05},
        flows={
            "-> S": "A * exp(-x - y)",
            "S -> E": "beta * S * I",
            "E -> I": "2 * E",
            "I -> R": "(1 + y) * I",
            "S ->": "0.2 * S",
        },
        space={"size": size, "cells": cells, "diffusion": {"S": 0.02, "I": "k * (x > 0.2) * x"}},
    )


def dense_seir(cells, size, A=3e7, k=0.05):
    x, y = np.meshgrid(*map(centres, cells, size), indexing="ij")
    one = np.eye(x.size)
    S = np.linalg.solve(0.2 * one - laplacian(0.02 + 0 * x, size), A * np.exp(-x - y).ravel())
    leaving = np.diag(1 + y.ravel()) - laplacian(k * (x > 0.2) * x, size)
    new = np.block([[0 * one, np.diag(4e-8 * S)], [0 * one, 0 * one]])
    return new, np.block([[2 * one, 0 * one], [-2 * one, leaving]])


@pytest.mark.long
def test_several_infected_on_an_uneven_disease_free_state_match_dense_algebra():
    grid = [5, 7], [1.0, 2.0]
    found, (new, transitions) = jaxepi.threshold(seir(*grid)), dense_seir(*grid)
    values, vectors = np.linalg.eig(new - transitions)
    vector = np.abs(vectors[:, values.real.argmax()])
    assert found.value == pytest.approx(values.real.max(), rel=1e-9)
    np.testing.assert_allclose(
        found.details["eigenfunction"].ravel(), vector / vector.max(), atol=1e-7
    )
    assert found.r0[0] == pytest.approx(top_eigenvalue(new @ np.linalg.inv(transitions)), rel=1e-8)
    ends = [top_eigenvalue(np.subtract(*dense_seir(*grid, A=3e7 + d))) for d in (-1e3, 1e3)]
    assert found.gradient["A"] == pytest.approx((ends[1] - ends[0]) / 2e3, rel=1e-6)


def sir(flows=(), **tables):
    return jaxepi.Model(
        infected=["I"],
        initial={"S": "n * 2 * x", "I": 0.01},
        parameters={"n": 0.99},
        flows={"S -> I": "(1 + cos(pi * x)) * S * I", "I ->": "1.2 * I"} | dict(flows),
        space={"size": [1], "cells": [16], "diffusion": 0.1},
        **tables,
    )


def test_a_closed_population_evens_out_with_the_infected_counted_back():
    found = jaxepi.threshold(sir())
    values, vectors = np.linalg.eigh(laplacian(np.full(16, 0.1)) + np.diag(GROWTH))
    assert found.value == pytest.approx(values[-1], abs=1e-7)
    assert found.gradient["n"] == pytest.approx(vectors[:, -1] ** 2 @ (GROWTH + 1.2), rel=1e-6)


@pytest.mark.parametrize("spreads", [0, 0.1])
@pytest.mark.parametrize("switching", [None, {"rates": [[0, 1], [1, 0]]}])
def test_no_one_is_infected_in_cells_that_stay_empty(spreads, switching):
    initial = {"S": "x > 0.5", "I": "0.1 * (x > 0.5)"}
    found = jaxepi.threshold(sis(initial=initial, k_S=spreads, switching=switching))
    x = centres(32)
    rates = (1 + np.cos(np.pi * x)) * ((x > 0.5) | (spreads > 0)) - 1.2
    assert found.method == "exact"
    assert found.value == pytest.approx(top_eigenvalue(laplacian([0.1] * 32) + np.diag(rates)))


def test_logistic_growth_from_nearly_nothing_finds_the_stable_state():
    found = jaxepi.threshold(sir({"-> S": "S", "S ->": "S * S"}).replace(n=1e-9))
    wanted = top_eigenvalue(laplacian(np.full(16, 0.1)) + np.diag(GROWTH))
    assert found.value == pytest.approx(wanted, abs=1e-8)


@pytest.mark.parametrize(
    ("flows", "message"),
    [
        ({"-> S": "1"}, "do not settle"),
        ({"-> I": "0.1 * n"}, "no disease-free state"),
        ({"I ->": "(2 + sin(t)) * I"}, "depends on t"),
    ],
)
def test_a_model_without_a_threshold_says_why(flows, message):
    with pytest.raises(jaxepi.InputError, match=message):
        jaxepi.threshold(sir(flows))


def test_the_eigenvalue_can_be_mapped_and_differentiated_twice():
    model, matrix, ks = sis([16]), laplacian(np.ones(16)), np.array([0.01, 0.3])
    slope = jax.value_and_grad(lambda k: jaxepi.threshold(model.replace(k=k)).value)
    (values, slopes), (_, bends) = jax.jit(jax.vmap(lambda k: jax.jvp(slope, (k,), (1.0,))))(ks)
    for k, value, first, second in zip(ks, values, slopes, bends, strict=True):
        levels, vectors = np.linalg.eigh(k * matrix + np.diag(GROWTH))
        couplings = vectors.T @ matrix @ vectors[:, -1]
        assert (value, first) == pytest.approx((levels[-1], couplings[-1]), rel=1e-7)
        bend = 2 * np.sum(couplings[:-1] ** 2 / (levels[-1] - levels[:-1]))
        assert second == pytest.approx(bend, rel=1e-4)


def test_float32_keeps_five_digits_on_a_fine_grid():
    with jax.enable_x64(False):
        found = jaxepi.threshold(sis([256], k=1.0))
    assert found.value.dtype == jnp.float32
    assert found.converged
    assert found.value == pytest.approx(-0.149565, abs=1e-5)


def wandering():
    """A hot spot that jumps from one end to the other, under noise with three modes."""
    return sis(
        [16],
        noise={"I": "sigma"},
        switching={"rates": [[0, "q"], [1.5, 0]]},
        space={"modes": [1.0, 0.5, 0.25]},
        alpha=["1 + cos(pi * x)", "1 - cos(pi * x)"],
        sigma=0.6,
        q=0.5,
    )


def brute_force(sigma, paths=400, steps=4000, dt=0.025):
    """Growth of ∫I by matrix exponentials, with the regime switched on the grid of times."""
    generator, x = np.random.default_rng(0), centres(16)
    noise = sigma * np.stack([np.ones(16), np.cos(np.pi * x), 0.5**0.5 * np.cos(2 * np.pi * x)])
    moves = [expm(dt * (laplacian(np.full(16, 0.1)) + np.diag(g))) for g in (GROWTH, GROWTH[::-1])]
    stays = np.diag(expm(dt * np.array([[-0.5, 0.5], [1.5, -1.5]])))
    infected, regime, logs = np.ones((paths, 16)), np.zeros(paths, int), np.zeros(paths)
    for step in range(-400, steps):
        infected = np.where(regime[:, None], infected @ moves[1], infected @ moves[0])
        kick = generator.normal(size=(paths, 3)) @ noise * dt**0.5
        infected *= np.exp(kick - dt / 2 * (noise**2).sum(axis=0))
        size = infected.sum(axis=1)
        infected /= size[:, None]
        logs += np.log(size) * (step >= 0)
        regime ^= generator.random(paths) > stays[regime]
    return logs.mean() / (steps * dt), logs.std() / (steps * dt) / paths**0.5


@pytest.mark.parametrize("sigma", [0.0, 0.6])
@pytest.mark.long
def test_the_lyapunov_exponent_matches_brute_force(sigma):
    found = jaxepi.threshold(wandering().replace(sigma=sigma), key=KEY)
    wanted, stderr = brute_force(sigma)
    assert (found.method, found.converged) == ("monte-carlo", True)
    assert abs(found.value - wanted) < 4 * np.hypot(found.stderr, stderr)
    # The mean of I grows faster than any single path.
    means = block_diag(*(laplacian(np.full(16, 0.1)) + np.diag(g) for g in (GROWTH, GROWTH[::-1])))
    assert found.value < top_eigenvalue(means + np.kron([[-0.5, 1.5], [0.5, -1.5]], np.eye(16)))


@pytest.mark.long
def test_sampling_and_its_gradient_agree_with_the_eigenvalue_where_both_apply():
    model = wandering().replace(sigma=0.0, alpha="1 + cos(pi * x)")
    exact, sampled = jaxepi.threshold(model), jaxepi.threshold(model, method="monte-carlo")
    assert exact.method == "exact"
    assert abs(sampled.value - exact.value) < 2 * sampled.stderr < 2e-3
    for name in ("gamma", "k"):
        assert sampled.gradient[name] == pytest.approx(float(exact.gradient[name]), rel=2e-3)
    with pytest.raises(jaxepi.InputError, match="Use 'monte-carlo'"):
        jaxepi.threshold(wandering(), method="exact")


@pytest.mark.parametrize("model", [sis((4, 3)), wandering()], ids=["exact", "sampled"])
def test_the_threshold_lowers_for_cuda(model):
    value = jax.jit(lambda model: jaxepi.threshold(model, key=KEY).value)
    assert jax.export.export(value, platforms=["cuda"])(model).platforms == ("cuda",)
