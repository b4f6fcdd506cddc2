"""Noise on parameters, shared sources and scales: their laws, against independent solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import chebyshev
from scipy import integrate, linalg, stats

import jaxepi
from jaxepi.numerics.gamma_process import BOOSTS, gamma_increment

KEY, PATHS = jax.random.key(0), 2**17
BETA, RECOVERY, LEVEL, START = 2.0, 1.0, 0.7, 0.1


def sis(**tables):
    declared = {
        "initial": {"S": 100 * (1 - START), "I": 100 * START},
        "infected": ["I"],
        "flows": {"S -> I": "beta * S * I / 100", "I -> S": "g * I"},
        "parameters": {"beta": BETA, "g": RECOVERY, "s": LEVEL},
    }
    return jaxepi.Model(**declared | tables)


def near(samples, expected, bias=0.0):
    samples = np.asarray(samples)
    return abs(samples.mean() - expected) <= 4 * samples.std() / len(samples) ** 0.5 + bias


def backward_solution(kind, function, level=LEVEL):
    """E function(I(1) / 100), from Kolmogorov's equation on a basis of polynomials."""
    size = 32
    x = (1 + np.cos(np.pi * (np.arange(size) + 0.5) / size)) / 2

    def basis(at, order=0):
        return chebyshev.chebval(2 * at - 1, chebyshev.chebder(np.eye(size), order, 2)).T

    generator = -RECOVERY * x[:, None] * basis(x, 1)
    if kind == "white":
        contacts = (x * (1 - x))[:, None]
        generator += BETA * contacts * basis(x, 1) + (level * contacts) ** 2 / 2 * basis(x, 2)
    else:
        for node, weight in zip(*np.polynomial.laguerre.laggauss(60), strict=True):
            jump = level**2 * node
            after = 1 - (1 - x) * np.exp(-jump * BETA * x)
            generator += weight / jump * (basis(after) - basis(x))
    flow = linalg.expm(np.linalg.solve(basis(x), generator))
    return float(basis(np.array(START)) @ flow @ np.linalg.solve(basis(x), function(x)))


@pytest.mark.parametrize("shape", [0.01, 0.5, 40])
def test_a_gamma_increment_has_the_gamma_law(shape):
    random = np.random.default_rng(0)
    draws = random.normal(size=PATHS), random.exponential(size=(BOOSTS, PATHS))
    sizes = np.asarray(jax.jit(gamma_increment)(jnp.asarray(0.25 * shape), 0.5, *draws))
    edges = stats.gamma.ppf([0.01, 0.1, 0.5, 0.9, 0.99, 0.999, 0.9999], shape, scale=0.25)
    for edge in edges:
        assert near(sizes > edge, stats.gamma.sf(edge, shape, scale=0.25))


@pytest.mark.parametrize("kind", ["white", "gamma"])
def test_noise_on_transmission_has_the_right_law_and_conserves_people_at_any_step(kind):
    model = sis(noise={"beta": {kind: "s"}})

    def shares(model, dt):
        run = jaxepi.simulate(model, [0, 1], key=KEY, paths=PATHS, dt=dt, accumulate=["S -> I"])
        assert np.allclose(run["S"] + run["I"], 100, rtol=1e-12, atol=0)
        assert min(run["S"].min(), run["I"].min()) >= 0
        return np.asarray(run["I"][:, -1]) / 100

    fine = shares(model, 1 / 32)
    for function in (lambda x: x, lambda x: x**2, lambda x: np.exp(-8 * x)):
        assert near(function(fine), backward_solution(kind, function))
    # At first order, the error would fall by a half.
    wanted = backward_solution(kind, lambda x: x)
    long, short = (abs(shares(model, dt).mean() - wanted) for dt in (1.0, 0.5))
    assert short < 0.4 * long
    assert shares(model.replace(s=30.0, beta=50.0), 1.0).min() > 0


