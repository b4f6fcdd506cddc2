"""Observing and fitting a model with groups."""

import datetime

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.linalg import expm
from scipy.special import logsumexp

import jaxepi
from jaxepi.errors import InputError
from jaxepi.inference.observations.rows import as_rows
from jaxepi.inference.observations.series import read_observe
from jaxepi.inference.observations.stops import timeline
from jaxepi.inference.search.coordinates import coordinates

AGES, PATCHES = ["0-4", "5-64", "65+"], ["north", "south"]
FIRST = np.array([[400.0, 200], [300, 900], [100, 500]])
RATES, SEEN = np.array([0.2, 0.3, 0.5]), np.array([0.9, 0.5, 0.7])
TRAVEL, TIMES = np.array([[0, 0.1], [0.3, 0]]), np.arange(1.0, 5)
TABLES = {
    "groups": {"age": AGES, "patch": PATCHES},
    "initial": {"I": "first", "W": {"by": ["patch"], "value": 0}},
    "parameters": {
        "first": {"by": ["age", "patch"], "values": FIRST},
        "k": {"by": "age", "values": RATES},
        "rho": {"by": "age", "values": SEEN},
        "travel": {"by": ["patch", "patch"], "values": TRAVEL},
    },
    "flows": {"I -> W": "k * I"},
    "moves": {"patch": {"rates": "travel", "of": ["I"]}},
    "outputs": {"ill": "I", "ended": {"incidence": "I -> W"}},
}
MODEL = jaxepi.Model(**TABLES)
BY_AGE = {"count": "I -> W", "by": "age", "family": "poisson", "start": 0}
CASES = np.array([[100.0, 300, 240], [90, np.nan, 150], [70, 170, 80], [60, 130, 50]])


def ill(time):
    """By age and patch."""
    spread = expm((TRAVEL - np.diag(TRAVEL.sum(axis=1))) * time)
    return np.exp(-RATES * time)[:, None] * FIRST @ spread


ILL = np.array([ill(time) for time in TIMES])
ENDED = -np.diff(np.exp(-np.outer([0, *TIMES], RATES)), axis=0) * FIRST.sum(axis=1)


def values_of(data, observe=BY_AGE):
    return as_rows(data, read_observe(MODEL, observe)).values[0]


def test_each_way_to_write_a_series_has_its_closed_form():
    series = {
        "by age": ({"count": "I -> W", "mean": "rho * count", "by": "age"}, SEEN * ENDED),
        "all": ({"count": "I -> W", "mean": "count + 1"}, ENDED.sum(axis=1) + 1),
        "weighted": ({"mean": "sum(rho * ended)"}, ENDED @ SEEN),
        "share": ({"mean": "ended / sum(ended)", "by": "age"}, ENDED / ENDED.sum(1)[:, None]),
        "one": ({"mean": "sum(ill['65+'])"}, ILL[:, 2].sum(axis=1)),
        "both": ({"mean": "I", "by": ["patch", "age"]}, ILL),
    }
    observe = [
        keys | {"column": name, "family": "poisson", "start": 0}
        for name, (keys, _) in series.items()
    ]
    data = {name: np.round(mean) + 1 for name, (_, mean) in series.items()}
    data["both"][1, 2, 0] = np.nan
    found = jaxepi.particle_filter(MODEL, data | {"time": TIMES}, observe=observe, dt=0.02)
    for name, (_, mean) in series.items():
        np.testing.assert_allclose(found.fitted[name], mean, rtol=1e-6)
    expected = sum(
        np.nansum(stats.poisson.logpmf(data[n], mean)) for n, (_, mean) in series.items()
    )
    assert found.loglik == pytest.approx(expected, abs=1e-4)
    np.testing.assert_allclose(found.states["I"], ILL, rtol=1e-6)
    np.testing.assert_allclose(found.states["W"].sum(axis=1), FIRST.sum() - ILL.sum((1, 2)), 1e-6)


def test_data_by_group_are_matched_by_label_in_every_form():
    wide = dict(zip(["0 to 4", "5-64", "65+"], CASES.T, strict=True))
    backwards = dict(reversed(wide.items()))
    long = pd.DataFrame(wide | {"time": TIMES}).melt("time", var_name="age", value_name="cases")
    for data in (
        {"time": TIMES, "cases": CASES},
        {"time": TIMES, "cases": backwards},
        {"time": TIMES} | backwards,
        pd.DataFrame({"time": TIMES} | {f"cases_{k}": v for k, v in backwards.items()}),
        long.dropna().sample(frac=1, random_state=0),
    ):
        np.testing.assert_array_equal(values_of(data), CASES)
    cube = xr.DataArray(np.round(ILL), {"time": TIMES, "age": AGES, "patch": PATCHES})
    turned = cube.transpose("patch", "time", "age")[::-1]
    found = values_of({"time": TIMES, "cases": turned}, BY_AGE | {"by": ["age", "patch"]})
    np.testing.assert_array_equal(found, cube)
    with pytest.raises(InputError, match=r"both give 'cases\[0-4\]'"):
        values_of(pd.concat([long, long[:1]]))


