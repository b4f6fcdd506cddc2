"""Checks on a model's timeline: of its names when it is declared, and of its values when known."""

import itertools
import math
from collections.abc import Collection, Iterator

import numpy as np

from jaxepi.errors import InputError, suggest
from jaxepi.expr.graph import Expr, fold
from jaxepi.expr.symbols import Kind
from jaxepi.model.declaration import Declaration
from jaxepi.model.parts.interventions import Intervention, level_of
from jaxepi.model.read_entry import located
from jaxepi.model.scope import Scope, varies_in_space

# The cycles over which two windows that repeat are compared.
_CYCLES = 10_000


def check_timeline(declaration: Declaration, parameters: Collection[str]) -> None:
    """Refuse a name that does not exist, or that cannot be used where it stands."""
    timeline = declaration.timeline
    known = [*parameters, *dict(declaration.definitions)]

    def check(place: str, expr: Expr, *, state: bool) -> None:
        with located(place):
            declaration.check_names(expr, parameters, state=state)

    for own in timeline.interventions:
        for key, entry in own.timing.items():
            check(f"{own.place} {key}", entry, state=own.start is None)
            if own.start is None:
                with located(f"{own.place} {key}"):
                    level_of(declaration.expand(entry))
        for name, entry in (*own.sets, *own.scales):
            if name not in known:
                cure = (
                    "Move people with [[events]]."
                    if name in declaration.compartments
                    else suggest(name, known)
                )
                raise InputError(f"{own.place}: '{name}' is not a parameter. {cure}")
            check(f"{own.place} {name}", entry, state=True)
    _check_reach(declaration)
    for event in timeline.events:
        for key, entry in event.timing.items():
            check(f"{event.place} {key}", entry, state=False)
        for name in dict(event.scales).keys() - {*declaration.compartments}:
            cure = (
                "Change a parameter with [interventions]."
                if name in known
                else suggest(name, declaration.compartments)
            )
            raise InputError(f"{event.place} scale: '{name}' is not a compartment. {cure}")
        for move in event.moves:
            for end in {move.source, move.target} - {None, *declaration.compartments}:
                hint = suggest(str(end), declaration.compartments)
                raise InputError(f"{event.place} move: '{end}' is not a compartment. {hint}")
            check(f'{event.place} move "{move.name}"', move.rate, state=True)
    for output in timeline.outputs:
        with located(f"[outputs] {output.name}"):
            if isinstance(output.of, str):
                declaration.flow_index(output.of)
            else:
                declaration.check_names(output.of, parameters)
    removable = [own.name for own in (*timeline.interventions, *timeline.events) if own.name]
    if len(set(removable)) < len(removable):
        twice = next(name for name in removable if removable.count(name) > 1)
        raise InputError(f"two interventions or events are called '{twice}'. Rename one.")
    for other in timeline.alternatives:
        for name in other.without:
            if name not in removable:
                raise InputError(
                    f"{other.place} without: there is no intervention or named event '{name}'. "
                    + suggest(name, removable)
                )
        for name, entry in other.sets:
            if name not in known:
                raise InputError(
                    f"{other.place} set: there is no parameter '{name}'. {suggest(name, known)}"
                )
            if isinstance(entry, Expr):
                check(f"{other.place} set {name}", entry, state=True)


def _check_reach(declaration: Declaration) -> None:
    """Refuse a use of a changed parameter that the change would pass by."""
    changed = declaration.timeline.changed

    def visit(node: Expr, _: list[None]) -> None:
        if node.op == "read" and (name := node.name) in changed:
            raise InputError(
                f"an intervention changes '{name}', but {node} reads its declared value. Give "
                f'that a name in [parameters], as in other = "{node}", and change that one.'
            )

    for expr in declaration.expressions() if changed else ():
        fold(expr, visit)


def check_times(scope: Scope) -> None:
    """Refuse windows and events whose times make no sense. `scope` evaluates in NumPy."""
    declaration = scope.declaration
    timeline = declaration.timeline
    windows = [own for own in timeline.interventions if own.start]

    def shown(time: float) -> str:
        return str(timeline.calendar.as_entry(time)) if timeline.calendar else f"{time:g}"

    for own in (*windows, *timeline.events):
        for key, entry in own.timing.items():
            values, place = np.asarray(scope(entry)), f"{own.place} {key}"
            if varies_in_space(declaration, scope.parameters, entry) or (
                key != "rate" and np.ptp(values) > 0
            ):
                raise InputError(
                    f"{place} is one time for all regimes and places, so it must be one number."
                )
            least = {"every": math.ulp(0), "rate": 0}.get(key, -math.inf)
            if not (np.isfinite(values) & (values >= least)).all():
                wanted = {"every": "above 0", "rate": "0 or more"}.get(key, "finite")
                raise InputError(f"{place} is {values.min():g}; it must be {wanted}.")
    for own in timeline.interventions:
        for name, factor in own.scales:
            if (
                not declaration.varies_with(Kind.CHANGING, factor)
                and (least := scope(factor).min()) < 0
            ):
                raise InputError(
                    f"{own.place} scales {name} by {factor}, which is {least:g}. A scale is 0 or "
                    "more: for a fall of 20 %, it is 0.8."
                )
    for own in timeline.triggered:
        if any(varies_in_space(declaration, scope.parameters, e) for e in own.timing.values()):
            raise InputError(
                f"{own.place}: a condition is on totals over space, so it cannot use a "
                "position or a field."
            )
    spans = {own: _span(scope, own) for own in windows}
    for own, (start, end, every) in spans.items():
        if end < start:
            raise InputError(
                f"{own.place} ends before it starts: `to` is {shown(end)} and `from` is "
                f'{shown(start)}. `to` is a time, not a length; write to = "{own.start} + 14", say.'
            )
        if end - start > every:
            raise InputError(
                f"{own.place} lasts {end - start:g}, which is longer than every = {every:g}. "
                "Shorten it, or leave out `to` and `every` if it holds for good."
            )
    for first, second in itertools.combinations(windows, 2):
        shared = dict(first.sets).keys() & dict(second.sets).keys()
        if shared and (time := next(_overlaps(spans[first], spans[second]), None)) is not None:
            raise InputError(
                f"{first.place} and {second.place} both set '{min(shared)}' at {shown(time)}. "
                "End one before the other starts, or use `scale` in one of them."
            )


def _span(scope: Scope, window: Intervention) -> tuple[float, float, float]:
    """Its start, end and period. What is left out is infinite."""
    start, end, every = (
        float(scope(entry).ravel()[0]) if entry else math.inf
        for entry in (window.start, window.end, window.every)
    )
    return start, end, every


def _overlaps(*spans: tuple[float, float, float]) -> Iterator[float]:
    """Times at which one window opens while the other holds."""
    for (start, end, every), (other, other_end, other_every) in (spans, spans[::-1]):
        openings = np.array([start])
        if math.isfinite(every):
            openings = start + every * (
                max(math.floor((other - start) / every), 0) + np.arange(_CYCLES)
            )
        margin = 1e-6 * (1 + abs(other))
        since = openings - other + margin
        inside = (since >= 0) & (np.mod(np.abs(since), other_every) < other_end - other)
        yield from openings[inside & (end > start)][:1].tolist()
