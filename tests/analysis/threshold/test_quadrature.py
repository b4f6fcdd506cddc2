import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxepi
from jaxepi import AccuracyWarning, InputError, Model, threshold


def model_of(force="beta * S / (1 + m * S)", drift=("A", "mu * S"), switching=False):
    values = {"A": [2, 8], "mu": [1, 0.5], "sigma": [0.5, 1], "beta": [3, 1], "m": [0.5, 0.1]}
    return Model(
        initial={"S": 1, "I": 0.1},
        infected=["I"],
        parameters={n: v if switching else v[0] for n, v in values.items()} | {"q": 0.5},
        flows={
            "-> S": drift[0],
            "S ->": drift[1],
            "S -> I": f"{force} * I",
            "I ->": "(mu + 2) * I",
        },
        noise={"S": "sigma", "I": 0.5},
        switching={"rates": [[0, "q"], [1.5, 0]]} if switching else None,
    )


def mean_over(law, function, kink=None):
    """By adaptive quadrature over the quantiles."""
    points = None if kink is None else [law.cdf(kink)]
    return integrate.quad(lambda u: function(law.ppf(u)), 0, 1, points=points, epsabs=1e-9)[0]


@pytest.mark.parametrize(
    ("name", "expected", "digits"),
    [
        ("sirs-fig5", 14.59182, 5),
        ("siqrs-fig5", 15.59182, 5),
        ("sirs-fig6", -0.518263, 6),
        ("siqrs-fig6", 0.481737, 6),
    ],
)
def test_saturating_examples_have_their_reference_values(name, expected, digits):
    found = threshold(jaxepi.load(name).model)
    assert (found.method, found.converged) == ("quadrature", True)
    assert found.value == pytest.approx(expected, abs=0.5 * 10**-digits)


def test_holling_under_switching_has_its_reference_value():
    found = threshold(model_of(switching=True))
    assert (found.method, found.value) == ("quadrature", pytest.approx(0.47045, abs=1e-5))


@pytest.mark.parametrize("variance", [0, 1e-8, 0.01, 2, 10])
def test_one_regime_reaches_1e_6_for_any_noise_and_population(variance):
    def force(share):
        return 3 * share / (1 + 0.5 * share)

    law = stats.invgamma(1 + 2 / variance, scale=2 / variance) if variance > 1e-8 else None
    expected = (mean_over(law, force) if law else force(1)) - 3.125
    for size in (1, 1e8):
        model = model_of().replace(A=size, beta=3 / size, m=0.5 / size, sigma=variance**0.5)
        assert threshold(model, method="quadrature").value == pytest.approx(expected, abs=1e-6)
        linear = threshold(model.replace(m=0), method="quadrature")
        assert linear.value == pytest.approx(3 - 3.125, abs=1e-6)


@pytest.mark.parametrize("size", [1, 1e8])
@pytest.mark.parametrize("sigma", [(0, 0), (0, 1), (0.01, 0.03), (10**0.5, 5**0.5)])
@pytest.mark.parametrize("q", [0, 0.01, 300])
def test_switching_reaches_1e_4_where_the_exact_method_applies_too(size, sigma, q):
    values = {"A": size * np.array([2, 8]), "beta": np.array([3, 1]) / size, "sigma": sigma, "q": q}
    found = threshold(model_of(switching=True).replace(m=0, **values), method="quadrature")
    expected = threshold(model_of("beta * S", switching=True).replace(**values))
    assert found.value == pytest.approx(float(expected.value), abs=1e-4)


@pytest.mark.parametrize("q", [0.05, 0.5, 20])
def test_switching_without_noise_follows_its_beta_law(q):
    # Between the equilibria 2 and 8, with mu = 1, S is beta-distributed in either regime.
    laws = stats.beta(q, 2.5, loc=2, scale=6), stats.beta(q + 1, 1.5, loc=2, scale=6)
    means = (
        mean_over(laws[0], lambda s: 3 * s / (1 + s / 2)),
        mean_over(laws[1], lambda s: s / (1 + s / 10)),
    )
    found = threshold(model_of(switching=True).replace(sigma=0, mu=1, q=q))
    assert found.value == pytest.approx(np.average(means, weights=[1.5, q]) - 3.125, abs=1e-5)