@pytest.mark.parametrize("kind", ["white", "gamma"])
@pytest.mark.long
def test_the_gradient_in_the_level_is_that_of_the_law(kind):
    def squares(level):
        model = sis(noise={"beta": {kind: "s"}}).replace(s=level)
        return (jaxepi.simulate(model, [0, 1], key=KEY, paths=2**15, dt=1 / 16)["I"] / 100) ** 2

    above, below = (backward_solution(kind, np.square, LEVEL + h) for h in (1e-4, -1e-4))
    assert near(jax.jvp(squares, (LEVEL,), (1.0,))[1][:, -1], (above - below) / 2e-4)


@pytest.mark.slow
def test_walks_sources_and_scales_have_their_closed_forms():
    model = jaxepi.Model(
        initial={"A": 1, "B": 1, "C": 1, "D": 1, "E": 1, "F": 1, "G": 0},
        flows={"F -> G": "k * F"},
        parameters={"rho": "2 * base", "base": 1.5, "k": 2},
        noise={
            "A": {"sigma": 0.2, "source": "weather"},
            "B": {"sigma": 0.4, "source": "weather"},
            "rho": {"walk": 0.5, "pull": 0.8},
            "k": {"gamma": 0.6},
        },
        interventions={"pause": {"from": 0.3, "to": 1.6, "scale": {"k": 0.25}, "set": {"rho": 7}}},
        events=[
            {"rate": 1.5, "scale": {"C": 0.6}, "spread": 0.3, "compensated": True},
            {"at": 0.7, "every": 1, "scale": {"D": 2}, "spread": 0.1},
            {"at": 1, "scale": {"E": 0.25}},
        ],
    )
    assert jaxepi.Model(**model.to_tables()).declaration == model.declaration
    run = jaxepi.simulate(model, [0, 1, 2], key=KEY, paths=2**14, dt=0.5, accumulate=["F -> G"])
    logs = {name: np.asarray(run.log(name)[:, -1]) for name in run.names}
    assert np.corrcoef(logs["A"], logs["B"])[0, 1] > 1 - 1e-9 and near(logs["B"], -(0.4**2))
    assert np.allclose(run["rho"][:, :2], np.array([3, 7]))
    assert near(logs["rho"], np.log(3))
    assert near((logs["rho"] - np.log(3)) ** 2, 0.25 * -np.expm1(-3.2) / 1.6)
    assert near(np.exp(logs["C"]), 1)
    mean = 3 * (np.log(0.6) - (0.6 * np.exp(0.045) - 1))
    assert near(logs["C"], mean) and near((logs["C"] - mean) ** 2, 3 * (np.log(0.6) ** 2 + 0.09))
    assert near(logs["D"], np.log(4)) and near((logs["D"] - np.log(4)) ** 2, 0.02)
    assert np.allclose(run["E"], np.array([1, 0.25, 0.25]))
    hazard = (0.7 * np.log1p(0.36 * 2) + 1.3 * np.log1p(0.36 * 0.5)) / 0.36
    assert near(np.exp(logs["F"]), np.exp(-hazard))
    assert np.allclose(run["F -> G"], run["G"])


@pytest.mark.long
def test_groups_share_one_noise_unless_it_is_by_group():
    model = sis(
        groups={"patch": ["a", "b"]},
        initial={"S": 90, "I": 10, "X": 1, "W": {"by": [], "value": 0}},
        flows={"S -> I": "beta * S * I / 100", "I -> S": "g * I", "X -> W": "k * X"},
        parameters={"beta": BETA, "g": RECOVERY, "k": 1, "rho": 1},
        noise={
            "beta": {"white": LEVEL, "by": "patch"},
            "k": {"gamma": 0.5},
            "rho": {"walk": 1, "by": "patch"},
        },
    )
    assert jaxepi.Model(**model.to_tables()).declaration == model.declaration
    run = jaxepi.simulate(model, [0, 1], key=KEY, paths=2**13, dt=1 / 16)
    first, second = np.asarray(run["I"][:, -1]).T / 100
    mean = backward_solution("white", lambda x: x)
    assert near(first**2, backward_solution("white", np.square)) and near(first * second, mean**2)
    assert np.array_equal(run["X"][..., 0], run["X"][..., 1])
    assert np.allclose(run.total("X") + run["W"], 2)
    assert near(np.diff(run.log("rho")[:, -1])[:, 0] ** 2, 2)


