"""Every bundled example goes through every command, and the commands agree with each other."""

from pathlib import Path

import numpy as np
import pytest

import jaxepi
from jaxepi.io import examples

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxepi.AccuracyWarning")]

SMALL = ("--paths", 16, "--until", 2, "--points", 5, "--dt", 0.02, "--json")


# One of each kind. The others are `long`.
IN_CI = {
    "ages",
    "boarding-school",
    "hidden-6.2",
    "lockdown",
    "sir",
    "sisv-policy",
    "small-outbreak",
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.long] * (n not in IN_CI)) for n in examples.names()]
)
def test_an_example_goes_through_every_command(name, command):
    scenario = jaxepi.load(name)
    Path("copy.toml").write_text(command("examples", name), encoding="utf-8")
    whole = check_run(command, name, scenario.model)
    if whole["lambda"] is not None:
        check_threshold(command, scenario.model, whole)
        check_sweep_and_critical(command, name, scenario.model, whole)
    else:
        assert "threshold" in command("threshold", name, status=2)
    check_optimize(command, name, scenario)
    check_compare(command, name, scenario.model, whole)
    check_filter(command, name, scenario.model)
    check_fit(command, name, scenario)


def check_run(command, name, model):
    whole = command("run", name, "--out", "job", *SMALL)
    assert all(Path(file).stat().st_size for file in whole["files"])
    ensemble = command("simulate", "copy.toml", "--out", "paths.nc", *SMALL)
    saved = jaxepi.read_result("paths.nc")
    for compartment in model.compartments:
        assert ensemble["mean"][compartment] == whole["mean"][compartment]
        assert saved[compartment].min() >= 0
        if not model.grid:
            np.testing.assert_allclose(saved[compartment].mean("path"), whole["mean"][compartment])
    return whole


def check_threshold(command, model, whole):
    assert whole["verdict"] == ("invades" if whole["lambda"] > 0 else "dies out")
    assert len(whole["r0"]) == model.regimes
    assert set(whole["gradient"]) == set(model.parameters)
    assert whole["converged"]
    if whole["method"] != "monte-carlo":  # Which would only repeat the same work.
        assert command("threshold", "copy.toml", "--json")["lambda"] == whole["lambda"]


def check_sweep_and_critical(command, name, model, whole):
    """In the parameter that moves λ most, if possible among those whose rise takes it towards 0."""
    pulls = whole["elasticities"]
    parameter = min(pulls, key=lambda name: pulls[name] * whole["lambda"] >= 0)
    base, _, regime = parameter.removesuffix("]").partition("[")
    value = float(np.ravel(model.parameters[base])[int(regime or 0)])
    swept = command("sweep", name, "--vary", f"{parameter}={value},{1.5 * value}", "--json")
    error = np.hypot(swept["stderr"][0], whole["stderr"])
    assert swept["lambda"][0] == pytest.approx(whole["lambda"], rel=1e-9, abs=4 * error)
    assert (swept["lambda"][1] - swept["lambda"][0]) * pulls[parameter] > 0

    if whole["method"] == "monte-carlo":  # Minutes each; see policy/test_simulated.py.
        return
    root = command("critical", name, parameter, "--json")["value"]
    around = f"{parameter}={0.999 * root},{1.001 * root}"
    assert np.prod(command("sweep", name, "--vary", around, "--json")["lambda"]) < 0


def check_optimize(command, name, scenario):
    if not scenario.policy:
        assert "[policy]" in command("optimize", name, status=2)
        return
    best = command("optimize", name, "--starts", 2, "--steps", 15, "--paths", 64, "--json")
    assert best["cost"] <= best["baseline"] + 3 * np.hypot(best["stderr"], best["baseline_stderr"])
    for control, (low, high) in scenario.policy["controls"].items():
        assert low <= np.min(best["controls"][control]) <= np.max(best["controls"][control]) <= high


def check_compare(command, name, model, whole):
    if not model.declaration.timeline.alternatives:
        assert "[alternatives]" in command("compare", name, status=2)
        return
    compared = command("compare", name, *SMALL)
    assert all(Path(file).stat().st_size for file in compared["files"])
    for output, own in compared["alternatives"]["baseline"].items():
        assert own["mean"] == pytest.approx(whole["outputs"][output]["mean"])


def check_filter(command, name, model):
    signal = np.random.default_rng(0).normal(0, 0.1, 20).cumsum()
    rows = [f"{k / 100},{y}" for k, y in enumerate(signal)]
    Path("signal.csv").write_text("\n".join(["t,y", *rows]), encoding="utf-8")
    if model.declaration.hidden is None:
        assert "[hidden]" in command("filter", name, "signal.csv", status=2)
        return
    found = command("filter", name, "signal.csv", "--json")
    np.testing.assert_allclose(found["belief"], jaxepi.wonham(model, found["times"], signal))


def check_fit(command, name, scenario):
    if not scenario.observe:
        assert "[observe]" in command("fit", name, "signal.csv", status=2)
        return
    drawn = command("simulate", name, "--observe", "--out", "cases.csv", "--json")
    assert command("data", "cases.csv", "--json")["rows"] == len(drawn["times"])
    fitted = command("fit", name, "cases.csv", "--out", "fitted.toml", "--json")
    assert set(fitted["estimates"]) == set(scenario.fit["estimate"])
    if fitted["lambda"]:
        again = command("threshold", "fitted.toml", "--json")
        assert again["lambda"] == pytest.approx(fitted["lambda"]["value"])
