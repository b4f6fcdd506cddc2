"""Run by test_devices.py: DEVICES [PROCESSES RANK PORT]. Prints its results as JSON."""

import functools
import json
import sys

import jax
import jaxlib._jax
import numpy as np

devices, *cluster = map(int, sys.argv[1:])
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", devices)
if cluster:
    processes, rank, port = cluster
    address = f"127.0.0.1:{port}"
    # Left alone, the collectives listen on the address of the host's name.
    connect = jaxlib._jax.make_gloo_tcp_collectives
    jaxlib._jax.make_gloo_tcp_collectives = functools.partial(connect, hostname="127.0.0.1")
    jax.distributed.initialize(
        address,
        processes,
        rank,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )

import jaxepi  # noqa: E402
from jaxepi.analysis import summary  # noqa: E402

model = jaxepi.Model(
    initial={"I": 1},
    infected=["I"],
    flows={"-> I": "birth * I", "I ->": "I"},
    parameters={"birth": [0.5, 2]},
    noise={"I": 0.5},
    switching={"rates": [[0, 1], [2, 0]]},
)
options = {"times": [0, 1], "key": jax.random.key(0), "dt": 0.1}
run = jaxepi.simulate(model, paths=128, **options)
slope = jax.jit(jax.grad(lambda m: jaxepi.simulate(m, paths=128, **options).mean("I")[-1]))(model)
summary._BATCH_BYTES = 2**16  # Several batches, and the sketch in place of exact quantiles.
reduced = jaxepi.summarize(model, paths=5001, **options)
swept = jaxepi.sweep(model, {"birth[0]": np.linspace(0, 2, 7)})
cases, seen = {"time": [1, 2], "I": [2, 3]}, {"column": "I", "mean": "I", "family": "poisson"}
likelihood = functools.partial(jaxepi.log_likelihood, observe=seen, key=options["key"], dt=0.1)
# Three blocks of particles, which no number of devices here divides.
loglik, score = jax.jit(jax.value_and_grad(lambda m: likelihood(m, cases, particles=768)))(model)
results = {
    "filter": [loglik, *score.parameters["birth"]],
    "sweep": swept.value,
    "devices": len(run["I"].sharding.device_set),
    "paths": run.to_xarray()["I"][:, -1],
    "gradient": slope.parameters["birth"],
    "mean": reduced.mean["I"],
    "quantiles": reduced.quantiles["I"],
}
print(json.dumps({name: np.asarray(value).tolist() for name, value in results.items()}))
