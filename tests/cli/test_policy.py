from pathlib import Path

import pytest


@pytest.mark.slow
def test_critical_prints_the_herd_immunity_rate(command):
    found = command("critical", "sisv-4.2", "p", "--json")
    assert found["value"] == pytest.approx(0.867581, abs=5e-7)
    assert "dies out above" in command("critical", "sisv-4.2", "p", "--out", "p.svg")
    assert Path("p.svg").exists()


def test_optimize_gives_the_controls_their_cost_and_the_threshold(command):
    found = command("optimize", "sisv-policy", "--set", "c2=1.5", "--set", "c3=3", "--json")
    assert found["controls"] == {"p": 2, "r": 0}
    assert [found[name] for name in ("cost", "stderr", "lambda")] == pytest.approx(
        [17.61719, 0, 1.875], abs=1e-5
    )


@pytest.mark.slow
def test_an_optimum_on_the_threshold_suggests_a_margin(command):
    wider = ("optimize", "sisv-policy", "--controls", "p=0:6", "--controls", "r=0:0.5")
    assert "--margin" in command(*wider)
    assert "--margin" not in command("optimize", "sisv-policy")
    assert command(*wider, "--margin", 0.1, "--json")["lambda"] == pytest.approx(-0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("critical", "sisv-4.2", "p", "--bounds", "0,2"), "write the range as LOW:HIGH"),
        (("critical", "sisv-4.2", "p", "--out", "p.doc"), "must end in .png"),
        (("optimize", "sisv-4.2"), "sisv-4.2: [policy] controls is missing"),
        (("optimize", "sisv-policy", "--controls", "p=2:0"), "reversed"),
        (("optimize", "sisv-policy", "--cvar", "0.9"), "cvar applies only to a schedule"),
        (("optimize", "sir-schedule", "--margin", "0"), "margin does not apply to a schedule"),
        (("optimize", "sir-schedule", "--budget", "S"), "write EXPRESSION=LIMIT"),
    ],
)
def test_a_mistake_ends_with_status_2(command, arguments, message):
    assert message in command(*arguments, status=2)


@pytest.mark.slow
def test_a_schedule_is_read_from_the_file_and_keeps_to_a_budget_given_as_a_flag(command):
    Path("outbreak.toml").write_text(
        """
        infected = ["I"]
        initial = { S = 0.99, I = 0.01 }
        parameters = { p = 0, u = 0 }
        flows = { "S -> I" = "(1 - u) * 3 * S * I", "I ->" = "I", "S ->" = "p * S" }
        run = { until = 6 }
        [policy]
        controls = { p = [0, 0.3], u = [0, 0.8] }
        cost = "I + 0.3 * u**2"
        intervals = 4
        """
    )
    found = command("optimize", "outbreak.toml", "--budget", "p * S=0.25", "--json")
    assert found["times"] == [0, 1.5, 3, 4.5, 6]
    assert len(found["controls"]["u"]) == 4
    assert found["spent"]["p * S"] == pytest.approx(0.25, rel=1e-4)
    assert found["cost"] < found["baseline"]
