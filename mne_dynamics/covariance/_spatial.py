"""The trials of noise, their spatial components, and the clusters of those."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.cluster.hierarchy import ward
from scipy.fft import dct
from sklearn.covariance import shrunk_covariance

from .._ar.temporal import FLOOR
from .._data.subspace import sorted_eigh
from .._noise.decorrelation import joint_diagonalizer, split_bands

# With fewer samples than this for each dimension, a covariance is unreliable.
MIN_SAMPLES = 3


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
    return shrunk_covariance(matrix) if count < MIN_SAMPLES * n else matrix


def orthogonal_basis(covariance: np.ndarray) -> np.ndarray:
    """Unmix into principal components of unit variance, the strongest first."""
    values, vectors = sorted_eigh(covariance)
    return (vectors / np.sqrt(np.maximum(values, 1e-14 * values[0]))).T


def independent_basis(noise: NoiseTrials) -> np.ndarray:
    """Unmix into components that are uncorrelated in every frequency band.

    Gaussian noise has no other mark of independence.
    """
    covariance, (scatters, counts) = noise.covariance, noise.bands
    white, n = orthogonal_basis(covariance), len(covariance)
    weights, matrices = counts / counts.sum(), white @ scatters @ white.T
    # Each band is drawn toward a common shape, as if by n more observations.
    levels = np.einsum("bii->b", matrices) / counts / n
    scales = 1 / (levels + 1e-12 * levels.max())
    common = np.tensordot(scales, matrices, 1) / counts.sum()
    target = common + 1e-3 * np.eye(n)
    matrices += (n * levels + 1e-9 * counts)[:, None, None] * target
    # Start from what best tells the slow bands from the fast.
    start = np.linalg.eigh(common)[1].T
    # Far less than chance alone gains over all n² entries.
    tol = 1e-3 * n**2 / counts.sum()
    unmixing = joint_diagonalizer(matrices, weights, start, tol) @ white
    unmixing /= np.sqrt(np.sum(unmixing @ covariance * unmixing, axis=1))[:, None]
    return unmixing[np.argsort(-np.linalg.norm(np.linalg.inv(unmixing), axis=0))]


def cluster_tree(noise: NoiseTrials, unmixing: np.ndarray) -> np.ndarray:
    """Join components of similar spectra, by Ward's linkage on their log power."""
    scatters, sizes = noise.bands
    power = np.log(np.vecdot(unmixing @ scatters, unmixing).T / sizes + FLOOR)
    power -= np.average(power, axis=1, weights=sizes)[:, None]
    return ward(power * np.sqrt(sizes))
