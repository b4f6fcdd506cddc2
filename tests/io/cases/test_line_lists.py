"""Files with one row for each case."""

import math
from collections import Counter
from datetime import date, timedelta
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jaxepi import load
from jaxepi.cli.main import main
from jaxepi.errors import InputError

DAYS = ["2024-02-27", "2024-03-01", "2024-02-28", "2024-03-01", "2024-02-27", "2024-03-01"]


def listed(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))])


LISTS = {
    "numbered": listed("id,onset", range(1, 7), DAYS),
    "unknown heading": listed("sorszám,kezdet", range(101, 107), DAYS),
    "numbered as cases": listed("caso,fecha", range(1, 7), DAYS),
    "codes and ages": listed("code,onset,Alter", "ABCDEF", DAYS, [30, 4, 71, 30, 55, 9]),
    "ids and weights": listed("case_id,onset,kg", "ABCDEF", DAYS, [80, 14, 71, 60, 55, 29]),
    "two numbers": listed("id,onset,age", range(6), DAYS, [30, 4, 71, 30, 55, 9]),
    "no numbers": listed("onset,sex", DAYS, "fmffmm"),
    "dates alone": listed("onset", DAYS),
}


@pytest.mark.parametrize("text", LISTS.values(), ids=LISTS)
def test_a_list_is_counted_on_request_and_never_added_up(read, text):
    for combine in (None, "sum", "last"):
        with pytest.raises(InputError, match="--count-rows"):
            read(text, combine=combine)
    cases = read(text, count_rows=True)
    assert cases.values["cases"].tolist() == [2, 1, 0, 3]
    assert cases.labels[2] == "2024-02-29"
    assert cases.source_rows.tolist() == [2, 4, 0, 3]


@settings(max_examples=30, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.tuples(st.integers(0, 20), st.sampled_from("ab")), max_size=30))
def test_rows_are_counted_after_the_selection(read, people):
    people = [(3, "a"), *people]
    days = [date(2024, 2, 20) + timedelta(day) for day, _ in people]
    text = listed("id,date,ward", range(len(days)), days, [ward for _, ward in people])
    counts = Counter(day for day, ward in people if ward == "a")
    expected = [counts[day] for day in range(min(counts), max(counts) + 1)]
    assert read(text, count_rows=True, where={"ward": "a"}).values["cases"].tolist() == expected


@pytest.mark.parametrize(
    ("heading", "cells", "gap"),
    [
        ("week", "2020-W52 2021-W01 2021-W01", "2020-W53"),
        ("week_start", "2021-01-04 2021-01-18 2021-01-18", "2021-01-11"),
        ("month", "2020-01 2020-03 2020-03", "2020-02"),
        ("day", "4 6 6", "5"),
    ],
)
def test_a_list_is_counted_in_its_own_unit(read, heading, cells, gap):
    cases = read(listed(f"id,{heading}", range(3), cells.split()), count_rows=True)
    assert (cases.values["cases"].tolist(), cases.labels[1]) == ([1, 0, 2], gap)


def test_a_list_that_lacks_the_column_is_pointed_out(read):
    with pytest.raises(InputError, match=r"no column 'cases'.*--count-rows"):
        read(LISTS["numbered"], "cases")


def test_cases_without_a_date_are_reported(read):
    cases = read("id,onset,sex\nP1,NA,f\nP2,2024-05-01,m\nP3,2024-05-02,f", count_rows=True)
    assert (cases.time_column, cases.summary()["total"]) == ("onset", 2)
    assert any("Skipped row 2" in note for note in cases.notes)


def test_a_list_with_a_column_of_counts_is_added_up(read):
    text = listed("ObjectId,Meldedatum,AnzahlFall", range(6), DAYS, [1, 2, 1, 5, 3, 1])
    assert read(text, "AnzahlFall", combine="sum").summary()["total"] == 13
    assert any("'AnzahlFall' holds counts" in note for note in read(text, count_rows=True).notes)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LISTS["numbered"], {"column": "id"}, "Leave out --column"),
        (LISTS["numbered"], {"cumulative": True}, "Leave out --cumulative"),
        ("id,age\n1,30\n2,4\n3,71", {}, "--time-column"),
        ("id,t\n1,0.5\n2,1.25", {}, "fractions"),
        ("id,onset\n1,2024-01-01\n2,1024-01-02", {}, "at most 100,000"),
        ("born,onset\n1950-01-09,2024-01-01\n1987-03-02,2024-01-02", {}, "several columns"),
    ],
)
def test_what_cannot_be_counted_is_explained(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, count_rows=True, **options)


@pytest.mark.long
def test_a_fit_counts_a_list_by_flag_or_by_key(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    # Halving each day, so the rate is log 2.
    days = [1] * 32 + [2] * 16 + [3] * 8 + [4] * 4
    Path("list.csv").write_text(listed("id,day", range(60), days))
    Path("a.toml").write_text(
        'initial = { I = 64 }\nparameters = { g = 0.5 }\nflows = { "I ->" = "g * I" }\n'
        'observe = { column = "ill", count = "I ->", family = "poisson", start = 0 }\n'
    )
    rest = ["list.csv", "--estimate", "g", "--starts", "1", "--json", "--out", "b.toml"]
    for scenario in (["a.toml", "--count-rows"], ["b.toml"]):
        assert main(["fit", scenario[0], *rest, *scenario[1:]]) == 0
        assert "Each of 60 rows" in capsys.readouterr().out
        assert float(load("b.toml").model.parameters["g"]) == pytest.approx(math.log(2), abs=0.01)
