import csv
import errno
import os
import re
from pathlib import Path

import numpy as np
import pytest

import jaxepi
from jaxepi.io import examples
from tests.test_docs import ROOT, blocks


@pytest.fixture
def town(command):
    """The tutorial's town.toml and cases.csv, so that both share their compiled programs."""
    for _, options, text in blocks(ROOT / "docs/tutorials/fit.md"):
        if "title" in options:
            Path(options.split('"')[1]).write_text(text, encoding="utf-8")


def values(result):
    return {name: estimate["value"] for name, estimate in result["estimates"].items()}


@pytest.mark.slow
def test_the_boarding_school_has_the_reference_estimates(command):
    found = command("fit", "boarding-school", "--json")
    assert values(found) == pytest.approx({"beta": 1.72664, "gamma": 0.54105, "k": 11.974}, 1e-4)
    assert found["loglik"] == pytest.approx(-60.8350, abs=1e-3)
    assert found["r0"]["value"] == pytest.approx([3.1913], abs=1e-3)
    assert found["lambda"]["value"] == pytest.approx(1.72664 - 0.54105, abs=1e-3)
    assert (found["stderr"], found["converged"], found["warnings"]) == (0, True, [])
    assert found["forecast"]["times"][0] == "1978-02-05"
    assert not list(Path().iterdir())


