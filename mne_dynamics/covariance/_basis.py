"""Spatial components of noise, and their grouping."""

import numpy as np
from scipy.cluster.hierarchy import fcluster, ward

from .._data.subspace import sorted_eigh
from ._noise import Noise
from ._temporal import FLOOR

_N_PERIODS = 4
_MAX_STEPS = 100
_SINGLE_TOL = 1e-4
_DAMPING = 1e-2  # keeps the step finite between components of the same spectrum


def orthogonal_basis(covariance: np.ndarray) -> np.ndarray:
    """Unmix into principal components of unit variance, the strongest first."""
    values, vectors = sorted_eigh(covariance)
    return (vectors / np.sqrt(np.maximum(values, 1e-14 * values[0]))).T


def joint_diagonalizer(
    matrices: np.ndarray, weights: np.ndarray, start: np.ndarray, tol: float
) -> np.ndarray:
    """Maximise log |det B| - Σ_b w_b log det diag(B C_b B') / 2, from ``start``.

    That is the Gaussian likelihood of components that are uncorrelated in every band
    b (Pham, 2001). The steps are quasi-Newton ones (Ablin et al., 2018), and end
    with one that gains less than ``tol``.
    """
    # Single precision is twice as fast, but cannot measure a very small gain.
    dtype = np.float32 if tol > _SINGLE_TOL else np.float64
    unmixing, matrices = start, start @ matrices @ start.T
    matrices = (matrices / np.einsum("bii->b", matrices)[:, None, None]).astype(dtype)
    identity, weights = np.eye(len(start), dtype=dtype), weights.astype(dtype)
    for _ in range(_MAX_STEPS):
        power = np.einsum("bii->bi", matrices)
        shares = weights[:, None] / power
        gradient = np.einsum("bi,bij->ij", shares, matrices) - identity
        curvature = shares.T @ power
        determinant = np.maximum(curvature * curvature.T - 1, _DAMPING)
        step = gradient.T - gradient * (curvature.T + _DAMPING / curvature)
        for length in (0.5**halvings for halvings in range(10)):
            update = identity + length * step / determinant
            half = update @ matrices
            after = np.vecdot(half, update)
            change = weights @ np.log(after / power).sum(axis=1)
            if (gain := np.linalg.slogdet(update)[1] - change / 2) > 0:
                unmixing, matrices = update @ unmixing, half @ update.T
                break
        if gain < tol:
            break
    return unmixing


def independent_basis(noise: Noise) -> np.ndarray:
    """Unmix into components that are uncorrelated in every frequency band.

    Gaussian noise has no other mark of independence.
    """
    covariance, (scatters, counts) = noise.covariance, noise.bands
    white, n = orthogonal_basis(covariance), len(covariance)
    weights, matrices = counts / counts.sum(), white @ scatters @ white.T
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


def cluster(
    noise: Noise, unmixing: np.ndarray, x: np.ndarray, counts: set[int]
) -> dict[int, np.ndarray]:
    """Label components ``x`` of similar covariance in time, for each count of clusters.

    Ward's linkage compares their log power by frequency and by time.
    """
    if not (counts := {count for count in counts if count < len(x)}):
        return {}
    scatters, n_values = noise.bands
    periods = np.array_split(x, min(_N_PERIODS, x.shape[2]), axis=2)
    by_frequency = np.vecdot(unmixing @ scatters, unmixing), n_values
    by_time = (
        np.array([np.einsum("knt,knt->k", part, part) for part in periods]),
        np.array([part[0].size for part in periods]),
    )
    features = []
    for sums, sizes in (by_frequency, by_time):
        power = np.log(sums.T / sizes + FLOOR)
        power -= np.average(power, axis=1, weights=sizes)[:, None]
        features.append(power * np.sqrt(sizes))
    tree = ward(np.hstack(features))
    return {count: fcluster(tree, count, "maxclust") - 1 for count in counts}
