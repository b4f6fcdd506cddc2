"""What a model uses beyond plain flows, and the gate by which an analysis refuses the rest.

An analysis lists what it supports. So a new feature is refused everywhere until it is added to
a list, and is never ignored.
"""

import dataclasses
import enum
from collections.abc import Collection, Mapping

import numpy as np

from jaxepi.backend.tracers import is_concrete
from jaxepi.errors import InputError
from jaxepi.expr.graph import ZERO, Expr
from jaxepi.expr.symbols import Kind, split_index
from jaxepi.model.model import Model, check_is_model
from jaxepi.model.parts.parameter_noise import GAMMA, WALK, WHITE


class Feature(enum.Flag):
    NOISE = enum.auto()
    SWITCHING = enum.auto()
    # A signal that reveals the regime, and the filter of it that a path carries along.
    HIDDEN = enum.auto()
    BELIEF = enum.auto()
    SPACE = enum.auto()
    # A flow that depends on the time.
    TIME = enum.auto()
    # A parameter whose array is the rows of a table.
    TABLES = enum.auto()
    # An intervention that the state switches. One in a window only makes flows depend on the time.
    TRIGGERS = enum.auto()
    EVENTS = enum.auto()
    RANDOM_EVENTS = enum.auto()
    COUNTS = enum.auto()
    GROUPS = enum.auto()
    # People who change their group.
    MOVES = enum.auto()
    # Noise on a parameter.
    WHITE = enum.auto()
    GAMMA = enum.auto()
    WALK = enum.auto()
    # An event that multiplies compartments.
    SCALES = enum.auto()


PARAMETER_NOISE = Feature.WHITE | Feature.GAMMA | Feature.WALK

# What `[noise]` on parameters and `scale` in `[[events]]` can add.
SHAKEN = PARAMETER_NOISE | Feature.SCALES

# What jitters a path at every instant, so that it may cross a level between two steps.
JITTER = Feature.NOISE | Feature.BELIEF | Feature.COUNTS | PARAMETER_NOISE

# What makes paths differ.
RANDOM = JITTER | Feature.SWITCHING | Feature.RANDOM_EVENTS

# Everything that `[tables]`, `[interventions]` and `[[events]]` can add.
TIMELINE = Feature.TIME | Feature.TABLES | Feature.TRIGGERS | Feature.EVENTS | Feature.RANDOM_EVENTS

GROUPED = Feature.GROUPS | Feature.MOVES

# How a refusal names each feature, and the way to do without it.
_WORDING = {
    Feature.NOISE: ("[noise]", "Remove [noise], or set its levels to 0."),
    Feature.SWITCHING: ("[switching]", "Hold one regime with jaxepi.assume(model, regime)."),
    Feature.HIDDEN: ("[hidden]", "Remove [hidden]."),
    Feature.BELIEF: ("a belief", "Use the model whose flows follow the true regime."),
    Feature.COUNTS: ("[counts]", "Remove [counts] to treat people as continuous."),
    Feature.SPACE: ("[space]", "Remove [space] to use its well-mixed version."),
    Feature.TIME: ("a flow that depends on t", "Hold that parameter fixed."),
    Feature.TABLES: ("[tables]", "Give a number in [parameters] in place of each table."),
    Feature.TRIGGERS: (
        "an intervention with start_when",
        "Give it a window, with `from` and `to`.",
    ),
    Feature.EVENTS: ("[[events]] at given times", "Write them as flows, or remove them."),
    Feature.RANDOM_EVENTS: ("[[events]] at a rate", "Write them as flows, or remove them."),
    Feature.WHITE: ("white noise on a parameter", "Use gamma noise or a walk."),
    Feature.GAMMA: ("gamma noise on a parameter", "Use a walk, or [switching]."),
    Feature.WALK: ("a parameter that walks", "Use [switching], or hold it fixed."),
    Feature.SCALES: ("[[events]] with `scale`", "Write them with `move`."),
    Feature.GROUPS: ("[groups]", "Write the groups out as compartments."),
    Feature.MOVES: ("[moves]", "Couple the groups through a matrix in the flows."),
}


