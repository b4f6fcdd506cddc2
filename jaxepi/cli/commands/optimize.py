"""`jaxepi optimize`: the least long-run cost, an elimination, a schedule or a feedback."""

import argparse
import dataclasses
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, cast

from jaxepi.cli.commands.critical import check_figure, read_range
from jaxepi.cli.common import (
    add_medians,
    add_scenario,
    assignments,
    key_of,
    listed,
    load_scenario,
    time_or_date,
)
from jaxepi.cli.display import table, with_error
from jaxepi.cli.reports import feedback
from jaxepi.cli.reports.threshold import over_draws
from jaxepi.errors import InputError

if TYPE_CHECKING:
    from jaxtyping import Array

    from jaxepi.io.scenario import Scenario
    from jaxepi.model.model import Model
    from jaxepi.policy.constant.result import Policy
    from jaxepi.policy.controls import Controls
    from jaxepi.policy.scheduled.result import Schedule

_FLAGS: dict[str, tuple[Callable[[str], object], str]] = {
    "cost": (str, "the cost per unit of time, as an expression; it may use outputs"),
    "margin": (float, "find the cheapest elimination, with λ ≤ -MARGIN; it may be 0"),
    "intervals": (int, "find a schedule with this many intervals"),
    "until": (
        time_or_date,
        "the end of a schedule (a time or date), or the length of a long-run path",
    ),
    "cvar": (float, "a schedule's risk level: 0.9 minimises the mean of the worst 10 %%"),
    "method": (str, "for a long-run cost: exact or monte-carlo"),
    "paths": (int, "the paths that the search simulates"),
    "dt": (float, "the time step"),
    "starts": (int, "the number of starting points"),
    "steps": (int, "the most gradients for each start and stage"),
    "tolerance": (float, "the relative gain in cost at which a start stops"),
    "width": (int, "the hidden units in the network of a feedback"),
}
_TABLES = ("controls", "per_regime", "per_group", "budget", "feedback")
# A schedule with more groups than this, and than intervals, has a row for each group.
_MOST_COLUMNS = 6
_EXAMPLE = '[policy]\ncontrols = { p = [0, 2] }\ncost = "p * S + 4 * I"'


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scenario(parser)
    add_medians(parser)
    parser.add_argument(
        "--out",
        metavar="FILE",
        help="draw the result in a .png, .pdf or .svg file, or write the controls to .csv or .nc",
    )
    parser.add_argument(
        "--save", metavar="FILE", help="write the scenario under a constant or a feedback policy"
    )
    parser.add_argument(
        "--save-simple", metavar="FILE", help="write it under the best simple rule of a feedback"
    )
    group = parser.add_argument_group("in place of the keys of [policy]")
    group.add_argument(
        "--controls",
        action="extend",
        type=assignments,
        metavar="NAME=LOW:HIGH",
        help="a control; may be repeated",
    )
    group.add_argument(
        "--per-regime", nargs="*", metavar="NAME", help="controls with a value for each regime"
    )
    group.add_argument(
        "--feedback", nargs="*", metavar="NAME", help="what the controls respond to, such as I,t"
    )
    group.add_argument(
        "--per-group",
        nargs="*",
        action="extend",
        metavar="NAME=AXIS",
        help="controls with a value for each group, such as p=age or p=age,patch",
    )
    group.add_argument(
        "--budget",
        action="extend",
        type=assignments,
        metavar="EXPRESSION=LIMIT",
        help='a limit on what is spent, such as "p * S=500"; may be repeated',
    )
    for name, (kind, text) in _FLAGS.items():
        group.add_argument(f"--{name}", type=kind, help=text)


def _given(args: argparse.Namespace) -> dict[str, object]:
    given = {name: getattr(args, name) for name in _FLAGS}
    given |= {"per_regime": listed(args.per_regime), "feedback": listed(args.feedback)}
    if args.controls:
        pairs = (text.partition("=") for text in args.controls)
        given["controls"] = {n.strip(): read_range(r, f"--controls {n}=") for n, _, r in pairs}
    if args.per_group is not None:
        pairs = [own.partition("=") for text in args.per_group for own in assignments(text)]
        if not all(axes for *_, axes in pairs):
            raise InputError("--per-group: write NAME=AXIS, such as p=age.")
        given["per_group"] = {n.strip(): [*map(str.strip, a.split(","))] for n, _, a in pairs}
    if args.budget:
        try:
            pairs = (text.rsplit("=", 1) for text in args.budget)
            given["budget"] = {text.strip(): time_or_date(limit.strip()) for text, limit in pairs}
        except (ValueError, argparse.ArgumentTypeError):
            raise InputError('--budget: write EXPRESSION=LIMIT, such as "p * S=500".') from None
    return {name: value for name, value in given.items() if value is not None}


def _needs_horizon(model: "Model", keys: dict[str, object]) -> bool:
    """Whether the keys make sense only for a schedule, though they give no intervals."""
    from jaxepi.model.read_entry import as_table, located
    from jaxepi.policy.scheduled.timing import needs_horizon

    timeline = model.declaration.timeline
    ends = timeline.interventions or timeline.events or model.declaration.counts
    if keys.keys() & {"until", "budget", "cvar"} and ends:
        return True
    if keys.keys() >= {"until", "budget"}:
        return True
    with located("[policy]"):
        return needs_horizon(model, as_table(keys["controls"], "controls"), keys["cost"])


