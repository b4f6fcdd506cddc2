"""Labels, vectors, matrices and tables by group, from files in the forms that people keep."""

import functools
import shutil
import warnings

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxepi
from jaxepi.errors import AccuracyWarning, InputError
from jaxepi.expr.across import Dimension
from jaxepi.io.cases.observed import read_observed
from jaxepi.io.group_files import read_group_labels, read_group_values

AGE = Dimension("age", -2, ("0-4", "5-14", "15+"))
ZONE = Dimension("zone", -2, ("0", "1", "2"))
SEX = Dimension("sex", -3, ("f", "m"))
MATRIX = [[0, 1, 2], [3.5, 4, 5], [6, 7, 8]]


@pytest.fixture
def file(tmp_path):
    def write(text, name="values.csv"):
        (tmp_path / name).write_text(text.replace("|", "\n"), "utf-8")
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("axis", "text", "keys"),
    [
        (AGE, "0,1,2|3.5,4,5|6,7,8", {}),
        (AGE, "0 1 2|3.5 4 5|6 7 8", {}),
        (AGE, "0,3.5,6|1,4,7|2,5,8", {"transpose": True}),
        (AGE, "0-4,5-14,15+|0,1,2|3.5,4,5|6,7,8", {}),
        (AGE, "0-4,0,1,2|5-14,3.5,4,5|15+,6,7,8", {}),
        (AGE, "15+,0-4,5-14|8,6,7|2,0,1|5,3.5,4", {}),
        (AGE, "15+,8,6,7|0-4,2,0,1|5-14,5,3.5,4", {}),
        (AGE, "Contacts|;15 +;00 to 04;5–14|15+;8;6;7|0 - 4;2;0;1|5_14;5;3,5;4|Source: us", {}),
        (AGE, "age,n,0-4,5-14,15+,Total|0-4,9,0,1,2,3|5-14,9,3.5,4,5,|15+,9,6,7,8,|All,,,,,", {}),
        (AGE, ",0,1,2|0,0,1,2|1,3.5,4,5|2,6,7,8", {}),
        (AGE, '"","V1","V2","V3"|"1",0,1,2|"2",3.5,4,5|"3",6,7,8', {}),
        (AGE, "0-4 5-14 15+|0-4 0 1 2|5-14 3.5 4 5|15+ 6 7 8", {}),
        (AGE, ",1,2|3.5,4,5|6,7,8", {"others": 0}),
        (ZONE, "0,1,2|3.5,4,5|6,7,8", {}),
        (ZONE, "0,1,2|0,1,2|3.5,4,5|6,7,8", {}),
        (ZONE, "0,0,1,2|1,3.5,4,5|2,6,7,8", {}),
        (ZONE, ",2.0,0.0,1.0|2,8,6,7|0,2,0,1|1,5,3.5,4", {}),
        (ZONE, "from,2,0,1|2,8,6,7|0,2,0,1|1,5,3.5,4", {}),
        (
            ZONE,
            "to,from,n|1,0,1|2,0,2|0,1,3.5|1,1,4|2,1,5|0,2,6|1,2,7|2,2,8",
            {"column": "n", "labels": ["from", "to"], "others": 0},
        ),
    ],
)
def test_a_matrix_is_read_in_any_layout(file, axis, text, keys):
    assert read_group_values({"file": file(text), **keys}, [axis, axis]).tolist() == MATRIX


@pytest.mark.parametrize(
    ("axis", "text", "keys"),
    [
        (AGE, "1|2|30", {}),
        (AGE, "1,2,30", {}),
        (AGE, "people|1|2|30", {}),
        (AGE, "15+,30|0-4,1|5-14,2", {}),
        (AGE, "band,share,people|15+,.5,30|0-4,.2,1|5-14,.3,2|Total,1,33", {"column": "People"}),
        (AGE, "land,15+,0-4,5-14|x,9,9,9|y,30,1,2", {"where": {"land": "y"}}),
        (AGE, "age,2020,2021|5-14,0,2|0-4,0,1|15+,0,30", {"column": 2021}),
        (AGE, "sex,age,n|f,0-4,7|m,15+,30|m,0-4,1|m,5-14,2", {"where": {"sex": "m"}}),
        (ZONE, "id,n|2,30|0,1|1,2", {}),
        (ZONE, "2,30|0,1|1,2", {}),
    ],
)
def test_a_vector_is_read_in_any_layout(file, axis, text, keys):
    assert read_group_values({"file": file(text), **keys}, [axis]).tolist() == [1, 2, 30]


