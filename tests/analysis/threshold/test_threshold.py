"""The exact method, R0, and how a method is chosen."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxepi
from jaxepi import InputError, Model, threshold


def example(name):
    return jaxepi.load(name).model


def sis(incidence="beta * S * I", *, flows=None, parameters=None, **tables):
    return Model(
        **{"initial": {"S": 5, "I": 1}, "infected": ["I"]} | tables,
        flows={"-> S": "A", "S ->": "mu * S", "S -> I": incidence, "I ->": "2 * I"} | (flows or {}),
        parameters={"A": 20, "mu": 1, "beta": 0.25} | (parameters or {}),
    )


def closed(incidence="beta * S * I / (S + I + R)", *, recovered=0, flows=None, **tables):
    return Model(
        initial={"S": 990 - recovered, "I": 10, "R": recovered},
        infected=["I"],
        flows={"S -> I": incidence, "I -> R": "gamma * I"} | (flows or {}),
        parameters={"beta": 0.3, "gamma": 0.1},
        **tables,
    )


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("siqs-3.1", -3.625),
        ("siqs-3.2", 18.375),
        ("sirs-fig3", 16.5),
        ("siqrs-fig3", 17.5),
        ("siqrs-fig4", 47.5),
        ("sisv-4.1", -0.383678),
        ("sisv-4.2", 0.657364),
    ],
)
def test_affine_examples_have_their_reference_values(name, expected):
    found = threshold(example(name))
    assert (found.method, found.stderr, found.converged) == ("exact", 0, True)
    assert found.value == pytest.approx(expected, abs=5e-7)
    assert found.verdict == ("invades" if expected > 0 else "dies out")


@pytest.mark.parametrize(
    ("name", "expected"), [("sisv-4.1", (0.098182, 1.346154)), ("sisv-4.2", (-1.105, -0.613333))]
)
def test_each_regime_alone_has_the_other_sign(name, expected):
    alone = [threshold(jaxepi.assume(example(name), regime)).value for regime in (0, 1)]
    assert alone == pytest.approx(expected, abs=5e-7)


def test_the_herd_immunity_rate_is_undecided():
    model = example("sisv-4.2")
    assert threshold(model.replace(p=0.867581)).value == pytest.approx(0, abs=1e-6)
    assert threshold(closed().replace(gamma=0.1 + 0.2)).verdict == "undecided"


def test_r0_is_that_of_each_regime_without_noise():
    A, beta, epsilon = np.array([[1.2, 5], [5, 1], [0.2, 0.5]])
    susceptible = A * (0.2 * 0.8 + epsilon) / (0.8 * (0.5 + 0.8 + epsilon))
    np.testing.assert_allclose(threshold(example("sisv-4.2")).r0, beta * susceptible / 2.9)


def test_the_gradient_matches_differences_in_every_parameter():
    model = example("sisv-4.2").replace(r=0.1)
    for name, slope in threshold(model).gradient.items():
        value = np.asarray(model.parameters[name])
        for shift in 1e-5 * np.eye(value.size).reshape(-1, *value.shape):
            up, down = (
                threshold(model.replace(**{name: value + s})).value for s in (shift, -shift)
            )
            assert np.sum(slope * shift) == pytest.approx(float(up - down) / 2, rel=1e-5)


def three_regimes(**switching):
    rates = [[0, "a", "b"], ["c", 0, "d"], ["e", "f", 0]]
    return sis(
        parameters={"A": [10, 20, 5], "mu": [1, 2, 0.1], "beta": [0.1, 0.5, 0.2]}
        | dict.fromkeys("abcdef", 1.0),
        switching={"rates": rates} | switching,
    )


@settings(max_examples=25)
@given(st.lists(st.floats(-4, 4), min_size=6, max_size=6))
def test_any_switching_rates_agree_with_a_dense_solve(exponents):
    model = three_regimes().replace(**dict(zip("abcdef", 10.0 ** np.array(exponents), strict=True)))
    Q, (A, mu, beta) = model.generator(np), (model.parameters[n] for n in ("A", "mu", "beta"))
    law = np.linalg.solve(np.vstack([Q.T[:2], np.ones(3)]), [0, 0, 1])
    expected = beta @ np.linalg.solve(np.diag(mu) - Q.T, law * A) - 2
    assert threshold(model).value == pytest.approx(float(expected), abs=1e-6)


def test_a_reducible_chain_has_the_threshold_of_where_it_ends_or_none():
    model = three_regimes(start=0).replace(c=0, d=0, e=0, f=0)
    assert threshold(model.replace(b=0)).value == pytest.approx(0.5 * 20 / 2 - 2)
    assert threshold(model.replace(a=0, b=0)).value == pytest.approx(0.1 * 10 - 2)
    with pytest.raises(InputError, match="several sets of regimes"):
        threshold(model)
    assert np.isnan(jax.jit(lambda model: threshold(model).value)(model))


def test_the_slope_in_a_rate_of_zero_is_one_sided():
    model = three_regimes(start=0).replace(a=0, b=0)
    difference = (threshold(model.replace(a=1e-7)).value - threshold(model).value) / 1e-7
    assert threshold(model).gradient["a"] == pytest.approx(float(difference), rel=1e-4)


@pytest.mark.parametrize(
    ("model", "r0"),
    [
        (closed(), 3),
        (closed("beta * S * I / 1000"), 3),
        (closed(recovered=500), 1.5),
        (closed(recovered=500, flows={"R -> S": "1e-4 * R"}), 3),
    ],
)
def test_a_closed_population_starts_from_its_initial_state(model, r0):
    found = threshold(model)
    assert (found.value, *found.r0) == pytest.approx((0.1 * (r0 - 1), r0))


def test_noise_drains_a_closed_population_although_its_mean_stays():
    found = threshold(closed("beta * S * I / 1000", noise={"S": 0.2}))
    assert found.value == pytest.approx(-0.1)
    assert found.details["drained"]
    assert threshold(closed(noise={"S": 0.2})).value == pytest.approx(0.2)


def test_standard_incidence_is_exact_once_the_recovered_are_gone():
    model = closed(recovered=500, flows={"-> S": "1", "S ->": "S", "R ->": "R"}, noise={"S": 1})
    found = threshold(model)
    assert (found.method, found.value) == ("exact", pytest.approx(0.2))


@pytest.mark.parametrize("force", ["S / (1 + 0.001 * S)", "min(S, 30)", "S * (S < 1e9)"])
def test_nearly_affine_is_not_affine(force):
    model = sis(f"beta * I * {force}", noise={"S": 1})
    with pytest.raises(InputError, match="affine"):
        threshold(model, method="exact")
    assert threshold(sis(f"beta * I * {force}"), method="exact").value > 0


def test_several_infected_compartments_without_noise_give_an_eigenvalue():
    model = Model(
        initial={"S": 6e7, "E": 0, "I": 10, "A": 0, "R": 0},
        infected=["E", "I", "A"],
        parameters={"beta": 0.6, "sigma": 0},
        flows={
            "S -> E": "beta * S * (I + 0.5 * A) / (S + E + I + A + R)",
            "E -> I": "0.12 * E",
            "E -> A": "0.08 * E",
            "I -> R": "0.25 * I",
            "A -> R": "0.1 * A",
        },
        noise={"I": "sigma"},
    )
    values, right = np.linalg.eig([[-0.2, 0.6, 0.3], [0.12, -0.25, 0], [0.08, 0, -0.1]])
    top = np.argmax(values.real)
    left, found = np.linalg.inv(right)[top], threshold(model)
    assert (found.method, found.value) == ("exact", pytest.approx(values[top].real, abs=1e-13))
    assert found.r0 == pytest.approx([0.6 * 0.6 / 0.25 + 0.4 * 0.3 / 0.1])
    assert found.gradient["beta"] == pytest.approx(left[0] * (right[1, top] + right[2, top] / 2))
    assert found.gradient["sigma"] == 0


def test_relapse_counts_although_it_is_not_listed_as_infected():
    expected = np.linalg.eigvals([[0.2, 0.05], [0.1, -0.05]]).max()
    assert threshold(closed(flows={"R -> I": "0.05 * R"})).value == pytest.approx(expected)


@pytest.mark.parametrize("infected", [["I"], ["E", "I"], ["E", "A", "I"]])
def test_unlisted_carriers_are_found_and_counted_back_in_a_closed_circle(infected):
    model = Model(
        initial={"S": 70, "E": 15, "A": 5, "I": 10, "R": 0},
        infected=infected,
        flows={"S -> E": "0.02 * S * (I + A)", "E -> A": "E", "E -> I": "E"}
        | {"A -> R": "A", "I -> R": "I", "R -> S": "0.1 * R"},
    )
    found = threshold(model)
    assert (found.value, found.r0[0]) == pytest.approx(((17**0.5 - 3) / 2, 2))


def test_a_saturating_treatment_without_any_beds_treats_no_one():
    model = sis(flows={"I -> S": "4 * I * beds / (beds + I)"}, parameters={"beds": 0})
    swept = jaxepi.sweep(model, {"beds": [0, 1e-3, 10]})
    np.testing.assert_allclose(swept.value, [3, -1, -1])


def test_the_faster_of_two_strains_decides():
    model = sis(
        flows={"S -> J": "0.2 * S * J", "J ->": "0.5 * J"},
        initial={"S": 5, "I": 1, "J": 1},
        infected=["I", "J"],
        noise={"S": 1, "J": 0.5},
    )
    assert threshold(model).value == pytest.approx(4 - 0.5 - 0.125)


def test_logistic_births_are_followed_from_a_small_start():
    model = sis(flows={"-> S": "3 * S", "S ->": "mu * S + S**2 / A"}, initial={"S": 1e-4, "I": 0})
    found = threshold(model)
    assert (found.method, found.value) == ("exact", pytest.approx(0.25 * 40 - 2))
    assert (found.gradient["A"], found.gradient["mu"]) == pytest.approx((0.5, -5))


def test_guards_and_python_functions_are_differentiated_from_above_zero():
    def tabulated(S, I, beta):
        return beta * jnp.interp(S, jnp.array([0.0, 100.0]), jnp.array([0.0, 50.0])) * I

    assert threshold(sis(tabulated)).value == pytest.approx(0.5)
    assert threshold(sis("where(I > 0, beta * S * I, 0)")).value == pytest.approx(3)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (sis(infected=[]), "no compartment is marked as infected"),
        (sis("beta * S * (I + 0.01)"), "no disease-free state"),
        (sis("beta * S * I * exp(-t)"), '"S -> I" depends on t'),
        (sis().replace(mu=0), "grows without bound"),
    ],
)
def test_a_model_without_a_threshold_is_told_why(model, message):
    with pytest.raises(InputError, match=message):
        threshold(model)


def test_an_import_of_zero_is_no_import():
    model = sis("beta * S * (I + iota)", parameters={"iota": 0})
    assert threshold(model).value == pytest.approx(3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "montecarlo"}, "Did you mean 'monte-carlo'"),
        ({"tolerance": 0}, "tolerance must be a positive"),
        ({"paths": 0.5}, "paths must be a whole"),
        ({"key": 3}, "key must be one key"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        threshold(sis(), **options)


def test_a_result_keeps_its_gradient_and_r0_through_jit_and_vmap():
    betas = jnp.array([0.05, 0.25])
    found = jax.jit(jax.vmap(lambda beta: threshold(sis().replace(beta=beta))))(betas)
    assert list(found.verdict) == ["dies out", "invades"]
    np.testing.assert_allclose(found.gradient["A"], betas)
    np.testing.assert_allclose(found.r0[:, 0], 10 * betas)


def test_float32_keeps_slow_births_beside_fast_switching():
    with jax.enable_x64(False):
        model = three_regimes().replace(mu=4e-5, A=2400, beta=1e-7, a=500, c=300)
        found = threshold(model)
    assert found.value.dtype == jnp.float32
    assert float(found.value) == pytest.approx(4, rel=1e-5)


@pytest.mark.parametrize("method", ["exact", "quadrature", "monte-carlo"])
def test_every_method_lowers_for_cuda(method):
    value = jax.jit(lambda model: threshold(model, method=method).value)
    assert jax.export.export(value, platforms=["cuda"])(three_regimes()).platforms == ("cuda",)


@pytest.mark.parametrize("births", [0.09, 0.1, 0.11, 0.2])
def test_a_growing_or_shrinking_population_counts_by_its_proportions(births):
    flows = {"-> S": "b * (S + I + V)", "S ->": "0.1 * S", "V ->": "0.1 * V", "S -> V": "0.1 * S"}
    flows |= {"S -> I": "S * I / (S + I + V)", "I ->": "0.3 * I"}
    initial = {"S": 10, "I": 1, "V": 0}
    found = threshold(Model(initial=initial, infected=["I"], flows=flows, parameters={"b": births}))
    assert (found.method, found.value) == ("exact", pytest.approx(births / (births + 0.1) - 0.3))
    assert found.gradient["b"] == pytest.approx(0.1 / (births + 0.1) ** 2)


def test_the_infected_do_not_found_a_population_that_they_never_return_to():
    flows = {"-> S": "S", "S ->": "S**2", "S -> I": "S * I", "I ->": "0.3 * I"}
    model = Model(initial={"S": "S0", "I": 1}, infected=["I"], flows=flows, parameters={"S0": 0})
    assert threshold(model.replace(S0=0.1)).value == pytest.approx(0.7)
    assert threshold(model).value == pytest.approx(-0.3)
