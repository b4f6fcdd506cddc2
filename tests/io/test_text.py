import codecs
import subprocess
import sys

import pytest

from jaxepi.errors import InputError
from jaxepi.io.text import read_text


def read(tmp_path, data, **options):
    path = tmp_path / "file.txt"
    path.write_bytes(data)
    return read_text(path, **{"limit": 10**6, **options})


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("codec", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_is_read_with_and_without_a_mark(tmp_path, codec, mark):
    text = "beta = 2  # β, 感染\ngamma = 1\n"
    assert read(tmp_path, (mark + text).encode(codec)) == text


@pytest.mark.parametrize(
    ("codec", "words"),
    [
        ("cp1252", "Schätzer,Fälle"),
        ("cp1252", "Île-de-France,décès"),
        ("cp1252", "São Paulo,notificação,óbitos"),
        ("cp1252", "año"),
        ("cp1252", "Größe"),
        ("cp1250", "Łódź,zakażenia,śląskie"),
        ("cp1250", "počet,Středočeský"),
        ("cp1254", "İstanbul,vaka sayısı,Muğla"),
        ("mac_roman", "Schätzer,Fälle,Zürich"),
        ("cp850", "Schätzer,Fälle,Zürich"),
        ("cp1251", "Дата,Регион,Число заболевших"),
        ("cp932", "日付,都道府県名,新規陽性者数"),
        ("cp932", "日付,PCR 検査陽性者数(単日)"),
        ("cp932", "日付,感染者数"),
        ("gb18030", "日期,省份,新增确诊病例"),
        ("cp949", "날짜,지역,확진자"),
    ],
)
def test_legacy_code_pages_are_recognised_among_digits(tmp_path, codec, words):
    text = f"{words}\n" + "2020-03-01,12,345\n" * 50
    assert read(tmp_path, text.encode(codec)) == text


def test_a_stray_byte_does_not_spoil_utf8(tmp_path):
    assert read(tmp_path, ("Zürich " * 5).encode() + b"caf\xe9") == "Zürich " * 5 + "café"


def test_line_endings_become_newlines(tmp_path):
    assert read(tmp_path, b"a\r\nb\rc\nd\r\r\n\x1a") == "a\nb\nc\nd\n"


def test_a_given_encoding_is_used_unless_the_file_has_a_mark(tmp_path):
    assert read(tmp_path, "ä".encode("cp1252"), encoding="cp1251") == "д"
    assert read(tmp_path, codecs.BOM_UTF8 + "ä".encode(), encoding="cp1251") == "ä"


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (b"x" * 2000, {"limit": 1000}, "has 2 kB, and the limit is 1 kB"),
        (b"%PDF-1.7", {}, "PDF"),
        (bytes(range(256)), {}, "not a text file"),
        (b"first line\nsecond\0 line\n", {}, "line 2 has a zero byte"),
        (b"a", {"encoding": "klingon"}, "unknown encoding"),
        (b"caf\xe9s", {"encoding": "utf-8"}, "byte 3 is not valid utf-8"),
    ],
)
def test_unreadable_contents_are_explained(tmp_path, data, options, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, data, **options)


def test_a_missing_file_and_a_directory_are_explained(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_text(tmp_path / "absent", limit=10)
    with pytest.raises(InputError, match="directory"):
        read_text(tmp_path, limit=10)


def test_utf8_needs_no_heavy_import():
    code = (
        "import sys, jaxepi.cli.commands.data; from jaxepi.io.text import read_text;"
        f"read_text({__file__!r}, limit=10**6);"
        "assert not {'pandas', 'charset_normalizer', 'openpyxl'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
