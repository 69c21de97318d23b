"""Finding what passes for a link: drift, artefacts, overlap, coloured residuals.

Blocks have shape (n_times, n_trials, n_signals), and errors are the residuals of an
autoregression in that shape.
"""

from itertools import product

import numpy as np
from scipy import fft, ndimage, stats

from .._ar.lags import whitened
from .._ar.late import CERTAIN
from .._stats.surrogates import LEAST_TRIALS

# A response or a drift invents links before it is certain, and costs little to model.
LIKELY = 3.0  # standard deviations
_JUMP = 4.0  # standard deviations, which a Gaussian exceeds once in 16,000 samples
FLAT = 1e-3  # the least power of a stretch, so that it cannot outweigh all others
_LEAST_OVERLAP_CORRELATION = 0.4  # a shift by half a sample leaves 0.64
_OWN_LAGS = 30  # at which errors must be uncorrelated, or a quarter of a trial


def padded(blocks: list[np.ndarray]) -> np.ndarray:
    """Join blocks as trials, with zeros after the shorter ones."""
    size = max(map(len, blocks))
    return np.hstack([np.pad(x, [(0, size - len(x)), (0, 0), (0, 0)]) for x in blocks])


def lag_counts(residuals: list[np.ndarray], n_lags: int) -> np.ndarray:
    """Count the pairs of samples at each lag from 0."""
    lags = np.arange(n_lags + 1)
    return np.sum([np.maximum(len(e) - lags, 0) * e.shape[1] for e in residuals], 0)


def repeated_samples(white: np.ndarray, sequence: np.ndarray) -> np.ndarray:
    """Count the first errors of each trial that the one before it in time has too.

    Events cannot tell: resampling keeps their old rate, and arrays have none.
    """
    n_times, n_trials, n = white.shape
    repeated, shared = np.zeros(n_trials, int), np.arange(n_times, 0, -1)
    size = fft.next_fast_len(2 * n_times, real=True)
    power = sum(abs(fft.rfft(np.sign(e), size, 0)) ** 2 for e in white.swapaxes(0, 1))
    # By Bartlett's formula, chance is larger in errors that are not white.
    chance = np.sqrt(np.mean(power**2) / np.mean(power) ** 2) if np.any(power) else 1
    for before, trial in zip(sequence, sequence[1:], strict=False):
        # Signs make the level of chance the same whatever the variance.
        a, b = (fft.rfft(np.sign(white[:, k]), size, 0) for k in (before, trial))
        alike = fft.irfft(np.sum(a * b.conj(), axis=1), size)[:n_times] / (shared * n)
        evidence = alike * np.sqrt(shared * n) * (alike > _LEAST_OVERLAP_CORRELATION)
        # What trials share with no shift is their response.
        if evidence[1:].max(initial=0) > max(CERTAIN * chance, evidence[0]):
            repeated[trial] = shared[1 + evidence[1:].argmax()]
    return repeated


def large_errors(errors: np.ndarray, length: int) -> np.ndarray:
    """Mark the errors that jump out of the ``length`` samples around them.

    They must exceed those of other trials too, as a filter's transient does not.
    """
    parts = np.array_split(abs(errors), max(len(errors) // length, 1))
    usual = np.concatenate([0 * e + np.median(e, axis=0) for e in parts])
    if errors.shape[1] >= LEAST_TRIALS:
        usual = np.maximum(usual, np.median(abs(errors), axis=1, keepdims=True))
    return abs(errors) > _JUMP * usual / stats.halfnorm.median()


def coinciding(marks: np.ndarray, reach: int) -> np.ndarray:
    """Find the (n_times, n_trials) marks that have one in another channel nearby."""
    near = ndimage.maximum_filter1d(marks, 2 * reach + 1, axis=0, mode="constant")
    return marks.any(axis=2) & (near.sum(axis=2) > 1)


def has_drift(blocks: list[np.ndarray], length: int) -> bool:
    """Tell whether two channels keep their level from one stretch to the next."""
    stretches = [np.array_split(x, max(len(x) // length, 1)) for x in blocks]
    means = [np.stack([part.mean(axis=0) for part in parts], 1) for parts in stretches]
    levels = np.concatenate([each.reshape(-1, each.shape[2]) for each in means])
    if levels.shape[1] < 2:
        return False
    # Ranks make the level of chance the same whatever the variance.
    ranks = stats.rankdata(levels, axis=0) - (len(levels) + 1) / 2
    alike = np.sum(ranks[1:] * ranks[:-1], axis=0) / max(np.sum(ranks[:, 0] ** 2), 1)
    evidence = np.sort(alike) * np.sqrt(len(levels))
    return bool(max(evidence[-2], evidence.sum() / len(evidence) ** 0.5) > LIKELY)


def are_white_noise(errors: list[np.ndarray]) -> bool:
    """Tell whether errors are what the F test assumes: white, steady and Gaussian.

    Faint drift or line noise hardly shows in an autocorrelation. What it adds to the
    statistic of a link is the overlap of two spectra, so that is tested too.
    """
    white = whitened(errors)
    flat = np.concatenate([e.swapaxes(0, 1).reshape(-1, e.shape[2]) for e in white])
    (count, n), n_lags = flat.shape, min(_OWN_LAGS, max(map(len, white)) // 4)
    power = abs(fft.rfft(flat, axis=0)) ** 2
    power = power / power.mean(axis=0) - 1
    shared = np.sum(power.sum(axis=1) ** 2) - np.sum(power**2)
    if shared > CERTAIN * np.sqrt(2 * n * max(n - 1, 1) * len(power)):
        return False
    lags, own = np.arange(n_lags + 1), np.zeros((n_lags + 1, n))
    for e, k in product(errors, lags):
        own[k] += np.sum(e[k:] * e[: max(len(e) - k, 0)], axis=(0, 1))
    squares = (own[1:] / own[0] * count).T ** 2 / lag_counts(errors, n_lags)[1:]
    if np.sum(squares - 1) > CERTAIN * np.sqrt(2 * n * n_lags):
        return False
    excess = (np.mean(np.square(flat**2), axis=0) - 3) / np.sqrt(24 / count)
    return bool(excess.max() < CERTAIN and excess.sum() < LIKELY * np.sqrt(n))


def inflation(errors: list[np.ndarray], order: int) -> np.ndarray:
    """Get the factor by which shared changes of variance inflate a link's statistic.

    It is E[e_i(t)² u_j(t - k)²] / (E[e_i²] E[u_j²]) over the lags k, as [target i,
    source j], where u_j is what the source's error has of its own. This is the
    scalar form of White's sandwich. It is 1 unless some pair departs from that.
    """
    flat = np.concatenate([e.reshape(-1, e.shape[2]) for e in errors])
    n, precision = flat.shape[1], np.linalg.pinv(flat.T @ flat, hermitian=True)
    joint, present, past, count = np.zeros((n, n)), np.zeros(n), np.zeros(n), 0
    for e in (e for e in errors if len(e) > order):
        own = np.cumsum(np.pad((e @ precision) ** 2, ((1, 0), (0, 0), (0, 0))), axis=0)
        before = (own[order:-1] - own[: -order - 1]).reshape(-1, n)
        now = e[order:].reshape(-1, n) ** 2
        joint, count = joint + now.T @ before, count + len(now)
        present, past = present + now.sum(axis=0), past + before.sum(axis=0)
    if not count:
        return np.ones((n, n))
    factors = joint * count / np.outer(present, past)
    excess = (factors - 1)[~np.eye(n, dtype=bool)].max(initial=0)
    return factors if excess > CERTAIN * 2 / np.sqrt(order * count) else np.ones((n, n))
