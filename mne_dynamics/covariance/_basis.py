"""Spatial components of noise, and their grouping."""

import numpy as np
from scipy.cluster.hierarchy import fcluster, ward

from .._ar.temporal import FLOOR
from .._data.subspace import sorted_eigh
from .._noise.bands import joint_diagonalizer
from ._trials import NoiseTrials

_N_PERIODS = 4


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
    noise: NoiseTrials, unmixing: np.ndarray, x: np.ndarray, counts: set[int]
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
