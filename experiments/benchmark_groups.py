"""Models with ages and patches, side by side with their peers: `make benchmark`.

The question is the mean number of infectious people of each age on every tenth day. Its error is
the largest of these, as a share of that age's highest mean. Run it on a quiet machine.
"""

import functools
import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

import jaxepi
from experiments.speed import grouped, grouped_euler
from experiments.speed.grouped import AGES, DAYS, TARGET, TIMES, error
from experiments.speed.processes import python_of, read_options
from experiments.speed.rows import Row, costs, faster, write_rows
from experiments.speed.workload import CORES, best, check_means, in_turns, once
from jaxepi.solve.simulate import plan

STEPS, PATHS = 400, 1024 * CORES


def ours(model: jaxepi.Model, steps: int = STEPS, paths: int = PATHS) -> jax.Array:
    return jaxepi.simulate(model, TIMES, key=jax.random.key(0), paths=paths, dt=DAYS / steps)["I"]


def steps_for(error: float, steps: int, order: int) -> int:
    """Those that meet the target and fit between the saved times, given the error at `steps`."""
    intervals = len(TIMES) - 1
    return intervals * math.ceil(steps * (error / TARGET) ** (1 / order) / intervals)


def compiling(rounds: int) -> Iterator[Row]:
    models = {"none": grouped.without_groups(), "16": grouped.aged(16), "100": grouped.aged(100)}
    seconds = dict.fromkeys(models, math.inf)
    ours(jaxepi.load("sir").model)  # What any first call loads.
    for turn in range(rounds):
        for name, model in models.items():
            # Another number of paths is another program.
            work = functools.partial(ours, model, 10, (2 + turn) * 128 * CORES)
            seconds[name] = min(seconds[name], once(work) - once(work))
    for ages in ("16", "100"):
        measure = f"compiling SEIR with {ages} ages, against no groups"
        yield costs(measure, seconds[ages], seconds["none"], 2, "s")


def our_bias(model: jaxepi.Model, steps: int, paths: int) -> float:
    """From the same Brownian paths at half the step, as for Euler."""
    jobs = (
        plan(model, TIMES, key=jax.random.key(1), dt=DAYS / steps, halved=halved)
        for halved in (False, True)
    )
    coarse, fine = (np.asarray(job.run(paths)["I"]).mean(axis=0) for job in jobs)
    return 4 / 3 * error(coarse - fine, fine)


def euler_bias(noise: str, steps: int, paths: int) -> float:
    coarse = grouped_euler.infectious(paths, steps, noise, draws=2).mean(axis=0)
    fine = grouped_euler.infectious(paths, 2 * steps, noise).mean(axis=0)
    return 2 * error(coarse - fine, fine)


