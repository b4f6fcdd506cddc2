"""Summaries, files, figures and commands for models with dates, interventions and outputs."""

import datetime
import functools
import types

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import jaxepi
from jaxepi.analysis import summary as module
from jaxepi.analysis.populations import noisy_populations
from jaxepi.analysis.step_check import step_error
from jaxepi.io.scenario import from_toml
from jaxepi.plot.ensemble import slope_applies
from tests.models import KEY

TOWN = """
infected = ["I"]
calendar = { start = 1665-09-01 }
initial = { S = 990, I = 10, R = 0, Z = 7 }
parameters = { beta = 0.6, closing = 1665-09-11 }
tables = { care = { times = [0, 40], values = [0.2, 0.3] } }
flows = { "S -> I" = "beta * S * I / 1000", "I -> R" = "care * I" }
interventions = { cordon = { from = "closing", to = 1665-09-21, scale = { beta = 0.25 } } }
events = [{ at = 1665-09-26, move = { "S -> R" = "0.5 * S" } }]
run = { until = 1665-10-01, dt = 0.05 }

[outputs]
margin = "I - 50"
ill = { total = "S -> I" }
worst = { peak = "I" }
worst_day = { peak_time = "I" }
"""
NOISY = (
    TOWN
    + """cases = { incidence = "S -> I" }
[noise]
I = 0.2
"""
).replace("cordon = {", 'brake = { start_when = "I > 100", scale = { beta = 0.8 } }, cordon = {')
OPTIONS = from_toml(TOWN).ensemble(paths=64) | {"accumulate": ["I -> R"]}


@functools.cache
def noisy_run():
    return jaxepi.simulate(from_toml(NOISY).model, **OPTIONS)


@functools.cache
def town_by_scipy():
    """S, I and the infections so far on each day, restarted at each jump."""

    def rates(t, y, beta):
        infections = beta * y[0] * y[1] / 1000
        return [-infections, infections - (0.2 + t / 400) * y[1], infections]

    days = [np.array([990.0, 10, 0])]
    for day in range(30):
        beta = 0.15 if 10 <= day < 20 else 0.6
        state = solve_ivp(rates, (day, day + 1), days[-1], args=(beta,), rtol=1e-10).y[:, -1]
        days.append(state * [0.5 if day + 1 == 25 else 1, 1, 1])
    return np.array(days).T


@pytest.mark.slow
def test_outputs_of_both_shapes_and_signs_are_those_of_the_paths():
    run = noisy_run()
    summary = jaxepi.summarize(run.model, **OPTIONS)
    assert summary.quantiles["margin"].min() < 0 < summary.quantiles["margin"].max()
    for name in (*run.outputs, "I", "I -> R", "incidence(I -> R)"):
        values = np.asarray(run[name])
        np.testing.assert_allclose(summary.mean(name), values.mean(axis=0), 1e-10)
        np.testing.assert_allclose(summary.stderr[name], values.std(0, ddof=1) / 8, 1e-8, 1e-12)
        expected = np.quantile(values, summary.levels, axis=0)
        np.testing.assert_allclose(summary.quantiles[name], expected, 1e-10)
    share = np.mean(np.asarray(run.active("brake")), axis=0)
    assert 0 < share[9] < 1
    np.testing.assert_allclose(summary.active["brake"], share)
    rate = 0.6 * np.where(run.active("brake"), 0.8, 1) * np.where(run.active("cordon"), 0.25, 1)
    expected = rate * run["S"] * run["I"] / 1000
    np.testing.assert_allclose(summary.new_infections.values, expected, 1e-10)
    with pytest.raises(jaxepi.InputError, match="worst"):
        summary.mean("wurst")


def test_outputs_in_batches_lie_at_their_ranks(monkeypatch):
    monkeypatch.setattr(module, "_BATCH_BYTES", 2**17)
    model = jaxepi.Model(
        initial={"I": 1},
        flows={},
        noise={"I": 0.5},
        outputs={"growth": "log(I)", "last": {"final": "log(I)"}, "undefined": "sqrt(I - 1)"},
    )
    summary = jaxepi.summarize(model, [0, 1], key=KEY, paths=20_000, dt=1, levels=[0.158655, 0.5])
    # ln I is normal with mean −1/8 and deviation 1/2. These quantiles' errors are below 0.0054.
    for quantiles in (summary.quantiles["last"], summary.quantiles["growth"][:, 1]):
        np.testing.assert_allclose(quantiles, [-0.625, -0.125], atol=4 * 0.0054)
    assert abs(summary.mean["last"] + 0.125) < 4 * summary.stderr["last"]
    assert np.isnan(summary.quantiles["undefined"][:, 1]).all()


