import jax
import numpy as np
import pytest
from scipy import stats

import jaxepi
from jaxepi import AccuracyWarning, InputError, Model, long_run
from jaxepi.analysis.averages import time_average

COST = "c1 * p * S + (c2 * r + c3) * I"


def example(name):
    return jaxepi.load(name).model


def births(**tables):
    """S is inverse gamma with shape 9 and scale 16."""
    return Model(
        **{"parameters": {"A": 2, "q": 1}} | tables,
        initial={"S": 1},
        flows={"-> S": "A", "S ->": "S"},
        noise={"S": 0.5},
    )


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("siqs-3.1", {"S": 2, "I": 0, "Q": 0}),
        ("siqs-3.2", {"S": 1.325, "I": 1.33636, "Q": 1.33636}),
        ("sirs-fig3", {"S": 3.5, "I": 6.6, "R": 3.3, "S→I": 19.8}),
        ("siqrs-fig3", {"S": 2.5, "I": 9.54545, "Q": 3.18182, "R": 1.59091}),
        ("sirs-fig6", {"S": 5, "I": 0, "R": 0}),
    ],
)
def test_the_linear_balance_gives_the_reference_means(name, expected):
    found = long_run(example(name))
    assert (found.method, found.stderr["I"]) == ("exact", 0)
    assert {name: found.mean[name] for name in expected} == pytest.approx(expected, abs=5e-6)


@pytest.mark.parametrize(
    ("name", "expected", "share"),
    [
        ("siqrs-fig4", [1.56, 10.11, 3.37, 1.68], 0.005),
        ("sirs-fig5", [1.354, 7.45, 3.73], 0.004),
        ("siqrs-fig5", [0.928, 10.43, 3.48, 1.74], 0.005),
        ("siqrs-fig6", [3.92, 0.60, 0.20, 0.10], 0.02),
    ],
)
@pytest.mark.long
def test_simulation_gives_the_other_reference_means(name, expected, share):
    model = example(name)
    found = long_run(model, tolerance=0.01)
    assert (found.method, found.converged) == ("monte-carlo", True)
    for name, mean in zip(model.compartments, expected, strict=True):
        assert abs(found.mean[name] - mean) < share * mean + 3 * found.stderr[name]


@pytest.mark.parametrize(
    ("prices", "p", "r", "expected"),
    [
        ((1, 1, 4), 2, 0.5, 20.09766),
        ((1, 1.5, 3), 2, 0, 17.61719),
        ((1, 1.5, 3), 2, 0.5, 17.8418),
        ((1, 2, 3), 52 / 15, 0.5, 11.375),
        ((1, 1, 1), 0, 0, 7.421875),
    ],
)
def test_policies_have_their_reference_costs(prices, p, r, expected):
    model = example("sisv-policy").replace(p=p, r=r, c1=prices[0], c2=prices[1], c3=prices[2])
    assert long_run(model, expressions=[COST]).mean[COST] == pytest.approx(expected, abs=5e-6)


def test_exact_means_are_differentiable_on_both_sides_of_the_threshold():
    model = example("sisv-policy").replace(r=0.5)

    def cost(p):
        return long_run(model.replace(p=p), expressions={"cost": COST}).mean["cost"]

    points = np.array([1.0, 5.0])
    differences = [(cost(p + 1e-5) - cost(p - 1e-5)) / 2e-5 for p in points]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(cost)))(points), differences, rtol=1e-6)


@pytest.mark.long
def test_simulated_means_and_their_gradient_agree_with_the_exact_ones():
    model = births(parameters={"A": [1, 5], "q": 1}, switching={"rates": [[0, "q"], [2, 0]]})

    def mean(model, key):
        return long_run(model, method="monte-carlo", key=key, paths=256, until=24, dt=0.5).mean["S"]

    run = jax.jit(jax.value_and_grad(mean))
    found = [run(model, jax.random.key(seed)) for seed in range(16)]
    samples = np.array([[v, *slope.parameters["A"], slope.parameters["q"]] for v, slope in found])
    errors = stats.sem(samples)
    assert long_run(model).mean["S"] == pytest.approx(7 / 3)
    assert np.all(np.abs(samples.mean(axis=0) - [7 / 3, 2 / 3, 1 / 3, 8 / 9]) < 4 * errors)
    assert errors.max() < 0.04


@pytest.mark.slow
def test_any_expression_is_averaged_in_float32_too():
    with jax.enable_x64(False):
        found = long_run(
            births(), expressions={"inverse": "1 / S", "high": lambda S: 1.0 * (S > 3)}
        )
    for name, expected in (("inverse", 9 / 16), ("high", stats.invgamma(9, scale=16).sf(3))):
        assert (
            abs(float(found.mean[name]) - expected)
            < 4 * float(found.stderr[name])
            < 0.01 * expected
        )
    with pytest.raises(InputError, match="Did you mean 'inverse'"):
        found.mean["invers"]


def test_a_closed_outbreak_ends_at_its_final_size():
    model = Model(
        initial={"S": 0.99, "I": 0.01, "R": 0},
        infected=["I"],
        flows={"S -> I": "0.3 * S * I", "I -> R": "0.1 * I"},
    )
    found = long_run(model, tolerance=1e-4)
    assert found.mean["S"] == pytest.approx(0.99 * np.exp(-3 * float(found.mean["R"])), rel=3e-4)


