"""Every feature, through every public function that takes a model: none may be ignored.

Each feature has a parameter that acts through it alone. Changing that one keeps the model's form,
and so the method, the step and the random numbers. A function that ignored the feature would give
the very same answer.
"""

import functools
import inspect
import operator
import warnings
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import numpy as np
import pytest

import jaxepi
from jaxepi.model.features import _WORDING, GROUPED, SHAKEN, Feature, features

NONE = Feature(0)
NOISE, SWITCHING, HIDDEN = Feature.NOISE, Feature.SWITCHING, Feature.HIDDEN
BELIEF, SPACE, TIME = Feature.BELIEF, Feature.SPACE, Feature.TIME
MIXED = NOISE | SWITCHING | BELIEF | TIME


class Part(NamedTuple):
    """What a feature adds to the model: tables, or a rate of removal."""

    parameter: str
    tables: dict
    removal: str = ""
    needs: Feature = NONE


STAFF = {"times": [0, 0.5, 1], "values": [0, 1, 0], "outside": "repeat"}
RESPONSE = {"start_when": "I > 1.05", "stop_when": "I < 0.9", "scale": {"u": "1 + brake"}}
ROUTES = {"by": ["g", "g"], "values": [[0, "drift"], [0.5, 0]]}
PARTS = {
    NOISE: Part("sigma", {"noise": {"I": "sigma"}}),
    SWITCHING: Part(
        "switch", {"switching": {"rates": [[0, "4 * switch"], [2, 0]]}}, "by_regime(0, 0.5)"
    ),
    HIDDEN: Part("level", {"hidden": {"signal": [0, "3 * level"]}}, needs=SWITCHING),
    BELIEF: Part("level", {}, "0.5 * belief[1]**2", needs=SWITCHING | HIDDEN),
    SPACE: Part(
        "spread", {"space": {"size": [1], "cells": [3], "diffusion": {"I": "0.1 * spread"}}}, "x"
    ),
    TIME: Part("swing", {}, "swing * sin(pi * t)**2"),
    Feature.TABLES: Part("care", {"tables": {"staff": STAFF}}, "care * staff", needs=TIME),
    Feature.TRIGGERS: Part("brake", {"interventions": {"response": RESPONSE}}),
    Feature.EVENTS: Part(
        "cull", {"events": [{"at": 0.5, "every": 1, "move": {"I ->": "cull * I"}}]}
    ),
    Feature.RANDOM_EVENTS: Part("raid", {"events": [{"rate": 1, "move": {"I ->": "raid * I"}}]}),
    Feature.WHITE: Part("hiss", {"noise": {"u": {"white": "hiss"}}}),
    Feature.GAMMA: Part("burst", {"noise": {"b": {"gamma": "burst"}}}),
    Feature.WALK: Part("roam", {"noise": {"c": {"walk": "roam", "pull": 1}}}),
    Feature.SCALES: Part(
        "cut",
        {"events": [{"at": 0.25, "every": 1, "scale": {"I": "1 - cut"}}]},
        needs=Feature.EVENTS,
    ),
    # As many more are born as die, which only whole people can show.
    Feature.COUNTS: Part("churn", {"counts": "binomial"}, "churn"),
    Feature.GROUPS: Part("mix", {"groups": {"g": ["a", "b"]}}, "mix * (sum(I) + frail)"),
    Feature.MOVES: Part("drift", {"moves": {"g": {"rates": ROUTES}}}, needs=Feature.GROUPS),
}


def union(groups):
    return functools.reduce(operator.or_, groups, NONE)