@pytest.mark.long
def test_white_noise_settles_to_the_stationary_density_of_gray_et_al():
    people, beta, removal, level = 100, 0.5, 45, 0.02
    model = sis(
        flows={"S -> I": "beta * S * I", "I -> S": f"{removal} * I"},
        parameters={"beta": beta},
        noise={"beta": {"white": level}},
    )
    x = np.linspace(1e-3, 60, 60_000)
    variance = (level * x * (people - x)) ** 2
    drift = x * (beta * (people - x) - removal)
    density = np.exp(integrate.cumulative_trapezoid(2 * drift / variance, x, initial=0)) / variance
    below = np.cumsum(density) / density.sum()
    run = jaxepi.simulate(model, [0, 5], key=KEY, paths=2**12, dt=0.002)
    assert stats.kstest(run["I"][:, -1], lambda at: np.interp(at, x, below)).pvalue > 1e-3


@pytest.mark.long
def test_a_walk_is_in_the_state_of_the_particle_filter():
    model = sis(parameters={"beta": 2, "g": 1, "rho": 1}, noise={"rho": {"walk": 0.3, "pull": 0.2}})
    times, seen = np.arange(1.0, 7), np.array([0.2, 0.5, 0.4, 0.9, 0.7, 0.3])
    early, late = np.minimum.outer(times, times), np.maximum.outer(times, times)
    covariance = 0.09 / 0.4 * -np.expm1(-0.4 * early) * np.exp(-0.2 * (late - early))
    exact = stats.multivariate_normal(cov=covariance + 0.04 * np.eye(6)).logpdf(seen)
    observe = {"mean": "log(rho)", "family": "normal", "scale": 0.2, "start": 0}
    data = {"time": times, "cases": seen}
    value = jaxepi.log_likelihood(model, data, observe=observe, key=KEY, particles=2**14, dt=0.5)
    assert abs(value - exact) < 0.1  # One run has a standard deviation of 0.025.


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"noise": {"beta": 0.1}}, "give one of white, gamma and walk"),
        ({"noise": {"beta": {"white": 0.1, "gamma": 0.1}}}, "give one of white, gamma and walk"),
        ({"noise": {"bta": {"white": 0.1}}}, "beta"),
        ({"noise": {"I": {"white": 0.1}}}, "I is a compartment"),
        ({"noise": {"beta": {"gamma": 0.1, "pull": 1}}}, "pull belongs to a walk"),
        ({"noise": {"beta": {"white": -0.1}}}, "0 or more"),
        ({"noise": {"beta": {"walk": 0.1, "pull": -1}}}, "0 or more"),
        ({"noise": {"beta": {"gamma": "I"}}}, "only parameters"),
        ({"noise": {"beta": {"walk": 0.1, "by": "age"}}}, r"\[groups\]"),
        ({"noise": {"I": {"sigma": 0.1, "source": 3}}}, "source must be a name"),
        ({"noise": {"g": {"white": 1}}, "flows": {"I -> S": "I / g"}}, "not linear in g"),
        (
            {"noise": {"g": {"white": 1}, "s": {"gamma": 1}}, "flows": {"I -> S": "g * s * I"}},
            "not linear in g and s",
        ),
        ({"noise": {"s": {"gamma": 1}}, "flows": {"I -> S": "(1 - s) * I"}}, "backwards"),
        ({"noise": {"g": {"walk": 1}}, "events": {"rate": "g", "scale": {"I": 2}}}, r"has \[noise"),
        ({"events": {"rate": 1, "scale": {"beta": 2}}}, r"\[interventions\]"),
        ({"events": {"rate": 1, "scale": {"I": -2}}}, "0 or more"),
        ({"events": {"at": 1, "scale": {"I": 2}, "compensated": True}}, "with a `rate`"),
        ({"events": {"at": 1, "move": {"I ->": 1}, "spread": 1}}, "belong to a `scale`"),
    ],
)
def test_noise_that_cannot_act_is_refused_with_its_cause(tables, words):
    with pytest.raises(jaxepi.InputError, match=words):
        sis(**tables)
