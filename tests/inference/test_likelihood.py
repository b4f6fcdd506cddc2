import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import norm

import jaxepi
from jaxepi import AccuracyWarning, InputError

KEY = jax.random.key(0)
TIMES = np.array([0.5, 1, 2, 2.25, 3, 4, 5.5, 6, 7, 8])

# ln I is a Gaussian random walk, seen with Gaussian errors.
WALK = jaxepi.Model(
    initial={"I": "first"},
    flows={"I ->": "gamma * I"},
    noise={"I": "sigma"},
    parameters={"first": 100, "gamma": 0.2, "sigma": 0.3, "scale": 0.4},
    infected=["I"],
)
SEEN = {"column": "y", "mean": "I", "family": "lognormal", "scale": "scale", "start": 0}
DATA = {"time": TIMES, "y": np.array([80, 120, 55, np.nan, 75, 30, 38, 15, 25, 9])}


def kalman(parameters):
    first, gamma, sigma, scale = (
        float(parameters[n]) for n in ("first", "gamma", "sigma", "scale")
    )
    mean, variance, total, means = np.log(first), 0.0, 0.0, []
    for gap, value in zip(np.diff(TIMES, prepend=0), np.log(DATA["y"]), strict=True):
        mean, variance = mean - (gamma + sigma**2 / 2) * gap, variance + sigma**2 * gap
        if not np.isnan(value):
            total += norm.logpdf(value, mean, np.sqrt(variance + scale**2)) - value
            gain = variance / (variance + scale**2)
            mean, variance = mean + gain * (value - mean), variance * (1 - gain)
        means.append(np.exp(mean + variance / 2))
    return total, np.array(means)


def differences(oracle, parameters, step=1e-6):
    """The gradient of the first result of `oracle`, by central differences."""
    found = {}
    for name, value in parameters.items():
        value = np.asarray(value)
        shifts = step * np.eye(value.size).reshape(-1, *value.shape)
        ends = [[oracle(parameters | {name: value + s})[0] for s in (h, -h)] for h in shifts]
        found[name] = -np.diff(ends).reshape(value.shape) / (2 * step)
    return found


def walk_likelihood(model, key, dt=0.05):
    return jaxepi.log_likelihood(model, DATA, observe=SEEN, key=key, particles=2048, dt=dt)


def assert_mean_matches(samples, expected, precision):
    """Within four standard errors, which must be small enough for that to mean something."""
    samples = np.asarray(samples)
    stderr = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    assert np.all(stderr < precision)
    assert np.all(np.abs(samples.mean(axis=0) - expected) < 4 * stderr)


def gradients(function, model, count=150):
    compiled = jax.jit(jax.value_and_grad(function))
    found = [compiled(model, key) for key in jax.random.split(KEY, count)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *found)


def test_the_filter_agrees_with_the_kalman_filter():
    found = jaxepi.particle_filter(WALK, DATA, observe=SEEN, key=KEY, dt=0.05)
    exact, means = kalman(WALK.parameters)
    assert 0 < found.stderr < 0.05
    assert abs(found.loglik - exact) < 4 * found.stderr
    assert found.terms.sum() == pytest.approx(float(found.loglik))
    # ln I has a spread below 0.5, and thousands of effective particles stand behind each mean.
    np.testing.assert_allclose(found.states["I"], means, rtol=4 * 0.5 / np.sqrt(4000))
    assert found.ess[3] == pytest.approx(found.particles)
    assert np.all(np.delete(found.ess, 3) < found.particles)


def test_the_standard_error_is_the_spread_between_runs():
    runs = [
        jaxepi.particle_filter(WALK, DATA, observe=SEEN, key=key, dt=0.05)
        for key in jax.random.split(KEY, 20)
    ]
    ratio = np.std([run.loglik for run in runs], ddof=1) / np.mean([run.stderr for run in runs])
    assert abs(np.log(ratio)) < 3 / np.sqrt(2 * 19)


@pytest.mark.long
def test_the_gradient_agrees_with_the_kalman_filter():
    values, slopes = gradients(walk_likelihood, WALK)
    exact, expected = kalman(WALK.parameters)[0], differences(kalman, WALK.parameters)
    assert_mean_matches(values, exact, 0.02)
    for name, slope in expected.items():
        assert_mean_matches(slopes.parameters[name], slope, 0.04 * abs(slope) + 0.02)


# Only the regime is seen, so the forward algorithm of a hidden Markov model is exact.
CHAIN = jaxepi.Model(
    initial={"X": 1},
    flows={},
    parameters={"level": [0.0, 1.0, 2.5], "up": 0.6, "down": 0.9},
    switching={"rates": [[0, "up", 0.1], ["down", 0, "up"], [0.2, "down", 0]]},
)
LEVEL = {"column": "y", "mean": "level", "family": "normal", "scale": 0.7, "start": 0}
LEVELS = {"time": TIMES, "y": np.array([0.1, -0.4, 2.8, 2.2, 1.1, 0.7, 3.0, 2.4, 0.0, 0.3])}


