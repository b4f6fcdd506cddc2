import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

from jaxepi.errors import InputError
from jaxepi.optim.descent import descend
from jaxepi.progress import progress

STARTS = np.array([[-1.2, 1.0], [0.0, 0.0], [2.0, -1.0]])


def rosenbrock(x, a, key):
    return (a - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def bowl(x, centre, key):
    noise = 0 if key is None else 0.3 * jax.random.normal(key, x.shape)
    return jnp.sum((x - centre - noise) ** 2)


def test_every_start_reaches_the_bottom_of_a_curved_valley():
    found = descend(rosenbrock, STARTS, jnp.array(1.0))
    np.testing.assert_allclose(found.points, 1, atol=1e-5)
    assert found.settled.all()
    assert found.steps < 100


def test_starts_in_one_valley_merge_and_those_in_another_do_not():
    starts = np.array([[0.3], [0.8], [1.7], [-0.4], [-2.0]])
    found = descend(lambda x, *_: ((x**2 - 1) ** 2 + 0.1 * x).sum(), starts, merge=0.05)
    left = np.isfinite(found.values)
    minima = np.sort(np.roots([4, 0, -4, 0.1]))[::2]
    np.testing.assert_allclose(np.sort(found.points[left, 0]), minima, atol=1e-5)
    assert np.isnan(found.points[~left]).all()
    assert found.converged


def test_a_bound_is_reached_exactly():
    found = descend(rosenbrock, STARTS, jnp.array(1.0), upper=np.array([0.5, 2]))
    assert found.point[0] == 0.5
    assert found.point[1] == pytest.approx(0.25, abs=1e-6)
    assert found.converged


def test_too_few_steps_are_not_called_converged():
    assert not descend(rosenbrock, STARTS, jnp.array(1.0), steps=5).converged
    assert not descend(bowl, STARTS, jnp.full(2, 50.0), key=jax.random.key(0)).converged
    assert not descend(bowl, STARTS, jnp.ones(2), optimizer=optax.sgd(1e-9)).converged


def test_a_kink_is_followed_to_its_lowest_point():
    found = descend(lambda x, *_: 10 * jnp.abs(x[0] - x[1]) + (x.sum() - 1) ** 2, STARTS[::2])
    np.testing.assert_allclose(found.points, 0.5, atol=1e-4)


def test_a_projection_onto_a_budget_agrees_with_slsqp():
    rng = np.random.default_rng(0)
    matrix, target = rng.normal(size=(40, 30)), rng.normal(size=40)

    def misfit(x, *_):
        return ((matrix @ x - target) ** 2).sum()

    start = np.full(30, 1 / 30)
    found = descend(
        misfit, start[None], project=lambda x, _: optax.projections.projection_simplex(x)
    )
    budget = {"type": "eq", "fun": lambda x: x.sum() - 1}
    peer = scipy.optimize.minimize(
        misfit, start, bounds=[(0, 1)] * 30, constraints=budget, method="SLSQP", tol=1e-12
    )
    np.testing.assert_allclose(found.point, peer.x, atol=1e-4)
    assert found.converged


def test_noisy_gradients_are_averaged():
    found = descend(bowl, STARTS, jnp.array([0.5, 3.0]), upper=2.0, key=jax.random.key(0))
    np.testing.assert_allclose(found.point, [0.5, 2], atol=4 * 0.3 / np.sqrt(200 / 3))
    assert found.converged


@pytest.mark.parametrize("optimizer", [optax.adam(0.1), optax.lbfgs()])
def test_any_optax_optimiser_is_accepted(optimizer):
    found = descend(bowl, STARTS, jnp.array([0.5, 3.0]), upper=2.0, optimizer=optimizer, steps=400)
    np.testing.assert_allclose(found.point, [0.5, 2], atol=1e-4)
    assert found.converged


def test_a_start_without_a_finite_value_does_not_spoil_the_others():
    found = descend(lambda x, *_: (x - 0.01 * jnp.log(x)).sum(), np.array([[-1.0], [3.0]]))
    assert found.point[0] == pytest.approx(0.01, abs=1e-5)
    assert found.settled.tolist() == [False, True]


def test_an_interrupt_returns_the_best_so_far():
    def interrupt(task, done, total):
        if done == 8:
            raise KeyboardInterrupt

    with progress(interrupt):
        found = descend(rosenbrock, STARTS, jnp.array(1.0))
    assert found.interrupted
    assert not found.converged
    assert found.value == np.nanmin(found.history) < found.history[0].min()


def test_it_runs_under_jit_and_vmap_in_float32():
    starts = STARTS.astype(np.float32)
    solve = jax.jit(jax.vmap(lambda a: descend(rosenbrock, starts, a).point))
    points = solve(jnp.array([1.0, 0.5], jnp.float32))
    assert points.dtype == jnp.float32
    np.testing.assert_allclose(points, [[1, 1], [0.5, 0.25]], atol=2e-3)


ADAM = optax.adam(0.05)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.chain(optax.clip(1), optax.lookahead(ADAM, 5, 0.5)),
        optax.MultiSteps(ADAM, 12),
        optax.chain(optax.sgd(0.02), optax.apply_every(12)),
        optax.adam(optax.linear_schedule(0, 0.05, 20, 12)),
    ],
)
def test_an_optimiser_that_pauses_or_looks_ahead_gets_its_steps(optimizer):
    centre = jnp.array([0.3, 0.2])
    descent = descend(bowl, np.zeros((1, 2)), centre, optimizer=optimizer, steps=900, cheap=True)
    np.testing.assert_allclose(descent.point, centre, atol=5e-3)


def test_an_optimiser_that_hardly_moves_on_noisy_gradients_has_not_converged():
    slow = {"optimizer": optax.sgd(1e-9), "key": jax.random.key(0)}
    assert not descend(bowl, STARTS, jnp.full(2, 5.0), **slow).converged


def test_an_optimiser_that_needs_more_than_gradients_is_refused_with_the_reason():
    with pytest.raises(InputError, match=r"optimizer: it cannot take a step.*obj_fn"):
        descend(bowl, STARTS, jnp.ones(2), optimizer=optax.contrib.sophia(0.1))
