import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi
from jaxepi.analysis.alternatives import compare as module
from jaxepi.solve import job as simulation

KEY = jax.random.key(3)


def decay(**tables):
    """I leaves at the rate g, so I(T) = 100 exp(−∫g), times exp(σW − σ²T/2) under noise."""
    parameters = {"g": 0.1, "h": "2 * g", "start": 2.0, "sigma": 0.2} | tables.pop("parameters", {})
    usual = {
        "initial": {"I": 100},
        "flows": {"I ->": "g * I"},
        "outputs": {"left": {"final": "I"}},
    }
    return jaxepi.Model(parameters=parameters, **usual | tables)


CARE = {"care": {"from": "start", "scale": {"g": 3}}}
EARLIER = {"earlier": {"set": {"start": "start - 1"}}, "none": {"without": "care"}}


def test_the_lockdown_agrees_with_scipy_restarted_at_each_date():
    def reference(closing, effect):
        def slope(_, y, beta):
            S, E, I, H, _ = y
            new = beta * S * I / 1e6
            return [-new, new - E / 4, (E - I) / 4, 0.0075 * I - H / 10, 0.02 * H]

        state, peak = [999800, 120, 80, 0, 0], (0, 0)
        for *span, share in [(0, closing, 1), (closing, 99, 1 - effect), (99, 154, 0.42)]:
            grid = np.linspace(*span, 20001)
            path = solve_ivp(slope, span, state, t_eval=grid, args=(0.65 * share,), rtol=1e-9).y
            state, peak = path[:, -1], max(peak, (path[3].max(), grid[path[3].argmax()]))
        return [state[4], *peak]

    model = jaxepi.load("lockdown").model.replace(sigma=0)
    comparison = jaxepi.compare(model, ["2020-02-23", "2020-07-26"], dt=0.02)
    wanted = np.array([reference(*case) for case in [(29, 0.72), (29, 0), (22, 0.72), (36, 0.72)]])
    table = comparison.to_pandas()
    np.testing.assert_allclose(table["mean"], wanted.ravel(), rtol=5e-4)
    np.testing.assert_allclose(table["difference"], (wanted - wanted[0]).ravel(), rtol=2e-3)
    assert table["date"][2] == datetime.date(2020, 2, 23) + datetime.timedelta(int(wanted[0, 2]))
    assert not table["stderr"].any()
    assert "q5" not in table
    averted, days = (wanted[0] - wanted[2])[::2]
    assert f"  deaths averted: {averted:.0f}\n" in repr(comparison)
    assert comparison.describe("a week earlier", "peak_day") == f"peak_day: {days:.1f} days earlier"
    assert "of paths" not in repr(comparison)


def test_every_kind_of_alternative_runs_in_one_program(monkeypatch):
    traces, block = [], simulation._block
    monkeypatch.setattr(simulation, "_block", lambda *given: traces.append(1) or block(*given))
    # By alternative, what it changes and the integral of the rate of leaving.
    cases = {
        "number": ({"set": {"g": 0.2}}, 0.2 * 8 + 0.04),
        "date": ({"set": {"start": "2020-01-02"}}, 0.1 * 10 + 0.04),
        "relative": ({"set": {"g": "g / 2"}}, 0.05 * 8 + 0.04),
        "by regime": ({"set": {"g": [9, 0.3]}}, 0.3 * 8 + 0.04),
        "formula": ({"set": {"g": "0.01 * t"}}, 0.01 * (2 + 3 * 6) + 0.04),
        "reversed": ({"set": {"h": 0.3, "g": "h / 2"}}, 0.15 * 8 + 0.04),
        "table": ({"set": {"extra": [0, 0.1]}}, 0.8 + 0.2),
        "doubled table": ({"set": {"extra": "2 * extra"}}, 0.8 + 0.08),
        "own and other": ({"set": {"g": "g + sigma"}}, 0.3 * 8 + 0.04),
        "no care": ({"without": ["care"]}, 0.4 + 0.04),
        "no cull": ({"without": ["cull"]}, 0.84 - np.log(2)),
    }
    model = decay(
        calendar={"start": "2020-01-01"},
        flows={"I ->": "(g + extra) * I"},
        switching={"rates": [[0, 0], [0, 0]], "start": 1},
        tables={"extra": {"times": [0, 4], "values": [0.01, 0.01]}},
        interventions=CARE,
        events=[{"name": "cull", "at": 3, "move": {"I ->": "I / 2"}}],
        alternatives={name: change for name, (change, _) in cases.items()},
    )
    comparison = jaxepi.compare(model, [0, 4], key=KEY, paths=1, dt=0.002)
    assert len(traces) == 1
    for name, (_, integral) in (cases | {"baseline": (None, 0.84)}).items():
        assert comparison[name, "left"].mean == pytest.approx(50 * np.exp(-integral), rel=1e-5)


