"""The file inside a gzip, bzip2, xz or zip archive."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import PurePosixPath

from jaxepi.errors import InputError
from jaxepi.io.cases.cells.wording import quoted
from jaxepi.io.text import printable

ZIP = (b"PK\x03\x04", b"PK\x05\x06")

_STREAMS = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY&SY": bz2.open, rb"\xfd7zXZ\0": lzma.open}
# Documents that are zip archives themselves, each known by a member.
_DOCUMENTS = {
    "content.xml": "an OpenDocument file (.ods)",
    "xl/workbook.bin": "a binary Excel workbook (.xlsb)",
    "word/document.xml": "a Word document",
    "Index/Document.iwa": "a Numbers document",
}
_PAPERWORK = re.compile(r"read.?me|licen[cs]e|lisez|liesmich|.*\.(md|pdf|html?|docx?)$", re.I)
_UNREADABLE = (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_MAX_DEPTH = 3


def unpack(data: bytes, name: str, limit: int) -> tuple[bytes, list[str]]:
    """The bytes inside any archives, at most `limit`, and notes. A workbook stays as it is."""
    notes: list[str] = []
    for _ in range(_MAX_DEPTH + 1):
        try:
            inner = _from_zip(data, name, limit, notes) if data.startswith(ZIP) else None
            for signature, opener in _STREAMS.items():
                if re.match(signature, data):
                    with opener(io.BytesIO(data)) as stream:
                        inner = stream.read(limit + 1)
        except InputError:
            raise
        except (*_UNREADABLE, RuntimeError) as error:  # the last is for a password
            raise InputError(
                f"{name}: this is not a readable archive or workbook: it is damaged, cut short or "
                "has a password. Fetch it again, or unpack it."
            ) from error
        if inner is None:
            return data, notes
        if len(inner) > limit:
            raise too_large(name, limit)
        data = inner
    raise InputError(f"{name}: archives are nested more than {_MAX_DEPTH} deep. Unpack it.")


def too_large(name: str, limit: int) -> InputError:
    """The refusal of a file that unpacks to more than `limit` bytes."""
    return InputError(
        f"{name}: unpacked, the file is over the limit, {limit / 10**6:g} MB. "
        "Save the part that is needed as a CSV file of its own."
    )


def _from_zip(data: bytes, name: str, limit: int, notes: list[str]) -> bytes | None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.namelist()
        for member, document in _DOCUMENTS.items():
            if member in members:
                raise InputError(f"{name}: this is {document}. Save the table as CSV or .xlsx.")
        if "[Content_Types].xml" in members:
            return None
        # macOS adds a hidden twin of each file.
        files = [m for m in members if not re.search(r"/$|(^|/)(\.[^/]+$|__MACOSX/)", m)]
        tables = [file for file in files if not _PAPERWORK.match(PurePosixPath(file).name)] or files
        if len(tables) != 1:
            held = quoted([printable(file) for file in tables], 10) or "no file"
            raise InputError(
                f"{name}: the archive holds {held}, not one table. Unpack it, and name the file."
            )
        if archive.getinfo(tables[0]).file_size > limit:
            raise too_large(name, limit)
        notes.append(f"Read '{printable(tables[0])}' from the archive.")
        with archive.open(tables[0]) as stream:
            return stream.read(limit + 1)
