"""The trials from which models are fitted, and the models that can be asked for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.fft import dct

from .._noise.bands import split_bands

MULTI_PAIR = ("orthogonal", "independent")
# With fewer samples than this for each dimension, a covariance is unreliable.
MIN_SAMPLES = 3
_SCARCE_SHRINKAGE = 0.1


@dataclass(frozen=True)
class Candidate:
    """One member of the family."""

    model: str
    temporal: str = "white"
    shrinkage: float = 0.0
    grouping: str = "strongest"
    n_components: int = 0

    def n_groups(self, rank: int) -> int:
        """Count the temporal matrices, which set the cost of every operation."""
        return min(self.n_components + (self.grouping == "strongest"), rank)


@dataclass(frozen=True)
class NoiseTrials:
    """Trials in orthonormal coordinates of the span of the scaled sensors."""

    x: np.ndarray  # (rank, n_trials, n_times)
    axes: np.ndarray  # (n_channels, rank)
    centered: bool

    def take(self, trials: np.ndarray) -> "NoiseTrials":
        """Keep some of the trials."""
        return NoiseTrials(self.x.take(trials, axis=1), self.axes, self.centered)

    def unmixed(self, unmixing: np.ndarray) -> np.ndarray:
        """Get components, shape (n_components, n_trials, n_times)."""
        flat = unmixing @ self.x.reshape(len(self.x), -1)
        return flat.reshape(-1, *self.x.shape[1:])

    @cached_property
    def bands(self) -> tuple[np.ndarray, np.ndarray]:
        """The scatter matrix of each frequency band, and its number of values."""
        spectra = dct(self.x, norm="ortho")[..., int(self.centered) :]
        parts = (part.reshape(len(part), -1) for part in split_bands(spectra))
        scatters, counts = zip(*((p @ p.T, p.shape[1]) for p in parts), strict=True)
        return np.array(scatters), np.array(counts)

    @cached_property
    def covariance(self) -> np.ndarray:
        """The covariance of one sample."""
        return spatial_covariance(self.x, self.centered)


def spatial_covariance(x: np.ndarray, centered: bool) -> np.ndarray:
    """Estimate the covariance of one sample, shrunk if there are too few."""
    n, n_trials, n_times = x.shape
    count, flat = n_trials * (n_times - centered), x.reshape(n, -1)
    matrix = flat @ flat.T / count
    if count < MIN_SAMPLES * n:
        matrix += _SCARCE_SHRINKAGE * (np.trace(matrix) / n * np.eye(n) - matrix)
    return matrix
