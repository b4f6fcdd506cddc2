"""A scenario's alternatives as models, and as values of one declaration that they all share."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.backend.tracers import is_concrete
from jaxepi.errors import InputError
from jaxepi.expr.evaluation import evaluate
from jaxepi.expr.graph import ZERO, Expr, apply, fold, substitute, symbol, uses
from jaxepi.expr.symbols import split_index
from jaxepi.model.declaration import Declaration
from jaxepi.model.draws import Draws, draw_count, with_draw
from jaxepi.model.model import Model
from jaxepi.model.parts.alternatives import BASELINE, Alternative, read_alternatives
from jaxepi.model.parts.events import Event
from jaxepi.model.parts.group_values import with_listed_formulas
from jaxepi.model.parts.groups import By
from jaxepi.model.parts.interventions import Intervention
from jaxepi.model.read_entry import as_table, located
from jaxepi.model.reading.group_checks import check_groups
from jaxepi.model.reading.read_groups import set_by_group
from jaxepi.model.reading.time_checks import check_timeline

Removable = Intervention | Event

# Hidden parameters end in a prime, which no declared name can.
_WHICH = "which alternative'"
# What does not act on each entry of an array by itself.
_ACROSS = ("regime", "by_group", "sum", "pick", "matmul")


def _number_of(name: str) -> str:
    """The hidden parameter that holds a number while `name` stands for a formula."""
    base, regime = split_index(name)
    return f"{base}'" if regime is None else f"{base}'[{regime}]"


def _switch_of(name: str | None) -> str:
    return f"with ({name})'"


def with_timeline(model: Model, **parts: object) -> Model:
    timeline = dataclasses.replace(model.declaration.timeline, **parts)
    return model.rebuilt(dataclasses.replace(model.declaration, timeline=timeline), model.arrays)


def with_alternatives(model: Model, given: Mapping[str, Mapping[str, object]] | None) -> Model:
    """With those `given`, or else its own, or else one without each intervention and event."""
    timeline = model.declaration.timeline
    if given is not None:
        table, groups = {}, model.declaration.groups
        by = {n: own for n, own in (groups.by if groups else ()) if not timeline.table(n)}
        for name, entry in as_table(given, "alternatives").items():
            with located(f'[alternatives] "{name}"'):
                entry = as_table(entry, "its keys", ("without", "set"))
                entry = set_by_group(entry | {"set": model.declaration.plain(entry.get("set"))}, by)
                table[name] = with_listed_formulas(entry, groups)
        chosen = read_alternatives(table, model.regimes, [own.name for own in timeline.tables])
    else:
        named = [own.name for own in (*timeline.interventions, *timeline.events) if own.name]
        chosen = timeline.alternatives or tuple(
            Alternative(f"without {name}", (name,), ()) for name in named
        )
    if not chosen:
        raise InputError(
            "there is nothing to compare with. Add [alternatives], with a line such as "
            '"fewer contacts" = { set = { beta = 0.2 } }.'
        )
    model = with_timeline(model, alternatives=chosen)
    check_timeline(model.declaration, model.arrays)
    return model


def variants(model: Model) -> dict[str, Model]:
    """By name, the baseline and each alternative, checked as `Model.replace` checks."""
    baseline = with_timeline(model, alternatives=())
    models = {BASELINE: baseline}
    for alternative in model.declaration.timeline.alternatives:
        with located(alternative.place):
            models[alternative.name] = _variant(baseline, alternative)
    return models


def _variant(model: Model, alternative: Alternative) -> Model:
    def removed(own: Removable) -> Removable:
        if own.name not in alternative.without:
            return own
        idle = {"sets": (), "scales": ()} if isinstance(own, Intervention) else {}
        return dataclasses.replace(own, enabled=ZERO, **idle)

    model = _with_removable(model, removed)
    formulas, parameters = dict(model.declaration.definitions), dict(model.arrays)
    values, declaration = {}, model.declaration
    for name, entry in alternative.sets:
        # In its own `set`, a parameter stands for the baseline's: closing = "closing - 7".
        if not isinstance(entry, Expr) or entry.op == "constant":
            values[name] = entry.number if isinstance(entry, Expr) else entry
        elif (
            entry.names == {name}
            and name in parameters
            and not any(uses(entry, op) for op in _ACROSS)
        ):
            values[name] = evaluate(entry, parameters, np if is_concrete(parameters[name]) else jnp)
        else:
            own = [used for used in entry.names if split_index(used)[0] == name]
            declared = {used: formulas.get(name) or symbol(_number_of(used)) for used in own}
            values[name] = substitute(entry, declared)
            if own and name in parameters:
                parameters[_number_of(name)] = parameters[name]
                declaration = _with_by(declaration, {_number_of(name): _by(model, name)})
    return model.rebuilt(declaration, parameters).replace(**values)


def _by(model: Model, name: str) -> By | None:
    groups = model.declaration.groups
    return groups and groups.by_name.get(name)


def _with_by(declaration: Declaration, changes: Mapping[str, By | None]) -> Declaration:
    groups = declaration.groups
    return dataclasses.replace(declaration, groups=groups and groups.with_by(changes))


def _check_sums(own: Declaration, shared: Declaration) -> None:
    """What is by group in some alternatives is so in all, where a sum counts it too often."""

    def check(expr: Expr) -> None:
        if gained := set(shared.dimensions(expr)) - set(own.dimensions(expr)):
            axis = min(dimension.name for dimension in gained)
            raise InputError(
                f"{expr} is added up, and differs by {axis} in only some of them. Give it values "
                f'by "{axis}" in all, the baseline too.'
            )

    def visit(node: Expr, _: list[None]) -> None:
        if node.op == "sum" and node.value == ():
            check(node.args[0])

    for expr in own.expressions():
        fold(expr, visit)
    for output in own.timeline.outputs:
        if isinstance(output.of, Expr):
            check(output.of)


def _with_removable(model: Model, change: Callable[[Removable], Removable]) -> Model:
    timeline = model.declaration.timeline
    return with_timeline(
        model,
        interventions=tuple(map(change, timeline.interventions)),
        events=tuple(map(change, timeline.events)),
    )


def unified(model: Model, models: Sequence[Model]) -> list[Model]:
    """`variants(model)` with one declaration and one set of shapes, so that they share a program.

    What an alternative goes without keeps its times, and so its steps and its random numbers.
    """
    removed = [(), *(other.without for other in model.declaration.timeline.alternatives)]
    optional = {name for names in removed for name in names}

    def switched(own: Removable) -> Removable:
        if own.name not in optional:
            return own
        return dataclasses.replace(own, enabled=symbol(_switch_of(own.name)))

    formulas = [dict(own.declaration.definitions) for own in models]
    defined = dict.fromkeys(name for own in formulas for name in own)
    varied = [name for name in defined if len({own.get(name) for own in formulas}) > 1]
    # Writing these out keeps a = "b" in one alternative and b = "a" in another from being a circle.
    inlined = set(varied) - model.declaration.timeline.changed

    def entry(name: str, own: Mapping[str, Expr]) -> Expr:
        if name not in own:
            return symbol(_number_of(name))
        used = [n for n in own[name].names if split_index(n)[0] in inlined]
        return substitute(own[name], {n: entry(n, own) for n in used})

    def chosen(name: str) -> Expr:
        first, *others = (entry(name, own) for own in formulas)
        formula = first
        for index, other in enumerate(others, 1):
            if other is not first:
                formula = apply("where", apply("eq", symbol(_WHICH), index), other, formula)
        return formula

    shared = _with_removable(models[0], switched).declaration
    numbers, by = [], dict[str, By | None].fromkeys(varied)
    for index, (own, without) in enumerate(zip(models, removed, strict=True)):
        hidden = {_switch_of(name): name not in without for name in optional}
        hidden |= {_WHICH: index} if varied else {}
        by |= {_number_of(n) if n in varied else n: _by(own, n) for n in own.arrays}
        numbers.append(
            {_number_of(n) if n in varied else n: value for n, value in own.arrays.items()}
            | {name: jnp.asarray(value, model.dtype) for name, value in hidden.items()}
        )
    # A number that an alternative does not use is borrowed, so that it is at least a valid one.
    spare = {name: value for own in reversed(numbers) for name, value in own.items()}
    columns = {name: _alike([own.get(name, spare[name]) for own in numbers]) for name in spare}
    with located("[alternatives], taken together"):
        shared = _with_by(shared, by).with_definitions({name: chosen(name) for name in varied})
        shared.check(columns)
        check_groups(shared, columns)
        for own in models if model.groups and varied else ():
            _check_sums(own.declaration, shared)
    return [
        model.rebuilt(shared, {n: column[k].astype(model.dtype) for n, column in columns.items()})
        for k in range(len(models))
    ]


def unified_draws(model: Model, draws: Draws) -> list[Draws]:
    """For each of the `unified` variants, the draws of what follows from those of `model`."""

    def at(number: Array) -> list[Draws]:
        drawn = with_draw(model, draws, number)
        shared = unified(drawn, list(variants(drawn).values()))
        names = {n for own in shared for n, value in own.arrays.items() if not is_concrete(value)}
        return [{name: own.arrays[name] for name in names} for own in shared]

    return jax.vmap(at)(jnp.arange(draw_count(draws)))


def _alike(values: Sequence[Array]) -> list[Array]:
    """One parameter's arrays in one shape. Their first axis is the regimes', if they have any."""
    if len({value.shape for value in values}) == 1:
        return list(values)
    rank = max(value.ndim for value in values)
    padded = [value.reshape(value.shape + (1,) * (rank - value.ndim)) for value in values]
    shape = functools.reduce(jnp.broadcast_shapes, (value.shape for value in padded))
    return [jnp.broadcast_to(value, shape) for value in padded]
