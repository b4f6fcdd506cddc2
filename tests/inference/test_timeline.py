"""Which stretch of time each value stands for, and the refusal of data that cannot be used."""

import datetime

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi
from jaxepi import InputError
from jaxepi.inference.observations.rows import as_rows
from jaxepi.inference.observations.series import read_observe

# People leave at the rate 0.1, so the count between two times is known exactly.
MODEL = jaxepi.Model(
    initial={"I": 1000}, flows={"I ->": "gamma * I"}, parameters={"gamma": 0.1, "k": 5}
)
COUNT = {"column": "cases", "count": "I ->", "family": "poisson"}


def leaving(opens, closes):
    return 1000 * (np.exp(-0.1 * np.array(opens)) - np.exp(-0.1 * np.array(closes)))


def expected(counts, opens, closes):
    return pytest.approx(stats.poisson(leaving(opens, closes)).logpmf(counts).sum(), abs=1e-3)


def loglik(data, observe=COUNT, **keys):
    observe = observe | keys if keys else observe
    return float(jaxepi.particle_filter(MODEL, data, observe=observe).loglik)


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "cases.csv").write_text(text)
        return jaxepi.read_cases(tmp_path / "cases.csv", "cases", **options)

    return read


def test_week_four_covers_one_week_when_week_three_is_absent(read):
    right = expected([90, 80, 70], [0, 1, 3], [1, 2, 4])
    assert loglik(read("week,cases\n1,90\n2,80\n4,70\n"), unit="week", start=0) == right
    assert loglik(read("week,cases\n1,90\n2,80\n3,\n4,70\n"), unit="week") == right
    assert (
        loglik(read("week,cases\n2021-W01,90\n2021-W02,80\n2021-W04,70\n"), unit="weeks") == right
    )


def test_week_numbers_are_seven_days_for_a_model_in_days(read):
    cases = read("week,cases\n1,500\n2,250\n4,60\n")
    assert loglik(cases) == expected([500, 250, 60], [0, 7, 21], [7, 14, 28])


def test_dates_and_day_numbers_give_the_same_likelihood(read):
    right, start = expected([80, 70, 60], [2, 3, 4], [3, 4, 5]), datetime.date(2020, 2, 26)
    assert loglik(read("day,cases\n3,80\n4,70\n5,60\n"), start=0) == right
    assert loglik(read("day,cases\n3,80\n4,70\n5,60\n"), start=start) == right
    assert (
        loglik(read("date,cases\n2020-02-29,80\n2020-03-01,70\n2020-03-02,60"), start=start)
        == right
    )
    frame = pd.DataFrame({"date": pd.date_range("2020-02-29", periods=3), "cases": [80, 70, 60]})
    assert loglik(frame, start="2020-02-26") == right


def test_a_month_covers_its_own_days(read):
    cases = read("month,cases\nJan 2021,950\nFeb 2021,40\nApr 2021,0\n")
    assert loglik(cases) == expected([950, 40, 0], [0, 31, 90], [31, 59, 120])


def test_on_uneven_times_a_count_runs_from_the_row_before():
    data = {"time": [1.0, 2.5, 3.2], "cases": [90, np.nan, 50]}
    assert loglik(data, start=0) == expected([90, 50], [0, 2.5], [1, 3.2])
    assert loglik(data, start=0, period=0.5) == expected([90, 50], [0.5, 2.7], [1, 3.2])


def test_an_increase_across_a_gap_in_running_totals_is_missing(read):
    cases = read("day,cases\n1,300\n2,380\n4,530\n5,590\n", cumulative=True)
    assert loglik(cases) == expected([80, 60], [1, 4], [2, 5])


def test_series_may_have_different_periods_and_families():
    observe = [
        COUNT | {"period": 2},
        {"column": "ill", "mean": "I / 10", "family": "normal", "scale": "k"},
    ]
    ill = np.array([99, 91, 80.5, np.nan, 66])
    data = {"time": np.arange(5), "cases": [np.nan, np.nan, 180, np.nan, 150], "ill": ill}
    prevalence = np.nansum(stats.norm(100 * np.exp(-0.1 * np.arange(5)), 5).logpdf(ill))
    observe[0]["start"] = 0
    assert loglik(data, observe) - prevalence == expected([180, 150], [0, 2], [2, 4])


@pytest.mark.parametrize(
    ("rows", "keys", "message"),
    [
        ("1,3\n2,4.5\n", {}, r"row 3 \(2\): 'cases' is 4.5.*whole number.*lognormal"),
        ("1,3\n2,-4\n", {}, r"row 3 \(2\): 'cases' is -4.*--negatives zero"),
        ("1,3\n2,0\n", {"family": "lognormal", "scale": 1}, "row 3.*positive"),
        ("1,3\n2,4\n", {"start": 1}, "row 2.*before the initial state.*--from"),
        ("1,3\n2,4\n3,5\n", {"start": -5, "period": 2}, "row 3.*counted too"),
        ("2020-01-01,3\n2020-01-02,4\n", {"start": 0}, "start = 2019-12-31"),
    ],
)
def test_unusable_data_are_refused_by_row(read, rows, keys, message):
    with pytest.raises(InputError, match=message):
        loglik(read("time,cases\n" + rows), **keys)


