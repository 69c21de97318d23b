"""Spatial components of noise, and their grouping.

Trials have shape (n_trials, n, n_times), and components (n, n_trials, n_times).
"""

import numpy as np
from scipy.cluster.hierarchy import fcluster, ward
from scipy.fft import dct

from .._shared.subspace import sorted_eigh

_N_BANDS = 10
_MAX_STEPS = 100
_DAMPING = 1e-2  # keeps the step finite between components of the same spectrum


def spatial_covariance(trials: np.ndarray, centered: bool) -> np.ndarray:
    """Estimate the covariance of one sample, shrunk if there are too few."""
    n_trials, n, n_times = trials.shape
    count = n_trials * (n_times - centered)
    flat = trials.swapaxes(0, 1).reshape(n, -1)
    matrix = flat @ flat.T / count
    if count < 3 * n:
        matrix = 0.9 * matrix + 0.1 * np.trace(matrix) / n * np.eye(n)
    return matrix


def orthogonal_basis(covariance: np.ndarray) -> np.ndarray:
    """Unmix into principal components of unit variance, the strongest first."""
    values, vectors = sorted_eigh(covariance)
    return (vectors / np.sqrt(np.maximum(values, 1e-14 * values[0]))).T


def split_bands(spectra: np.ndarray) -> list[np.ndarray]:
    """Cut the last axis into bands that widen with frequency."""
    edges = np.unique(np.linspace(0, 1, _N_BANDS + 1) ** 2 * spectra.shape[-1] // 1)
    return np.split(spectra, edges[1:-1].astype(int), axis=-1)


def _bands(x: np.ndarray, centered: bool) -> list[np.ndarray]:
    """Cut components into frequency bands, each (n, n_values)."""
    parts = split_bands(dct(x, norm="ortho")[..., int(centered) :])
    return [part.reshape(len(x), -1) for part in parts]


def joint_diagonalizer(
    matrices: np.ndarray, weights: np.ndarray, start: np.ndarray, tol: float
) -> np.ndarray:
    """Maximise log |det B| - Σ_b w_b log det diag(B C_b B') / 2, from ``start``.

    That is the Gaussian likelihood of components that are uncorrelated in every band
    b (Pham, 2001). The steps are quasi-Newton ones (Ablin et al., 2019), and end
    with one that gains less than ``tol``.
    """
    unmixing, matrices = start, start @ matrices @ start.T
    identity = np.eye(len(start))
    for _ in range(_MAX_STEPS):
        power = np.einsum("bii->bi", matrices)
        shares = weights[:, None] / power
        gradient = np.einsum("bi,bij->ij", shares, matrices) - identity
        curvature = shares.T @ power
        determinant = np.maximum(curvature * curvature.T - 1, _DAMPING)
        step = gradient.T - gradient * (curvature.T + _DAMPING / curvature)
        for length in 0.5 ** np.arange(10):
            update = identity + length * step / determinant
            half = update @ matrices
            after = np.einsum("bij,ij->bi", half, update)
            change = weights @ np.log(after / power).sum(axis=1)
            if (gain := np.linalg.slogdet(update)[1] - change / 2) > 0:
                unmixing, matrices = update @ unmixing, half @ update.T
                break
        if gain < tol:
            break
    return unmixing


def independent_basis(trials: np.ndarray, centered: bool) -> np.ndarray:
    """Unmix into components that are uncorrelated in every frequency band.

    Gaussian noise has no other mark of independence.
    """
    covariance = spatial_covariance(trials, centered)
    white = orthogonal_basis(covariance)
    bands, n = _bands((white @ trials).swapaxes(0, 1), centered), len(white)
    counts = np.array([band.shape[1] for band in bands])
    weights, matrices = counts / counts.sum(), np.array([b @ b.T for b in bands])
    # Each band is drawn toward a common shape, as if by n more observations.
    levels = np.einsum("bii->b", matrices) / counts / n
    common = (
        np.tensordot(1 / (levels + 1e-12 * levels.max()), matrices, 1) / counts.sum()
    )
    matrices += (n * levels + 1e-9 * counts)[:, None, None] * (
        common + 1e-3 * np.eye(n)
    )
    # Start from what best tells the slow bands from the fast.
    start = np.linalg.eigh(common)[1].T
    # Far less than chance alone gains over all n² entries.
    tol = 1e-3 * n**2 / counts.sum()
    unmixing = joint_diagonalizer(matrices, weights, start, tol) @ white
    unmixing /= np.sqrt(np.sum(unmixing @ covariance * unmixing, axis=1))[:, None]
    return unmixing[np.argsort(-np.linalg.norm(np.linalg.inv(unmixing), axis=0))]


def cluster(x: np.ndarray, counts: list[int], centered: bool) -> np.ndarray:
    """Label components of similar temporal covariance, for each count of clusters.

    Ward's linkage compares their log power by frequency and by time.
    """
    if len(x) == 1:
        return np.zeros((len(counts), 1), int)
    periods = np.array_split(x, min(4, x.shape[2]), axis=2)
    features = []
    for parts in (_bands(x, centered), [p.reshape(len(x), -1) for p in periods]):
        sizes = np.array([part.shape[1] for part in parts])
        power = np.log([np.mean(part**2, axis=1) + 1e-6 for part in parts]).T
        power -= np.average(power, axis=1, weights=sizes)[:, None]
        features.append(power * np.sqrt(sizes))
    tree = ward(np.hstack(features))
    return np.array([fcluster(tree, count, "maxclust") - 1 for count in counts])