def against_numba(noise: str, rounds: int, paths: int) -> Iterator[Row]:
    model, euler = grouped.aged(noise=noise), functools.partial(grouped_euler.infectious, PATHS)
    seconds = in_turns({"own": lambda: ours(model), "peer": lambda: euler(STEPS, noise)}, rounds)
    own, peer = (time * 1e9 / PATHS / STEPS for time in seconds.values())
    measure = f"a step with {AGES} ages, noise {noise}, against threaded Numba Euler"
    yield faster(measure, own, peer, 1, "ns")
    steps = steps_for(our_bias(model, 100, paths), 100, order=2)
    euler_steps = steps_for(euler_bias(noise, 1000, paths), 1000, order=1)
    works = {"own": lambda: ours(model, steps), "peer": lambda: euler(euler_steps, noise)}
    check_means(*(np.asarray(work()) for work in works.values()), slack=2 * TARGET)
    own, peer = (1e3 * time for time in in_turns(works, max(rounds // 5, 1)).values())
    measure = (
        f"time to 0.1 % error, noise {noise} ({steps} steps), "
        f"against Numba Euler ({euler_steps} steps)"
    )
    yield faster(measure, own, peer, 5, "ms")


def against_epydemix(python: Path, plain: float) -> Iterator[Row]:
    paths = 4
    steps, bias, seconds = grouped.ask(python, "epydemix", steps=STEPS, paths=paths)
    needed, each = steps_for(bias, STEPS, order=1), seconds / paths / steps
    measure = (
        "time to 0.1 % error without noise, a plain call, against one path of epydemix "
        f"(scaled from {STEPS} steps to the {needed} that it needs)"
    )
    yield faster(measure, 1e3 * plain, 1e3 * each * needed, 10, "ms")


def against_solver(python: Path, package: str, steps: int, own: dict[str, float]) -> Iterator[Row]:
    tolerance, reached, seconds = grouped.ask(python, package)
    if reached > TARGET:
        raise RuntimeError(f"{package} is {reached:.2%} off at its finest tolerance.")
    for call, target in (("in `jit`", 2), ("a plain call", None)):
        measure = (
            f"time to 0.1 % error without noise ({steps} steps), {call}, "
            f"against {package} (tolerance {tolerance:.2g})"
        )
        yield faster(measure, 1e3 * own[call], 1e3 * seconds, target, "ms")


def against_packages(folder: Path) -> Iterator[Row]:
    """None of them has noise on compartments, so this is the model without it."""
    model, exact, steps = grouped.aged(noise="none"), grouped.infectious_without_noise(), 10
    while error(np.asarray(ours(model, steps, 1))[0] - exact, exact) > TARGET:
        steps += 10
    plain = functools.partial(ours, steps=steps, paths=1)
    ways: dict[str, Callable[..., jax.Array]] = {"in `jit`": jax.jit(plain), "a plain call": plain}
    own = {call: best(functools.partial(way, model), 0.5) for call, way in ways.items()}
    for package in ("epydemix", "memilio-simulation", "summerepi2"):
        if not (python := python_of(folder, package)):
            yield f"against {package}", f"not measured: it is not in {folder}", "", ""
        elif package == "epydemix":
            yield from against_epydemix(python, own["a plain call"])
        else:
            yield from against_solver(python, package, steps, own)


def largest_array(model: jaxepi.Model) -> int:
    """The entries of the largest array in the program for one path."""
    program = jax.jit(functools.partial(ours, paths=1)).lower(model).as_text()
    shapes = set(re.findall(r"tensor<((?:\d+x)+)", program))
    return max(math.prod(map(int, shape.split("x")[:-1])) for shape in shapes)


def patches(rounds: int) -> Iterator[Row]:
    steps, paths = 200, 8 * CORES
    for travel, moves in (("moves", True), ("mixing", False)):
        models = {str(count): grouped.patched(count, moves=moves) for count in (300, 30)}
        works = {name: functools.partial(ours, own, steps, paths) for name, own in models.items()}
        large, small = (time * 1e6 / paths / steps for time in in_turns(works, rounds).values())
        measure = f"a step of {AGES} ages × 300 patches, against × 30, with {travel} to 4 others"
        yield costs(measure, large, small, 15, "µs")
        largest, square = largest_array(models["300"]), (AGES * 300) ** 2
        measure = "its largest array, against a matrix over all groups"
        goal = "no such matrix" + " (missed)" * (largest >= square)
        yield measure, f"{largest:,} against {square:,} entries", f"{largest / square:.2g}×", goal


def main() -> None:
    arguments = read_options(
        __doc__,
        quick="fewer rounds, and rough biases",
        peers="epydemix, memilio-simulation and summerepi2",
    )
    rounds, paths = (3, 2048) if arguments.quick else (10, 8192)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    write_rows(
        Path("out", "benchmark_groups"),
        compiling(1 if arguments.quick else 2),
        against_numba("shared", rounds, paths),
        against_numba("by age", rounds, paths),
        against_packages(arguments.peers),
        patches(rounds // 2 + 1),
    )


if __name__ == "__main__":
    main()