def _feedback_task(
    scenario: "Scenario", keys: dict[str, object]
) -> tuple[Callable, dict[str, object]]:
    from jaxepi.policy.feedback.feedback import feedback_policy

    for name in sorted(keys.keys() - inspect.signature(feedback_policy).parameters.keys()):
        if keys.pop(name) not in ([], {}):
            cure = {"per_regime": 'Watch the "regime", and give --per-regime without names.'}
            raise InputError(
                f"[policy] {name} does not apply to a feedback. {cure.get(name, 'Drop it.')}"
            )
    ends = keys.keys() & {"intervals", "cvar"} or keys["feedback"] == "t"
    if ends or (isinstance(keys["feedback"], list) and "t" in keys["feedback"]):
        keys.setdefault("until", scenario.run.get("until"))
    return feedback_policy, keys | ({"draws": scenario.draws} if scenario.draws else {})


def _task(scenario: "Scenario", given: dict[str, object]) -> tuple[Callable, dict[str, object]]:
    """The function that the keys ask for, and its arguments."""
    from jaxepi.model.read_entry import as_table
    from jaxepi.policy.constant.eliminate import eliminate
    from jaxepi.policy.constant.optimize import optimize
    from jaxepi.policy.scheduled.schedule import schedule

    keys = as_table(scenario.policy, "[policy]", [*_FLAGS, *_TABLES]) | given
    for name in ("controls", "cost"):
        if name not in keys:
            raise InputError(f"[policy] {name} is missing. Give --{name}, or add:\n{_EXAMPLE}")
    if watched := keys.pop("feedback", None):
        return _feedback_task(scenario, keys | {"feedback": watched})
    if "width" in keys:
        raise InputError("[policy] width applies only to a feedback. Give that too.")
    task = eliminate if "margin" in keys else optimize
    if "intervals" in keys or (task is optimize and _needs_horizon(scenario.model, keys)):
        task, keys = schedule, {"intervals": 1} | keys
    for name in sorted(keys.keys() - inspect.signature(task).parameters.keys()):
        raise InputError(
            f"[policy] {name} does not apply to a schedule. Drop it, or drop intervals."
            if task is schedule
            else f"[policy] {name} applies only to a schedule. Give intervals too."
        )
    if task is schedule and keys.setdefault("until", scenario.run.get("until")) is None:
        raise InputError("[policy] until is missing: a schedule needs the end of its horizon.")
    if scenario.draws and task is eliminate:
        raise InputError(
            "an elimination with a margin cannot take the [draws] of a posterior. Give --medians, "
            "or leave out the margin to find the least cost over the draws."
        )
    return task, keys | ({"draws": scenario.draws} if scenario.draws else {})


def execute(args: argparse.Namespace) -> tuple[dict[str, object], str]:
    is_table = Path(args.out or "").suffix.lower() in (".csv", ".nc")
    check_figure(None if is_table else args.out, " For the controls themselves, use .csv or .nc.")
    scenario = load_scenario(args, takes_draws=True)
    from jaxepi.io.files import check_writable
    from jaxepi.model.read_entry import located
    from jaxepi.policy.controls import describe_declared

    task, keys = _task(scenario, _given(args))
    is_feedback = "feedback" in keys
    if is_feedback and is_table:
        raise InputError("a feedback has no table of controls. Write it with --save FILE.toml.")
    if args.save and task.__name__ == "schedule":
        raise InputError("--save cannot write a schedule. Write its controls with --out FILE.csv.")
    if args.save_simple and not is_feedback:
        raise InputError("--save-simple writes the simple rule of a feedback. Give --feedback.")
    for file in filter(None, (args.out, args.save, args.save_simple)):
        check_writable(file)
    with located("[policy]"):
        policy = task(scenario.model, **keys, key=key_of(args, scenario))
    fields = (
        "cost",
        "stderr",
        "baseline",
        "baseline_stderr",
        "spent",
        "spent_stderr",
        "converged",
        "interrupted",
    )
    result = {"task": task.__name__} | {name: getattr(policy, name) for name in fields}
    if scenario.model.groups and not is_feedback:
        result["groups"] = {axis: list(labels) for axis, labels in scenario.model.groups.items()}
        per_group = policy._problem.controls.per_group
        result["per_group"] = {name: list(by) for name, by in per_group.items()}
    if is_feedback:
        more, lines = feedback.describe(policy, keys)
    else:
        describe = _of_schedule if result["task"] == "schedule" else _of_policy
        more, lines = describe(policy, keys, scenario.model)
        more["controls"] = policy.controls
    names = list(cast(dict, more["controls"]))
    if draws := {n: own for n, own in scenario.draws.items() if n not in names}:
        lines[0] += ", over the draws of the posterior"
        if more["lambda"] is not None:
            more["posterior"], text = over_draws(policy.model, draws, key_of(args, scenario))
            lines[-1] += " (at the medians)"
            lines.append(text)
    timeline = scenario.model.declaration.timeline
    baseline = "As declared" if timeline.interventions or timeline.events else "Doing nothing"
    idle = describe_declared(scenario.model, names)
    unit = (
        ""
        if result["task"] == "schedule" or (is_feedback and policy.schedule)
        else " per unit of time"
    )
    budget = keys.get("budget")
    for text, limit in budget.items() if isinstance(budget, dict) else ():
        spent = with_error(policy.spent[text], policy.spent_stderr[text])
        shown = f"{limit:g}" if isinstance(limit, int | float) else limit
        lines.append(f"Spent on {text}: {spent} of {shown}{unit}")
    lines += [
        f"Cost: {with_error(policy.cost, policy.stderr)}",
        f"{baseline} ({idle}): {with_error(policy.baseline, policy.baseline_stderr)}",
        "Interrupted: this is the best policy so far."
        if policy.interrupted
        else f"The search {'converged' if policy.converged else 'did not converge'}.",
    ]
    if is_table:
        policy.save(args.out)
    elif args.out:
        from jaxepi.plot.style import save_figure

        save_figure(policy.plot(), args.out)
    if args.save:
        dataclasses.replace(scenario, model=policy.model, policy={}, draws=draws).save(args.save)
    if args.save_simple and policy.simple:
        ruled = dataclasses.replace(scenario, model=policy.simple.model, policy={}, draws=draws)
        ruled.save(args.save_simple)
    elif args.save_simple:
        lines.append("There is no simple rule to write: it needs a number of people to watch.")
        args.save_simple = None
    lines += [f"Wrote {file}." for file in (args.out, args.save, args.save_simple) if file]
    return result | more, "\n".join(lines)


