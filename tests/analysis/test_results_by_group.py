"""Summaries, comparisons, files and figures of a model with groups, against its plain paths."""

import csv

import jax
import numpy as np
import pytest
import xarray as xr
from matplotlib.collections import QuadMesh

import jaxepi
from jaxepi.analysis import path_statistics
from jaxepi.analysis.run_totals import adds_up, share_notes
from jaxepi.analysis.summary import LEVELS, reduce_runs
from jaxepi.cli.settings import with_settings

# Labels that a spreadsheet, a CSV reader or matplotlib would take for something else.
AGES, PATCHES = ("=1+1", "007", "NA"), ("a, $b$", "'c")
KEY, TIMES, PATHS = jax.random.key(3), [0.0, 1.0, 2.0, 3.0], 12
OPTIONS = {"key": KEY, "paths": PATHS, "dt": 0.25}
TABLES = {
    "groups": {"age": list(AGES), "patch": list(PATCHES)},
    "infected": ["I"],
    "parameters": {
        "beta": {"by": "age", "values": [1.5, 1, 0.5]},
        "C": {"by": ["age", "age"], "values": [[1, 0.5, 0], [0.2, 1, 0.3], [0, 0.1, 1]]},
        "gamma": 0.4,
    },
    "initial": {
        "S": {"by": ["age", "patch"], "values": [[90, 40], [80, 50], [30, 20]]},
        "I": 5,
        "W": {"by": ["patch"], "value": 0},
    },
    "flows": {"S -> I": "beta * S * (C @ I) / 100", "I ->": "gamma * I", "-> W": "sum(I, age)"},
    "noise": {"I": {"sigma": 0.3, "by": "patch"}},
    "outputs": {
        "share": "I / (S + I)",
        "cases": {"total": "S -> I", "by": "age"},
        "highest": {"peak": "I", "by": "patch"},
        "left": {"final": "S"},
    },
}


@pytest.fixture(scope="module")
def model():
    return jaxepi.Model(**TABLES)


@pytest.fixture(scope="module")
def run(model):
    return jaxepi.simulate(model, TIMES, **OPTIONS)


@pytest.fixture(scope="module")
def summary(model):
    return jaxepi.summarize(model, TIMES, **OPTIONS)


@pytest.fixture(scope="module")
def comparison(model):
    alternatives = {
        "shield": {"set": {"beta": [1.5, 1, 0.1]}},
        "by patch": {"set": {"gamma": {"by": "patch", "values": [0.4, 0.8]}}},
    }
    return jaxepi.compare(model, TIMES, **OPTIONS, alternatives=alternatives)


def test_a_summary_has_the_statistics_of_each_group_and_of_each_paths_total(run, summary):
    for name in ("S", "I", "W", "share", "cases", "highest", "left"):
        values = np.asarray(run[name])
        assert summary.groups(name) == run.groups(name)
        np.testing.assert_allclose(summary.mean[name], values.mean(0), rtol=1e-5)
        error = values.std(0, ddof=1) / PATHS**0.5
        np.testing.assert_allclose(summary.stderr[name], error, rtol=1e-3, atol=1e-5)
        np.testing.assert_allclose(summary.quantiles[name], np.quantile(values, LEVELS, 0), 1e-5)
    for name, over in {"I": (2, 3), "W": 2, "cases": 1}.items():
        totals = np.asarray(run[name]).sum(over)
        np.testing.assert_allclose(
            summary.totals.quantiles[name], np.quantile(totals, LEVELS, 0), rtol=1e-5
        )
    assert summary.groups("W") == {"patch": PATCHES}
    assert "highest" not in summary.totals.mean


def test_new_infections_are_those_of_all_groups(run, summary):
    beta, contacts = (TABLES["parameters"][name]["values"] for name in ("beta", "C"))
    rate = np.einsum("a,ptak,ab,ptbk->pt", beta, run["S"], contacts, run["I"]) / 100
    np.testing.assert_allclose(summary.new_infections.values, rate, rtol=1e-5)


def test_quantiles_of_only_the_first_paths_say_so(run, monkeypatch):
    names = path_statistics.names_by_group(run)
    monkeypatch.setattr(path_statistics, "_GROUP_BYTES", 5 * sum(run[n][0].nbytes for n in names))
    with pytest.warns(jaxepi.AccuracyWarning, match="first 5 of 12 paths"):
        summary = reduce_runs([run], PATHS)
    infected = np.asarray(run["I"])
    assert summary.quantile_paths == 5
    np.testing.assert_allclose(summary.quantiles["I"], np.quantile(infected[:5], LEVELS, 0), 1e-5)
    np.testing.assert_allclose(summary.mean["I"], infected.mean(0), rtol=1e-5)


