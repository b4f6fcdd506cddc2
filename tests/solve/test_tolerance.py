"""Steps that are chosen by their error, against SciPy at a far smaller one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxepi

TIMES = np.array([0.0, 20, 60, 150, 365])
START = [1e7 - 1, 0, 1, 0]


def seirs(**tables):
    flows = {"S -> E": "beta * S * I / 1e7", "E -> I": "E / 3", "I -> R": "I / 5"}
    initial, flows = dict(zip("SEIR", START, strict=True)), flows | {"R -> S": "R / 200"}
    return jaxepi.Model(initial=initial, parameters={"beta": 0.6}, flows=flows, **tables)


def slope(_, y, beta):
    infected, onset, healed, waned = beta * y[0] * y[2] / 1e7, y[1] / 3, y[2] / 5, y[3] / 200
    return [waned - infected, infected - onset, onset - healed, healed - waned, infected]


def solved(times, beta=0.6, start=(*START, 0), **options):
    span, tight = (times[0], times[-1]), {"rtol": 1e-13, "atol": 1e-12}
    return solve_ivp(slope, span, start, "DOP853", times, args=(beta,), **tight, **options)


@pytest.mark.parametrize("tolerance", [1e-4, 1e-9])
def test_every_compartment_and_count_is_within_the_tolerance(tolerance):
    run = jaxepi.simulate(seirs(), TIMES, tolerance=tolerance, accumulate=["S -> E"])
    values = np.array([run[name][0] for name in (*"SEIR", "S -> E")])
    np.testing.assert_allclose(values, solved(TIMES).y, rtol=5 * tolerance)
    np.testing.assert_allclose(values[:4].sum(axis=0), 1e7, rtol=1e-13)


@pytest.mark.slow
def test_gradients_under_vmap_are_those_of_finite_differences():
    def last(beta):
        return jaxepi.simulate(seirs().replace(beta=beta), [0, 100], tolerance=1e-8)["R"][0, -1]

    betas = np.linspace(0.4, 0.9, 3)
    sides = [[solved([0, 100], beta + h).y[3, -1] for beta in betas] for h in (1e-6, -1e-6)]
    slopes = jax.grad(lambda betas: jax.jit(jax.vmap(last))(betas).sum())(betas)
    np.testing.assert_allclose(slopes, np.subtract(*sides) / 2e-6, rtol=1e-5)


def test_windows_events_and_peaks_keep_the_tolerance():
    model = seirs(
        interventions={"shut": {"from": 30.3, "to": 50.7, "scale": {"beta": 0.5}}},
        events=[{"at": 50.7, "move": {"S -> R": "0.1 * S"}}],
        outputs={"worst": {"peak": "I"}},
    )
    state = solved([30.3, 50.7], 0.3, solved([0, 30.3]).y[:, -1]).y[:, -1]
    state = state + 0.1 * state[0] * np.array([-1, 0, 0, 1, 0])
    rest = solved([50.7, 200], start=state, events=lambda _, y, __: y[1] / 3 - y[2] / 5)
    run = jaxepi.simulate(model, [0, 200], tolerance=1e-7)
    assert float(run["R"][0, -1]) == pytest.approx(rest.y[3, -1], rel=5e-7)
    assert float(run["worst"][0]) == pytest.approx(rest.y_events[0][:, 2].max(), rel=5e-7)


def test_groups_that_move_follow_the_matrix_exponential():
    rates = np.array([[0, 0.3], [0.7, 0]])
    model = jaxepi.Model(
        groups={"place": ["a", "b"]},
        initial={"I": "first"},
        parameters={
            "first": {"by": "place", "values": [5, 0]},
            "travel": {"by": ["place", "place"], "values": rates},
        },
        flows={"I ->": "0.2 * I"},
        moves={"place": {"rates": "travel"}},
    )
    expected = [5, 0] @ expm(3 * (rates - np.diag(rates.sum(axis=1) + 0.2)))
    run = jaxepi.simulate(model, [0, 3], tolerance=1e-8)
    np.testing.assert_allclose(run["I"][0, -1], expected, rtol=5e-8)


def test_a_compartment_that_runs_out_stays_at_zero_and_one_that_fades_keeps_its_logarithm():
    flows = {"X ->": "sqrt(X)", "I ->": "50 * I"}
    model = jaxepi.Model(initial={"X": 1, "I": 1}, infected=["I"], flows=flows)
    run = jaxepi.simulate(model, [0, 1, 3, 40], tolerance=1e-6)
    assert (run["X"] >= 0).all()
    np.testing.assert_allclose(run["X"][0], [1, 0.25, 0, 0], atol=1e-6)
    assert float(run.log("I")[0, -1]) == pytest.approx(-2000, rel=1e-6)


@pytest.mark.slow
def test_the_command_takes_a_tolerance(command):
    found = command("simulate", "sir", "--set", "sigma=0", "--tolerance", 1e-8, "--json")
    assert 0 < found["step_error"] < 5e-8


@pytest.mark.parametrize(
    ("tables", "options", "cause"),
    [
        ({"noise": {"I": 0.1}}, {"key": jax.random.key(0)}, r"\[noise\]"),
        ({"flows": {"I ->": "where(I > 0, 3, 0)"}}, {}, "can empty its source"),
        ({"flows": {"I ->": "where(I > 2, 2, 1) * I"}}, {}, "jumps where"),
        ({"flows": {"I ->": "1e7 * I", "-> I": "1"}}, {}, "very fast"),
        ({"flows": {"I ->": "(0.5 - t) * I"}}, {}, "negative"),
        ({}, {"tolerance": 0}, "relative error from"),
        ({}, {"tolerance": 1e-9, "dtype": jnp.float32}, "float32"),
    ],
)
def test_what_cannot_keep_a_tolerance_is_refused(tables, options, cause):
    model = jaxepi.Model(**{"initial": {"I": 5}, "flows": {"I ->": "I"}} | tables)
    with pytest.raises(jaxepi.InputError, match=cause):
        jaxepi.simulate(model, [0, 1], **{"tolerance": 1e-6} | options)
