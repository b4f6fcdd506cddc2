import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxepi
from jaxepi import InputError, simulate
from jaxepi.solve.simulate import plan
from tests.models import KEY, assert_mean, closed_sir, growth, siqrs

TIMES = [0, 1, 2, 7]


def stacked(run):
    return np.stack([run[name] for name in run.model.compartments])


@pytest.mark.parametrize("changes", [{"sigma": 2}, {"beta": 2000}, {"sigma": 30, "beta": 1e9}])
def test_values_stay_finite_and_non_negative_at_a_coarse_step(changes):
    values = stacked(simulate(siqrs().replace(**changes), TIMES, key=KEY, paths=400, dt=0.5))
    assert np.isfinite(values).all()
    assert (values >= 0).all()


@settings(max_examples=25)
@given(st.floats(-3, 1), st.floats(-2, 6), st.floats(-2, 3))
def test_a_closed_population_is_conserved_at_any_step(dt, beta, gamma):
    model = closed_sir().replace(beta=10**beta, gamma=10**gamma)
    values = stacked(simulate(model, TIMES, dt=10**dt))
    assert (values >= 0).all()
    np.testing.assert_allclose(values.sum(axis=0), 100, rtol=1e-11)


def test_an_empty_population_stays_empty():
    assert not stacked(simulate(closed_sir().replace(S0=0, I0=0), TIMES, dt=0.1)).any()


def test_no_infection_comes_from_nothing():
    run = simulate(closed_sir(I="sigma").replace(I0=0, beta=50), TIMES, key=KEY, paths=4, dt=0.1)
    assert not run["I"].any()
    assert (run.log("I") == -np.inf).all()


def test_values_are_at_exactly_the_times_asked_for():
    clock = jaxepi.Model(initial={"T": 0}, flows={"-> T": 1})
    np.testing.assert_allclose(simulate(clock, TIMES, dt=0.3)["T"][0], TIMES, rtol=1e-14)
    assert simulate(clock, [3.0], dt=0.3)["T"].shape == (1, 1)


def test_noise_is_fresh_at_every_step_of_a_late_start_in_float32():
    times = 4096 + 1e-4 * np.arange(2001)
    run = simulate(growth(), times, key=KEY, dt=1e-4, dtype=jnp.float32)
    steps = np.diff(np.asarray(run.log("I")[0], float)) / (0.6 * 1e-2)
    assert run["I"].dtype == jnp.float32
    assert_mean(steps**2, 1)
    assert_mean(steps[1:] * steps[:-1], 0)


@pytest.mark.parametrize("name", ["siqrs-fig3", "sisv-4.1"])
@pytest.mark.long
def test_a_seed_gives_the_same_first_paths_however_many_follow(name):
    model = jaxepi.load(name).model
    few, again, many = (simulate(model, TIMES, key=KEY, paths=n, dt=0.5) for n in (4, 4, 400))
    assert len(set(few["I"][:, -1].tolist())) == 4
    np.testing.assert_array_equal(stacked(few), stacked(again))
    np.testing.assert_allclose(stacked(few), stacked(many)[:, :4], rtol=1e-12)
    np.testing.assert_array_equal(few.regime, many.regime[:4])


@pytest.mark.slow
def test_float32_follows_the_same_paths():
    wide = simulate(siqrs(), TIMES, key=KEY, paths=4, dt=0.5)
    with jax.enable_x64(False):
        narrow = stacked(simulate(siqrs(), TIMES, key=KEY, paths=4, dt=0.5))
    assert narrow.dtype == np.float32
    np.testing.assert_allclose(narrow, stacked(wide), rtol=1e-4)


def test_memory_does_not_grow_with_the_steps():
    def scratch(dt):
        times = np.linspace(0, 10_000, 10)
        run = jax.jit(lambda model: simulate(model, times, key=KEY, paths=64, dt=dt)["I"])
        return run.lower(growth()).compile().memory_analysis().temp_size_in_bytes

    assert scratch(0.01) == scratch(100)


def test_twenty_parameter_values_share_one_compilation(caplog):
    simulate(siqrs().replace(beta=0.5), TIMES, key=KEY, paths=4, dt=0.5)
    with jax.log_compiles():
        for beta in range(20):
            simulate(siqrs().replace(beta=beta / 10), TIMES, key=KEY, paths=4, dt=0.5)
    assert "Compiling" not in caplog.text


