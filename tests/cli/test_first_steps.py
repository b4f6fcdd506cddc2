"""What a newcomer meets: slips with dates and numbers, and outbreaks that may not take off."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxepi

HOME = """
infected = ["I"]
initial = { S = 119, I = 1, R = 0 }
parameters = { beta = 0.5 }
counts = { method = "exact" }
run = { until = 150, paths = 1000 }
flows = { "S -> I" = "beta * S * I / 120", "I -> R" = "0.2 * I" }
outputs = { size = { total = "S -> I" }, large = { final = "R > 20" } }
alternatives = { none = { set = { beta = 0 } } }
"""
DATED = """
calendar = { start = 2025-01-06 }
initial = { I = 100 }
run = { until = 2025-02-01 }
flows = { "I ->" = "k * I" }
interventions = { closure = { from = "closing", scale = { k = 2 } } }
[parameters]
k = 0.1
closing = 2025-01-20
"""


@pytest.mark.parametrize(
    ("old", "new", "cure"),
    [
        ("2025-01-20", "20/01/2025", "year-month-day"),
        ('"closing"', '"closing - 10 days"', "without its unit"),
        ("k * I", "k * I / N", 'add N = "I"'),
    ],
)
def test_a_slip_is_told_its_cure(command, old, new, cure):
    Path("slip.toml").write_text(DATED.replace(old, new))
    assert cure in command("diagram", "slip.toml", status=2)


def test_a_number_with_commas_is_not_taken_for_regimes(command):
    error = command("diagram", "flu-admissions", "--set", "N=19,657,190", status=2)
    assert "without commas: 19657190" in error


def test_a_model_prints_its_dates_and_its_own_formulas(tmp_path):
    (file := tmp_path / "dated.toml").write_text(DATED + "[noise]\nk = { walk = 0.1 }")
    model = jaxepi.load(file).model
    assert "closing = 2025-01-20" in repr(model)
    with pytest.raises(jaxepi.InputError, match=r"Check .*k = -1\.$") as caught:
        model.replace(k=-1)
    assert "#walk" not in str(caught.value)


@pytest.mark.slow
def test_a_window_that_opens_before_the_run_is_pointed_out(command):
    Path("typo.toml").write_text(DATED.replace("2025-01-20", "2024-01-20"))
    assert "before the run, since 2024-01-20" in command("compare", "typo.toml")


@pytest.mark.slow
def test_minor_and_major_outbreaks_are_told_apart(command):
    Path("home.toml").write_text(HOME)
    scenario = jaxepi.load("home.toml")
    summary = jaxepi.summarize(scenario.model, [0, 150], paths=1000, key=jax.random.key(0))
    (note,) = summary.notes
    minor = float(re.search(r"(\d+) %", note)[1]) / 100
    assert abs(minor - 0.2 / 0.5) < 4 * np.sqrt(0.24 / 1000)
    assert "size" in [axes.get_xlabel() for axes in summary.plot().axes]
    assert "large: on 0.0 % of paths (-" in command("compare", "home.toml")


@pytest.mark.slow
def test_doses_in_order_of_priority_have_an_exact_threshold():
    model = jaxepi.Model(
        groups={"age": list("abcd")},
        infected=["I"],
        initial={"S": 250_000, "I": 10, "V": 0},
        parameters={"ahead": {"by": ["age", "age"], "values": np.tri(4, k=-1).tolist()}},
        flows={
            "S -> I": "0.5 * S * sum(I) / 1e6",
            "I ->": "0.2 * I",
            "S -> V": "where(S > 0 and ahead @ S <= 0, 5000, 0)",
        },
    )
    growth = jaxepi.threshold(model, method="exact")
    assert growth.value == pytest.approx(-0.2) and growth.outbreak_first
