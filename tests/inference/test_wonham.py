import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, linalg, stats

import jaxepi
from jaxepi.inference.signal import forward_backward

RATES = np.array([[0, 0.7, 0.1], [0.4, 0, 0.9], [1.3, 0, 0]])
LEVELS = np.array([-1.0, 0.5, 3.0])
TIMES = np.array([2.0, 2.1, 2.45, 2.5, 2.9, 3.0, 3.2])
Y = np.array([5.0, 5.2, 6.1, 6.0, 5.1, 5.3, 6.2])
MODEL = jaxepi.Model(
    initial={"I": 1},
    flows={},
    parameters={"g": LEVELS, "s": 0.8, "speed": 1, "back": 1.3},
    switching={
        "rates": [
            [0, "0.7 * speed", "0.1 * speed"],
            ["0.4 * speed", 0, "0.9 * speed"],
            ["back * speed", 0, 0],
        ]
    },
    hidden={"signal": "g", "scale": "s"},
)


def generator(rates):
    return rates - np.diag(rates.sum(axis=1))


def enumerated(times, y, rates=RATES, levels=LEVELS, scale=0.8):
    """Smoothed beliefs and the log-likelihood, summed over every sequence of regimes."""
    q = generator(rates)
    paths = np.array(list(itertools.product(range(3), repeat=len(times))))
    weight = np.abs(linalg.null_space(q.T)[:, 0])
    weight = (weight / weight.sum())[paths[:, 0]]
    for n, step in enumerate(np.diff(times)):
        weight *= linalg.expm(q * step)[paths[:, n], paths[:, n + 1]]
    for first, last in itertools.pairwise(np.flatnonzero(~np.isnan(y))):
        step = times[last] - times[first]
        law = stats.norm(levels[paths[:, last]] * step, scale * step**0.5)
        weight *= law.pdf(y[last] - y[first])
    marginals = np.array([np.bincount(column, weight) for column in paths.T])
    return marginals / weight.sum(), np.log(weight.sum())


def drawn(rng, times, paths, rates, levels, scale):
    """Regimes and signals at `times`, from exact jump times and without jaxepi."""
    regimes, signals = [], []
    leaving = rates.sum(axis=1)
    law = np.abs(linalg.null_space(generator(rates).T)[:, 0])
    for _ in range(paths):
        states, jumps = [rng.choice(3, p=law / law.sum())], [times[0]]
        while jumps[-1] <= times[-1]:
            jumps.append(jumps[-1] + rng.exponential(1 / leaving[states[-1]]))
            states.append(rng.choice(3, p=rates[states[-1]] / leaving[states[-1]]))
        area = np.concatenate([[0], np.cumsum(levels[states[:-1]] * np.diff(jumps))])
        noise = np.cumsum(rng.normal(size=len(times)) * np.diff(times, prepend=times[0]) ** 0.5)
        regimes.append(np.array(states)[np.searchsorted(jumps, times, "right") - 1])
        signals.append(np.interp(times, jumps, area) + scale * noise)
    return np.array(regimes), np.array(signals)


def miscalibration(belief, regimes, centre):
    """Of the beliefs near `centre`: how much more often they are right than they say, in errors."""
    near = np.abs(belief - centre) < 0.05
    excess = (((regimes[..., None] == np.arange(3)) - belief) * near).sum(axis=(1, 2))
    assert near.sum() > 500
    return excess.mean() / stats.sem(excess)


@pytest.mark.parametrize("missing", [[], [2, 3], [0, 1, 4], [5, 6], [0, 1, 2, 3, 4, 5, 6]])
def test_beliefs_and_likelihood_equal_brute_force_enumeration(missing):
    y = Y.copy()
    y[missing] = np.nan
    found = jaxepi.filter_signal(MODEL, TIMES, y)
    smoothed, loglik = enumerated(TIMES, y)
    belief = [enumerated(TIMES[:n], y[:n])[0][-1] for n in range(1, len(y) + 1)]
    np.testing.assert_allclose(found.belief, belief, rtol=1e-10)
    np.testing.assert_allclose(found.smoothed, smoothed, rtol=1e-10)
    np.testing.assert_allclose(found.loglik, loglik, atol=1e-10)
    np.testing.assert_allclose(jaxepi.wonham(MODEL, TIMES, y), belief, rtol=1e-10)


