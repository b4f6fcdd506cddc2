from pathlib import Path

import numpy as np
import pytest

import jaxepi


def test_one_axis_finds_the_herd_immunity_rate(command):
    text = command("sweep", "sisv-4.2", "--vary", "p=0:2:201", "--out", "p.png", "--out", "p.csv")
    assert "λ = 0 near p = 0.8676" in text
    assert Path("p.png").exists()
    assert np.loadtxt("p.csv", delimiter=",", skiprows=1)[50] == pytest.approx([0.5, 0.657364, 0])


@pytest.mark.slow
def test_two_axes_agree_with_single_calls_across_chunks(command):
    axes = ["--vary", "switch=0.1:100:150:log", "--vary", "beta[1]=0:4:151"]
    found = command("sweep", "sisv-4.2", *axes, "--out", "map.png", "--json")
    model = jaxepi.load("sisv-4.2").model
    for i, j in [(0, 0), (3, 140), (149, 150)]:
        values = {"switch": found["axes"]["switch"][i], "beta": [5, found["axes"]["beta[1]"][j]]}
        assert found["lambda"][i][j] == pytest.approx(
            float(jaxepi.threshold(model.replace(**values)).value)
        )


def test_a_mean_comes_with_the_threshold(command):
    found = command("sweep", "sirs-fig3", "--vary", "beta=0.1,1", "--mean", "I", "--json")
    assert found["mean"] == pytest.approx([0, 6.6])
    assert found["lambda"] == pytest.approx([-1.5, 16.5])


def test_a_point_without_an_answer_is_null_and_named(command):
    found = command("sweep", "sirs-fig3", "--vary", "mu=0,1", "--json")
    assert found["lambda"] == [None, pytest.approx(16.5)]
    assert "such as mu = 0" in found["warnings"][0]


def test_a_negative_flow_in_one_corner_of_a_map_has_no_threshold():
    flows = {"S -> I": "(a - b) * S * I", "I -> S": "I"}
    model = jaxepi.Model(
        initial={"S": 1, "I": 1}, infected=["I"], flows=flows, parameters={"a": 3, "b": 1}
    )
    with pytest.warns(jaxepi.AccuracyWarning, match="1 of 4 points .* a = 1, b = 2"):
        found = jaxepi.sweep(model, {"a": [1, 3], "b": [0, 2]})
    np.testing.assert_allclose(found.value, [[1, np.nan], [5, 1]])


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        (["p=0:2:x"], "name=from:to:count"),
        (["p=0:2:0"], "count must be"),
        (["p=0:2:5:log"], "above 0"),
        (["p=-1:2:5"], "negative"),
        (["gama=0:2:5"], "Did you mean 'gamma'"),
        (["beta[2]=0:2:5"], "numbered 0 to 1"),
        (["p=0,1", "p=1,2"], "twice"),
        (["p=0,1", "q=0,1", "r=0,1"], "one or two"),
        (["p=0:1:9999", "q=0:1:9999"], "the limit is"),
    ],
)
def test_bad_axes_are_explained(command, axes, message):
    flags = [part for axis in axes for part in ("--vary", axis)]
    assert message in command("sweep", "sisv-4.2", *flags, status=2)