@pytest.mark.long
def test_a_kink_refines_the_grid_and_a_jump_warns():
    law, values = stats.invgamma(3, scale=40), {"A": 20, "sigma": 1}
    found = threshold(model_of("beta * min(S, 30)").replace(**values))
    assert found.value == pytest.approx(
        3 * mean_over(law, lambda s: min(s, 30), 30) - 3.125, abs=1e-6
    )
    with pytest.warns(AccuracyWarning, match="quadrature reached"):
        found = threshold(model_of("beta * (S > 30)").replace(**values), tolerance=1e-9)
    assert found.value == pytest.approx(3 * law.sf(30) - 3.125, abs=1e-5)


def test_logistic_births_follow_their_gamma_law_or_die_out():
    model = model_of(drift=("A * S", "mu * S**2"))
    expected = mean_over(stats.gamma(15, scale=0.125), lambda s: 3 * s / (1 + s / 2)) - 3.125
    assert threshold(model).value == pytest.approx(expected, abs=1e-6)
    assert threshold(model.replace(sigma=3)).value == pytest.approx(-3.125, abs=1e-6)


@pytest.mark.parametrize("sigma", [1.9, 1.98, 1.999, 2.01])
def test_a_population_near_extinction_keeps_the_mass_below_the_grid(sigma):
    model = model_of(drift=("A * S", "mu * S**2")).replace(m=0, sigma=sigma)
    found = threshold(model, method="quadrature")
    assert found.value == pytest.approx(3 * max(2 - sigma**2 / 2, 0) - 3.125, abs=1e-6)


@pytest.mark.long
def test_under_switching_that_mass_counts_as_error():
    model = model_of(drift=("A * S", "mu * S**2"), switching=True)
    model = model.replace(A=[1, 5], mu=[1, 1], beta=[3, 3], m=[0, 0])  # A is 2 on average.
    with pytest.warns(AccuracyWarning, match="close to dying out"):
        found = threshold(model.replace(sigma=[1.96, 1.96]))
    assert found.value == pytest.approx(3 * (2 - 1.96**2 / 2) - 3.125, abs=2 * float(found.stderr))
    assert threshold(model.replace(sigma=[2.01, 2.01])).value == pytest.approx(-3.125)


def test_a_closed_population_stays_where_its_noise_is_zero():
    model = model_of(drift=("0 * A", "0 * mu"))
    swept = jaxepi.sweep(model, {"sigma": [0, 0.1]})
    np.testing.assert_allclose(swept.value, [3 * 1.1 / 1.55 - 3.125, -3.125])


def test_a_population_that_grows_for_ever_has_no_law():
    with pytest.raises(InputError, match="grows without bound"):
        threshold(model_of(drift=("A * S", "mu * S**2")).replace(mu=0))


@pytest.mark.parametrize("switching", [False, True])
@pytest.mark.long
def test_the_gradient_matches_differences_and_is_flat_at_zero_noise(switching):
    model = model_of(switching=switching)
    for name, slope in threshold(model).gradient.items():
        value = model.parameters[name]
        up, down = (threshold(model.replace(**{name: value + s})).value for s in (1e-4, -1e-4))
        assert slope.sum() == pytest.approx(float(up - down) / 2e-4, rel=1e-3)
    quiet = threshold(model.replace(sigma=0 * model.parameters["sigma"]), method="quadrature")
    assert np.all(quiet.gradient["sigma"] == 0)
    if not switching:
        assert quiet.gradient["A"] == pytest.approx(3 / (1 + 0.5 * 2) ** 2, abs=1e-6)
    assert all(np.isfinite(slope).all() for slope in quiet.gradient.values())


@pytest.mark.parametrize(("switching", "expected"), [(False, -0.518263), (True, 0.47045)])
@pytest.mark.long
def test_float32_works_under_vmap(switching, expected):
    with jax.enable_x64(False):
        model = model_of(switching=True) if switching else jaxepi.load("sirs-fig6").model
        models = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), model)
        found = jax.jit(jax.vmap(threshold))(models)
    assert np.all(found.converged)
    np.testing.assert_allclose(found.value, expected, atol=2e-4)
