"""Where a fit starts: at the user's guess, and at better points that a coarse search finds."""

import numpy as np

from jaxepi.inference.search.coordinates import TIME_STEPS
from jaxepi.inference.search.maximum import Search
from jaxepi.progress import report

# Scattered candidates that are tried for each start.
_CANDIDATES = 12
# The moves that are tried in each coordinate: for a rate, factors of up to 90.
_MOVES = np.array([-4.5, -2, -0.7, 0.7, 2, 4.5])
# A switching rate starts at no more than e to this power times its guess.
_FASTER = 1.5
_MOST_REPAIRS = 16


def first_points(search: Search) -> np.ndarray:
    """The guess, the guess repaired, and the best of a few points scattered around either."""
    guess = search.coordinates.start()
    if search.starts == 1:
        return guess[None]
    centres, others = np.stack([guess, _repaired(search, guess)]), search.starts - 2
    if not others:
        return centres
    widths = np.resize([0.5, 1.0, 1.5], (others, 1, 1))
    shifts = widths * search.random.normal(size=(others, _CANDIDATES, len(guess)))
    points = _tidied(search, np.resize(centres[::-1], (others, 1, len(guess))) + shifts)
    values = search.values(points.reshape(-1, len(guess))).reshape(others, -1)
    return np.vstack([centres, points[np.arange(others), values.argmax(axis=1)]])


def _repaired(search: Search, point: np.ndarray) -> np.ndarray:
    """Make the best move in one coordinate, again and again.

    A guess is often off by orders of magnitude in one or two parameters, such as an initial value.
    A gradient would bend all the others to make up for it, and end at a poorer maximum.
    """
    size = len(point)
    moves = np.kron(np.eye(size), _MOVES[:, None])
    # A time is tried all along the data, since its slope says little about distant dates.
    times = np.eye(size)[[entry.is_time for entry in search.coordinates.entries]]
    moves = np.vstack([moves, np.kron(times, np.arange(-TIME_STEPS, TIME_STEPS + 1)[:, None])])
    rounds = min(size, _MOST_REPAIRS)
    for attempt in range(rounds):
        report("choosing starts", attempt, rounds)
        trials = _tidied(search, np.vstack([point, point + moves]))
        values = search.values(trials)
        if not values.max() > values[0] + 10:
            break
        point = trials[values.argmax()]
    return point


def _tidied(search: Search, points: np.ndarray) -> np.ndarray:
    """Within reach, and with regimes in the user's order, so that their numbers keep a meaning."""
    entries, guess = search.coordinates.entries, search.coordinates.start()
    for group in {entry.group for entry in entries if entry.row is None}:
        members = np.flatnonzero([entry.group == group for entry in entries])
        if len(set(guess[members])) == len(members):
            points[..., members[np.argsort(guess[members])]] = np.sort(points[..., members])
    # Fast switching averages the regimes, which hides a poor guess at them, and is slow to run.
    upper = np.where(search.switching, guess + _FASTER, search.upper)
    return np.clip(points, search.lower, upper)