def test_integers_and_sixty_million_people_behave_as_floats():
    whole = closed_sir().replace(S0=59_999_400, I0=600, beta=2, gamma=1)
    shares = whole.replace(S0=0.99999, I0=1e-5, beta=2.0, gamma=1.0)
    runs = [stacked(simulate(model, TIMES, dt=1)) for model in (whole, shares)]
    np.testing.assert_allclose(runs[0], 6e7 * runs[1], rtol=1e-12)


def test_vmap_over_parameters_matches_separate_runs():
    def final(beta):
        return simulate(siqrs().replace(beta=beta), TIMES, key=KEY, paths=4, dt=0.5)["I"]

    np.testing.assert_allclose(jax.vmap(final)(jnp.array([0.5, 2])), [final(0.5), final(2)], 1e-10)


def test_vmap_over_several_rounds_of_members_gives_each_its_own_paths():
    def final(beta, key):
        return simulate(siqrs().replace(beta=beta), TIMES, key=key, paths=4, dt=0.5)["I"]

    betas, keys = np.linspace(0.5, 2, 11).tolist(), jax.random.split(KEY, 11)
    apart = list(map(final, betas, keys))
    np.testing.assert_allclose(jax.vmap(final)(np.array(betas), keys), apart, 1e-10)


@pytest.mark.parametrize("groups", [{}, {"groups": {"age": ["young", "old"]}}])
def test_many_who_respond_to_a_few_cases_do_not_shorten_the_step(groups):
    flows = {"S -> I": "0.5 * S * I / 1e7", "I ->": "0.2 * I"}
    flows["S -> V"] = "0.3 * S * I**4 / (100**4 + I**4)"
    model = jaxepi.Model(initial={"S": 1e7, "I": 10, "V": 0}, infected=["I"], flows=flows, **groups)

    def slope(_, y):
        infections, doses = 0.5 * y[0] * y[1] / 1e7, 0.3 * y[0] * y[1] ** 4 / (1e8 + y[1] ** 4)
        return -infections - doses, infections - 0.2 * y[1], doses

    times = np.linspace(0, 40, 9)
    exact = solve_ivp(slope, (0, 40), [1e7, 10, 0], t_eval=times, rtol=1e-10, atol=1e-8).y
    run = simulate(model, times)
    assert run.dt >= 0.05
    for name, own in zip("SIV", exact, strict=True):
        np.testing.assert_allclose(run[name][0].reshape(9, -1)[:, 0], own, atol=5e-3 * own.max())


def test_the_chosen_step_follows_the_rates_and_is_accurate():
    slow, fast = (closed_sir().replace(beta=3 * k, gamma=k) for k in (1, 100))
    runs = simulate(slow, [0, 2, 4, 10]), simulate(fast, [0, 0.02, 0.04, 0.1])
    assert runs[0].dt == pytest.approx(100 * runs[1].dt)
    fine = simulate(slow, [0, 2, 4, 10], dt=1e-4)
    np.testing.assert_allclose(runs[0]["I"], fine["I"], rtol=5e-3)


def test_a_flow_from_a_table_of_values():
    def recovery(I, t):
        return jnp.interp(t, jnp.array([0.0, 7.0]), jnp.array([0.0, 1.4])) * I

    model = jaxepi.Model(initial={"I": 1, "R": 0}, infected=["I"], flows={"I -> R": recovery})
    run = simulate(model, TIMES, dt=0.005)
    np.testing.assert_allclose(run.log("I")[0], -0.1 * np.square(TIMES), atol=1e-4)


def test_a_flow_that_turns_negative_is_named_and_never_hidden():
    model = jaxepi.Model(initial={"S": 1}, flows={"S ->": "(a - t) * S"}, parameters={"a": 1.5})
    with pytest.raises(InputError, match=r'"S ->".*negative or NaN by t = 2'):
        simulate(model, TIMES, dt=0.1)
    run = jax.jit(lambda model: simulate(model, TIMES, dt=0.1))(model)
    np.testing.assert_array_equal(np.isnan(run["S"][0]), [False, False, True, True])
    assert run.status[0] != 0


