"""Fits, long-run means and policies in space, against closed forms and SciPy."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import jaxepi

CELLS, LENGTH, TIMES = 8, 2.0, np.arange(1.0, 9)
X, WIDTH = (np.arange(CELLS) + 0.5) * LENGTH / CELLS, LENGTH / CELLS
WEST = {"column": "west", "mean": "I * (x < 1)", "family": "poisson", "start": 0}
NEW = {"column": "new", "count": "-> I", "mean": "0.5 * count", "family": "poisson"}


def spreading(**tables):
    return jaxepi.Model(
        initial={"I": "40 * (x > 1.5)"},
        infected=["I"],
        parameters={"k": 0.1, "u": 0},
        flows={"-> I": "(1 + x / 4) * I", "I ->": "(u + I / 500) * I"},
        space={"size": [LENGTH], "cells": [CELLS], "diffusion": "k"},
        **tables,
    )


def solved(k, u=0.0, times=TIMES):
    def slope(_, state):
        people = state[:-1]
        spread = k * np.diff(np.pad(people, 1, "edge"), 2) / WIDTH**2
        born = (1 + X / 4) * people
        return [*(spread + born - (u + people / 500) * people), born.sum() * WIDTH]

    return solve_ivp(slope, (0, times[-1]), [*(40 * (X > 1.5)), 0], t_eval=times, rtol=1e-9).y


def means(k):
    state = solved(k)
    return state[:-1][X < 1].sum(axis=0) * WIDTH, 0.5 * np.diff(state[-1], prepend=0)


@pytest.mark.long
def test_a_fit_finds_the_diffusion_from_a_region_and_from_all_new_cases():
    seen = np.random.default_rng(0).poisson(means(0.05))
    best = optimize.minimize_scalar(
        lambda k: -stats.poisson.logpmf(seen, means(k)).sum(), bounds=(0.01, 0.2)
    )
    data = {"time": TIMES, "west": seen[0], "new": seen[1]}
    fitted = jaxepi.fit(spreading(), data, observe=[WEST, NEW], estimate=["k"], starts=1)
    assert fitted.estimates["k"].value == pytest.approx(best.x, rel=1e-3)
    assert fitted.loglik == pytest.approx(-best.fun, abs=0.01)
    assert fitted.filtering.states["I"].shape == (len(TIMES), CELLS)
    assert fitted.plot().axes
    np.testing.assert_allclose(
        jaxepi.forecast(fitted.model, data, observe=[WEST, NEW], estimate=[], ahead=1).quantiles[
            "west"
        ][11, 0],
        solved(best.x, times=[9.0])[:-1][X < 1].sum() * WIDTH,
        rtol=0.01,
    )


@pytest.mark.slow
def test_a_filter_in_space_is_the_kalman_filter_of_the_total():
    model = jaxepi.Model(
        initial={"I": "1 + x"},
        flows={"I ->": "0.2 * I"},
        noise={"I": 0.3},
        space={"size": [LENGTH], "cells": [3], "diffusion": 0.1},
    )
    law = stats.multivariate_normal(
        np.log(4) - 0.245 * TIMES, 0.09 * np.minimum.outer(TIMES, TIMES) + 0.25 * np.eye(8)
    )
    logs = law.rvs(random_state=0)
    observe = {"mean": "I", "family": "lognormal", "scale": 0.5, "start": 0}
    data = {"time": TIMES, "cases": np.exp(logs)}
    found = jaxepi.particle_filter(model, data, observe=observe, key=jax.random.key(0), dt=0.1)
    assert abs(found.loglik - (law.logpdf(logs) - logs.sum())) < 4 * found.stderr


def settled(u):
    return solved(0.1, u, [60.0])[:-1].sum() * WIDTH


@pytest.mark.long
def test_the_long_run_total_and_its_cheapest_policy_are_those_of_the_steady_state():
    means = jaxepi.long_run(spreading())
    assert abs(means.mean["I"] - settled(0)) < 4 * means.stderr["I"] + 1e-6
    best = optimize.minimize_scalar(lambda u: settled(u) + LENGTH * 500 * u**2, bounds=(0, 1))
    policy = jaxepi.optimize(spreading(), controls={"u": [0, 1]}, cost="I + 500 * u**2", starts=2)
    assert float(policy.controls["u"]) == pytest.approx(best.x, abs=0.01)
    assert float(policy.cost) == pytest.approx(best.fun, rel=3e-3)


def test_a_spread_that_differs_over_space_is_refused():
    observe = {"mean": "I", "family": "normal", "scale": "1 + x", "start": 0}
    with pytest.raises(jaxepi.InputError, match="differs over space"):
        jaxepi.log_likelihood(spreading(), {"time": [1], "cases": [1]}, observe=observe)
