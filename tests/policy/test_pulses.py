"""Long-run policies under campaigns that repeat, judged by the closed form of their cycle."""

import numpy as np
import pytest
import scipy.optimize

import jaxepi

SIR = {
    "initial": {"S": 0.5, "I": 0.01, "R": 0.49},
    "infected": ["I"],
    "parameters": {"share": 0.5, "period": 1, "day": 3, "gamma": 1},
    "flows": {
        "-> S": 0.5,
        "S -> I": "3 * S * I",
        "I -> R": "gamma * I",
        **{f"{name} ->": f"0.5 * {name}" for name in "SIR"},
    },
}
CAMPAIGN = {"at": "period", "every": "period", "move": {"S -> R": "share * S"}}


def doses(share, period):
    """Per unit of time, without the disease."""
    kept = np.exp(-0.5 * period)
    return share * (1 - kept) / (1 - (1 - share) * kept) / period


def growth(share, period):
    # Births less deaths of the susceptible equal the doses, which gives their mean.
    return 3 * (1 - doses(share, period) / 0.5) - 1.5


@pytest.mark.long
def test_the_critical_period_of_campaigns():
    root = jaxepi.critical(jaxepi.Model(**SIR, events=[CAMPAIGN]), "period")
    assert root.converged and root.dies_out == "below" and root.date is None
    assert root.value == pytest.approx(scipy.optimize.brentq(lambda T: growth(0.5, T), 0.1, 9))


def test_the_critical_effect_of_an_intervention_that_starts_later():
    care = {"care": {"from": "day", "scale": {"gamma": "10 * (1 - share)"}}}
    root = jaxepi.critical(jaxepi.Model(**SIR, interventions=care).replace(share=0.6), "share")
    assert root.value == pytest.approx(0.75)
    assert "care" in root.assumptions[0]


@pytest.mark.long
def test_an_elimination_counts_the_people_whom_campaigns_move():
    model = jaxepi.Model(**SIR, events=[CAMPAIGN])
    ended = jaxepi.eliminate(
        model, controls={"share": [0, 1]}, cost="S -> R", margin=0.3, starts=2, until=64, dt=0.125
    )
    share = scipy.optimize.brentq(lambda p: growth(p, 1) + 0.3, 0, 1)
    assert ended.converged and ended.controls["share"] == pytest.approx(share, rel=1e-3)
    assert ended.cost == pytest.approx(doses(share, 1), rel=3e-3)


@pytest.mark.parametrize(
    ("tables", "controls", "cost", "message"),
    [
        ({"events": [CAMPAIGN]}, "period", "S -> R", "the period 'period'"),
        ({"events": [{"at": "day", "move": CAMPAIGN["move"]}]}, "day", "I", "only what ends"),
        ({"outputs": {"worst": {"peak": "I"}}}, "gamma", "worst", "no long-run value"),
        (
            {"interventions": {"brake": {"start_when": "I > 0.1", "scale": {"gamma": 2}}}},
            "gamma",
            "I",
            "start_when",
        ),
    ],
)
def test_what_has_no_long_run_cost_is_refused(tables, controls, cost, message):
    with pytest.raises(jaxepi.InputError, match=message):
        jaxepi.optimize(jaxepi.Model(**SIR, **tables), controls={controls: [1, 2]}, cost=cost)