@pytest.mark.slow
def test_the_gradient_of_the_likelihood_equals_differences_of_the_enumeration():
    y = np.where(np.arange(7) == 3, np.nan, Y)
    gradient = jax.grad(lambda m: jaxepi.filter_signal(m, TIMES, y).loglik)(MODEL).parameters

    def slope(name, value, direction):
        ahead, behind = (
            enumerated(TIMES, y, **{name: value + h * direction})[1] for h in (1e-6, -1e-6)
        )
        return pytest.approx((ahead - behind) / 2e-6, rel=1e-6)

    assert gradient["speed"] == slope("rates", RATES, RATES)
    assert gradient["back"] == slope("rates", RATES, RATES == 1.3)
    assert gradient["s"] == slope("scale", 0.8, 1)
    for k in range(3):
        assert gradient["g"][k] == slope("levels", LEVELS, np.eye(3)[k])


@pytest.mark.long
def test_beliefs_of_80_percent_are_right_80_percent_of_the_time():
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.uniform(0.002, 0.02, 1500))
    regimes, y = drawn(rng, times, 200, RATES, LEVELS, 0.8)
    found = jax.vmap(lambda y: jaxepi.filter_signal(MODEL, times, y))(y)
    for belief, centre in itertools.product([found.belief, found.smoothed], [0.2, 0.5, 0.8]):
        assert abs(miscalibration(np.asarray(belief), regimes, centre)) < 3.5
    assert abs(found.residual.mean() - 1) < 0.01
    # The same check sees a filter that trusts the signal too much.
    rash = jax.vmap(lambda y: jaxepi.filter_signal(MODEL.replace(s=0.55), times, y))(y)
    assert miscalibration(np.asarray(rash.belief), regimes, 0.8) < -5


@pytest.mark.long
def test_a_sparse_signal_is_flagged_and_the_averaged_method_is_nearly_calibrated():
    times = 3.0 * np.arange(50)
    regimes, y = drawn(np.random.default_rng(1), times, 400, RATES, LEVELS, 0.8)
    with pytest.warns(jaxepi.AccuracyWarning, match="too sure. Use the method 'averaged'"):
        held = jaxepi.filter_signal(MODEL, times, y[0])
    found = jax.vmap(lambda y: jaxepi.filter_signal(MODEL, times, y, method="averaged"))(y)
    right = regimes[..., None] == np.arange(3)
    for belief, centre in itertools.product([found.belief, found.smoothed], [0.1, 0.3, 0.5]):
        excess = (right - np.asarray(belief))[np.abs(belief - centre) < 0.05]
        # Its normal law is an approximation, which the manual puts at 2 points.
        assert abs(excess.mean()) < 0.02 + 3 * stats.sem(excess)
    assert found.loglik[0] > held.loglik + 10


def test_the_averaged_method_has_the_exact_mean_and_variance_of_an_increment():
    q, length = generator(RATES), 1.7
    law = np.asarray(MODEL.stationary())
    centred = LEVELS - law @ LEVELS
    covariance = lambda u: (length - u) * (law * centred) @ linalg.expm(q * u) @ centred  # noqa: E731
    variance = 2 * integrate.quad(covariance, 0, length)[0] + 0.8**2 * length
    grid = np.linspace(-20, 20, 401)
    found = jax.vmap(
        lambda y: jaxepi.filter_signal(MODEL, [0, length], jnp.array([0, y]), method="averaged")
    )(grid)
    mass = np.exp(found.loglik) * 0.1
    moments = [mass.sum(), mass @ grid, mass @ (grid - mass @ grid) ** 2]
    np.testing.assert_allclose(moments, [1, length * law @ LEVELS, variance], rtol=1e-8)


@settings(max_examples=60)
@given(
    step=st.floats(-12, 14),
    strength=st.floats(-10, 200),
    size=st.floats(-10, 200),
    back=st.sampled_from([0, 1e-12, 1, 1e9]),
)
def test_beliefs_stay_in_the_simplex_for_any_step_and_strength(step, strength, size, back):
    model = MODEL.replace(g=LEVELS * 10**strength, back=back)
    belief = np.asarray(jaxepi.wonham(model, TIMES * 10**step, Y * 10**size))
    assert belief.min() >= 0
    np.testing.assert_allclose(belief.sum(axis=1), 1, rtol=1e-12)


def test_an_outlier_cannot_bring_back_a_regime_that_was_left_for_good():
    belief = jaxepi.wonham(MODEL.replace(back=0), TIMES, -1e6 * TIMES)
    np.testing.assert_array_equal(belief, np.tile([0, 0, 1], (7, 1)))


