import json
import math

import numpy as np
import pytest
from scipy import integrate, optimize

import jaxepi
from experiments.ordinary_models import __main__ as command
from experiments.ordinary_models import checks, generator, reference
from experiments.ordinary_models.checks import Case, judge
from experiments.ordinary_models.generator import build
from experiments.ordinary_models.recipe import Term


def recipe(*parts, **values):
    return build(list(parts), seed=0).replace(**{"N0": 1000.0, "I0": 10.0} | values)


def last(model, until):
    return dict(zip(model.initial, reference.solve(model, np.array([0, until]))[-1], strict=False))


def test_the_reference_has_the_thresholds_of_closed_forms():
    water = recipe("water", beta=0.1, shed=2, gamma=0.2, decay=0.25)
    assert reference.threshold(water).r0 == pytest.approx(0.1 * 2 / (0.2 * 0.25))
    leaky = recipe(
        "leaky quarantine", "waning", "N as a sum",
        beta=0.15, weight_Q=0.2, isolate=0.25, gamma=0.1, release=0.2,
    )  # fmt: skip
    assert reference.threshold(leaky).growth == pytest.approx(-0.2 + math.sqrt(0.03 * 0.25))
    # Doses leave so many vaccinated that as many lose their protection.
    dosed = recipe("fixed doses", "waning", beta=0.5, gamma=0.1, doses=3, omega_V=0.01)
    assert reference.threshold(dosed).r0 == pytest.approx(5 * 0.7)
    assert reference.threshold(dosed.replace(doses=30)) == pytest.approx((-0.1, 0))
    assert reference.initial_growth(dosed) == pytest.approx(0.4)


def test_the_reference_has_floquets_exponent_and_bacaers_number():
    weekly = recipe("weekly", beta=0.4, low=0.25, gamma=0.2)
    mean = (5 * 0.4 + 2 * 0.1) / 7
    assert reference.threshold(weekly) == pytest.approx((mean - 0.2, mean / 0.2))
    seasonal = recipe("latent", "seasons", beta=0.21, swing=0.9, kappa=0.2, gamma=0.2)
    assert reference.threshold(seasonal) == pytest.approx((-0.00872842, 0.91454), rel=1e-5)

    # Under pulses S has a cycle of its own, and R0 follows its mean.
    def slope(t, y):
        return 0.01 * (1 - y[0]) - 0.3 * (t < 1) * y[0], y[0] / 30

    def month(start):
        return integrate.solve_ivp(slope, (0, 30), [start, 0], rtol=1e-11, atol=1e-13).y[:, -1]

    share = month(optimize.brentq(lambda start: month(start)[0] - start, 0, 1))[1]
    pulsed = recipe("monthly pulses", "waning", beta=0.5, gamma=0.1, p=0.3, omega_V=0.01)
    assert reference.threshold(pulsed).r0 == pytest.approx(5 * share)


def test_the_reference_stops_at_pulses_and_at_empty_pools():
    pulse = recipe("one pulse", I0=0, opens=10.1, lasts=0.05, p=14)
    assert last(pulse, 100)["V"] == pytest.approx(1000 * -math.expm1(-0.7))
    stock = recipe("stock of doses", I0=0, doses=3, stock=100)
    assert last(stock, 50)["V"] == pytest.approx(1000 * -math.expm1(-0.1))
    shared = recipe("shared doses", beta=0, gamma=0.2, doses=30)
    assert last(shared, 50)["V"] == pytest.approx(1000 - 10 * math.exp(-10))
    # Arrivals of exp(−0.1 t) a day queue for 0.5 beds a day, until about day 16.
    queue = recipe("queue", beta=0, gamma=0, refer=0.1, beds=0.5)
    assert last(queue, 10)["W"] == pytest.approx(10 * -math.expm1(-1) - 5)
    assert last(queue, 40)["R"] == pytest.approx(10 * -math.expm1(-4))
    # Growing arrivals of exp(0.1 t) / 100 a day exceed the beds from day 10.
    late = recipe("queue", N0=1e12, I0=1, beta=0.11, gamma=0, refer=0.01, beds=0.01 * math.e)
    assert last(late, 20)["W"] == pytest.approx(0.1 * (math.e**2 - 2 * math.e))