def test_the_step_check_finds_an_output_that_the_compartments_hide():
    model = jaxepi.Model(
        initial={"I": 1, "R": 0},
        flows={"I -> R": "I"},
        outputs={"tail": {"final": "I"}, "balance": "I + R - 1"},
    )
    times = np.array([0, 10.0])
    error, name = step_error(model, times, KEY, 0.05)
    true = abs(float(jaxepi.simulate(model, times, dt=0.05)["tail"][0]) / np.exp(-10) - 1)
    assert name == "tail"
    assert error == pytest.approx(true, rel=0.15)


@pytest.mark.parametrize(
    ("timed", "constant"),
    [
        ({"events": [{"at": 3, "move": {"A -> B": "A / 2"}}]}, [True]),
        ({"events": [{"at": 3, "move": {"A ->": "A / 2"}}]}, [False]),
        ({"events": [{"rate": 1, "move": {"-> B": 5}}]}, []),
        ({"interventions": {"fair": {"from": 41, "to": 42, "set": {"visits": 1}}}}, []),
    ],
)
def test_events_and_windows_can_open_a_population(timed, constant):
    flows = {"A -> B": "A", "-> A": "visits"}
    model = jaxepi.Model(
        initial={"A": 9, "B": 1}, parameters={"visits": 0}, flows=flows, noise={"A": 1}, **timed
    )
    assert [each.is_constant for each in noisy_populations(model, range(50))] == constant


@pytest.mark.parametrize(
    ("unit", "options", "days"),
    [
        ("day", {"until": datetime.date(2020, 1, 11)}, range(11)),
        ("day", {"until": 2.5}, [0, 1, 2, 2.5]),
        ("day", {"until": 3500}, range(0, 3501, 7)),
        ("day", {"until": 21, "dt": 2}, [0, 7, 14, 21]),
        ("day", {"until": "2020-01-04", "points": 3}, [0, 1.5, 3]),
        ("week", {"until": 30}, range(0, 211, 7)),
        ("year", {"until": "2021-01-01"}, range(367)),
    ],
)
def test_saved_times_fall_on_whole_days(unit, options, days):
    model = jaxepi.Model(initial={"I": 1}, flows={}, calendar={"start": "2020-01-01", "unit": unit})
    dates = model.calendar.dates(jaxepi.Scenario(model).ensemble(**options)["times"])
    assert list((dates - np.datetime64("2020-01-01")) / np.timedelta64(1, "D")) == list(days)


def test_a_last_date_needs_a_calendar_that_starts_before_it(command):
    assert "--until: 2020-03-01 is a date, but the model has no calendar" in command(
        "simulate", "sir", "--until", "2020-03-01", status=2
    )
    with pytest.raises(jaxepi.InputError, match=r"\[run\] until is 1665-08-01, but must be after"):
        from_toml(TOWN.replace("1665-10-01", "1665-08-01"))


@pytest.mark.parametrize("name", ["result.csv", "result.nc"])
def test_files_give_back_dates_outputs_and_interventions(tmp_path, name):
    run = noisy_run()
    for result in (module.reduce_runs([run], run.paths), run):
        result.save(tmp_path / name)
        saved = jaxepi.read_result(tmp_path / name)
        xr.testing.assert_equal(saved, result.to_xarray())
        assert (saved["date"].values == np.arange("1665-09-01", "1665-10-02", dtype="M8[D]")).all()
    assert saved["ill"].dims == ("path",)
    assert list(saved["active_cordon"][0].values) == [10 <= day < 20 for day in range(31)]
    np.testing.assert_allclose(saved["incidence(I -> R)"][:, 1:], np.diff(run["I -> R"]))
    assert run.to_pandas()["date"].iloc[30].date() == datetime.date(1665, 10, 1)


def test_a_spreadsheet_may_rewrite_the_dates(tmp_path):
    noisy_run().save(path := tmp_path / "run.csv")
    text = path.read_text()
    assert ",1665-09-02," in text
    path.write_text(text.replace(",1665-09-01,", ',"Sep 1, 1665",'))
    xr.testing.assert_equal(jaxepi.read_result(path), noisy_run().to_xarray())


