"""Likelihoods of whole people, against the forward algorithm on all states of a small model."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxepi

KEY = jax.random.key(0)
CASES = np.array([[7, 5, 6, 2, 0, 3], [2, 0, 1, 1, 0, 0]])
OBSERVE = {"count": "I ->", "mean": "0.8 * count", "family": "poisson", "start": 0}
DATA = {"time": np.arange(1, 7), "cases": CASES[0]}


def dying(method, people=30, **tables):
    flows, values = {"I ->": "g * I"}, {"g": 0.4}
    return jaxepi.Model(
        initial={"I": people}, flows=flows, parameters=values, counts=method, **tables
    )


def forward(rate, people=30, cases=CASES[0]):
    """Both methods let each person die within a unit of time with the chance 1 − exp(−rate)."""
    left = np.arange(people + 1)
    dead, law = (left[:, None] - left), np.eye(people + 1)[people]
    chain = stats.binom.pmf(dead, left[:, None], -np.expm1(-rate))
    for seen in cases:
        law = law @ (chain * stats.poisson.pmf(seen, 0.8 * dead.clip(0)))
    return np.log(law.sum())


def test_a_filter_refuses_what_its_method_cannot_simulate():
    options = {"observe": OBSERVE, "key": KEY}
    with pytest.raises(jaxepi.InputError, match=r"\[counts\].*\[noise\]"):
        jaxepi.particle_filter(dying("binomial", noise={"I": 0.1}), DATA, **options)
    with pytest.raises(jaxepi.InputError, match=r'the limit is .* Use method = "binomial"'):
        jaxepi.particle_filter(dying("exact", 10**9), DATA, **options, dt=1)


@pytest.mark.slow
def test_the_exact_method_with_groups_has_the_likelihood_of_the_chain():
    people = {"by": "ward", "values": [30, 6]}
    found = jaxepi.particle_filter(
        dying("exact", people, groups={"ward": ["a", "b"]}),
        DATA | {"cases": CASES.T},
        observe=OBSERVE | {"by": "ward"},
        key=KEY,
        dt=1,
    )
    assert found.stderr < 0.05
    assert abs(found.loglik - forward(0.4) - forward(0.4, 6, CASES[1])) < 4 * found.stderr


@pytest.mark.slow
def test_a_binomial_fit_finds_the_maximum():
    best = optimize.minimize_scalar(lambda rate: -forward(rate), bounds=(0.05, 2))
    fitted = jaxepi.fit(
        dying("binomial"), DATA, observe=OBSERVE, estimate=["g"], key=KEY, starts=1, steps=10, dt=1
    )
    found = fitted.estimates["g"]
    assert fitted.converged and abs(found.value - best.x) < 0.2 * found.stderr
    assert abs(fitted.loglik - forward(found.value)) < 4 * fitted.stderr


@pytest.mark.slow
def test_the_gradient_of_a_filter_counts_the_draws():
    def slope(key):
        options = {"observe": OBSERVE, "key": key, "dt": 1}
        return jax.jacfwd(lambda g: jaxepi.log_likelihood(model.replace(g=g), DATA, **options))(0.4)

    model = dying("binomial")
    slopes = np.asarray(jax.lax.map(slope, jax.random.split(KEY, 16)))
    error = slopes.std(ddof=1) / 4
    assert error < 0.5
    assert abs(slopes.mean() - (forward(0.4001) - forward(0.3999)) / 0.0002) < 4 * error
