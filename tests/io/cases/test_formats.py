"""Archives, Parquet, formats that are refused by name, and text that must not act."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile

import openpyxl
import pandas as pd
import pytest

from jaxepi.cli.main import main
from jaxepi.errors import InputError
from jaxepi.io.cases import read_cases
from jaxepi.io.files import write_csv

TEXT = b"date,n\n2020-03-13,5\n2020-03-14,1200\n"


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def in_workbook(data):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for line in data.decode().split():
        book.active.append(line.split(","))
    book.save(buffer)
    return buffer.getvalue()


PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zip": lambda data: zipped({"d/": "", "d/a.csv": data, "__MACOSX/d/._a.csv": "", "README": ""}),
    "gzip in zip": lambda data: zipped({"a.csv.gz": gzip.compress(data)}),
    "workbook in zip": lambda data: zipped({"a.xlsx": in_workbook(data)}),
}


@pytest.fixture
def read_bytes(tmp_path):
    def read_bytes(data):
        (tmp_path / "file").write_bytes(data)
        return read_cases(tmp_path / "file")

    return read_bytes


@pytest.mark.parametrize("pack", PACKERS.values(), ids=PACKERS)
def test_an_archive_is_read_whole_and_within_the_limit(read_bytes, monkeypatch, pack):
    assert read_bytes(pack(TEXT)).values["n"].tolist() == [5, 1200]
    with pytest.raises(InputError, match="not a readable"):
        read_bytes(pack(TEXT)[:-9])
    monkeypatch.setattr("jaxepi.io.cases.sheets.grid.SIZE_LIMIT", 20_000)
    with pytest.raises(InputError, match="unpacked, the file is over the limit"):
        read_bytes(pack(TEXT + b"9" * 30_000))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (zipped({"a.csv": TEXT, "b.csv": TEXT}), "'a.csv', 'b.csv', not one table"),
        (zipped({}), "no file"),
        (zipped({"content.xml": "", "mimetype": ""}), r"\.ods.*CSV"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600), r"\.xls.*CSV"),
        (gzip.compress(b"X\n\0\0\0\3"), "an R data file"),
    ],
    ids=["two files", "empty", "ods", "xls", "rds"],
)
def test_other_formats_are_named(read_bytes, data, message):
    with pytest.raises(InputError, match=message):
        read_bytes(data)


def test_parquet_keeps_its_index_numbers_and_gaps(read_bytes, monkeypatch):
    pytest.importorskip("pyarrow")
    days = pd.date_range("2020-03-13", periods=3, tz="Asia/Tokyo")
    frame = pd.DataFrame({"date": days, "n": [304, None, 1.125]})
    for saved in (frame, frame.set_index("date"), frame.iloc[[2, 0, 1]]):
        summary = read_bytes(saved.to_parquet()).summary()
        assert (summary["first"], summary["total"], summary["missing"]) == (
            "2020-03-13",
            305.125,
            1,
        )
    with pytest.raises(InputError, match="not a readable Parquet"):
        read_bytes(frame.to_parquet()[:-9])
    monkeypatch.setattr("jaxepi.io.cases.sheets.grid.SIZE_LIMIT", 20_000)
    with pytest.raises(InputError, match="over the limit"):
        read_bytes(pd.DataFrame({"n": ["x" * 500] * 500}).to_parquet())


def test_parquet_without_its_library_names_the_extra(read_bytes, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r"Parquet.*jaxepi\[parquet\].*CSV"):
        read_bytes(b"PAR1\x15\x04")


@pytest.mark.parametrize("name", ["=n", "+n", "-n", "@n", "'n"])
def test_a_heading_that_the_writer_guards_is_read_back(tmp_path, name):
    write_csv(tmp_path / "a.csv", ["day", name], [[1, 5], [2, 6]])
    assert list(read_cases(tmp_path / "a.csv").values) == [name]
    assert read_cases(tmp_path / "a.csv", name).values[name].tolist() == [5, 6]


@pytest.mark.parametrize("code", ["\x1b", "\x07", "\x9b", "\u202e"])
@pytest.mark.parametrize(
    ("text", "status"),
    [
        ("a{0}title\nday,{0}n\n1,5\n2,-6", 0),
        ("day,{0}n\n1,5\n2,6{0}x\n3,4", 2),
        ("day,{0}p,n\n1,{0}a,5\n1,b,6", 2),
    ],
)
def test_control_codes_are_shown_escaped(tmp_path, capsys, code, text, status):
    (tmp_path / "a.csv").write_text(text.format(code), "utf-8")
    assert main(["data", str(tmp_path / "a.csv")]) == status
    shown = "".join(capsys.readouterr())
    assert code not in shown
    assert ascii(code)[1:-1] in shown


def test_a_heading_with_a_control_code_can_be_asked_for(read):
    assert read("day,\x1bn,m\n1,5,0\n2,6,0", "\x1bn").summary()["total"] == 11
