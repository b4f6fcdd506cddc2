"""Each feature, alone and in pairs, through each verb: against NumPy, or refused by name.

`make test-slow` takes every feature alone, and every pair, through one verb each. `make test-cells`
takes all of them through all verbs. `docs/features.md` holds the tables of this file.
"""

import itertools
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxepi
from tests.cells.reference import PARTS, Reference, model_with

KEY, IMPORTS = jax.random.key(0), 100.0
pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.AccuracyWarning")


def estimate(samples):
    return np.mean(samples), np.std(samples) / len(samples) ** 0.5


class Case:
    def __init__(self, names):
        self.names, self.model = names, model_with(names)
        self.total, is_whole = "sum(I)" if "groups" in names else "I", "whole people" in names
        self.options = {"key": KEY, "dt": 0.004 if is_whole else 0.02}
        # The reference's own step; and a binomial one, with the scatter of a few dozen people.
        self.slack = 0.05 if is_whole else 0.012
        self.truth = Reference(names)

    def agrees(self, found, expected, scale=None):
        gap = abs(found[0] - expected[0]) - self.slack * (scale or abs(expected[0]))
        assert gap < 4 * np.hypot(found[1], expected[1]), (found, expected)

    def observed(self, **table):
        return {"observe": {"mean": f"rho * {self.total}", "start": 0} | table, **self.options}

    def cheapest(self, result, costs):
        least = optimize.minimize_scalar(lambda u: costs(u).mean(), bounds=(2, 5)).fun
        own = estimate(costs(float(np.ravel(result.controls["u"])[0])))
        assert own[0] < (1 + self.slack) * least
        self.agrees((result.cost, result.stderr), own)


def simulate(case):
    run = jaxepi.simulate(case.model, [0, 1], paths=4096, **case.options)
    case.agrees(estimate(np.sqrt(run.total("I")[:, 1])), estimate(np.sqrt(case.truth.last)))


def summarize(case):
    totals = jaxepi.summarize(case.model, [0, 1], paths=4096, **case.options).totals
    case.agrees((totals.mean["I"][1], totals.stderr["I"][1]), estimate(case.truth.last))


def compare(case):
    model = jaxepi.Model(**case.model.to_tables(), outputs={"left": {"final": "I"}})
    more = {"more": {"set": {"u": 3}}}
    found = jaxepi.compare(model, [0, 1], alternatives=more, paths=4096, **case.options)
    own = found["more", "left"]
    case.agrees((own.difference, own.difference_stderr), estimate(case.truth.last * np.expm1(-1)))


def threshold(case):
    growth = jaxepi.threshold(case.model, key=KEY, tolerance=0.01)
    case.agrees((growth.value, growth.stderr), estimate(case.truth.growths), 1)


def sweep(case):
    grid = jaxepi.sweep(case.model, {"u": [1, 3]}, key=KEY)
    case.agrees((grid.value[1], grid.stderr[1]), estimate(case.truth.growths - 1), 1)


def critical(case):
    model = jaxepi.Model(**case.model.to_tables() | {"flows": _with_births(case.model)})
    root = jaxepi.critical(model, "u", bounds=(0, 6), key=KEY, tolerance=0.01)
    case.agrees((root.value, root.stderr), estimate(5 + case.truth.growths), 1)


def _with_births(model):
    return model.to_tables()["flows"] | {"-> I": "4 * I"}


def long_run(case):
    model = model_with(case.names, IMPORTS)
    means = jaxepi.long_run(model, expressions={"all": case.total}, paths=512, **case.options)
    case.agrees((means.mean["all"], means.stderr["all"]), estimate(case.truth.long_run(IMPORTS)))


def _request(case):
    return {"controls": {"u": [2, 5]}, "cost": f"{case.total} + 8 * (u - 2)**2", "starts": 1}


def optimize_(case):
    policy = jaxepi.optimize(model_with(case.names, IMPORTS), **_request(case), key=KEY)
    case.cheapest(policy, lambda u: case.truth.long_run(IMPORTS, u) + 8 * (u - 2) ** 2)


def schedule(case):
    plan = jaxepi.schedule(case.model, **_request(case), until=1, intervals=1, **case.options)
    case.cheapest(plan, lambda u: case.truth.integral(u) + 8 * (u - 2) ** 2)


