"""Whole people and noise on a parameter, side by side with their peers: `make benchmark`.

Peers in Numba and GillesPy2 must give the same means. Run it on a quiet machine.
"""

import functools
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pypomp
from pypomp.models.dacca import theta

import jaxepi
from experiments.reporting import estimate
from experiments.scenarios import with_covariates
from experiments.speed import binomial_steps, grouped
from experiments.speed.grouped import AGES, DAYS, R0, RECOVERY, TIMES
from experiments.speed.processes import ask_script, python_of, read_options
from experiments.speed.rows import Row, faster, write_rows
from experiments.speed.workload import CORES, best, check_means, in_turns

STEPS = 400


def ours(model: jaxepi.Model, paths: int, steps: int = STEPS) -> jax.Array:
    return jaxepi.simulate(model, TIMES, key=jax.random.key(0), paths=paths, dt=DAYS / steps)["I"]


def against_numba(rounds: int) -> Iterator[Row]:
    paths = 2048 * CORES
    for people in (10**3, 10**7):
        seeds = people // 100
        works = {
            "own": functools.partial(ours, grouped.whole_people(people, seeds), paths),
            "peer": functools.partial(binomial_steps.infectious, paths, STEPS, people, seeds),
        }
        check_means(*(np.asarray(work()) for work in works.values()))
        own, peer = (time * 1e9 / paths / STEPS for time in in_turns(works, rounds).values())
        measure = f"a binomial SEIR step with {people:,} people, against threaded Numba"
        yield faster(measure, own, peer, 1, "ns")


def with_ages(folder: Path) -> Iterator[Row]:
    model, paths = grouped.aged(noise="none", counts="binomial"), 128 * CORES
    own = best(functools.partial(ours, model, paths)) / paths / STEPS
    # epydemix runs on one core, so it is credited with all of them.
    for package, count, cores, target in (("epydemix", 4, CORES, 20), ("gemlib", paths, 1, 10)):
        measure = f"a binomial step with {AGES} ages, against {package}"
        if python := python_of(folder, package):
            _, error, seconds = grouped.ask(python, package, steps=STEPS, paths=count)
            if error > 0.2:  # The step alone is good for a tenth.
                raise RuntimeError(f"{package} is {error:.0%} off.")
            yield faster(measure, 1e6 * own, 1e6 * seconds / count / STEPS / cores, target, "µs")
        else:
            yield measure, f"not measured: it is not in {folder}", "", ""


def against_gillespy(folder: Path) -> Iterator[Row]:
    people, seeds, paths = 10**4, 10, 512 * CORES
    measure = f"an exact SIR path with {people:,} people, against GillesPy2's C++ solver"
    if not (python := python_of(folder, "gillespy2")):
        yield measure, f"not measured: it is not in {folder}", "", ""
        return
    model = jaxepi.Model(
        initial={"S": people - seeds, "I": seeds, "R": 0},
        flows={"S -> I": f"beta * S * I / {people}", "I -> R": "gamma * I"},
        parameters={"beta": R0 * RECOVERY, "gamma": RECOVERY},
        counts="exact",
    )
    work = functools.partial(ours, model, paths, len(TIMES) - 1)
    question = {"people": people, "seeds": seeds, "paths": paths, "times": TIMES.tolist()}
    seconds, infectious = ask_script(
        python, "gillespy.py", question | {"beta": R0 * RECOVERY, "recovery": RECOVERY}
    )
    check_means(np.asarray(work()), np.array(infectious))
    own, peer = 1e6 * best(work) / paths, 1e6 * seconds / paths
    yield faster(measure, own, peer, 2, "µs")
    yield faster("the same, with its time divided by the cores", own, peer / CORES, None, "µs")


def dhaka(particles: int, repeats: int) -> Iterator[Row]:
    """One filter on pypomp's data. The log-likelihood tends to −3746.0 as the step shrinks."""
    published = pypomp.models.dhaka()
    with tempfile.TemporaryDirectory() as folder:
        published.covars.to_csv(file := Path(folder, "covariates.csv"), index_label="t")
        scenario = with_covariates(Path(__file__).with_name("dhaka.toml"), str(file))
    data = {"time": published.ys.index.to_numpy(), "deaths": published.ys["deaths"].to_numpy()}
    options = {"observe": scenario.observe, "particles": particles, "dt": 1 / 48}

    def own(key: jax.Array) -> jax.Array:
        return jaxepi.log_likelihood(scenario.model, data, key=key, **options)

    def peer(steps: int, key: jax.Array) -> jax.Array:
        struct = pypomp.models.dhaka(dt=None, nstep=steps).to_struct()
        values = jnp.array([[theta[name] for name in struct.param_names]])
        return pypomp.functional.pfilter(struct, values, particles, key[None, None])["logLik"].sum()

    def timed(function: Callable[[jax.Array], jax.Array]) -> tuple[float, str]:
        compiled, found = jax.jit(function), []
        keys = iter(jax.random.split(jax.random.key(0), repeats))
        seconds = in_turns({"": lambda: found.append(float(compiled(next(keys))))}, repeats)[""]
        return seconds, "{:.1f} ± {:.1f}".format(*estimate(found))

    seconds, loglik = timed(own)
    for steps, target in ((20, None), (80, 2)):
        other, reached = timed(functools.partial(peer, steps))
        measure = (
            f"a Dhaka filter of {particles} particles ({loglik}), "
            f"against pypomp with {steps} steps a month ({reached})"
        )
        yield faster(measure, seconds, other, target, "s")


def main() -> None:
    arguments = read_options(
        __doc__, quick="fewer rounds and particles", peers="epydemix, gemlib and gillespy2"
    )
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    write_rows(
        Path("out", "benchmark_counts"),
        against_numba(3 if arguments.quick else 10),
        with_ages(arguments.peers),
        against_gillespy(arguments.peers),
        dhaka(*((1024, 3) if arguments.quick else (4096, 8))),
    )


if __name__ == "__main__":
    main()
