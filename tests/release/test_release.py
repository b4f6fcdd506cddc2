"""Programs and files written for release 0.1.0 keep working. See `describe.py`."""

import json
import subprocess
import sys

import pytest

import jaxepi
from tests.release import describe
from tests.release.compare import api_losses, flag_losses, losses
from tests.release.describe import HERE


def released(name):
    return json.loads((HERE / "snapshot" / f"{name}.json").read_text(encoding="utf-8"))


def assert_none(lost):
    lines = list(lost)
    assert not lines, "\n".join(lines)


def test_names_signatures_and_members_stay():
    assert_none(api_losses(released("api"), describe.api()))


def test_commands_and_flags_stay():
    assert_none(flag_losses(released("flags"), describe.flags()))


def test_the_package_runs_as_a_module():
    line = [sys.executable, "-m", "jaxepi", "--version"]
    printed = subprocess.check_output(line, cwd=HERE.parent.parent, text=True)
    assert printed.split() == ["jaxepi", jaxepi.__version__]


@pytest.mark.parametrize(
    "line",
    [
        line if line in describe.QUICK_COMMANDS else pytest.param(line, marks=pytest.mark.slow)
        for line in released("json_keys")
    ],
)
def test_json_keys_stay(line):
    assert_none(losses(released("json_keys")[line], describe.json_keys(line)))


@pytest.mark.parametrize("name", released("scenarios"))
def test_scenarios_open_whole(name):
    assert_none(losses(released("scenarios")[name], describe.scenario(HERE / "scenarios" / name)))


@pytest.mark.parametrize("name", released("results"))
def test_results_open_whole(name):
    assert_none(losses(released("results")[name], describe.result(HERE / "results" / name)))
