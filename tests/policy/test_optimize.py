import re

import jax
import numpy as np
import optax
import pytest
import scipy.optimize

import jaxepi
from jaxepi.progress import progress

SCENARIO = jaxepi.load("sisv-policy")
MODEL, COST = SCENARIO.model, SCENARIO.policy["cost"]
# The upper bound of p, the prices, and the optimal p, r and cost.
REFERENCES = [
    (2, (1, 1, 4), (2, 0.5, 20.09766)),
    (2, (1, 1.5, 3), (2, 0, 17.61719)),
    (6, (1, 2, 3), (3.46667, 0.5, 11.375)),
    (6, (1, 1, 1), (0, 0, 7.421875)),
]


def solve(most=2, prices=(1, 1, 4), task=jaxepi.optimize, **options):
    model = MODEL.replace(**dict(zip(("c1", "c2", "c3"), prices, strict=True)))
    return task(model, **{"controls": {"p": [0, most], "r": [0, 0.5]}, "cost": COST} | options)


def closed_form(p, r, prices):
    """The cost of sisv-policy, from the balance of its means."""
    s = np.minimum((2.125 + r) / 0.8, 14 / (p + 0.8))
    i = 10 - 0.5 * (s + (2 + p * s) / 0.8)
    return prices[0] * p * s + (prices[1] * r + prices[2]) * i


@pytest.mark.parametrize(("most", "prices", "best"), REFERENCES)
@pytest.mark.slow
def test_the_exact_route_finds_each_reference_optimum(most, prices, best):
    found = solve(most, prices)
    assert (found.method, found.converged, found.stderr) == ("exact", True, 0)
    np.testing.assert_allclose([*found.controls.values(), found.cost], best, atol=1e-5)
    assert found.baseline == pytest.approx(closed_form(0, 0, prices))


@pytest.mark.parametrize(("most", "prices", "best"), REFERENCES)
@pytest.mark.long
def test_simulation_finds_each_reference_optimum_with_an_honest_error(most, prices, best):
    found = solve(most, prices, method="monte-carlo")
    assert (found.method, found.converged) == ("monte-carlo", True)
    true = closed_form(*found.controls.values(), prices)
    assert [true, found.cost] == pytest.approx([best[2]] * 2, rel=0.01)
    assert abs(found.cost - true) < 4 * found.stderr
    assert abs(found.baseline - closed_form(0, 0, prices)) < 4 * found.baseline_stderr


@pytest.mark.long
def test_a_simulated_gradient_lowers_for_cuda_without_a_host_callback():
    problem = solve(method="monte-carlo")._problem
    gradient = jax.jit(jax.grad(lambda point: problem.measure(point, None)[0]))
    text = jax.export.export(gradient, platforms=["cuda"])(np.full(2, 0.5)).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @\w*callback", text)


@pytest.mark.long
def test_the_landscape_shows_the_optimum_on_the_threshold_line():
    axis = solve(6, (1, 2, 3)).plot().axes[0]
    np.testing.assert_allclose(axis.lines[0].get_xydata(), [[3.46667, 0.5]], atol=1e-5)
    p, r = axis.collections[-1].get_paths()[0].vertices.T
    np.testing.assert_allclose(0.8 * 14 / (p + 0.8), 2.125 + r, rtol=1e-3)


def test_an_elimination_keeps_its_margin_at_the_least_cost():
    found = solve(6, task=jaxepi.eliminate, margin=0.1)
    p = 0.8 * 14 / (2.625 - 0.1) - 0.8
    np.testing.assert_allclose([*found.controls.values()], [p, 0.5], rtol=1e-6)
    assert found.cost == pytest.approx(p * 14 / (p + 0.8), rel=1e-6)
    assert -0.1 - 1e-6 < found.threshold.value <= -0.1
    assert found.converged


def test_an_elimination_out_of_reach_gives_the_least_threshold():
    with pytest.raises(jaxepi.InputError, match=r"The least is λ = 1\.375, at p = 2, r = 0\.5"):
        solve(task=jaxepi.eliminate)


@pytest.mark.long
def test_a_policy_for_each_regime_halves_the_cost_of_the_best_constant_one():
    scenario = jaxepi.load("sisv-regimes")
    law, rates = np.array([0.75, 0.25]), np.array([[-0.2, 0.2], [0.6, -0.6]])

    def susceptible(p):
        """E[S; regime] without the disease, when the population's mean is 20 in every regime."""
        return np.linalg.solve(np.diag(2 + p) - rates.T, law * (8 + 1.5 * 20))

    def least(size):
        return scipy.optimize.minimize(
            lambda p: 0.2 * (p * susceptible(p * np.ones(2))).sum(),
            np.full(size, 4.0),
            bounds=[(0, 8)] * size,
            constraints={
                "type": "ineq",
                "fun": lambda p: 2.005 - susceptible(p * np.ones(2)) @ [0.1, 0.5],
            },
            tol=1e-12,
        )

    found = jaxepi.eliminate(scenario.model, **scenario.policy)
    np.testing.assert_allclose(found.controls["p"], least(2).x, atol=1e-4)
    assert found.cost == pytest.approx(least(2).fun, rel=1e-6)
    assert found.cost < least(1).fun / 2


