"""Separating the noise of trials from their average."""

import numpy as np


def helmert_contrasts(trials: np.ndarray) -> np.ndarray:
    """Turn n trials into n - 1 independent ones with the same noise and no average."""
    k = np.arange(1, len(trials))[:, None, None]
    return (np.cumsum(trials[:-1], axis=0) - k * trials[1:]) / np.sqrt(k * (k + 1))
