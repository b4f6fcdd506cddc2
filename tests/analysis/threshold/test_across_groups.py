"""λ and R0 with `[groups]`, against NumPy's eigenvalues, written-out models and equal groups."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

import jaxepi
from jaxepi.cli.reports.threshold import report
from jaxepi.numerics.eigenvalues import perron_root

AGES = ["young", "adult", "old"]
PEOPLE = np.array([150.0, 390.0, 120.0])
CONTACTS = np.array([[9, 5.2, 0.4], [2, 8, 0.8], [0.5, 2.6, 2]])
RECOVERY = np.array([0.3, 0.25, 0.15])


def by(axes, values):
    return {"by": axes, "values": np.asarray(values).tolist()}


def seir(order=(0, 1, 2), **tables):
    order = list(order)
    parameters = {
        "people": by("age", PEOPLE[order]),
        "C": by(["age", "age"], CONTACTS[order][:, order]),
        "gamma": by("age", RECOVERY[order]),
        "beta": 0.04,
        "sigma": 0.5,
        "N": "S + E + I + R",
    }
    flows = {"S -> E": "beta * S * (C @ (I / N))", "E -> I": "sigma * E", "I -> R": "gamma * I"}
    return jaxepi.Model(
        groups={"age": [AGES[k] for k in order]},
        initial={"S": "people - 1", "E": 0, "I": 1, "R": 0},
        infected=["E", "I"],
        parameters=parameters | tables.pop("parameters", {}),
        flows=flows | tables.pop("flows", {}),
        **tables,
    )


def seir_matrices(contacts=CONTACTS, susceptible=PEOPLE, beta=0.04):
    zero, one = np.zeros((3, 3)), np.eye(3)
    new = np.block([[zero, beta * susceptible[:, None] * contacts / PEOPLE], [zero, zero]])
    return new, np.block([[0.5 * one, zero], [-0.5 * one, np.diag(RECOVERY)]])


def leading(matrix):
    """The eigenvalue, and its right and left vector with the product 1."""
    values, vectors = np.linalg.eig(matrix)
    k = values.real.argmax()
    return values[k].real, vectors[:, k].real, np.linalg.inv(vectors)[k].real


def radius(new, transitions):
    return leading(new @ np.linalg.inv(transitions))[0]


def test_constant_rates_give_the_eigenvalues_and_their_slope_in_every_contact():
    found, (new, transitions) = jaxepi.threshold(seir()), seir_matrices()
    value, right, left = leading(new - transitions)
    assert found.method == "exact" and found.converged and found.stderr == 0
    np.testing.assert_allclose([found.value, found.initial_growth], value, rtol=1e-12)
    np.testing.assert_allclose(found.r0, [radius(new, transitions)], rtol=1e-12)
    slopes = 0.04 * np.outer(left[:3] * PEOPLE, right[3:] / PEOPLE)
    np.testing.assert_allclose(found.gradient["C"], slopes, rtol=1e-9)
    np.testing.assert_allclose(found.gradient["gamma"], -left[3:] * right[3:], rtol=1e-9)


def patches(ages, count, axes=("age", "patch"), **tables):
    """SIR with travel on a ring, and the matrices F and V of its infected, age by age."""
    generator = np.random.default_rng(0)
    people = generator.uniform(100, 200, (ages, count))
    contacts, beta = (
        generator.uniform(0, 2, (ages, ages)),
        generator.uniform(0.2, 0.3, count) / ages,
    )
    travel = np.roll(np.diag(generator.uniform(0.01, 0.05, count)), 1, axis=1)
    travel += np.roll(np.diag(generator.uniform(0.01, 0.05, count)), -1, axis=1)
    model = jaxepi.Model(
        groups={axis: {"age": ages, "patch": count}[axis] for axis in axes},
        initial={"S": "people", "I": 0, "R": 0},
        infected=["I"],
        parameters={
            "people": by(["age", "patch"], people),
            "C": by(["age", "age"], contacts),
            "beta": by("patch", beta),
            "travel": by(["patch", "patch"], travel),
            "gamma": 0.2,
        },
        flows={"S -> I": "beta * S * (C @ I) / 150", "I -> R": "gamma * I"},
        **{"moves": {"patch": {"rates": "travel"}}} | tables,
    )
    generator = travel - np.diag(travel.sum(axis=1))
    share = leading(generator.T)[1]
    resting = people.sum(axis=1)[:, None] * share / share.sum()
    new = (beta * resting / 150).reshape(-1, 1) * np.kron(contacts, np.eye(count))
    return model, new, 0.2 * np.eye(ages * count) - np.kron(np.eye(ages), generator.T)


@pytest.mark.long
def test_travel_among_too_many_groups_for_a_matrix_gives_the_same_numbers():
    model, new, transitions = patches(4, count := 70, ("patch", "age"))
    found, (value, right, left) = jaxepi.threshold(model), leading(new - transitions)
    assert found.method == "exact" and found.converged and found.stderr < 1e-7
    np.testing.assert_allclose(found.value, value, rtol=1e-10)
    np.testing.assert_allclose(found.r0, [radius(new, transitions)], rtol=1e-9)
    slopes = (left * (new @ right)).reshape(4, count).sum(axis=0) / model.parameters["beta"]
    np.testing.assert_allclose(found.gradient["beta"], slopes, atol=1e-6)
    nudge = 1e-6 * np.asarray(model.parameters["travel"]) * np.arange(count) / count
    up, down = (
        jaxepi.threshold(model.replace(travel=model.parameters["travel"] + step)).value
        for step in (nudge, -nudge)
    )
    np.testing.assert_allclose((found.gradient["travel"] * nudge).sum(), (up - down) / 2, rtol=1e-4)


def test_the_eigenvectors_carry_their_labels_in_python_text_and_json():
    (new, transitions), (found, result, text) = seir_matrices(), report(seir(), jax.random.key(0))
    _, right, left = leading(new - transitions)
    shape, cases = found.eigenvectors(), (new @ right)[:3]
    assert shape.axes["I"] == {"age": tuple(AGES)}
    np.testing.assert_allclose([*shape.right["E"], *shape.right["I"]], right / right.sum())
    np.testing.assert_allclose([*shape.left["E"], *shape.left["I"]], left * right.sum())
    for name, shares in {"falls_on": cases, "driven_by": left[:3] * cases}.items():
        expected = dict(zip(AGES, shares / shares.sum(), strict=True))
        assert result["eigenvectors"][name]["age"] == pytest.approx(expected)
        assert f"{expected['old']:.1%}" in next(line for line in text.split("\n") if "old" in line)
    entry = found.sensitivities(by_group=True)["C[young, old]"]
    assert (entry.value, entry.gradient) == (0.4, found.gradient["C"][0, 2])
    # Three ages are not three regimes.
    assert found.elasticities().keys() == {"C", "gamma", "people", "beta", "sigma"}


def test_the_order_of_labels_changes_nothing():
    first, second = (jaxepi.threshold(seir(order)) for order in ((0, 1, 2), (2, 0, 1)))
    np.testing.assert_allclose(second.value, first.value, rtol=1e-12)
    shares = (found.eigenvectors().driven_by["age"] for found in (first, second))
    assert next(shares) == pytest.approx(next(shares))


def sir(flows, initial=(), parameters=(), **tables):
    arrays = {"C": by(["age", "age"], CONTACTS), "P": by("age", PEOPLE), "g": by("age", RECOVERY)}
    return jaxepi.Model(
        groups={"age": AGES},
        initial={"S": "P", "I": 0} | dict(initial),
        infected=["I"],
        parameters=arrays | dict(parameters),
        flows={"S -> I": "0.04 * S * (C @ (I / P))", "I ->": "g * I"} | flows,
        **tables,
    )


def sir_jacobian(susceptible):
    return 0.04 * susceptible[:, None] * CONTACTS / PEOPLE - np.diag(RECOVERY)


def test_one_pool_of_water_serves_all_ages_in_units_of_its_own():
    flows = {"S -> I": "1e-10 * S * W", "-> W": "1e6 * sum(I)", "W ->": "0.5 * W"}
    found = jaxepi.threshold(sir(flows, {"W": {"by": [], "value": 0}}))
    jacobian = np.diag([*-RECOVERY, -0.5])
    jacobian[3, :3], jacobian[:3, 3] = 1e6, 1e-10 * PEOPLE
    np.testing.assert_allclose(found.value, leading(jacobian)[0], rtol=1e-10)
    np.testing.assert_allclose(found.r0, [(2e-4 * PEOPLE / RECOVERY).sum()], rtol=1e-10)


def test_births_and_ageing_set_the_ages_and_common_noise_takes_half_its_variance():
    rates = np.diag([0.05, 0.02], 1)
    model = sir(
        {"-> S": "0.01 * sum(S + I) * first", "S ->": "0.01 * S"},
        parameters={"first": by("age", [1, 0, 0]), "ageing": by(["age", "age"], rates)},
        moves={"age": {"rates": "ageing"}},
        noise={"I": 0.3},
    )
    found, moves = jaxepi.threshold(model), (rates - np.diag(rates.sum(axis=1))).T
    resting = np.linalg.solve(0.01 * np.eye(3) - moves, [0.01 * PEOPLE.sum(), 0, 0])
    assert found.method == "exact"
    expected = leading(sir_jacobian(resting) + moves)[0] - 0.045
    np.testing.assert_allclose(found.value, expected, rtol=1e-10)


def test_a_group_with_nobody_in_it_infects_nobody():
    found = jaxepi.threshold(
        sir({"S -> I": "0.04 * S * (C @ (I / (S + I)))"}).replace(P=[150, 390, 0])
    )
    np.testing.assert_allclose(found.value, leading(sir_jacobian(PEOPLE)[:2, :2])[0], rtol=1e-10)


def test_a_long_chain_of_equal_rates_has_that_rate():
    assert perron_root(0.1 * np.eye(40, k=-1) - 0.3 * np.eye(40)) == pytest.approx(-0.3)


def test_what_groups_leave_without_an_answer_is_refused_at_once():
    model = patches(16, 70)[0]
    with pytest.raises(jaxepi.InputError, match=r"1,120 values of S .* the limit is 1,024"):
        moves = {"patch": {"rates": "travel"}, "age": {"rates": "C"}}
        jaxepi.threshold(jaxepi.Model(**model.to_tables() | {"moves": moves}))
    with pytest.raises(jaxepi.InputError, match="Give `until` and `dt`"):
        jaxepi.long_run(model)
    with pytest.raises(jaxepi.InputError, match=r"matrix over age.* C\[young, young\]"):
        jaxepi.sweep(seir(), {"C": [1, 2]})
    with pytest.raises(jaxepi.InputError, match="no group 'olde'"):
        jaxepi.critical(seir(), "gamma[olde]")
    with pytest.raises(jaxepi.InputError, match="differs by age"):
        jaxepi.sweep(seir(), {"beta": [1, 2]}, mean="I / N")


@pytest.mark.long
def test_rt_follows_the_state_and_a_brake_in_each_group():
    model = seir(interventions={"brake": {"start_when": "I > 5", "scale": {"beta": 0.5}}})
    run = jaxepi.simulate(model, [0, 20, 30])
    braked = np.asarray(run.active("brake")[0])
    assert braked[1].any() and not braked[1].all()
    reached = np.asarray(run["S"][0]) * (1 - 0.5 * braked)
    expected = [radius(*seir_matrices(susceptible=people)) for people in reached]
    np.testing.assert_allclose(run.rt[0], expected, rtol=1e-10)


@pytest.mark.long
def test_critical_and_sweep_vary_one_entry_of_a_matrix():
    def growth(entry):
        contacts = CONTACTS.copy()
        contacts[0, 1] = entry
        return leading(np.subtract(*seir_matrices(contacts, beta=0.02)))[0]

    model = seir().replace(beta=0.02)
    grid = jaxepi.sweep(model, {"C[young, adult]": [1, 20]})
    np.testing.assert_allclose(grid.value, [growth(1), growth(20)], rtol=1e-10)
    root = jaxepi.critical(model, "C['young', 'adult']", bounds=(1, 20))
    assert abs(growth(float(root.value))) < 1e-12


@pytest.mark.long
def test_seasons_in_births_and_contacts_give_the_exponent_of_plain_integration():
    flows = {
        "S -> I": "0.04 * (1 + 0.5 * cos(t)) * S * (C @ (I / P))",
        "-> S": "0.1 * P * (1 + sin(t))",
        "S ->": "0.1 * S",
    }

    def change(t, flat):
        susceptible = PEOPLE * (1 + (0.01 * np.sin(t) - 0.1 * np.cos(t)) / 1.01)
        return (sir_jacobian(susceptible * (1 + 0.5 * np.cos(t))) @ flat.reshape(3, 3)).ravel()

    year = solve_ivp(change, (0, 2 * np.pi), np.eye(3).ravel(), rtol=1e-11, atol=1e-13).y[:, -1]
    found = jaxepi.threshold(sir(flows))
    assert found.method == "exact"
    expected = np.log(leading(year.reshape(3, 3))[0]) / (2 * np.pi)
    np.testing.assert_allclose(found.value, expected, rtol=1e-8)


@pytest.mark.long
def test_independent_noise_in_each_group_gives_the_written_out_models_exponent():
    entries, names = sir_jacobian(PEOPLE) + np.diag(RECOVERY), ["A", "B", "D"]
    flows = {f"{name} ->": f"{rate} * {name}" for name, rate in zip(names, RECOVERY, strict=True)}
    for name, row in zip(names, entries, strict=True):
        flows[f"-> {name}"] = " + ".join(f"{x} * {n}" for x, n in zip(row, names, strict=True))
    written = jaxepi.Model(
        initial=dict.fromkeys(names, 1),
        infected=names,
        flows=flows,
        noise=dict.fromkeys(names, 0.6),
    )
    grouped = sir({}, noise={"I": {"sigma": 0.6, "by": "age"}})
    first, second = (jaxepi.threshold(model, paths=64) for model in (grouped, written))
    assert first.method == "monte-carlo" and first.stderr < 0.003
    assert abs(first.value - second.value) < 4 * np.hypot(first.stderr, second.stderr)


@pytest.mark.long
def test_long_run_means_by_group_are_the_endemic_equilibrium():
    model = sir({"-> S": 60, "S ->": "0.1 * S"}, {"I": 1})
    found = jaxepi.long_run(model, expressions={"all": "sum(I)"})
    infected = fsolve(
        lambda x: 0.4 * (60 - RECOVERY * x) * (CONTACTS @ (x / PEOPLE)) - RECOVERY * x,
        60 / RECOVERY,
    )
    assert found.converged and found.groups("->S") == {"age": tuple(AGES)} and infected.min() > 1
    assert np.all(np.abs(found.mean["I"] - infected) < 4 * found.stderr["I"] + 1e-4 * infected)
    np.testing.assert_allclose(found.mean["all"], found.mean["I"].sum())
    np.testing.assert_allclose(found.mean["-> S"], np.full(3, 60.0), strict=True)
