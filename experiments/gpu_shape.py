"""What the programs ask of an A100, counted by XLA's CUDA compiler without one: `make gpu-check`.

Nothing runs, so there are counts and bytes, and no times. It fails if a count passes its limit.
"""

import argparse
import dataclasses
import multiprocessing
import re
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import jaxepi
from experiments.reporting import markdown

PATHS, STEPS, DT = 10**6, 1024, 0.01
# The A100 with 80 GB, in the fields of XLA's description of a device.
DEVICE = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 40 * 2**20,
    "memory_bandwidth": 2039 * 10**9,
    "device_memory_size": 79 * 2**30,
}
KERNELS = {"fusion", "copy", "custom-call", "sort", "dynamic-update-slice"}
Program = Callable[[jaxepi.Model], jax.Array]


@dataclasses.dataclass
class Work:
    """That of a computation, with each loop that the host tests taken once."""

    launches: int = 0
    # Within steps. It is where the host tests a loop or picks a branch.
    stops: int = 0
    stops_in_steps: int = 0
    # The longest chunk, and the launches of all loops that hold chunks.
    chunk: int = 0
    chunk_launches: int = 0


def _computations(text: str) -> tuple[dict[str, list[str]], str]:
    listed, lines, entry = {}, [], ""
    for line in text.splitlines():
        if heading := re.match(r"(ENTRY )?%(\S+) .*\{$", line):
            lines = listed[heading[2]] = []
            entry = heading[2] if heading[1] else entry
        else:
            lines.append(line)
    return listed, entry


def _work(listed: dict[str, list[str]], name: str) -> Work:
    total = Work()
    for line in listed[name]:
        if not (operation := re.search(r"[)\]}] ([a-z-]+)\(", line)):
            continue
        total.launches += operation[1] in KERNELS
        if operation[1] not in ("while", "conditional", "call"):
            continue
        called = re.findall(r"%([\w.-]+)", line[operation.end() :].partition(")")[2])
        inner = max(
            (_work(listed, own) for own in called if own in listed), key=lambda w: w.launches
        )
        trips = re.search(r'known_trip_count":\{"n":"(\d+)', line)
        repeats, is_tested = int(trips[1]) if trips else 1, operation[1] != "call" and not trips
        if steps := re.search(r'chunk_of_(\d+)\)*/while"', line):
            inner.chunk = int(steps[1])
            inner.stops_in_steps = round(repeats * inner.stops / inner.chunk)
        total.launches += repeats * inner.launches
        total.stops += repeats * inner.stops + is_tested
        total.stops_in_steps = max(total.stops_in_steps, inner.stops_in_steps)
        total.chunk = max(total.chunk, inner.chunk)
        total.chunk_launches += (
            inner.launches if is_tested and inner.chunk else inner.chunk_launches
        )
    return total


def _last_mean(paths: int = PATHS, steps: int = STEPS) -> Program:
    def mean(model: jaxepi.Model) -> jax.Array:
        run = jaxepi.simulate(model, [0, steps * DT], key=jax.random.key(0), paths=paths, dt=DT)
        return run.total(model.infected[0])[:, -1].mean()

    return mean


def _growth(model: jaxepi.Model) -> jax.Array:
    return jaxepi.threshold(model, method="monte-carlo", paths=2**17, until=100, dt=DT).value


def _filtered(model: jaxepi.Model) -> jax.Array:
    data = {"time": 32 * DT * np.arange(1, 21), "cases": np.full(20, 10)}
    options = {"observe": {"mean": "I", "family": "poisson"}, "particles": 2**17, "dt": DT}
    return jaxepi.log_likelihood(model, data, key=jax.random.key(0), **options)


class Case(NamedTuple):
    # The name of an example, or tables for an SIS model.
    model: str | dict
    program: Program
    # The limits: launches and host stops in a step.
    launches: float
    stops: int = 0
    is_slow: bool = False


