"""Training networks beside the ordinary parameters, with a penalty and held-out rows."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxepi.errors import InputError
from jaxepi.expr.parser import normalise
from jaxepi.inference.likelihood import replicates
from jaxepi.inference.likelihood.prepared_data import explain_failure
from jaxepi.inference.observations.stops import ModelTimeline
from jaxepi.inference.search.coordinates import Coordinates, with_weights
from jaxepi.inference.search.maximum import Search, refuses_gradient
from jaxepi.model.model import Model
from jaxepi.model.read_entry import as_number
from jaxepi.progress import progress, report

PENALTY, HOLDOUT, STEPS, MAX_WEIGHTS = 1.0, 0.2, 2000, 20_000
# The steps between two looks at the held-out rows, for an exact likelihood and for a filter.
_EXACT_ROUND, _FILTER_ROUND = 100, 40
# Training ends when so many rounds have not raised the held-out log-likelihood by this much.
_PATIENCE, _GAIN = 3, 0.05
_FILTERS, _RATE = 4, 0.03


class Training(NamedTuple):
    """How the networks of a fit were trained.

    Attributes:
        networks: Their names.
        held_out: The indices of the rows that the weights were not fitted to.
        held_out_loglik: The mean log-likelihood of such a row; NaN if there is none.
        trained_loglik: That of another row. If it is much higher, the networks fit noise.
        steps: The steps that led to the weights that were kept.
        converged: Whether more steps had stopped helping.
    """

    networks: tuple[str, ...]
    held_out: np.ndarray
    held_out_loglik: float
    trained_loglik: float
    steps: int
    converged: bool

    @property
    def note(self) -> str:
        rows = f"{len(self.held_out)} held-out rows have {self.held_out_loglik:.3g} each, and "
        return (
            f"Trained {', '.join(self.networks)} in {self.steps} steps. Of the log-likelihood, "
            f"{rows * bool(len(self.held_out))}the rows trained on have {self.trained_loglik:.3g} "
            "each. Intervals and forecasts take the networks as known, so they run too narrow."
        )


def split_estimate(model: Model, estimate: object) -> tuple[tuple[str, ...], object]:
    """The networks that it names, and the rest of it."""
    listed = [estimate] if isinstance(estimate, str) else estimate
    if not isinstance(listed, list | tuple):
        return (), estimate
    names = [normalise(str(name)) for name in listed]
    networks = tuple(dict.fromkeys(filter(model.declaration.network, names)))
    return networks, [own for own, name in zip(listed, names, strict=True) if name not in networks]


def read_settings(
    model: Model, networks: tuple[str, ...], penalty: object, holdout: object
) -> tuple[float, float]:
    if not networks and (penalty, holdout) != (None, None):
        raise InputError("penalty and holdout are for a network. Name one in [fit] estimate.")
    size = sum(own.size for own in model.declaration.networks if own.name in networks)
    if size > MAX_WEIGHTS:
        raise InputError(f"[fit] estimate: that is {size:,} weights; the limit is {MAX_WEIGHTS:,}.")
    if networks and refuses_gradient(model):
        raise InputError(
            f"[fit] estimate: training '{networks[0]}' needs a gradient, which a model with "
            "[counts], or with start_when under noise, has not. Train it on one without."
        )
    penalty = as_number(PENALTY if penalty is None else penalty, "penalty")
    holdout = as_number(HOLDOUT if holdout is None else holdout, "holdout")
    if penalty < 0:
        raise InputError(f"penalty must be 0 or more, not {penalty:g}.")
    if not 0 <= holdout <= 0.5:
        raise InputError(f"holdout is a share of the rows, from 0 to 0.5, not {holdout:g}.")
    return penalty, holdout


def _held_out(seen: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
    """The stops with data that are held out, evenly spread, and the others."""
    stops = np.flatnonzero(~np.isnan(seen).all(axis=1))
    is_held = np.diff(np.floor(share * np.arange(len(stops) + 1) + 0.5)) > 0
    if share and (is_held.all() or not is_held.any()):
        raise InputError(
            f"there are too few data: of {len(stops)} row(s), a share of {share:g} cannot be held "
            "out. Give more, or holdout = 0."
        )
    return stops[is_held], stops[~is_held]


def train(
    search: Search, line: ModelTimeline, networks: tuple[str, ...], penalty: float, holdout: float
) -> tuple[Coordinates, Training]:
    """The search's coordinates, about a model with the trained weights and the others' values."""
    prepared, space = search.prepared, search.coordinates
    joint = with_weights(space, prepared.series, networks, penalty)
    (held, kept), seen = _held_out(np.asarray(prepared.seen), holdout), np.array(prepared.seen)
    seen[held] = np.nan
    spans = prepared.spans._replace(given=prepared.spans.given._replace(seen=seen))
    fewer, is_noisy = dataclasses.replace(prepared, spans=spans), prepared.particles > 0
    each = min(_FILTER_ROUND if is_noisy else _EXACT_ROUND, search.steps)
    own = dataclasses.replace(search, coordinates=joint, steps=each)

    def scores(point: np.ndarray) -> tuple[float, np.ndarray]:
        terms = own.terms(np.tile(point, (_FILTERS if is_noisy else 1, 1))).mean(axis=0)
        return float(terms[held].sum() if held.size else terms.sum()), terms

    point, rounds = joint.start(), -(-search.steps // each)
    best, best_point, best_round, gained, done = scores(point), point, 0, 0, 0
    if not np.isfinite(best[1]).all():
        explain_failure(space.base, prepared, line, replicates.run(space.base, prepared, own.key))
    for done in range(1, rounds + 1):
        report("training", done - 1, rounds)
        with progress(lambda *_: None):
            point = own.descend(point[None], fewer, done, _RATE)[0][0]
        now = scores(point)
        gained = done if now[0] > best[0] + _GAIN else gained
        if now[0] > best[0]:
            best, best_point, best_round = now, point, done
        if own.interrupted or done - gained >= _PATIENCE:
            break
    search.interrupted |= own.interrupted
    means = (float(best[1][stops].mean()) if stops.size else np.nan for stops in (held, kept))
    rows, settled = np.flatnonzero(np.isin(line.index, held)), done - gained >= _PATIENCE
    training = Training(networks, rows, next(means), next(means), best_round * each, settled)
    return dataclasses.replace(space, base=joint.model(best_point)), training
