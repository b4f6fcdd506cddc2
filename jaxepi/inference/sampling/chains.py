"""Several chains, from the posterior's mode through a warm-up to draws that have mixed."""

import dataclasses
import math
import warnings
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxepi.backend.cpu_kernels import on_cpu
from jaxepi.backend.threads import in_threads
from jaxepi.errors import AccuracyWarning, InputError
from jaxepi.inference.sampling import kernels
from jaxepi.inference.sampling.kernels import MOVES, Chain, Target, Tuning
from jaxepi.inference.search.coordinates import Coordinates
from jaxepi.inference.search.intervals import covariance
from jaxepi.inference.search.maximum import Optimum, Search, refuses_gradient
from jaxepi.model.read_entry import as_count
from jaxepi.numerics.chain_diagnostics import effective_size, r_hat
from jaxepi.progress import report

CHAINS, MAX_CHAINS, MAX_DRAWS = 4, 1024, 10**6
# What Vehtari et al. (2021) ask of chains before their draws are used.
MAX_R_HAT, MIN_EFFECTIVE = 1.01, 400
_FIRST_DRAWS, _MOST_DIVERGENT = 500, 0.01
# A filter's log-likelihood of this variance at the mode has about 1 in the tails, the best for
# the work (Doucet et al. 2015). Past the second figure, chains stick.
_VARIANCE, _STICKY_VARIANCE = 0.5, 3.0
_FEWEST_PARTICLES, _PILOTS = 64, 32


class Sample(NamedTuple):
    """The draws in the coordinates, and how they were come by."""

    points: Float[np.ndarray, "chains draws entries"]
    diverged: Float[np.ndarray, "chains draws"]
    acceptance: Float[np.ndarray, "chains draws"]
    rhat: Float[np.ndarray, " entries"]
    ess: Float[np.ndarray, " entries"]
    method: str
    particles: int

    @property
    def unmixed(self) -> np.ndarray:
        return ~((self.rhat <= MAX_R_HAT) & (self.ess >= MIN_EFFECTIVE))

    @property
    def converged(self) -> bool:
        return bool(not self.unmixed.any() and self.diverged.mean() <= _MOST_DIVERGENT)

    def as_optimum(self) -> Optimum:
        draws = self.points.reshape(-1, self.points.shape[-1])
        information = np.linalg.pinv(np.atleast_2d(np.cov(draws.T)))
        return Optimum(np.median(draws, axis=0), information, 1e-8, self.converged, draws=draws)


def read_request(space: Coordinates, chains: object, draws: object) -> tuple[int, int | None]:
    """The numbers of chains and draws, if the posterior exists."""
    if not space.entries:
        raise InputError("a posterior needs parameters to estimate. Name them in [fit] estimate.")
    loose = [e.group for e in space.entries if not (e.prior or math.isfinite(e.upper - e.lower))]
    if loose:
        raise InputError(
            f"a posterior needs a prior, or two bounds, for {', '.join(dict.fromkeys(loose))}. "
            f'Give each a law in [priors], as in {loose[0]} = "lognormal(0, 1)".'
        )
    chains = as_count(CHAINS if chains is None else chains, "chains")
    draws = None if draws is None else as_count(draws, "draws")
    if not 2 <= chains <= MAX_CHAINS:
        raise InputError(f"chains is {chains:,}; give from 2, to compare them, to {MAX_CHAINS:,}.")
    if draws is not None and not MOVES <= draws <= MAX_DRAWS // chains:
        raise InputError(
            f"draws is {draws:,}; for {chains} chains give {MOVES} to {MAX_DRAWS // chains:,}."
        )
    return chains, draws