@pytest.mark.long
def test_the_least_cost_has_its_derivative_under_jit_on_the_kink_too():
    def least(beta):
        model = MODEL.replace(c2=2, c3=3, beta=beta)
        return jaxepi.optimize(model, controls={"p": [0, 6], "r": [0, 0.5]}, cost=COST).cost

    # On the kink S = 2.625 / beta, and the cost is p S = 14 - 0.8 S.
    found = jax.jit(jax.value_and_grad(least))(0.8)
    np.testing.assert_allclose(found, [11.375, 0.8 * 2.625 / 0.8**2], rtol=1e-4)


@pytest.mark.long
def test_a_large_fixed_cost_does_not_make_an_elimination_seem_a_tie_in_float32():
    with jax.enable_x64(False):
        model = jaxepi.load("sisv-policy").model.replace(c3=1)
        found = jaxepi.optimize(model, controls={"p": [0, 6]}, cost=f"1e4 + {COST}")
    assert found.controls["p"] == 0
    assert found.cost == pytest.approx(1e4 + 7.421875, abs=0.01)


def test_a_bound_that_is_far_too_wide_does_no_harm():
    found = solve(1e6, task=jaxepi.eliminate)
    assert found.converged
    assert found.cost == pytest.approx(11.375, rel=1e-6)


def test_the_users_optimiser_takes_the_steps():
    seen = []

    def update(gradient, state, params=None):
        jax.debug.callback(seen.append, gradient)
        return -0.5 * gradient, state

    found = solve(optimizer=optax.GradientTransformation(lambda _: (), update))
    assert seen
    assert found.cost == pytest.approx(20.09766, abs=1e-5)


def test_an_interrupt_returns_the_best_policy_so_far():
    def interrupt(task, done, total):
        if done == 2:
            raise KeyboardInterrupt

    with progress(interrupt):
        found = solve(6, (1, 2, 3))
    assert found.interrupted
    assert not found.converged
    assert 11.375 < found.cost < found.baseline
    assert found.cost == pytest.approx(closed_form(*found.controls.values(), (1, 2, 3)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"controls": {"p": [2, 0]}}, r"controls, p: the bounds \[2, 0\] are reversed"),
        ({"controls": {"gama": [0, 1]}}, "no parameter 'gama'. Did you mean 'gamma'"),
        ({"controls": {"c1": [0, 1]}, "cost": "I"}, "'c1' affects nothing"),
        ({"controls": {"c2": [0, 1]}}, "'c2' affects nothing while p = 0, r = 0"),
        ({"controls": {"p": [-1, 1]}}, "at the bounds p = -1.*negative"),
        ({"controls": {}}, "controls is empty"),
        ({"cost": "r + 1 / p"}, r"is not finite \(inf\) at p = 0"),
        ({"cost": "i"}, "cost: .*Did you mean 'I'"),
        ({"cost": "I**2", "method": "exact"}, "no exact long-run mean"),
        ({"per_regime": ["p"]}, "the model has one regime"),
        ({"task": jaxepi.eliminate, "margin": -1}, "give 1, not -1"),
    ],
)
def test_a_mistake_in_a_policy_is_named(change, message):
    with pytest.raises(jaxepi.InputError, match=message):
        solve(**change)


@pytest.mark.long
def test_an_outbreak_that_is_slow_to_return_does_not_hide_the_kink():
    model = jaxepi.Model(
        initial={"S": 50_000, "I": 20, "R": 0},
        infected=["I"],
        parameters={"p": 0},
        flows={
            "S -> I": "0.4 * S * I / 50000",
            "I -> R": "0.25 * I",
            "R -> S": "0.005 * R",
            "S -> R": "p * S",
        },
    )
    found = jaxepi.optimize(model, controls={"p": [0, 0.02]}, cost="p * S + 2 * I")
    # Herd immunity at p = waning (R0 - 1), where S = N / R0. N counts the first cases too.
    r0 = 1.6 * 50_020 / 50_000
    assert found.controls["p"] == pytest.approx(0.005 * (r0 - 1), rel=1e-4)
    assert found.cost == pytest.approx(0.005 * (r0 - 1) * 50_020 / r0, rel=1e-4)
    assert found.on_threshold
