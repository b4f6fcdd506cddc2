"""Whole people, against the laws that the two methods define."""

import collections
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, stats

import jaxepi
from jaxepi.expr.intervals import Interval, bounds

KEY, PATHS = jax.random.key(0), 40_000


def sir(method, **tables):
    return jaxepi.Model(
        initial={"S": "S0", "I": "I0", "R": 0},
        flows={"S -> I": "beta * S * I / (S0 + I0)", "I -> R": "gamma * I", "I ->": "mu * I"},
        parameters={"beta": 2, "gamma": 0.75, "mu": 0.25, "S0": 5, "I0": 2},
        infected=["I"],
        counts={"method": method},
        **tables,
    )


def assert_law(sample, chances):
    """`chances` is by outcome. The rare ones are pooled."""
    seen = collections.Counter(sample)
    assert all(chances.get(outcome, 0) > 0 for outcome in seen)
    common = [outcome for outcome, chance in chances.items() if chance * len(sample) > 10]
    counts, expected = [seen[o] for o in common], [chances[o] * len(sample) for o in common]
    if len(sample) - sum(expected) > 1e-3:
        counts.append(len(sample) - sum(counts))
        expected.append(len(sample) - sum(expected))
    assert stats.chisquare(counts, expected).pvalue > 1e-4


def assert_mean(sample, expected):
    sample = np.asarray(sample, float)
    error = sample.std(axis=0) / len(sample) ** 0.5
    assert np.all(np.abs(sample.mean(axis=0) - expected) <= 4.5 * error + 1e-9)


def states(run, names, time=-1):
    return list(zip(*(np.asarray(run[name])[:, time].tolist() for name in names), strict=True))


@pytest.mark.slow
def test_binomial_steps_follow_the_euler_multinomial_chain():
    law, step = {(5, 2, 0): 1.0}, 0.5
    for _ in range(3):
        law, before = collections.defaultdict(float), law
        for (s, i, r), chance in before.items():
            ill = stats.binom.pmf(range(s + 1), s, -np.expm1(-2 * i / 7 * step))
            leave = -np.expm1(-step)
            for back, dead in itertools.product(range(i + 1), repeat=2):
                ways = [back, dead, i - back - dead]
                own = stats.multinomial.pmf(ways, i, [0.75 * leave, 0.25 * leave, 1 - leave])
                own = own if i else 1.0
                for new in range(s + 1) if ways[2] >= 0 else ():
                    law[s - new, ways[2] + new, r + back] += chance * own * ill[new]
    run = jaxepi.simulate(sir("binomial"), [0, 1.5], key=KEY, paths=PATHS, dt=step)
    assert_law(states(run, "SIR"), law)


def test_a_large_population_follows_the_mean_field_and_keeps_its_people():
    model = sir("binomial").replace(S0=10**10 - 10**8, I0=10**8, mu=0)
    run = jaxepi.simulate(model, [0, 4], key=KEY, paths=PATHS, dt=0.5)
    s, i = 0.99, 0.01
    for _ in range(8):
        new = -s * np.expm1(-2 * i * 0.5)
        s, i = s - new, i * np.exp(-0.75 * 0.5) + new
    assert_mean(run["I"][:, -1], 1e10 * i)
    assert np.all(run["S"] + run["I"] + run["R"] == 10**10)


@functools.cache
def master_equation(beta=2.0):
    """The states (S, I) of `sir`, and its generator."""
    listed = [(s, i) for s in range(6) for i in range(8 - s)]
    generator = np.zeros((len(listed), len(listed)))
    for k, (s, i) in enumerate(listed):
        for state, rate in {(s - 1, i + 1): beta * s * i / 7, (s, i - 1): i}.items():
            if rate:
                generator[k, [k, listed.index(state)]] += [-rate, rate]
    return listed, generator


@pytest.mark.slow
def test_the_exact_method_follows_the_master_equation_to_extinction():
    listed, generator = master_equation()
    start, model = listed.index((5, 2)), sir("exact")
    run = jaxepi.simulate(model, [0, 1, 60], key=KEY, paths=PATHS, dt=60)
    for k, time in enumerate([1, 60], 1):
        law = dict(zip(listed, linalg.expm(time * generator)[start], strict=True))
        assert_law(states(run, "SI", k), law)
    going = [k for k, (_, i) in enumerate(listed) if i]
    lifetimes = np.linalg.solve(-generator[np.ix_(going, going)], np.ones(len(going)))
    assert_mean(run.extinction_time, lifetimes[going.index(start)])
    assert np.array_equal(run.extinct, run["I"] == 0)

    summary = jaxepi.summarize(model, [0, 1, 60], key=KEY, paths=PATHS, dt=60)
    assert summary.extinct == pytest.approx(run.extinct.mean(axis=0))
    assert summary.extinction_time == pytest.approx(run.extinction_time.mean())

    with pytest.warns(jaxepi.AccuracyWarning, match=r"rounds I = 1\.6 to 2"):
        rounded = jaxepi.simulate(model.replace(I0=1.6), [0, 1, 60], key=KEY, paths=PATHS, dt=60)
    assert np.all(rounded["I"][:, 0] == 2)
    for people, paths in [(1e9, 1), (1e7, 10_000)]:
        with pytest.raises(jaxepi.InputError, match=r'the limit is .* Use method = "binomial"'):
            jaxepi.simulate(model.replace(S0=people), [0, 60], key=KEY, paths=paths)


