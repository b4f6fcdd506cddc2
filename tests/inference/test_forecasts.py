import csv
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxepi
from jaxepi import InputError
from jaxepi.inference.forecasting.scores import HUB_LEVELS, flat_baseline

KEY, LEVELS = jax.random.key(0), np.array(HUB_LEVELS)
OBSERVE = {"mean": "I", "family": "poisson", "start": 0}
DATA = {"time": np.arange(1.0, 9), "cases": np.array([91, 80, 77, 64, 61, 57, 47, 46.0])}


def decay():
    return jaxepi.Model(initial={"I": 100}, parameters={"k": 0.2}, flows={"I ->": "k * I"})


def test_the_score_has_its_reference_value():
    assert len(LEVELS) == 23
    assert jaxepi.wis(100 * LEVELS, 70) == pytest.approx(10.943913, abs=1e-6)


@given(st.lists(st.floats(0, 1e4), min_size=23, max_size=23), st.floats(0, 1e4))
def test_the_score_is_the_weighted_sum_of_interval_scores(values, truth):
    q, total = np.sort(values), 0.0
    for low, high, alpha in zip(q[:11], q[::-1], 2 * LEVELS, strict=False):
        total += alpha / 2 * (high - low) + max(low - truth, 0) + max(truth - high, 0)
    assert jaxepi.wis(q, truth) == pytest.approx((total + abs(truth - q[11]) / 2) / 11.5, abs=1e-8)


def test_the_baseline_is_a_symmetric_walk_from_the_last_value():
    random = np.random.default_rng(0)
    history = 1e4 + np.cumsum(random.normal(size=20_000))
    quantiles = flat_baseline(history, 4, random) - history[-1]
    expected = stats.norm.ppf(LEVELS)[:, None] * np.sqrt([1, 2, 3, 4])
    errors = np.sqrt(LEVELS * (1 - LEVELS) / 20_000) / stats.norm.pdf(expected[:, 0])
    assert np.all(np.abs(quantiles - expected) < 4 * errors[:, None] * np.sqrt([1, 2, 3, 4]))
    assert flat_baseline(np.array([9.0, 1, 8, 0]), 2, random).min() == 0


@pytest.mark.slow
def test_a_forecast_goes_on_from_the_filtered_state():
    model = jaxepi.Model(initial={"I": 1}, flows={"I ->": "0.1 * I"}, noise={"I": 0.2})
    observe = {"mean": "I", "family": "lognormal", "scale": 0.1, "start": 0}
    logs, mean, variance = np.array([0.1, 0.2, 0.45, 0.5, 0.6]), 0.0, 0.0
    for value in logs:  # Kalman's filter; ln I falls by 0.1 + 0.2² / 2.
        mean, variance = mean - 0.12, variance + 0.04
        gain = variance / (variance + 0.01)
        mean, variance = mean + gain * (value - mean), (1 - gain) * variance
    data = {"time": np.arange(1, 6), "cases": np.exp(logs)}
    made = jaxepi.forecast(model, data, observe=observe, ahead=3, estimate=[], key=KEY)
    steps = np.arange(1, 4)
    law = stats.norm(mean - 0.12 * steps, np.sqrt(variance + 0.04 * steps + 0.01))
    gaps = law.cdf(np.log(made.quantiles["cases"])) - LEVELS[:, None]
    assert np.all(np.abs(gaps.T) < 4 * np.sqrt(LEVELS * (1 - LEVELS) / 2000))


@pytest.mark.long
def test_a_backtest_sees_no_later_row_and_compiles_once(caplog):
    options = {"observe": OBSERVE, "ahead": 2, "estimate": ["k"], "starts": 1, "dt": 0.1}
    first = jaxepi.backtest(decay(), DATA, start=3, end=3, **options)
    changed = DATA | {"cases": np.where(DATA["time"] > 3, 5, DATA["cases"])}
    with jax.log_compiles():
        whole = jaxepi.backtest(decay(), changed, start=3, **options)
    assert not [record for record in caplog.records if "Compiling" in record.message]
    alone = jaxepi.forecast(decay(), DATA, as_of=3, **options).quantiles["cases"]
    for test in (first, whole):
        np.testing.assert_array_equal([own.quantiles for own in test.scored[:2]], alone.T)
    assert first.wis == pytest.approx(jaxepi.wis(alone, [64, 61]).mean())
    assert (whole.forecasts, first.coverage["95"]) == (9, 1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"as_of": 0.5}, "before the first row"),
        ({"as_of": "2024-01-01"}, "the times of the data are numbers"),
        ({"as_of": 1, "estimate": ["k", "a"]}, "too few data"),
        ({"ahead": 0}, "ahead"),
    ],
)
def test_a_forecast_that_cannot_be_made_names_the_cause(options, cause):
    model = jaxepi.Model(initial={"I": "a"}, parameters={"k": 1, "a": 9}, flows={"I ->": "k * I"})
    with pytest.raises(InputError, match=cause):
        jaxepi.forecast(model, DATA, observe=OBSERVE, **{"ahead": 1, "estimate": ["k"]} | options)


def test_a_backtest_needs_a_later_row():
    with pytest.raises(InputError, match="has a later one"):
        jaxepi.backtest(decay(), DATA, observe=OBSERVE, ahead=1, start=8, estimate=["k"])


WEEKLY = """
initial = { I = 100 }
parameters = { k = 0.02 }
flows = { "I ->" = "k * I" }
observe = { column = "value", mean = "I", family = "poisson", target = "=flu" }
fit = { estimate = ["k"], starts = 1 }
"""


@pytest.mark.slow
def test_the_commands_write_the_hubs_format_and_agree(command):
    dates = (np.datetime64("2024-01-06") + 7 * np.arange(8)).astype(str)
    rows = [f"{date},06,{value:g}" for date, value in zip(dates, DATA["cases"], strict=True)]
    Path("in.csv").write_text("\n".join(["date,place,value", *rows]), encoding="utf-8")
    Path("weekly.toml").write_text(WEEKLY, encoding="utf-8")
    shared = ("weekly.toml", "in.csv", "--ahead", 2, "--where", "place=06", "--json")
    made = command(
        "forecast", *shared, "--as-of", dates[5], "--out", "hub.csv", "--figure", "f.png"
    )
    assert (made["dates"], made["levels"]) == (list(dates[6:]), list(HUB_LEVELS))
    with Path("hub.csv").open(encoding="utf-8") as file:
        hub = list(csv.DictReader(file))
    assert [float(row["value"]) for row in hub] == list(np.ravel(made["quantiles"]["value"]))
    last = [dates[6], "'=flu", "1", dates[7], "06", "quantile", "0.99"]
    assert list(hub[-1].values())[:-1] == last

    window = ("--from", dates[5], "--to", dates[5])
    test = command("backtest", *shared, *window, "--out", "scores.csv", "--figure", "b.png")
    scores = jaxepi.wis(np.transpose(made["quantiles"]["value"]), DATA["cases"][6:])
    assert (test["forecasts"], set(test["coverage"])) == (2, {"50", "95"})
    assert test["wis"] == pytest.approx(scores.mean())
    assert all(Path(file).stat().st_size for file in made["files"] + test["files"])
    early = command("forecast", *shared, "--as-of", "2023-01-01", status=2)
    assert "--as-of is 2023-01-01, which is before the first row" in early
