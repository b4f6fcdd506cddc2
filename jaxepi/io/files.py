"""Writing files so that a failure never leaves half of one, and text in a CSV stays text."""

import contextlib
import csv
import errno
import io
import os
import signal
import stat
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> Path:
    """The file that `path` leads to, or a refusal if it is plain now that a write would fail."""
    with _explained(path):
        try:
            mode = os.stat(path).st_mode
        except FileNotFoundError:
            mode = None
        target = Path(os.path.realpath(path))
        if os.fspath(path).endswith(("/", os.sep)) or not (mode is None or stat.S_ISREG(mode)):
            raise InputError(f"{path}: this is a directory or a device. Name a file.")
        # Replacing a file needs no right to write to it, so its protection is honoured here.
        if mode is not None and _is_read_only(target):
            raise OSError(errno.EACCES, "the file is read-only")
        folder = next(parent for parent in target.parents if parent.exists())
        if not os.access(folder, os.W_OK):
            raise OSError(errno.EACCES, f"the folder {folder} is read-only")
    return target


def _is_read_only(file: Path) -> bool:
    return not (os.access(file, os.W_OK) and file.stat().st_mode & 0o222)


@contextlib.contextmanager
def _explained(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror or error}).") from error


@contextlib.contextmanager
def _cleaned_up(clean_up: Callable[[], None]) -> Iterator[None]:
    """Call `clean_up` after the block, and also before a signal ends the process inside it."""

    def end(number: int, _: object) -> None:
        clean_up()
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    # Only the main thread may set a handler, and a program's own handlers are left alone.
    names = ("SIGTERM", "SIGHUP", "SIGXCPU") * (
        threading.current_thread() is threading.main_thread()
    )
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    fatal = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    try:
        for number in fatal:
            signal.signal(number, end)
        yield
    finally:
        clean_up()
        for number in fatal:
            signal.signal(number, signal.SIG_DFL)


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """A scratch file beside `path`, with its suffix, that replaces it if the block succeeds.

    A link is followed, and a file keeps its permissions. A failure leaves nothing, not even the
    folders that were made for the file.
    """
    target = check_writable(path)
    scratch = target.with_name(f".{uuid.uuid4().hex[:12]}{Path(path).suffix}")
    new_folders = [folder for folder in target.parents if not folder.exists()]

    def clean_up() -> None:
        for remove in (scratch.unlink, *(folder.rmdir for folder in new_folders)):
            with contextlib.suppress(OSError):  # After a success, a folder holds the file.
                remove()

    with _explained(path), _cleaned_up(clean_up):
        old = target.stat() if target.exists() else None
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch.touch(0o600 if old else 0o666)  # What replaces a private file is never public.
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())  # A network disk may say only now that it is full.
        if old:
            _inherit(scratch, old)
        os.replace(scratch, target)


def _inherit(file: Path, old: os.stat_result) -> None:
    """Give `file` the group, owner and mode of `old`, as far as the user and the disk allow."""
    for owner in [(-1, old.st_gid), (old.st_uid, -1)] * hasattr(os, "chown"):
        with contextlib.suppress(OSError):
            os.chown(file, *owner)
    with contextlib.suppress(OSError):
        file.chmod(stat.S_IMODE(old.st_mode))


def write_text(path: PathLike, text: str, newline: str | None = None) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline=newline)


def shortest(values: np.ndarray) -> np.ndarray:
    """`values`, with each float32 as the float64 that prints like it: 0.45, not 0.449999988."""
    return values.astype(str).astype(float) if values.dtype == np.float32 else values


def inert(cell: object) -> object:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe."""
    risky = isinstance(cell, str) and cell.lstrip()[:1] in ("=", "+", "-", "@")
    return f"'{cell}" if risky else cell


def write_netcdf_image(path: PathLike, arrays: "xr.Dataset | xr.DataTree") -> None:
    with atomic(path) as scratch:
        # HDF5 crashes the process when a write to disk fails, so it only ever writes to memory.
        image = io.BytesIO()
        arrays.to_netcdf(image, engine="h5netcdf")
        scratch.write_bytes(image.getbuffer())


def write_csv(
    path: PathLike,
    header: Sequence[str],
    rows: Iterable[Sequence[object]],
    notes: Iterable[str] = (),
) -> None:
    """A table, after `notes` as lines that start with `#`. Notes must hold no separator."""
    with atomic(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        file.writelines(f"# {note}\n" for note in notes)
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(inert, header))
        writer.writerows(map(inert, row) for row in rows)
