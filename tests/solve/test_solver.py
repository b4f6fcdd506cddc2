import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxepi
from jaxepi.numerics.fast_exp import noise_factor
from jaxepi.numerics.sparse_elimination import Arrow, implicit_step
from jaxepi.solve.simulate import plan
from tests.models import KEY, assert_mean, closed_sir, growth, siqrs

FINE = 4096


class Sampled(diffrax.AbstractBrownianPath):
    """A Brownian path on [0, 1], given on a grid that every step falls on."""

    values: jax.Array
    t0: float = 0.0
    t1: float = 1.0
    levy_area = diffrax.BrownianIncrement

    def evaluate(self, t0, t1=None, left=True, use_levy=False):
        first, last = (self.values[jnp.round(t * 2 * FINE).astype(int)] for t in (t0, t1))
        return last - first


@jax.jit(static_argnums=0)
def on_shared_paths(solver, steps):
    model = siqrs().replace(sigma=0.5, A=5)

    def solve(key):
        increments = jax.random.normal(key, (2 * FINE, 4)) / np.sqrt(2 * FINE)
        path = Sampled(jnp.cumsum(jnp.vstack([jnp.zeros(4), increments]), axis=0))
        terms = jaxepi.terms(model, path)
        return diffrax.diffeqsolve(terms, solver, 0, 1, 1 / steps, model.initial_state()).ys[0]

    return jax.vmap(solve)(jax.random.split(KEY, 64))


@pytest.mark.slow
def test_strong_order_is_one_and_the_limit_is_milsteins():
    limit = on_shared_paths(diffrax.ItoMilstein(), FINE)
    steps = np.array([16, 32, 64, 128, 256, FINE])
    errors = [np.sqrt(np.mean((on_shared_paths(jaxepi.Patankar(), n) - limit) ** 2)) for n in steps]
    assert 0.9 < -np.polyfit(np.log(steps[:-1]), np.log(errors[:-1]), 1)[0] < 1.3
    assert errors[-1] < 1e-3 * limit.mean()


@pytest.mark.slow
def test_weak_order_is_two():
    # The change on halving the step, on shared Brownian paths, falls as the weak error does.
    steps, changes = [1 / 16, 1 / 32, 1 / 64], []
    model = siqrs().replace(sigma=0.5)
    for dt in steps:
        coarse, fine = (
            plan(model, [0, 1], key=KEY, dt=dt, halved=halved).run(300_000)["R"][:, -1]
            for halved in (False, True)
        )
        change = coarse - fine
        assert abs(change.mean()) > 8 * change.std() / np.sqrt(change.size)
        changes.append(abs(change.mean()))
    assert 1.75 < np.polyfit(np.log(steps), np.log(changes), 1)[0] < 2.25


def test_the_noise_factor_is_the_exponential_to_rounding():
    logs = np.concatenate([np.linspace(-3, 3, 10_001), np.linspace(-700, 700, 10_001)])
    error = np.abs(noise_factor(logs) / np.exp(logs) - 1)
    assert np.all(error < 2 * np.finfo(float).eps * (2 + np.abs(logs)))
    ends = noise_factor(np.array([0, -np.inf, np.nan]))
    assert ends[0] == 1 and 0 <= ends[1] < 1e-300 and np.isnan(ends[2])


@pytest.mark.slow
def test_merged_half_steps_have_the_law_of_separate_ones():
    merged, apart = (
        plan(siqrs(), [0, 1], key=jax.random.key(seed), dt=0.25, halved=halved).run(200_000)
        for seed, halved in [(1, None), (2, False)]
    )
    for name in "SIQR":
        difference = merged.log(name)[:, -1] ** 2 - apart.log(name)[:, -1] ** 2
        assert_mean(difference, 0)


