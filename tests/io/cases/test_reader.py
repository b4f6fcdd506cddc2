import argparse
import json
from datetime import date

import numpy as np
import openpyxl
import pytest

from jaxepi.cli.commands import data
from jaxepi.errors import InputError
from jaxepi.io.cases import SIZE_LIMIT, read_cases, read_table

TOTALS = "date,n\n2020-03-01,2\n2020-03-02,10\n2020-03-03,13\n2020-03-04,8\n2020-03-05,20\n"


@pytest.mark.parametrize(
    ("negatives", "expected"),
    [
        ("keep", [2, 8, 3, -5, 12]),
        ("zero", [2, 8, 3, 0, 12]),
        ("missing", [2, 8, 3, np.nan, 12]),
        ("backfill", [2, 6, 0, 0, 12]),
    ],
)
def test_negative_corrections_are_reported_and_handled(read, negatives, expected):
    cases = read(TOTALS, cumulative=True, negatives=negatives)
    np.testing.assert_array_equal(cases.values["n"], expected)
    assert any("-5 at 2020-03-04" in note for note in cases.notes)


def test_negative_corrections_can_be_refused(read):
    with pytest.raises(InputError, match=r"row 5 .*falls by 5.*--negatives"):
        read(TOTALS, cumulative=True, negatives="error")


def test_the_window_applies_after_differencing(read):
    cases = read(TOTALS, cumulative=True, start="2020-03-02", end=date(2020, 3, 3))
    assert cases.values["n"].tolist() == [8, 3]
    assert not cases.lumped["n"].any()


def test_increases_across_a_gap_are_marked(read):
    cases = read("day,n\n1,2\n2,3\n3,\n4,9\n6,12\n7,13\n", cumulative=True)
    np.testing.assert_array_equal(cases.values["n"], [2, 1, np.nan, 6, 3, 1])
    assert cases.lumped["n"].tolist() == [True, False, False, True, True, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "2021-01-01"}, "runs from 2020-03-01 to 2020-03-05"),
        ({"end": "03/04/2020"}, "--to '03/04/2020' is not a date"),
        ({"where": {"dat": "x"}}, "Did you mean 'date'"),
        ({"negatives": "zeros"}, "Did you mean 'zero'"),
        ({"sheet": "A"}, "only an .xlsx"),
        ({"separator": "ab"}, "one character"),
    ],
)
def test_bad_options_are_explained(read, options, message):
    with pytest.raises(InputError, match=message):
        read(TOTALS, **options)


@pytest.mark.parametrize(
    "text",
    ["date,A,B\n2020-03-01,1,3\n2020-03-02,2,\n", "kind,2020-03-01,2020-03-02\nA,1,2\nB,3,\n"],
)
def test_several_series_share_their_times(read, text):
    np.testing.assert_equal(read(text, ["a", "b"]).values, {"a": [1, 2], "b": [3, np.nan]})
    with pytest.raises(InputError, match=r"--column|--where"):
        read(text)


def test_a_signal_keeps_uneven_times_and_can_refuse_disorder(read):
    cases = read("t,y\n0,0\n0.013,-1.25e-2\n0.1,1.125\n", sort=False)
    assert cases.times.tolist() == [0, 0.013, 0.1]
    assert cases.values["y"].tolist() == [0, -0.0125, 1.125]
    assert cases.step is None
    with pytest.raises(InputError, match=r"row 4: time 0\.1 follows 0\.2"):
        read("t,y\n0,0\n0.2,1\n0.1,2\n", sort=False)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_gives_its_one_table_and_its_numbers_as_stored(tmp_path):
    rows = [["Title"], [], ["Date", "n"], [date(2020, 3, 1), 304], [date(2020, 3, 2), 1.125]]
    path = workbook(tmp_path / "a.xlsx", Cover=[["Published", date(2021, 1, 1)]], Data=rows)
    cases = read_cases(path, "n")
    assert cases.values["n"].tolist() == [304, 1.125]
    assert cases.source_rows.tolist() == [4, 5]
    assert read_table(path, sheet="data").header == ("Date", "n")

    path = workbook(tmp_path / "b.xlsx", North=rows, South=rows)
    with pytest.raises(InputError, match=r"'North', 'South'.*--sheet"):
        read_cases(path, "n")
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match="not a readable"):
        read_cases(path, "n")


def test_a_file_over_the_limit_is_refused(tmp_path):
    path = tmp_path / "large.csv"
    with path.open("wb") as file:
        file.truncate(SIZE_LIMIT + 1)
    with pytest.raises(InputError, match="limit is 150 MB"):
        read_cases(path)


