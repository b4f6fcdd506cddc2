"""Euler–Maruyama for the SEIR model with ages, written for it in Numba, on every core."""

import math
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from experiments.speed import grouped
from experiments.speed.grouped import AGES, DAYS, ONSET, R0, RECOVERY, SEED, SIGMA
from experiments.speed.workload import CORES

_SAVED = len(grouped.TIMES)
_PEOPLE = grouped.people()
_FORCE = R0 * RECOVERY * grouped.contacts() / _PEOPLE
# The paths that take their steps together, so that the product is BLAS's and the rest vectorises.
_BLOCK = 64


@numba.njit(nogil=True, fastmath=True, error_model="numpy")
def _paths(
    generator: np.random.Generator, paths: int, steps: int, sources: int, draws: int
) -> np.ndarray:
    saved, step = np.empty((paths, _SAVED, AGES)), DAYS / steps
    spread, shape = SIGMA * math.sqrt(step / draws), (AGES, _BLOCK)
    S, E, I, R = np.empty(shape), np.empty(shape), np.empty(shape), np.empty(shape)
    force = np.empty(shape)
    for first in range(0, paths, _BLOCK):
        for i in range(AGES):
            S[i], E[i], I[i], R[i] = (1 - SEED) * _PEOPLE[i], 0.0, SEED * _PEOPLE[i], 0.0
        saved[first : first + _BLOCK, 0] = I.T
        for time in range(1, _SAVED):
            for _ in range(steps // (_SAVED - 1)):
                noise = generator.standard_normal((2, sources, _BLOCK))
                for _ in range(1, draws):
                    noise += generator.standard_normal((2, sources, _BLOCK))
                np.dot(_FORCE, I, force)
                for i in range(AGES):
                    source = i % sources
                    for k in range(_BLOCK):
                        new, ill = step * force[i, k] * S[i, k], step * ONSET * E[i, k]
                        well = step * RECOVERY * I[i, k]
                        S[i, k] -= new
                        E[i, k] += new - ill + spread * E[i, k] * noise[0, source, k]
                        I[i, k] += ill - well + spread * I[i, k] * noise[1, source, k]
                        R[i, k] += well
            saved[first : first + _BLOCK, time] = I.T
    return saved


def infectious(paths: int, steps: int, noise: str, draws: int = 1) -> np.ndarray:
    """I by path, time and age. Two `draws` a step follow the Brownian path of twice the steps."""

    def share(generator: np.random.Generator) -> np.ndarray:
        blocks = math.ceil(paths / CORES / _BLOCK)
        return _paths(generator, blocks * _BLOCK, steps, AGES if noise == "by age" else 1, draws)

    generators = np.random.Generator(np.random.SFC64(0)).spawn(CORES)  # NumPy's fastest.
    with ThreadPoolExecutor(CORES) as pool:
        return np.concatenate(list(pool.map(share, generators)))
