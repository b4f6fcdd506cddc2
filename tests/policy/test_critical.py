import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi

MODEL = jaxepi.load("sisv-4.2").model


def test_the_herd_immunity_rate_of_example_4_2():
    found = jaxepi.critical(MODEL, "p")
    assert found.value == pytest.approx(0.867581, abs=5e-7)
    assert found.converged
    assert found.slope < 0
    assert found.stderr == 0
    values, growth = found.plot().axes[0].lines[1].get_data()
    np.testing.assert_array_equal(growth[1:-1:2] > 0, values[1:-1:2] < 0.867581)


@pytest.mark.slow
def test_a_critical_value_is_differentiable_under_jit_and_nan_where_there_is_none():
    def rate(gamma):
        return jaxepi.critical(MODEL.replace(gamma=gamma), "p", bounds=[0, 2]).value

    both = jax.jit(jax.value_and_grad(rate))
    value, slope = both(2.0)
    assert value == pytest.approx(0.867581, abs=5e-7)
    assert slope == pytest.approx(float(rate(2.0001) - rate(1.9999)) / 2e-4, rel=1e-6)
    assert np.isnan(both(20.0)[0])


def test_a_closed_population_in_float32_has_its_closed_form():
    model = jaxepi.Model(
        initial={"S": 6e7, "I": 1},
        infected=["I"],
        parameters={"beta": 0.3, "u": 0},
        flows={"S -> I": "(1 - u) * beta * S * I / (S + I)", "I -> S": "0.1 * I"},
    )
    found = jaxepi.critical(model.astype(jnp.float32), "u")
    assert found.value.dtype == jnp.float32
    assert found.value == pytest.approx(2 / 3, rel=1e-5)
    assert found.converged


def test_a_size_that_cancels_has_no_root_at_zero():
    flows = {"-> S": "N", "S ->": "S", "S -> I": "3 * S * I / N", "I ->": "I"}
    model = jaxepi.Model(initial={"S": 9, "I": 1}, infected=["I"], parameters={"N": 9}, flows=flows)
    with pytest.raises(jaxepi.InputError, match=r"invades .* λ = 2 at N = .* and λ = 2 at"):
        jaxepi.critical(model, "N")


@pytest.mark.parametrize(
    ("parameter", "bounds", "message"),
    [
        (
            "p",
            [0, 0.5],
            r"invades for every p .* λ = 2\.22686 at p = 0 and λ = 0\.657364 at p = 0\.5",
        ),
        ("p", [1, 5], r"already dies out .* λ = -0\.18\d* at p = 1 and λ = -1\.97\d* at p = 5"),
        ("p", [2, 0], "reversed"),
        ("p", [-1, 2], "negative"),
        ("gama", None, "Did you mean 'gamma'"),
        ("S", None, "is a compartment"),
        ("beta[2]", None, "numbered 0 to 1"),
    ],
)
def test_a_missing_root_or_a_mistake_is_explained(parameter, bounds, message):
    with pytest.raises(jaxepi.InputError, match=message):
        jaxepi.critical(MODEL, parameter, bounds=bounds)
