"""The speed of simulation, side by side with its peers: `make benchmark`.

Writes table.md and work-precision.png to out/benchmark. Run it on a quiet machine.
"""

import argparse
import functools
import platform
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from experiments.speed import accuracy, peers, processes
from experiments.speed.rows import Row, costs, faster, write_rows
from experiments.speed.workload import (
    CORES,
    PATHS,
    STEPS,
    best,
    in_turns,
    once,
    ours,
    siqrs,
    staged,
    switching,
)
from jaxepi.plot.style import panels, plain_log_ticks, save_figure, styled


def steps_against_peers() -> Iterator[Row]:
    model, jumping, each = siqrs(), switching(), 1e9 / PATHS / STEPS
    mean = jax.jit(lambda model: ours(model).mean())
    slope = jax.jit(jax.grad(mean))
    seconds = in_turns(
        {
            "own": lambda: ours(model),
            "numba": peers.numba_euler(8 * STEPS),  # Long, so that starting threads costs nothing.
            "float32": lambda: ours(model, dtype=jnp.float32),
            "jumps": lambda: ours(jumping),
            "inside": lambda: mean(model),
            "gradient": lambda: slope(model),
            "paths": lambda: ours(model, paths=10 * PATHS),
            "steps": lambda: ours(model, 10 * STEPS),
            "single": lambda: ours(model, 10**6, 1),
            "numba single": peers.numba_euler(10**6, 1),
        }
    )
    ns, ms = ({name: time * unit for name, time in seconds.items()} for unit in (each, 1e3))
    own = ns["own"]
    tree = peers.diffrax_seconds("Euler", STEPS, tree=True) * each
    yield faster("a step, against Diffrax Euler with `VirtualBrownianTree`", own, tree, 40, "ns")
    unsafe = peers.diffrax_seconds("Euler", STEPS) * each
    yield faster("a step, against Diffrax Euler with `UnsafeBrownianPath`", own, unsafe, 5, "ns")
    yield faster("a step, against threaded Numba Euler", own, ns["numba"] / 8, 0.8, "ns")
    yield faster("a step in float32, against float64", ns["float32"], own, None, "ns")
    yield costs("a jump every ten steps, against none", ns["jumps"], own, 1.7, "ns")
    yield costs("a step in the caller's `jit`, against a plain call", ns["inside"], own, None, "ns")
    measure = "the gradient in all parameters, against the run, both in `jit`"
    yield costs(measure, ns["gradient"], ns["inside"], 3.5, "ns")
    yield costs("ten times the paths", ms["paths"], ms["own"], 11, "ms")
    yield costs("ten times the steps", ms["steps"], ms["own"], 11, "ms")
    measure = "one path of a million steps, against Numba"
    yield costs(measure, ms["single"], ms["numba single"], 5, "ms")


def sizes() -> Iterator[Row]:
    runs = {str(count): functools.partial(ours, staged(count)) for count in (30, 4)}
    first = [once(run) for run in runs.values()]
    large, small = (time * 1e9 / PATHS / STEPS for time in in_turns(runs).values())
    yield costs("a step of 30 compartments, against 4", large, small, 12, "ns")
    yield costs("compiling 30 compartments, against 4", first[0], first[1], 6, "s")


def time_to_accuracy(paths: int, figure: Path) -> Iterator[Row]:
    biases = accuracy.biases(paths)
    methods = {
        "jaxepi": ("jaxepi", lambda steps: best(functools.partial(ours, siqrs(), steps))),
        "Numba Euler": ("Euler", lambda steps: best(peers.numba_euler(steps))),
        "Numba Heun, exact noise": ("split", lambda steps: best(peers.numba_heun(steps))),
        **{f"Diffrax {n}": (n, functools.partial(peers.diffrax_seconds, n)) for n in peers.SOLVERS},
        **{
            f"torchsde {name}": (scheme, functools.partial(peers.torchsde_seconds, name))
            for name, scheme in [("euler", "Euler"), ("milstein", "Milstein"), ("srk", "srk")]
        },
    }
    steps = {name: accuracy.steps_needed(biases[scheme]) for name, (scheme, _) in methods.items()}
    times = {name: 1e3 * seconds(steps[name]) for name, (_, seconds) in methods.items()}
    for family, target in [("Numba", 4), ("Diffrax", 10), ("torchsde", 10)]:
        peer = min((name for name in times if name.startswith(family)), key=times.__getitem__)
        measure = (
            f"time to 0.1 % bias ({steps['jaxepi']} steps), against {peer} ({steps[peer]} steps)"
        )
        yield faster(measure, times["jaxepi"], times[peer], target, "ms")
    ladder = np.geomspace(0.5, 4, 30)
    curves = {n: (ladder * times[n], biases[s](ladder * steps[n])) for n, (s, _) in methods.items()}
    draw(curves, figure)


@styled
def draw(curves: dict[str, tuple[np.ndarray, np.ndarray]], path: Path) -> None:
    figure, (axes,) = panels(size=(7, 3.8))
    for name, (time, bias) in curves.items():
        style = "k:" if name.endswith("srk") else "--" if name.startswith("torchsde") else "-"
        axes.loglog(time, 100 * bias, style, label=name, linewidth=2.6 if name == "jaxepi" else 1.3)
    axes.axhline(100 * accuracy.TARGET, color="0.6", linewidth=0.8)
    axes.set(
        xlabel=f"milliseconds for {PATHS} paths", ylabel="bias of the means, %", ylim=(0.01, 0.5)
    )
    plain_log_ticks(axes.xaxis)
    plain_log_ticks(axes.yaxis)
    figure.legend(loc="outside right center")
    save_figure(figure, path)


def whole_processes(paths: int) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        again, imports = processes.repeated_demo(Path(folder))
        yield costs(
            "a repeated `jaxepi run`, against importing JAX and Diffrax", again, imports, 3, "s"
        )
        cases = [(paths, STEPS), (paths // 10, STEPS), (paths // 10, 10 * STEPS)]
        (seconds, large), (_, small), (_, long) = (
            processes.summary(*c, Path(folder)) for c in cases
        )
    yield costs("peak memory of a summary, at ten times the paths", large, small, None, "MiB")
    yield costs("peak memory of a summary, at ten times the steps", long, small, None, "MiB")
    goal = "under 1 GiB" + " (missed)" * (large >= 1024)
    yield f"`jaxepi simulate` with {paths:,} paths", f"{seconds:.3g} s", f"{large:.0f} MiB", goal


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="rough biases and a smaller ensemble")
    quick, folder = parser.parse_args().quick, Path("out", "benchmark")
    jax.config.update("jax_enable_x64", True)
    device = jax.devices()[0]
    print(f"{device.device_kind} ({platform.machine()}, {CORES} cores), JAX {jax.__version__}\n")
    write_rows(
        folder,
        steps_against_peers(),
        sizes(),
        time_to_accuracy(2048 if quick else 32768, folder / "work-precision.png"),
        whole_processes(10**6 if quick else 10**7),
    )


if __name__ == "__main__":
    main()
