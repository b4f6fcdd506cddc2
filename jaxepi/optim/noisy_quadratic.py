"""The maximum and curvature of a log-likelihood that can only be estimated, by local regression.

A filter's value is off by a few tenths, which is small beside the fall of 2 across a 95 % interval.
Its gradient is far noisier on that scale, and differences of it more so. So values are taken around
the current point, a quadratic is fitted to them, and the design moves to that quadratic's peak and
takes its shape, until neither changes.
"""

import itertools
from collections.abc import Callable

import numpy as np

from jaxepi.progress import report

Values = Callable[[np.ndarray], np.ndarray]

# The design's standard deviation along a flat direction, and the least curvature it can detect.
WIDEST, RESOLUTION = 0.7, 0.1
_ROUNDS, _REFITS, _ALL_CUBICS = 14, 2, 4
# A pass that is this far below its like has collapsed, and says nothing about the usual error.
_COLLAPSE = 20.0


def _axis_widths(values: Values, centre: np.ndarray, level: float, fall: float) -> np.ndarray:
    """For each coordinate alone, about the distance over which the log-likelihood falls by 1/2."""
    widths = np.full(len(centre), 0.1)
    for _ in range(4):
        shifts = np.diag(widths)
        sides = values(np.vstack([centre + shifts, centre - shifts])).reshape(2, -1)
        drop = np.clip(level - sides.mean(axis=0), fall / 9, fall * 100)
        widths = np.minimum(widths * np.sqrt(fall / drop), 2 * WIDEST)
    return widths / np.sqrt(2 * fall)


def _cubics(z: np.ndarray) -> np.ndarray:
    """All of them in a few coordinates; in more, those that the points suffice for."""
    if z.shape[1] > _ALL_CUBICS:
        return np.hstack([z * np.sum(z**2, axis=1, keepdims=True), z**3])
    triples = itertools.combinations_with_replacement(z.T, 3)
    return np.stack([first * second * third for first, second, third in triples], axis=1)


def _regress(z: np.ndarray, y: np.ndarray, radius: float, *, skew: bool) -> tuple[np.ndarray, ...]:
    """The gradient and minus the Hessian at 0, from the points within about `radius`.

    Cubic terms take up the skew, which would otherwise pull the peak toward the flatter side.
    """
    size, squares = z.shape[1], np.sum(z**2, axis=1)
    rows, columns = np.triu_indices(size)
    terms = [np.ones((len(z), 1)), z, z[:, rows] * z[:, columns]]
    terms = np.hstack([*terms, _cubics(z)] if skew else terms)
    near = np.exp(-np.maximum(squares / radius**2 - 1, 0) * 4)
    coefficients = np.median(y[near > 0.5]) * np.eye(terms.shape[1])[0]
    for _ in range(8):
        # Huber's weights: a filter that collapsed once must not bend the surface.
        residuals = np.abs(y - terms @ coefficients)
        usual = 3 * np.median(residuals[near > 0.5]) + 1e-12
        weights = near * np.sqrt(usual / np.maximum(residuals, usual))
        coefficients = np.linalg.lstsq(terms * weights[:, None], y * weights)[0]
    upper = np.zeros((size, size))
    upper[rows, columns] = coefficients[1 + size : 1 + size + len(rows)]
    return coefficients[1 : 1 + size], -(upper + upper.T)


def climb(
    values: Values,
    centre: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    random: np.random.Generator,
    shape: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The peak near `centre`, minus the Hessian there, and whether the search settled.

    The columns of `shape` are steps of about one standard error, if those are known.
    """
    size = len(centre)
    repeats = values(np.tile(centre, (8, 1)))
    repeats = repeats[np.isfinite(repeats)]
    if len(repeats) < 2:
        return centre, np.zeros((size, size)), False
    # A noisier filter needs a wider design for the curvature to stand out.
    repeats = repeats[repeats > np.median(repeats) - _COLLAPSE]
    stretch = float(np.clip(np.sqrt(repeats.std() / 0.47), 1, 3))
    radius = max(2.4, np.sqrt(size) + 0.5) * stretch
    if shape is None:
        shape = np.diag(_axis_widths(values, centre, repeats.mean(), 2 * stretch**2))
    pairs = max((size + 1) * (size + 2) // 2 + 2 * size, 16)
    # The last round sets the error of the peak, so a noisier filter gets more points in it.
    final = int(np.clip(20 * repeats.std(), 3, 6))
    points, heights = np.empty((0, size)), np.empty(0)
    settled, information = False, np.zeros((size, size))

    for attempt in range(_ROUNDS + 1):
        report("measuring the curvature", attempt, _ROUNDS + 1)
        last = bool(settled) or attempt == _ROUNDS
        z = random.normal(size=(pairs * (final if last else 1), size))
        z *= radius * random.uniform(0.4, 1, (len(z), 1)) / np.linalg.norm(z, axis=1)[:, None]
        fresh = centre + np.vstack([z, -z]) @ shape.T
        measured = values(fresh)
        if np.isfinite(measured).mean() < 0.75:  # The design reaches where the model fails.
            shape, settled = shape / 2, False
            continue
        points = np.vstack([points, fresh[np.isfinite(measured)]])
        heights = np.concatenate([heights, measured[np.isfinite(measured)]])
        inverse = np.linalg.inv(shape)
        slope, curvature = _regress((points - centre) @ inverse.T, heights, radius, skew=last)
        information = inverse.T @ curvature @ inverse

        # The second term keeps the design, and the step, bounded along a flat direction.
        bounded = shape.T @ shape * (stretch / WIDEST) ** 2
        sizes, axes = np.linalg.eigh(curvature)
        sizes, axes = np.linalg.eigh((axes * np.maximum(sizes, 0)) @ axes.T + bounded)
        sizes = np.clip(sizes, 1 / 9, 25)
        move = axes @ (axes.T @ slope / sizes)
        move *= min(1, radius / max(np.linalg.norm(move), 1e-12))
        gain = 0.5 * slope @ move
        centre = np.clip(centre + shape @ move, lower, upper)
        if last:
            # That move fell short by design. Fitting again about its end takes no new values.
            for _ in range(_REFITS if np.linalg.norm(move) < radius / 2 else 0):
                slope, curvature = _regress(
                    (points - centre) @ inverse.T, heights, radius, skew=True
                )
                move = axes @ (axes.T @ slope / sizes)
                move *= min(1, 0.25 / max(np.linalg.norm(move), 1e-12))
                centre = np.clip(centre + shape @ move, lower, upper)
                information = inverse.T @ curvature @ inverse
            return centre, information, bool(gain < (0.5 + 0.1 * size) * stretch**2)
        settled = gain < (0.15 + 0.05 * size) * stretch**2 and 0.4 < sizes[0] <= sizes[-1] < 3
        shape = shape @ (axes / np.sqrt(sizes))
    return centre, information, False
