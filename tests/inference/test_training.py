from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi
from jaxepi import InputError

KEY = jax.random.key(0)
OBSERVE = [
    {"column": "cases", "count": "S -> I", "family": "poisson", "start": 0},
    {"column": "ill", "mean": "I", "family": "poisson"},
]


def sir(force, parameters, **tables):
    return jaxepi.Model(
        initial={"S": 9950, "I": 50, "R": 0},
        infected=["I"],
        parameters=parameters,
        flows={"S -> I": f"{force} * S * I / 10000", "I -> R": "gamma * I"},
        **tables,
    )


def saturating(infected):
    return 0.6 / (1 + infected / 1000)


def drawn(**tables):
    truth = sir("0.6 / (1 + I / 1000)", {"gamma": 0.2}, **tables)
    return jaxepi.observe(truth, np.arange(61), observe=OBSERVE, key=KEY)


def learner(module, **tables):
    return sir("exp(contact(I / 1000))", {"contact": module, "gamma": 0.3}, **tables)


@pytest.mark.parametrize(
    ("module", "tables"),
    [
        (lambda: eqx.nn.MLP(1, "scalar", 16, 2, key=KEY), {}),
        (lambda: eqx.nn.MLP(1, "scalar", 6, 1, jax.nn.soft_sign, key=KEY), {"noise": {"I": 0.03}}),
    ],
    ids=["exact", "filtered"],
)
@pytest.mark.long
def test_a_network_learns_a_saturating_incidence(module, tables):
    data, options = drawn(**tables), {"key": KEY, "particles": 128, "dt": 0.5}
    fitted = jaxepi.fit(
        learner(module(), **tables), data, observe=OBSERVE, estimate=["contact", "gamma"], **options
    )
    covered = np.linspace(np.min(data["ill"]), np.max(data["ill"]), 30)
    learned = jnp.exp(jax.vmap(fitted.model.parameters["contact"])(covered[:, None] / 1000))
    np.testing.assert_allclose(learned, saturating(covered), rtol=0.1)
    gamma = fitted.estimates["gamma"]
    assert gamma.value == pytest.approx(0.2, rel=0.05)
    assert (fitted.converged, len(fitted.training.held_out)) == (True, 12)
    assert any("take the networks as known" in note for note in fitted.notes)


LEVEL = """
initial = { I = 0 }
flows = { "-> I" = "exp(level(0))" }
observe = { count = "-> I", family = "poisson", start = 0 }
fit = { estimate = ["level"] }

[parameters]
level = { network = "linear", inputs = 1 }  # Only its bias acts.
"""


@pytest.mark.slow
@pytest.mark.parametrize(("penalty", "holdout"), [(0, 0), (5, 0), (0, 0.2)])
def test_the_weights_are_the_penalised_maximum_of_the_rows_kept(penalty, holdout, command):
    cases = np.array([4, 6, 9, 5, 3, 4, 7, 8, 5, 6])
    rows = [f"{k},{value}" for k, value in enumerate(cases, 1)]
    Path("cases.csv").write_text("\n".join(["t,cases", *rows]), encoding="utf-8")
    Path("level.toml").write_text(LEVEL, encoding="utf-8")
    flags = ("--penalty", penalty, "--holdout", holdout, "--out", "fitted.toml", "--json")
    held = command("fit", "level.toml", "cases.csv", *flags)["training"]["held_out"]
    assert held == [2, 7][: int(10 * holdout)]
    kept, bias = np.delete(cases, held), jaxepi.load("fitted.toml").model.parameters["level"].bias
    assert kept.sum() - len(kept) * np.exp(bias) - penalty * bias == pytest.approx(0, abs=1e-3)
    assert "Only its bias acts" in Path("fitted.toml").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("options", "tables", "cause"),
    [
        ({"posterior": True}, {}, "cannot be drawn for the network 'contact'"),
        ({"holdout": 0.9}, {}, "holdout is a share"),
        ({"penalty": -1}, {}, "penalty must be"),
        ({"estimate": ["gamma"], "penalty": 1}, {}, "are for a network"),
        ({}, {"counts": "binomial"}, r"needs a gradient.*\[counts\]"),
    ],
)
def test_a_training_that_cannot_be_done_names_the_cause(options, tables, cause):
    model = learner({"network": "mlp", "inputs": 1}, **tables)
    data = {"time": [1, 2], "cases": [30, 40], "ill": [60, 80]}
    with pytest.raises(InputError, match=cause):
        jaxepi.fit(model, data, observe=OBSERVE, key=KEY, **{"estimate": ["contact"]} | options)
