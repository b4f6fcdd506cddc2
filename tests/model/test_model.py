import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxepi import InputError, Model
from jaxepi.model.reading import catalogue

SIS = {
    "initial": {"S": 9, "I": 1},
    "infected": ["I"],
    "flows": {"S -> I": "beta * S * I", "I -> S": "gamma * I"},
    "parameters": {"beta": 0.3, "gamma": 1},
}
TWO = {"switching": {"rates": [[0, 1], [3, 0]]}}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"flows": {"S -> I": "betta * S * I"}}, "'betta'.*Did you mean 'beta'"),
        ({"flows": {"I -> S": "gamma"}}, r"gamma \* I"),
        ({"flows": {"I -> s": "gamma * I"}}, "Did you mean 'S'"),
        ({"flows": {"I to S": "gamma * I"}}, "write a flow as"),
        ({"flows": {"I -> S": "I", "I→S": "I"}}, "given twice"),
        ({"parameters": {"beta": -1, "gamma": 1}}, "S -> I.*negative.*beta = -1"),
        ({"parameters": {"beta": float("nan"), "gamma": 1}}, "beta.*finite"),
        ({"parameters": {"beta": True, "gamma": 1}}, "beta.*expected a number"),
        ({"parameters": {"beta": "gamma", "gamma": "beta"}}, "defined by each other"),
        ({"parameters": {"beta": [1, 2], "gamma": 1}}, r"beta.*no \[switching\]"),
        ({"parameters": {"beta": [1, 2, 3], "gamma": [1, 2]}, **TWO}, "beta.*3 value.*2 regimes"),
        ({"parameters": {"S": 1}}, "'S' is taken"),
        ({"initial": {"S": -1, "I": 1}}, r"\[initial\] S is negative"),
        ({"initial": {"S": "10 - I", "I": 1}}, "only parameters"),
        ({"noise": {"J": 1}}, "unknown key 'J'"),
        ({"noise": {"I": [1, -1]}, **TWO}, "negative.*regime 1"),
        ({"infected": ["i"]}, "Did you mean 'I'"),
        ({"switching": {"rates": [[0, 1]]}}, "square"),
        ({"switching": {"rates": [[0, -1], [1, 0]]}}, "from regime 0 to 1 is negative"),
        ({"switching": {"rates": [[0.9, 0.1], [0.2, 0.8]]}}, "not probabilities"),
        ({"switching": {"rates": [[0, 1], [1, 0]], "start": 2}}, "numbered 0 to 1"),
        ({"switching": {"rate": 1}}, "Did you mean 'rates'"),
        ({"model": "sirr"}, "Did you mean 'sir"),
        ({"model": "sis", "incidence": "holing"}, "Did you mean 'holling'"),
    ],
)
def test_a_bad_declaration_names_its_fault(change, message):
    with pytest.raises(InputError, match=message):
        Model(**SIS | change)


@pytest.mark.parametrize("name", catalogue.MODELS)
@pytest.mark.parametrize(
    ("incidence", "force"),
    [
        ("bilinear", 4),
        ("holling", 4 / 2),
        ("Beddington–DeAngelis", 4 / 2.75),
        ("standard", 4 / 5),
        ("saturated", 4 / 3.25),
        ("half-saturation", 4 / 2.5),
        ("non-monotone", 4 / 4.75),
    ],
)
def test_every_catalogue_model_takes_every_incidence(name, incidence, force):
    names = "A mu alpha gamma kappa epsilon rho1 rho2 gamma1 gamma2 gamma3 gamma4 gamma5 a1 b1 b2"
    given = dict.fromkeys(names.split(), 1) | {"β": 2, "m1": 0.5, "m2": 0.25, "h": 2}
    given |= {"p": 0.1, "q": 0.1} if name == "sisv" else {"p": 0.5, "q": 0.25}
    given |= {"alpha": 0} if name == "sir-hidden" else {}
    state = dict.fromkeys(catalogue.MODELS[name].compartments, 1) | {"S": 2, "I": 3}
    model = Model(model=name, incidence=incidence, initial=state, parameters=given)
    (infection,) = (
        flow for flow in model.flows if flow.target in model.infected and flow.source == "S"
    )
    assert model.scope(0, np).at(state)(infection.rate) == pytest.approx(3 * force)


def test_imperfect_quarantine_is_an_option():
    rates = dict.fromkeys(["beta", "gamma2", "gamma3", "gamma5"], 1)
    perfect, leaky = (
        Model(model="siqrs", initial=dict.fromkeys("SIQR", 1), parameters=rates | extra)
        for extra in ({}, {"gamma6": 0.5})
    )
    assert {flow.name for flow in leaky.flows} - {flow.name for flow in perfect.flows} == {"I -> R"}


def test_printing_shows_the_equations():
    assert "dI = (beta * S * I - gamma * I) dt + 0.5 * I dW_I" in str(
        Model(**SIS, noise={"I": 0.5})
    )


def test_functions_and_expressions_declare_the_same_model():
    flows = {"S -> I": lambda beta, S, I: beta * S * I, "I -> S": lambda I, gamma: gamma * I}
    assert Model(**SIS | {"flows": flows}).declaration == Model(**SIS).declaration


def test_replace_checks_values_and_keeps_the_structure():
    model = Model(**SIS | TWO)
    changed = model.replace(beta=[1, 2], gamma=3)
    assert jax.tree.structure(changed) == jax.tree.structure(model)
    np.testing.assert_array_equal(changed.scope()(changed.expression("beta * gamma")), [3, 6])
    for values, message in [({"bet": 1}, "'beta'"), ({"beta": -1}, "negative"), ({"I": 2}, "I0")]:
        with pytest.raises(InputError, match=message):
            model.replace(**values)


def test_a_formula_follows_the_parameters_that_it_uses():
    model = Model(**SIS | {"parameters": {"beta": "lambda * gamma", "lambda": 2, "gamma": 1}})
    assert model.replace(lambda_=5).scope(0)(model.expression("beta")) == 5
    assert model.replace(beta=0.1).parameters["beta"] == 0.1


@pytest.mark.parametrize(
    ("switching", "law"),
    [
        ({"rates": [[0, 1], [3, 0]]}, [0.75, 0.25]),
        ({"rates": [[-1, 1], [3, -3]]}, [0.75, 0.25]),
        ({"rates": jnp.array([[0, 1.0], [3, 0]])}, [0.75, 0.25]),
        ({"rates": [[0, 1e-6], [500, 0]]}, [1 - 2e-9, 2e-9]),
        ({"rates": [[0, 1, 3], [0, 0, 0], [0, 0, 0]], "start": 0}, [0, 0.25, 0.75]),
    ],
)
def test_the_long_run_law_of_the_regimes(switching, law):
    np.testing.assert_allclose(Model(**SIS, switching=switching).stationary(), law, 1e-7, 1e-15)


def test_a_chain_with_two_traps_needs_a_start():
    with pytest.raises(InputError, match="start"):
        Model(**SIS, switching={"rates": [[0, 0], [0, 0]]}).stationary()


def test_a_model_survives_its_tables_and_pickling():
    model = Model(**SIS | TWO, noise={"I": [0.1, "gamma / 2"]})
    for copy in (Model(**model.to_tables()), pickle.loads(pickle.dumps(model))):
        assert copy.declaration == model.declaration
        assert copy.parameters == model.parameters
