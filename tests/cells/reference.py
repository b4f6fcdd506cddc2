"""A linear infection under any set of features: as a model, and as paths in plain NumPy.

Each feature adds to the logarithm of I, or is a fixed matrix over groups or cells. These commute,
so the paths of several features together are the product of their own.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from scipy.linalg import expm

import jaxepi

PATHS, STEP, STEPS, FIRST = 6000, 0.02, 500, 200.0
TIMES = STEP * np.arange(STEPS + 1)
MIDDLES = TIMES[1:] - STEP / 2
SHAPE, ONE = (PATHS, STEPS), round(1 / STEP)
CHAIN = {"rates": [[0, 1], [2, 0]], "start": 0}
LAYER = eqx.nn.Linear(1, "scalar", key=jax.random.key(1))


class Part(NamedTuple):
    """Tables of the model, a rate of removal, and what they add to ln I in each step."""

    tables: dict
    removal: str
    gains: Callable = lambda _: 0.0
    matrix: tuple = ((0.0,),)


@functools.cache
def _regimes():
    """In the middle of each step."""
    random, regime, states = np.random.default_rng(0), np.zeros(PATHS, int), []
    for k in range(STEPS):
        leaving = 1 - np.diag(expm(np.array([[-1, 1], [2, -2]]) * (STEP if k else STEP / 2)))
        states.append(regime := regime ^ (random.random(PATHS) < leaving[regime]))
    return np.transpose(states)


def _believed(random):
    signal = 2 * _regimes() * STEP + random.normal(0, STEP**0.5, SHAPE)
    belief, beliefs = np.zeros(PATHS), []
    for seen in signal.T:
        start, odds = belief, np.exp(2 * seen - 2 * STEP)
        belief = belief + STEP / 2 * (1 - 3 * belief)
        belief = belief * odds / (belief * odds + 1 - belief)
        belief = belief + STEP / 2 * (1 - 3 * belief)
        beliefs.append((start**2 + belief**2) / 2)
    return -2 * STEP * np.transpose(beliefs)


def _walked(random):
    logs, kept = [np.zeros(PATHS)], np.exp(-STEP)
    for _ in range(STEPS):
        logs.append(kept * logs[-1] + random.normal(0, 0.8 * ((1 - kept**2) / 2) ** 0.5, PATHS))
    rates = 0.5 * np.exp(np.transpose(logs))
    return -STEP * (rates[:, 1:] + rates[:, :-1]) / 2


def _timed(_):
    staff = np.interp(MIDDLES % 1, [0, 0.2, 1], [0, 1, 0])
    shut, pulses = (MIDDLES % 1 > 0.6) & (MIDDLES % 1 < 0.8), np.arange(1, STEPS + 1) % ONE == 25
    return -STEP * 0.5 * staff * (1 + 2 * shut) + np.log(0.8) * pulses


def _brownian(random):
    return random.normal(-0.18 * STEP, 0.6 * STEP**0.5, SHAPE)


PARTS = {
    "noise on compartments": Part({"noise": {"I": 0.6}}, "0", _brownian),
    "switching": Part({"switching": CHAIN}, "by_regime(0, 1)", lambda _: -STEP * _regimes()),
    "hidden regimes": Part(
        {"switching": CHAIN, "hidden": {"signal": [0, 2]}}, "2 * belief[1]**2", _believed
    ),
    "space": Part(
        {"space": {"size": [1], "cells": [2], "diffusion": 0.1}},
        "2 * x",
        matrix=((-0.9, 0.4), (0.4, -1.9)),
    ),
    "tables, windows and events": Part(
        {
            "parameters": {"care": 0.5},
            "tables": {"staff": {"times": [0, 0.2, 1], "values": [0, 1, 0], "outside": "repeat"}},
            "interventions": {"shut": {"from": 0.6, "to": 0.8, "every": 1, "scale": {"care": 3}}},
            "events": [{"at": 0.5, "every": 1, "move": {"I ->": "0.2 * I"}}],
        },
        "care * staff",
        _timed,
    ),
    "groups": Part(
        {
            "groups": {"g": ["a", "b"]},
            "parameters": {"frail": {"by": "g", "values": [0.2, 1.2]}},
            "moves": {"g": {"rates": {"by": ["g", "g"], "values": [[0, 0.7], [0.3, 0]]}}},
        },
        "frail",
        matrix=((-0.9, 0.3), (0.7, -1.5)),
    ),
    "whole people": Part({"counts": "binomial"}, "0"),
    "white noise on a rate": Part(
        {"parameters": {"w": 0.3}, "noise": {"w": {"white": 0.6}}},
        "w",
        lambda random: _brownian(random) - 0.3 * STEP,
    ),
    "gamma noise on a rate": Part(
        {"parameters": {"k": 0.8}, "noise": {"k": {"gamma": 0.8}}},
        "k",
        lambda random: -0.8 * random.gamma(STEP / 0.64, 0.64, SHAPE),
    ),
    "a rate that walks": Part(
        {"parameters": {"r": 0.5}, "noise": {"r": {"walk": 0.8, "pull": 1}}}, "r", _walked
    ),
    "Lévy jumps": Part(
        {"events": [{"rate": 1, "scale": {"I": 0.6}}]},
        "0",
        lambda random: np.log(0.6) * random.poisson(STEP, SHAPE),
    ),
    "networks": Part(
        {"parameters": {"net": LAYER, "z": 0.7}},
        "exp(net(z))",
        lambda _: -STEP * np.exp(0.7 * float(LAYER.weight[0, 0]) + float(LAYER.bias[0])),
    ),
}


def model_with(names, imports=0.0):
    """Births at the rate 1 and removal at u = 2, and in a unit of time so many `imports` in all."""
    tables, share = {"parameters": {"u": 2, "rho": 1}}, 0.5 if "groups" in names else 1
    for key, table in (item for name in names for item in PARTS[name].tables.items()):
        old = tables.get(key)
        tables[key] = table if old is None else old + table if key == "events" else old | table
    removal = " + ".join(PARTS[name].removal for name in names)
    flows = {"-> I": f"I + {imports * share}", "I ->": f"(u + {removal}) * I"}
    return jaxepi.Model(initial={"I": FIRST * share}, infected=["I"], flows=flows, **tables)


class Reference:
    def __init__(self, names):
        gains = np.full(SHAPE, -STEP)
        for name in names:
            gains = gains + PARTS[name].gains(np.random.default_rng(1 + list(PARTS).index(name)))
        self.logs = np.pad(gains.cumsum(axis=1), ((0, 0), (1, 0)))
        matrix = np.array(max((PARTS[name].matrix for name in names), key=len))
        self.spread = np.array([expm(matrix * t).sum() / len(matrix) for t in TIMES])
        self.leading = np.linalg.eigvals(matrix).real.max()
        # The total on each path, up to t = 1.
        self.totals = FIRST * self.spread[: ONE + 1] * np.exp(self.logs[:, : ONE + 1])
        self.last = self.totals[:, -1]

    @property
    def growths(self):
        return (self.logs[:, -1] - self.logs[:, 3 * ONE]) / 7 + self.leading

    @functools.cached_property
    def survivors(self):
        """On each path, what is left of an import after each time up to 6, over many phases."""
        ends, ages = range(STEPS - ONE + 1, STEPS + 1, 2), np.arange(6 * ONE)
        left = sum(np.exp(self.logs[:, [end]] - self.logs[:, end - ages]) for end in ends)
        return left * self.spread[ages] / len(ends)

    def long_run(self, imports, u=2.0):
        return imports * np.trapezoid(self.survivors * np.exp((2 - u) * TIMES[: 6 * ONE]), dx=STEP)

    def integral(self, u):
        return np.trapezoid(self.totals * np.exp((2 - u) * TIMES[: ONE + 1]), dx=STEP)