def forward(parameters):
    up, down = float(parameters["up"]), float(parameters["down"])
    rates = np.array([[0, up, 0.1], [down, 0, up], [0.2, down, 0]])
    generator = rates - np.diag(rates.sum(axis=1))
    belief, total, beliefs = expm(100 * generator)[0], 0.0, []
    for gap, value in zip(np.diff(TIMES, prepend=0), LEVELS["y"], strict=True):
        belief = belief @ expm(generator * gap) * norm.pdf(value, parameters["level"], 0.7)
        belief, total = belief / belief.sum(), total + np.log(belief.sum())
        beliefs.append(belief)
    return total, np.array(beliefs)


@pytest.mark.long
def test_regimes_and_the_gradient_in_their_rates_agree_with_the_forward_algorithm():
    exact, beliefs = forward(CHAIN.parameters)
    options = {"observe": LEVEL, "particles": 2048, "dt": 1.0}
    found = jaxepi.particle_filter(CHAIN, LEVELS, key=KEY, **options)
    assert abs(found.loglik - exact) < 4 * found.stderr < 0.2
    np.testing.assert_allclose(found.regime, beliefs, atol=4 * 0.5 / np.sqrt(4000))
    _, slopes = gradients(
        lambda m, key: jaxepi.log_likelihood(m, LEVELS, key=key, **options), CHAIN
    )
    for name, slope in differences(forward, CHAIN.parameters).items():
        assert_mean_matches(slopes.parameters[name], slope, 0.06)


def test_without_noise_the_likelihood_and_its_gradient_are_exact():
    still = WALK.replace(sigma=0)

    def exact(gamma):
        parameters = still.parameters | {"gamma": gamma}
        return kalman(parameters)[0], differences(kalman, parameters)["gamma"]

    @jax.jit
    @jax.value_and_grad
    def ours(gamma):
        return jaxepi.log_likelihood(still.replace(gamma=gamma), DATA, observe=SEEN)

    # At this rate I falls to e^-800, far below the smallest float.
    for gamma, tolerance in ((0.2, 1e-6), (100.0, 1e-3)):
        np.testing.assert_allclose(ours(gamma), exact(gamma), rtol=tolerance)


@pytest.mark.slow
def test_the_memory_of_a_gradient_does_not_grow_with_the_steps_and_it_lowers_for_cuda():
    def both(dt):
        return jax.jit(jax.value_and_grad(lambda model, key: walk_likelihood(model, key, dt)))

    steps, state = 8 / 1e-5, 8 * 2048
    memory = both(1e-5).lower(WALK, KEY).compile().memory_analysis().temp_size_in_bytes
    assert memory < 50 * len(TIMES) * state < steps * state / 1000

    def slope(gamma):
        return both(0.05)(WALK.replace(gamma=gamma), jax.random.key(0))[1].parameters["gamma"]

    program = jax.export.export(jax.jit(slope), platforms=["cuda"])(0.2).mlir_module()
    assert "stablehlo.while" in program
    assert "callback" not in program


@pytest.mark.slow
def test_the_filter_works_in_float32_under_vmap():
    exact = kalman(WALK.parameters)[0]
    with jax.enable_x64(False):
        model, keys = WALK.astype(jnp.float32), jax.random.split(KEY, 30)
        values = jax.jit(jax.vmap(walk_likelihood, (None, 0)))(model, keys)
    assert values.dtype == jnp.float32
    assert_mean_matches(values, exact, 0.03)


def test_cases_that_no_particle_can_explain_name_their_date():
    dates = np.datetime64("2020-03-01") + np.arange(10)
    data = {"date": dates, "y": [0, 0, 5, 0, 0, 0, 0, 0, 0, 0]}
    observe = {"column": "y", "mean": "I", "family": "poisson"}
    with pytest.raises(
        InputError, match=r"2020-03-03.*is 5, but all 1024 particles give it a mean"
    ):
        jaxepi.particle_filter(WALK.replace(first=0), data, observe=observe, key=KEY)


def test_a_scale_that_is_not_positive_is_named():
    with pytest.raises(InputError, match=r"time 0.5.*its scale, scale, above 0"):
        jaxepi.particle_filter(WALK.replace(scale=0), DATA, observe=SEEN, key=KEY, dt=0.05)


def test_a_collapsing_filter_and_a_coarse_step_give_warnings():
    with pytest.warns(AccuracyWarning, match="effective sample size falls"):
        jaxepi.particle_filter(WALK.replace(scale=0.002), DATA, observe=SEEN, key=KEY, dt=0.05)
    with pytest.warns(AccuracyWarning, match="halving the step"):
        jaxepi.particle_filter(WALK.replace(sigma=0, gamma=3), DATA, observe=SEEN, dt=1.0)


def test_a_random_model_needs_a_key():
    with pytest.raises(InputError, match="needs a key"):
        jaxepi.log_likelihood(WALK, DATA, observe=SEEN)


def test_synthetic_data_follow_the_model():
    def draw(key):
        return jaxepi.observe(WALK, [0, *TIMES], observe=SEEN, key=key, dt=0.05)

    data = jax.vmap(draw)(jax.random.split(KEY, 2000))
    deviations = np.log(data["y"]) - (np.log(100) - (0.2 + 0.3**2 / 2) * TIMES)
    assert_mean_matches(deviations, 0, 0.03)
    assert_mean_matches(deviations**2, 0.3**2 * TIMES + 0.4**2, 0.04)
    assert_mean_matches(np.log(data["y"] / data.states["I"]) ** 2, 0.4**2, 0.01)
