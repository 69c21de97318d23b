"""Scales, ranks and projectors of sensor data, as plain arrays."""

from collections.abc import Sequence

import numpy as np

# Usable storage resolves a signal's standard deviation into at least so many steps.
_MIN_STEPS = 6
_GAP = 10  # between neighbouring eigenvalues, of which sensor noise leaves under 3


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


def resolved_rank(values: np.ndarray) -> int:
    """Count the eigenvalues of a noise covariance that the storage has resolved.

    Rounding to steps q adds white noise of variance q² / 12. It fills the directions
    that interpolation, ICA or a reference have emptied, and a whitener would trust
    those most. A covariance does not tell q, so they are known as a minority of
    eigenvalues, beyond a gap, that are small enough to be rounding error.
    """
    values = values[: numerical_rank(values)]
    rounding = values.mean() / (12 * _MIN_STEPS**2)
    null = values[1:] < np.minimum(values[:-1] / _GAP, rounding)
    null[: len(values) // 2] = False
    return int(null.argmax()) + 1 if null.any() else len(values)


def without_rounding(covariance: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Empty the directions in which rounding to ``steps`` is most of the variance."""
    std = np.sqrt(np.diag(covariance))
    # A coarser signal, such as a train of spikes, is discrete and was not rounded.
    rounding = np.where(_MIN_STEPS * steps < std, steps / std, 0) ** 2 / 12
    values, vectors = np.linalg.eigh(covariance / np.outer(std, std))
    null = values < 2 * rounding @ vectors**2
    patterns = std[:, None] * vectors[:, null]
    return covariance - patterns * values[null] @ patterns.T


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
