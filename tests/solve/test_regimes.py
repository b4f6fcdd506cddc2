import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxepi
from tests.models import KEY, assert_mean, growth


def timer(rates, start=0):
    """T adds up the time spent in regime 0."""
    count = len(rates)
    names = [[f"q{i}_{j}" if i != j else 0 for j in range(count)] for i in range(count)]
    values = {f"q{i}_{j}": rates[i][j] for i in range(count) for j in range(count)}
    return jaxepi.Model(
        initial={"T": 0},
        flows={"-> T": [1] + [0] * (count - 1)},
        parameters=values,
        switching={"rates": names, "start": start},
    )


def occupation(generator, time):
    """The first two moments of the time in regime 0, from the Feynman–Kac formula."""
    count = len(generator)
    block = np.kron(np.eye(3), generator) + np.kron(np.eye(3, k=1), np.diag(np.eye(count)[0]))
    moments = expm(block * time)[0].reshape(3, count).sum(axis=1)
    return moments[1], 2 * moments[2]


@pytest.mark.parametrize(
    "rates",
    [
        [[0, 500], [250, 0]],
        [[0, 0.7], [0, 0]],
        [[0, 1, 4], [0, 0, 2], [30, 0.5, 0]],
        np.random.default_rng(0).uniform(0, 1, (10, 10)).tolist(),
    ],
    ids=["fast", "absorbing", "three", "ten"],
)
@pytest.mark.long
def test_occupation_times_and_regimes_have_their_exact_law(rates):
    model = timer(rates)
    generator = np.asarray(model.generator())
    run = jaxepi.simulate(model, [0, 0.35, 2], key=KEY, paths=4000, dt=0.1)
    for index in (1, 2):
        mean, square = occupation(generator, float(run.times[index]))
        assert_mean(run["T"][:, index], mean)
        assert_mean((run["T"][:, index] - mean) ** 2, square - mean**2)
        law = expm(generator * float(run.times[index]))[0]
        assert_mean(run.regime[:, index, None] == np.arange(len(rates)), law)


@pytest.mark.parametrize("dtype", [jnp.float64, jnp.float32])
def test_very_slow_switching_still_happens(dtype):
    run = jaxepi.simulate(
        timer([[0, 1e-6], [0, 0]]), [0, 10, 1e6], key=KEY, paths=4000, dt=1e4, dtype=dtype
    )
    assert_mean(run.regime[:, -1], 1 - np.exp(-1))
    assert_mean(run["T"][:, -1] / 1e6, 1 - np.exp(-1))


def test_the_regime_path_does_not_depend_on_the_step_or_the_saved_times():
    model = timer([[0, 500], [250, 0]])
    first, second = (
        jaxepi.simulate(model, times, key=KEY, paths=4000, dt=dt)["T"][:, -1]
        for times, dt in [([0, 0.35, 2], 0.1), ([0, 1.7, 2], 0.003)]
    )
    np.testing.assert_allclose(first, second, rtol=1e-10)


def test_noise_takes_the_level_of_the_regime_between_jumps():
    model = growth(rates=[[0, 3], [1, 0]]).replace(birth=0, sigma=[2, 0.5])
    run = jaxepi.simulate(model, [0, 1], key=KEY, paths=40_000, dt=0.5, accumulate=["sigma^2"])
    variance = run["integral(sigma^2)"][:, -1]
    standard = (run.log("I")[:, -1] + variance / 2) / np.sqrt(variance)
    assert_mean(run.regime[:, 0], 0.75)
    assert_mean(np.stack([standard, standard**2], axis=1), [0, 1])
