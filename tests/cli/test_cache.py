import os
import subprocess
import sys
import zlib
from pathlib import Path

import pytest

import jaxepi
from jaxepi.cli import cache


def test_a_command_drops_the_oldest_entries_past_the_limit(command, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "own_folder", lambda: tmp_path)
    monkeypatch.setattr(cache, "MAX_BYTES", 250)
    times = {"new": (4, 4), "old": (2, 2), "old but used": (5, 1), "older": (1, 1)}
    for name, used_and_written in times.items():
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, used_and_written)
    command("examples")
    assert {entry.name for entry in tmp_path.iterdir()} == {"new", "old but used"}


@pytest.mark.skipif(sys.platform != "linux", reason="moves the cache by XDG_CACHE_HOME")
@pytest.mark.long
def test_damaged_entries_are_replaced_in_silence(tmp_path):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_COMPILATION")}
    environment["XDG_CACHE_HOME"] = str(tmp_path)

    def run():
        arguments = [sys.executable, "-m", "jaxepi", "threshold", "sir", "--json"]
        root = Path(jaxepi.__file__).parent.parent
        ended = subprocess.run(
            arguments, cwd=root, env=environment, capture_output=True, check=True
        )
        return ended.stdout, ended.stderr

    first, entries = run(), list((tmp_path / "jaxepi/compiled").iterdir())
    assert entries
    for entry in entries:
        os.truncate(entry, 20)
    assert run() == first
    assert all(entry.stat().st_size > 20 for entry in entries)


def test_a_repair_spares_sound_entries_and_other_programs(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_folder_in_use", lambda: str(tmp_path))
    whole = zlib.compress(bytes(range(200)))
    for name, data in {"f-1": whole, "f-2": whole[:-3], "f-3": b"", "g-1": b""}.items():
        (tmp_path / f"jit_{name}-cache").write_bytes(data)
    assert not cache.repair("the step is too coarse")
    assert cache.repair("Error writing persistent compilation cache entry for 'jit_f': OSError")
    assert {entry.name for entry in tmp_path.iterdir()} == {"jit_f-1-cache", "jit_g-1-cache"}
