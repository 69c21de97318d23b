"""Finding responses in whitened errors, of shape (n_times, n_trials, n_signals)."""

import numpy as np
from scipy import fft

from ._confounds import CERTAIN, FLAT, LIKELY

LEAST_CYCLES = 4  # whose average is a quarter noise
_MAX_TRIALS = 200  # more add time, and no evidence that is needed


def response_evidence(white: np.ndarray, codes: np.ndarray, repeats: float) -> float:
    """Tell how surely the errors of a condition's trials have an average in common.

    Each sample occurs in ``repeats`` trials. Sums over a few samples bring out a
    smooth response.
    """
    evidence = 0.0
    for width in (k for k in (1, 4) if k <= len(white)):
        scores, starts = [], np.arange(0, len(white), width)
        for code in np.unique(codes):
            trials = np.add.reduceat(white[:, codes == code], starts)
            if trials.shape[1] > 1:
                power = np.sum(trials**2, axis=1) + np.finfo(float).tiny
                # Without a response this has mean 1 and a variance below 2.
                scores.append(trials.sum(axis=1) ** 2 / power)
        if scores:
            error = np.sqrt(2 * repeats / np.size(scores))
            evidence = max(evidence, float(np.mean(scores) - 1) / error)
    return evidence


def _agreement(white: np.ndarray) -> float:
    """Tell how surely trials that are alike in one signal are so in the others."""
    pairs, sums = np.triu_indices(white.shape[1], 1), np.zeros(())
    for x in white.T:
        alike = (x @ x.T)[pairs]
        sums = sums + np.array([alike, alike**2, (alike**2) ** 2])
    variance = 2 * np.sum(sums[1] ** 2 - sums[2])
    return float(np.sum(sums[0] ** 2 - sums[1]) / np.sqrt(max(variance, 1e-12)))


def shared_courses(
    white: np.ndarray, width: int, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Find time courses that trials hold in varying amounts, as a response does.

    They are the singular vectors of the trials × (times, signals) matrix beyond the
    largest that chance gives, by Tracy and Widom's law. Sums over ``width``
    samples bring out smooth ones. Returns the matrices that take trials to those
    amounts, (n_courses, n_trials), and back.
    """
    levels = np.sqrt(np.mean(white**2, axis=(0, 2))).clip(FLAT**0.5)
    starts = np.arange(0, len(white), width)
    sums = np.add.reduceat(white, starts) / np.sqrt(width) / levels[:, None]
    # Taking out what single channels have would make the others seem related to them.
    if _agreement(sums[:, :_MAX_TRIALS]) < LIKELY:
        return np.empty((0, len(levels))), np.empty((len(levels), 0))
    flat = sums.swapaxes(0, 1).reshape(len(levels), -1)
    wide = len(flat) <= flat.shape[1]
    values, vectors = np.linalg.eigh(flat @ flat.T if wide else flat.T @ flat)
    roots = np.sqrt(flat.shape)
    edge = roots.sum() ** 2 + LIKELY * roots.sum() * np.sum(1 / roots) ** (1 / 3)
    kept = np.flatnonzero(values > edge)[::-1][:most]
    amounts = (
        vectors[:, kept] if wide else flat @ vectors[:, kept] / values[kept] ** 0.5
    )
    return amounts.T / levels, amounts * levels[:, None]


def find_period(white: list[np.ndarray], shortest: int) -> int | None:
    """Find the number of samples after which each signal's errors repeat in part.

    The evidence is the sum of their autocorrelations at all multiples of a period.
    """
    longest = max(map(len, white))
    products, counts = np.zeros(longest), np.zeros(longest)
    for e in white:
        # Clipping keeps two artefacts from setting a period.
        size = fft.next_fast_len(2 * len(e), real=True)
        power = sum(abs(fft.rfft(x, size)) ** 2 for x in e[:, 0].clip(-3, 3).T)
        products[: len(e)] += fft.irfft(power, size)[: len(e)]
        counts[: len(e)] += np.arange(len(e), 0, -1) * e.shape[2]
    periods = range(shortest, longest // LEAST_CYCLES + 1)
    evidence = [products[k::k].sum() / counts[k::k].sum() ** 0.5 for k in periods]
    return periods[np.argmax(evidence)] if max(evidence, default=0) > CERTAIN else None