@pytest.mark.parametrize(
    ("observe", "message"),
    [
        ({}, r"\[observe\] is missing"),
        (COUNT | {"family": "poison"}, "Did you mean 'poisson'"),
        (COUNT | {"family": "negative binomial"}, "needs 'dispersion'"),
        (COUNT | {"scale": 2}, "has no 'scale'"),
        (COUNT | {"count": "I -> R"}, "no flow"),
        (COUNT | {"mean": "I"}, "does not use the count"),
        (COUNT | {"mean": "rho * count"}, "'rho' is not a parameter"),
        (COUNT | {"column": "case"}, "Did you mean 'cases'"),
        (COUNT | {"unit": "fortnight"}, "not a unit"),
        (COUNT | {"start": "spring"}, "not a date"),
        ({"mean": "I ->", "family": "poisson"}, 'write count = "I ->"'),
        ([COUNT, COUNT], "two series read the column"),
    ],
)
def test_mistakes_in_observe_name_their_cure(observe, message):
    with pytest.raises(InputError, match=message):
        loglik({"time": [1, 2], "cases": [3, 4]}, observe)


def test_the_fitted_value_of_a_missing_count_covers_one_period():
    data = {"day": [1, 2, 3, 4], "cases": [95, 86, np.nan, 70]}
    fitted = jaxepi.particle_filter(MODEL, data, observe=COUNT).fitted["cases"]
    np.testing.assert_allclose(fitted, leaving([0, 1, 2, 3], [1, 2, 3, 4]), rtol=1e-4)


@pytest.mark.parametrize(
    ("heading", "dates", "edges"),
    [
        ("date", ["2024-01-01", "2024-02-01"], [0, 31, 60]),
        ("week_start", ["2024-01-01", "2024-01-08"], [0, 7, 14]),
        ("week_ending", ["2024-01-07", "2024-01-14"], [0, 7, 14]),
    ],
)
def test_a_date_that_opens_its_period_counts_the_days_after_it(read, heading, dates, edges):
    data = read(f"{heading},cases\n{dates[0]},600\n{dates[1]},100\n")
    assert loglik(data, start="2023-12-31") == pytest.approx(
        stats.poisson(leaving(edges[:-1], edges[1:])).logpmf([600, 100]).sum(), abs=0.02
    )


@pytest.mark.parametrize(
    ("heading", "first", "options", "keys", "note"),
    [
        ("SDATE", 1, {}, {}, "opens its period"),
        ("data_iniSE", 1, {}, {"period": 7}, "opens its period"),
        ("date", 1, {"dated_by": "start"}, {}, "opens its period"),
        ("date", 7, {}, {}, "last day of its week. If it is the first, give --dated-by start"),
        ("week_start", 7, {"dated_by": "end"}, {}, None),
        ("EDATE", 7, {}, {}, None),
    ],
)
def test_a_week_is_the_same_by_its_first_or_last_day(read, heading, first, options, keys, note):
    data = read(f"{heading},cases\n2024-01-{first:02},500\n2024-01-{first + 7:02},250", **options)
    observe = COUNT | {"start": "2023-12-31"} | keys
    assert loglik(data, observe) == expected([500, 250], [0, 7], [7, 14])
    notes = as_rows(data, read_observe(MODEL, observe)).notes
    assert [note in each for each in notes] == ([True] if note else [])


def test_a_list_of_cases_is_counted_under_the_name_of_the_series(read, tmp_path):
    (tmp_path / "list.csv").write_text("day,sex\n" + "1,f\n" * 90 + "3,m\n" * 80)
    counted = jaxepi.read_cases(tmp_path / "list.csv", count_rows=True)
    observe = COUNT | {"column": "onsets", "count_rows": True}
    assert loglik(counted, observe) == pytest.approx(
        loglik({"day": [1, 2, 3], "cases": [90, 0, 80]})
    )
    with pytest.raises(InputError, match="were not counted"):
        loglik(read("day,cases\n1,9\n2,8\n3,7\n4,6"), count_rows=True)
    with pytest.raises(InputError, match="a table of counts"):
        loglik(jaxepi.read_cases(tmp_path / "cases.csv", count_rows=True))
    with pytest.raises(InputError, match="true or false"):
        loglik(counted, count_rows="yes")


def test_a_time_zone_leaves_the_local_date():
    days = pd.date_range("2024-01-02", periods=2, tz="Europe/Berlin")
    data = pd.DataFrame({"date": days, "cases": [90, 80]})
    assert loglik(data, start="2024-01-01") == expected([90, 80], [0, 1], [1, 2])


@pytest.mark.slow
def test_a_floor_is_added_to_each_density_also_where_noise_is_switched_off():
    model = jaxepi.Model(
        initial={"I": "first"},
        parameters={"first": "2 * half", "half": 5, "k": 0.5},
        flows={"I ->": "k * I"},
        noise={"k": {"white": 0}},
    )
    observe = {"mean": "0.3 * I", "family": "binomial", "size": 4, "floor": 1e-3, "start": 0}
    found = jaxepi.log_likelihood(model, {"time": [1, 2], "cases": [2, 5]}, observe=observe)
    chances = stats.binom.pmf([2, 5], 4, 0.75 * np.exp([-0.5, -1]))
    assert found == pytest.approx(np.log(chances + 1e-3).sum(), abs=1e-4)
    with pytest.raises(
        jaxepi.InputError, match=r"row 1 .* is 5, but the model gives that no chance"
    ):
        jaxepi.log_likelihood(
            model, {"time": [1, 2], "cases": [2, 5]}, observe=observe | {"floor": 0}
        )
