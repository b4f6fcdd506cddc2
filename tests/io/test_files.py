import os
import signal
import stat
import subprocess
import sys
from pathlib import Path

import pytest

import jaxepi
from jaxepi.io.files import write_csv, write_text
from jaxepi.plot.style import panels, save_figure

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX files and signals")
ROOT = Path(jaxepi.__file__).parent.parent


def contents(folder):
    return {str(p.relative_to(folder)): p.is_file() and p.read_text() for p in folder.rglob("*")}


def python(code, folder):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    return subprocess.run(
        [sys.executable, "-c", code], cwd=folder, env=environment, capture_output=True, text=True
    )


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_file_keeps_its_mode_and_a_link_stays_a_link(tmp_path, mode):
    file, link = tmp_path / "kept", tmp_path / "link.svg"
    file.write_text("old")
    file.chmod(mode)
    link.symlink_to(file)
    save_figure(panels()[0], link)
    assert link.is_symlink()
    assert "<svg" in file.read_text()
    assert stat.S_IMODE(file.stat().st_mode) == mode


def test_a_new_file_has_the_usual_mode(tmp_path):
    write_text(tmp_path / "ours", "new")
    (tmp_path / "usual").write_text("new")
    assert (tmp_path / "ours").stat().st_mode == (tmp_path / "usual").stat().st_mode


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("locked", "read-only"),
        ("loop", "symbolic links"),
        ("locked/below", "Not a directory"),
        ("new/", "directory"),
        ("pipe", "device"),
        ("x" * 300, "too long"),
        ("new/" + "x" * 300, "too long"),
    ],
    ids=lambda value: value[:12],
)
def test_a_place_that_cannot_be_written_is_left_as_it_was(tmp_path, name, reason):
    (tmp_path / "locked").write_text("old")
    (tmp_path / "locked").chmod(0o444)
    (tmp_path / "loop").symlink_to("loop")
    os.mkfifo(tmp_path / "pipe")
    before = contents(tmp_path)
    with pytest.raises(jaxepi.InputError, match=reason):
        write_text(f"{tmp_path}/{name}", "new")
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", ["table.csv", "new/deeper/table.csv"])
def test_an_interrupted_write_keeps_the_old_file_and_leaves_nothing(tmp_path, name):
    def rows():
        yield [1]
        raise KeyboardInterrupt

    (tmp_path / "table.csv").write_text("old")
    handler = signal.getsignal(signal.SIGTERM)
    with pytest.raises(KeyboardInterrupt):
        write_csv(tmp_path / name, ["a"], rows())
    assert contents(tmp_path) == {"table.csv": "old"}
    assert signal.getsignal(signal.SIGTERM) == handler


def test_a_terminated_process_removes_its_scratch_file(tmp_path):
    (tmp_path / "table.csv").write_text("old")
    code = """
import signal
from jaxepi.io.files import write_csv
write_csv("table.csv", ["a"], ([signal.raise_signal(signal.SIGTERM)] for _ in range(2)))
"""
    assert python(code, tmp_path).returncode == -signal.SIGTERM
    assert contents(tmp_path) == {"table.csv": "old"}


@pytest.mark.long
def test_every_kind_of_file_survives_a_full_disk(tmp_path):
    names = ["run.nc", "run.csv", "run.png", "run.pdf", "run.svg", "model.toml"]
    for name in names:
        (tmp_path / name).write_text("old")
    code = f"""
import resource, jax, jaxepi
from jaxepi.plot.style import panels, save_figure
scenario = jaxepi.load("sir")
run = jaxepi.simulate(scenario.model, range(50), key=jax.random.key(0), dt=0.5)
figure = panels()[0]
for size in (0, 100):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, 100))
    for name in {names}:
        saved = dict(nc=run, csv=run, toml=scenario).get(name.split(".")[1])
        try:
            saved.save(name) if saved else save_figure(figure, name)
        except jaxepi.InputError as error:
            print(error)
"""
    ended = python(code, tmp_path)
    assert (ended.returncode, ended.stderr) == (0, "")
    expected = [f"{name}: cannot be written (File too large)." for name in names]
    assert ended.stdout.splitlines() == 2 * expected
    assert contents(tmp_path) == dict.fromkeys(names, "old")
