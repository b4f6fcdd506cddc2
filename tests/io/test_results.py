import csv
import dataclasses
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxepi
from jaxepi.io import labelled, results
from jaxepi.io.scenario import from_toml

TIMES = [0, 1, 2, 7]
RELEASED = Path(__file__).with_name("format1")


def simulated(model=None, seed=12345):
    model = model or jaxepi.load("sisv-4.1").model
    return jaxepi.simulate(model, TIMES, key=jax.random.key(seed), paths=4, dt=0.5)


@pytest.mark.parametrize("name", ["run.csv", "run.nc"])
def test_a_file_holds_the_paths_and_what_it_takes_to_repeat_them(tmp_path, name):
    run = simulated()
    run.save(tmp_path / name)
    saved = jaxepi.read_result(tmp_path / name)
    np.testing.assert_array_equal(saved["I"], run["I"])
    np.testing.assert_array_equal(saved["regime"], run.regime)
    assert saved.attrs["jaxepi_version"] == jaxepi.__version__
    again = simulated(from_toml(saved.attrs["scenario"]).model, int(saved.attrs["seed"]))
    np.testing.assert_array_equal(again["I"], run["I"])


@pytest.mark.parametrize("name", ["run.csv", "run.nc"])
def test_files_of_format_1_open_whole(name):
    saved = jaxepi.read_result(RELEASED / name)
    assert set(saved.data_vars) == {"S", "I", "V", "log_I", "regime"}
    assert dict(saved.sizes) == {"path": 4, "time": 4}
    np.testing.assert_allclose(np.log(saved["I"]), saved["log_I"])
    assert from_toml(saved.attrs["scenario"]).model.regimes == 2


def test_tables_are_labelled():
    run = simulated()
    table = run.to_pandas().set_index(["path", "time"])
    assert table.loc[(2, 7.0), "V"] == run["V"][2, 3] == run.to_xarray()["V"].sel(path=2, time=7)
    with pytest.raises(jaxepi.InputError, match="accumulate"):
        run["S->I"]


def test_names_stay_text_and_may_clash_with_the_axes(tmp_path):
    model = jaxepi.Model(initial={"time": 0}, flows={"-> time": 1})
    run = jaxepi.simulate(model, TIMES, dt=1, accumulate=["-> time", "max(time,-1) / 2"])
    for name in ("run.csv", "run.nc"):
        run.save(tmp_path / name)
        saved = jaxepi.read_result(tmp_path / name)
        assert set(saved.data_vars) == {*run.names, "incidence(-> time)"}
        np.testing.assert_allclose(saved["-> time"], run.incidence("-> time").cumsum(axis=1))
        np.testing.assert_allclose(saved["-> time"], [TIMES])
    with (tmp_path / "run.csv").open() as file:
        assert not [cell for row in csv.reader(file) for cell in row if cell[0] in "=+-@"]


@pytest.mark.parametrize(
    ("words", "single", "seed"),
    [
        ([0, 2**32 - 1], True, 2**32 - 1),
        ([7, 9], True, None),
        ([7, 9], False, 7 * 2**32 + 9),
        ([2**31, 9], False, None),
    ],
)
def test_a_seed_is_recorded_only_if_it_gives_the_key(words, single, seed):
    run = dataclasses.replace(simulated(), key=jax.random.wrap_key_data(np.uint32(words)))
    run = dataclasses.replace(run, times=run.times.astype("float32" if single else "float64"))
    attributes = run.to_xarray().attrs
    assert attributes["key"] == f"{words[0]} {words[1]}"
    assert attributes.get("seed") == (seed and str(seed))
    if seed:
        with jax.enable_x64(not single):
            assert jax.random.key_data(jax.random.key(seed)).tolist() == words


def test_a_float32_run_is_short_in_a_csv_and_is_repeated_from_it(tmp_path, monkeypatch):
    monkeypatch.setattr(labelled, "_CELLS_AT_ONCE", 20)
    model = jaxepi.Model(
        initial={"I": 0.45}, parameters={"g": 0.3}, flows={"I ->": "g * I"}, noise={"I": 0.2}
    ).astype("float32")
    options = {"times": [0, 0.1, 0.1, 0.7], "paths": 4}
    run = jaxepi.simulate(model, key=jax.random.split(jax.random.key(0))[1], dt=0.1, **options)
    run.save(tmp_path / "run.csv")
    assert "\n0,0.0,0.45\n0,0.1," in (tmp_path / "run.csv").read_text()
    saved = jaxepi.read_result(tmp_path / "run.csv")
    assert saved.identical(run.to_xarray())
    assert "g = 0.3\n" in saved.scenario
    key = jax.random.wrap_key_data(np.array(saved.attrs["key"].split(), np.uint32))
    model = from_toml(saved.scenario).model.astype(saved.attrs["dtype"])
    again = jaxepi.simulate(model, key=key, dt=saved.attrs["dt"], **options)
    np.testing.assert_array_equal(again["I"], saved["I"])


def test_runs_and_summaries_have_one_limit(tmp_path, monkeypatch):
    run = simulated()
    summary = jaxepi.summarize(run.model, TIMES, key=run.key, paths=4, dt=0.5)
    for result in (run, summary):
        monkeypatch.setattr(results, "MAX_CSV_CELLS", result.to_pandas().size - 1)
        with pytest.raises(jaxepi.InputError, match=r"limit.*Use \.nc"):
            result.save(tmp_path / "table.csv")
        assert not list(tmp_path.iterdir())
        monkeypatch.setattr(results, "MAX_CSV_CELLS", result.to_pandas().size)
        result.save(tmp_path / "table.csv")
        assert jaxepi.read_result(tmp_path / "table.csv").identical(result.to_xarray())
        (tmp_path / "table.csv").unlink()


def rewritten(tmp_path, change):
    """A saved run, read after `change` has had its rows."""
    simulated().save(path := tmp_path / "run.csv")
    lines = path.read_text().splitlines()
    path.write_text("\n".join([*lines[:-16], *change(lines[-16:])]))
    return jaxepi.read_result(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows[:-4], "12 rows, where 16"),
        (lambda rows: [*rows[:-1], rows[-1][:12]], "cut or changed"),
        (lambda rows: [*rows[:-1], rows[0]], "one for each path and time"),
        (lambda rows: [f"{row},1" for row in rows], "name of their own"),
    ],
)
def test_a_table_that_was_cut_or_changed_is_refused(tmp_path, change, message):
    with pytest.raises(jaxepi.InputError, match=message):
        rewritten(tmp_path, change)


def test_a_table_may_be_sorted_or_saved_by_a_spreadsheet(tmp_path):
    expected = simulated().to_xarray()
    assert rewritten(tmp_path, reversed).identical(expected)
    lines = (tmp_path / "run.csv").read_text().splitlines()
    with (tmp_path / "run.csv").open("w", encoding="utf-8-sig", newline="") as file:
        csv.writer(file).writerows(row + [""] * (7 - len(row)) for row in csv.reader(lines))
    assert jaxepi.read_result(tmp_path / "run.csv").identical(expected)


def test_other_files_are_refused(tmp_path):
    with pytest.raises(jaxepi.InputError, match=r"\.csv"):
        simulated().save(tmp_path / "run.txt")
    for name in ("other.csv", "other.nc"):
        (tmp_path / name).write_text("a,b\n1,2\n")
        with pytest.raises(jaxepi.InputError, match="not a result file"):
            jaxepi.read_result(tmp_path / name)
