import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import jaxepi
from jaxepi.policy.risk import estimate, smooth_cvar
from jaxepi.progress import progress

KEY = jax.random.key(0)
OUTBREAK = jaxepi.Model(
    initial={"S": 0.99, "I": 0.01},
    infected=["I"],
    parameters={"p": 0, "u": 0},
    flows={"S -> I": "(1 - u) * 3 * S * I", "I ->": "I", "S ->": "p * S"},
)
TASK = {
    "controls": {"p": [0, 0.3], "u": [0, 0.8]},
    "cost": "I + 0.3 * u**2",
    "until": 6,
    "intervals": 4,
    "budget": {"p * S": 0.25},
}


def by_runge_kutta(values):
    """The cost and the doses of OUTBREAK, with no use of jaxepi."""

    def slope(state, p, u):
        s, i = state[:2]
        new = (1 - u) * 3 * s * i
        return np.array([-new - p * s, new - i, i + 0.3 * u**2, p * s])

    state, h = np.array([0.99, 0.01, 0, 0]), 0.1
    for pair in np.repeat(np.reshape(values, (2, 4)).T, 15, axis=0):
        a = slope(state, *pair)
        b = slope(state + h / 2 * a, *pair)
        c = slope(state + h / 2 * b, *pair)
        state = state + h / 6 * (a + 2 * b + 2 * c + slope(state + h * c, *pair))
    return state[2:]


@pytest.mark.long
def test_a_noise_free_schedule_agrees_with_slsqp_on_runge_kutta():
    found = jaxepi.schedule(OUTBREAK, **TASK)
    peer = scipy.optimize.minimize(
        lambda values: by_runge_kutta(values)[0],
        np.full(8, 0.1),
        bounds=[(0, 0.3)] * 4 + [(0, 0.8)] * 4,
        constraints={"type": "ineq", "fun": lambda values: 0.25 - by_runge_kutta(values)[1]},
        method="SLSQP",
        tol=1e-10,
    )
    assert found.converged
    assert found.cost == pytest.approx(peer.fun, rel=1e-4)
    np.testing.assert_allclose(np.concatenate([*found.controls.values()]), peer.x, atol=2e-3)
    assert 0.25 * (1 - 1e-4) < found.spent["p * S"] <= 0.25
    assert found.baseline == pytest.approx(by_runge_kutta(np.zeros(8))[0], rel=1e-4)
    assert found.cost_of({"p": 0, "u": 0}) == pytest.approx(float(found.baseline))
    assert [axis.get_ylabel() for axis in found.plot().axes] == ["p", "u", "I"]


@pytest.mark.slow
def test_an_interrupted_schedule_is_the_best_so_far():
    def interrupt(task, done, total):
        if done == 4:
            raise KeyboardInterrupt

    with progress(interrupt):
        found = jaxepi.schedule(OUTBREAK, **TASK)
    assert found.interrupted
    assert not found.converged
    assert found.cost <= found.baseline
    assert found.spent["p * S"] <= 0.25


def test_a_budget_that_cannot_be_kept_is_refused():
    with pytest.raises(jaxepi.InputError, match=r"budget: no schedule .* nearest spends"):
        jaxepi.schedule(OUTBREAK, **TASK | {"controls": {"p": [0.25, 0.3], "u": [0, 0.8]}})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cvar": 95}, "cvar is a level"),
        ({"budget": 3}, "budget names what is limited"),
        ({"budget": {"p * s": 1}}, "Did you mean 'S'"),
        ({"intervals": 0}, "intervals must be a whole number"),
        ({"intervals": 10**6}, "the limit is"),
        ({"until": -1}, "until must be a positive number"),
        ({"controls": {"u": [0, 2]}}, r"at the bounds u = 2.*negative"),
    ],
)
def test_a_mistake_in_a_schedule_is_named(change, message):
    with pytest.raises(jaxepi.InputError, match=message):
        jaxepi.schedule(OUTBREAK, **TASK | change)


def test_cvar_of_a_normal_cost_has_its_closed_form():
    values = 3 + 2 * jax.random.normal(KEY, (20_000,))
    expected = 3 + 2 * scipy.stats.norm.pdf(scipy.stats.norm.ppf(0.9)) / 0.1
    value, stderr = estimate(values, jnp.array(0.9))
    assert abs(value - expected) < 4 * stderr < 0.15
    assert jax.jit(smooth_cvar)(values, None, 0.9) == pytest.approx(float(value), rel=2e-3)


@pytest.mark.long
def test_cvar_pays_to_remove_noise_that_the_mean_ignores():
    # The mean of X is 1 whatever u is, and its spread falls to 0 at u = 1.
    model = jaxepi.Model(
        initial={"X": 1}, parameters={"u": 0}, flows={}, noise={"X": "0.5 * (1 - u)"}
    )
    task = {"controls": {"u": [0, 1]}, "cost": "X + 0.1 * u", "until": 1, "intervals": 1}
    found = jaxepi.schedule(model.astype(jnp.float32), **task, cvar=0.9, key=KEY, starts=1)
    assert found.controls["u"].dtype == jnp.float32
    assert found.controls["u"][0] == 1
    assert found.cost == pytest.approx(1.1, rel=1e-5)
    assert found.baseline > 1.5


@pytest.mark.long
def test_a_schedule_of_switching_rates_has_the_exact_cost_and_lowers_for_cuda():
    # The bad regime costs 1 a day, and is left for good at the rate k, which costs 0.2 k² a day.
    model = jaxepi.Model(
        initial={"X": 1},
        parameters={"k": 1, "bad": [1, 0]},
        flows={},
        switching={"rates": [[0, "k"], [0, 0]], "start": 0},
    )

    def exact(k):
        stays = (1 - np.exp(-k)) / k
        return stays[0] + np.exp(-k[0]) * stays[1] + 0.2 * (k**2).sum()

    task = {"controls": {"k": [0.05, 3]}, "cost": "bad + 0.2 * k**2", "until": 2, "intervals": 2}
    found = jaxepi.schedule(model, **task, key=KEY, starts=1, dt=0.5)
    least = scipy.optimize.minimize(exact, [1, 1], bounds=[(0.05, 3)] * 2).fun
    assert exact(np.asarray(found.controls["k"])) < 1.01 * least
    assert abs(found.cost - exact(np.asarray(found.controls["k"]))) < 4 * found.stderr
    gradient = jax.jit(jax.grad(found.cost_of))
    assert jax.export.export(gradient, platforms=["cuda"])(found.controls).platforms == ("cuda",)
