"""Separating the noise of trials from their average."""

import numpy as np

MIN_BASELINE = 8  # samples, from which the level of the noise can be told
_PULSE = 8.0  # times the median sample's power, which whitened noise seldom reaches
_AGREEMENT = 2.0  # A baseline within this factor of noise_cov / nave confirms it.


def helmert_contrasts(trials: np.ndarray) -> np.ndarray:
    """Turn n trials into n - 1 independent ones with the same noise and no average.

    That is ``scipy.linalg.helmert``, without its matrix of n² entries.
    """
    k = np.arange(1, len(trials))[:, None, None]
    return (np.cumsum(trials[:-1], axis=0) - k * trials[1:]) / np.sqrt(k * (k + 1))


def without_pulses(white: np.ndarray) -> np.ndarray:
    """Centre (..., n_times, n_components) noise, and scale its pulses down."""
    white = white - np.median(white, axis=-2, keepdims=True)
    power = np.sum(white**2, axis=-1, keepdims=True)
    limit = _PULSE * np.median(power, axis=-2, keepdims=True)
    white *= np.sqrt(np.divide(limit, power, np.ones_like(power), where=power > limit))
    return white - white.mean(axis=-2, keepdims=True)


def belies_noise(white: np.ndarray) -> float | None:
    """Give the variance of centred (..., n_components) noise, unless it is about 1.

    It is judged in the median component, which a response hardly moves.
    """
    typical = float(np.median(np.mean(white.reshape(-1, white.shape[-1]) ** 2, axis=0)))
    return None if 1 / _AGREEMENT < typical < _AGREEMENT else typical
