"""The compiled programs that commands keep between runs: their folder, its limit, and repairs."""

import contextlib
import os
import re
import zlib
from pathlib import Path

MAX_BYTES = 2**29
# How JAX warns of an entry that it could not use.
FAULT = r"Error (?:reading|writing) persistent compilation cache entry for '(.*?)'"


def own_folder() -> Path:
    import platformdirs

    return platformdirs.user_cache_path("jaxepi") / "compiled"


def _folder_in_use() -> str | None:
    import jax

    return jax.config.values["jax_compilation_cache_dir"]


def start() -> None:
    """Keep compiled programs in the user's cache directory, unless another folder is named."""
    import jax

    if _folder_in_use() is None:
        with contextlib.suppress(OSError):
            (folder := own_folder()).mkdir(parents=True, exist_ok=True, mode=0o700)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
                jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def repair(warning: str) -> bool:
    """If `warning` is about an entry, remove the damaged ones of that program, and say True.

    JAX never overwrites an entry. It warns before it compiles, so it then writes a whole one.
    """
    if not (fault := re.match(FAULT, warning)):
        return False
    # The warning names the program but not its hash, so each version's checksum is tried.
    for entry in _entries(_folder_in_use() or ""):
        if entry.name.startswith(f"{fault[1]}-") and entry.name.endswith("-cache"):
            with contextlib.suppress(OSError):
                try:
                    zlib.decompress(Path(entry).read_bytes())
                except zlib.error:  # So also a sound entry of a JAX that packs with zstd.
                    os.unlink(entry)
    return True


def trim() -> None:
    """Drop the entries that were used longest ago, until our own folder is within its limit."""
    entries = []
    for entry in _entries(own_folder()):
        with contextlib.suppress(OSError):  # Another command may be trimming too.
            status = entry.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, entry.path))
    kept = 0
    for _, size, path in sorted(entries, reverse=True):
        if (kept := kept + size) > MAX_BYTES:
            with contextlib.suppress(OSError):
                os.unlink(path)


def _entries(folder: str | Path) -> list[os.DirEntry[str]]:
    try:
        return list(os.scandir(folder))
    except OSError:
        return []
