"""Tables of a model that come from files, and scenarios that name such files."""

import dataclasses
import datetime

import numpy as np
import pytest

import jaxepi
from jaxepi import AccuracyWarning, InputError

pytestmark = pytest.mark.usefixtures("in_scratch")
DAILY = "date,transit\n2020-03-01,-12.5\n2020-03-02,0.25\n2020-03-03,-40\n"
WEEKLY = "week,doses\n2020-W10,10\n2020-W11,30\n"  # From Monday 2 March.
MONTHLY = "month,degrees\n2020-03,4\n2020-04,10\n"


@pytest.fixture
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows(text, calendar=(("start", "2020-03-01"),), **entry):
    with open("table.csv", "w") as file:
        file.write(text)
    tables = {"x": {"file": "table.csv"} | entry}
    model = jaxepi.Model(initial={"I": 1}, flows={}, calendar=dict(calendar) or None, tables=tables)
    written = model.to_tables()["tables"]["x"]
    return written["times"], written["values"]


def test_values_may_be_negative_or_fractional():
    assert rows(DAILY) == ([0, 1, 2], [-12.5, 0.25, -40])
    times, _ = rows(DAILY, {"start": "2020-02-23", "unit": "week"})
    assert times == pytest.approx([1, 8 / 7, 9 / 7])


def test_the_options_of_the_reader_apply():
    text = "Ort;Tag;a;b\nX;01.03.2020;1,5;7\nY;01.03.2020;2;8\nX;02.03.2020;2,5;9\nX;03.03.2020;4;9"
    entry = {"column": "a", "where": {"Ort": "X"}, "to": datetime.date(2020, 3, 2)}
    assert rows(text, date_order="dmy", decimal="comma", **entry) == ([0, 1], [1.5, 2.5])
    with pytest.raises(InputError, match=r'as in where = \{ "Ort" = "X" \}, or .* `combine` sum'):
        rows(text, column="a", date_order="dmy")


def test_a_label_that_is_nearly_the_one_chosen_gets_a_note():
    text = "day,region,x\n0,Lazio.,1\n1,Lazio,2\n2,Lazio,3\n"
    with pytest.warns(AccuracyWarning, match=r"Rows with 'Lazio\.' in 'region' are left out"):
        assert rows(text, where={"region": "Lazio"}) == ([1, 2], [2, 3])


def test_missing_rows_are_skipped_with_a_note():
    with pytest.warns(AccuracyWarning, match=r"Skipped 2 times without a value \(2020-03-04\)"):
        assert rows(DAILY + "2020-03-04,NA\n2020-03-06,3\n")[0] == [0, 1, 2, 5]


def test_the_first_of_running_totals_is_no_increase():
    with pytest.warns(AccuracyWarning, match="Skipped 1 time"):
        assert rows("day,x\n0,50\n1,60\n2,75\n", cumulative=True) == ([1, 2], [10, 15])


@pytest.mark.filterwarnings("ignore:table.csv")
@pytest.mark.parametrize(
    ("text", "entry", "expected"),
    [
        (WEEKLY, {"between": "step"}, ([1, 8, 15], [10, 30, 30])),
        (WEEKLY, {"between": "step", "outside": "hold"}, ([1, 8], [10, 30])),
        (WEEKLY, {"between": "step", "outside": "repeat"}, ([1, 8, 15], [10, 30, 10])),
        (WEEKLY, {}, ([1, 4.5, 11.5, 15], [10, 10, 30, 30])),
        (MONTHLY, {"between": "step"}, ([0, 31, 61], [4, 10, 10])),
        (MONTHLY, {"outside": "repeat"}, ([0, 15.5, 46, 61], [7, 4, 10, 7])),
        ("date,x\n2020-03-01,4\n2020-04-01,9\n", {"between": "step"}, ([0, 31, 61], [4, 9, 9])),
        (
            "week ending,x\n2020-03-07,4\n2020-03-14,9\n",
            {"between": "step", "outside": "hold"},
            ([0, 7], [4, 9]),
        ),
        (DAILY, {"between": "step", "outside": "zero"}, ([0, 1, 2, 3], [-12.5, 0.25, -40, -40])),
        ("week,x\n0,4\n1,9\n", {}, ([0, 7], [4, 9])),
    ],
)
def test_a_row_stands_for_its_period(text, entry, expected):
    assert rows(text, **entry) == expected


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"calendar": {}}, r"has dates, but the model has no calendar. Add \[calendar\]"),
        ({"colum": "transit"}, "unknown key 'colum'. Did you mean 'column'"),
        ({"betwen": "step"}, "Did you mean 'between'"),
        ({"column": ["transit"]}, "column must be one text"),
        ({"cumulative": "no"}, "true or false"),
        ({"where": "region=Lazio"}, "where must be a table"),
        ({"file": 3}, "file must be a name"),
        ({"file": "other.csv"}, "other.csv: no such file"),
        ({"to": "2020-03-01"}, "needs two rows"),
    ],
)
def test_mistakes_are_named(entry, message):
    with pytest.raises(InputError, match=r"\[tables\] x: .*" + message):
        rows(DAILY, **entry)


SCENARIO = """# Mine
initial = { I = 1 }
calendar = { start = 2020-03-01 }
flows = { "I ->" = "k * exp(x / 100) * I * (t < ending)" }

[parameters]
k = 0.1  # a guess
ending = 2020-03-02

[tables]
x = { file = "data/table.csv", column = "transit", outside = "hold" }  # percent
"""


def test_a_scenario_finds_its_files_and_saves_their_values(tmp_path):
    own, data = tmp_path / "study" / "own.toml", tmp_path / "study" / "data" / "table.csv"
    data.parent.mkdir(parents=True)
    data.write_text(DAILY)
    own.write_text(SCENARIO)
    scenario = jaxepi.load("study/own.toml")

    def saved(path, **values):
        dataclasses.replace(scenario, model=scenario.model.replace(**values)).save(path)
        return path.read_text()

    assert saved(own, k=0.2) == SCENARIO.replace("0.1", "0.2")
    assert saved(own, ending="2020-03-09") == SCENARIO.replace("03-02", "03-09")
    for text in (saved(own, x=[1, 2, 3]), saved(tmp_path / "copy.toml"), scenario.to_toml()):
        assert "table.csv" not in text and "ending = 2020-03-02" in text
    assert "# percent" in own.read_text() and "k = 0.1  # a guess" in own.read_text()
    data.unlink()
    np.testing.assert_array_equal(jaxepi.load(own).model.parameters["x"], [1, 2, 3])
    np.testing.assert_array_equal(
        jaxepi.load("copy.toml").model.parameters["x"], [-12.5, 0.25, -40]
    )
