import jax
import numpy as np
import pytest

import jaxepi
from tests.policy.dynamic_programming import least_cost

KEY = jax.random.key(4)
ONE = {"controls": {"u": [0, 2]}, "cost": "4 * I / N + u**2", "key": KEY}


def logistic(people=1.0, **tables):
    return jaxepi.Model(
        initial={"I": 0.2 * people},
        parameters={"u": 0, "N": people},
        flows={"-> I": "1.5 * I", "I ->": "(u + I / N) * I"},
        **{"noise": {"I": 0.6}} | tables,
    )


def cost_on_many_paths(model, cost, until):
    run = jaxepi.simulate(
        model, [0, until], key=jax.random.key(99), paths=2**17, dt=0.02, accumulate=[cost]
    )
    totals = np.asarray(run[f"integral({cost})"][:, -1])
    return totals.mean(), totals.std() / len(totals) ** 0.5


@pytest.fixture(scope="module")
def trained():
    return jaxepi.feedback_policy(logistic(), **ONE, feedback=["I", "t"], until=4)


@pytest.mark.long
def test_one_compartment_costs_what_dynamic_programming_finds(trained):
    optimum = least_cost(
        [np.linspace(-9, 3, 120)],
        [np.log(0.2)],
        lambda y, u, _: [1.5 - u - np.exp(y) - 0.18],
        lambda y, u, _: 4 * np.exp(y) + u**2,
        0.6,
        np.linspace(0, 2, 41),
        until=4,
        steps=80,
    )
    cost, stderr = cost_on_many_paths(trained.model, ONE["cost"], 4)
    assert optimum - 4 * stderr < cost < 1.01 * optimum
    assert abs(trained.cost - cost) < 4 * np.hypot(trained.stderr, stderr)
    assert trained.converged
    assert trained.schedule.loss > 4 * trained.schedule.loss_stderr


@pytest.mark.long
def test_the_simple_rule_costs_what_it_says_and_the_model_is_saved_whole(trained, tmp_path):
    simple = trained.simple
    cost, stderr = cost_on_many_paths(simple.model, ONE["cost"], 4)
    assert simple.stop < simple.start
    assert abs(simple.cost - cost) < 4 * np.hypot(simple.stderr, stderr)
    trained.model.save(tmp_path / "rule.toml")
    models = trained.model, jaxepi.load(tmp_path / "rule.toml").model
    paths = [jaxepi.simulate(own, [0, 4], key=KEY, paths=4, dt=0.1)["I"] for own in models]
    np.testing.assert_allclose(*paths, rtol=1e-12)
    assert trained.plot().axes


@pytest.mark.long
def test_sixty_million_people_train_as_shares_do(trained):
    large = jaxepi.feedback_policy(logistic(6e7), **ONE, feedback=["I", "t"], until=4)
    assert large.cost == pytest.approx(trained.cost, rel=2e-3)


@pytest.mark.long
def test_sir_under_noise_and_switching_costs_what_dynamic_programming_finds():
    beta, rates, cost = (1.0, 2.2), [[0, 0.3], [0.5, 0]], "6 * I + u**2"
    model = jaxepi.Model(
        initial={"S": 0.95, "I": 0.05, "R": 0},
        parameters={"beta": beta, "u": 0},
        flows={"S -> I": "(1 - u) * beta * S * I", "I -> R": "0.5 * I"},
        noise={"I": 0.3},
        switching={"rates": rates, "start": 0},
    )
    optimum = least_cost(
        [np.linspace(-4, 0.3, 22), np.linspace(-9, 1.5, 36)],
        np.log([0.95, 0.05]),
        lambda s, y, u, k: [-(1 - u) * beta[k] * np.exp(y), (1 - u) * beta[k] * np.exp(s) - 0.545],
        lambda s, y, u, _: 6 * np.exp(y) + u**2,
        0.3,
        np.linspace(0, 0.9, 19),
        until=8,
        steps=50,
        generator=[[-0.3, 0.3], [0.5, -0.5]],
    )
    watched = ["S", "I", "t", "regime"]
    best = jaxepi.feedback_policy(
        model, controls={"u": [0, 0.9]}, cost=cost, feedback=watched, until=8, key=KEY
    )
    reached, stderr = cost_on_many_paths(best.model, cost, 8)
    assert optimum - 4 * stderr < reached < 1.01 * optimum


@pytest.mark.long
def test_in_the_long_run_it_beats_the_best_constant_and_keeps_a_budget():
    cost = "4 * I**2 + u**2"
    best = jaxepi.feedback_policy(
        logistic(), **ONE | {"cost": cost}, feedback=["I"], budget={"u": 0.9}
    )
    means = jaxepi.long_run(best.model, expressions=["u", cost], key=jax.random.key(5))
    assert means.mean["u"] < 0.9 * 1.005 + 4 * means.stderr["u"]
    error = np.hypot(best.stderr, means.stderr[cost])
    assert abs(means.mean[cost] - best.cost) < 4 * error
    assert best.schedule is None
    assert best.constant.loss > 4 * best.constant.loss_stderr


@pytest.mark.long
def test_the_command_beats_the_schedule_of_the_example(command):
    flags = "--feedback", "S,I,t", "--save-simple", "simple.toml", "--out", "rule.png"
    result = command("optimize", "sir-schedule", *flags, "--json")
    assert jaxepi.load("simple.toml").model.parameters["start_level"] == result["simple"]["start"]
    assert result["schedule"]["loss"] > 4 * result["schedule"]["loss_stderr"]
    assert result["spent"]["S -> V"] < 3000 * 1.01


@pytest.mark.parametrize(
    ("tables", "options", "cause"),
    [
        ({"noise": {}, "counts": {"method": "binomial"}}, {}, "counts"),
        ({"space": {"size": [1], "cells": [4], "diffusion": {"I": 0.1}}}, {}, "space"),
        ({}, {"feedback": ["u"]}, "cannot respond to itself"),
        ({}, {"feedback": ["N"]}, "never changes"),
        ({}, {"feedback": ["regime"]}, "one regime"),
        ({}, {"feedback": []}, "lists what is watched"),
        ({}, {"feedback": ["t"], "until": None}, "no meaning in the long run"),
        ({}, {"width": 10**6}, "the limit is"),
    ],
)
def test_what_cannot_be_trained_is_refused_at_once(tables, options, cause):
    request = ONE | {"feedback": ["I"], "until": 4} | options
    with pytest.raises(jaxepi.InputError, match=cause):
        jaxepi.feedback_policy(logistic(100, **tables), **request)