def test_two_axes_are_matched_by_their_labels_whichever_runs_down(file):
    for text in ("age,m,f|15+,6,3|0-4,4,1|5-14,5,2", "sex,0-4,5-14,15+|m,4,5,6|f,1,2,3"):
        values = read_group_values({"file": file(text)}, [SEX, AGE])
        assert values.tolist() == [[1, 2, 3], [4, 5, 6]]


@given(st.permutations(range(3)), st.permutations(range(3)), st.sampled_from(",;\t"))
def test_the_order_of_labelled_rows_and_columns_does_not_matter(
    tmp_path_factory, rows, columns, mark
):
    lines = [["", *(AGE.labels[j] for j in columns)]]
    lines += [[AGE.labels[i], *(str(MATRIX[i][j]) for j in columns)] for i in rows]
    path = tmp_path_factory.getbasetemp() / "shuffled.csv"
    path.write_text("\n".join(map(mark.join, lines)))
    assert read_group_values({"file": path}, [AGE, AGE]).tolist() == MATRIX


@pytest.mark.parametrize(
    ("axes", "text", "message"),
    [
        ([AGE, AGE], "1,2|3,4", r"2 × 2 values, but \[groups\] age has 3 \('0-4'"),
        ([AGE, AGE], "1,2,3|4,5,6|7,8,9|1,2,3", "4 × 3 values"),
        ([AGE, AGE], "a,b,c|1,2,3|4,5,6|7,8,9", r"for 'a', 'b', 'c', but \[groups\] age has '0-4'"),
        ([AGE, AGE], "a,1,2,3|b,4,5,6|c,7,8,9", "for 'a', 'b', 'c', but"),
        ([AGE, AGE], "1,2,3|4,,6|7,8,9", "no value for '5-14', '5-14'"),
        ([AGE, AGE], "1,2,3|4,five,6|7,8,9", "row 2.*'five' is not a number. Correct it.$"),
        ([ZONE, ZONE], ",1,2,3|1,1,2,3|2,4,5,6|3,7,8,9", r"Not in \[groups\]: '3'"),
        ([AGE], "age,n|0-4,1|14-May,2|15+,3", "Without a value: '5-14'.*into a date"),
        ([AGE], "band,n|a,1|b,2|c,3", "for 'a', 'b', 'c', but"),
        ([AGE], "age,a,b|0-4,1,1|5-14,2,2|15+,3,3", "Choose one with `column`"),
        ([AGE], "sex,age,n|f,0-4,1|m,0-4,1|m,5-14,2|m,15+,3", 'where = { "sex" = "f" }'),
    ],
)
def test_what_does_not_fit_is_an_error_that_shows_both_sides(file, axes, text, message):
    with pytest.raises(InputError, match=message):
        read_group_values({"file": file(text)}, axes)


def test_a_workbook_is_read_from_the_sheet_that_fits(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "contacts.xlsx"
    book.worksheets[0]["A1"] = "Made up in 2020"
    sheet = book.create_sheet("home")
    for row in [["At home"], [], [None, None, *AGE.labels]]:
        sheet.append(row)
    for label, row in zip(AGE.labels, MATRIX, strict=True):
        sheet.append([None, label, *row])
    book.save(path)
    assert read_group_values({"file": path}, [AGE, AGE]).tolist() == MATRIX
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(InputError, match="several sheets fit: 'home', 'home Copy'"):
        read_group_values({"file": path}, [AGE, AGE])


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("Zone 1|Zone 2", {}),
        ("place|Zone 1|Zone 2", {}),
        ("name;land|Zone 1;x|Zone 2;x|Far;y", {"column": "name", "where": {"land": "x"}}),
        ("name,sex,n|Zone 1,f,1|Zone 1,m,2|Zone 2,f,3|Total,,6", {"column": "name"}),
        (",Zone 1,Zone 2|Zone 1,1,2|Zone 2,3,4", {}),
        ("Zone 1,Zone 2|1,2|3,4", {}),
    ],
)
def test_labels_are_read_from_a_column_or_a_matrix(file, text, keys):
    assert read_group_labels({"file": file(text), **keys}, "patch") == ["Zone 1", "Zone 2"]


