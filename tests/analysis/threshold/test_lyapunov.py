"""The Monte Carlo threshold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi
from jaxepi import AccuracyWarning, InputError, Model, threshold


def seir(beta="beta", **tables):
    return Model(
        initial={"E": 1, "I": 0.1},
        infected=["E", "I"],
        flows={"-> E": f"{beta} * I", "E -> I": "E", "E ->": "0.1 * E", "I ->": "1.1 * I"},
        **tables,
    )


def three_regimes(seed=0):
    """A random model with vaccination, which the exact method solves too."""
    random = np.random.default_rng(seed)
    by_regime = {name: random.uniform(0.5, 2, 3) for name in ("A", "mu", "beta", "p")}
    return Model(
        initial={"S": 1, "I": 1e-3, "V": 0},
        infected=["I"],
        parameters=by_regime | {n: random.uniform(0.3, 2) for n in "abcd"} | {"sigma": 0.4},
        flows={
            "-> S": "A",
            "S -> V": "p * S",
            "V -> S": "0.5 * V",
            "S -> I": "beta * S * I",
            "S ->": "mu * S",
            "V ->": "mu * V",
            "I ->": "2 * I",
        },
        noise={"S": "sigma", "I": "2 * sigma"},
        switching={"rates": [[0, "a", "b"], ["c", 0, 1], [0.5, "d", 0]]},
    )


@pytest.mark.long
def test_seir_under_noise_and_switching_has_its_reference_value():
    model = seir(
        parameters={"beta": [0.6, 3]},
        noise={"E": 0.8, "I": 0.6},
        switching={"rates": [[0, 0.5], [1.5, 0]]},
    )
    found = threshold(model, tolerance=1e-3)
    assert (found.method, found.converged, found.verdict) == ("monte-carlo", True, "dies out")
    assert 3e-4 < found.stderr < 1.1e-3
    assert abs(found.value + 0.1832) < 3.5 * found.stderr
    assert (
        threshold(model, paths=512).value
        == threshold(model, paths=512, key=jax.random.key(0)).value
    )


def test_a_regime_that_is_left_for_good_does_not_count():
    model = seir(parameters={"beta": [3, 0.6]}, switching={"rates": [[0, 0.1], [0, 0]], "start": 0})
    found = threshold(model)
    assert found.converged
    assert abs(found.value - (0.6**0.5 - 1.1)) < 3.5 * found.stderr < 1e-2


@pytest.mark.long
def test_errors_are_honest_over_random_models():
    scores = []
    for seed in range(120):
        model = three_regimes(seed % 24)
        found = threshold(model, method="monte-carlo", key=jax.random.key(seed), tolerance=0.01)
        scores.append((found.value - threshold(model).value) / found.stderr)
    # The 0.1 % and 99.9 % points of χ² with 120 degrees of freedom.
    assert 77.8 < np.sum(np.square(scores)) < 173.6


@pytest.mark.slow
def test_a_coarse_step_and_a_short_run_show_in_the_error():
    model, options = three_regimes(), {"method": "monte-carlo", "paths": 512}
    expected = threshold(model).value
    found = threshold(model, dt=2.0, **options)
    assert (
        found.details["step_error"]
        > 10 * threshold(model, dt=0.125, **options).details["step_error"]
    )
    assert abs(found.value - expected) < 3.5 * found.stderr
    with pytest.warns(AccuracyWarning, match="longer `until`"):
        assert not threshold(model, until=1.0, **options).converged
    with pytest.raises(InputError, match="shorter until"):
        threshold(model, until=1e12, **options)


def test_the_verdict_is_undecided_when_the_interval_holds_zero():
    model = three_regimes()
    factor = 2.32 / (threshold(model).value + 2.32)
    critical = model.replace(beta=factor * model.parameters["beta"])
    assert threshold(critical, method="monte-carlo", paths=512).verdict == "undecided"


@pytest.mark.long
def test_the_gradient_is_unbiased_in_the_rates_of_three_regimes():
    model = three_regimes(1).replace(beta=[0.5, 4, 1.5])
    found, expected = (
        threshold(model, method="monte-carlo", tolerance=0.01),
        threshold(model).gradient,
    )
    for name, slope in found.gradient.items():
        assert np.all(np.abs(slope - expected[name]) < 4.5 * found.gradient_stderr[name]), name
    # Zero, which a path with its jumps held fixed gives, is far outside.
    assert max(abs(expected[name]) / found.gradient_stderr[name] for name in "abcd") > 15


@pytest.mark.slow
def test_heavy_tails_are_reported():
    with pytest.warns(AccuracyWarning, match="heavy tail"):
        found = threshold(jaxepi.load("sisv-4.1").model, method="monte-carlo", paths=2048)
    assert not found.converged


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_simulated_decay_agrees_on_random_models(seed):
    model = three_regimes(seed)
    measured, expected = jaxepi.decay_rate(model, key=jax.random.key(seed)), threshold(model)
    assert expected.verdict == "dies out"
    assert abs(measured.value - expected.value) < 4 * measured.stderr < 0.05


def test_a_season_gives_the_floquet_exponent():
    def jacobian(t, y):
        beta = 1.5 * (1 + 0.9 * np.cos(2 * np.pi * t / 7))
        return ([[-1.1, beta], [1, -1.1]] @ y.reshape(2, 2)).ravel()

    monodromy = solve_ivp(jacobian, (0, 7), np.eye(2).ravel(), rtol=1e-10, atol=1e-12).y[:, -1]
    expected = np.log(np.linalg.eigvals(monodromy.reshape(2, 2)).real.max()) / 7
    model = seir("beta * (1 + 0.9 * cos(2 * pi * t / 7))", parameters={"beta": 1.5})
    found = threshold(model, method="monte-carlo", tolerance=1e-5)
    assert abs(found.value - expected) < 2 * found.stderr < 2.2e-5


def test_a_declared_period_in_float32_under_jit_and_vmap():
    def school(S, I, t, beta):
        return beta * (10 * jnp.ceil(t / 10) - t > 5) * S * I / (S + I)

    with jax.enable_x64(False):
        model = Model(
            initial={"S": 6e7, "I": 1},
            infected=["I"],
            parameters={"beta": 1},
            flows={"S -> I": school, "I -> S": "0.2 * I"},
        )
        with pytest.raises(InputError, match="give the period"):
            threshold(model)
        value = jax.value_and_grad(
            lambda beta: threshold(model.replace(beta=beta), period=10).value
        )
        values, slopes = jax.jit(jax.vmap(value))(np.array([0.2, 1.0], np.float32))
    np.testing.assert_allclose(values, [-0.1, 0.3], atol=2e-3)
    np.testing.assert_allclose(slopes, 0.5, atol=2e-3)


def predator_and_prey(deaths, births):
    flows = {"-> S": "S", "S ->": deaths, "-> P": births, "P ->": "0.2 * P"}
    flows |= {"S -> I": "0.1 * S * I", "I ->": "0.3 * I"}
    return Model(initial={"S": 3, "I": 1e-100, "P": 1}, infected=["I"], flows=flows)


@pytest.mark.long
def test_a_limit_cycle_is_averaged_over_with_an_honest_error():
    def field(_, x):
        eaten = x[0] * x[1] / (1 + x[0])
        return [x[0] - x[0] ** 2 / 10 - eaten, 0.5 * eaten - 0.2 * x[1], x[0]]

    def crossing(_, x):
        return x[0] - 3

    crossing.direction = 1
    path = solve_ivp(field, [0, 400], [3, 1, 0], events=crossing, rtol=1e-10, atol=1e-30)
    mean = np.diff(path.y_events[0][-2:, 2]) / np.diff(path.t_events[0][-2:])
    model = predator_and_prey("S**2 / 10 + S * P / (1 + S)", "0.5 * S * P / (1 + S)")
    found = threshold(model, tolerance=1e-3)
    assert found.value == pytest.approx(0.1 * mean[0] - 0.3, abs=3 * float(found.stderr))


def test_the_centre_of_a_neutral_cycle_is_no_equilibrium_and_does_not_shrink_the_step():
    model = predator_and_prey("S * P", "0.1 * S * P")
    assert jaxepi.simulate(model, [0, 500]).dt >= 0.005
    with pytest.raises(InputError, match="does not come to rest"):
        threshold(model, method="exact")


@pytest.mark.long
def test_flows_that_jump_in_time_have_an_honest_error_and_their_r0():
    term = "0.05 * S * I * (sin(t) > sqrt(0.5))"  # A quarter of the time.
    flows = {"-> S": "1", "S ->": "0.1 * S", "S -> I": term, "I ->": "0.3 * I"}
    found = threshold(
        Model(initial={"S": 10, "I": 1}, infected=["I"], flows=flows), method="monte-carlo"
    )
    assert found.value == pytest.approx(-0.175, abs=4 * float(found.stderr))
    assert found.r0 == pytest.approx(0.125 / 0.3, rel=1e-9)