def test_the_table_is_written_back_and_checked():
    model = sir("exact")
    assert jaxepi.Model(**model.to_tables()).declaration == model.declaration
    with pytest.raises(jaxepi.InputError, match=r"\[counts\] method must be"):
        sir("gillespie")
    with pytest.raises(jaxepi.InputError, match=r"\[initial\] S is 1e\+14"):
        model.replace(S0=1e14)
    for tables, name in [
        ({"noise": {"I": 0.1}}, r"\[noise\]"),
        ({"noise": {"beta": {"white": 0.1}}}, "white noise"),
        ({"events": [{"at": 1, "scale": {"I": 0.5}}]}, "`scale`"),
        ({"space": {"size": [1], "cells": [3]}}, r"\[space\]"),
    ]:
        with pytest.raises(jaxepi.InputError, match=rf"\[counts\].*{name}"):
            jaxepi.simulate(sir("binomial", **tables), [0, 1], key=KEY)
    with pytest.raises(jaxepi.InputError, match=r'gamma noise.*method = "binomial"'):
        jaxepi.simulate(sir("exact", noise={"beta": {"gamma": 0.1}}), [0, 1], key=KEY)


@pytest.mark.parametrize(
    "text",
    [
        "(1 + cos(5 * t)) * exp(-(t - 1)**2) / (2 + sin(3 * t))",
        "abs(t - 1) * where(t**2 > 2, t % 0.7, -sqrt(t)) - max(tanh(t), 0.5)**t",
    ],
)
def test_bounds_hold_and_close_in(text):
    model = jaxepi.Model(initial={"I": 1}, flows={})
    expr, scope = model.expression(text), model.scope(0)
    low = np.linspace(0.01, 3, 200)
    bounded = jax.jit(lambda width: bounds(expr, "t", Interval(low, low + width), scope))
    for width in (1, 0.1, 1e-6):
        times = low + width * np.linspace(0, 1, 50)[:, None]
        values, found = model.scope(0, np).at({"t": times})(expr), bounded(width)
        assert np.all((found.low <= values + 1e-12) & (values <= found.high + 1e-12))
    assert np.median(found.high - found.low) < 1e-4


@pytest.mark.long
def test_the_exact_method_under_seasons_switching_and_events():
    """People die independently, so given the regimes' path the survivors are binomial."""
    model = jaxepi.Model(
        initial={"I": 6},
        flows={"I ->": "g * (0.5 + 0.4 * sin(9 * t) + 60 * exp(-((t - 0.3) / 0.002)**2)) * I"},
        parameters={"g": [0.3, 1.5]},
        switching={"rates": [[0, 1], [2, 0]], "start": 0},
        interventions={"care": {"from": 0.45, "to": 0.8, "scale": {"g": 2}}},
        events=[{"at": 1, "move": {"I ->": 1.25}}],
        counts="exact",
    )
    people = np.arange(7)

    def change(t, flat):
        law, season = (
            flat.reshape(2, 7),
            0.4 * np.sin(9 * t) + 60 * np.exp(-(((t - 0.3) / 0.002) ** 2)),
        )
        dying = np.outer([0.3, 1.5], people) * (0.5 + season) * (1 + (0.45 <= t < 0.8)) * law
        return (np.roll(dying, -1, 1) - dying + np.array([[-1, 2], [1, -2]]) @ law).ravel()

    solved = integrate.solve_ivp(
        change, (0, 1), np.eye(14)[6], max_step=1e-3, rtol=1e-8, atol=1e-11
    )
    law = collections.defaultdict(float)
    for count, chance in enumerate(solved.y[:, -1].reshape(2, 7).sum(axis=0)):
        law[(max(count - 1, 0),)] += 0.75 * chance
        law[(max(count - 2, 0),)] += 0.25 * chance
    assert_law(states(jaxepi.simulate(model, [0, 1], key=KEY, paths=PATHS, dt=1), "I"), law)


@pytest.mark.long
def test_the_exact_method_switches_and_peaks_at_the_very_event():
    model = jaxepi.Model(
        initial={"I": 0},
        flows={"-> I": "rate", "I ->": "I"},
        parameters={"rate": 50},
        interventions={"full": {"start_when": "I >= 4", "stop_when": "I < 4", "set": {"rate": 0}}},
        outputs={"most": {"peak": "I"}, "stay": {"total": "I"}, "left": {"total": "I ->"}},
        counts="exact",
    )
    run = jaxepi.simulate(model, [0, 3], key=KEY, paths=4000, dt=3)
    assert np.all(run["most"] == 4)
    weights = stats.poisson.pmf(range(5), 50)  # Erlang's loss formula.
    assert_law(states(run, "I"), {(k,): w / weights.sum() for k, w in enumerate(weights)})
    assert_mean(run["left"] - run["stay"], 0)


