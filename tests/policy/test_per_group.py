"""Controls by group, against plain Runge–Kutta with SLSQP, and a closed form."""

from pathlib import Path

import numpy as np
import pytest
import scipy.optimize

import jaxepi
from jaxepi.policy.controls import read_controls

TOWN = """
infected = ["I"]
groups = { age = ["young", "$old$"] }
initial = { S = "0.99 * (1 - covered) * people", I = "0.01 * people" }
outputs = { deaths = { total = "fatal * I" } }

[parameters]
people = { by = "age", values = [0.7, 0.3] }
C = { by = ["age", "age"], values = [[3, 0.3], [0.7, 1]] }
fatal = { by = "age", values = [0.1, 1] }
covered = 0
p = 0

[flows]
"S -> I" = "S * (C @ (I / people))"
"I ->" = "I"
"S ->" = "p * S"

[policy]
controls = { covered = [0, { young = 0.1, "$old$" = 0.2 }], p = [0, 1] }
per_group = { covered = "age", p = "age" }
cost = "deaths + 0.01 * sum(p**2)"
budget = { "sum(covered * people + p * S)" = 0.2 }
until = 4
intervals = 2
dt = 0.05
starts = 1
"""
PEOPLE, CONTACTS, FATAL = np.array([0.7, 0.3]), np.array([[3, 0.3], [0.7, 1]]), np.array([0.1, 1])
PLACES = jaxepi.Model(
    groups={"age": ["young", "old"], "patch": ["north", "mid", "south"]},
    initial={"I": 1},
    parameters={
        "u": {"by": "patch", "values": [1, 2, 3]},
        "v": 4,
        "w": "2 * u",
        "day": 1,
        "C": {"by": ["age", "age"], "values": [[1, 2], [3, 4]]},
    },
    flows={"I ->": "(u + v + w) * I", "-> I": "C @ I"},
    events=[{"at": "day", "move": {"I ->": "0.5 * I"}}],
)


def by_runge_kutta(values):
    """The cost and the doses of TOWN. The rows are `covered`, and p in each interval."""
    covered, *rates = np.reshape(values, (3, 2))

    def slope(state, p):
        s, i = state[:2]
        new = s * (CONTACTS @ (i / PEOPLE))
        return np.array([-new - p * s, new - i, FATAL * i + 0.01 * p**2, p * s])

    state, h = np.array([0.99 * (1 - covered), [0.01] * 2, [0] * 2, covered]) * PEOPLE, 0.1
    for p in np.repeat(rates, 20, axis=0):
        a = slope(state, p)
        b = slope(state + h / 2 * a, p)
        c = slope(state + h / 2 * b, p)
        state = state + h / 6 * (a + 2 * b + 2 * c + slope(state + h * c, p))
    return state[2:].sum(axis=1)


@pytest.fixture
def town(command):
    Path("town.toml").write_text(TOWN, encoding="utf-8")
    return jaxepi.load("town.toml")


@pytest.mark.long
def test_doses_before_and_during_an_outbreak_go_where_slsqp_puts_them(town, command):
    peer = scipy.optimize.minimize(
        lambda values: by_runge_kutta(values)[0],
        np.full(6, 0.05),
        method="SLSQP",
        bounds=[(0, 0.1), (0, 0.2), *[(0, 1)] * 4],
        constraints={"type": "ineq", "fun": lambda values: 0.2 - by_runge_kutta(values)[1]},
        tol=1e-12,
    )
    plan = jaxepi.schedule(town.model, **town.policy)
    found = np.vstack([plan.held["covered"], plan.controls["p"]])
    assert plan.converged
    np.testing.assert_allclose(found.ravel(), peer.x, atol=5e-3)
    np.testing.assert_allclose([plan.cost, *plan.spent.values()], [peer.fun, 0.2], rtol=1e-3)
    assert plan.baseline == pytest.approx(by_runge_kutta(np.zeros(6))[0], rel=1e-3)
    other = plan.cost_of({"covered": {"$old$": 0.1, "young": 0}, "p": [0.2, 0]})
    assert other == pytest.approx(by_runge_kutta([0, 0.1, 0.2, 0, 0.2, 0])[0], rel=1e-3)
    assert plan.groups("p") == {"age": ("young", "$old$")}

    printed = command("optimize", "town.toml", "--per-group", "p=age", "covered=age", "--json")
    assert printed["controls"]["p"] == plan.controls["p"].tolist()
    assert printed["groups"] == {"age": ["young", "$old$"]}
    command("optimize", "town.toml", "--out", "plan.csv")
    saved, table = jaxepi.read_result("plan.csv"), plan.to_pandas()
    assert saved["covered"].dims == ("age",)
    assert saved["p"].sel(age="young", time=2) == plan.controls["p"][1, 0]
    assert saved.attrs["cost"] == plan.cost
    assert table[table["age"] == "$old$"]["p"].tolist() == plan.controls["p"][:, 1].tolist()
    text = command("optimize", "town.toml", "--out", "plan.svg")
    assert "covered[$old$]" in text
    assert "p[young]" in text
    assert "$old$" in Path("plan.svg").read_text(encoding="utf-8")


