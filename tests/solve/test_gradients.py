import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.linalg import expm

import jaxepi
from jaxepi.backend.checkpointed_loop import loop
from jaxepi.solve.stepper import Stepper
from tests.models import KEY, assert_mean, closed_sir, growth


def differences(function, model, name, step=1e-6):
    """One-sided and second order, so that it also serves at the edge of a parameter's range."""
    values = [
        function(model.replace(**{name: model.parameters[name] + k * step})) for k in range(3)
    ]
    return float(4 * values[1] - 3 * values[0] - values[2]) / (2 * step)


@jax.jit
def outcome(model):
    run = jaxepi.simulate(model, [0, 4, 10], key=KEY, paths=16, dt=0.1, accumulate=["S -> I"])
    return (run["I"][:, 1] + 2 * run["R"][:, 2] + run["S -> I"][:, 2]).mean()


reverse = jax.jit(jax.grad(outcome))


@pytest.mark.parametrize(
    "changes", [{}, {"sigma": 0}, {"I0": 0}], ids=["inside", "no noise", "no infection"]
)
def test_reverse_gradients_match_finite_differences(changes):
    model = closed_sir(S="sigma / 2", I="sigma").replace(**changes)
    for name, slope in reverse(model).parameters.items():
        assert slope == pytest.approx(differences(outcome, model, name), rel=1e-5, abs=1e-7), name


def test_gradients_are_finite_in_an_empty_population():
    slopes = reverse(closed_sir(S="sigma / 2", I="sigma").replace(S0=0, I0=0))
    assert np.isfinite(jax.tree.leaves(slopes)).all()


@pytest.mark.long
def test_forward_mode_and_vmap_agree_with_reverse_mode():
    model, levels = closed_sir(S="sigma / 2", I="sigma"), jnp.array([0, 0.3])
    expected = [reverse(model.replace(sigma=level)).parameters["sigma"] for level in levels]
    for mode in (jax.jacfwd, jax.grad):
        slopes = jax.jit(jax.vmap(mode(lambda level: outcome(model.replace(sigma=level)))))(levels)
        np.testing.assert_allclose(slopes, expected, rtol=1e-9)


def test_a_long_gradient_is_right_in_a_fraction_of_the_memory():
    def final(model):
        return jaxepi.simulate(model, [0, 1200], key=KEY, paths=1000, dt=0.1).log("I")[:, -1].mean()

    model = growth().replace(birth=0, death=0.5)
    program = jax.jit(jax.grad(final)).lower(model).compile()
    assert program.memory_analysis().temp_size_in_bytes < 1000 * 12_000 * 8 / 20
    slope = program(model).parameters["death"]
    assert slope == pytest.approx(differences(final, model, "death"), rel=1e-6)


@pytest.mark.parametrize(("checkpoints", "chunk"), [(2, ()), (5, ()), (64, ()), (2, (2, 3))])
def test_the_loop_has_the_derivatives_of_a_scan(checkpoints, chunk):
    def step(rate, state):
        later = jnp.sin(rate * state[1]) + state[1] / 2
        return state[0] + 1, jnp.where(state[0] < 37, later, state[1])

    def ours(rate):
        options = {
            "checkpoints": checkpoints,
            "lanes": 1,
            "chunk": chunk,
            "widen": lambda rate: rate,
        }
        return loop(lambda state: state[0] < 37, step, rate, (jnp.int32(0), rate), **options)[1]

    def plain(rate):
        return jax.lax.fori_loop(0, 37, lambda _, state: step(rate, state), (0, rate))[1]

    for transform in (jax.grad, jax.hessian):
        found, expected = (jax.jit(transform(f))(jnp.float64(3.3)) for f in (ours, plain))
        assert found == pytest.approx(float(expected), rel=1e-7)


@pytest.mark.parametrize("fixed_times", [False, True])
@pytest.mark.long
def test_the_gradient_in_switching_rates_is_unbiased_with_three_regimes(fixed_times):
    base = growth(rates=[[0, "a", "b"], ["c", 0, 1], [2, 0.5, 0]]).replace(
        birth=[0, 1, 0.3], sigma=0
    )

    def exact(rate):
        model = base.replace(a=rate)
        return model.stationary() @ expm(
            model.generator() + jnp.diag(base.parameters["birth"])
        ).sum(1)

    def estimate(rate, key):
        model = base.replace(a=rate)
        if not fixed_times:
            return jaxepi.simulate(model, [0, 1], key=key, paths=2048, dt=0.02).mean("I")[-1]
        stepper = Stepper(model, 0.02, fixed_times=True)
        sources = stepper.sources(key, jnp.arange(2048, dtype=jnp.uint32))
        state = stepper.advance(stepper.start(sources), sources, 0, 1)
        return ((stepper.values(state)[0] - 1.4) * jnp.exp(state.score)).mean()

    slope = jax.jit(jax.jacfwd(estimate))
    slopes = np.array([slope(1.0, key) for key in jax.random.split(KEY, 40)])
    assert slopes.std() / np.sqrt(40) < 0.05 * abs(jax.grad(exact)(1.0))
    assert_mean(slopes, jax.grad(exact)(1.0))
