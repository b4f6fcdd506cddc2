"""Text files in whatever encoding and line endings they were saved with."""

import codecs
import os
import re
from dataclasses import dataclass
from pathlib import Path

from jaxepi.errors import InputError

# The UTF-32 LE mark begins with the UTF-16 LE one, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SIGNATURES = {
    rb"%PDF": "a PDF document",
    rb"PK\x03\x04|PK\x05\x06": "a zip archive or an office document",
    rb"\x1f\x8b": "a gzip archive",
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": "a 7z, RAR or Zstandard archive",
    rb"(?s).{257}ustar[\0 ]": "a tar archive",
    rb"\xd0\xcf\x11\xe0": "an Excel 97 (.xls) or password-protected Office document",
    rb"\x89PNG|\xff\xd8\xff": "an image",
    rb"\x89HDF|CDF[\x01\x02\x05]": "an HDF5 or NetCDF file",
    rb"ARROW1|FEA1": "an Arrow or Feather file",
    rb"(RD[AX]\d\n)?X\n\0": "an R data file",
    rb"<stata_dta>": "a Stata file",
    rb"\$FL[23]": "an SPSS file",
    rb"SQLite format 3": "an SQLite database",
}
# Codes that a terminal obeys, apart from tab and newline, and those that reverse the text.
_UNPRINTABLE = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1e]")

# Latin code pages, commonest first, each with the letters of the languages written in it.
_WESTERN = "àáâãäåæçèéêëìíîïñòóôõöøùúûüßœ"
_LATIN = (
    ("cp1252", _WESTERN),
    ("cp1250", "áäâăąćčçďéěęíîĺľłńňóôöőřśšşťţúůüűýźżž"),
    ("cp1254", "âçğıİîöşûü"),
    ("mac_roman", _WESTERN),
    ("cp850", _WESTERN),
)
_OTHER_SCRIPTS = "cp932 gb18030 cp949 big5 euc_jp cp1251 koi8_r cp1253 cp1255 cp1256 cp874"


@dataclass(frozen=True)
class Decoded:
    """Text with `\\n` line endings, its encoding, and whether that had to be inferred."""

    text: str
    encoding: str
    inferred: bool


def read_text(path: str | os.PathLike[str], *, limit: int, encoding: str | None = None) -> str:
    """The text of a file of at most `limit` bytes, with `\\n` line endings and no BOM."""
    return decode(read_bytes(path, limit=limit), name=str(path), encoding=encoding).text


def read_bytes(path: str | os.PathLike[str], *, limit: int) -> bytes:
    """The contents of a file. One larger than `limit` bytes is refused before it is read."""
    file = Path(path)
    try:
        if file.is_dir():
            raise InputError(f"{path}: this is a directory. Name a file.")
        size = file.stat().st_size
        if size > limit:
            raise InputError(
                f"{path}: the file has {_size(size)}, and the limit is {_size(limit)}. "
                "Save the part that is needed as a file of its own."
            )
        with file.open("rb") as stream:
            data = stream.read(limit + 1)  # a pipe reports no size
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the name and the directory.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    if len(data) > limit:
        raise InputError(f"{path}: the input is larger than the limit of {_size(limit)}.")
    return data


def printable(text: str) -> str:
    """Text with its control codes spelled out, as `\\x1b`, so that no terminal obeys them."""
    return _UNPRINTABLE.sub(lambda code: code[0].encode("unicode_escape").decode(), text)


