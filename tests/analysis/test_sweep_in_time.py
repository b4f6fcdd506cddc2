"""Sweeps of an output over dates, judged by closed forms."""

import datetime
import json

import jax
import numpy as np
import pytest

import jaxepi

DECAY = """
[calendar]
start = 2021-01-01
[initial]
X = 100
[parameters]
opening = 2021-01-03
k = 0.1
sigma = 0
[tables]
unused = { times = [0, 1], values = [1, 2] }
[flows]
"X ->" = "k * X"
[noise]
X = "sigma"
[interventions.clinic]
from = "opening"
scale = { k = 3 }
[outputs]
left = { final = "X" }
now = "X"
[run]
until = 10
"""


def left(opening):
    opening = np.clip(opening, 0, 10)
    return 100 * np.exp(-0.1 * opening - 0.3 * (10 - opening))


@pytest.fixture
def path(tmp_path):
    (path := tmp_path / "decay.toml").write_text(DECAY)
    return path


def test_the_command_sweeps_an_output_over_dates(path, capsys):
    from jaxepi.cli.main import main

    sweep = ["sweep", str(path), "--vary", "opening=2020-12-30:2021-01-07:3", "--of", "left"]
    assert main([*sweep, "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    np.testing.assert_allclose(result["mean"], left(np.array([-2, 2, 6])), rtol=1e-4)
    assert result["converged"]
    assert result["dates"] == {"opening": ["2020-12-30", "2021-01-03", "2021-01-07"]}
    table, figure = path.with_suffix(".csv"), path.with_suffix(".png")
    assert main([*sweep, "--until", "2021-01-11", "--out", str(table), "--out", str(figure)]) == 0
    assert "2021-01-07" in capsys.readouterr().out and "2021-01-07" in table.read_text()


def test_all_dates_share_their_random_numbers(path):
    model = jaxepi.load(path).model.replace(sigma=0.1)
    days = [datetime.date(2021, 1, 2), np.datetime64("2021-01-06")]
    grid = jaxepi.sweep(model, {"opening": days}, of="left", until=10, key=jax.random.key(2))
    assert (abs(grid.value - left(np.array([1, 5]))) < 4 * grid.stderr).all()
    # The noise is one factor on each path, so it cancels far below the standard error of 2 %.
    assert grid.value[1] / grid.value[0] == pytest.approx(left(5) / left(1), rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"vary": {"unused": [1, 2]}}, "is a table"),
        ({"of": "now"}, "not an output of one number"),
        ({"until": None}, "Give until"),
        ({"mean": "X"}, "for the long run"),
    ],
)
def test_mistakes_are_named(path, changes, message):
    task = {"vary": {"opening": [1, 2]}, "of": "left", "until": 10} | changes
    with pytest.raises(jaxepi.InputError, match=message):
        jaxepi.sweep(jaxepi.load(path).model, **task)
