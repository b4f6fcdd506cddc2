"""The benchmark's model, and how everything is timed."""

import os
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

import jaxepi

PATHS, UNTIL, STEPS = 8192, 2.0, 128
START = (5.0, 1.0, 0.5, 0.5)
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def siqrs() -> jaxepi.Model:
    return jaxepi.load("siqrs-fig3").model


def drift(S: Any, I: Any, Q: Any, R: Any) -> tuple[Any, Any, Any, Any]:
    """The same model for the peers, with its constants folded in. Every σ is 1."""
    return 20 - S * I - S + R, S * I - 2 * I, I - 3 * Q, Q - 2 * R


def switching() -> jaxepi.Model:
    """β switches, once in ten steps."""
    rate = STEPS / UNTIL / 10
    model = jaxepi.Model(**siqrs().to_tables(), switching={"rates": [[0, rate], [rate, 0]]})
    return model.replace(beta=[0.8, 1.2])


def staged(compartments: int) -> jaxepi.Model:
    """S, a chain of infectious stages, Q and R, each with its noise and deaths."""
    stages = [f"I{k}" for k in range(compartments - 3)]
    names = ["S", *stages, "Q", "R"]
    flows = {"-> S": "A", f"S -> {stages[0]}": f"beta * S * ({' + '.join(stages)})"}
    flows |= {
        f"{a} -> {b}": f"gamma * {a}" for a, b in zip(names[1:], [*names[2:], "S"], strict=True)
    }
    flows |= {f"{name} ->": f"mu * {name}" for name in names}
    return jaxepi.Model(
        initial=dict.fromkeys(names, 0.5),
        infected=stages,
        flows=flows,
        parameters={"A": 20, "beta": 1, "gamma": 1, "mu": 1, "sigma": 1},
        noise=dict.fromkeys(names, "sigma"),
    )


def ours(model: jaxepi.Model, steps: int = STEPS, paths: int = PATHS, **options: Any) -> Any:
    key = jax.random.key(0)
    run = jaxepi.simulate(model, [0, UNTIL], key=key, paths=paths, dt=UNTIL / steps, **options)
    return run[model.infected[0]]


def check_means(own: np.ndarray, peer: np.ndarray, slack: float = 0.0) -> None:
    """Two sets of paths must solve the same equation, to `slack` of the highest mean."""
    spread = np.sqrt(sum(paths.var(axis=0) / len(paths) for paths in (own, peer)))
    allowed = 5 * spread + slack * own.mean(axis=0).max(axis=0)
    if not (np.abs(own.mean(axis=0) - peer.mean(axis=0)) <= allowed).all():
        raise RuntimeError("The means of jaxepi and of its peer disagree.")


def once(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - began


def best(work: Callable[[], Any], seconds: float = 1.0) -> float:
    """The least time of at least three runs, after one that compiles."""
    once(work)
    times = [once(work) for _ in range(3)]
    while sum(times) < seconds:
        times.append(once(work))
    return min(times)


def in_turns(works: Mapping[str, Callable[[], Any]], rounds: int = 30) -> dict[str, float]:
    """The least time of each. They take turns, so that a busy spell of the machine meets all."""
    times = [[once(work) for work in works.values()] for _ in range(rounds)]
    return dict(zip(works, map(min, zip(*times, strict=True)), strict=True))