def test_alternatives_share_their_noise_in_any_number_of_batches(monkeypatch):
    model = decay(noise={"I": "sigma"}, interventions=CARE)
    options = {"key": KEY, "paths": 599, "dt": 0.02}
    whole = jaxepi.simulate(model, [0, 1, 4], **options)
    monkeypatch.setattr(module, "_BATCH_BYTES", 1)
    comparison = jaxepi.compare(model, [0, 1, 4], **options)
    contrast, left = comparison["without care", "left"], np.asarray(whole["left"])
    np.testing.assert_allclose(contrast.baseline, left, rtol=1e-10)
    gained = left * np.expm1(0.4)
    np.testing.assert_allclose(contrast.differences, gained, rtol=1e-4)
    assert contrast.difference_stderr == pytest.approx(gained.std(ddof=1) / 599**0.5, rel=1e-4)
    np.testing.assert_allclose(contrast.difference_range, np.quantile(gained, [0.05, 0.95]), 1e-4)
    curve = comparison.curve("baseline", "I")
    np.testing.assert_allclose(curve.mean, whole.mean("I"), rtol=1e-10)
    # The share below a quantile has a standard error of √(0.05 · 0.95 / 599) = 0.009.
    assert np.mean(left < curve.upper[-1]) == pytest.approx(0.95, abs=0.027)
    low, high = (f"{end:.3g}" for end in contrast.difference_range)
    assert comparison.describe("without care", "left") == (
        f"left: {gained.mean():.3g} higher (90 % of paths: {low} to {high} higher)"
    )


def test_the_step_suits_the_fastest_alternative_and_noise_in_any_counts():
    model = decay(parameters={"sigma": 0}, noise={"I": "sigma"})
    others = {"fast": {"set": {"g": 10}}, "noisy": {"set": {"sigma": 0.1}}}
    with pytest.raises(jaxepi.InputError, match=r'"noisy": .* needs a key'):
        jaxepi.compare(model, [0, 4], alternatives=others)
    comparison = jaxepi.compare(model, [0, 4], key=KEY, alternatives=others)
    assert (comparison.paths, float(comparison.dt)) == (1000, pytest.approx(0.01))
    # Noise changes no mean, and the words must not claim that it does.
    words = comparison.describe("noisy", "left")
    assert " lower to " in words
    assert words.endswith(" higher; too few paths to tell the direction)")


@pytest.mark.long
def test_a_difference_has_its_derivative_in_a_date_under_jit_and_vmap():
    outputs = {"left": {"final": "I"}, "when": {"peak_time": "I"}}
    model = decay(interventions=CARE, alternatives=EARLIER, noise={"I": "sigma"}, outputs=outputs)

    def gained(start, output="left"):
        own = model.replace(start=start, sigma=0)
        return jaxepi.compare(own, [0, 4], key=KEY, paths=2)["earlier", output].difference

    starts = jnp.array([1.5, 2.5])
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(gained)))(starts)
    exact = 100 * np.exp(-1.2 + 0.2 * starts) * np.expm1(-0.2)
    np.testing.assert_allclose(value, exact, rtol=1e-4)
    np.testing.assert_allclose(slope, 0.2 * exact, rtol=1e-3)
    with pytest.raises(jaxepi.InputError, match="time of a peak"):
        jax.eval_shape(jax.grad(lambda start: gained(start, "when")), 2.0)


@pytest.mark.long
def test_the_derivative_in_the_rate_of_random_events_counts_their_number():
    cull = {"name": "cull", "rate": "nu", "move": {"I ->": "I / 2"}}
    model = decay(parameters={"nu": 0.5, "g": 0}, events=[cull])

    def gained(nu, key):
        comparison = jaxepi.compare(model.replace(nu=nu), [0, 2], key=key, paths=500, dt=0.5)
        return comparison["without cull", "left"].difference

    both = jax.jit(jax.vmap(jax.value_and_grad(gained), (None, 0)))(0.5, jax.random.split(KEY, 16))
    for estimates, exact in zip(
        np.array(both), (100 * -np.expm1(-0.5), 100 * np.exp(-0.5)), strict=True
    ):
        assert estimates.mean() == pytest.approx(exact, abs=4 * estimates.std(ddof=1) / 4)