def test_the_reference_finds_the_slope_and_the_best_value_of_a_date():
    lockdown = recipe("lockdown", N0=1e5, beta=0.4, low=0.25, gamma=0.15, T=25)
    lockdown.until = 60
    slope = reference.derivative(lambda model: last(model, 60)["R"], lockdown, "T")
    assert slope == pytest.approx(2554.9, abs=0.1)
    best = reference.least_cost(lockdown, lambda v: v.I + 4000 * (v.t > v.T), "T", (0, 60))
    assert best == pytest.approx((17.63, 186_472), rel=5e-4)


def test_the_generator_uses_every_part_and_size_and_keeps_a_structure_for_its_draws():
    models = [generator.ordinary_model(number) for number in range(500)]
    used = {part for model in models for part in model.parts}
    assert used == {part for slot in generator.SLOTS.values() for part in slot if part}
    assert {model.values["N0"] for model in models} == {10.0**k for k in range(10)}
    for first, second in zip(models[::5], models[1::5], strict=True):
        assert first.tables()["flows"] == second.tables()["flows"]
        assert first.values != second.values


PLAIN = ("latent", "leaky quarantine", "waning", "constant births", "N as a sum")


def test_a_model_whose_text_differs_from_its_rates_is_a_silent_disagreement():
    model = build(list(PLAIN), seed=1)
    honest = Case(model)
    assert {judge(name, honest).verdict for name in ("fine-paths", "threshold")} == {"agreed"}
    k = next(k for k, flow in enumerate(model.flows) if flow.new)
    text, value = model.flows[k].rate
    model.flows[k] = model.flows[k]._replace(rate=Term(text, lambda v: 1.01 * value(v)))
    assert {judge(name, Case(model)).verdict for name in ("fine-paths", "threshold")} == {"silent"}


def test_a_run_writes_its_disagreements_and_is_resumed(tmp_path, monkeypatch, capsys):
    def wrong(case):
        yield checks.Comparison("x", math.nan, 1, 0.1)

    def refused(case):
        raise jaxepi.InputError("no")

    monkeypatch.setitem(checks.CHECKS, "paths", checks.Check(wrong))
    arguments = ["--checks", "paths", "--out", str(tmp_path), "--first", "5", "--models"]
    assert command.main([*arguments, "2"]) == 1
    monkeypatch.setitem(checks.CHECKS, "paths", checks.Check(refused))
    command.main([*arguments, "3"])
    results = map(json.loads, (tmp_path / "results.jsonl").read_text().splitlines())
    assert [result["verdict"] for result in results] == ["silent", "silent", "refused"]
    assert "3 models of 1 structures" in capsys.readouterr().out
    saved = jaxepi.load(tmp_path / "5-paths.toml").model
    assert saved.declaration == Case(generator.ordinary_model(5)).model.declaration


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("parts", "names"),
    [
        (PLAIN, "paths fine-paths threshold people time"),
        (("vectors", "mass action", "limited treatment"), "paths fine-paths threshold"),
        slow(PLAIN, "gradient threshold-gradient reordered"),
        slow(("latent",), "optimum renamed"),
        slow(("funerals", "unlisted carriers", "N as a sum", "weekly"), "threshold initial-growth"),
        slow(("queue", "lockdown"), "paths fine-paths gradient"),
    ],
)
@pytest.mark.long
def test_ordinary_models_agree_with_scipy(parts, names):
    for seed in (1, 2):
        case = Case(build(list(parts), seed))
        for name in names.split():
            outcome = judge(name, case)
            assert outcome.verdict == "agreed", (seed, name, outcome.detail)