def decode(data: bytes, *, name: str, encoding: str | None = None, form: str = "text") -> Decoded:
    """Decode the contents of the file `name`. A byte-order mark outranks `encoding`.

    A file in a known binary format is refused, with the advice to save it as `form`.
    """
    for signature, kind in _SIGNATURES.items():
        if re.match(signature, data):
            raise InputError(f"{name}: this is {kind}, not text. Unpack it or save it as {form}.")
    marked = next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    codec = marked or encoding or _wide_encoding(data)
    inferred = codec is None and not _decodes(data, "utf-8")
    if inferred and (mended := _mostly_utf8(data)):
        data, codec = mended, "utf-8"
    elif inferred:
        codec = None if b"\0" in data else _code_page(data)
        if codec is None:
            raise _not_text(name)
    codec = codec or "utf-8"
    try:
        text = data.decode(codec)
    except LookupError:
        raise InputError(
            f"{name}: unknown encoding '{codec}'. Use a name such as utf-8, cp1252 or shift_jis."
        ) from None
    except UnicodeError as error:
        position = getattr(error, "start", 0)
        raise InputError(
            f"{name}: byte {position} is not valid {codec}. Save the file as UTF-8."
        ) from None
    text = text.replace("\ufeff", "").rstrip("\x1a\0")  # DOS ends a file with Ctrl-Z
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{name}: line {line} has a zero byte, so this is not a text file, or it is damaged. "
            "Save it again as UTF-8 text."
        )
    if len(_CONTROL.findall(text[:4096])) > 2 + len(text[:4096]) // 50:
        raise _not_text(name)
    return Decoded(re.sub(r"\r+\n|\r", "\n", text), codec, inferred)


def _not_text(name: str) -> InputError:
    return InputError(f"{name}: this is not a text file in a known encoding. Save it as UTF-8.")


def _size(count: int) -> str:
    if count >= 10**6:
        return f"{count / 10**6:.4g} MB"
    return f"{count / 1000:.4g} kB" if count >= 1000 else f"{count} bytes"


def _decodes(data: bytes, codec: str) -> bool:
    try:
        data.decode(codec)
    except UnicodeError:
        return False
    return True


def _mostly_utf8(data: bytes) -> bytes | None:
    """UTF-8 with a few bytes pasted in from Windows-1252, made valid."""
    text = data.decode("utf-8", "surrogateescape")
    stray = re.compile("[\udc80-\udcff]")
    if len(re.findall("[^\0-\x7f]", text)) < 4 * len(stray.findall(text)):
        return None
    return stray.sub(lambda m: bytes([ord(m[0]) & 0xFF]).decode("cp1252", "replace"), text).encode()


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark, known by where the zero bytes of ASCII fall."""
    head = data[:4096]
    zeros = [head[offset::4].count(0) > len(head) / 8 for offset in range(4)]
    codec = {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }.get((zeros[0], zeros[1], zeros[2], zeros[3]))
    return codec if codec and _decodes(data, codec) else None


def _code_page(data: bytes) -> str | None:
    """The likeliest legacy code page, judged on the words that are not ASCII.

    A table is mostly digits, which say nothing about its language and mislead a statistical
    detector. Accented Latin words are therefore recognised by their letters.
    """
    pieces = re.findall(rb"[A-Za-z\x80-\xff]+", data[:2_000_000])
    words = [word for word in dict.fromkeys(pieces) if not word.isascii()][:2000]
    sample = b" ".join(words)
    latin = [page for page in _LATIN if _decodes(data, page[0])]
    fallback = min(latin, key=lambda page: _oddities(sample.decode(page[0]), page[1]))[0]
    high = sum(byte > 127 for byte in sample)
    if high <= 0.4 * len(b"".join(words)) or not re.search(rb"[\x80-\xff]{2}", sample):
        return fallback

    from charset_normalizer import from_bytes

    pieces = re.findall(rb"[^,;\t\r\n\"]+", data[:2_000_000])
    cells = [cell for cell in dict.fromkeys(pieces) if not cell.isascii()][:2000]
    pages = [page for page in _OTHER_SCRIPTS.split() if _decodes(data, page)]
    best = from_bytes(b" ".join(cells), cp_isolation=pages).best() if pages else None
    return best.encoding if best else fallback


def _oddities(text: str, letters: str) -> int:
    """How many characters are out of place in a language that is written with `letters`."""
    count = 0
    for before, character, after in zip(f" {text}", text, f"{text[1:]} ", strict=False):
        if character.isascii() or character in "\xa0’":
            continue
        if character in letters or character.lower() in letters:
            count += character.isupper() and before.islower()
        elif character in "–—“”‘«»°±µ²³€£©®·×…ºª":
            count += before.isalpha() and after.isalpha()
        else:
            count += 1
    return count