@pytest.mark.parametrize(
    ("data", "keys", "message"),
    [
        (
            {"cases": CASES[:, :2]},
            {},
            r"shape \(4, 2\), but there are 4 times, and 3 groups by age",
        ),
        ({"0-4": TIMES, "65+": TIMES}, {}, r"no column for 'cases\[5-64\]'"),
        ({"cases": {"0-4": TIMES, "old": TIMES}}, {}, r"Not in \[groups\]: 'old'"),
        ({"cases": CASES * [1, 1, -1]}, {}, r"row 0 .*'cases\[65\+\]' is -240"),
        ({}, {"by": "sex"}, "there is no axis 'sex'"),
        ({}, {"by": [], "mean": "rho * count"}, "differs by age, but a series without `by`"),
        ({}, {"mean": "sum(count)"}, "does not differ by age"),
        ({}, {"family": "normal", "scale": "W"}, "scale: W differs by patch"),
        ({}, {"floor": 2}, "floor is a small likelihood"),
    ],
)
def test_a_mistake_names_the_group_or_the_axis(data, keys, message):
    with pytest.raises(InputError, match=message):
        values_of({"time": TIMES} | data, BY_AGE | keys)


def test_entries_by_group_are_named_and_bounded_by_label():
    observed = read_observe(MODEL, BY_AGE | {"mean": "rho * count"})
    line = timeline(observed, as_rows({"time": TIMES, "cases": CASES}, observed))

    def space(*estimate, **bounds):
        return coordinates(MODEL, observed.series, line, estimate, bounds)

    named = ("rho", "travel[south, north]", "first[patch='south', age='0-4']")
    found = space(*named, **{"rho['65+']": [0.5, 0.8]})
    assert [(entry.name, entry.upper) for entry in found.entries] == [
        *(("rho[0-4]", 1), ("rho[5-64]", 1), ("rho[65+]", 0.8)),
        *(("travel[south, north]", np.inf), ("first[0-4, south]", np.inf)),
    ]
    moved = found.model(np.zeros(5)).parameters
    np.testing.assert_allclose(moved["rho"], [0.5, 0.5, 0.65])
    np.testing.assert_allclose(moved["travel"], [[0, 0.1], [1, 0]])
    np.testing.assert_allclose(moved["first"], [[400, 1], *FIRST[1:]])
    for name, message in (("k[1]", "age has no group '1'"), ("first[65+]", "one label for each")):
        with pytest.raises(InputError, match=message):
            space(name)


@pytest.mark.slow
def test_a_filter_over_several_blocks_keeps_each_particles_groups_together():
    """Nobody switches, so the likelihood is a mixture of two exact ones."""
    model = jaxepi.Model(
        groups={"age": AGES},
        initial={"I": {"by": "age", "values": FIRST.sum(axis=1)}},
        parameters={"k": {"by": "age", "values": RATES}, "speed": [1, 1.1]},
        flows={"I ->": "speed * k * I"},
        switching={"rates": [[0, 1e-9], [1e-9, 0]]},
    )
    data, observe = {"time": TIMES, "cases": CASES}, BY_AGE | {"count": "I ->"}
    found = jaxepi.particle_filter(
        model, data, observe=observe, key=jax.random.key(0), particles=600, dt=0.02
    )
    left = np.array([np.exp(-np.outer([0, *TIMES], s * RATES)) for s in (1, 1.1)]) * FIRST.sum(1)
    each = np.nansum(stats.poisson.logpmf(CASES, -np.diff(left, axis=1)), axis=(1, 2))
    assert abs(found.loglik - logsumexp(each, b=0.5)) < 4 * found.stderr < 0.1
    np.testing.assert_allclose(found.states["I"][-1], found.regime[-1] @ left[:, -1], rtol=1e-3)


SCENARIO = """
groups = { age = ["0-4", "5-64", "65+"] }
calendar = { start = 2020-03-01 }
initial = { I = 1000 }
flows = { "I ->" = "0.2 * I" }
parameters = { rho = { by = "age", value = 0.4 }, p = 0.1 }
fit = { estimate = ["rho", "p"], starts = 1 }
[[observe]]
count = "I ->"
mean = "rho * count"
by = "age"
family = "poisson"
[[observe]]
column = "deaths"
count = "I ->"
mean = "p * count"
family = "poisson"
"""


@pytest.mark.long
def test_the_command_fits_a_long_file_by_group_and_in_total(tmp_path, command):
    scenario, cases, out = (tmp_path / name for name in ("s.toml", "cases.csv", "out.toml"))
    scenario.write_text(SCENARIO)
    counts = np.nan_to_num(CASES) // 3
    rows = [
        f"{datetime.date(2020, 3, 2 + row)},{AGES[k]},{counts[row, k]:.0f},{k + row}"
        for k in (2, 0, 1)
        for row in range(4)
    ]
    cases.write_text("\n".join(["date,band,cases,deaths", *rows]))
    found = command("fit", scenario, cases, "--json", "--out", out, "--figure", "fit.png")
    ended = 1000 * -np.expm1(-0.8)
    # A Poisson rate is estimated by the total over the exposure, with the variance of that total.
    rho = found["estimates"]["rho"]
    np.testing.assert_allclose(rho["value"], counts.sum(axis=0) / ended, rtol=1e-3)
    np.testing.assert_allclose(rho["stderr"], counts.sum(axis=0) ** 0.5 / ended, rtol=1e-2)
    assert found["estimates"]["p"]["value"] == pytest.approx(30 / (3 * ended), rel=1e-3)
    assert (rho["by"], found["groups"]) == (["age"], {"age": AGES})
    medians = np.array(found["forecast"]["quantiles"]["cases"]["0.5"])
    assert np.argsort(medians[0]).tolist() == np.argsort(rho["value"]).tolist()
    np.testing.assert_allclose(jaxepi.load(out).model.parameters["rho"], rho["value"])
