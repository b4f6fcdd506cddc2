"""Paths of models with groups, against their equations written out for SciPy."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxepi

KEY = jax.random.key(0)
AGES, PATCHES = ["young", "old"], ["north", "south", "east"]
C = np.array([[3.0, 1.0], [0.5, 2.0]])
TRAVEL = np.array([[0, 0.2, 0.1], [0.05, 0, 0], [0.3, 0.1, 0]])
PEOPLE = np.array([[100.0, 50, 20], [200, 100, 40]])
SEEDS = np.array([[5.0, 0, 0], [0, 0, 1]])
FRAIL = np.array([0.1, 0.4])


def by(axes, values):
    return {"by": axes, "values": values}


def region(**tables):
    """Ages, patches, water by patch, and one hospital that sends people back by age and patch."""
    both = ["age", "patch"]
    declared = {
        "groups": {"age": AGES, "patch": PATCHES},
        "parameters": {
            "people": by(both, PEOPLE),
            "C": by(["age", "age"], C),
            "travel": by(["patch", "patch"], TRAVEL),
            "frail": by("age", FRAIL),
            "beta": 0.3,
        },
        "initial": {
            "S": "people",
            "I": by(both, SEEDS),
            "W": {"by": ["patch"], "value": 0},
            "H": {"by": [], "value": 0},
        },
        "infected": ["I", "W"],
        "flows": {
            "S -> I": "beta * S * (C @ (I / (S + I))) + 0.001 * S * W",
            "I -> H": "frail * I",
            "H -> S": "0.2 * H * people / sum(people)",
            "-> W": "0.5 * sum(I, age)",
            "W ->": "W",
        },
        "moves": {"patch": {"rates": "travel", "of": ["S", "I"]}},
    }
    return jaxepi.Model(**declared | tables)


def region_by_scipy(until, contacts=lambda t: C, travel=lambda t: TRAVEL, stops=()):
    def rates(t, y, middle):
        S, I, W, H = y[:6].reshape(2, 3), y[6:12].reshape(2, 3), y[12:15], y[15]
        moves = travel(middle) - np.diag(travel(middle).sum(axis=1))
        new = 0.3 * S * (contacts(middle) @ (I / (S + I))) + 0.001 * S * W
        ill = FRAIL[:, None] * I
        changes = (
            0.2 * H * PEOPLE / PEOPLE.sum() - new + S @ moves,
            new - ill + I @ moves,
            0.5 * I.sum(axis=0) - W,
            ill.sum() - 0.2 * H,
            new,
        )
        return np.concatenate(list(map(np.ravel, changes)))

    y, ends = np.concatenate([PEOPLE.ravel(), SEEDS.ravel(), np.zeros(10)]), [0, *stops, until]
    for span in pairwise(ends):
        y = solve_ivp(rates, span, y, args=(np.mean(span),), rtol=1e-11, atol=1e-11).y[:, -1]
    return y


def final(run):
    return np.concatenate([np.ravel(run[name][0, -1]) for name in (*"SIWH", "S -> I")])


def errors(model, exact, steps=(0.1, 0.05, 0.025)):
    runs = (jaxepi.simulate(model, [0, 8], dt=dt, accumulate=["S -> I"]) for dt in steps)
    return np.array([np.abs(final(run) / exact - 1).max() for run in runs])


def test_ages_patches_moves_and_pooled_compartments_converge_at_second_order():
    measured = errors(region(), region_by_scipy(8))
    assert measured[-1] < 1e-3
    assert np.log2(measured[:-1] / measured[1:]) == pytest.approx([2, 2], abs=0.15)


@pytest.mark.parametrize("dt", [0.1, 8.0])
def test_any_step_keeps_people_and_no_group_turns_negative(dt):
    model = region().replace(travel=40 * TRAVEL, beta=5)
    run = jaxepi.simulate(model, [0, 8], dt=dt, accumulate=["S -> I"])
    assert min(run[name].min() for name in run.names) >= 0
    people = run.total("S") + run.total("I") + run.total("H")
    np.testing.assert_allclose(people, PEOPLE.sum() + SEEDS.sum(), rtol=1e-13)


def test_each_series_has_its_own_axes():
    run = jaxepi.simulate(region(), [0, 8], dt=0.1, accumulate=["S -> I"])
    shapes = {name: run[name].shape[2:] for name in run.names}
    assert shapes == {"S": (2, 3), "I": (2, 3), "W": (3,), "H": (), "S -> I": (2, 3)}
    assert run.groups("W") == {"patch": tuple(PATCHES)}
    np.testing.assert_allclose(run.total("W"), run["W"].sum(axis=-1))


def test_closures_of_one_matrix_and_of_borders_keep_the_order():
    model = region()
    tables = model.to_tables()
    tables["parameters"] |= {
        "home": by(["age", "age"], C - np.diag([2, 0])),
        "school": by(["age", "age"], np.diag([2, 0])),
        "C": "home + school",
    }
    tables["interventions"] = {
        "schools": {"from": 1.234, "to": 4.321, "scale": {"school": 0.25}},
        "borders": {"from": 2.345, "scale": {"travel": by("patch", [0, 1, 0.5])}},
    }
    exact = region_by_scipy(
        8,
        lambda t: C - np.diag([1.5, 0]) * (1.234 < t < 4.321),
        lambda t: TRAVEL * (np.array([[0], [1], [0.5]]) if t > 2.345 else 1),
        stops=(1.234, 2.345, 4.321),
    )
    measured = errors(jaxepi.Model(**tables), exact, (0.1, 0.025))
    assert measured[-1] < 1e-3
    assert np.log2(measured[0] / measured[1]) / 2 == pytest.approx(2, abs=0.2)


def sirs(force, **tables):
    return jaxepi.Model(
        initial={"S": 0.9, "I": 0.1},
        flows={"S -> I": f"beta * S * {force}", "I -> S": "I"},
        noise=tables.pop("noise", {"I": 0.3}),
        switching={"rates": [[0, 1], [2, 0]]},
        parameters={"beta": [2, 0.5]} | tables.pop("parameters", {}),
        infected="I",
        **tables,
    )


@pytest.mark.slow
def test_equal_groups_follow_the_paths_of_the_model_without_groups():
    # Two ages and two regimes, so that nothing can be told by its length.
    mixing = by(["age", "age"], [[0.7, 0.3], [0.3, 0.7]])
    grouped = sirs("(C @ I)", groups={"age": AGES}, parameters={"C": mixing})
    plain, both = (jaxepi.simulate(m, [0, 1, 3], key=KEY, paths=8) for m in (sirs("I"), grouped))
    assert both.dt == plain.dt
    np.testing.assert_allclose(both["I"], np.stack([plain["I"]] * 2, -1), rtol=1e-12)


def test_noise_by_patch_is_shared_by_ages_and_independent_between_patches():
    model = jaxepi.Model(
        groups={"age": AGES, "patch": PATCHES},
        initial={"I": 1},
        flows={},
        noise={"I": {"sigma": by("patch", [0.1, 0.2, 0.3]), "by": "patch"}},
    )
    logs = np.asarray(jaxepi.simulate(model, [0, 1], key=KEY, paths=4000, dt=0.5).log("I")[:, -1])
    np.testing.assert_array_equal(logs[:, 0], logs[:, 1])
    scaled = np.cov((logs[:, 0] / [0.1, 0.2, 0.3]).T)
    np.testing.assert_allclose(scaled, np.eye(3), atol=4 * (2 / 4000) ** 0.5)


@pytest.mark.long
def test_the_order_of_axes_and_of_labels_changes_nothing():
    tables = region().to_tables()
    tables["groups"] = {"patch": PATCHES[::-1], "age": AGES[::-1]}
    labels = {"age": AGES, "patch": PATCHES}

    def labelled(values, axes):
        if not axes:
            return values
        return {k: labelled(v, axes[1:]) for k, v in zip(labels[axes[0]], values, strict=True)}

    for entry in tables["parameters"].values():
        if isinstance(entry, dict):
            entry["values"] = labelled(entry["values"], entry["by"])
    first, second = (jaxepi.simulate(m, [0, 8]) for m in (region(), jaxepi.Model(**tables)))
    turned = second["I"][..., ::-1, ::-1].swapaxes(-1, -2)
    np.testing.assert_allclose(turned, first["I"], rtol=1e-12)


def test_the_gradient_in_every_entry_of_the_moves_is_that_of_the_exponential():
    model = jaxepi.Model(
        groups={"patch": PATCHES},
        parameters={"travel": by(["patch", "patch"], TRAVEL)},
        initial={"S": by("patch", [1, 2, 3])},
        flows={},
        moves={"patch": {"rates": "travel"}},
    )

    def simulated(travel):
        return jaxepi.simulate(model.replace(travel=travel), [0, 2], dt=0.01)["S"][0, -1, 1]

    def exact(travel):
        return ([1, 2, 3] @ expm(2 * (travel - np.diag(travel.sum(axis=1)))))[1]

    nudges = 1e-6 * np.eye(9).reshape(9, 3, 3)
    slopes = [(exact(TRAVEL + nudge) - exact(TRAVEL - nudge)) / 2e-6 for nudge in nudges]
    np.testing.assert_allclose(jax.grad(simulated)(jnp.array(TRAVEL)).ravel(), slopes, atol=1e-4)


def test_tables_events_doses_and_outputs_differ_by_group():
    model = jaxepi.Model(
        groups={"age": AGES},
        tables={
            "doses": {"by": "age", "times": [0, 10], "values": {"old": [8, 8], "young": [0, 4]}}
        },
        initial={"S": by("age", [100, 50]), "V": 0, "D": {"by": [], "value": 0}},
        flows={"S -> V": "where(S > 0, doses, 0)"},
        events=[{"at": 9, "move": {"V -> D": by("age", {"young": 1, "old": "V['old'] / 2"})}}],
        outputs={
            "old": "V['old']",
            "given": {"total": "S -> V"},
            "by_age": {"total": "S -> V", "by": "age"},
            "most": {"peak": "V"},
            "each": {"peak": "V", "by": "age"},
            "dead": {"final": "D"},
        },
    )
    run = jaxepi.simulate(model, [0, 5, 10], dt=0.25)
    expected = {
        "S": [[100, 50], [95, 10], [80, 0]],
        "old": [0, 40, 25],
        "given": 70,
        "by_age": [20, 50],
        "most": 66.2,
        "each": [19, 50],
        "dead": 26,
    }
    for name, value in expected.items():
        np.testing.assert_allclose(run[name][0], value, atol=1e-6, err_msg=name)
    assert run.total("by_age") == pytest.approx(70)


def test_a_condition_by_group_switches_each_group_and_one_on_a_sum_switches_all():
    model = jaxepi.Model(
        groups={"patch": PATCHES},
        parameters={"r": by("patch", [1, 0.5, 0.1]), "k": 1},
        initial={"I": 1, "X": 0},
        flows={"-> I": "r * I", "-> X": "k"},
        interventions={
            "local": {"start_when": "I > 2", "scale": {"r": 0}},
            "national": {"start_when": "sum(I) > 5.2", "scale": {"k": 0}},
        },
    )
    run = jaxepi.simulate(model, [0, 3], dt=0.01)
    np.testing.assert_allclose(run["I"][0, -1], [2, 2, np.exp(0.3)], rtol=1e-4)
    np.testing.assert_allclose(run["X"][0, -1], 10 * np.log(1.2), rtol=1e-3)
    assert run.active("local")[0, -1].tolist() == [True, True, False]
    assert run.active("national").tolist() == [[False, True]]


@pytest.mark.long
def test_equal_dates_by_group_each_have_their_own_derivative():
    model = jaxepi.Model(
        groups={"age": AGES},
        parameters={"start": by("age", [1.05, 1.05]), "pace": by("age", [1, 10])},
        initial={"V": 0},
        flows={"-> V": "pace * (t >= start)"},
    )

    def given(start):
        return jaxepi.simulate(model.replace(start=start), [0, 3], dt=0.5).total("V")[0, -1]

    np.testing.assert_allclose(jax.grad(given)(jnp.array([1.05, 1.05])), [-1, -10])


@pytest.mark.long
def test_doses_are_shared_among_the_groups_that_are_left():
    model = jaxepi.Model(
        groups={"age": AGES},
        initial={"S": by("age", [100, 10]), "V": 0},
        flows={"S -> V": "where(S > 0, 10 / sum(S > 0), 0)"},
    )
    run = jaxepi.simulate(model, [0, 1, 5, 20], dt=0.01)
    np.testing.assert_allclose(run["V"][0], [[0, 0], [5, 5], [40, 10], [100, 10]], atol=0.06)