def _columns(values: dict[str, "Array"], controls: "Controls") -> dict[str, list[float]]:
    """The values in each interval: of a control, or of each of its regimes or groups."""
    return {
        label: column
        for name, value in values.items()
        for label, column in zip(
            controls.labels_of(name), value.reshape(len(value), -1).T.tolist(), strict=True
        )
    }


def _rows(values: dict[str, "Array"], controls: "Controls", model: "Model") -> list[list[str]]:
    """A name and a value for each control that is constant."""
    calendar = model.calendar
    return [
        [label, calendar.describe(own) if calendar and name in controls.dated else f"{own:.6g}"]
        for name, value in values.items()
        for label, own in zip(controls.labels_of(name), value.ravel().tolist(), strict=True)
    ]


def _of_policy(policy: "Policy", keys: dict, model: "Model") -> tuple[dict[str, object], list[str]]:
    title = "The least long-run cost per unit of time"
    if "margin" in keys:
        title = f"The cheapest controls with λ ≤ {0 - keys['margin']:g}"
    rows = _rows(policy.controls, policy._problem.controls, model)
    how = "exact" if policy.method == "exact" else "simulated"
    lines = [f"{title} ({how} cost)", "", table(["control", "value"], rows), ""]
    result: dict[str, object] = {
        "method": policy.method,
        "lambda": None,
        "lambda_stderr": None,
        "verdict": None,
    }
    if (rate := policy.threshold) is not None:
        result |= {"lambda": rate.value, "lambda_stderr": rate.stderr, "verdict": rate.verdict}
        lines.append(f"λ = {with_error(rate.value, rate.stderr)}: {rate.verdict}")
        if policy.on_threshold:
            lines.append(
                "This is just enough to end the disease, which then fades very slowly, and the "
                "cost is that\nonce it has gone. To end it at a given rate, use --margin."
            )
    return result, lines


def _of_schedule(
    plan: "Schedule", keys: dict, model: "Model"
) -> tuple[dict[str, object], list[str]]:
    import numpy as np

    what = f"CVaR at {keys['cvar']:g} of the" if keys.get("cvar") else "expected"
    controls = plan._problem.controls
    columns = _columns({n: v for n, v in plan.controls.items() if n not in plan.held}, controls)
    ends = list(
        map(model.calendar.describe if model.calendar else "{:g}".format, plan.times.tolist())
    )
    rows = [
        [start, *(f"{value:.4g}" for value in values)]
        for start, *values in zip(ends, *columns.values(), strict=False)
    ]
    lines = [f"The schedule with the least {what} total cost until {ends[-1]}", ""]
    if plan.held:
        lines += [table(["control", "value"], _rows(plan.held, controls, model)), ""]
    if columns:
        cells = [["from", *columns], *rows]
        if controls.grouped and len(columns) > max(len(rows), _MOST_COLUMNS):
            cells = [*zip(*cells, strict=True)]
        lines += [table(cells[0], cells[1:]), ""]
    fields: dict[str, object] = {"times": plan.times}
    if plan.dates is not None:
        fields["dates"] = plan.dates.astype(str).tolist()
        fields["control_dates"] = {
            name: np.array(dates, str).tolist() for name, dates in plan.control_dates.items()
        }
    return {**fields, "lambda": None}, lines
