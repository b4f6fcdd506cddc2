import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxepi
from jaxepi.analysis import summary as module
from jaxepi.analysis.populations import noisy_populations
from jaxepi.analysis.step_check import check_step, step_error
from jaxepi.numerics.streaming_statistics import Quantiles
from jaxepi.progress import progress
from tests.models import KEY, closed_sir, growth, siqrs

TIMES = [0, 1, 2, 7]


def test_a_small_summary_is_that_of_the_paths():
    run = jaxepi.simulate(siqrs(), TIMES, key=KEY, paths=400, dt=0.5)
    summary = jaxepi.summarize(siqrs(), TIMES, key=KEY, paths=400, dt=0.5, below=5)
    for name in run.names:
        np.testing.assert_allclose(summary.mean[name], run.mean(name), 1e-12)
        np.testing.assert_allclose(summary.stderr[name], run.stderr(name), 1e-9, 1e-14)
        np.testing.assert_allclose(summary.quantiles[name], run.quantiles(name), 1e-12)
    np.testing.assert_allclose(summary.extinct, np.mean(np.asarray(run["I"]) < 5, axis=0))
    assert list(summary.to_pandas()["I_q50"]) == list(summary.quantiles["I"][2])


@pytest.mark.parametrize("dtype", [jnp.float64, jnp.float32])
def test_a_summary_in_batches_has_the_log_normal_law(monkeypatch, dtype):
    monkeypatch.setattr(module, "_BATCH_BYTES", 2**20)
    paths, reports = 200_001, []
    with progress(lambda *report: reports.append(report)):
        summary = jaxepi.summarize(
            growth().replace(birth=0), [0, 1], key=KEY, paths=paths, dt=1, below=0.5, dtype=dtype
        )
    law, levels = stats.lognorm(0.6, scale=np.exp(-0.18)), np.array(summary.levels)
    assert len(reports) > 4
    assert abs(summary.mean["I"][1] - 1) < 4 * summary.stderr["I"][1]
    assert summary.stderr["I"][1] == pytest.approx(law.std() / np.sqrt(paths), rel=0.02)
    assert abs(summary.extinct[1] - law.cdf(0.5)) < 4 * summary.extinct_stderr[1]
    gaps = np.abs(law.cdf(summary.quantiles["I"][:, 1]) - levels)
    assert (gaps < 4 * np.sqrt(levels * (1 - levels) / paths)).all()
    np.testing.assert_allclose(summary.quantiles["I"][:, 0], 1, rtol=1e-6)


def test_the_sketch_follows_atoms_and_values_below_the_smallest_float():
    generator = np.random.default_rng(0)
    logs = np.where(generator.random(100_000) < 0.3, -np.inf, generator.normal(-5000, 50, 100_000))
    sketch = Quantiles(logs[:5000, None])
    for part in np.split(logs, 20):
        sketch.add(part[:, None])
    low, *others = sketch.result([0.29, 0.5, 0.99], lambda value: value[None])[:, 0]
    assert low == -np.inf
    np.testing.assert_allclose([np.mean(logs < value) for value in others], [0.5, 0.99], atol=1e-3)


def test_the_step_check_measures_the_error_and_warns_when_it_is_large():
    model, times = closed_sir().replace(beta=1.5, gamma=0.5), np.array([0, 4, 8, 20.0])
    # Without infection I is a plain exponential, whose error is of second order from the start.
    decay = model.replace(beta=0, I0=100)
    error, _ = step_error(decay, times, KEY, 0.01)
    run = jaxepi.simulate(decay, times, dt=0.01)
    infected, logs = run["I"][0], run.log("I")[0] - np.log(100)
    true = max(
        np.abs(infected / 100 - np.exp(-times / 2)).max(), np.abs(logs + times / 2).max() / 10
    )
    assert error == pytest.approx(float(true), rel=0.15)
    assert check_step(model, times, KEY, 0.01) < 1e-3
    with pytest.warns(jaxepi.AccuracyWarning, match="too coarse"):
        check_step(model, times, KEY, 2)


def test_a_note_gives_the_range_of_a_total_that_noise_changes():
    model = jaxepi.Model(
        initial={"A": 600, "B": 400}, flows={"A -> B": "0.2 * A"}, noise={"A": 0.3}
    )
    options = {"key": KEY, "paths": 400, "dt": 0.5}
    run = jaxepi.simulate(model, TIMES, **options)
    total = np.asarray(run["A"] + run["B"])
    summary = jaxepi.summarize(model, TIMES, levels=[0.5], **options)
    np.testing.assert_allclose(summary.populations["A + B"], [np.median(total, axis=0)])
    low, high = (float(f"{value:.4g}") for value in np.quantile(total[:, -1], [0.05, 0.95]))
    (note,) = summary.notes
    assert f"from 1,000 to between {low:,g} and {high:,g} " in note
    assert note in repr(summary)


@pytest.mark.parametrize(
    ("flows", "noise", "expected"),
    [
        ({}, {"I": 0.1}, [("S + I", True)]),
        ({}, {"I": "0 * mu"}, []),
        ({}, {"W": 0.1}, []),
        ({"-> W": "I", "W ->": "W"}, {"S": 0.1}, [("S + I", True)]),
        ({"-> S": "mu * (S + I)", "S ->": "mu * S", "I ->": "mu * I"}, {"I": 1}, [("S + I", True)]),
        ({"I ->": "mu * I"}, {"I": 0.1}, [("S + I", False)]),
        ({"-> S": 5, "S ->": "mu * S", "I ->": "mu * I"}, {"I": 0.1}, []),
        ({"-> I": "t > 300"}, {"I": 0.1}, []),
    ],
)
def test_a_population_is_closed_if_no_flow_can_raise_it(flows, noise, expected):
    model = jaxepi.Model(
        initial={"S": 9, "W": 1, "I": 1},
        parameters={"mu": 0.1},
        flows={"S -> I": "W * S * I"} | flows,
        noise=noise,
    )
    assert [(each.name, each.is_constant) for each in noisy_populations(model)] == expected


def test_a_run_draws_every_compartment_with_labelled_axes():
    run = jaxepi.simulate(jaxepi.load("sisv-4.1").model, TIMES, key=KEY, paths=4, dt=0.5)
    labels = [axes.get_ylabel() for axes in run.plot().axes]
    assert labels[:5] == ["S", "I", "V", "path", "ln I"]