def test_the_scale_argument_replaces_that_of_the_model():
    np.testing.assert_allclose(
        jaxepi.wonham(MODEL, TIMES, Y, scale=2)[-1], enumerated(TIMES, Y, scale=2)[0][-1]
    )


def test_a_single_time_gives_the_declared_start():
    model = jaxepi.Model(**MODEL.to_tables() | {"switching": {"rates": RATES, "start": 2}})
    found = jaxepi.filter_signal(model, [4], [1])
    assert found.belief.tolist() == found.smoothed.tolist() == [[0, 0, 1]]
    assert found.loglik == 0


def test_row_by_row_transitions_equal_stored_ones(monkeypatch):
    times = np.cumsum(np.random.default_rng(2).uniform(0.01, 0.1, 83))
    monkeypatch.setattr(forward_backward, "_TABLE_LIMIT", 0)
    belief = jaxepi.wonham(MODEL, times, np.sin(times))
    expected = enumerated(times[:6], np.sin(times[:6]))[0][-1]
    np.testing.assert_allclose(belief[5], expected, rtol=1e-10)


def test_traced_times_give_the_same_beliefs_and_nan_if_out_of_order():
    y = np.where(np.arange(7) == 3, np.nan, Y)
    traced = jax.jit(jaxepi.filter_signal)
    np.testing.assert_allclose(traced(MODEL, TIMES, y).smoothed, enumerated(TIMES, y)[0])
    assert np.isnan(traced(MODEL, TIMES[::-1], y).belief).all()
    assert np.isnan(traced(MODEL, TIMES[[0, 1, 2, 4, 3, 5, 6]], y).belief).all()


def test_float32_keeps_its_accuracy_at_late_times_and_large_totals():
    with jax.enable_x64(False):
        found = jaxepi.filter_signal(jaxepi.Model(**MODEL.to_tables()), TIMES + 1e8, Y + 1e8)
    assert found.belief.dtype == found.loglik.dtype == jnp.float32
    np.testing.assert_allclose(found.smoothed, enumerated(TIMES, Y)[0], atol=1e-5)


def test_the_filter_lowers_for_cuda():
    loglik = jax.jit(lambda y: jaxepi.filter_signal(MODEL, TIMES, y, method="averaged").loglik)
    assert jax.export.export(loglik, platforms=["cuda"])(Y).platforms == ("cuda",)


def test_increments_in_place_of_the_signal_are_flagged():
    times, increments = np.arange(400) / 100, np.random.default_rng(3).normal(0, 0.08, 400)
    jaxepi.filter_signal(MODEL, times, increments.cumsum())
    with pytest.warns(jaxepi.AccuracyWarning, match="as if the values were increments"):
        jaxepi.filter_signal(MODEL, times, increments)


def test_a_signal_far_noisier_than_its_scale_is_flagged():
    times = np.arange(50) / 100
    with pytest.warns(jaxepi.AccuracyWarning, match="times as noisy .* cumulative"):
        jaxepi.filter_signal(MODEL, times, np.random.default_rng(3).normal(size=50))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": Y[:4]}, "length 4, but there are 7 times"),
        ({"y": np.diff(Y)}, "If these are increments"),
        ({"y": Y[None]}, r"shape \(1, 7\)"),
        ({"y": np.where(Y == 6, np.inf, Y)}, r"y\[3\] is infinite"),
        ({"times": TIMES[[0, 2, 1, 3, 4, 5, 6]]}, r"increasing order, but times\[2\] = 2.1"),
        ({"times": TIMES[[0, 1, 1, 3, 4, 5, 6]]}, "one for each time"),
        ({"times": np.arange(7).astype("datetime64[D]")}, "times must be numbers"),
        ({"model": MODEL.replace(g=2)}, "signal is 2 in every regime"),
        ({"model": jaxepi.assume(MODEL, 0)}, r"no \[hidden\] table"),
        ({"model": MODEL.replace(speed=0)}, "no single stationary law"),
        ({"scale": 0}, "scale must be a positive number"),
        ({"method": "average"}, "Did you mean 'averaged'"),
    ],
)
def test_bad_input_gets_a_clear_message(arguments, message):
    with pytest.raises(jaxepi.InputError, match=message):
        jaxepi.filter_signal(**{"model": MODEL, "times": TIMES, "y": Y} | arguments)