def test_the_command_reports_the_reading(tmp_path):
    path = tmp_path / "weeks.csv"
    path.write_text("week,place,n\n2020-W01,A,1\n2020-W02,A,\n2020-W03,A,4\n2020-W01,B,9\n")
    parser = argparse.ArgumentParser()
    data.add_arguments(parser)
    summary, text = data.execute(parser.parse_args([str(path), "--where", "place=A"]))
    expected = {"rows": 3, "first": "2020-01-05", "last": "2020-01-19", "total": 5, "missing": 1}
    assert expected.items() <= json.loads(json.dumps(summary)).items()
    assert "3 rows from 2020-W01 (ending 2020-01-05)" in text
    with pytest.raises(InputError, match="COLUMN=VALUE"):
        data.execute(parser.parse_args([str(path), "--where", "A"]))


def test_a_sum_refuses_a_row_that_is_the_total_of_the_others(read):
    text = "day,region,n\n1,Oise,4\n1,Somme,2\n1,Total,6\n2,Oise,5\n2,Somme,2\n2,Total,7"
    with pytest.raises(InputError, match=r"row 7: .* twice. Give --where region=Total"):
        read(text, combine="sum")
    parts = read(text, combine="sum", where={"region": ["Oise", "Somme"]})
    assert parts.values["n"].tolist() == [6, 7]


def test_a_gap_in_one_running_total_does_not_distort_their_sum(read):
    text = "day,state,n\n1,A,100\n1,B,5\n2,A,110\n2,B,\n3,A,120\n3,B,6"
    found = read(text, combine="sum", cumulative=True)
    np.testing.assert_array_equal(found.values["n"], [105, np.nan, 21])
    absent = read(text.replace("2,B,\n", ""), combine="sum", cumulative=True)
    assert any("Fewer rows than before add up to the total at 2" in note for note in absent.notes)


def test_a_code_for_missing_matches_in_any_spelling(read):
    assert read("day,n\n1,4\n2,-999.0", missing=["-999"]).summary()["missing"] == 1


def test_merged_labels_hold_for_all_their_rows_and_merged_counts_do_not(tmp_path):
    book = openpyxl.Workbook()
    rows = [["day", "region", "n"], [1, "A", 1], [None, "B", 10], [2, "A", 20], [None, "B", None]]
    for row in rows:
        book.active.append(row)
    for cells in ("A2:A3", "A4:A5", "C4:C5"):
        book.active.merge_cells(cells)
    book.save(tmp_path / "merged.xlsx")
    assert read_cases(tmp_path / "merged.xlsx", combine="sum").values["n"].tolist() == [11, 20]


@pytest.mark.parametrize(
    ("heading", "cells", "last"),
    [
        ("Monat", "11.2020 12.2020 01.2021", "2021-01-31"),
        ("Datum", "11.2020 12.2020 01.2021", "2021-01-31"),
        ("Meldewoche", "52.2020 53.2020 01.2021", "2021-01-10"),
        ("date", "Nov-20 Dec-20 Jan-21", "2021-01-31"),
        ("week", "2020-03-02/2020-03-08 2020-03-09/2020-03-15", "2020-03-15"),
        ("semaine", "2020-03-02-2020-03-08 2020-03-09-2020-03-15", "2020-03-15"),
    ],
)
def test_periods_in_other_spellings_keep_their_order(read, heading, cells, last):
    found = read("\n".join([f"{heading};n", *(f"{c};{k}" for k, c in enumerate(cells.split()))]))
    assert str(found.times[-1]) == last
    assert found.values["n"].tolist() == list(range(len(cells.split())))


@pytest.mark.parametrize("cells", ["30.03 31.03 01.04", "Mar-30 Mar-31 Apr-01"])
def test_days_without_a_year_are_refused(read, cells):
    with pytest.raises(InputError, match="dates with a year"):
        read("\n".join(["Datum;n", *(f"{cell};5" for cell in cells.split())]))


RISING = list(range(3, 150, 6))


@pytest.mark.parametrize(
    ("heading", "values", "hinted"),
    [
        ("n", RISING, True),
        ("n", [*RISING[:12], 60, *RISING[12:]], True),
        ("n", [*RISING[:12], 0, *RISING[12:], 146], True),
        ("n", RISING[:12] + [69] * 30, True),
        ("Fälle kumuliert", RISING[:4], True),
        ("n", RISING[:4], False),
        ("n", RISING + RISING[::-1], False),
        ("n", [*RISING, 146, 143], False),
        ("n", [*RISING, 0, 0, 0], False),
    ],
)
def test_a_running_total_gets_a_hint_and_a_wave_does_not(read, heading, values, hinted):
    cases = read("\n".join([f"day,{heading}", *(f"{t},{n}" for t, n in enumerate(values))]))
    assert any("--cumulative" in note for note in cases.notes) == hinted


def test_a_total_is_not_added_to_its_only_part(tmp_path):
    path = tmp_path / "one.csv"
    path.write_text("day,ward,n\n1,North,5\n1,Total,5\n2,North,8\n2,Total,8\n")
    with pytest.raises(InputError, match="'Total' is a total"):
        read_cases(path, combine="sum")
