# pyright: reportMissingImports=false
"""The SEIR model with ages in other packages. A script, run in the environment of each.

It reads the question as JSON, tries ever finer settings until I by time and age meets the target,
and prints the last setting, its error and its seconds. Building and compiling are not timed.
"""

import functools
import json
import sys
import time
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np

Attempts = Iterator[tuple[float, Callable[[], Any]]]
TOLERANCES = 10 ** -np.arange(1.5, 6.1, 0.25)


def epydemix(question: SimpleNamespace) -> Attempts:
    """The mean of paths with binomial steps. The setting is their number."""
    from epydemix import EpiModel
    from epydemix.population import Population

    people, ages = np.array(question.people), list(map(str, range(len(question.people))))
    population = Population()
    population.add_population(people, ages)
    population.add_contact_matrix(np.array(question.contacts))
    model = EpiModel(compartments=list("SEIR"))
    model.set_population(population)
    model.add_transition("S", "E", "mediated", (question.beta, "I"))
    model.add_transition("E", "I", "spontaneous", question.onset)
    model.add_transition("I", "R", "spontaneous", question.recovery)
    seeds, days = np.round(question.seed * people), question.times[-1]
    start = {"S": people - seeds, "E": 0 * seeds, "I": seeds, "R": 0 * seeds}
    first = np.datetime64("2020-01-01")

    def solve(steps: int, paths: int) -> np.ndarray:
        results = model.run_simulations(
            str(first),
            str(first + int(days)),
            start,
            Nsim=paths,
            dt=days / steps,
            resample_frequency=None,
            rng=0,
        )
        ends = np.arange(1, len(question.times)) * steps // (len(question.times) - 1) - 1
        found = [
            [own.compartments[f"I_{age}"][ends] for age in ages] for own in results.trajectories
        ]
        return np.vstack([seeds, np.mean(found, axis=0).T])

    yield question.steps, functools.partial(solve, question.steps, question.paths)


def gemlib(question: SimpleNamespace) -> Attempts:
    """As for epydemix, under `jit`."""
    import jax
    from gemlib.distributions import DiscreteTimeStateTransitionModel

    jax.config.update("jax_enable_x64", True)
    people, steps = np.array(question.people), question.steps
    seeds, force = np.round(question.seed * people), question.beta * np.array(question.contacts)
    model = DiscreteTimeStateTransitionModel(
        transition_rate_fn=(
            lambda _, state: force @ (state[:, 2] / people),
            lambda *_: question.onset,
            lambda *_: question.recovery,
        ),
        incidence_matrix=np.eye(4, 3, -1) - np.eye(4, 3),
        initial_state=np.stack([people - seeds, 0 * seeds, seeds, 0 * seeds], axis=1),
        num_steps=steps,
        time_delta=question.times[-1] / steps,
    )

    @jax.jit
    def infectious(key: jax.Array) -> jax.Array:
        events = model.sample(question.paths, seed=key).mean(axis=0)
        gains = (events[..., 1] - events[..., 2]).reshape(len(question.times) - 1, -1, len(people))
        return seeds + gains.sum(axis=1).cumsum(axis=0)

    yield steps, lambda: np.vstack([seeds, infectious(jax.random.key(0))])


def memilio(question: SimpleNamespace) -> Attempts:
    """Its adaptive Cash–Karp method in C++. The setting is the relative tolerance."""
    import memilio.simulation as mio
    from memilio.simulation import oseir

    mio.set_log_level(mio.LogLevel.Off)
    model, state = oseir.Model(len(question.people)), oseir.InfectionState
    parameters = model.parameters
    parameters.ContactPatterns.cont_freq_mat[0].baseline = np.array(question.contacts)
    for age, people in enumerate(question.people):
        group = mio.AgeGroup(age)
        model.populations[group, state.Susceptible] = (1 - question.seed) * people
        model.populations[group, state.Infected] = question.seed * people
        parameters.TimeExposed[group] = 1 / question.onset
        parameters.TimeInfected[group] = 1 / question.recovery
        parameters.TransmissionProbabilityOnContact[group] = question.beta

    def solve(tolerance: float) -> np.ndarray:
        simulation = oseir.Simulation(model, 0, 2)
        simulation.integrator = mio.RungeKuttaCashKarp54IntegratorCore(1, tolerance, 1e-6, 100)
        found = []
        for end in question.times:
            simulation.advance(end)
            found.append(simulation.result.get_last_value()[2::4].copy())
        return np.array(found)

    for tolerance in TOLERANCES:
        yield tolerance, functools.partial(solve, tolerance)


def summer(question: SimpleNamespace) -> Attempts:
    """Its adaptive Dormand–Prince method under `jit`. The setting is the relative tolerance."""
    import jax
    from summer2 import CompartmentalModel, Stratification
    from summer2.parameters import Parameter

    jax.config.update("jax_enable_x64", True)
    total, ages = sum(question.people), list(map(str, range(len(question.people))))
    model = CompartmentalModel(
        (0, question.times[-1]), list("SEIR"), ["I"], timestep=question.times[1]
    )
    model.set_initial_population({"S": (1 - question.seed) * total, "I": question.seed * total})
    model.add_infection_frequency_flow("infection", Parameter("beta"), "S", "E")
    model.add_transition_flow("onset", question.onset, "E", "I")
    model.add_transition_flow("recovery", question.recovery, "I", "R")
    groups = Stratification("group", ages, list("SEIR"))
    groups.set_population_split(dict(zip(ages, np.array(question.people) / total, strict=True)))
    groups.set_mixing_matrix(np.array(question.contacts))
    model.stratify_with(groups)
    infectious = [k for k, own in enumerate(model.compartments) if own.name == "I"]
    parameters = {"beta": question.beta}

    def solve(runner: Any) -> np.ndarray:
        return np.asarray(runner.function(parameters)["outputs"])[:, infectious]

    for tolerance in TOLERANCES:
        # By default its steps are at most 1, which is far finer than is asked for.
        options = {"rtol": tolerance, "atol": 1.0, "max_step": question.times[-1]}
        runner = model.get_runner(parameters, solver_args=options)
        yield tolerance, functools.partial(solve, runner)


def least_seconds(work: Callable[[], Any]) -> float:
    times = []
    while len(times) < 3 or sum(times) < 0.5:
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def main() -> None:
    question = SimpleNamespace(**json.load(sys.stdin))
    exact, package = np.array(question.exact), PACKAGES[sys.argv[1]]
    tried = []
    for setting, solve in package(question):
        error = np.abs((solve() - exact) / exact.max(axis=0)).max()
        tried.append((setting, error, solve))
        if error <= question.target:
            break
    setting, error, solve = tried[-1]
    print(json.dumps([setting, error, least_seconds(solve)]))


PACKAGES = {
    "epydemix": epydemix,
    "gemlib": gemlib,
    "memilio-simulation": memilio,
    "summerepi2": summer,
}

if __name__ == "__main__":
    main()
