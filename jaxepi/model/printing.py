"""A model as its equations."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Array

from jaxepi.backend.tracers import is_concrete
from jaxepi.expr.graph import ZERO, symbol
from jaxepi.model.declaration import Declaration
from jaxepi.model.parts.noise_modes import Modes
from jaxepi.model.scope import varies_in_space


def _value(name: str, value: Array, declaration: Declaration) -> str:
    if not is_concrete(value) or not hasattr(value, "shape"):
        return str(value)
    if table := declaration.timeline.table(name):
        first, last = table.ends
        return f"a table of {len(value)} rows from t = {first:g} to {last:g}"
    if (calendar := declaration.timeline.calendar) and name in calendar.dated and not value.ndim:
        return calendar.describe(float(value))
    if (axes := declaration.layout(name, value).axes) and declaration.space:
        return f"a field of shape {value.shape[1:]}"
    if len(axes) > 1 or (axes and value.size > 8):
        sizes = " × ".join(map(str, value.shape))
        return f"{sizes} values by {' and '.join(axis.name for axis in axes)}"
    listed = ", ".join(f"{entry:.6g}" for entry in np.ravel(value))
    return f"[{listed}]" + "".join(f" by {a.name}" for a in axes) if value.ndim else listed


def _modes(modes: Modes) -> str:
    if modes.length:
        return f"correlation length {modes.length:g}"
    count = np.size(modes.weights)
    return str(modes.to_entry()) if count <= 8 else f"{count} weights"


def _entries(table: object) -> str:
    if isinstance(table, dict):
        parts = {k: f"({_entries(v)})" if isinstance(v, dict) else v for k, v in table.items()}
        return ", ".join(f"{key} = {entry}" for key, entry in parts.items())
    return "; ".join(map(_entries, table)) if isinstance(table, list) else str(table)


def equations(declaration: Declaration, parameters: Mapping[str, Array]) -> str:
    lines, space = [], declaration.space
    for index, name in enumerate(declaration.compartments):
        drift = ZERO
        if space is not None:
            rate = space.diffusion[index]
            drift = rate * symbol(f"Δ{name}")
            if varies_in_space(declaration, parameters, rate):
                drift = symbol(f"∇·({rate * symbol(f'∇{name}')})")
        for flow in sorted(declaration.flows, key=lambda flow: flow.target != name):
            if name in (flow.source, flow.target):
                drift = drift + flow.rate if flow.target == name else drift - flow.rate
        for move in declaration.moves:
            if name in move.of:
                drift = drift + move.arriving(symbol(name)) - move.leaving * symbol(name)
        noise = declaration.noise[index] * symbol(name)
        motion = "dW" if space and space.shared[index] else f"dW_{name}"
        motion = f"dW_{source}" if (source := dict(declaration.sources).get(name)) else motion
        lines.append(f"d{name} = ({drift}) dt" + (f" + {noise} {motion}" * (noise is not ZERO)))
    starts = zip(declaration.compartments, declaration.initial, strict=True)
    numbers = ((name, own) for name, own in parameters.items() if name not in declaration.weights)
    values = [f"{name} = {_value(name, value, declaration)}" for name, value in numbers]
    values += [f"{own.name} = a network of {own.size} weights" for own in declaration.networks]
    values += [f"{name} = {formula}" for name, formula in declaration.definitions]
    details = {
        "infected": ", ".join(declaration.infected),
        "initial": ", ".join(f"{name} = {value}" for name, value in starts),
        "parameters": ", ".join(values),
    }
    details["noise"] = _entries({own.name: own.to_entry() for own in declaration.parameter_noise})
    if groups := declaration.groups:
        details["groups"] = "; ".join(
            f"{axis.name} = {', '.join(axis.labels[:8])}" + f", ... ({axis.size})" * (axis.size > 8)
            for axis in groups.axes
        )
        fewer = [(n, groups.by_name[n]) for n in declaration.compartments]
        for label, entries in (
            ("fewer axes", [pair for pair in fewer if pair[1] != groups.names]),
            ("separate noise", groups.noise_by),
        ):
            details[label] = "; ".join(f"{n} by {', '.join(by) or 'none'}" for n, by in entries)
    details["counts"] = declaration.counts or ""
    if declaration.regimes > 1:
        details["switching rates"] = str([list(row) for row in declaration.rates])
    if hidden := declaration.hidden:
        details["signal"] = f"dy = {hidden.signal} dt + {hidden.scale * symbol('dW')}"
    if space is not None:
        details["space"] = f"size {list(space.size)}, cells {list(space.cells)}"
        details["noise modes"] = "; ".join(
            f"{name}: {_modes(modes)}"
            for name, modes in zip(declaration.compartments, space.modes, strict=True)
            if modes
        )
    for key, table in declaration.timeline.to_tables(parameters).items():
        details |= {} if key == "tables" else {key: _entries(table)}
    return "\n".join(lines + [f"{label}: {text}" for label, text in details.items() if text])
