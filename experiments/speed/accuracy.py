"""The bias of each method's means, and the steps that bring it to 0.1 %.

A mean of 8192 paths has a sampling error of 1 %, so the bias is measured apart: as the mean
difference from a fine solution on the same Brownian path.
"""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxepi
from experiments.speed import peers
from experiments.speed.workload import START, UNTIL, drift, siqrs

TARGET = 1e-3
FINE, BATCH = 1024, 512
Bias = Callable[[Any], Any]


class _Sampled(diffrax.AbstractBrownianPath):
    values: jax.Array
    t0: float = 0.0
    t1: float = UNTIL
    levy_area = diffrax.BrownianIncrement  # pyright: ignore[reportAssignmentType]

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True, use_levy: bool = False) -> Any:
        first, last = (self.values[jnp.round(t / UNTIL * 2 * FINE).astype(int)] for t in (t0, t1))
        return last - first


@functools.partial(jax.jit, static_argnums=(0, 1))
def _finals(name: str, steps: int, values: jax.Array) -> jax.Array:
    def split_step(y: jax.Array, halves: jax.Array) -> tuple[jax.Array, None]:
        opening, closing = jnp.exp(halves - UNTIL / steps / 4)
        return jnp.stack(peers.heun_with(drift)(*(y * opening), UNTIL / steps)) * closing, None

    def solve(values: jax.Array) -> Any:
        path = _Sampled(values)
        if name == "split":
            halves = jnp.diff(values[:: FINE // steps], axis=0).reshape(steps, 2, -1)
            return jax.lax.scan(split_step, jnp.array(START), halves)[0][None]
        terms = jaxepi.terms(siqrs(), path) if name == "jaxepi" else peers.diffrax_terms(name, path)
        solver = peers.SOLVERS.get(name, jaxepi.Patankar())
        options: Any = {"adjoint": diffrax.ForwardMode(), "throw": False}
        return diffrax.diffeqsolve(
            terms, solver, 0, UNTIL, UNTIL / steps, jnp.array(START), **options
        ).ys

    return jax.vmap(solve)(values)[:, 0]


def _fit(finals: dict[int, np.ndarray], reference: np.ndarray, order: int) -> Bias:
    """The largest relative bias as a function of the steps, from its two leading powers.

    Paths on which a method blew up are left out, which favours the method.
    """
    scale, rows = reference.mean(axis=0), []
    for final in finals.values():
        change = (final - reference) / scale
        change = change[(np.abs(change) < 10).all(axis=1)]
        rows.append((change.mean(axis=0), change.std(axis=0) / np.sqrt(len(change))))
    means, errors = np.moveaxis(np.array(rows), 0, -1)

    def powers(steps: Any) -> np.ndarray:
        return (UNTIL / np.asarray(steps, float))[..., None] ** np.array([order, order + 1])

    weights = [
        np.linalg.lstsq(powers(list(finals)) / error[:, None], mean / error)[0]
        for mean, error in zip(means, errors, strict=True)
    ]
    return lambda steps: np.abs(powers(steps) @ np.array(weights).T).max(axis=-1)


def biases(paths: int) -> dict[str, Bias]:
    ladders = {name: [128, 256, 512] for name in peers.SOLVERS}
    ladders |= {name: [32, 64, 128] for name in ("jaxepi", "split")}
    found: dict[Any, list[Any]] = {}
    for key in jax.random.split(jax.random.key(1), paths // BATCH):
        steps = jax.random.normal(key, (BATCH, 2 * FINE, 4)) * np.sqrt(UNTIL / 2 / FINE)
        values = jnp.pad(steps, ((0, 0), (1, 0), (0, 0))).cumsum(axis=1)
        for case in [("jaxepi", FINE), *((n, k) for n, ladder in ladders.items() for k in ladder)]:
            found.setdefault(case, []).append(np.asarray(_finals(*case, values)))
    reference = np.concatenate(found["jaxepi", FINE])
    fits = {
        name: _fit(
            {k: np.concatenate(found[name, k]) for k in ladder},
            reference,
            1 + (name in ("jaxepi", "split")),
        )
        for name, ladder in ladders.items()
    }
    srk = peers.torchsde_srk_finals([512, 128, 64], paths // 2)
    reference = srk.pop(512)
    return fits | {"srk": _fit(srk, reference, 2)}


def steps_needed(bias: Bias) -> int:
    """The fewest steps from which on the bias is within the target."""
    steps = np.arange(16, 20_000)
    return int(steps[bias(steps) > TARGET].max(initial=15)) + 1
