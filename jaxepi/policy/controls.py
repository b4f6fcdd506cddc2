"""The parameters that a policy may set, and the unit box in which they are searched for."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxepi.backend.tracers import is_concrete
from jaxepi.errors import InputError, suggest
from jaxepi.expr.graph import ZERO, Expr, substitute
from jaxepi.expr.parser import normalise
from jaxepi.expr.symbols import split_index
from jaxepi.model.model import Model
from jaxepi.model.parts.axes import Axis
from jaxepi.model.parts.calendar import Calendar, is_date, without_dates
from jaxepi.model.parts.group_values import in_order
from jaxepi.model.parts.groups import By
from jaxepi.model.read_entry import as_number, as_table, located
from jaxepi.model.references import check_not_table, read_reference
from jaxepi.policy.per_group import (
    axes_named,
    declared_by,
    group_names,
    one_of_each,
    read_per_group,
    replaced,
    spread_over_groups,
    widened,
)

# A line of text shows so many groups of a control.
_SHOWN = 20


class Controls(eqx.Module):
    """A point has one share of a range, from 0 to 1, for each value that is chosen."""

    names: tuple[str, ...] = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    lower: Float[Array, " size"]
    upper: Float[Array, " size"]
    dated: tuple[str, ...] = eqx.field(static=True, default=())
    """The controls that are dates."""
    grouped: tuple[tuple[str, tuple[Axis, ...]], ...] = eqx.field(static=True, default=())
    """The controls that are by group, each with its axes."""

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def labels(self) -> list[str]:
        return [label for name in self.names for label in self.labels_of(name)]

    def labels_of(self, name: str) -> list[str]:
        """A name for each value of a control, with its group or its regime."""
        if axes := dict(self.grouped).get(name):
            return [f"{name}[{group}]" for group in group_names(axes)]
        shape = self.shapes[self.names.index(name)]
        return [f"{name}[{k}]" for k in range(*shape)] if shape else [name]

    def groups(self, name: str) -> dict[str, tuple[str, ...]]:
        if (name := normalise(name)) not in self.names:
            raise InputError(f"'{name}' is not a control. {suggest(name, self.names)}")
        return {axis.name: axis.labels for axis in dict(self.grouped).get(name, ())}

    @property
    def per_group(self) -> dict[str, By]:
        return {name: tuple(axis.name for axis in axes) for name, axes in self.grouped}

    def describe(
        self, values: Mapping[str, ArrayLike], dates: Mapping[str, object] | None = None
    ) -> str:
        """With the labels of groups, and with `dates` in place of the values that have one."""
        grouped, dates = dict(self.grouped), dates or {}
        return ", ".join(
            _described(name, dates.get(name, value), grouped.get(name))
            for name, value in values.items()
        )

    @jax.jit
    def values(self, point: Float[ArrayLike, "*batch size"]) -> dict[str, Array]:
        flat = self.lower * (1 - point) + self.upper * point  # exact at both ends
        ends = itertools.accumulate(map(math.prod, self.shapes))
        return {
            name: flat[..., end - math.prod(shape) : end].reshape(*flat.shape[:-1], *shape)
            for name, shape, end in zip(self.names, self.shapes, ends, strict=True)
        }

    def apply(self, model: Model, point: Float[ArrayLike, " size"]) -> Model:
        return with_values(model, self.values(point))

    def corners(self, model: Model) -> list[Model]:
        """The model with every control at its lower bound, and at its upper one."""
        return [self.apply(model, np.full(self.size, end, model.dtype)) for end in (0, 1)]

    def declared(self, model: Model) -> dict[str, Array] | None:
        """The controls' values in `model`, unless one is a formula or has too many values."""
        own = {name: model.arrays.get(name) for name in self.names}
        pairs = list(zip(own.values(), self.shapes, strict=True))
        if any(value is None or value.shape not in (shape, ()) for value, shape in pairs):
            return None
        return {n: jnp.broadcast_to(*pair) for n, pair in zip(own, pairs, strict=True)}  # pyright: ignore[reportArgumentType]

    def starts(self, count: int, model: Model) -> Float[np.ndarray, "count size"]:
        """Corners, where a linear cost is least; a Latin hypercube; and the values in `model`."""
        corners = [np.zeros(self.size), np.ones(self.size)]
        if 2**self.size <= count // 2:
            corners = [*map(np.array, itertools.product([0.0, 1.0], repeat=self.size))]
        corners = corners[: count // 2]
        rest = count - len(corners)
        strata = np.tile((np.arange(rest) + 0.5) / rest, (self.size, 1))
        inner = np.random.default_rng(0).permuted(strata, axis=1).T
        inner[1::2] **= 3  # Under a generous upper bound, everything happens near the lower one.
        own = self.declared(model)
        if rest > 1 and own is not None and is_concrete((own, self)):
            lower, upper = np.asarray(self.lower), np.asarray(self.upper)
            flat = np.concatenate([np.ravel(np.asarray(value)) for value in own.values()])
            point = np.clip((flat - lower) / np.where(upper > lower, upper - lower, 1), 0, 1)
            if not any((point == corner).all() for corner in corners):
                inner[-1] = point
        return np.vstack([*corners, inner]).astype(self.lower.dtype)


def with_values(model: Model, values: Mapping[str, Array]) -> Model:
    """`model.replace` for numeric parameters, without its checks."""
    spread = {name: spread_over_groups(model, name, value) for name, value in values.items()}
    return model.rebuilt(model.declaration, model.arrays | spread)


def describe(values: Mapping[str, ArrayLike]) -> str:
    def text(value: np.ndarray) -> str:
        return f"[{', '.join(map(text, value))}]" if value.ndim else f"{value:.6g}"

    return ", ".join(f"{name} = {text(np.asarray(value))}" for name, value in values.items())


def _described(name: str, value: object, axes: Sequence[Axis] | None) -> str:
    """`value` holds numbers or dates."""
    array = np.asarray(value)
    if not axes:
        return f"{name} = {value}" if array.dtype == object else describe({name: array})
    flat = [str(own) if array.dtype == object else f"{own:.6g}" for own in array.ravel()]
    if len(set(flat)) == 1:
        return f"{name} = {flat[0]} in every group"
    pairs = [
        f"{group}: {own}" for group, own in zip(group_names(axes), flat[:_SHOWN], strict=False)
    ]
    more = [f"and {len(flat) - _SHOWN} more"] * (len(flat) > _SHOWN)
    return f"{name} = [{'; '.join([*pairs, *more])}]"


def describe_declared(model: Model, names: Iterable[str]) -> str:
    formulas, calendar = dict(model.declaration.definitions), model.calendar

    def one(name: str) -> str:
        if name in formulas:
            return f"{name} = {formulas[name]}"
        if calendar and name in calendar.dated and not model.arrays[name].ndim:
            return f"{name} = {calendar.describe(float(model.arrays[name]))}"
        return _described(name, model.arrays[name], axes_named(model, declared_by(model, name)))

    return ", ".join(map(one, names))


def parameter_name(model: Model, given: object) -> str:
    name, regime = read_reference(model.declaration, model.arrays, given)
    check_not_table(model.declaration, name)
    if regime is not None:
        raise InputError(
            f"'{given}' is the value in one regime, and only all of '{name}' can be chosen."
        )
    return name


def is_dated(model: Model, name: str, bounds: object) -> bool:
    """Whether a parameter is a date: by its declaration, or by the bounds that it is given."""
    given = isinstance(bounds, list | tuple) and any(map(is_date, bounds))
    return model.calendar is not None and (given or name in model.calendar.dated)


def read_bounds(bounds: object, calendar: Calendar | None = None) -> tuple[float, float]:
    given, bounds = bounds, without_dates(bounds, calendar)
    bounds = np.asarray(bounds).tolist() if isinstance(bounds, np.ndarray | jax.Array) else bounds
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        raise InputError(f"give the bounds as [lower, upper], such as [0, 2], not {bounds!r:.60}.")
    lower, upper = as_number(bounds[0], "the lower bound"), as_number(bounds[1], "the upper bound")
    if lower > upper:
        first, last = f"{lower:g}", f"{upper:g}"
        if isinstance(given, list | tuple) and any(map(is_date, given)):
            first, last = given
        raise InputError(
            f"the bounds [{first}, {last}] are reversed. "
            f"Put the lower one first: [{last}, {first}]."
        )
    return lower, upper


def _bounds_by_group(model: Model, bounds: object, by: By) -> Float[np.ndarray, "2 *groups"]:
    """Either bound may be one number, a list in the order of the labels, or a table by label."""
    groups = model.declaration.groups
    assert groups is not None
    shape, dimensions = groups.shape(by), groups.dimensions(by)
    if not isinstance(bounds, list | tuple) or len(bounds) != 2 or not any(map(_is_many, bounds)):
        return np.multiply.outer(read_bounds(bounds, model.calendar), np.ones(shape))
    ends = (in_order(end, dimensions) if _is_many(end) else end for end in bounds)
    lower, upper = (np.broadcast_to(np.array(end, object), shape).ravel() for end in ends)
    pairs = []
    for group, *pair in zip(group_names(axes_named(model, by)), lower, upper, strict=True):
        with located(f"for {group}"):
            pairs.append(read_bounds(pair, model.calendar))
    return np.transpose(pairs).reshape(2, *shape)


def _is_many(bound: object) -> bool:
    return isinstance(bound, list | tuple | Mapping) or getattr(bound, "ndim", 0) > 0


def read_controls(
    model: Model, controls: Mapping[str, object], per_regime: Sequence[str], per_group: object
) -> tuple[Model, Model, Controls]:
    """The model as declared, but with the axes of the controls; the same with each control a
    number at its lower bound; and the checked controls.
    """
    model.check_start()
    given_bounds, bounds, dated = {}, {}, []
    for given, pair in as_table(controls, "controls").items():
        with located("controls"):
            given_bounds[parameter_name(model, given)] = pair
    by = read_per_group(model, per_group, given_bounds, timing_names(model))
    for name, pair in given_bounds.items():
        with located(f"controls, {name}"):
            if name in by:
                bounds[name] = _bounds_by_group(model, pair, by[name])
            elif len(own := declared_by(model, name)) > len(set(own)):
                raise InputError(
                    "it is a matrix, which one number would flatten. Multiply it by a parameter, "
                    f'as in "k * {name}", and name that parameter.'
                )
            else:
                bounds[name] = read_bounds(pair, model.calendar)
        dated += [name] * is_dated(model, name, pair)
    if not bounds:
        raise InputError("controls is empty. Name a parameter and its bounds, as in p = [0, 2].")
    listed = [per_regime] if isinstance(per_regime, str) else per_regime
    if not isinstance(listed, list | tuple):
        raise InputError(f'per_regime must be a list of controls such as ["p"], not {listed!r}.')
    varying = [normalise(str(name)) for name in listed]
    for name in varying:
        if name not in bounds:
            raise InputError(f"per_regime: '{name}' is not a control. {suggest(name, bounds)}")
        if model.regimes == 1:
            raise InputError("per_regime: the model has one regime. Add [switching], or drop this.")
        if name in by or declared_by(model, name):
            raise InputError(f"per_regime: '{name}' differs by group. {one_of_each(name)}")
    shapes = tuple(
        (model.regimes,) if name in varying else np.shape(pair[0]) for name, pair in bounds.items()
    )
    ends = [
        {
            name: np.full(shape, pair[end])
            for (name, pair), shape in zip(bounds.items(), shapes, strict=True)
        }
        for end in (0, 1)
    ]
    lower, upper = (
        jnp.asarray(np.concatenate([*map(np.ravel, values.values())]).astype(model.dtype))
        for values in ends
    )
    grouped = tuple((name, axes_named(model, own)) for name, own in by.items())
    chosen = Controls(tuple(bounds), shapes, lower, upper, tuple(dated), grouped)
    model = declared = widened(model, by)
    for values in ends[::-1]:
        with located(f"controls, at the bounds {chosen.describe(values)}"):
            model = replaced(model, values, by)
    return declared, model, chosen


def names_in(exprs: Iterable[Expr]) -> set[str]:
    return {split_index(name)[0] for expr in exprs for name in expr.names}


def timing_names(model: Model, keys: Iterable[str] = ("from", "to", "every", "at")) -> set[str]:
    """The parameters in these entries of the interventions and events."""
    timeline, keys = model.declaration.expanded.timeline, tuple(keys)
    entries = (own.timing.items() for own in (*timeline.interventions, *timeline.events))
    return names_in(entry for own in entries for key, entry in own if key.startswith(keys))


def sets_switching(model: Model, controls: Controls) -> bool:
    """Whether a control sets the rate of random jumps, so that a fixed sample is not smooth."""
    declared = model.declaration.expanded
    rates = itertools.chain(*declared.rates, (e.rate for e in declared.timeline.events if e.rate))
    return not names_in(rates).isdisjoint(controls.names)


def equations(model: Model, costs: Iterable[Expr]) -> list[Expr]:
    """All that moves a path, and `costs`, written out."""
    declared = model.declaration.expanded
    fixed = declared.fixed_expressions() | (
        declared.hidden.expressions() if declared.hidden else {}
    )
    exprs = [*(flow.rate for flow in declared.flows), *declared.noise, *fixed.values(), *costs]
    exprs += [move.rates for move in declared.moves]
    for own in (*declared.timeline.triggered, *declared.timeline.events):
        exprs += own.timing.values()
    exprs += [move.rate for event in declared.timeline.events for move in event.moves]
    return [model.declaration.expand(expr) for expr in exprs]


def only_initial(model: Model) -> set[str]:
    """The parameters that set the initial state, and nothing that comes after it."""
    declared = model.declaration
    later = dataclasses.replace(declared, initial=(ZERO,) * len(declared.initial))
    used_later = names_in(equations(model.rebuilt(later, model.arrays), ()))
    return names_in(declared.expanded.initial) - used_later


def check_effects(model: Model, names: Sequence[str], costs: Iterable[Expr] = ()) -> None:
    """Refuse a parameter that is in no equation and no cost, or only times one that is 0."""
    exprs = equations(model, costs)
    zeros = {
        name: ZERO
        for name, value in model.arrays.items()
        if name not in names and is_concrete(value) and not np.any(np.asarray(value))
    }
    used, live = names_in(exprs), names_in(substitute(expr, zeros) for expr in exprs)
    for name in names:
        if name not in used:
            raise InputError(
                f"'{name}' affects nothing: no flow, noise level, initial value, switching rate, "
                "event or cost uses it. Use it in one, or choose another parameter."
            )
        if name not in live:
            beside = names_in(expr for expr in exprs if name in names_in([expr]))
            idle = describe(dict.fromkeys(sorted(beside & zeros.keys()), 0))
            raise InputError(
                f"'{name}' affects nothing while {idle}. Change that, or choose another parameter."
            )
