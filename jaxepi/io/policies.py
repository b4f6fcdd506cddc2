"""The controls of a policy or a schedule as labelled tables and files."""

import json
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.io.files import PathLike
from jaxepi.io.labelled import Labelled, date_attributes
from jaxepi.io.results import FORMAT, frame, free_name, write_result
from jaxepi.model.model import Model
from jaxepi.policy.constant.result import Policy
from jaxepi.policy.controls import Controls
from jaxepi.policy.scheduled.result import Schedule
from jaxepi.version import __version__

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def _labelled(result: Policy | Schedule, controls: Controls, model: Model) -> Labelled:
    """The two axes of a matrix are `age` and `age_`."""
    held, grouped = result.controls, dict(controls.grouped)
    if isinstance(result, Schedule):
        held = {n: value for n, value in result.held.items() if n in grouped or not value.ndim}
    taken = (*controls.names, *model.groups)
    time, regime, date = (free_name(name, taken) for name in ("time", "regime", "date"))
    attributes: dict[str, object] = {"format": FORMAT, "jaxepi_version": __version__}
    for name in ("cost", "stderr", "baseline", "baseline_stderr"):
        attributes[name] = float(getattr(result, name))
    attributes["converged"] = int(result.converged)
    if result.spent:
        attributes["spent"] = json.dumps({text: float(own) for text, own in result.spent.items()})
    labels, variables = {}, {}
    if isinstance(result, Schedule):
        attributes["until"] = float(result.times[-1])
        if len(held) < len(controls.names):
            labels[time] = np.asarray(result.times[:-1])
            attributes |= date_attributes(model.calendar, {date: time})
    for name, shape in zip(controls.names, controls.shapes, strict=True):
        own = {regime: np.arange(*shape)} if shape and name not in grouped else {}
        for axis in grouped.get(name, ()):
            others = (other for other in taken if other != axis.name)
            own[free_name(axis.name, (*controls.names, *others, *own))] = np.array(axis.labels)
        labels |= own
        axes = (*own,) if name in held else (time, *own)
        variables[name] = (axes, np.asarray(held.get(name, result.controls[name])))
    if not labels:  # A table needs a row: these values hold from the start.
        labels = {time: np.zeros(1)}
        variables = {name: ((time,), value[None]) for name, (_, value) in variables.items()}
    return Labelled(variables, labels, attributes)


def policy_dataset(result: Policy | Schedule, controls: Controls, model: Model) -> "xr.Dataset":
    return _labelled(result, controls, model).dataset()


def policy_table(result: Policy | Schedule, controls: Controls, model: Model) -> "pd.DataFrame":
    return frame(_labelled(result, controls, model))


def save_policy(
    result: Policy | Schedule, controls: Controls, model: Model, path: PathLike
) -> None:
    write_result(path, _labelled(result, controls, model))
