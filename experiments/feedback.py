"""What it is worth to respond: vaccination in `sisv-regimes`, whose busy seasons come at random.

The rate is constant, or follows the regime, the infected, or the belief from a noisy signal.
"""

import jaxepi
from experiments.reporting import Report, run

SIGNAL = {"signal": [0, 2]}


def policies(report: Report) -> None:
    scenario = jaxepi.load("sisv-regimes")
    model, task = scenario.model, {name: scenario.policy[name] for name in ("controls", "cost")}
    known = jaxepi.optimize(model, **task, per_regime=["p"], key=report.key())
    report.add("doing nothing", simulated=(known.baseline, known.baseline_stderr))
    report.add("a rate for each regime", simulated=(known.cost, known.stderr))
    hidden = jaxepi.Model(**model.to_tables(), hidden=SIGNAL)
    for watched, own in (("I", model), ("belief", hidden)):
        best = jaxepi.feedback_policy(
            own, **task, feedback=[watched], key=report.key(), steps=report.size(None, 60)
        )
        if watched == "I":
            report.add("the best constant", simulated=(best.constant.cost, best.constant.stderr))
        report.add(f"a feedback on {watched}", simulated=(best.cost, best.stderr))
        report.save(watched, best.plot())


if __name__ == "__main__":
    run("feedback", policies)
