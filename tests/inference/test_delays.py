import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxepi
from jaxepi import InputError

TIMES, CASES = np.arange(1.0, 13), np.array([3, 25, 60, 85, 110, 105, 98, 85, 70, 62, 48, 40])
DATA, KEY = {"time": TIMES, "cases": CASES}, jax.random.key(0)
OBSERVE = {"count": "I ->", "family": "poisson", "start": 0, "delay": {"mean": "lag", "sd": "sd"}}


def decay(**tables):
    parameters = {"k": 0.2, "lag": 3.0, "sd": 1.5} | tables.pop("parameters", {})
    return jaxepi.Model(
        initial={"I": 1000}, parameters=parameters, flows={"I ->": "k * I"}, **tables
    )


def reports(k=0.2, lag=3.0, sd=1.5):
    """The expected reports of each day, by quadrature of the convolution."""
    law = stats.gamma((lag / sd) ** 2, scale=sd**2 / lag)

    def by(t):
        return integrate.quad(lambda s: 1000 * k * np.exp(-k * s) * law.cdf(t - s), 0, t)[0]

    return np.diff([0, *map(by, TIMES)])


def reference(**values):
    return stats.poisson(reports(**values)).logpmf(CASES).sum()


@pytest.mark.parametrize("values", [{}, {"lag": 2.0, "sd": 2.5}, {"lag": 1.2, "sd": 0.4}])
def test_the_likelihood_is_that_of_the_convolution(values):
    found = jaxepi.particle_filter(decay().replace(**values), DATA, observe=OBSERVE)
    assert float(found.loglik) == pytest.approx(reference(**values), abs=0.01, rel=1e-4)


@pytest.mark.long
def test_the_gradient_in_the_delay_is_that_of_the_convolution():
    def loglik(values):
        return jaxepi.log_likelihood(decay().replace(**values), DATA, observe=OBSERVE, dt=0.05)

    values = {"k": 0.2, "lag": 2.5, "sd": 1.5}
    for name, slope in jax.grad(loglik)(values).items():
        up, down = (reference(**values | {name: values[name] + h}) for h in (1e-4, -1e-4))
        assert float(slope) == pytest.approx((up - down) / 2e-4, rel=3e-3)


@pytest.mark.long
def test_a_fit_recovers_the_mean_and_spread_of_the_delay():
    data = {"time": TIMES, "cases": reports(lag=4.0, sd=2.0)}
    observe = OBSERVE | {"family": "normal", "scale": 1}
    fitted = jaxepi.fit(decay(), data, observe=observe, estimate=["k", "lag", "sd"], starts=1)
    values = [fitted.estimates[name].value for name in ("k", "lag", "sd")]
    np.testing.assert_allclose(values, [0.2, 4, 2], rtol=2e-3)


@pytest.mark.slow
def test_a_filter_carries_the_reports_that_are_on_their_way():
    model = decay(noise={"I": 1e-6})
    found = jaxepi.particle_filter(model, DATA, observe=OBSERVE, key=KEY, particles=16, dt=1 / 16)
    assert float(found.loglik) == pytest.approx(reference(), abs=0.02)


@pytest.mark.slow
def test_each_group_has_its_own_delayed_reports():
    by_age = {"k": {"by": "age", "values": [0.2, 0.3]}}
    model = decay(groups={"age": ["young", "old"]}, parameters=by_age)
    data = {"time": TIMES, "cases": np.stack([CASES, CASES], axis=1)}
    found = jaxepi.log_likelihood(model, data, observe=OBSERVE | {"by": "age"}, dt=0.05)
    assert float(found) == pytest.approx(reference() + reference(k=0.3), abs=0.05)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"delay": {"mean": -1, "sd": 1}}, "delay"),
        ({"delay": {"mean": 2, "spread": 1}}, "spread"),
        ({"delay": {"mean": "I", "sd": 1}}, "delay"),
        ({"count": None, "mean": "I"}, "count"),
    ],
)
def test_a_delay_that_means_nothing_is_refused(change, cause):
    observe = {key: value for key, value in (OBSERVE | change).items() if value}
    with pytest.raises(InputError, match=cause):
        jaxepi.particle_filter(decay(), DATA, observe=observe)