def test_the_text_has_the_estimates_r0_lambda_a_forecast_and_a_figure(command):
    text = command("fit", "boarding-school", "--starts", 1)
    for part in ("1.7266", "R0", "3.191", "λ", "95 % interval", "-60.835", "1978-02-08"):
        assert part in text
    assert Path("out/boarding-school/fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("table", ["[observe]", "[[observe]]"])
def test_out_changes_the_estimates_and_nothing_else(command, table):
    text = "# Mine.\n" + command("examples", "boarding-school").replace("[observe]", table)
    (file := Path("flu.toml")).write_text(text, encoding="utf-8")
    file.chmod(0o600)
    mode, counts = file.stat().st_mode, examples.FOLDER / "boarding-school.csv"
    flags = ("--starts", 1, "--steps", 150, "--column", "in_bed", "--json")
    estimates = values(command("fit", file, counts, "--out", file, *flags))
    for name, value in estimates.items():
        text, changes = re.subn(rf"(?m)^({name} *= )[0-9.]+", rf"\g<1>{value!r}", text)
        assert changes == 1
    assert file.read_text(encoding="utf-8") == text
    assert file.stat().st_mode == mode


def test_a_failed_write_still_gives_the_estimates(command, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    error = command("fit", "boarding-school", "--starts", 1, "--out", "fitted.toml", status=2)
    assert "fitted.toml: cannot be written (No space left on device)" in error
    assert "1.72" in error
    assert not list(Path().iterdir())


def test_an_empty_list_only_evaluates_the_likelihood(command):
    best = ["--set", "beta=1.72664", "--set", "gamma=0.54105", "--set", "k=11.974"]
    found = command("fit", "boarding-school", "--estimate", "", *best, "--json")
    assert found["estimates"] == {}
    assert found["loglik"] == pytest.approx(-60.8350, abs=0.01)


@pytest.mark.parametrize(("table", "dated"), [("[observe]", True), ("[[observe]]", False)])
def test_the_fitted_file_keeps_the_start_that_was_assumed(command, table, dated):
    lines = command("examples", "boarding-school").replace("[observe]", table).splitlines()
    Path("flu.toml").write_text("\n".join(x for x in lines if not x.startswith("start")), "utf-8")
    days = [f"1978-01-{day}" if dated else day for day in range(22, 28)]
    counts = [3, 8, 26, 76, 225, 298]
    rows = [f"{day},{count}\n" for day, count in zip(days, counts, strict=True)]
    header = "date,in_bed\n" if dated else "day,in_bed\n"
    Path("all.csv").write_text(header + "".join(rows))
    Path("late.csv").write_text(header + "".join(rows[2:]))
    Path("gaps.csv").write_text(header + f"{days[0]},\n{days[1]},\n" + "".join(rows[2:]))

    command("fit", "flu.toml", "all.csv", "--estimate", "", "--out", "fitted.toml", "--json")
    late = command("fit", "fitted.toml", "late.csv", "--json")
    gaps = command("fit", "flu.toml", "gaps.csv", "--estimate", "", "--json")
    assert late["loglik"] == pytest.approx(gaps["loglik"], abs=0.01)


@pytest.mark.long
def test_dates_and_day_numbers_give_the_same_fit(command, town):
    counts = [line.split(";")[1] for line in Path("cases.csv").read_text().splitlines()[2:]]
    rows = "".join(f"{7 * week},{count}\n" for week, count in enumerate(counts, 1))
    Path("days.csv").write_text("day,Cases\n" + rows)
    dated, numbered = (command("fit", "town.toml", f, "--json") for f in ("cases.csv", "days.csv"))
    assert len(dated["estimates"]) == 4
    assert numbered["estimates"] == dated["estimates"]
    assert numbered["loglik"] == dated["loglik"]
    assert "With 10 values for 4 parameters, intervals run too narrow." in dated["notes"]


@pytest.mark.long
def test_synthetic_data_lead_to_a_model_a_threshold_and_a_policy(command, town):
    truth = {"beta": 0.4, "I0": 20, "rho": 0.3, "k": 40}
    settings = [f"--set={name}={value}" for name, value in truth.items()]
    command("simulate", "town.toml", "--observe", "--until", 70, "--out", "drawn.csv", *settings)
    with open("drawn.csv") as file:
        assert [row[0] for row in csv.reader(file)][1:4] == ["date", "2024-01-07", "2024-01-14"]

    found = command("fit", "town.toml", "drawn.csv", "--out", "fitted.toml", "--json")
    for name, value in truth.items():
        estimate = found["estimates"][name]
        assert abs(np.log(estimate["value"] / value)) < 4 * estimate["stderr"] / estimate["value"]
    assert found["estimates"]["beta"]["stderr"] < 0.01
    saved = jaxepi.load("fitted.toml").model.parameters
    assert {name: float(saved[name]) for name in truth} == values(found)

    r0 = values(found)["beta"] / (0.25 + 0.002)
    assert command("threshold", "fitted.toml", "--json")["r0"] == pytest.approx([r0])
    # Infection is dear, so the best rate is the least that leaves a share 1 / R0 susceptible.
    policy = command("optimize", "fitted.toml", "--json")
    assert policy["controls"]["p"] == pytest.approx(0.002 * (r0 - 1), rel=1e-3)


@pytest.mark.parametrize(
    ("count", "message"),
    [("91,5", "whole number.*lognormal"), ("-91", "--negatives zero, missing or backfill")],
)
def test_a_fractional_or_negative_count_names_its_row_and_the_options(
    command, town, count, message
):
    Path("cases.csv").write_text(f"Report\ndate;Cases\n07.01.2024;28\n14.01.2024;{count}\n")
    error = command("fit", "town.toml", "cases.csv", status=2)
    assert "cases.csv, row 4 (2024-01-14)" in error
    assert all(part in error for part in message.split(".*"))


@pytest.mark.slow
def test_impossible_data_name_their_date(command, town):
    error = command("fit", "town.toml", "cases.csv", "--set", "I0=0", "--estimate", "", status=2)
    assert "2024-01-07" in error
    assert "a mean of 0" in error


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("town.toml", "name the file of counts"),
        ("town.toml cases.csv --out cases.csv", "this is the file of counts"),
        ("town.toml cases.csv --figure fit.txt", "must end in .png"),
        ("town.toml cases.csv --column deaths", "deaths"),
        ("town.toml cases.csv --estimate betta", "Did you mean 'beta'"),
        ("town.toml cases.csv --estimate I", 'write I = "I0"'),
        ("town.toml cases.csv --estimate p", "'p' starts at 0"),
        ("town.toml cases.csv --to 2024-01-14", "2 observed value(s) cannot determine 4"),
        ("town.toml cases.csv --until 20 --out fitted.toml", "the data end at t = 70"),
        ("sir cases.csv", "[observe] is missing"),
    ],
)
def test_a_mistake_names_its_cure(command, town, arguments, message):
    assert message in command("fit", *arguments.split(), status=2)
    assert not Path("fitted.toml").exists()
