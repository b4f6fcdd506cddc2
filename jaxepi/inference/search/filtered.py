"""The maximum of a likelihood that a particle filter estimates."""

import dataclasses
import functools
import itertools

import numpy as np

from jaxepi.inference.likelihood.particles import layout
from jaxepi.inference.search.maximum import Optimum, Search
from jaxepi.optim import noisy_quadratic
from jaxepi.optim.scoring import Foothold, ascent, first_foothold, step_up
from jaxepi.progress import report

# Beyond so many coordinates a quadratic has too many terms to be fitted to values.
_FEW = 8
# Outer products of scores need this many rows for each coordinate to give its interval.
_ROWS_EACH = 5
# The shares of the last moves, whose fall averages out their noise.
_LAST_SHARES = (1, 0.7, 0.7, 0.5, 0.5, 0.4, 0.3, 0.25, 0.2)


def roughly(search: Search, dt: float) -> Search:
    """The same search at a longer step, and with fewer particles if that repays a compilation."""
    prepared, particles = search.prepared.with_step(dt), search.prepared.particles
    if len(search.lower) > _FEW or search.optimizer is not None:
        blocks, block = layout(max(particles // 4, min(particles, 128)))
        prepared = dataclasses.replace(prepared, particles=blocks * block)
    return dataclasses.replace(search, prepared=prepared, count=search.count + (1 << 22))


def approach(search: Search, rough: Search, points: np.ndarray) -> Foothold:
    """Climb from each point with the `rough` search, and return the highest place.

    The starts compete with the ends. A filter that has lost every particle in some regime sees a
    model without that regime, whose slope can lead far downhill.
    """
    starts, ends = list(map(first_foothold, points)), []
    try:
        if search.optimizer is not None:
            ends = list(map(first_foothold, search.descend(points, rough.prepared)[0]))
        for done, start in enumerate(starts if search.optimizer is None else ()):
            ends.append(start)
            moves = ascent(rough.terms, start, search.lower, search.upper)
            for ends[-1] in itertools.islice(moves, search.steps):
                report("fitting", done, len(starts))
                if any(_is_at(ends[-1].point, earlier) for earlier in ends[:-1]):
                    ends.pop()
                    break
    except KeyboardInterrupt:
        search.interrupted = True
    places = [*ends, *starts]
    repeated = np.repeat([place.point for place in places], 3, axis=0)
    heights = np.median(search.values(repeated).reshape(-1, 3), axis=1)
    return places[np.argmax(heights >= heights.max() - 0.5)]


def _is_at(point: np.ndarray, top: Foothold) -> bool:
    distance = np.linalg.solve(top.shape, point - top.point)
    return top.is_near and bool(distance @ distance < 4 + 2 * len(point))


def summit(search: Search, near: Foothold) -> Optimum:
    """The maximum near a foothold, with the curvature there."""
    size, rows = len(near.point), int(np.sum(~np.isnan(search.prepared.seen).all(axis=1)))
    if search.interrupted:
        return Optimum(near.point, near.information, noisy_quadratic.RESOLUTION, False)
    if size <= _FEW or rows < _ROWS_EACH * size:
        shape = near.shape if near.is_near else None
        point, information, converged = noisy_quadratic.climb(
            search.values, near.point, search.lower, search.upper, search.random, shape
        )
        return Optimum(point, information, noisy_quadratic.RESOLUTION, converged)
    step = functools.partial(step_up, search.terms, lower=search.lower, upper=search.upper)
    were_near = []
    for done, share in enumerate(_LAST_SHARES):
        report("measuring the curvature", done, len(_LAST_SHARES))
        near = step(near, share=share)
        were_near.append(near.is_near)
    # The shape is kept bounded along a flat direction, which is no information from the data.
    information = near.information - np.eye(size) / noisy_quadratic.WIDEST**2
    return Optimum(near.point, information, noisy_quadratic.RESOLUTION, sum(were_near[-3:]) > 1)
