"""Whether Markov chains have mixed: R-hat and the effective sample size, on ranks.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
"""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

Chains = Float[np.ndarray, "chains draws"]


def _halves(chains: Chains) -> Chains:
    """A chain that drifts disagrees with itself."""
    half = chains.shape[1] // 2
    return np.concatenate([chains[:, :half], chains[:, -half:]])


def _scores(chains: Chains) -> Chains:
    """Normal scores of the ranks. Equal draws, as after a rejection, share their mean rank."""
    _, which, counts = np.unique(chains, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - (counts - 1) / 2)[which].reshape(chains.shape)
    return ndtri((ranks - 3 / 8) / (chains.size + 1 / 4))


def _variances(chains: Chains) -> tuple[float, float]:
    """That within the chains, and that of the law if they had run for ever."""
    within, length = chains.var(axis=1, ddof=1).mean(), chains.shape[1]
    return within, within * (length - 1) / length + chains.mean(axis=1).var(ddof=1)


def r_hat(chains: Chains) -> float:
    """The larger of that for the centre and that for the spread; ∞ if no chain ever moved."""
    halves, ratios = _halves(chains), []
    for values in (halves, np.abs(halves - np.median(halves))):
        within, whole = _variances(_scores(values))
        ratios.append(whole / within if within > 1e-20 else np.inf)
    return float(np.sqrt(max(ratios)))


def effective_size(chains: Chains) -> float:
    """The independent draws that would place the bulk of the law as well."""
    scores = _scores(_halves(chains))
    (within, whole), length = _variances(scores), scores.shape[1]
    if not within > 1e-20:
        return 1.0
    spectrum = np.fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * length)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(axis=0) / length
    correlations = np.append(1, 1 - (within - covariances[1:]) / whole)
    # Geyer: sums of neighbouring correlations are positive and fall, and the rest is noise.
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum() - 1
    return float(scores.size / max(time, 1 / np.log10(scores.size)))


def thinned(draws: np.ndarray, most: int) -> np.ndarray:
    """At most so many of the draws along the first axis, evenly spread."""
    return draws[np.linspace(0, len(draws) - 1, min(most, len(draws))).astype(int)]
