"""Rt along a run, against formulas for the next-generation number."""

import jax
import numpy as np
import pytest

import jaxepi

TIMES = np.linspace(0, 40, 9)


@pytest.mark.slow
def test_rt_follows_the_regime_a_table_a_window_and_a_switch():
    model = jaxepi.Model(
        initial={"S": 990, "E": 0, "I": "seed", "R": 0},
        infected=["I"],
        flows={
            "S -> E": "beta * contact * S * (I * exp(-I / 500) + 0.2 * E) / (S + E + I + R)",
            "-> E": "travel * visitors",
            "E -> I": "0.5 * E",
            "E -> R": "0.1 * E",
            "I -> R": "0.2 * I",
        },
        parameters={"beta": [0.6, 0.9], "seed": 10, "visitors": 0},
        switching={"rates": [[0, 0.1], [0.1, 0]]},
        tables={
            "contact": {"times": [0, 40], "values": [1, 0.8]},
            "travel": {"times": [0, 40], "values": [1, 2]},
        },
        interventions={
            "closure": {"from": 20, "to": 30, "scale": {"beta": 0.5}},
            "brake": {"start_when": "I > 40", "stop_when": "I < 20", "scale": {"beta": 0.7}},
        },
    )
    for seed in (10, 0):
        run = jaxepi.simulate(model.replace(seed=seed), TIMES, key=jax.random.key(0), paths=3)
        assert run.active("brake").any() == (seed > 0)
        beta = np.array([0.6, 0.9])[run.regime] * (1 - TIMES / 200)
        beta *= np.where((TIMES >= 20) & (TIMES < 30), 0.5, 1) * np.where(
            run.active("brake"), 0.7, 1
        )
        stages = 0.2 / 0.6 + np.exp(-run["I"] / 500) * 0.5 / 0.6 / 0.2
        np.testing.assert_allclose(run.rt, beta * run["S"] / (990 + seed) * stages, rtol=1e-9)


@pytest.mark.parametrize("size", [2, 3])
def test_rt_of_groups_is_a_spectral_radius(size):
    contacts, groups = np.random.default_rng(size).uniform(0.1, 0.4, (size, size)), range(size)
    force = [" + ".join(f"{contacts[a, b]} * I{b}" for b in groups) for a in groups]
    model = jaxepi.Model(
        initial={f"S{a}": 1 - a / 4 for a in groups} | {f"I{a}": 0.01 for a in groups},
        infected=[f"I{a}" for a in groups],
        flows={f"S{a} -> I{a}": f"S{a} * ({force[a]})" for a in groups}
        | {f"I{a} ->": f"{a + 1} * gamma * I{a}" for a in groups},
        parameters={"gamma": 0.1},
    )
    run = jax.vmap(lambda g: jaxepi.simulate(model.replace(gamma=g), TIMES, dt=1))(np.array([0.1]))
    left = np.stack([run[f"S{a}"][0, 0] for a in groups], axis=1)
    matrices = left[:, :, None] * contacts / (0.1 * np.arange(1, size + 1))
    np.testing.assert_allclose(run.rt[0, 0], abs(np.linalg.eigvals(matrices)).max(1), rtol=1e-8)


def test_rt_in_space_is_weighted_by_the_infected_even_when_they_underflow():
    tables = {
        "initial": {"S": 1, "I": "1e-300 * (1 + x)"},
        "flows": {"S -> I": "(1 + x) * S * I", "I ->": "5 * I"},
        "space": {"size": [1], "cells": [4]},
    }
    run = jaxepi.simulate(jaxepi.Model(infected=["I"], **tables), TIMES)
    logs, beta = np.asarray(run.log("I")), 1 + (np.arange(4) + 0.5) / 4
    weights = np.exp(logs - logs.max(-1, keepdims=True))
    assert not run["I"][0, -1].any()
    np.testing.assert_allclose(run.rt, (weights * beta / 5).sum(-1) / weights.sum(-1), rtol=1e-9)


def test_rt_needs_the_infected():
    run = jaxepi.simulate(jaxepi.Model(initial={"I": 1}, flows={"I ->": "I"}), [0, 1])
    with pytest.raises(jaxepi.InputError, match="no Rt"):
        _ = run.rt