def test_an_intervention_that_the_state_switches_can_be_left_out():
    brake = {"brake": {"start_when": "I < 50", "set": {"g": 0}}}
    comparison = jaxepi.compare(decay(interventions=brake), [0, 5, 10], dt=0.01)
    assert comparison["baseline", "left"].mean == pytest.approx(50, rel=1e-4)
    assert comparison["without brake", "left"].mean == pytest.approx(100 / np.e, rel=1e-4)
    assert comparison.active("baseline")["brake"].tolist() == [0, 0, 1]
    assert comparison.active("without brake")["brake"].tolist() == [0, 0, 0]


@pytest.mark.parametrize("name", ["hidden-6.1", "spatial-sis", "sisv-regimes"])
@pytest.mark.long
def test_each_alternative_is_the_run_of_its_own_model(name):
    model = jaxepi.load(name).model
    model = jaxepi.filtered(model) if model.declaration.hidden else model
    rate = next(n for n in model.parameters if n in model.flows[-1].rate.names)
    formula = f"0.3 + 0.1 * {'x' if model.grid else 't'}"
    options = {"key": KEY, "paths": 4, "dt": 0.02}
    others = {"other": {"set": {rate: formula}}}
    comparison = jaxepi.compare(model, [0, 0.5, 1], alternatives=others, **options)
    run = jaxepi.simulate(model.replace(**{rate: formula}), [0, 0.5, 1], **options)
    infected = sum(run.total(own) for own in model.infected).mean(axis=0)
    curve = comparison.curve("other", comparison.curves[0])
    np.testing.assert_allclose(curve.mean, infected, rtol=1e-8)
    assert list(comparison.outputs)[-2:] == ["peak_infected", "peak_time"]
    comparison.plot().draw_without_rendering()


def test_what_is_left_out_cannot_clash_and_an_event_may_be_at_a_formula():
    windows = {
        "first": {"from": 0, "to": 2, "set": {"g": 1}},
        "second": {"from": "start", "set": {"g": 0}},
    }
    model = decay(interventions=windows)
    moved = {"set": {"start": 1}}
    with pytest.raises(jaxepi.InputError, match=r"\"moved\": .* both set 'g'"):
        jaxepi.compare(model, [0, 4], alternatives={"moved": moved})
    others = {"moved": moved | {"without": "first"}}
    comparison = jaxepi.compare(model, [0, 4], dt=0.01, alternatives=others)
    assert comparison["moved", "left"].mean == pytest.approx(100 * np.exp(-0.1), rel=1e-5)

    pulses = decay(events=[{"at": "start", "every": "start", "move": {"I ->": "I / 2"}}])
    others = {"often": {"set": {"start": "start / 2 + sigma - 0.2"}}}
    comparison = jaxepi.compare(pulses, [0, 4.5], dt=0.01, alternatives=others)
    assert comparison["often", "left"].mean == pytest.approx(100 * np.exp(-0.45) / 16, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, r"nothing to compare with. Add \[alternatives\]"),
        ({"alternatives": {"a": {"set": {"g": -1}}}}, '"a": .*negative'),
        ({"alternatives": {"a": {"set": {"gg": 1}}}}, "\"a\" set: there is no parameter 'gg'"),
        ({"alternatives": {"a": {"set": {"g": "h"}}}}, '"a": .*defined by each other'),
        ({"alternatives": {"a": {"set": {"g": "2020-01-01"}}}}, '"a": .*no calendar'),
        ({"alternatives": {"a": {"without": ["care"]}}}, "\"a\" without: .* 'care'"),
        ({"alternatives": {"a": {}}, "level": 90}, "between 0 and 1"),
        ({"alternatives": {"a": {}}, "paths": 10**9}, "the limit is"),
        ({"alternatives": {"a": {}}, "times": [3]}, "a later one"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises(jaxepi.InputError, match=message):
        jaxepi.compare(decay(), **{"times": [0, 1]} | options)
