"""Nulls that keep each signal's own dynamics, and break the relations between them."""

import numpy as np
from scipy import fft

LEAST_TRIALS = 10  # that can be shuffled or resampled, and tell what is usual


def make_surrogate(block: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Shuffle each signal's trials or, if they are few, shift each circularly in time.

    The block has shape (n_times, n_trials, n_signals).
    """
    n_times, n_trials, n = block.shape
    if n_trials >= LEAST_TRIALS:
        trials = rng.permuted(np.tile(np.arange(n_trials), (n, 1)), axis=1)
        return block[:, trials.T, np.arange(n)]
    shifts = rng.integers(n_times, size=(n_trials, n))
    return np.take_along_axis(block, np.add.outer(range(n_times), shifts) % n_times, 0)


def outer_sums(scores: np.ndarray) -> np.ndarray:
    """Sum the outer products of (n_scores, k, n_targets) scores, for each target."""
    scores = np.ascontiguousarray(scores.T)
    return scores @ scores.swapaxes(1, 2)


def shifted_covariance(z: np.ndarray, r: np.ndarray) -> np.ndarray:
    """Get the covariance of Σ_t z[t] r[t + shift] over all circular shifts.

    It is Σ_f |R(f)|² Z(f) Z(f)* / T², for z of shape (T, k) and each column of r.
    """
    Z, power = fft.rfft(z, axis=0), abs(fft.rfft(r, axis=0)) ** 2
    power[1 : (len(z) + 1) // 2] *= 2  # for the negative frequencies
    parts = np.stack([Z.real, Z.imag], axis=1).reshape(-1, z.shape[1])
    weights = power.repeat(2, axis=0).T / len(z) ** 2
    return np.array([(parts.T * each) @ parts for each in weights])


def score_statistics(
    score: np.ndarray, null: np.ndarray, squares: np.ndarray, size: int
) -> np.ndarray:
    """Get F for (..., k) sums of ``size`` scores, given the surrogates' covariance.

    Surrogates lose the moments at which two signals are large together. The scores
    keep them, so the covariance is scaled up if their summed ``squares`` exceed it.
    """
    k, b = score.shape[-1], score[..., None]
    sandwich = (squares - b * b.mT / size) * size / (size - 1)
    floor = 1e-12 * np.linalg.trace(null)[..., None, None] * np.eye(k)
    precision = np.linalg.inv(null + floor)
    inflation = np.maximum(np.sum(precision * sandwich, axis=(-2, -1)) / k, 1)
    return np.sum(b * (precision @ b), axis=(-2, -1)) / k / inflation
