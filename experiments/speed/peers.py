"""The same equation in Diffrax, Numba and torchsde, each with its best settings and every core."""

import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numba
import numpy as np
import torch
import torchsde

from experiments.speed.workload import CORES, PATHS, START, UNTIL, best, drift

SOLVERS = {"Euler": diffrax.Euler(), "Milstein": diffrax.ItoMilstein(), "Heun": diffrax.Heun()}


def _threaded(work: Callable[[int], Any]) -> list[Any]:
    with ThreadPoolExecutor(CORES) as pool:
        return list(pool.map(lambda part: jax.block_until_ready(work(part)), range(CORES)))


def diffrax_terms(name: str, path: diffrax.AbstractPath) -> diffrax.AbstractTerm:
    correction = 0.5 * (name == "Heun")
    return diffrax.MultiTerm(
        diffrax.ODETerm(lambda t, y, args: jnp.stack(drift(*y)) - correction * y),
        diffrax.ControlTerm(lambda t, y, args: lineax.DiagonalLinearOperator(y), path),
    )


def diffrax_seconds(name: str, steps: int, *, tree: bool = False) -> float:
    """`diffeqsolve` under `vmap`: in one call or in a thread for each core, whichever is faster."""

    def solve(key: jax.Array) -> Any:
        if tree:
            path = diffrax.VirtualBrownianTree(0, UNTIL, UNTIL / steps / 2, (4,), key)
        else:
            path = diffrax.UnsafeBrownianPath((4,), key)
        return diffrax.diffeqsolve(
            diffrax_terms(name, path),
            SOLVERS[name],
            0,
            UNTIL,
            UNTIL / steps,
            jnp.array(START),
            adjoint=diffrax.ForwardMode(),
            max_steps=None,
            throw=False,
        ).ys

    on_cpu = jax.default_backend() == "cpu"
    wide: Any = {"xla_cpu_prefer_vector_width": 512} if on_cpu else None
    run = jax.jit(jax.vmap(solve), compiler_options=wide)
    keys = jax.random.split(jax.random.key(0), PATHS)
    parts = jnp.array_split(keys, CORES)
    whole = best(lambda: run(keys), 0)
    return min(whole, best(lambda: _threaded(lambda k: run(parts[k])), 0)) if on_cpu else whole


_drift = numba.njit(drift, inline="always")


def heun_with(slope: Callable) -> Callable:
    def heun(S: Any, I: Any, Q: Any, R: Any, h: Any) -> tuple[Any, Any, Any, Any]:
        a, b, c, d = slope(S, I, Q, R)
        e, f, g, k = slope(S + h * a, I + h * b, Q + h * c, R + h * d)
        return S + h / 2 * (a + e), I + h / 2 * (b + f), Q + h / 2 * (c + g), R + h / 2 * (d + k)

    return heun


_heun = numba.njit(heun_with(_drift), inline="always")


@numba.njit(nogil=True, fastmath=True)
def _numba_euler(generator: np.random.Generator, paths: int, steps: int) -> np.ndarray:
    final, step = np.empty((paths, 4)), UNTIL / steps
    root = math.sqrt(step)
    for path in range(paths):
        S, I, Q, R = START
        for _ in range(steps):
            dS, dI, dQ, dR = _drift(S, I, Q, R)
            S += dS * step + root * S * generator.standard_normal()
            I += dI * step + root * I * generator.standard_normal()
            Q += dQ * step + root * Q * generator.standard_normal()
            R += dR * step + root * R * generator.standard_normal()
        final[path] = S, I, Q, R
    return final


@numba.njit(nogil=True, fastmath=True)
def _numba_heun(generator: np.random.Generator, paths: int, steps: int) -> np.ndarray:
    """Heun's steps of the flows between exact factors of the noise, whose halves are merged."""
    final, h = np.empty((paths, 4)), UNTIL / steps
    for path in range(paths):
        S, I, Q, R = START
        for step in range(steps + 1):
            time = h if 0 < step < steps else h / 2
            root = math.sqrt(time)
            S *= math.exp(root * generator.standard_normal() - time / 2)
            I *= math.exp(root * generator.standard_normal() - time / 2)
            Q *= math.exp(root * generator.standard_normal() - time / 2)
            R *= math.exp(root * generator.standard_normal() - time / 2)
            if step < steps:
                S, I, Q, R = _heun(S, I, Q, R, h)
        final[path] = S, I, Q, R
    return final


def numba_heun(steps: int) -> Callable[[], Any]:
    generators = np.random.default_rng(0).spawn(CORES)
    return lambda: _threaded(lambda k: _numba_heun(generators[k], PATHS // CORES, steps))


def numba_euler(steps: int, paths: int = PATHS) -> Callable[[], Any]:
    generators = np.random.default_rng(0).spawn(CORES)
    if paths == 1:
        return lambda: _numba_euler(generators[0], 1, steps)
    return lambda: _threaded(lambda k: _numba_euler(generators[k], paths // CORES, steps))


class _Equation(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def f(self, t: Any, y: torch.Tensor) -> torch.Tensor:
        return torch.stack(drift(*y.unbind(1)), 1)

    def g(self, t: Any, y: torch.Tensor) -> torch.Tensor:
        return y


class _FreshIncrements(torchsde.BaseBrownian):
    """Faster than `BrownianInterval`, and right for one pass of fixed steps."""

    dtype, device = torch.float64, torch.device("cpu")  # pyright: ignore[reportAssignmentType]
    shape, levy_area_approximation = (PATHS, 4), "space-time"  # pyright: ignore[reportAssignmentType]

    def __call__(
        self, ta: Any, tb: Any = None, return_U: bool = False, return_A: bool = False
    ) -> Any:
        step = float(tb - ta)
        increment = torch.randn(self.shape).double() * math.sqrt(step)
        if not return_U:
            return increment
        area = torch.randn(self.shape).double() * math.sqrt(step / 12)
        return increment, step * (increment / 2 + area)

    def __repr__(self) -> str:
        return "fresh increments"


def _torchsde(method: str, steps: int, path: Any) -> np.ndarray:
    start = torch.tensor(START, dtype=torch.float64).repeat(path.shape[0], 1)
    times = torch.tensor([0, UNTIL], dtype=torch.float64)
    with torch.no_grad():
        found = torchsde.sdeint(_Equation(), start, times, path, method, UNTIL / steps)
    return np.asarray(found[-1])  # pyright: ignore[reportIndexIssue]


def torchsde_seconds(method: str, steps: int) -> float:
    return best(functools.partial(_torchsde, method, steps, _FreshIncrements()), 0)


def torchsde_srk_finals(ladder: list[int], paths: int) -> dict[int, np.ndarray]:
    """The final states of torchsde's highest-order method on one Brownian path."""
    path = torchsde.BrownianInterval(
        0.0, UNTIL, (paths, 4), torch.float64, entropy=0, levy_area_approximation="space-time"
    )
    return {steps: _torchsde("srk", steps, path) for steps in ladder}
