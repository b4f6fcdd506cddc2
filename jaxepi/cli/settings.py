"""`--set`: parameters replaced from the command line, whole or in some of their groups."""

import re
from collections.abc import Sequence

import numpy as np

from jaxepi.errors import InputError
from jaxepi.expr.parser import normalise
from jaxepi.io import toml_text
from jaxepi.model.model import Model
from jaxepi.model.read_entry import located
from jaxepi.model.references import group_place, read_reference

_SETTING = re.compile(r"\s*([^=\[]*?)\s*(?:\[(.*?)\]\s*)?=\s*(.*?)\s*", re.DOTALL)
# A comma within square brackets parts the labels of a pick.
_COMMA = re.compile(r",(?![^\[]*\])")
_THOUSANDS = re.compile(r"[0-9]{1,3}(,[0-9]{3})+")


def _value(text: str) -> object:
    """A formula, a list of them, or a matrix or a table by label as TOML has them."""
    if re.match(r"\{|\[\s*\[", text):
        return toml_text.parse(f"value = {text}")[0]["value"]
    listed = text.removeprefix("[").removesuffix("]") if text.startswith("[") else text
    entries = _COMMA.split(listed)
    return entries if len(entries) > 1 and "(" not in listed else listed


def _with_entry(model: Model, name: str, labels: str, value: str) -> Model:
    """With another value in the group that has these labels, one for each of its axes."""
    name = read_reference(model.declaration, model.arrays, name).name
    groups = model.declaration.groups
    by = groups and not model.declaration.timeline.table(name) and groups.by_name.get(name)
    if not (groups and by and name in model.arrays):
        raise InputError(
            f"only numbers by group can be set one at a time. Give all of {name}, as in "
            f"--set {name}=1,4."
        )
    values = np.asarray(model.arrays[name]).astype(object)
    values[group_place(groups.dimensions(by), name, labels)] = value
    return model.replace(**{name: values.tolist()})


def _is_one_number(model: Model, name: str) -> bool:
    return model.regimes == 1 and name in model.arrays and model.arrays[name].ndim == 0


def names_set(settings: Sequence[str]) -> set[str]:
    """The parameters that `settings` change, whole or in part."""
    names = {normalise(found[1]) for text in settings if (found := _SETTING.fullmatch(text))}
    return names | {name.removesuffix("_") for name in names}


def with_settings(model: Model, settings: Sequence[str]) -> Model:
    """Single groups are set last, so they hold whatever else is set."""
    values, entries = {}, []
    for text in settings:
        name, labels, value = found.groups() if (found := _SETTING.fullmatch(text)) else [""] * 3
        if not (name and value):
            raise InputError(f"--set {text}: write it as name=value, such as --set beta=2.")
        if labels is not None:
            entries.append((name, labels, value))
            continue
        with located(f"--set {name}"):
            if _THOUSANDS.fullmatch(value) and _is_one_number(model, name):
                raise InputError(f"write the number without commas: {value.replace(',', '')}.")
            values[name] = _value(value)
    with located("--set"):
        model = model.replace(**values)
    for name, labels, value in entries:
        with located(f"--set {name}[{labels}]"):
            model = _with_entry(model, name, labels, value)
    return model