def model_with(wanted):
    """A logistic infection with these features, and those that they need."""
    wanted |= union(PARTS[feature].needs for feature in wanted)
    parts = [PARTS[feature] for feature in wanted]
    removal = " + ".join(["u", "I", *(part.removal for part in parts if part.removal)])
    tables = {}
    for name, table in (item for part in parts for item in part.tables.items()):
        join = operator.add if isinstance(table, list) else operator.or_
        tables[name] = join(tables[name], table) if name in tables else table
    births = "(b * c + churn)" if Feature.COUNTS in wanted else "b * c"
    by_group = {"frail": {"by": "g", "values": [2, 0.5]}} if Feature.GROUPS in wanted else {}
    model = jaxepi.Model(
        initial={"I": 1},
        infected=["I"],
        parameters={"u": 1, "b": 3, "c": 1} | {part.parameter: 0.25 for part in parts} | by_group,
        flows={"-> I": f"{births} * I", "I ->": f"({removal}) * I"},
        **tables,
    )
    assert features(model) == wanted
    return model


KEY, TIMES = jax.random.key(0), [0.0, 1.0, 2.0]
PATHS = {"key": KEY, "paths": 16, "dt": 0.125}
LONG = PATHS | {"until": 8.0}
SEARCH = {"controls": {"u": [0, 4]}, "cost": "u**2 + sum(I)", "starts": 1, "steps": 2}
OBSERVE = {"observe": {"mean": "sum(I)", "family": "normal", "scale": 1, "start": 0}, "dt": 0.125}
FILTER = OBSERVE | {"data": {"time": [1, 2], "cases": [1, 2]}, "key": KEY, "particles": 16}
SIGNAL = [0.0, 0.5, 2.0]


def in_all(model, options):
    """Space is added up without being asked."""
    plain = lambda leaf: leaf.replace("sum(I)", "I") if isinstance(leaf, str) else leaf  # noqa: E731
    return jax.tree.map(plain, options) if model.grid else options


def simulated(model):
    return jaxepi.simulate(model, TIMES, **PATHS)["I"]


def vector_fields(model):
    terms = jaxepi.terms(model, diffrax.UnsafeBrownianPath((1,), KEY))
    return jax.tree.leaves(terms.vf(0.5, model.initial_state(), None))


class Verb(NamedTuple):
    """A feature must change the `answer` or be refused by name, unless `cannot` says why not.

    Those that it `supports` may not be refused. A function that chooses among methods meets each
    feature `alone`. The others, to save compiling, meet all the well-mixed ones in one model.
    """

    answer: Callable
    supports: Feature
    cannot: dict
    needs: Feature = NONE
    alone: bool = False


UNUSED = {HIDDEN: "a signal that no flow uses leaves the epidemic as it is"}
TIMELINE = Feature.TABLES | Feature.TRIGGERS | Feature.EVENTS | Feature.RANDOM_EVENTS
RARE = {Feature.TRIGGERS: "a rare infection does not switch the intervention on"}
GROWTH = UNUSED | RARE | {Feature.COUNTS: "whole people have the λ of continuous ones"}
NO_FLOWS = {
    NOISE
    | BELIEF
    | SPACE
    | TIME
    | GROUPED
    | SHAKEN
    | Feature.COUNTS
    | TIMELINE: "the signal depends on the regime, not on the epidemic"
}


def anywhere(answer, **options):
    return Verb(answer, MIXED | SPACE, UNUSED, **options)


def well_mixed(answer, **options):
    return Verb(answer, MIXED, UNUSED, **options)


def of_data(answer, **options):
    return Verb(answer, MIXED | TIMELINE, UNUSED, **options)


def observed(answer, **options):
    return Verb(answer, MIXED | TIMELINE | GROUPED, UNUSED, **options)


def of_signal(answer):
    return Verb(answer, SWITCHING | HIDDEN, NO_FLOWS, needs=HIDDEN)


