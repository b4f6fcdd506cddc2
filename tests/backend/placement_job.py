"""Run by test_placement.py on two devices. Prints what each way to place the work gives."""

import json

import jax
import numpy as np
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import jaxepi

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)

model = jaxepi.Model(
    initial={"I": 1},
    infected=["I"],
    flows={"-> I": "birth * I", "I ->": "I"},
    parameters={"birth": 1.5},
    noise={"I": 0.5},
)
second, mesh = jax.devices()[1], jax.make_mesh((2,), ("x",))
keys = jax.random.split(jax.random.key(0))
spread = jax.device_put(keys, NamedSharding(mesh, P("x")))
moved = jax.device_put(model, second)


def paths(key, model=model):
    return jaxepi.simulate(model, [0, 1], key=key, paths=8, dt=0.1)["I"][:, -1]


def likelihood(model):
    seen = {"column": "I", "mean": "I", "family": "poisson"}
    cases = {"time": [1, 2], "I": [2, 3]}
    return jaxepi.log_likelihood(model, cases, observe=seen, key=keys[1], dt=0.1, particles=512)


def sweep(model):
    options = {"method": "monte-carlo", "key": keys[1], "paths": 8, "until": 4, "dt": 0.1}
    return jaxepi.sweep(model, {"birth": [1.0, 2.0]}, **options).value


def by_shard(model):
    def one(key):
        return paths(key[0], model)[None]

    return jax.shard_map(one, mesh=mesh, in_specs=P("x"), out_specs=P("x"))(spread)


def slope(function, model):
    return jax.grad(lambda model: function(model).sum())(model).parameters["birth"]


with jax.default_device(second):
    by_default = paths(keys[1])
results = {
    "plain": np.stack([paths(key) for key in keys]),
    "model moved": paths(keys[1], moved),
    "key moved": paths(jax.device_put(keys[1], second)),
    "default device": by_default,
    "vmap": jax.vmap(paths)(spread),
    "vmap in jit": jax.jit(jax.vmap(paths))(spread),
    "shard_map": jax.jit(by_shard)(model),
    "slope, model moved": slope(lambda model: paths(keys[1], model), moved),
    "likelihood": likelihood(model),
    "likelihood, model moved": likelihood(moved),
    "sweep": sweep(model),
    "sweep, model moved": sweep(moved),
}
many = jax.device_put(jax.numpy.tile(keys, 32), NamedSharding(mesh, P("x")))
results["vmap of many"] = np.asarray(jax.jit(jax.vmap(paths))(many))[-2:]
words = np.asarray(jax.random.key_data(keys))
with jax.set_mesh(automatic := jax.sharding.Mesh(jax.devices(), ("x",))):
    divided = jax.jit(paths, out_shardings=NamedSharding(automatic, P("x")))
    results["result sharded"] = np.stack([divided(key) for key in words])
with jax.set_mesh(mesh):
    results["slope, shard_map"] = jax.jit(lambda model: slope(by_shard, model))(model)
print(
    json.dumps(
        {
            name: {
                "value": np.asarray(array).tolist(),
                "devices": sorted(device.id for device in getattr(array, "devices", tuple)()),
            }
            for name, array in results.items()
        }
    )
)
