"""Which column holds the time, which day of its period a date is, and weeks that do not exist."""

import pytest

from jaxepi.errors import InputError


@pytest.mark.parametrize(
    ("edge", "headings"),
    [
        ("start", "SDATE data_iniSE ISO_WEEKSTARTDATE Wochenbeginn date_from W/C week_of 週開始日"),
        ("start", "début_semaine semana_desde startdatum"),
        ("end", "EDATE weekEnding weekendingdate Woche_bis data_fim fin_de_semaine date_to"),
        (None, "date week Meldedatum calendar_date definitive_date start_end"),
    ],
)
def test_a_heading_says_which_day_of_the_period_is_meant(read, edge, headings):
    for heading in headings.split():
        text = f"{heading},n\n2023-01-08,1\n2023-01-15,2"
        assert read(text).dated_by == edge, heading
        assert read(text, dated_by="start").dated_by == "start"


@pytest.mark.parametrize("headings", ["SDATE,EDATE", "p,q", "date,other"])
def test_of_two_columns_six_days_apart_the_later_is_the_end(read, headings):
    text = f"{headings},n\n2023-01-08,2023-01-14,1\n2023-01-15,2023-01-21,2"
    assert (read(text).labels[0], read(text).dated_by) == ("2023-01-14", "end")
    assert read(text, time_column=headings.split(",")[0]).dated_by == "start"


def test_numbers_that_a_spreadsheet_rewrote_are_still_times(read):
    cases = read("SDATE,EDATE,n\n44934,44940,1\n44941,44947,2", "n")
    assert (cases.labels[0], cases.dated_by) == ("2023-01-14", "end")
    assert read("year,week,n\n2018,5.0E+01,1\n2018,5.1E+01,2").labels[0] == "2018-W50"


def test_an_end_that_is_the_next_start_is_not_the_last_day(read):
    cases = read("start,end,n\n2023-01-08,2023-01-15,1\n2023-01-15,2023-01-22,2")
    assert (cases.labels[0], cases.dated_by) == ("2023-01-08", "start")


def test_of_two_systems_of_weeks_iso_is_taken_unless_the_other_is_asked_for(read):
    text = (
        "land,MMWR_WEEKSTARTDATE,ISO_WEEKSTARTDATE,n\nA,2021-01-03,2021-01-04,1\n"
        "A,2021-01-10,2021-01-11,2\nB,2021-01-03,2021-01-04,10\nB,2021-01-03,2021-01-11,20"
    )
    cases = read(text, "n", combine="sum")
    assert (cases.labels[0], cases.values["n"].tolist()) == ("2021-01-04", [11, 22])
    assert any("from 'ISO_WEEKSTARTDATE'" in note for note in cases.notes)
    assert read(text, "n", combine="sum", weeks="mmwr").values["n"].tolist() == [31, 2]


@pytest.mark.parametrize("heading", ["DataValue", "data", "cases to date", "per day", "Wochenwert"])
@pytest.mark.parametrize("scale", [0, 1, 5000])
def test_a_measurement_is_no_time(read, heading, scale):
    values = [scale * value for value in (5, 6, 9, 14)]
    text = "\n".join([f"Year,n,{heading}", *(f"{2016 + i},3,{v}" for i, v in enumerate(values))])
    assert read(text, "n").times.tolist() == [2016, 2017, 2018, 2019]


def test_data_is_a_date_where_its_cells_are(read):
    for cells in (("43903", "43904"), ("20200313", "20200314")):
        assert read("n,Data\n5,{}\n6,{}".format(*cells), "n").labels[0] == "2020-03-13"
    with pytest.raises(InputError, match="none of the columns"):
        read("key,n,HiddenData\na,3,0\nb,6,0", "n", combine="sum")


@pytest.mark.parametrize("heading", ["weekofyear", "WEEKNUM", "wochennr", "numsemaine", "vecka"])
def test_a_word_for_week_may_be_part_of_a_heading(read, heading):
    text = f"year,weekday,{heading},n\n2018,6,51,4\n2018,7,52,9\n2019,6,1,11"
    assert read(text, "n").labels == ("2018-W51", "2018-W52", "2019-W01")


def test_weeks_under_an_unknown_heading_are_pointed_out(read):
    text = "year,hét,n\n2018,51,4\n2018,52,9\n2019,1,11\n2019,2,7"
    with pytest.raises(InputError, match="--time-column 'year,hét'"):
        read(text, "n")
    assert any("year,hét" in note for note in read(text, "n", combine="sum").notes)
    assert read(text, "n", time_column="year,hét").labels[-1] == "2019-W02"


WEEK_53 = "year,week,n\n2018,51,4\n2018,52,9\n2018,53,{}\n2019,1,21\n2019,2,26"


@pytest.mark.parametrize("cell", ["", "NA", "0"])
def test_a_week_that_does_not_exist_is_skipped_if_it_has_no_count(read, cell):
    cases = read(WEEK_53.format(cell))
    assert (cases.values["n"].tolist(), cases.absent) == ([4, 9, 21, 26], 0)
    assert any("row 4: 2018-W53" in note for note in cases.notes)


def test_a_week_that_does_not_exist_is_refused_only_inside_the_window(read):
    text = WEEK_53.format(15)
    with pytest.raises(InputError, match=r"row 4.*--to 2018-W52 or --from 2019-W01") as error:
        read(text, start="2018-W52", end="2019-W01")
    assert "--weeks" not in str(error.value)
    assert read(text, end="2018-W52").values["n"].tolist() == [4, 9]
    assert read(text, start="2019-W01").values["n"].tolist() == [21, 26]
    assert read(text, start="2019-W01", cumulative=True).lumped["n"].tolist() == [True, False]


def test_an_empty_week_53_does_not_outweigh_one_with_a_count(read):
    cases = read("year,week,n\n2014,52,1\n2014,53,\n2015,1,2\n2015,53,3")
    assert cases.summary()["last"] == "2016-01-03"