def test_a_mean_that_never_settles_is_not_passed_off():
    model = Model(initial={"D": 0}, flows={"-> D": "1"})
    with pytest.warns(AccuracyWarning, match="if the model settles at all"):
        assert not long_run(model, until=100).converged


def test_models_without_a_long_run_are_told_why():
    with pytest.raises(InputError, match="depends on t"):
        long_run(births().replace(A="t"))
    with pytest.raises(InputError, match='"exact" needs'):
        long_run(births(), expressions=["S**2"], method="exact")
    with pytest.raises(InputError, match="expressions: 'Z'"):
        long_run(births(), expressions=["Z"])


def test_a_density_is_the_inverse_gamma_law():
    found = jaxepi.density(births(), "S", bins=20, bounds=(0.5, 5.5), paths=2048)
    law = stats.invgamma(9, scale=16)
    expected = np.diff(law.cdf(found.edges[0])) / 0.25
    assert np.all(np.abs(found.value - expected) < 5 * found.stderr + 1e-4)
    assert found.value.sum() * 0.25 + found.outside == pytest.approx(1)
    assert found.plot().axes[0].get_xlabel() == "S"


@pytest.mark.slow
def test_slow_switching_gives_a_joint_density_with_two_modes():
    model = births(parameters={"A": [1, 50]}, switching={"rates": [[0, 0.05], [0.05, 0]]})
    found = jaxepi.density(model, ["log(S)", "A"], bins=12, paths=256)
    low, high = (
        found.centres[0][found.value[:, k].argmax()] for k in np.flatnonzero(found.value.sum(0))
    )
    assert (low, high) == pytest.approx((0, np.log(50)), abs=0.5)
    assert found.plot().axes[0].get_ylabel() == "A"
    assert found.plot(surface=True).axes[0].get_zlabel() == "density"


def test_quarantine_decays_with_the_infection_in_example_3_1():
    found = jaxepi.decay_rate(example("siqs-3.1"), "Q", until=40, paths=512)
    assert abs(found.value + 3.625) < 4 * found.stderr < 0.1


@pytest.mark.parametrize("ever", [False, True])
def test_the_chance_of_being_below_a_level_is_that_of_brownian_motion(ever):
    model = Model(initial={"I": 10}, infected=["I"], flows={"I ->": "0.1 * I"}, noise={"I": 0.6})
    height, drift, spread = np.log(10), -0.28, 0.6 * 5**0.5
    expected = stats.norm.cdf((-height - 5 * drift) / spread)
    if ever:
        expected += np.exp(-2 * drift * height / 0.36) * stats.norm.cdf(
            (5 * drift - height) / spread
        )
    found = jaxepi.probability_below(model, 1, 5, ever=ever, paths=16384)
    assert abs(found.value - expected) < 4 * found.stderr < 0.02


def test_many_float32_paths_are_added_without_loss():
    means = np.full((200_000, time_average.SEGMENTS, 2), 333.3, np.float32)
    sample = time_average.Sample(means, 0 * means[:, 0], None, np.zeros(len(means), int))
    np.testing.assert_allclose(time_average.pooled(sample, True).mean, 333.3, rtol=1e-6)


def seirs(beta=0.5, boost=0):
    """Two million people, with lifetimes of 80 years and an illness of days."""
    return jaxepi.Model(
        initial={"S": 2e6, "E": 0, "I": 10, "R": 0},
        infected=["E", "I"],
        parameters={"beta": beta, "boost": boost, "mu": 1 / 29200},
        flows={
            "-> S": "2e6 * mu",
            "S -> E": "beta * (1 + boost * I) * S * I / (S + E + I + R)",
            "E -> I": "E / 3",
            "I -> R": "I / 4",
            "R -> S": "R / 365",
            **{f"{name} ->": f"mu * {name}" for name in "SEIR"},
        },
    )


@pytest.mark.slow
def test_a_noise_free_model_rests_at_its_equilibrium_on_both_sides_of_the_threshold():
    mu = 1 / 29200
    removal = (1 / 3 + mu) * (1 / 4 + mu) * 3
    for beta in (0.2, 0.2501, 0.5, 5.0):
        found = jaxepi.long_run(seirs(beta), expressions=["S**2"])
        susceptible = 2e6 * min(removal / beta, 1)
        infected = (2e6 - susceptible) / (1 + 3 * (1 / 4 + mu) + 0.25 / (1 / 365 + mu))
        assert found.method == "exact"
        assert found.mean["S**2"] == pytest.approx(susceptible**2, rel=1e-9)
        assert found.mean["I"] == pytest.approx(infected, rel=1e-7)
    slope = jax.jit(jax.grad(lambda model: jaxepi.long_run(model).mean["S"]))
    assert slope(seirs()).parameters["beta"] == pytest.approx(-2e6 * removal / 0.25, rel=1e-8)
    # Incidence that grows faster than I gives two stable states below the threshold.
    assert np.isnan(jax.jit(lambda model: jaxepi.long_run(model).mean["S"])(seirs(0.2, 1e-3)))


def test_an_infection_that_is_absent_does_not_lengthen_the_paths():
    model = jaxepi.Model(
        initial={"S": 1, "I": 0},
        infected=["I"],
        flows={"-> S": "2", "S ->": "S", "S -> I": "0.5 * S * I", "I ->": "1.000001 * I"},
    )
    found = jaxepi.long_run(model, method="monte-carlo")
    assert found.converged
    assert found.details["until"] < 1000
    assert found.mean["S"] == pytest.approx(2, rel=1e-3)