VERBS = {
    "simulate": anywhere(simulated, alone=True),
    "summarize": Verb(
        lambda m: jaxepi.summarize(m, TIMES, **PATHS).mean["I"], MIXED | SPACE | GROUPED, UNUSED
    ),
    "compare": Verb(
        lambda m: (
            jaxepi.compare(m, TIMES, **PATHS, alternatives={"more": {"set": {"u": 1.5}}})
            .curve("more", "I")
            .mean
        ),
        MIXED | SPACE | TIMELINE | GROUPED,
        UNUSED,
    ),
    "terms": Verb(
        vector_fields,
        NOISE | TIME,
        UNUSED | {SWITCHING: "the terms are those of one regime"},
        alone=True,
    ),
    "threshold": Verb(
        lambda m: jaxepi.threshold(m, **LONG).value,
        MIXED | SPACE | TIMELINE | GROUPED,
        GROWTH,
        alone=True,
    ),
    "sweep": Verb(
        lambda m: jaxepi.sweep(m, {"u": [1, 2]}, **LONG).value,
        MIXED | SPACE | TIMELINE | GROUPED,
        GROWTH,
    ),
    "threshold_draws": Verb(
        lambda m: jaxepi.threshold_draws(m, {"u": [1, 2]}, **LONG).values,
        MIXED | SPACE | TIMELINE | GROUPED,
        GROWTH,
    ),
    "long_run": of_data(lambda m: jaxepi.long_run(m, **LONG).mean["I"], alone=True),
    "density": of_data(
        lambda m: (
            jaxepi.density(m, "I['a']" if m.groups else "I", bins=8, bounds=(0, 3), **LONG).value
        )
    ),
    "permanence": of_data(lambda m: jaxepi.permanence(m, 0.5, **LONG).value),
    "decay_rate": Verb(
        lambda m: jaxepi.decay_rate(m.replace(u=4), **LONG).value,
        MIXED | SPACE | TIMELINE | GROUPED,
        UNUSED | RARE,
    ),
    "probability_below": anywhere(
        lambda m: [
            jaxepi.probability_below(m, level, 2, **PATHS | {"paths": 256}).value
            for level in np.linspace(1, 2, 21)
        ],
        needs=NOISE,
    ),
    "critical": Verb(
        lambda m: jaxepi.critical(m, "u", bounds=(0, 4), key=KEY, tolerance=0.5).value,
        MIXED | SPACE | TIMELINE | GROUPED,
        GROWTH,
    ),
    "optimize": Verb(
        lambda m: jaxepi.optimize(m, **in_all(m, SEARCH), **LONG).baseline,
        MIXED | GROUPED | Feature.COUNTS | TIMELINE & ~Feature.TRIGGERS,
        UNUSED,
    ),
    "eliminate": Verb(
        lambda m: jaxepi.eliminate(m, **in_all(m, SEARCH), **LONG).baseline,
        MIXED | GROUPED | Feature.COUNTS | TIMELINE & ~Feature.TRIGGERS,
        UNUSED,
    ),
    "schedule": Verb(
        lambda m: (
            jaxepi.schedule(
                m,
                **in_all(m, SEARCH),
                **PATHS,
                until=2,
                intervals=1,
            ).baseline
        ),
        MIXED | SPACE | TIMELINE | GROUPED | Feature.COUNTS,
        UNUSED,
    ),
    "allocate": Verb(
        lambda m: (
            jaxepi.allocate(m, "u", budget=1, key=KEY, steps=1, tolerance=0.5).threshold.value
        ),
        NOISE | SWITCHING | SPACE,
        UNUSED | {GROUPED: "no model has both groups and space"},
        needs=SPACE,
    ),
    "observe": observed(
        lambda m: [
            jaxepi.observe(m, TIMES, key=k, **in_all(m, OBSERVE))["cases"]
            for k in jax.random.split(KEY, 8)
        ]
    ),
    "log_likelihood": observed(lambda m: jaxepi.log_likelihood(m, **in_all(m, FILTER)), alone=True),
    "particle_filter": observed(lambda m: jaxepi.particle_filter(m, **in_all(m, FILTER)).loglik),
    "fit": observed(lambda m: jaxepi.fit(m, estimate=[], **in_all(m, FILTER)).loglik),
    "forecast": observed(
        lambda m: jaxepi.forecast(m, ahead=1, estimate=[], **in_all(m, FILTER)).quantiles["cases"]
    ),
    "backtest": observed(
        lambda m: jaxepi.backtest(m, ahead=1, start=1, estimate=[], **in_all(m, FILTER)).wis
    ),
    "wonham": of_signal(lambda m: jaxepi.wonham(m, TIMES, SIGNAL)),
    "filter_signal": of_signal(lambda m: jaxepi.filter_signal(m, TIMES, SIGNAL).loglik),
    "belief_density": of_signal(lambda m: jaxepi.belief_density(m, 0.3)),
    "assume": Verb(
        lambda m: simulated(jaxepi.assume(m, 0)),
        NOISE | SPACE | TIME,
        {SWITCHING | HIDDEN | BELIEF: "it removes them, by holding one regime"},
    ),
    "filtered": Verb(lambda m: simulated(jaxepi.filtered(m)), MIXED | HIDDEN | SPACE, {}, HIDDEN),
    "belief_policy": Verb(
        lambda m: simulated(jaxepi.belief_policy(m, ["u"]).replace(u_1=2)),
        MIXED | HIDDEN | SPACE,
        {},
        HIDDEN,
    ),
    "compare_guesses": Verb(
        lambda m: jaxepi.compare_guesses(m, key=KEY, tolerance=0.5).truth.value,
        MIXED | SPACE | TIMELINE,
        GROWTH,
        HIDDEN,
    ),
}