@pytest.mark.long
def test_a_result_outlives_the_file_of_its_table(command, tmp_path):
    (tmp_path / "care.csv").write_text("time,rate\n0,0.2\n40,0.3\n")
    filed = TOWN.replace(
        "times = [0, 40], values = [0.2, 0.3]", 'file = "care.csv", column = "rate"'
    )
    (tmp_path / "town.toml").write_text(filed)
    command("simulate", "town.toml", "--out", "town.csv")
    (tmp_path / "care.csv").unlink()
    saved = jaxepi.read_result(tmp_path / "town.csv")
    model = from_toml(saved.attrs["scenario"]).model
    again = jaxepi.simulate(model, saved["date"].values, key=KEY, dt=saved.attrs["dt"])
    np.testing.assert_array_equal(again["I"], saved["I"])


def test_the_command_reports_dates_and_outputs(command, tmp_path):
    (tmp_path / "town.toml").write_text(
        TOWN.replace("closing = 1665-09-11", "closing = 1665-09-02")
    )
    flags = ("town.toml", "--set", "closing=1665-09-11", "--until", "1665-10-01")
    result, (_, infected, total) = command("simulate", *flags, "--json"), town_by_scipy()
    assert result["dates"][::30] == ["1665-09-01", "1665-10-01"]
    assert result["outputs"]["ill"]["mean"] == pytest.approx(total[-1], rel=1e-3)
    assert result["outputs"]["ill"]["stderr"] == 0
    np.testing.assert_allclose(result["outputs"]["margin"]["mean"], infected - 50, atol=0.2)
    text = command("simulate", *flags)
    assert ["worst_day", "1665-09-11"] in [line.split() for line in text.splitlines()]
    assert "median" not in text


def test_a_figure_shows_what_says_something():
    scenario = from_toml(TOWN)
    figure = jaxepi.summarize(scenario.model, **scenario.ensemble()).plot()
    panels = {axes.get_ylabel(): axes for axes in figure.axes}
    assert list(panels) == ["", "margin", "new infections per day", "Rt", "S", "I", "R"]
    assert [text.get_text() for text in figure.legends[0].texts] == ["cordon", "S -> R"]
    assert "worst_day: 11 Sep 1665" in [text.get_text() for text in panels[""].texts]
    assert panels["margin"].get_ylim()[0] < -40
    days, (susceptible, infected, _) = np.arange(31), town_by_scipy()
    contacts = np.where((days >= 10) & (days < 20), 0.15, 0.6) * susceptible / 1000
    for label, expected in [
        ("Rt", contacts / (0.2 + days / 400)),
        ("new infections per day", contacts * infected),
    ]:
        np.testing.assert_allclose(panels[label].lines[0].get_ydata(), expected, rtol=2e-3)
    labels = [axes.get_ylabel() for axes in noisy_run().plot().axes]
    assert "cases per day" in labels
    assert "new infections per day" not in labels


@pytest.mark.parametrize(
    ("start", "contact", "rate", "applies"),
    [(1e-4, 2, 1, True), (0.4, 2, 1, False), (0.4, 0.5, -0.5, True), (1e-4, 5, -1, False)],
)
def test_a_slope_is_drawn_only_beside_a_rare_infection(start, contact, rate, applies):
    model = jaxepi.Model(
        infected=["I"],
        initial={"S": "1 - start", "I": "start"},
        parameters={"start": start, "contact": contact},
        flows={"S -> I": "contact * S * I", "I ->": "I"},
    )
    summary = jaxepi.summarize(model, range(31), paths=1, dt=0.1)
    assert slope_applies(summary, types.SimpleNamespace(value=rate)) == applies


@pytest.mark.long
def test_in_space_rt_and_new_infections_come_from_the_first_path_s_fields():
    model = jaxepi.Model(
        infected=["I"],
        initial={"S": 100, "I": 1},
        flows={"S -> I": "0.02 * S * I", "I ->": "I"},
        space={"size": [2, 1], "cells": [4, 4], "diffusion": {"I": 0.1}},
    )
    summary = jaxepi.summarize(model, np.linspace(0, 4, 101), paths=1, dt=0.04)
    assert len(summary.rt.times) == 51
    # The fields stay even, over an area of 2.
    susceptible, infected = (summary.mean[name][::2] / 2 for name in "SI")
    np.testing.assert_allclose(summary.rt.mean, 0.02 * susceptible, 1e-9)
    np.testing.assert_allclose(summary.new_infections.mean, 0.04 * susceptible * infected, 1e-9)


@pytest.mark.long
def test_the_main_job_goes_on_without_a_threshold(command, tmp_path):
    (tmp_path / "decay.toml").write_text('initial = { A = 1 }\nflows = { "A ->" = "A" }')
    assert command("run", "decay.toml", "--out", "job").startswith("There is no threshold: ")
    assert (tmp_path / "job/ensemble.png").exists()