def test_too_large_a_summary_is_refused_at_once():
    model = jaxepi.Model(groups={"a": 4096}, initial={"I": 1}, flows={})
    with pytest.raises(jaxepi.InputError, match="Save fewer times"):
        jaxepi.summarize(model, np.arange(5000), dt=1)


def test_shares_and_peaks_are_not_shown_as_totals(model):
    names = ("I", "W", "share", "cases", "highest", "left")
    assert [name for name in names if not adds_up(model, name)] == ["share", "highest"]


def test_a_share_is_told_from_a_rate_and_a_sum_of_shares_gets_a_note():
    by_age = {"by": "age", "values": [10, 20]}
    outputs = {
        "a": "1 - S / people",
        "b": "S / stay",
        "c": "S / sum(S)",
        "d": {"final": "S / people"},
    }
    model = jaxepi.Model(
        groups={"age": 2},
        parameters={"people": by_age, "stay": by_age},
        initial={"S": "people"},
        flows={},
        outputs=outputs,
    )
    assert [name for name in outputs if not adds_up(model, name)] == ["a"]
    (note,) = share_notes(model)
    assert note.startswith("d adds S / people up over age.")


def test_xarray_and_pandas_carry_the_labels(run, summary):
    place = {"age": "NA", "patch": "'c"}
    np.testing.assert_array_equal(run.to_xarray()["I"].sel(place), run["I"][:, :, 2, 1])
    assert run.to_xarray()["W"].dims == ("path", "time", "patch")
    rows = summary.to_pandas().query("age == 'NA' and patch == \"'c\"")
    np.testing.assert_array_equal(rows["I_mean"], summary.mean["I"][:, 2, 1])
    np.testing.assert_array_equal(rows["total_I_q50"], summary.totals.quantiles["I"][2])
    assert set(rows["cases_mean"]) == {summary.mean["cases"][2]}


@pytest.mark.parametrize("suffix", [".csv", ".nc"])
def test_a_file_opens_again_whole(run, summary, suffix, tmp_path):
    for result in (run, summary, summary.totals):
        result.save(path := tmp_path / f"result{suffix}")
        xr.testing.assert_identical(jaxepi.read_result(path), result.to_xarray())


def test_a_csv_has_no_formula_and_is_refused_with_a_label_that_was_changed(summary, tmp_path):
    summary.save(path := tmp_path / "summary.csv")
    text = path.read_text(encoding="utf-8")
    assert not any(cell.startswith("=") for row in csv.reader(text.splitlines()) for cell in row)
    path.write_text(text.replace(",NA,", ",other,"), encoding="utf-8")
    with pytest.raises(jaxepi.InputError, match="other"):
        jaxepi.read_result(path)


def test_set_replaces_a_parameter_whole_or_in_one_group(model):
    def after(name, *settings):
        return np.asarray(with_settings(model, settings).parameters[name], float).round(6).tolist()

    assert after("beta", "beta[007]=4", "beta=2") == [2, 4, 2]
    assert after("beta", "beta=1,2,3", "beta['=1+1'] = 5") == [5, 2, 3]
    assert after("C", "C[007, NA]=9")[1] == [0.2, 1, 9]
    assert after("C", "C=[[1,2,3],[4,5,6],[7,8,9]]")[2] == [7, 8, 9]
    for setting, cause in {
        "beta[old]=1": "age has no group 'old'",
        "C[NA]=1": r"C\[age, age\]",
        "gamma[NA]=1": "only numbers by group",
        "beta[NA]": "name=value",
    }.items():
        with pytest.raises(jaxepi.InputError, match=cause):
            with_settings(model, [setting])


@pytest.mark.long
def test_an_alternative_by_group_equals_that_model_simulated_alone(model, run, comparison):
    shielded = jaxepi.simulate(model.replace(beta=[1.5, 1, 0.1]), TIMES, **OPTIONS)
    contrast, differences = comparison["shield", "cases"], shielded["cases"] - run["cases"]
    assert contrast.groups == {"age": AGES}
    np.testing.assert_allclose(contrast.differences, differences, atol=1e-3)
    np.testing.assert_allclose(contrast.difference, differences.mean(0), atol=1e-3)
    ends = np.quantile(differences.sum(1), [0.05, 0.95])
    np.testing.assert_allclose(contrast.total.difference_range, ends, atol=1e-3)
    curve = comparison.curve("shield", "share")
    np.testing.assert_allclose(curve.median, np.median(shielded["share"], 0), rtol=1e-4)
    assert "(NA)" in comparison.describe("shield", "cases")

    # The patches do not mix, so a rate that differs only in the second leaves the first as it is.
    peaks = comparison["by patch", "highest"]
    np.testing.assert_allclose(peaks.differences[:, 0], 0, atol=1e-4)
    faster = jaxepi.simulate(model.replace(gamma=0.8), TIMES, **OPTIONS)
    np.testing.assert_allclose(peaks.values[:, 1], faster["highest"][:, 1], rtol=1e-4)
    with pytest.raises(jaxepi.InputError, match="no total"):
        _ = peaks.total