def features(model: Model) -> Feature:
    """Judged by form alone, so it is the same under a trace: a noise level of 0 counts too."""
    declared = model.declaration.expanded
    moves = [move.rates for move in declared.moves]
    rates = [*(flow.rate for flow in declared.flows), *moves]
    events, kinds = declared.timeline.events, {own.kind for own in declared.parameter_noise}
    present = {
        Feature.NOISE: any(level is not ZERO for level in declared.noise),
        Feature.SWITCHING: declared.regimes > 1,
        Feature.HIDDEN: declared.hidden is not None,
        Feature.BELIEF: declared.tracks_belief,
        Feature.COUNTS: declared.counts is not None,
        Feature.SPACE: declared.space is not None,
        Feature.TIME: declared.varies_with(Kind.TIME, *rates),
        Feature.GROUPS: declared.groups is not None,
        Feature.MOVES: bool(moves),
        Feature.TABLES: bool(declared.timeline.tables),
        Feature.TRIGGERS: bool(declared.timeline.triggered),
        Feature.EVENTS: any(event.times for event in declared.timeline.events),
        Feature.RANDOM_EVENTS: any(event.rate or event.spread is not ZERO for event in events),
        Feature.SCALES: any(event.scales for event in events),
        Feature.WHITE: WHITE in kinds,
        Feature.GAMMA: GAMMA in kinds,
        Feature.WALK: WALK in kinds,
    }
    return Feature(sum(feature.value for feature, used in present.items() if used))


def supports(model: Model, supported: Feature) -> bool:
    """Whether a method that handles `supported` can take the model."""
    return features(model) in supported


def require(
    model: Model, supported: Feature, analysis: str, cures: Mapping[Feature, str] | None = None
) -> None:
    """Refuse anything but a model whose features are all `supported`.

    `analysis` is the subject of the message, and `cures` holds better advice than the general one.
    """
    check_is_model(model)
    for feature in features(model) & ~supported:
        name, cure = _WORDING[feature]
        cure = (cures or {}).get(feature, cure)
        raise InputError(f"{analysis} cannot take a model with {name}. {cure}")


def declares_randomness(model: Model) -> bool:
    """Whether the model has anything random in its form, whatever the values."""
    return bool(features(model) & RANDOM)


def is_random(model: Model) -> bool:
    """Whether paths can differ: as `declares_randomness`, but noise that is 0 does not count."""
    if features(model) & RANDOM & ~(Feature.NOISE | PARAMETER_NOISE) or not is_concrete(model):
        return declares_randomness(model)
    levels = (*model.declaration.noise, *(own.level for own in model.declaration.parameter_noise))
    return not all(is_known_zero(model, level) for level in levels)


def is_known_zero(model: Model, expr: Expr, varied: Collection[str] = ()) -> bool:
    """Whether `expr` is 0 everywhere, whatever the traced and the `varied` parameters are."""
    declaration = model.declaration
    expr = declaration.expand(expr)
    used = {split_index(name)[0] for name in expr.names} & model.arrays.keys()
    return expr is ZERO or (
        not declaration.varies_with(Kind.CHANGING, expr)
        and used.isdisjoint(varied)
        and is_concrete([model.arrays[name] for name in used])
        and not np.any(model.scope(xp=np)(expr))
    )


def without_counts(model: Model) -> Model:
    """The same flows among continuous people."""
    if not model.declaration.counts:
        return model
    return model.rebuilt(dataclasses.replace(model.declaration, counts=None), model.arrays)


def without_idle_noise(
    model: Model, varied: Collection[str] = (), *, keep_roots: bool = True
) -> Model:
    """The model without the noise that is known to be 0, so that exact methods apply.

    The slope of σ² in v is not 0 at σ = √v = 0, so `keep_roots` leaves such noise for a gradient.
    """
    declaration = model.declaration

    def is_idle(level: Expr) -> bool:
        is_root = declaration.expand(level).op == "sqrt"
        return not (keep_roots and is_root) and is_known_zero(model, level, varied)

    noise = tuple(ZERO if is_idle(level) else level for level in declaration.noise)
    idle = [own for own in declaration.parameter_noise if is_idle(own.level)]
    if noise == declaration.noise and not idle:
        return model
    declaration = dataclasses.replace(declaration, noise=noise).without_noise_on(idle)
    return model.rebuilt(declaration, model.arrays)
