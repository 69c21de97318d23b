"""Scales, ranks and projectors of sensor data, as plain arrays."""

from collections.abc import Sequence

import numpy as np


def scales_by_type(variances: np.ndarray, types: Sequence[str]) -> np.ndarray:
    """Give each channel the root mean variance of its type."""
    kinds = np.unique(types, return_inverse=True)[1]
    scales = np.sqrt(np.bincount(kinds, variances) / np.bincount(kinds))
    return scales[kinds]


def sorted_eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Decompose a symmetric matrix, largest eigenvalue first."""
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1], vectors[:, ::-1]


def numerical_rank(values: np.ndarray) -> int:
    """Count the descending eigenvalues of a covariance that are not rounding error.

    Data that were stored as integers or in single precision leave null eigenvalues
    far above double rounding, so a cliff among the small ones also ends the count.
    One that comes very early is no such thing, but the foot of a huge artefact.
    """
    values = values[values > 1e-13 * values[0]]
    cliff = (values[1:] < 1e-6 * values[0]) & (values[1:] < 1e-4 * values[:-1])
    cliff[: max(len(values) // 7, 1)] = False
    return int(np.flatnonzero(cliff)[-1]) + 1 if cliff.any() else len(values)


def make_projector(projs: Sequence[dict], names: Sequence[str]) -> np.ndarray:
    """Build the SSP operator for some channels, by MNE's definition."""
    index = {name: position for position, name in enumerate(names)}
    vectors = []
    for proj in projs:
        columns = proj["data"]["col_names"]
        present = [k for k, name in enumerate(columns) if name in index]
        for row in np.atleast_2d(proj["data"]["data"]):
            vector = np.zeros(len(names))
            vector[[index[columns[k]] for k in present]] = row[present]
            if vector.any():
                vectors.append(vector / np.linalg.norm(vector))
    projector = np.eye(len(names))
    if vectors:
        basis, strength, _ = np.linalg.svd(np.array(vectors).T, full_matrices=False)
        basis = basis[:, strength > 1e-2 * strength[0]]
        projector -= basis @ basis.T
    return projector