def test_a_first_row_that_may_be_a_label_is_not_guessed_at(file):
    with pytest.raises(InputError, match="is 'north' a heading or the first label"):
        read_group_labels({"file": file("north|south")}, "patch")
    assert read_group_labels({"file": file("north|south"), "header": False}, "patch")[0] == "north"


SCENARIO = """# Made up
[groups]
age = { file = "people.csv" }
[tables]
doses = { by = "age", file = "doses.csv", between = "step", outside = "hold" }
[parameters]
people = { by = "age", file = "people.csv", column = "n" }  # the census
C = { by = ["age", "age"], file = "contacts.csv" }
file = 2
[initial]
S = "people"
I = { by = "age", file = "people.csv", column = "ill" }
[flows]
"S -> I" = "file * S * (C @ (I / people))"
"S ->" = "doses * S"
"""


@pytest.mark.parametrize(
    "doses", ["day,old,young|0,1,2|5,3,4", "day,group,n|0,old,1|0,young,2|5,young,4|5,old,3"]
)
def test_a_scenario_finds_its_files_and_is_saved_without_them(file, tmp_path_factory, doses):
    file("age,n,ill|young,100,1|old,300,0", "people.csv")
    file("5,3|1,2", "contacts.csv"), file(doses, "doses.csv")
    scenario = jaxepi.load(path := file(SCENARIO, "model.toml"))
    assert scenario.model.parameters["doses"].tolist() == [[2, 1], [4, 3]]
    scenario.save(path)
    assert path.read_text() == SCENARIO
    scenario.save(copy := tmp_path_factory.mktemp("elsewhere") / "copy.toml")
    shutil.rmtree(path.parent)
    assert jaxepi.load(copy).model.to_tables() == scenario.model.to_tables()
    assert "# the census" in copy.read_text()


def test_only_contacts_that_are_nearer_reciprocal_when_transposed_give_a_warning():
    people = np.array([100.0, 300, 200])
    contacts = np.array([[9.0, 3, 1], [3, 9, 2], [1, 2, 9]]) * people / 100

    def declare(matrix, rate="S * (C @ (I / (S + I)))", **tables):
        given = {
            "C": {"by": ["age", "age"], "values": matrix},
            "N": {"by": "age", "values": people},
        }
        flows, initial = {"S -> I": rate}, {"S": "N", "I": 1}
        tables |= {"groups": {"age": 3}, "parameters": given}
        return jaxepi.Model(initial=initial, flows=flows, **tables)

    with warnings.catch_warnings(action="error"):
        declare(contacts)
        declare(contacts.T, "S * ((I / N) @ C)")
        declare(contacts.T, "S * (C @ I)")
        declare(contacts.T, moves={"age": {"rates": "C"}})
    for turn in (lambda: declare(contacts.T), lambda: declare(contacts).replace(C=contacts.T)):
        with pytest.warns(AccuracyWarning, match="C may be transposed") as caught:
            turn()
        assert caught[0].filename == __file__


@pytest.mark.parametrize("force", ["C @ (I / (S + I))", "(I / 100) @ C", "(C + C) @ I"])
def test_a_negative_contact_is_refused_although_the_first_flow_is_positive(force):
    def declare(rate, entry):
        matrix = {"by": ["age", "age"], "values": [[3, entry], [2, 3]]}
        tables = {"groups": {"age": ["young", "old"], "patch": 3}, "parameters": {"C": matrix}}
        return jaxepi.Model(initial={"S": 99, "I": 1}, flows={"S -> I": rate}, **tables)

    with pytest.raises(InputError, match=r"row 'young' and column 'old'.*Check C"):
        declare(f"S * ({force})", -1)
    with pytest.raises(InputError, match=r"there are 2 value.*Give 2 × 2"):
        declare(f"S * ({force})", 1).replace(C=[1, 2])
    assert declare(f"S * exp({force})", -1).parameters["C"].min() == -1


