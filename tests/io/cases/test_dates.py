from datetime import date, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxepi.errors import InputError
from jaxepi.io.cases.cells.dates import choose_order, parse_date
from jaxepi.io.cases.cells.wording import CellError

quick = settings(derandomize=True, max_examples=150, deadline=None, database=None)
days = st.dates(date(1970, 1, 1), date(2060, 1, 1))
SPELLINGS = [
    *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%Y-%m-%dT18:00:00+01:00", "%Y-%m-%d 00:00:00 UTC"),
    *("%d/%m/%Y", "%d.%m.%y", "%d-%m-%Y 5:30 PM", "%d %B %Y", "%d-%b-%y", "%d%b%Y"),
    *("%b %d %Y", "%A, %B %d, %Y", "%Y-%b-%d", "%Y年%m月%d日"),
]


def column(cells, heading="date"):
    return "\n".join([f"{heading},n", *(f"{cell},1" for cell in cells)])


@quick
@given(days, st.sampled_from(SPELLINGS))
def test_written_dates_are_read_back(day, spelling):
    assert parse_date(day.strftime(spelling), "dmy") == day


@quick
@given(st.text("0123456789-/.: TZmarjn年", max_size=14))
def test_any_text_gives_a_date_or_none(text):
    assert isinstance(parse_date(text, "mdy"), date | None)


@quick
@given(
    days,
    st.integers(1, 40),
    st.sampled_from([1, -1, 7, -7]),
    st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y"]),
)
def test_a_regular_series_is_read_rightly_or_refused(first, count, step, spelling):
    series = [first + timedelta(step * i) for i in range(count)]
    cells = [day.strftime(spelling) for day in series]
    try:
        order, _ = choose_order(cells)
    except CellError:
        assert count <= 12
    else:
        assert [parse_date(cell, order) for cell in cells] == series


@pytest.mark.parametrize(
    "text", ["1er mars 2020", "1. März 2020", "1 de marzo de 2020", "March 1st, 2020", "01-mar-20"]
)
def test_month_names_are_known_in_several_languages(text):
    assert parse_date(text, "mdy") == date(2020, 3, 1)


@pytest.mark.parametrize(
    ("cells", "first"),
    [
        (["03/04/2020", "04/04/2020", "05/04/2020"], "2020-04-03"),
        (["03/04/2020", "03/05/2020", "03/06/2020"], "2020-03-04"),
        (["03/04/2020", "10/04/2020", "01/05/2020", "08/05/2020"], "2020-04-03"),
        (["03/04/2020", "13/07/2020"], "2020-04-03"),
        (["03.04.2020", "07.09.2020"], "2020-04-03"),
        (["20/04/03", "20/04/04", "20/04/05"], "2020-04-03"),
    ],
)
def test_day_and_month_are_settled_by_a_row_or_by_the_spacing(read, cells, first):
    cases = read(column(cells))
    assert cases.labels[0] == first
    assert any("Dates are read" in note for note in cases.notes)


@pytest.mark.parametrize(
    "cells",
    [
        ["03/04/2020"],
        ["03/04/2020", "05/06/2020", "07/11/2020"],
        ["01/01/2020", "01/02/2020", "01/03/2020"],
    ],
)
def test_unsettled_day_and_month_name_the_option(read, cells):
    with pytest.raises(InputError, match=r"--date-order dmy .* or --date-order mdy"):
        read(column(cells))
    assert read(column(cells), date_order="mdy").labels[0][5:7] == cells[0][:2]


def test_rows_that_are_not_selected_can_settle_the_order(read):
    text = "date,place,n\n03/04/2020,A,1\n03/14/2020,B,1\n"
    assert read(text, where={"place": "A"}).labels == ("2020-03-04",)


@pytest.mark.parametrize(
    ("heading", "cells", "last"),
    [
        ("YEAR,WEEK", ["2014,52", "2014,53", "2015,1"], "2015-01-10"),
        ("YEAR,WEEK", ["2014,51", "2014,52", "2015,1"], "2015-01-04"),
        ("YEAR,WEEK", ["2014.0,53.0", "2015.0,1.0"], "2015-01-10"),
        ("MMWR Year,MMWR Week", ["2015,1", "2015,2"], "2015-01-17"),
        ("REGION TYPE,YEAR,WEEK", ["National,2015,1", "National,2015,2"], "2015-01-17"),
        ("Meldejahr,Meldewoche", ["2015,1", ",2"], "2015-01-11"),
        ("week", ["201601", "201553", "201552"], "2016-01-10"),
        ("week", ["201910", "201911"], "2019-03-17"),
        ("epiweek", ["201910", "201911"], "2019-03-16"),
        ("year_week", ["2020-01", "2020-02"], "2020-01-12"),
        ("period", ["2020-W01", "2020W02"], "2020-01-12"),
        ("Zeit", ["KW 1/2020", "KW 2/2020"], "2020-01-12"),
    ],
)
def test_weeks_stand_at_their_last_day(read, heading, cells, last):
    cases = read(column(cells, heading))
    assert (cases.summary()["last"], cases.period, cases.absent) == (last, 7, 0)
    assert any("Weeks are" in note for note in cases.notes)


def test_weeks_on_which_the_systems_disagree_name_the_option(read):
    text = column(["2015,1", "2015,2"], "year,week")
    with pytest.raises(InputError, match="--weeks iso or --weeks mmwr"):
        read(text)
    assert read(text, weeks="mmwr").summary()["first"] == "2015-01-10"
    with pytest.raises(InputError, match=r"row 3.*not an ISO week"):
        read(column(["2014,52", "2014,53"], "year,week"), weeks="iso")


def test_an_absent_week_does_not_lengthen_the_period(read):
    for text in (column([1, 2, 4], "week"), column(["2020-W01", "2020-W02", "2020-W04"])):
        cases = read(text)
        assert (cases.unit, cases.absent, cases.step) == ("week", 1, cases.period)


def test_months_are_told_from_weeks_or_asked_about(read):
    cells = ["2020-01", "2020-02"]
    with pytest.raises(InputError, match="--time-format week or --time-format month"):
        read(column(cells))
    for cases in (
        read(column(cells), time_format="month"),
        read(column(cells, "month")),
        read(column(["Jan 2020", "Feb 2020"])),
        read(column(["2020,1", "2020,2"], "year,month")),
    ):
        assert (cases.labels, cases.summary()["last"]) == (tuple(cells), "2020-02-29")


def test_the_end_of_a_reporting_period_is_preferred_to_its_start(read):
    cells = ["2020-03-02,2020-03-08", "2020-03-09,2020-03-15"]
    assert read(column(cells, "week_start,week_end")).labels[0] == "2020-03-08"
    ranges = [cell.replace(",", " to ") for cell in cells]
    assert read(column(ranges, "week")).labels[0] == "2020-03-08"