TRAVEL = np.array([[0, 0.5, 0.2], [0.1, 0, 0], [0.3, 0.4, 0]])


@pytest.mark.parametrize(
    ("method", "people", "dtype"), [("binomial", 10**10 - 1, jnp.float32), ("exact", 7, None)]
)
@pytest.mark.long
def test_groups_and_moves(method, people, dtype):
    """A compartment without groups feeds one with them, whose people travel and die."""
    model = jaxepi.Model(
        groups={"patch": ["a", "b", "c"]},
        initial={"W": {"by": [], "value": people}, "X": 0, "D": {"by": [], "value": 0}},
        parameters={
            "share": {"by": "patch", "values": [1, 0.5, 0]},
            "travel": {"by": ["patch", "patch"], "values": TRAVEL},
        },
        flows={"W -> X": "share * W", "X -> D": "0.25 * X"},
        moves={"patch": {"rates": "travel"}},
        events=[{"at": 2, "move": {"W -> D": "W"}}],
        outputs={"arrived": {"total": "W -> X"}, "rest": {"total": "W -> D"}},
        counts=method,
    )
    rates = np.zeros((5, 5))
    rates[0, 1:4], rates[1:4, 1:4], rates[1:4, 4] = [1, 0.5, 0], TRAVEL, 0.25
    leaving = rates.sum(axis=1)
    if method == "exact":
        chain = linalg.expm(2 * (rates - np.diag(leaving)))
    else:
        stays = np.exp(-0.5 * leaving)
        step = np.diag(stays) + rates * ((1 - stays) / leaving.clip(1e-9))[:, None]
        chain = np.linalg.matrix_power(step, 4)
    run = jaxepi.simulate(model, [0, 2], key=KEY, paths=2000, dt=0.5, dtype=dtype)
    found, chances = np.asarray(run["X"])[:, -1], chain[0, 1:4]
    # Float32 knows a chance to 1e-7, which shows in so many people.
    error = np.sqrt(people * chances * (1 - chances) / 2000) + 1e-7 * people * chances
    assert np.all(np.abs(found.mean(axis=0) - people * chances) < 4.5 * error)
    deviations = found - found.mean(axis=0)
    assert_mean(deviations[:, 0] * deviations[:, 1], -people * chances[0] * chances[1])
    assert_mean(deviations**2, people * chances * (1 - chances))
    assert np.all(run["W"][:, -1] == 0)
    assert np.all(run["W"] + run.total("X") + run["D"] == people)
    assert np.all(run["arrived"] + run["rest"] == people)


@pytest.mark.long
def test_gamma_noise_and_a_walk_give_the_mean_and_its_gradient():
    """Given the noise, each person stays with the chance exp(−g G − the sum of w over steps)."""
    model = jaxepi.Model(
        initial={"I": "I0"},
        flows={"I ->": "(g + w) * I"},
        parameters={"g": 1, "s": 0.8, "w": 0.5, "I0": 8},
        noise={"g": {"gamma": "s"}, "w": {"walk": 1}},
        counts="binomial",
    )

    def run(**values):
        return jaxepi.simulate(model.replace(**values), [0, 1], key=KEY, paths=PATHS, dt=0.5)

    def pairs(s):
        return run(s=s).contributions(lambda run: (run["I"] * (run["I"] - 1))[:, -1])

    def expected(s):
        walked = stats.norm(0, 0.5**0.5).expect(lambda x: np.exp(-0.5 * np.exp(x)), lb=-9, ub=9)
        return 56 * (1 + 2 * s**2) ** (-1 / s**2) * np.exp(-0.5) * walked

    values, slopes = jax.jvp(pairs, (0.8,), (1.0,))
    assert_mean(values, expected(0.8))
    assert_mean(slopes, (expected(0.8001) - expected(0.7999)) / 0.0002)
    with pytest.raises(jaxepi.InputError, match=r"\[initial\] I is a whole number"):
        jax.make_jaxpr(jax.grad(lambda i: run(I0=i).mean("I")[-1]))(8.0)


@pytest.mark.long
def test_the_exact_method_has_the_gradient_of_the_mean_and_no_other():
    model = jaxepi.Model(
        initial={"I": 8}, flows={"-> I": "b", "I ->": "I"}, parameters={"b": 3}, counts="exact"
    )

    def run(b):
        return jaxepi.simulate(model.replace(b=b), [0, 1], key=KEY, paths=PATHS, dt=1)

    slopes = jax.jit(jax.jacfwd(lambda b: run(b).contributions("I")[:, -1]))
    assert_mean(slopes(3.0), 1 - np.exp(-1))
    assert np.isnan(slopes(0.0)).all()  # Nobody is born, so no path knows what would follow.
    with pytest.raises(jaxepi.InputError, match="only a mean"):
        jax.make_jaxpr(jax.grad(lambda b: run(b)["I"].mean()))(1.0)