@pytest.mark.long
def test_the_cheapest_elimination_by_age_has_its_closed_form():
    """With removal u, λ = 0 on (u₀ − 3)(u₁ − 1) = 1, where u₀ + 4 u₁ is least at (5, 1.5)."""
    model = jaxepi.Model(
        groups={"age": ["young", "old"]},
        initial={"S": 0.99, "I": 0.01},
        infected=["I"],
        parameters={"C": {"by": ["age", "age"], "values": [[3, 2], [0.5, 1]]}, "u": 0},
        flows={"S -> I": "S * (C @ I)", "I -> S": "u * I"},
    )
    task = {"controls": {"u": [0, 8]}, "per_group": {"u": "age"}, "starts": 4}
    task["cost"] = "u['young'] + 4 * u['old']"
    best = jaxepi.eliminate(model, **task, budget={"sum(u)": 7})
    np.testing.assert_allclose([*best.controls["u"], best.cost], [5, 1.5, 11], rtol=1e-4)
    assert best.converged
    assert best.to_xarray()["u"].sel(age="old") == best.model.parameters["u"][1]
    # Under a tighter budget, x = u₀ − 3 is the larger root of x + 1 / x = 6.25 − 4.
    tight, x = jaxepi.eliminate(model, **task, budget={"sum(u)": 6.25}), np.roots([1, -2.25, 1])[0]
    np.testing.assert_allclose(tight.controls["u"], [3 + x, 1 + 1 / x], rtol=1e-5)
    assert tight.spent["sum(u)"] == pytest.approx(6.25, rel=1e-6)


def test_a_control_has_its_axes_in_the_order_asked_for_and_its_bounds_by_label():
    bounds = {"u": [0, 9], "v": [[0, 1], {"old": 6, "young": 5}], "w": [0, 9]}
    axes = {"u": ["patch", "age"], "v": "age", "w": "patch"}
    declared, model, controls = read_controls(PLACES, bounds, (), axes)
    assert declared.parameters["u"].tolist() == [[1, 1], [2, 2], [3, 3]]
    assert model.parameters["v"].tolist() == [0, 1]
    assert controls.values(np.ones(controls.size))["v"].tolist() == [5, 6]
    assert controls.labels[1:3] == ["u[north, old]", "u[mid, young]"]
    assert controls.labels[-1] == "w[south]"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"per_group": ["v"]}, "names the axis of a control"),
        ({"per_group": {"u": "age"}}, "'u' is not a control"),
        ({"per_group": {"v": "ages"}}, "ages.*age"),
        ({"controls": {"u": [0, 1]}, "per_group": {"u": "age"}}, r"declared by \['patch'\]"),
        ({"controls": {"day": [0, 1]}, "per_group": {"day": "age"}}, "same for all groups"),
        ({"controls": {"C": [0, 1]}, "per_group": None}, "matrix"),
        ({"controls": {"v": [0, [1, 2, 3]]}}, "3.*2|2.*3"),
        ({"controls": {"v": [0, {"young": 1, "odl": 2}]}}, "odl"),
        ({"controls": {"v": [[0, 2], 1]}}, "for old.*reversed"),
        ({"cost": "I"}, "sum"),
        ({"budget": {"v * I": 1}}, "sum"),
    ],
)
def test_a_mistake_about_groups_is_named(changes, message):
    task = {"controls": {"v": [0, 1]}, "per_group": {"v": "age"}, "cost": "sum(I)", "until": 2}
    with pytest.raises(jaxepi.InputError, match=message):
        jaxepi.schedule(PLACES, **task | changes)
