import contextlib
import os
import subprocess
import sys

import numpy as np
import pytest

import jaxepi
from jaxepi.cli.display import table


def test_the_main_job_reports_draws_and_tabulates(command, tmp_path):
    text = command("run", "sisv-4.2", "--out", "job")
    assert "λ = 0.657364" in text
    assert "invades" in text
    assert (tmp_path / "job/ensemble.png").read_bytes().startswith(b"\x89PNG")
    saved = jaxepi.read_result(tmp_path / "job/summary.csv")
    assert saved["I_mean"][0] == 0.5
    assert saved.attrs["paths"] == 1000


def test_an_example_is_a_file_to_start_from(command, tmp_path):
    assert "sisv-4.2" in command("examples")
    (tmp_path / "mine.toml").write_text(command("examples", "sisv-4.2"), encoding="utf-8")
    flags = ("--set", "beta=4,2", "--seed", 3, "--json")
    mine, bundled = (command("simulate", name, *flags) for name in ("mine.toml", "sisv-4.2"))
    assert mine == bundled
    assert len(mine["times"]) == len(mine["mean"]["I"]) == len(mine["quantiles"]["I"]["0.5"])
    assert mine["mean"] != command("simulate", "sisv-4.2", "--json")["mean"]


def test_the_paths_in_a_file_are_those_of_the_report(command, tmp_path):
    result = command("simulate", "sisv-4.2", "--out", "paths.nc", "--json")
    saved = jaxepi.read_result(tmp_path / "paths.nc")
    np.testing.assert_allclose(saved["I"].mean("path"), result["mean"]["I"], rtol=1e-10)


def test_python_gives_the_numbers_of_the_command(command):
    result = command("simulate", "sisv-4.2", "--seed", 3, "--json")
    scenario = jaxepi.load("sisv-4.2")
    summary = jaxepi.summarize(scenario.model, **scenario.ensemble(seed=3))
    assert result["mean"]["I"] == summary.mean["I"].tolist()
    assert result["step_error"] == summary.step_error()


def test_noise_that_changes_a_closed_population_gets_a_note(command, tmp_path):
    (tmp_path / "closed.toml").write_text(
        'initial = { A = 600, B = 400 }\nflows = { "A -> B" = "0.2 * A" }\nnoise = { A = 0.3 }'
    )
    flags = ("simulate", "closed.toml", "--paths", 400, "--until", 3, "--points", 4)
    result = command(*flags, "--json")
    total = result["populations"]["A + B"]
    assert total["0.05"][-1] < 1000 < total["0.95"][-1]
    assert f"between {total['0.05'][-1]:.4g} and" in result["notes"][0]
    assert result["notes"][0] in command(*flags)


def test_control_codes_from_a_file_are_spelt_out(command, tmp_path):
    (tmp_path / "odd.toml").write_text('"a\\u001b[2J" = 1')
    assert "'a\\x1b[2J'" in command("simulate", "odd.toml", status=2)


def test_wide_characters_keep_a_table_aligned():
    assert table(["感染", "n"], [["abcd", 10]], indent="") == "感染   n\nabcd  10"


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_output_to_a_full_disk_is_an_error():
    with open("/dev/full", "w") as full:
        ended = subprocess.run(
            [sys.executable, "-m", "jaxepi", "examples"], stdout=full, stderr=subprocess.PIPE
        )
    assert ended.returncode == 2
    assert (
        ended.stderr == b"jaxepi: error: the output cannot be written (No space left on device).\n"
    )


def test_a_coarse_step_is_reported(command):
    fine, coarse = (
        command("simulate", "sir", "--set", "beta=2", "--dt", dt, "--json")["warnings"]
        for dt in (0.02, 0.75)
    )
    assert not fine
    assert "too coarse" in coarse[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("simulat sir", "Did you mean 'simulate'"),
        ("simulate missing.toml", "missing.toml"),
        ("simulate sir --set bta=1", "Did you mean 'beta'"),
        ("simulate sir --set beta", "name=value"),
        ("simulate sir --set beta=-1", "negative"),
        ("simulate sir --set beta=0,5", "one number"),
        ("simulate sir --paths 0", "--paths"),
        ("simulate sir --paths 1e15", "limit"),
        ("simulate sir --until nan", "--until"),
        ("simulate sir --dt 1e-12", "limit"),
        ("simulate sir --seed -1", "seed"),
        ("simulate sir --out paths.txt", ".csv"),
        ("examples nothing", "no such"),
    ],
)
def test_a_mistake_ends_with_status_2_and_its_cure(command, arguments, message):
    assert message in command(*arguments.split(), status=2)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_long_work_shows_a_progress_bar_in_a_terminal():
    code = """
from jaxepi.cli import display
from jaxepi.progress import report
display._QUIET_SECONDS = -1
with display.progress_bar():
    report("simulating", 1, 2)
"""
    ours, theirs = os.openpty()
    subprocess.run(
        [sys.executable, "-c", code], stderr=theirs, env=os.environ | {"TERM": "xterm"}, check=True
    )
    os.close(theirs)
    shown = b""
    with contextlib.suppress(OSError):
        while part := os.read(ours, 4096):
            shown += part
    os.close(ours)
    assert b"simulating" in shown
    assert b"50%" in shown
