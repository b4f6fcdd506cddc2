import csv
from pathlib import Path

import numpy as np
import pytest

GROWTH = """
infected = ["I"]
[calendar]
start = 2021-01-04
unit = "week"
[initial]
I = 100
[parameters]
r = 0.5
sigma = 0
[flows]
"-> I" = "r * I"
[noise]
I = "sigma"
[outputs]
cases = { total = "-> I" }
worst = { peak_time = "I" }
[alternatives]
"=masks $5^$" = { set = { r = "r / 2" } }
[run]
until = 4
points = 5
dt = 0.005
"""


@pytest.mark.slow
def test_the_table_the_json_and_the_files_agree_with_the_closed_form(command):
    Path("growth.toml").write_text(GROWTH, encoding="utf-8")
    result = command("compare", "growth.toml", "--json")
    baseline, masks = (own["cases"] for own in result["alternatives"].values())
    assert list(result["alternatives"]) == ["baseline", "=masks $5^$"]
    assert baseline["mean"] == pytest.approx(100 * np.expm1(2), rel=1e-4)
    assert masks["difference"] == pytest.approx(100 * (np.e - np.e**2), rel=1e-4)
    assert baseline["difference"] == baseline["stderr"] == masks["difference_stderr"] == 0
    figure, table = map(Path, result["files"])
    assert figure.read_bytes().startswith(b"\x89PNG")
    row = list(csv.DictReader(table.read_text("utf-8").splitlines()))[2]
    assert (row["alternative"], float(row["mean"])) == ("'=masks $5^$", masks["mean"])

    text = command("compare", "growth.toml", "--out", "only.csv")
    assert "  cases averted: 467\n  worst: no change\n" in text
    assert 'In "baseline", worst is the end of the run' in text
    assert "of paths" not in text
    noisy = command(
        "compare", "growth.toml", "--set", "sigma=0.1", "--level", 0.5, "--out", "n.csv"
    )
    assert "1,000 paths, 2021-01-04 to 2021-02-01" in noisy
    assert "(50 % of paths: " in noisy


def test_mistakes_are_refused(command):
    assert "[alternatives]" in command("compare", "sir", status=2)
    assert "must end in" in command("compare", "lockdown", "--out", "figure.jpg", status=2)
    assert not list(Path().iterdir())