@pytest.mark.long
def test_a_comparison_is_labelled_in_its_table_file_and_figure(comparison, tmp_path):
    contrast, table = comparison["shield", "cases"], comparison.to_pandas()
    rows = table[(table["alternative"] == "shield") & (table["output"] == "cases")]
    assert tuple(rows["age"]) == AGES
    np.testing.assert_allclose(rows["difference"], contrast.difference, rtol=1e-6)
    comparison.save(tmp_path / "comparison.nc")
    saved = jaxepi.read_result(tmp_path / "comparison.nc")
    xr.testing.assert_identical(saved, comparison.to_xarray())
    assert saved["cases_mean"].sel(alternative="shield", age="NA") == contrast.mean[2]
    assert "NA, 'c" in {axes.get_title() for axes in comparison.plot().axes}


def test_a_sum_that_alternatives_would_count_differently_is_refused():
    model = jaxepi.Model(
        groups={"age": 2}, initial={"I": 1}, parameters={"g": 1}, flows={"I ->": "sum(g) * I"}
    )
    split = {"split": {"set": {"g": {"by": "age", "values": [1, 2]}}}}
    with pytest.raises(jaxepi.InputError, match="in only some of them"):
        jaxepi.compare(model, TIMES, dt=0.5, alternatives=split)


@pytest.mark.long
def test_the_step_is_checked_in_a_small_group_that_the_total_hides():
    model = jaxepi.Model(
        groups={"age": ["slow", "fast"]},
        parameters={"g": {"by": "age", "values": [0.01, 2]}},
        initial={"I": {"by": "age", "values": [100, 1]}},
        flows={"-> I": "g * I"},
    )
    summary = jaxepi.summarize(model, [0, 0.5], paths=1, dt=0.125)
    error = abs(summary.mean["I"][1, 1] / np.e - 1)
    assert summary.step_error() == pytest.approx(error, rel=0.2)


@pytest.mark.long
def test_a_few_groups_have_a_panel_each(summary):
    panels = [axes for axes in summary.plot().axes if axes.get_title() == "NA, 'c"]
    np.testing.assert_allclose(panels[1].lines[0].get_ydata(), summary.quantiles["I"][2, :, 2, 1])


@pytest.mark.long
def test_run_draws_a_heat_map_of_many_groups_and_labels_its_json(command, tmp_path):
    rates = np.arange(1, 14) / 10
    (tmp_path / "decay.toml").write_text(
        f"""
        groups = {{ age = 13 }}
        initial = {{ I = 1 }}
        flows = {{ "I ->" = "g * I" }}
        parameters = {{ g = {{ by = "age", values = {rates.tolist()} }} }}
        run = {{ until = 2, points = 3, dt = 0.01 }}
        """,
        encoding="utf-8",
    )
    found, exact = command("run", "decay.toml", "--json"), np.exp(-np.outer([0, 1, 2], rates))
    assert found["groups"] == {"age": [str(k) for k in range(13)]}
    assert found["axes"] == {"I": ["age"]}
    np.testing.assert_allclose(found["mean"]["I"], exact, rtol=1e-3)
    np.testing.assert_allclose(found["totals"]["mean"]["I"], exact.sum(1), rtol=1e-3)
    np.testing.assert_array_equal(
        jaxepi.read_result(found["files"][1])["I_mean"], found["mean"]["I"]
    )
    scenario = jaxepi.load("decay.toml")
    figure = jaxepi.summarize(scenario.model, **scenario.ensemble()).plot()
    (mesh,) = (own for own in figure.findobj(QuadMesh) if own.axes.get_ylabel() == "age")
    np.testing.assert_allclose(mesh.get_array(), exact.T, rtol=1e-3)


@pytest.mark.long
def test_groups_leave_the_beliefs_about_a_signal_as_they_are():
    tables = {"initial": {"I": 1}, "flows": {}, "switching": {"rates": [[0, 1], [2, 0]]}}
    plain, grouped = (
        jaxepi.Model(**tables, hidden={"signal": [0, 3]}, groups=groups)
        for groups in (None, {"age": 2})
    )
    beliefs = [jaxepi.wonham(own, TIMES, [0, 0.5, 3, 3.2]) for own in (plain, grouped)]
    np.testing.assert_allclose(*beliefs)
    level = {"level": {"by": "age", "values": [1, 2]}}
    with pytest.raises(jaxepi.InputError, match="by age"):
        jaxepi.Model(**tables, parameters=level, hidden={"signal": [0, "level"]}, groups={"age": 2})
