"""The outbreak probability, against closed forms and plain solutions of the branching process."""

import jax
import numpy as np
import pytest
from scipy import integrate

import jaxepi
from jaxepi.analysis.outbreak import changing


def sir(beta="b", start=997, **tables):
    return jaxepi.Model(
        initial={"S": start, "I": "I0", "R": 0},
        flows={"S -> I": f"({beta}) * S * I / (S + I + R)", "I -> R": "g * I"}
        | tables.pop("flows", {}),
        parameters={"b": 2, "g": 1, "I0": 3} | tables.pop("parameters", {}),
        infected=["I"],
        counts=tables.pop("counts", "exact"),
        **tables,
    )


def chance(model, **values):
    return jaxepi.threshold(model.replace(**values)).outbreak_probability


def assert_near(found, expected, error=0.0):
    assert found.converged and not found.is_exact
    assert 0 < found.stderr < 4.5e-3
    assert abs(found.value - expected) < 4 * np.hypot(found.stderr, error)


def test_sir_has_the_classical_chance_and_the_threshold_of_continuous_people():
    growth = jaxepi.threshold(model := sir())
    assert (growth.value, growth.r0[0]) == pytest.approx((1, 2))
    assert growth.outbreak.is_exact and growth.outbreak.stderr == 0
    for b in (0.5, 1, 1.0001, 2, 50):
        assert chance(model, b=b) == pytest.approx(1 - min(1 / b, 1) ** 3, rel=1e-9, abs=1e-14)
    assert chance(model, g=0) == pytest.approx(1)
    assert chance(model, I0=0) == 0
    with pytest.warns(jaxepi.AccuracyWarning, match="rounds I = 1.6 to 2"):
        assert chance(model, I0=1.6) == pytest.approx(0.75)
    with pytest.raises(jaxepi.InputError, match=r"\[counts\]"):
        chance(sir(counts=None))


def test_what_is_no_branching_process_is_refused():
    with pytest.raises(jaxepi.InputError, match=r"\[counts\].*\[noise\]"):
        jaxepi.threshold(sir(noise={"I": 0.1}))
    with pytest.raises(jaxepi.InputError, match="moves infected people"):
        chance(sir(events=[{"at": 1, "move": {"-> I": 5}}]))


@pytest.mark.long
def test_a_latent_stage_with_deaths_and_the_gradient():
    """One who is exposed becomes infectious with the chance 0.8, so R0 = 0.8 b."""
    model = jaxepi.Model(
        initial={"S": 1000, "E": 2, "I": "I0"},
        flows={"S -> E": "b * I * S / (S + E + I)", "E -> I": "4 * E", "E ->": "E", "I ->": "I"},
        parameters={"b": 2.5, "I0": 1},
        infected=["E", "I"],
        counts="binomial",
    )

    def expected(b):
        return 1 - (0.2 + 1 / b) ** 2 / (0.8 * b)

    found = jax.jit(jax.value_and_grad(lambda b: chance(model, b=b)))(2.5)
    assert tuple(map(float, found)) == pytest.approx(
        (expected(2.5), float(jax.grad(expected)(2.5))), rel=1e-10
    )
    with pytest.raises(jaxepi.InputError, match="no derivative"):
        jax.make_jaxpr(jax.grad(lambda seeds: chance(model, I0=seeds)))(1.0)


@pytest.mark.long
def test_seasons_a_window_and_a_campaign_follow_kendall():
    """For births b(t) and deaths 1, one line survives with 1 / (1 + ∫ exp(∫ (1 − b)))."""
    model = sir(
        "b * (1 + 0.8 * sin(2 * t))",
        start=998,
        flows={"S -> R": "0.1 * S", "R -> S": "0.4 * R"},
        parameters={"I0": 2},
        interventions={"closed": {"from": 0.37, "to": 1.9, "scale": {"b": 0.3}}},
    )

    def change(t, sums):
        share, factor = 0.8 + 0.2 * np.exp(-0.5 * t), 0.3 if 0.37 <= t < 1.9 else 1
        return [1 - 2 * factor * share * (1 + 0.8 * np.sin(2 * t)), np.exp(sums[0])]

    ends = integrate.solve_ivp(change, (0, 60), [0, 0], rtol=1e-10, atol=1e-12).y[1, -1]
    found = jaxepi.threshold(model).outbreak
    assert_near(found, 1 - (ends / (1 + ends)) ** 2)
    assert found.stderr < 1.5e-4


@pytest.mark.long
def test_switching_and_gamma_noise_follow_the_chain_of_counts():
    """From n infected, a jump x of G brings a Poisson number with the mean b n x."""
    rates, births, level, most = np.array([[-0.5, 0.5], [1, -1]]), [1.3, 4.0], 0.5, 150
    model = sir(
        parameters={"b": births},
        switching={"rates": rates.clip(0).tolist(), "start": 0},
        noise={"b": {"gamma": level}},
        counts="binomial",
    )
    generator, leaps = np.kron(rates, np.eye(most)), np.arange(1, most + 1)
    beyond = np.zeros(2 * most)
    for row, (b, n) in enumerate((b, n) for b in births for n in range(1, most + 1)):
        mean = b * n * level**2
        total, each = np.log1p(mean) / level**2, (mean / (1 + mean)) ** leaps / leaps / level**2
        generator[row, row] -= total + n
        generator[row, row + 1 : row + 1 + most - n] += each[: most - n]
        generator[row, row - 1] += n * (n > 1)
        beyond[row] = total - each[: most - n].sum()
    assert_near(jaxepi.threshold(model).outbreak, np.linalg.solve(generator, -beyond)[2])


@pytest.mark.long
def test_groups_with_travel_and_a_shared_pool_follow_their_generating_functions():
    contacts, people = np.array([[2, 1, 0], [0.2, 0.5, 0], [1, 1, 1]]), np.array([600, 400, 0])
    travel = np.array([[0, 0.3, 0], [0.1, 0, 0], [0, 0, 0]])
    model = jaxepi.Model(
        groups={"town": ["a", "b", "empty"]},
        parameters={
            "C": {"by": ["town", "town"], "values": contacts},
            "travel": {"by": ["town", "town"], "values": travel},
            "people": {"by": "town", "values": people},
            "seeds": {"by": "town", "values": [0, 2, 0]},
        },
        initial={"S": "people - seeds", "I": "seeds", "W": {"by": [], "value": 0}},
        flows={
            "S -> I": "S * (C @ (I / (S + I))) + 0.001 * S * W",
            "I ->": "I",
            "I -> W": "0.5 * I",
            "W ->": "2 * W",
        },
        moves={"town": {"rates": "travel", "of": ["I"]}},
        infected=["I", "W"],
        counts="exact",
    )
    # From row to column, among the two towns and the pool.
    infects, passes = np.zeros((2, 3, 3))
    infects[:2, :2] = (people[:2, None] * contacts[:2, :2] / people[:2]).T
    infects[2, :2], passes[:2, :2], passes[:2, 2] = 0.001 * people[:2], travel[:2, :2], 0.5
    dies, ends = np.array([1, 1, 2]), np.zeros(3)
    for _ in range(1000):
        ends = (dies + passes @ ends + ends * (infects @ ends)) / (
            dies + passes.sum(axis=1) + infects.sum(axis=1)
        )
    expected, found = 1 - ends[1] ** 2, jaxepi.threshold(model).outbreak
    assert found.is_exact and found.value == pytest.approx(expected, rel=1e-9)
    assert_near(changing.probability(model, 0.5, jax.random.key(0)), expected)
