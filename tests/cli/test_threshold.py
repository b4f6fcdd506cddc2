import csv
from pathlib import Path

import pytest

import jaxepi
from jaxepi.cli.display import with_error


def test_the_report_gives_lambda_r0_and_a_verdict_in_words(command):
    text = command("threshold", "sisv-4.2")
    assert "λ = 0.657364" in text
    assert "R0 = 0.62069, 0.79023" in text
    assert "The disease invades" in text


def test_json_has_the_promised_keys(command):
    found = command("threshold", "sisv-4.2", "--set", "p=2", "--json")
    assert (found["method"], found["verdict"], found["stderr"]) == ("exact", "dies out", 0)
    assert len(found["r0"]) == len(found["gradient"]["beta"]) == 2
    assert found["gradient"]["gamma"] == pytest.approx(-1)
    assert found["elasticities"]["gamma"] == pytest.approx(2 / found["lambda"])


def test_the_report_names_the_infections_and_an_outbreak_that_comes_first(command):
    flows = {"S -> I": "0.005 * S * W", "I ->": "I", "-> W": "8 * I", "W ->": "W"}
    model = jaxepi.Model(
        initial={"S": 99, "I": 1, "W": 0}, infected=["I"], flows=flows | {"S ->": "S / 1000"}
    )
    jaxepi.Scenario(model).save("m.toml")
    result, text = command("threshold", "m.toml", "--json"), command("threshold", "m.toml")
    assert (result["lambda"], result["initial_growth"]) == pytest.approx((-1, 1))
    assert (result["infected"], result["new_infections"]) == (["I", "W"], ["S -> I"])
    assert result["outbreak_first"]
    assert "an outbreak comes first: at the start, a rare infection doubles every 0.693" in text
    assert 'Infected: I, W (W found from the flows). New infections: "S -> I".' in text


def test_a_tiny_error_gets_the_digits_that_it_supports():
    assert with_error(0.0123456789012, 9.3e-9) == "0.0123456789 ± 9.3e-09"


def test_elasticities_are_written_as_a_table_or_a_chart(command):
    command("threshold", "sisv-4.2", "--out", "table.csv")
    rows = list(csv.DictReader(Path("table.csv").read_text().splitlines()))
    assert (rows[0]["parameter"], len(rows)) == ("mu", 14)
    command("threshold", "sisv-4.2", "--out", "chart.png")
    assert Path("chart.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--method", "quadrature"], "one disease-free compartment"),
        (["--method", "exakt"], "Did you mean 'exact'"),
        (["--tolerance", "-1"], "tolerance must be a positive"),
        (["--out", "table.xlsx"], "must end in .csv"),
    ],
)
def test_mistakes_are_explained(command, flags, message):
    assert message in command("threshold", "sisv-4.2", *flags, status=2)