def test_every_feature_and_every_function_of_a_model_has_an_entry():
    functions = (getattr(jaxepi, name) for name in jaxepi.__all__)
    takers = {
        function.__name__
        for function in functions
        if inspect.isfunction(function) and "model" in inspect.signature(function).parameters
    }
    # These two need a long run of their own to say anything, and are tested against closed forms.
    assert takers == VERBS.keys() | {"feedback_policy", "convergence"}
    assert PARTS.keys() == set(Feature)


def refused_feature(error, present):
    """The feature that an error names. Any other error is raised again."""
    for feature in present:
        if ("depends on t" if feature is TIME else _WORDING[feature][0]) in str(error):
            return feature
    raise error


@pytest.mark.parametrize("name", ["terms", "density"])
def test_a_function_for_well_mixed_models_refuses_space_by_name(name):
    with pytest.raises(jaxepi.InputError, match=r"\[space\]"):
        VERBS[name].answer(model_with(SPACE))


# Those that the others are built on.
IN_CI = {"simulate", "threshold", "log_likelihood", "summarize", "terms", "wonham"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.long] * (n not in IN_CI)) for n in VERBS]
)
def test_every_feature_is_refused_by_name_or_changes_the_answer(name):
    verb = VERBS[name]

    @functools.cache
    def answer(present, **values):
        # The samples are far too small to be accurate.
        with warnings.catch_warnings(action="ignore", category=jaxepi.AccuracyWarning):
            numbers = verb.answer(model_with(present | verb.needs).replace(**values))
        return np.concatenate([np.ravel(part) for part in jax.tree.leaves(numbers)])

    def accepted(present):
        """Without the features that are refused, and those that need them."""
        try:
            answer(present)
        except jaxepi.InputError as error:
            refused = refused_feature(error, features(model_with(present | verb.needs)))
            assert refused not in verb.supports, error
            rest = union(one for one in present if refused not in one | PARTS[one].needs)
            return rest and accepted(rest)
        return present

    tried = ~union(verb.cannot)
    apart = [tried & SPACE, tried & GROUPED, tried & Feature.COUNTS]
    together = [tried & ~union(apart) & ~SHAKEN, *apart]
    # These compile slowly, so they meet only the functions that the others are built on, at once.
    alone = [*tried & ~SHAKEN, tried & SHAKEN]
    for group in filter(None, alone if verb.alone else together):
        for feature in (present := accepted(group)):
            before, after = answer(present), answer(present, **{PARTS[feature].parameter: 0.75})
            assert np.isfinite([before, after]).all(), feature
            assert not np.allclose(before, after, rtol=1e-6, atol=0), feature
