"""The least expected cost of a controlled diffusion that switches, on a grid, in plain NumPy."""

import numpy as np
from scipy import linalg, ndimage


def _value(axes, drift, cost, sigma, generator, choices, until, steps):
    """Backward in time. The last axis has the noise; each step looks one deviation either way."""
    h, points = until / steps, np.array(np.meshgrid(*axes, indexing="ij"))
    first, width = (np.array([f(a) for a in axes]) for f in (np.min, lambda a: a[1] - a[0]))
    mixing = linalg.expm(np.array(generator) * h)
    value = np.zeros((len(mixing), *points.shape[1:]))
    x, u = np.broadcast_arrays(points[:, None], choices.reshape(-1, *[1] * len(axes)))
    for _ in range(steps):
        for regime, later in enumerate(np.tensordot(mixing, value, 1)):
            moved = x + h * np.array(drift(*x, u[0], regime))
            total = h * cost(*x, u[0], regime)
            for sign in (-1, 1):
                shaken = np.concatenate([moved[:-1], moved[-1:] + sign * sigma * h**0.5])
                places = ((shaken.T - first) / width).T
                total = total + 0.5 * ndimage.map_coordinates(later, places, mode="nearest")
            value[regime] = total.min(axis=0)
    return value, first, width


def least_cost(axes, start, drift, cost, sigma, choices, until, steps, generator=((0,),)):
    """From `start` in regime 0. Two steps in time take out the error of first order."""
    costs = []
    for count in (steps, 2 * steps):
        value, first, width = _value(axes, drift, cost, sigma, generator, choices, until, count)
        place = ((np.array(start) - first) / width)[:, None]
        costs.append(ndimage.map_coordinates(value[0], place, mode="nearest")[0])
    return 2 * costs[1] - costs[0]
