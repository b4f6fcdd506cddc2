"""A feedback policy in words and as JSON."""

from typing import TYPE_CHECKING

from jaxepi.cli.display import table, with_error

if TYPE_CHECKING:
    from jaxepi.policy.feedback.result import FeedbackPolicy, Rival, SimpleRule


def _entry(rival: "Rival | None") -> dict[str, object] | None:
    return rival and {name: own for name, own in vars(rival).items() if name != "model"}


def _announced(rule: "SimpleRule") -> str:
    from jaxepi.analysis.alternatives.wording import rounded

    acting, resting = (
        ", ".join(f"{name} = {value:.3g}" for name, value in own.items())
        for own in (rule.acting, rule.controls)
    )
    return (
        f"The simple rule: once {rule.watches} is above {rounded(rule.start)}, set {acting}; once "
        f"it is below {rounded(rule.stop)}, and at first, set {resting}."
    )


def describe(policy: "FeedbackPolicy", keys: dict) -> tuple[dict[str, object], list[str]]:
    names = [name for name, *_ in policy._rule.controls]
    what = f"CVaR at {keys['cvar']:g} of the" if keys.get("cvar") else "expected"
    aim = f"{what} total cost" if policy.schedule else "long-run cost per unit of time"
    rivals = {"simple": policy.simple, "schedule": policy.schedule, "constant": policy.constant}
    rows = [["feedback", with_error(policy.cost, policy.stderr), "", *policy.spent.values()]]
    for name, own in rivals.items():
        if own:
            numbers = with_error(own.cost, own.stderr), with_error(own.loss, own.loss_stderr)
            rows.append(
                [f"best {name}{' rule' * (name == 'simple')}", *numbers, *own.spent.values()]
            )
    constant = ", ".join(f"{n} = {own:.4g}" for n, own in policy.constant.controls.items())
    lines = [
        f"{', '.join(names)} as a function of {', '.join(policy.inputs)}, with the least {aim}",
        "",
        table(["policy", "cost", "more than the feedback", *policy.spent], rows),
        "",
        *([_announced(policy.simple)] if policy.simple else []),
        f"The best constant: {constant}.",
    ]
    formulas = dict(policy.model.declaration.definitions)
    controls = {name: str(formulas[name]) for name in names}
    result: dict[str, object] = {"controls": controls, "lambda": None, "feedback": policy.inputs}
    result.update({name: _entry(own) for name, own in rivals.items()})
    return result, lines
