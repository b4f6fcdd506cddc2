"""Binomial steps of an SEIR, written for it in Numba with NumPy's sampler, on every core."""

import math
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from experiments.speed.grouped import DAYS, ONSET, R0, RECOVERY, TIMES
from experiments.speed.workload import CORES

_SAVED = len(TIMES)


@numba.njit(nogil=True, fastmath=True, error_model="numpy")
def _paths(
    generator: np.random.Generator, paths: int, steps: int, people: int, seeds: int
) -> np.ndarray:
    saved, step = np.empty((paths, _SAVED)), DAYS / steps
    falling_ill, recovering = -math.expm1(-ONSET * step), -math.expm1(-RECOVERY * step)
    for path in range(paths):
        S, E, I = people - seeds, 0, seeds
        saved[path, 0] = I
        for time in range(1, _SAVED):
            for _ in range(steps // (_SAVED - 1)):
                new = generator.binomial(S, -math.expm1(-R0 * RECOVERY * step / people * I))
                ill, well = generator.binomial(E, falling_ill), generator.binomial(I, recovering)
                S, E, I = S - new, E + new - ill, I + ill - well
            saved[path, time] = I
    return saved


def infectious(paths: int, steps: int, people: int, seeds: int) -> np.ndarray:
    """I by path and time."""

    def share(generator: np.random.Generator) -> np.ndarray:
        return _paths(generator, paths // CORES, steps, people, seeds)

    generators = np.random.Generator(np.random.SFC64(0)).spawn(CORES)  # NumPy's fastest.
    with ThreadPoolExecutor(CORES) as pool:
        return np.concatenate(list(pool.map(share, generators)))
