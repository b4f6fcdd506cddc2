"""Populations that the flows keep closed but the noise does not, and the note that says so.

Noise σ X dW on a compartment adds and removes people. That is how the literature's models are
written, but it surprises anyone who declared a population that nobody enters or leaves.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxepi.expr.graph import symbol
from jaxepi.expr.symbols import TIME, Kind
from jaxepi.model.features import is_known_zero
from jaxepi.model.flow import Flow
from jaxepi.model.model import Model
from jaxepi.model.scope import Scope

# The probabilities between which a note gives the total.
RANGE = (0.05, 0.95)


class Population(NamedTuple):
    """Compartments that flows link, and whose total no flow or event raises."""

    members: tuple[str, ...]
    # Whether none lowers it either.
    is_constant: bool

    @property
    def name(self) -> str:
        return " + ".join(self.members)

    def note(self, start: float, low: float, high: float, when: str) -> str | None:
        """What the noise did to the total by `when`, unless the flows could have done the same."""
        if not self.is_constant and high <= start:
            return None
        flows = "keep" if self.is_constant else "never add to"
        low_text, high_text, start_text = (_people(total) for total in (low, high, start))
        spread = f"between {low_text} and {high_text} (5 % to 95 % of paths)"
        return (
            f"The flows {flows} the total {self.name}, but [noise] adds and removes people: it "
            f"changes the total from {start_text} to {spread if low < high else low_text} by "
            f"{when}. Noise on a rate conserves people, as in beta = {{ gamma = 0.1 }} in [noise] "
            "(or white, or walk), and so do whole people with [counts]."
        )


def _people(total: float) -> str:
    return f"{total / 1e6:,.4g} million" if 1e6 <= total < 1e10 else f"{float(f'{total:.4g}'):,g}"


def noisy_populations(model: Model, times: ArrayLike = ()) -> tuple[Population, ...]:
    """The closed populations that have noise, such as the people beside an open reservoir.

    Flows are tried at `times` among others, so that one which opens only for a while is seen.
    """
    levels = zip(model.compartments, model.declaration.noise, strict=True)
    noisy = {name for name, level in levels if not is_known_zero(model, level)}
    scaled = {name for event in model.declaration.timeline.events for name, _ in event.scales}
    populations = []
    for members in _linked(model):
        # A lone compartment with noise is a fluctuating quantity, not a population.
        if len(members) > 1 and noisy.intersection(members) and scaled.isdisjoint(members):
            births, deaths = _births_and_deaths(model, members, np.asarray(times, float))
            if np.all(births <= deaths * (1 + 1e-6)):
                populations.append(Population(members, np.allclose(births, deaths, 1e-6, 0)))
    return tuple(populations)


def _linked(model: Model) -> list[tuple[str, ...]]:
    """The compartments, divided into the groups between which nobody moves."""
    group = {name: {name} for name in model.compartments}
    for flow in model.flows:
        if flow.source and flow.target:
            merged = group[flow.source] | group[flow.target]
            group |= dict.fromkeys(merged, merged)
    ordered = (tuple(n for n in model.compartments if n in own) for own in group.values())
    return list(dict.fromkeys(ordered))


def _births_and_deaths(
    model: Model, members: tuple[str, ...], times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What enters and leaves, in every regime, at states and times of very different sizes.

    Their form cannot tell whether they balance: births mu * N do so with deaths mu * S and mu * I.
    """
    declaration, generator = model.declaration, np.random.default_rng(0)
    times = np.concatenate([times, (times[1:] + times[:-1]) / 2])
    sizes = np.repeat(np.resize(10.0 ** np.arange(-3, 10), 26 + len(times)), model.regimes)

    def shape(of: str | Flow) -> tuple[int, ...]:
        own = symbol(of) if isinstance(of, str) else of
        is_grouped = model.groups and declaration.axes_of(own)
        return (*(declaration.shape_of(own) if is_grouped else ()), len(sizes))

    def people(flow: Flow) -> ArrayLike:
        """Those born into one group may balance those who die in another."""
        if not model.groups:
            return scope(flow.rate)
        rate = scope(flow.rate) + np.zeros(shape(flow))
        return rate.reshape(-1, len(sizes)).sum(axis=0)

    symbols = {
        name: generator.random(shape(name)) * (1 if kind is Kind.DRIVEN else sizes)
        for name, kind in declaration.kinds.items()
        if kind in Kind.CHANGING
    }
    symbols[TIME][26 * model.regimes :] = np.repeat(times, model.regimes)
    symbols |= {name: symbols[name].round() for name in declaration.switches}
    regimes = np.arange(len(sizes)) % model.regimes
    scope = Scope(declaration, model.arrays, regimes, np.float64, np).at(symbols)
    # Births must be balanced at the same instant, so the flows and each event have a row each.
    groups = [model.flows, *(event.moves for event in declaration.timeline.events)]
    births, deaths = np.zeros((2, len(groups), *model.grid, len(sizes)))
    with np.errstate(all="ignore"):
        for row, flows in enumerate(groups):
            for flow in flows:
                if flow.source is None and flow.target in members:
                    births[row] += people(flow)
                elif flow.target is None and flow.source in members:
                    deaths[row] += people(flow)
    return births, deaths
