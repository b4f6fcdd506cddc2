import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxepi.errors import InputError
from jaxepi.io.cases.cells.numbers import parse_number

quick = settings(derandomize=True, max_examples=100, deadline=None, database=None)


def column(cells, separator=";"):
    rows = (f'{day}{separator}"{cell}"' for day, cell in enumerate(cells))
    return "\n".join([f"day{separator}n", *rows])


@quick
@given(st.integers(-(10**12), 10**12), st.sampled_from(["", ",", " ", "\xa0", "'"]), st.booleans())
def test_written_numbers_are_read_back(cents, group, continental):
    text = f"{cents / 100:,.2f}".replace(",", group)
    if continental:
        text = text.translate(str.maketrans(".,", ",."))
    assert parse_number(text, "comma" if continental else "point") == cents / 100


@quick
@given(st.floats(allow_nan=False, allow_infinity=False))
def test_floats_are_read_exactly(number):
    assert parse_number(repr(number), "point") == number


@quick
@given(st.text("0123456789.,+-eE ()%²５٣x", max_size=10), st.sampled_from(["point", "comma"]))
def test_any_text_gives_a_finite_number_or_none(text, decimal):
    value = parse_number(text, decimal)
    assert value is None or math.isfinite(value)


@pytest.mark.parametrize("text", ["1,23", "1,2345", "0,123", "12²", "1_000", "inf", "1e999", "1 2"])
def test_near_numbers_are_refused(text):
    assert parse_number(text, "point") is None


@pytest.mark.parametrize(
    ("cells", "separator", "expected"),
    [
        (["304", "1.010"], ";", [304, 1010]),
        (["304", "1.010"], ",", [304, 1010]),
        (["304", "1,010"], "\t", [304, 1010]),
        (["1.010", "1.234.567"], ";", [1010, 1234567]),
        (["1.010", "0.5"], ";", [1.01, 0.5]),
        (["1,010", "0,5"], ",", [1.01, 0.5]),
        (["0", "1.234"], ",", [0, 1.234]),
        (["1,234", "12,34,567"], ",", [1234, 1234567]),
        (["(4)", "−5", "6-", "7*"], ",", [-4, -5, -6, 7]),
    ],
)
def test_the_column_settles_its_convention(read, cells, separator, expected):
    assert read(column(cells, separator)).values["n"].tolist() == expected


def test_an_unsettled_convention_names_the_option(read):
    text = column(["1.234", "2.345"])
    with pytest.raises(InputError, match=r"row 2.*1\.234 or 1234.*--decimal"):
        read(text)
    assert read(text, decimal="comma").values["n"].tolist() == [1234, 2345]
    assert read(text, decimal="point").values["n"].tolist() == [1.234, 2.345]


def test_mixed_conventions_are_refused(read):
    with pytest.raises(InputError, match="in one way"):
        read(column(["1.5", "2,5"]))


def test_missing_values_are_counted_and_are_not_zero(read):
    cases = read(column(["1", "X", "", "N/A", "<5", "-99", "0"]), "n", missing=["<5", "-99"])
    assert (cases.summary()["missing"], cases.summary()["total"]) == (5, 1)