NOISY = {"noise": {"I": 0.1}}
AGES = NOISY | {"groups": {"age": list("abcdefghijklmnop")}}
LINE = NOISY | {"space": {"size": [1], "cells": [8], "diffusion": 0.1}}
CASES = {
    "simulating `siqrs-fig3`": Case("siqrs-fig3", _last_mean(), 4),
    "simulating `sisv-4.2`": Case("sisv-4.2", _last_mean(), 3),
    "the gradient of `siqrs-fig3`": Case("siqrs-fig3", jax.grad(_last_mean()), 60, is_slow=True),
    "the gradient of `sisv-4.2`": Case("sisv-4.2", jax.grad(_last_mean()), 60, is_slow=True),
    "the gradient of an SIS": Case(NOISY, jax.grad(_last_mean(steps=32)), 30),
    "Monte Carlo λ": Case(NOISY, _growth, 16),
    "the filter": Case(NOISY, _filtered, 2),
    "16 ages": Case(AGES, _last_mean(2**16, 32), 20),
    "whole people": Case({"counts": "binomial"}, _last_mean(steps=32), 20, stops=1),
    "8 cells of space": Case(LINE, _last_mean(2**16, 32), 650),
}


def _model(given: str | dict) -> jaxepi.Model:
    if isinstance(given, str):
        return jaxepi.load(given).model
    infected = "sum(I) / 16" if "groups" in given else "I"
    flows = {"S -> I": f"beta * S * {infected} / 100", "I -> S": "I"}
    return jaxepi.Model(
        initial={"S": 90, "I": 10}, infected=["I"], parameters={"beta": 2}, flows=flows, **given
    )


def measure(name: str) -> tuple[Work, float]:
    """The work, and the GiB of scratch memory."""
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    fields = " ".join(f"{field}: {value}" for field, value in DEVICE.items())
    described = (
        'platform_name: "CUDA" device_description_str: "A100" dnn_version_info { major: 9 } '
        f"gpu_device_info {{ cuda_compute_capability {{ major: 8 }} {fields} }}"
    )
    absent = topologies.get_topology_desc(
        platform="cuda", target_config=described, topology="1x1x1"
    )
    there, model = jax.sharding.SingleDeviceSharding(absent.devices[0]), _model(CASES[name].model)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), model)
    # The machine code of a kernel does not change what is counted, so it need not be optimised.
    quick = {"xla_backend_optimization_level": 0, "xla_gpu_disable_gpuasm_optimizations": True}
    began = time.monotonic()
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        compiled = jax.jit(CASES[name].program).lower(shapes).compile(quick)
    print(f"compiled {name} in {time.monotonic() - began:.0f} s", file=sys.stderr)
    memory = compiled.memory_analysis()
    return _work(*_computations(compiled.as_text() or "")), memory.temp_size_in_bytes / 2**30


def _faults(case: Case, work: Work, memory: float) -> Iterator[str]:
    if work.chunk < 32:
        yield "the host is asked more often than once in 32 steps"
    elif work.chunk_launches / work.chunk > case.launches:
        yield f"more than {case.launches} launches a step"
    if work.stops_in_steps > case.stops:
        yield f"more than {case.stops} host stops within a step"
    if memory > 2:
        yield "more than 2 GiB of scratch memory"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="leave out the two large gradients")
    is_quick = parser.parse_args().quick
    names = [name for name, case in CASES.items() if not (is_quick and case.is_slow)]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        measured = dict(zip(names, pool.map(measure, names), strict=True))
    rows = [
        [n, w.chunk, w.stops_in_steps, f"{w.chunk_launches / max(w.chunk, 1):.1f}", f"{gib:.2f}"]
        for n, (w, gib) in measured.items()
    ]
    header = ["program", "steps to a host test", "stops within a step", "launches a step", "GiB"]
    print(markdown(header, rows))
    if faults := [f"{n}: {own}" for n in names for own in _faults(CASES[n], *measured[n])]:
        sys.exit("\n".join(faults))


if __name__ == "__main__":
    main()
