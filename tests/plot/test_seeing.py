"""Diagrams, and what a notebook shows."""

import re
from pathlib import Path

import jax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxepi
from jaxepi.cli.common import assignments
from jaxepi.io import examples


@pytest.mark.parametrize("name", ["sisv-4.2", "lockdown", "pulse-vaccination", "spatial-sis"])
def test_a_diagram_has_a_box_for_each_compartment_and_an_arrow_for_each_flow(name):
    model = jaxepi.load(name).model
    (axes,) = model.diagram().axes
    moves = [move for event in model.declaration.timeline.events for move in event.moves]
    flows = [flow for flow in model.declaration.flows if str(flow.rate) != "0"]
    assert {text.get_text() for text in axes.texts} >= set(model.compartments)
    assert len(axes.patches) == len(model.compartments) + len(flows) + len(moves)


def test_the_command_draws_it(command):
    assert command("diagram", "sir", "--out", "sir.svg", "--json")["files"] == ["sir.svg"]
    assert "<svg" in Path("sir.svg").read_text("utf-8")
    assert ".png" in command("diagram", "sir", "--out", "sir.txt", status=2)


@pytest.mark.parametrize("name", examples.names())
def test_a_saved_model_is_the_same_model(name, tmp_path):
    model = jaxepi.load(name).model
    model.save(tmp_path / "model.toml")
    assert jaxepi.load(tmp_path / "model.toml").model.to_tables() == model.to_tables()


def cells(result):
    return dict(re.findall("<th>(.*?)</th><td>(.*?)</td>", result._repr_html_()))


def test_a_notebook_shows_results_as_tables_and_text_as_text():
    model = jaxepi.Model(
        initial={"I": 8},
        infected=["I"],
        parameters={"u": 0},
        flows={"I ->": "(log(2) + u) * I * (u < 9)"},
        outputs={"left": {"final": "I"}},
        alternatives={"<b>more": {"set": {"u": 1}}},
    )
    assert "data:image/png" in model._repr_html_()
    assert "u &lt; 9" in model._repr_html_()
    assert cells(jaxepi.threshold(model))["verdict"] == "dies out"
    for work in (jaxepi.simulate, jaxepi.summarize):
        shown = cells(work(model, [0, 3], dt=0.01, paths=1))
        assert float(shown["mean I then"]) == pytest.approx(1, abs=1e-4)
    assert "&lt;b&gt;more" in cells(jaxepi.compare(model, [0, 3], key=jax.random.key(0)))
    assert cells(jaxepi.sweep(model, {"u": [0, 1]}))["value"] == "-0.693147, -1.69315"


PARTS = ["a=1", "b=1,4", "C[x,y]=2", "u=where(t<=3,1,2)", "S -> V=30", "p=0:2:5", "k=Korea, South"]


@given(st.lists(st.sampled_from(PARTS), min_size=1, max_size=5))
def test_assignments_may_be_joined_with_commas(parts):
    assert assignments(",".join(parts)) == parts
