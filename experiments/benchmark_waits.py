"""How long a user waits: batches of parameters, solutions without noise, and first answers."""

import argparse
import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxepi
from experiments.speed import processes
from experiments.speed.rows import Row, costs, faster, write_rows
from experiments.speed.workload import in_turns, once, ours, siqrs, staged

COMMANDS = {
    "threshold sisv-4.2": 1.2,
    "run sisv-4.2": 3,
    "fit boarding-school": 3,
    "optimize sisv-regimes": 7,
}
START, TIMES, ERROR = (0.999, 0.0, 0.001, 0.0), np.linspace(0, 365, 13), 1e-6


def batches() -> Iterator[Row]:
    model, betas = siqrs(), np.linspace(0.8, 1.2, 256)
    keys = jax.random.split(jax.random.key(0), len(betas))

    def few(beta: jax.Array, key: jax.Array) -> jax.Array:
        return jaxepi.simulate(model.replace(beta=beta), [0, 2], key=key, paths=32, dt=1 / 64)["I"]

    mapped, whole = jax.jit(jax.vmap(few)), jax.jit(ours)
    seconds = in_turns({"mapped": lambda: mapped(betas, keys), "whole": lambda: whole(model)})
    measure = "`vmap` over 256 parameter sets of 32 paths, against 8192 paths, both in `jit`"
    yield costs(measure, 1e3 * seconds["mapped"], 1e3 * seconds["whole"], 1.2, "ms")


def _own(tolerance: float, beta: jax.Array) -> jax.Array:
    flows = {"S -> E": "beta * S * I", "E -> I": "E / 3", "I -> R": "I / 5", "R -> S": "R / 200"}
    initial = dict(zip("SEIR", START, strict=True))
    model = jaxepi.Model(initial=initial, parameters={"beta": 1.0}, flows=flows)
    run = jaxepi.simulate(model.replace(beta=beta), TIMES, tolerance=tolerance)
    return jnp.stack([run[name][0] for name in "SEIR"], axis=1)


def _tsit5(tolerance: float, beta: jax.Array) -> jax.Array:
    def slope(_: object, y: tuple, __: object) -> tuple:
        infected, onset, healed, waned = beta * y[0] * y[2], y[1] / 3, y[2] / 5, y[3] / 200
        return waned - infected, infected - onset, onset - healed, healed - waned

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(slope),
        diffrax.Tsit5(),
        *TIMES[[0, -1]],
        None,
        tuple(map(jnp.asarray, START)),
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(tolerance, 1e-6 * tolerance),
        adjoint=diffrax.ForwardMode(),
        throw=False,
    )
    return jnp.stack(solution.ys, axis=1)


def without_noise() -> Iterator[Row]:
    """Each at the loosest tolerance, in steps of 2, that keeps every saved value to the error."""
    betas, works = np.linspace(0.3, 0.9, 1024), {}
    exact = jax.jit(jax.vmap(functools.partial(_tsit5, 1e-12)))(betas)[:, 1:]
    for solve in (_own, _tsit5):
        for tolerance in 2 * ERROR / 2.0 ** np.arange(12):
            works[solve] = functools.partial(
                jax.jit(jax.vmap(functools.partial(solve, float(tolerance)))), betas
            )
            if np.abs(works[solve]()[:, 1:] / exact - 1).max() <= ERROR:
                break
    own, peer = (1e3 * seconds for seconds in in_turns(works).values())
    measure = "1024 noise-free SEIRS years to a relative 10⁻⁶, against Diffrax's Tsit5 under `vmap`"
    yield faster(measure, own, peer, 1.5, "ms")


def many_compartments() -> Iterator[Row]:
    few, many = (once(lambda n=count: ours(staged(n), paths=128)) for count in (30, 500))
    yield costs("500 compartments written out, to the first result, against 30", many, few, 10, "s")


def first_answers() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for number, (command, target) in enumerate(COMMANDS.items()):
            words = ["-m", "jaxepi", *command.split()]
            words += {"run": ["--out", scratch], "fit": ["--figure", f"{scratch}/fit.png"]}.get(
                words[2], []
            )
            imports = processes.import_seconds(folder)  # Anew, as a machine's speed drifts.
            seconds = processes.run(*words, cache=folder / str(number))[0]
            measure = f"the first `jaxepi {command}`, against importing JAX and Diffrax"
            yield costs(measure, seconds, imports, target, "s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="leave out the 500 compartments")
    is_quick = parser.parse_args().quick
    jax.config.update("jax_enable_x64", True)
    parts = [batches(), without_noise(), first_answers()]
    write_rows(Path("out", "benchmark_waits"), *parts, *[many_compartments()] * (not is_quick))


if __name__ == "__main__":
    main()