def _with_enough_particles(search: Search, mode: np.ndarray) -> Search:
    """With no more particles than the chains gain by."""
    particles = search.prepared.particles
    pilots = search.values(np.tile(mode, (_PILOTS, 1)))
    finite = pilots[np.isfinite(pilots)]
    variance = float(np.var(finite, ddof=1)) if len(finite) > _PILOTS / 2 else math.inf
    if variance > _STICKY_VARIANCE:
        warnings.warn(
            f"with {particles} particles the log-likelihood varies by {variance**0.5:.2g} between "
            f"filters, so the chains will stick. Give at least {min(variance, 20):.0f} times as "
            "many particles.",
            AccuracyWarning,
            stacklevel=4,
        )
        return search
    wanted = 2 ** math.ceil(math.log2(max(particles * variance / _VARIANCE, _FEWEST_PARTICLES)))
    fewer = dataclasses.replace(search.prepared, particles=min(wanted, particles))
    return dataclasses.replace(search, prepared=fewer)


class _Chains:
    """Chains that move in step, and share what they learn in the warm-up."""

    def __init__(self, search: Search, optimum: Optimum, count: int, *, by_nuts: bool) -> None:
        self.dtype, self.calls = search.coordinates.base.dtype, 0
        self.key = jax.random.fold_in(search.key, 1 << 19)
        self.kernel = kernels.nuts if by_nuts else kernels.metropolis
        box = np.where(search.switching, [search.lower, search.upper], [[-np.inf], [np.inf]])
        self.target = Target(search.coordinates, search.prepared, *box.astype(self.dtype))
        variances, axes = np.linalg.eigh(covariance(optimum))
        self.centre, self.shape = optimum.point, (axes * np.minimum(variances, 1)) @ axes.T

        # Starts that are wider than the posterior let R-hat see chains that stay apart.
        shifts = search.random.multivariate_normal(0 * self.centre, self.shape, count)
        for _ in range(12):
            points = np.clip(self.centre + 2 * shifts, search.lower, search.upper)
            heights, slopes = search.gradients(points) if by_nuts else (search.values(points), 0)
            if np.isfinite(heights).all():
                break
            shifts[~np.isfinite(heights)] /= 3
        else:
            raise InputError(
                "the likelihood is 0 around the best estimate, so no chain can start. Allow more "
                "noise in the model or in the observations, or give more particles."
            )
        zeros = np.zeros(count)
        first = points, heights, slopes + 0 * points, zeros + math.log(0.5), zeros, zeros
        self.state = Chain(*(part.astype(self.dtype) for part in first))

    def run(self, moves: int, task: str, *, adapts: bool) -> Chain:
        """The next states, each part with the axes (chains, moves)."""
        parts, calls, count = [], math.ceil(moves / MOVES), len(self.state.point)
        for call in range(calls):
            report(task, call, calls)
            shared = self.centre, np.linalg.cholesky(self.shape), adapts / (1 + 2 * call)
            tuning = Tuning(*(np.asarray(part, self.dtype) for part in shared))
            keys = jax.random.split(jax.random.fold_in(self.key, self.calls), count)
            parts.append(self._advance(tuning, keys))
            self.state, self.calls = Chain(*(part[:, -1] for part in parts[-1])), self.calls + 1
        report(task, calls, calls)
        return Chain(*(np.concatenate(own, axis=1)[:, :moves] for own in zip(*parts, strict=True)))

    def _advance(self, tuning: Tuning, keys: jax.Array) -> Chain:
        if not on_cpu():
            together = kernels.advance_all(self.kernel, self.target, tuning, self.state, keys)
            return jax.device_get(together)

        def one(k: int) -> Chain:
            chain = Chain(*(part[k] for part in self.state))
            return jax.device_get(kernels.advance(self.kernel, self.target, tuning, chain, keys[k]))

        # The very first call compiles, so the threads need not.
        alone = [] if self.calls else [one(0)]
        each = [*alone, *in_threads(one, range(len(alone), len(keys)))]
        return Chain(*(np.stack(own) for own in zip(*each, strict=True)))

    def learn(self, points: Float[np.ndarray, "chains moves entries"]) -> None:
        """Move the shape towards that of these points, the further the more of them differ."""
        flat, moved = points.reshape(-1, points.shape[-1]), np.diff(points, axis=1).any(-1).sum()
        weight = moved / (moved + 10 * flat.shape[1])
        self.centre = self.centre + weight * (flat.mean(axis=0, dtype=float) - self.centre)
        self.shape = self.shape + weight * (np.atleast_2d(np.cov(flat.T)) - self.shape)

    def warm_up(self) -> None:
        by_nuts = self.kernel is kernels.nuts
        for moves in (50, 100) if by_nuts else (100, 200):
            self.learn(np.asarray(self.run(moves, "warm-up", adapts=True).point)[:, moves // 4 :])
        if by_nuts:
            steps = self.run(50, "warm-up", adapts=True).log_step[:, MOVES:]
            self.state = self.state._replace(log_step=np.full_like(steps[:, 0], steps.mean()))


def sample(search: Search, optimum: Optimum, chains: int, draws: int | None) -> Sample:
    """Without `draws`, the chains go on until they have mixed, within a limit."""
    is_filtered = search.prepared.particles > 0
    by_nuts = not (is_filtered or refuses_gradient(search.coordinates.base))
    method = "nuts" if by_nuts else "pmmh" if is_filtered else "metropolis"
    search = _with_enough_particles(search, optimum.point) if is_filtered else search
    walkers = _Chains(search, optimum, chains, by_nuts=by_nuts)
    walkers.warm_up()
    most = draws or min(_FIRST_DRAWS * (4 if by_nuts else 16), MAX_DRAWS // chains)
    kept = walkers.run(draws or _FIRST_DRAWS, "draws", adapts=False)
    while True:
        points, done = np.asarray(kept.point, float), kept.point.shape[1]
        by_entry = np.moveaxis(points, -1, 0)
        checks = (np.array([check(own) for own in by_entry]) for check in (r_hat, effective_size))
        rhat, ess = checks
        diverged, acceptance = np.asarray(kept.diverged), np.asarray(kept.acceptance)
        drawn = Sample(points, diverged, acceptance, rhat, ess, method, search.prepared.particles)
        if done >= most or not drawn.unmixed.any():
            _warn(drawn, search.coordinates, walkers.target)
            return drawn
        extra = min(MOVES * (done // (2 * MOVES)), most - done)
        more = walkers.run(extra, "more draws", adapts=False)
        kept = Chain(*(np.concatenate(own, axis=1) for own in zip(kept, more, strict=True)))


def _warn(drawn: Sample, space: Coordinates, target: Target) -> None:
    messages, entries = [], space.entries
    if drawn.unmixed.any():
        k = int(np.argmin(np.where(drawn.unmixed, np.nan_to_num(drawn.ess), np.inf)))
        messages.append(
            f"the chains have not mixed: {entries[k].name} has R-hat {drawn.rhat[k]:.3f} and an "
            f"effective sample size of {drawn.ess[k]:.0f}, where at most {MAX_R_HAT} and at least "
            f"{MIN_EFFECTIVE} are needed. Give more draws{' or particles' * bool(drawn.particles)}"
            ", or tighter priors to what the data say little about."
        )
    if count := int(drawn.diverged.sum()):
        messages.append(
            f"{count} of {drawn.diverged.size} moves diverged, so the draws may miss a narrow part "
            "of the posterior. Look at the pairs, and give tighter priors to those that curve."
        )
    at_edge = (drawn.points < target.lower + 0.5) | (drawn.points > target.upper - 0.5)
    messages += [
        f"the draws of {entries[k].name} reach the end of the search, some 400 times from its "
        "start, and are cut off there. Give it a tighter prior, or bounds."
        for k in np.flatnonzero(at_edge.mean(axis=(0, 1)) > 0.005)
    ]
    for message in messages:
        warnings.warn(message, AccuracyWarning, stacklevel=4)