def by_age(path, column="cases", **options):
    return jaxepi.read_cases(path, column, by=[AGE], **options)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("date,15+,0-4,5-14,Total|2020-03-01,3,1,2,6|2020-03-02,6,4,,10", {}),
        ("date,cases_5-14,cases_0-4,cases_15+|2020-03-01,2,1,3|2020-03-02,NA,4,6", {}),
        ("band,2020-03-01,2020-03-02|15+,3,6|0-4,1,4|5-14,2,", {}),
        (
            "date,band,cases|2020-03-02,15+,6|2020-03-01,all,6|2020-03-01,15+,3|2020-03-01,00-04,1"
            "|2020-03-01,5-14,2|2020-03-02,00-04,4",
            {},
        ),
        (
            "date,band,cases|13/02/2020,0-4,9|01/03/2020,0-4,1|02/03/2020,0-4,4|01/03/2020,5-14,2"
            "|01/03/2020,15+,3|02/03/2020,15+,6",
            {"start": "2020-03-01"},
        ),
    ],
)
def test_counts_by_group_are_read_from_long_and_wide_files(file, text, options):
    cases = by_age(file(text), **options)
    assert cases.labels == ("2020-03-01", "2020-03-02")
    assert list(cases.values) == ["cases[0-4]", "cases[5-14]", "cases[15+]"]
    np.testing.assert_array_equal(list(cases.values.values()), [[1, 4], [2, np.nan], [3, 6]])


def test_an_axis_may_run_down_and_another_across_or_be_added_up(file):
    path = file("day,sex,0-4,5-14,15+|1,m,4,5,6|1,f,1,2,3|2,f,0,0,0|2,m,0,0,1")
    both = jaxepi.read_cases(path, "cases", by=[SEX, AGE]).values
    assert [own[0] for own in both.values()] == [1, 2, 3, 4, 5, 6]
    assert by_age(path, combine="sum").values["cases[15+]"].tolist() == [9, 1]


def test_a_list_of_cases_has_zeros_for_every_group_on_every_day(file):
    path = file("onset,age|2020-03-01,0-4|2020-03-01,0-4|2020-03-04,15+")
    counts = by_age(path, None, count_rows=True).values
    assert [own.tolist() for own in counts.values()] == [[2, 0, 0, 0], [0] * 4, [0, 0, 0, 1]]


def test_a_total_is_the_sum_of_the_groups_unless_each_repeats_it(file):
    def total(text):
        read = functools.partial(jaxepi.read_cases, file(text))
        return read_observed(lambda name, by: read(name, by=by), {"cases": ()}, [SEX]).values

    assert total("day,f,m|1,1,2|2,3,4")["cases"].tolist() == [3, 7]
    assert total("day,sex,cases|1,f,1|1,m,2|2,f,3|2,m,4")["cases"].tolist() == [3, 7]
    with pytest.raises(InputError, match="2 rows have the time 1"):
        total("day,sex,cases|1,f,3|1,m,3|2,f,7|2,m,7")


@pytest.mark.parametrize("combine", [None, "sum"])
def test_a_total_never_leaves_a_group_out(file, combine):
    def total(text):
        read = functools.partial(jaxepi.read_cases, file(text), combine=combine)
        wanted, adds = {"cases": ()}, combine == "sum"
        return read_observed(lambda name, by: read(name, by=by), wanted, [AGE], adds_rows=adds)

    first = "day,age,cases|1,0-4,1|1,5-14,2|2,0-4,3|2,5-14,4"
    np.testing.assert_array_equal(total(first + "|1,15+,5").values["cases"], [8, np.nan])
    with pytest.raises(InputError, match=r"15\+.*The total needs every group"):
        total(first)
    if combine:  # Other bands than the model's cannot be checked.
        assert total(first.replace("5-14", "5+")).values["cases"].tolist() == [3, 7]
