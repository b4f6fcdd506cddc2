"""The models of the benchmark of groups: SEIR by age, and by age and patch. Figures are made up."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import jaxepi
from experiments.speed.processes import ask_script

AGES, DAYS, TARGET = 16, 100, 1e-3
TIMES = np.linspace(0, DAYS, 11)
R0, ONSET, RECOVERY, SIGMA, SEED = 2.5, 1 / 3, 1 / 5, 0.1, 1e-3


def people(ages: int = AGES) -> np.ndarray:
    return np.round(np.linspace(5e6, 3e6, ages), -3)


def contacts(ages: int = AGES) -> np.ndarray:
    """Reciprocal, mostly within one's own age and among the young, with a spectral radius of 1."""
    age = np.linspace(0, 1, ages)
    liking = (0.2 + np.exp(-8 * np.abs(age - age[:, None]))) * np.outer(2 - age, 2 - age)
    matrix = liking * people(ages)
    return matrix / np.abs(np.linalg.eigvals(matrix)).max()


def _tables(force: str, **parameters: Any) -> dict[str, Any]:
    return {
        "initial": {"S": f"people * {1 - SEED}", "E": 0, "I": f"people * {SEED}", "R": 0},
        "infected": ["E", "I"],
        "flows": {"S -> E": f"beta * S * {force}", "E -> I": "kappa * E", "I -> R": "gamma * I"},
        "parameters": {"beta": R0 * RECOVERY, "kappa": ONSET, "gamma": RECOVERY, **parameters},
    }


def _by_age(ages: int) -> dict[str, Any]:
    return {
        "people": {"by": "age", "values": people(ages)},
        "C": {"by": ["age", "age"], "values": contacts(ages)},
    }


def without_groups() -> jaxepi.Model:
    return jaxepi.Model(**_tables("I / people", people=4e6), noise=dict.fromkeys("EI", SIGMA))


def whole_people(people: int, seeds: int) -> jaxepi.Model:
    initial = {"S": people - seeds, "E": 0, "I": seeds, "R": 0}
    tables = _tables("I / people", people=people) | {"initial": initial}
    return jaxepi.Model(**tables, counts="binomial")


def aged(ages: int = AGES, noise: str = "shared", **tables: Any) -> jaxepi.Model:
    """The noise on E and on I is "shared" by the ages, "by age", or "none"."""
    level = {"sigma": SIGMA, "by": "age"} if noise == "by age" else SIGMA
    return jaxepi.Model(
        **_tables("(C @ (I / people))", **_by_age(ages)),
        groups={"age": ages},
        noise={} if noise == "none" else dict.fromkeys("EI", level),
        **tables,
    )


def patched(patches: int, *, moves: bool = True) -> jaxepi.Model:
    """Each patch is linked to four others at random: people move there, or else only mix."""
    generator, travel = np.random.default_rng(0), np.zeros((patches, patches))
    for patch, row in enumerate(travel):
        row[(patch + 1 + generator.permutation(patches - 1)[:4]) % patches] = 0.01
    if not moves:
        travel += np.diag(1 - travel.sum(1))
    force = "(C @ (I / people))" if moves else "(C @ (travel @ (I / people)))"
    matrix = {"by": ["patch", "patch"], "values": travel}
    return jaxepi.Model(
        **_tables(force, **_by_age(AGES), travel=matrix),
        groups={"age": AGES, "patch": patches},
        noise=dict.fromkeys("EI", SIGMA),
        moves={"patch": {"rates": "travel"}} if moves else None,
    )


def infectious_without_noise() -> np.ndarray:
    """I at `TIMES`, by age, from SciPy."""
    sizes, matrix = people(), contacts()

    def change(_: float, state: np.ndarray) -> np.ndarray:
        S, E, I = state.reshape(3, AGES)
        new = R0 * RECOVERY * S * (matrix @ (I / sizes))
        return np.concatenate([-new, new - ONSET * E, ONSET * E - RECOVERY * I])

    start = np.outer([1 - SEED, 0, SEED], sizes).ravel()
    return solve_ivp(change, (0, DAYS), start, "DOP853", TIMES, rtol=1e-11).y[-AGES:].T


def error(difference: np.ndarray, means: np.ndarray) -> float:
    """The largest at any time and age, as a share of that age's highest mean."""
    return float(np.abs(difference / means.max(axis=0)).max())


def ask(python: Path, package: str, **settings: int) -> tuple[float, float, float]:
    """The package's setting, error and seconds."""
    question = {
        "people": people().tolist(),
        "contacts": contacts().tolist(),
        "beta": R0 * RECOVERY,
        "onset": ONSET,
        "recovery": RECOVERY,
        "seed": SEED,
        "times": TIMES.tolist(),
        "exact": infectious_without_noise().tolist(),
        "target": TARGET,
    }
    return tuple(ask_script(python, "grouped_packages.py", question | settings, package))
