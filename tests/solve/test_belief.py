import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxepi
from jaxepi.solve.drivers import belief_prediction

KEY = jax.random.key(5)
TRUE = jaxepi.load("hidden-6.1").model
SEEN = jaxepi.filtered(TRUE)
TIMES, PATHS = np.linspace(0, 40, 81), 1024
X = np.linspace(0, 1, 20001)


def simulated(model, times=TIMES, dt=0.01):
    return jaxepi.simulate(model, times, key=KEY, paths=PATHS, dt=dt)


def within_errors(per_path, expected):
    return abs(per_path.mean() - expected) < 3.5 * stats.sem(per_path)


def test_the_density_of_example_6_1_has_the_reference_moments():
    mass = np.asarray(jaxepi.belief_density(TRUE, X)) * X[1]
    assert mass.sum() == pytest.approx(1, abs=1e-10)
    assert mass @ X == pytest.approx(0.833333, abs=1e-6)
    assert (mass @ (X - mass @ X) ** 2) ** 0.5 == pytest.approx(0.017954, abs=1e-6)


@pytest.mark.parametrize("strength", [0.03, 10, 1000])
def test_the_density_has_the_stationary_mean_for_any_strength(strength):
    x = 1 / (1 + np.exp(-np.linspace(-20, 20, 20001) * min(1, strength) - np.log(5)))
    density = np.asarray(jaxepi.belief_density(TRUE.replace(alpha=[0, strength]), x))
    assert np.trapezoid(density, x) == pytest.approx(1, abs=1e-5)
    assert np.trapezoid(density * x, x) == pytest.approx(5 / 6, abs=1e-5)


@pytest.mark.parametrize("strength", [1, 8])
def test_a_simulated_histogram_matches_the_density(strength):
    model = SEEN.replace(alpha=[0, strength])
    belief = np.asarray(simulated(model, TIMES / 2, dt=0.002).belief[:, 2:, 0])
    cumulative = np.cumsum(jaxepi.belief_density(model, X)) * X[1]
    counts = np.histogram(belief, np.interp(np.linspace(0, 1, 11), cumulative, X))[0]
    # Saved times are 7.5 relaxation times of the chain apart, and so as good as independent.
    assert stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.slow
def test_the_true_and_the_filtered_system_share_their_randomness_and_decay_at_lambda():
    true, seen = simulated(TRUE), simulated(SEEN)
    np.testing.assert_array_equal(true.regime, seen.regime)
    # Once the disease is gone, S feels nothing but its noise.
    np.testing.assert_allclose(true["S"][:, -1], seen["S"][:, -1], rtol=1e-6)
    assert not np.allclose(true["I"][:, 1], seen["I"][:, 1], rtol=0.01)
    for run in (true, seen):
        assert within_errors((run.log("I")[:, -1] - run.log("I")[:, 20]) / 30, -1.745030)


def test_the_belief_of_a_run_is_the_filter_of_its_own_signal():
    times = np.linspace(0, 0.04, 81)
    run = simulated(SEEN.replace(alpha=[0, 8]), times)
    belief = jaxepi.wonham(run.model, times, run.signal[0])
    assert np.ptp(belief[:, 0]) > 0.05
    # The two order their splittings differently, by up to half a step's drift.
    np.testing.assert_allclose(run.belief[0], belief, atol=30 * times[1] / 2)


@pytest.mark.parametrize(("strength", "dt"), [(1e-8, 0.5), (30, 0.5), (1e150, 0.01)])
def test_the_belief_stays_in_the_simplex_for_any_step_and_strength(strength, dt):
    model = SEEN.replace(alpha=[0, strength], m2=0)
    belief = np.asarray(simulated(model, dt=dt).belief)
    assert belief.min() >= 0
    np.testing.assert_allclose(belief.sum(axis=-1), 1, rtol=1e-12)


def test_three_regimes_are_calibrated_in_float32_along_the_whole_path():
    model = jaxepi.Model(
        initial={"I": 1},
        flows={},
        switching={"rates": [[0, 0.7, 0.1], [0.4, 0, 0.9], [1.3, 0, 0]]},
        hidden={"signal": [1000, 1001, 1003], "scale": 0.5, "track": True},
    )
    # For a true conditional law b, E[b²] = E[b; the regime is that one].
    excess = "belief[2] * (by_regime(0, 0, 1) - belief[2])"
    run = jaxepi.simulate(
        model, TIMES, key=KEY, paths=PATHS, dt=0.02, accumulate=[excess], dtype=jnp.float32
    )
    assert run.belief.dtype == jnp.float32
    assert within_errors(np.asarray(run[f"integral({excess})"][:, -1]), 0)
    belief, right = np.asarray(run.belief), np.asarray(run.regime)[..., None] == np.arange(3)
    assert within_errors(((right - belief) * (abs(belief - 0.8) < 0.05)).sum(axis=(1, 2)), 0)


@pytest.mark.slow
def test_the_gradient_in_the_strength_of_the_signal_equals_a_difference():
    model = jaxepi.load("hidden-policy").model.replace(r_0=0.1, r_1=1.5)

    def infected(strength):
        run = jaxepi.simulate(model.replace(strength=strength), [0, 3], key=KEY, paths=64, dt=0.05)
        return run["I"][:, -1].mean()

    both = jax.jit(jax.value_and_grad(infected))
    difference = (both(2 + 1e-5)[0] - both(2 - 1e-5)[0]) / 2e-5
    np.testing.assert_allclose(both(2.0)[1], difference, rtol=1e-5)


def test_many_regimes_are_moved_by_the_matrix_exponential_for_any_time():
    rng = np.random.default_rng(0)
    rates = 10 ** rng.uniform(-4, 2, (12, 12)) * (1 - np.eye(12))
    model = jaxepi.Model(initial={"I": 1}, flows={}, switching={"rates": rates})
    times, laws = np.array([0, 1e-4, 0.003, 0.2, 50, 1e12]), rng.dirichlet(np.ones(12), 6)
    moved = jax.jit(lambda t, laws: belief_prediction.of_many(model, t)(laws))(times, laws.T).T
    q = rates - np.diag(rates.sum(axis=1))
    exact = [law @ linalg.expm(q * min(t, 1e3)) for t, law in zip(times, laws, strict=True)]
    np.testing.assert_allclose(moved, exact, atol=2e-5)