def test_bad_traced_values_end_in_a_status():
    @jax.jit
    def status(death, rate, dt, times):
        model = growth(rates=[[0, "a"], [1, 0]]).replace(death=death, a=rate)
        return simulate(model, times, key=KEY, dt=dt).status[0]

    good = (1.0, 1.0, 0.1, jnp.array([0.0, 1.0]))
    assert status(*good) == 0
    for place, bad in [(0, -1.0), (1, -1.0), (1, np.nan), (2, 0.0), (3, jnp.array([1.0, 0.0]))]:
        assert status(*good[:place], bad, *good[place + 1 :]) != 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [0, 2, 1]}, r"times\[2\] = 1"),
        ({"times": [0, np.nan]}, "not finite"),
        ({"times": 5}, "list"),
        ({"dt": -1}, "dt must be a positive"),
        ({"dt": 1e-12}, "limit"),
        ({"paths": 0}, "paths"),
        ({"paths": 10**10}, "GiB"),
        ({"key": None}, "needs a key"),
        ({"key": 3}, r"jax\.random\.key"),
        ({"accumulate": ["S -> Q"]}, "no flow"),
    ],
)
def test_bad_arguments_are_refused_at_once(arguments, message):
    with pytest.raises(InputError, match=message):
        simulate(siqrs(), **{"times": TIMES, "key": KEY, "dt": 0.5} | arguments)


def test_simulation_and_its_gradient_lower_for_cuda_without_callbacks():
    def mean(model):
        return simulate(model, TIMES, key=KEY, paths=8).mean("I")[-1]

    lower = jax.export.export(jax.jit(jax.value_and_grad(mean)), platforms=["cuda"])
    program = lower(jaxepi.load("sisv-4.2").model).mlir_module()
    assert "python_gpu_callback" not in program
    assert "xla_cpu" not in program


def test_a_tiny_negative_rate_is_caught_under_a_trace_in_float32():
    def outcome(beta):
        model = closed_sir().replace(beta=beta, S0=6e7)
        run = jaxepi.simulate(model, [0, 1], dt=0.5, key=KEY)
        return run.status[0], jaxepi.threshold(model).value

    with jax.enable_x64(False):
        status, growth_rate = jax.jit(jax.vmap(outcome))(np.array([-0.1, 0.3], np.float32))
    assert status.tolist() == [1, 0]
    np.testing.assert_allclose(growth_rate, [np.nan, 0.2], rtol=1e-5)


def test_a_value_that_float32_takes_for_0_is_reported():
    def seeded(seed):
        flows = {"-> I": "r * I"}
        return jaxepi.Model(initial={"I": "I0"}, parameters={"I0": seed, "r": 1}, flows=flows)

    with pytest.raises(jaxepi.InputError, match=r"\[initial\] I is 1e-100.*Use float64"):
        simulate(seeded(1e-100), [0, 1], dtype=jnp.float32)
    with jax.enable_x64(False), pytest.warns(jaxepi.AccuracyWarning, match="1e-100.*float32"):
        seeded(1e-100)
    for seed, dtype in [(1e-100, jnp.float64), (1e-37, jnp.float32)]:
        run = simulate(seeded(seed), [0, 1], dt=0.01, dtype=dtype)
        assert run.log("I")[0, -1] == pytest.approx(np.log(seed) + 1, abs=1e-3)


def test_a_lost_value_is_reported_in_one_regime_in_one_run_and_in_a_likelihood():
    def imported(rate, initial=0):
        return jaxepi.Model(
            initial={"I": initial},
            parameters={"a": rate},
            flows={"-> I": "a + I"},
            switching={"rates": [[0, 1], [1, 0]]},
        )

    key = jax.random.key(0)
    with pytest.warns(jaxepi.AccuracyWarning, match="1e-100.*float32"):
        plan(imported([1, 1e-100]), [0, 1], key=key, dt=0.1, dtype=jnp.float32)
    with jax.enable_x64(False):
        with pytest.warns(jaxepi.AccuracyWarning, match="1e-100.*float32"):
            imported([1, 1e-100])
        data, observe = {"time": [1, 2], "y": [1, 2]}, {"column": "y", "mean": "I"}
        with pytest.raises(jaxepi.InputError, match=r"\[initial\] I is 1e-100"):
            jaxepi.log_likelihood(imported(0, 1e-100), data, observe=observe, key=key)


def test_float32_warns_of_a_rate_that_it_cannot_resolve():
    with pytest.warns(jaxepi.AccuracyWarning, match='"I -> R".*float64'):
        plan(closed_sir().replace(gamma=1e-5), [0, 1e5], dt=1, dtype=jnp.float32)
    plan(closed_sir().replace(gamma=1e-5), [0, 1e5], dt=1)
