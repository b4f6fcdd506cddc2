"""Networks as parameters, against the same functions written out in NumPy or as formulas."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxepi
from jaxepi import InputError
from jaxepi.model.parts.network_tables import module_of, table_of

KEY, TIMES = jax.random.key(0), [0.0, 1.0, 3.0]


class Quadratic(eqx.Module):
    weight: jax.Array
    order: np.ndarray
    power: int = 2

    def __call__(self, inputs):
        return self.weight @ inputs[self.order] ** self.power


def mlp(inputs=2, width=4, depth=1):
    return eqx.nn.MLP(inputs, "scalar", width, depth, jnp.tanh, key=KEY)


def stacked():
    layers = eqx.nn.Linear(2, 3, key=KEY), eqx.nn.LayerNorm(3), eqx.nn.Lambda(jax.nn.softplus)
    return eqx.nn.Sequential([*layers, eqx.nn.Linear(3, 1, key=KEY)])


def sis(contact, call="contact(t, I)", **tables):
    return jaxepi.Model(
        initial={"S": 0.9, "I": 0.1},
        infected=["I"],
        parameters={"contact": contact, "gamma": 0.5} | tables.pop("parameters", {}),
        flows={"S -> I": f"exp({call}) * S * I", "I -> S": "gamma * I"},
        **tables,
    )


MODULES = {
    "shallow": mlp,
    "deep": lambda: mlp(width=16, depth=2),
    "stacked": stacked,
    "own": lambda: Quadratic(jnp.array([1.0, -0.1]), np.array([1, 0])),
}


@pytest.mark.parametrize("kind", MODULES)
def test_a_path_is_that_of_scipy_with_the_module_itself(kind):
    module = MODULES[kind]()
    value = eqx.filter_jit(module)

    def slope(t, infected):
        rate = np.exp(value(np.array([t, infected[0]])))
        return rate * (1 - infected) * infected - 0.5 * infected

    expected = solve_ivp(slope, (0, 3), [0.1], t_eval=TIMES, rtol=1e-9, atol=1e-12).y[0]
    np.testing.assert_allclose(
        jaxepi.simulate(sis(module), TIMES, dt=0.002)["I"][0], expected, 1e-5
    )


@pytest.mark.parametrize(
    "tables",
    [
        {
            "noise": {"I": 0.3},
            "switching": {"rates": [[0, 1], [2, 0]]},
            "parameters": {"gamma": [0.4, 1]},
        },
        {
            "groups": {"age": ["a", "b", "c"]},
            "parameters": {"gamma": {"by": "age", "values": [0.2, 0.5, 1]}},
        },
        {
            "space": {"size": [1], "cells": [3], "diffusion": {"I": 0.1}},
            "parameters": {"gamma": "0.2 + x"},
        },
    ],
    ids=["random", "groups", "space"],
)
@pytest.mark.long
def test_a_linear_network_is_its_formula_in_paths_thresholds_and_gradients(tables):
    layer = eqx.nn.Linear(2, "scalar", key=KEY)
    numbers = dict(zip("abc", [*layer.weight[0], *layer.bias], strict=True))
    learned = sis(layer, "contact(gamma, I)", **dict(tables))
    extra = {"parameters": tables["parameters"] | numbers}
    written = sis(0, "a * gamma + b * I + c", **tables | extra)

    def infected(model):
        return jaxepi.simulate(model, TIMES, key=KEY, paths=4, dt=0.1)["I"].sum()

    def growth(model):
        found = (
            jaxepi.threshold(model, paths=16, until=8.0, dt=0.1)
            if model.regimes > 1
            else jaxepi.threshold(model)
        )
        return found.value, found.gradient

    def paths(model):
        value, slopes = eqx.filter_value_and_grad(infected)(model)
        return value, slopes.parameters

    for measure in (paths, growth):
        (value, slopes), (expected, wanted) = measure(learned), measure(written)
        assert float(value) == pytest.approx(float(expected), rel=1e-8)
        own = [*slopes["contact"].weight[0], *slopes["contact"].bias]
        np.testing.assert_allclose(own, [wanted[name] for name in "abc"], rtol=1e-6, atol=1e-10)


def test_the_threshold_and_its_gradient_are_those_of_the_network_at_no_infection():
    module = mlp(1)

    def growth(module):
        return jnp.exp(module(jnp.zeros(1))) - 0.5

    found = jaxepi.threshold(sis(module, "contact(I)"))
    assert (float(found.value), found.method) == (pytest.approx(float(growth(module))), "exact")
    slopes = eqx.filter(found.gradient["contact"], eqx.is_array)
    assert eqx.tree_equal(slopes, eqx.filter_grad(growth)(module), rtol=1e-9, atol=1e-12)
    assert set(found.elasticities()) == {"gamma"}


@pytest.mark.parametrize("noise", [{}, {"I": 0.2}])
@pytest.mark.long
def test_optax_raises_the_likelihood_along_a_right_gradient(noise):
    observe = {"mean": "I", "family": "normal", "scale": 0.05, "start": 0}
    data = {"time": [2], "cases": [0.3]}

    @jax.jit
    def loss(model):
        options = {"key": KEY, "particles": 64, "dt": 0.1}
        return -jaxepi.log_likelihood(model, data, observe=observe, **options)

    model, optimizer = sis(mlp(), noise=noise), optax.sgd(1e-7)
    slopes = eqx.filter_grad(loss)(model)
    updates, _ = optimizer.update(slopes, optimizer.init(eqx.filter(model, eqx.is_array)))
    expected = 1e-7 * sum((leaf**2).sum() for leaf in jax.tree.leaves(slopes))
    fall = loss(model) - loss(eqx.apply_updates(model, updates))
    assert float(fall) == pytest.approx(float(expected), rel=1e-3)
    assert np.abs(slopes.parameters["contact"].layers[0].weight).min() > 0


def test_a_model_gives_its_module_back_and_takes_another():
    model, other = sis(mlp()), stacked()
    assert eqx.tree_equal(model.parameters["contact"], mlp())
    assert len(jax.tree.leaves(model)) == 5
    assert eqx.tree_equal(model.replace(contact=other), sis(other))
    assert eqx.tree_equal(jaxepi.Model(**model.to_tables()), model)
    assert "contact(t, I)" in repr(model)
    assert "a network of 17 weights" in repr(model)


def test_a_module_with_named_arguments_is_still_a_formula():
    class Seasons(eqx.Module):
        def __call__(self, t):
            return jnp.cos(t)

    assert str(sis(Seasons(), "contact").flows[0].rate) == "exp(cos(t)) * S * I"


@pytest.mark.parametrize("kind", ["shallow", "deep", "stacked"])
def test_a_scenario_and_a_result_keep_the_weights_as_text(kind, tmp_path):
    module = MODULES[kind]()
    jaxepi.Scenario(sis(module)).save(tmp_path / "learned.toml")
    again = jaxepi.load(tmp_path / "learned.toml").model.parameters["contact"]
    assert type(again) is type(module)
    assert again(jnp.array([0.3, 0.7])) == module(jnp.array([0.3, 0.7]))
    jaxepi.simulate(sis(module), TIMES, dt=0.002).save(tmp_path / "run.nc")
    assert "layers.0.weight" in str(jaxepi.read_result(tmp_path / "run.nc").attrs)


@settings(max_examples=25)
@given(
    st.fixed_dictionaries(
        {"network": st.just("mlp"), "inputs": st.integers(1, 4)},
        optional={
            "width": st.integers(1, 5),
            "depth": st.integers(0, 3),
            "bias": st.booleans(),
            "seed": st.integers(0, 9),
            "activation": st.sampled_from(["relu", "tanh", "gelu", "identity"]),
        },
    )
)
def test_a_table_survives_being_written_out(table):
    assert eqx.tree_equal(module_of(table_of(module_of(table))), module_of(table))


@pytest.mark.parametrize(
    ("module", "cause"),
    [
        (MODULES["own"], "contact: a file cannot hold a Quadratic"),
        (lambda: eqx.nn.MLP(2, 1, 3, 1, jnp.arctan, key=KEY), "activation 'arctan' is code"),
    ],
)
def test_a_file_refuses_other_modules_by_name(module, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        jaxepi.Scenario(sis(module())).save(tmp_path / "learned.toml")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("network", "call", "cause"),
    [
        ({}, "contact(I)", "cannot take a vector of 1"),
        ({}, "contact", "is a network. Call it"),
        ({"outputs": 3}, "contact(t, I)", "must give one number"),
        ({"network": "os.system"}, "contact(t, I)", "there is no network"),
        ({"activation": "eval"}, "contact(t, I)", "there is no activation"),
        ({"width": 10**5, "depth": 3}, "contact(t, I)", "the limit is"),
        ({"weights": {"layers.0.weight": [1]}}, "contact(t, I)", "is missing"),
    ],
)
def test_a_mistake_in_a_network_names_the_cause(network, call, cause):
    with pytest.raises(InputError, match=cause):
        sis({"network": "mlp", "inputs": 2} | network, call)


def test_a_network_that_makes_a_flow_negative_gets_the_usual_error():
    def model(weights):
        module = Quadratic(jnp.array(weights), np.arange(2))
        return jaxepi.Model(
            initial={"I": 1}, parameters={"f": module}, flows={"I ->": "f(1, t) * I"}
        )

    with pytest.raises(InputError, match=r'"I ->".*is negative.*Check f\.'):
        model([-1.0, -1.0])
    with pytest.raises(InputError, match=r'"I ->".*negative'):
        jaxepi.simulate(model([1.0, -1.0]), TIMES)
    with pytest.raises(InputError, match="'f' is a network"):
        jaxepi.sweep(model([1.0, 1.0]), {"f": [1, 2]})