def _densities(case, rho=1.0):
    return stats.lognorm(0.5, scale=rho * case.truth.last).pdf(30)


SEEN, LOGNORMAL = {"time": [1], "cases": [30]}, {"family": "lognormal", "scale": 0.5}


def particle_filter(case):
    found = jaxepi.particle_filter(case.model, SEEN, **case.observed(**LOGNORMAL), replicates=8)
    chance = np.exp(found.loglik)
    case.agrees((chance, chance * found.stderr), estimate(_densities(case)), 3 * chance)


def fit(case):
    options = {"estimate": ["rho"], "bounds": {"rho": [0.01, 100]}, "starts": 1}
    fitted = jaxepi.fit(case.model, SEEN, **case.observed(**LOGNORMAL), **options)
    best = optimize.minimize_scalar(lambda rho: -_densities(case, rho).mean(), bounds=(0.1, 5))
    reached = _densities(case, fitted.estimates["rho"].value)
    assert np.log(reached.mean() / -best.fun) > -0.05
    chance = np.exp(fitted.loglik)
    case.agrees((chance, chance * fitted.stderr), estimate(reached), 3 * chance)


def forecast(case):
    # The rows say nothing new, since they come at once.
    data = {"time": [0, 1], "cases": [200, np.nan]}
    options = case.observed(family="lognormal", scale=0.2)
    ahead = jaxepi.forecast(case.model, data, ahead=1, as_of=0, estimate=[], **options)
    median = ahead.quantiles["cases"][ahead.levels.index(0.5), 0]
    shares = stats.norm.cdf(np.log(median / case.truth.last) / 0.2)
    case.agrees((0.5, 0.5 / 1000**0.5), estimate(shares), 2)


VERBS = {
    check.__name__.rstrip("_"): check
    for check in (
        *(simulate, summarize, compare, threshold, sweep, critical),
        *(long_run, optimize_, schedule, particle_filter, fit, forecast),
    )
}
QUICK = ("simulate", "threshold", "particle_filter", "long_run")
GROWTH = ("threshold", "sweep", "critical")
# The verbs that refuse a pair, and a word of the message. None stands for all of them.
REFUSED = {
    ("space", "groups"): (None, r"\[space\]"),
    ("noise on compartments", "whole people"): (None, r"\[noise\]"),
    ("space", "whole people"): (None, r"\[space\]"),
    ("whole people", "white noise on a rate"): (None, "white"),
    ("whole people", "Lévy jumps"): (None, "`scale`"),
    ("space", "tables, windows and events"): (GROWTH, "spa[ct]"),
}
SETS = [*itertools.combinations(PARTS, 1), *itertools.combinations(PARTS, 2)]


def refusal(names, verb):
    verbs, word = REFUSED.get(names, ((), None))
    return word if verbs is None or verb in verbs else None


def cells():
    for number, names in enumerate(SETS):
        turn = list(VERBS)[number] if len(names) == 1 else QUICK[number % len(QUICK)]
        for verb in VERBS:
            if verb == turn or os.environ.get("ALL_CELLS"):
                yield pytest.param(names, verb, id=f"{' + '.join(names)}: {verb}")


@pytest.mark.slow
@pytest.mark.parametrize(("names", "verb"), list(cells()))
def test_a_cell_agrees_with_numpy_or_is_refused_by_name(names, verb):
    if word := refusal(names, verb):
        with pytest.raises(jaxepi.InputError, match=word):
            VERBS[verb](Case(names))
    else:
        VERBS[verb](Case(names))


def tables():
    alone = [["feature", *(f"`{verb}`" for verb in VERBS)], ["---"] * (len(VERBS) + 1)]
    alone += [[n, *("no" if refusal((n,), verb) else "yes" for verb in VERBS)] for n in PARTS]
    pairs = [["feature", "with", "refused by"], ["---"] * 3]
    for names, (verbs, _) in REFUSED.items():
        pairs.append([*names, ", ".join(f"`{verb}`" for verb in verbs) if verbs else "every verb"])
    return ["\n".join(f"| {' | '.join(row)} |" for row in own) for own in (alone, pairs)]


def test_the_manual_has_these_tables():
    page = (Path(__file__).parents[2] / "docs" / "features.md").read_text("utf-8")
    for table in tables():
        assert table in page, table