def test_without_noise_flows_in_time_converge_at_second_order():
    model = jaxepi.Model(
        initial={"S": 0.9, "I": 0.1, "R": 0},
        infected=["I"],
        flows={
            "S -> I": "(2 + sin(3 * t)) * I * min(S, 5)",
            "I -> R": "I",
            "R -> S": "0.5 * R",
            "-> S": "t / 10",
        },
    )

    def drift(t, y):
        infection = (2 + np.sin(3 * t)) * y[0] * y[1]
        return [t / 10 - infection + y[2] / 2, infection - y[1], y[1] - y[2] / 2, infection, y[1]]

    exact = solve_ivp(drift, (1, 4), [0.9, 0.1, 0, 0, 0], rtol=1e-13, atol=1e-14).y[:, -1]
    errors = []
    for dt in (0.001, 0.0005):
        run = jaxepi.simulate(model, [1, 4], dt=dt, accumulate=["S->I", "I"])
        errors.append([run[name][0, -1] for name in run.names] - exact)
    np.testing.assert_allclose(np.divide(*errors), 4, rtol=0.1)


@pytest.mark.parametrize(
    "solver",
    [
        None,
        diffrax.Euler(),
        diffrax.ItoMilstein(),
        diffrax.Heun(),
        diffrax.StratonovichMilstein(),
        diffrax.SPaRK(),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_every_solver_solves_the_ito_equation(solver):
    run = jaxepi.simulate(growth(), [0, 20], key=KEY, paths=1000, dt=0.01, solver=solver)
    assert_mean(run.log("I")[:, -1] / 20, -0.08)


@pytest.mark.slow
def test_a_stock_solver_follows_switching_regimes():
    model = jaxepi.load("sisv-4.2").model
    ours, heun = (
        jaxepi.simulate(
            model, [0, 2], key=KEY, paths=500, dt=0.005, solver=solver, accumulate=["S -> I"]
        )
        for solver in (None, diffrax.Heun())
    )
    np.testing.assert_array_equal(ours.regime, heun.regime)
    for name in ours.names:
        assert_mean(ours[name][:, -1] - heun[name][:, -1], 0)


@pytest.mark.parametrize("solver", [diffrax.ShARK(), diffrax.ImplicitEuler(), "heun"])
def test_a_solver_for_another_equation_is_refused(solver):
    with pytest.raises(jaxepi.InputError, match="solver"):
        jaxepi.simulate(growth(), [0, 1], key=KEY, dt=0.1, solver=solver)


def test_patankar_refuses_terms_that_are_not_flows():
    with pytest.raises(jaxepi.InputError, match=r"jaxepi\.terms"):
        term = diffrax.ODETerm(lambda t, y, args: -y)
        diffrax.diffeqsolve(term, jaxepi.Patankar(), 0, 1, 0.1, jnp.ones(1))


def test_the_loop_and_diffeqsolve_take_the_same_steps():
    model = closed_sir()
    solution = diffrax.diffeqsolve(
        jaxepi.terms(model), jaxepi.Patankar(), 0, 30, 0.5, model.initial_state()
    )
    run = jaxepi.simulate(model, [0, 30], dt=0.5)
    np.testing.assert_allclose([run[name][0, -1] for name in "SIR"], solution.ys[0], rtol=1e-12)


@settings(max_examples=40)
@given(
    st.dictionaries(
        st.tuples(st.integers(0, 4), st.integers(0, 4)).filter(lambda ends: ends[0] != ends[1]),
        st.floats(-3, 3),
    ),
    st.sampled_from([1, 1e12]),
)
def test_the_elimination_solves_any_network_and_conserves_people(network, step):
    arrows, amounts = [Arrow(*ends) for ends in network], [step * 10**e for e in network.values()]
    values = np.array([3.0, 0.0, 1.0, 1e-9, 2.0])
    solved = np.array(implicit_step(arrows, amounts, tuple(jnp.array(values)), [1.0] * 5))
    assert (solved >= 0).all()
    assert solved.sum() == pytest.approx(values.sum(), rel=1e-13)
    if step == 1:
        matrix = np.eye(5)
        for (source, target, *_), amount in zip(arrows, amounts, strict=True):
            matrix[[source, target], source] += [amount, -amount]
        np.testing.assert_allclose(solved, np.linalg.solve(matrix, values), 1e-9, 1e-14)
