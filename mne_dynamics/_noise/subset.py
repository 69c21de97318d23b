"""The model that is left when channels are lost, and with them some dimensions.

Combinations within a group that avoid the lost dimensions keep the group's
covariance in time, exactly. The others mix groups. They are made as nearly
uncorrelated in every band as they can be, and each gets the covariance in time of
its mixture. Only what correlation is left between them is neglected.
"""

import numpy as np
from scipy.linalg import null_space

from .._ar.burg import MAX_ORDER, burg
from .._ar.lags import LagProducts
from .._ar.temporal import Temporal
from .decorrelation import joint_diagonalizer, split_bands

_FREQS = (np.arange(512) + 0.5) / 1024  # in cycles a sample
_TOL = 1e-4  # of the log-likelihood of one value
_COUNT = 100_000  # a mixture gets the order that this many samples of it would support


def seen_through(
    seen: np.ndarray, groups: np.ndarray, temporal: list[Temporal]
) -> tuple[np.ndarray, np.ndarray, list[Temporal]]:
    """Model ``seen @ components``, where ``seen`` has orthonormal rows.

    Returns the square unmixing matrix, each new component's group, and the groups.
    """
    lost, rows, models = null_space(seen), [], []
    for group, model in enumerate(temporal):
        members = groups == group
        vectors, overlaps, _ = np.linalg.svd(lost[members])
        if (intact := vectors[:, np.sum(overlaps > 1e-8) :]).size:
            rows.append((seen[:, members] @ intact).T)
            models.append(model)
    mixed = null_space(np.vstack([np.empty((0, len(seen))), *rows])).T
    if len(mixed):
        mixed = _decorrelate(mixed @ seen, groups, temporal) @ mixed
        shares = (mixed @ seen) ** 2 @ np.eye(len(temporal))[groups]
        rows += list(mixed[:, None])
        models += _mixtures(shares, temporal)
    labels = np.repeat(np.arange(len(rows)), [len(part) for part in rows])
    return np.vstack(rows), labels, models


def _decorrelate(
    rows: np.ndarray, groups: np.ndarray, temporal: list[Temporal]
) -> np.ndarray:
    """Unmix orthonormal combinations of the components, keeping unit variance."""
    spectra = np.array([model.spectrum(_FREQS) for model in temporal])[groups]
    # Weak frequencies count as much in a likelihood as strong ones.
    bands = split_bands(spectra / np.median(spectra, axis=0))
    weights = np.array([band.shape[1] for band in bands]) / len(_FREQS)
    power = np.array([band.mean(axis=1) for band in bands])
    start = np.linalg.eigh(rows * (weights @ np.log(power)) @ rows.T)[1].T
    matrices = rows * power[:, None] @ rows.T
    unmixing = joint_diagonalizer(matrices, weights, start, _TOL * len(rows))
    return unmixing / np.linalg.norm(unmixing, axis=1, keepdims=True)


def _mixtures(shares: np.ndarray, temporal: list[Temporal]) -> list[Temporal]:
    """Average the groups' covariances in time, once for each row of weights."""
    lags = shares @ [model.autocovariance(MAX_ORDER + 1) for model in temporal]
    models = burg(LagProducts.expected(lags, _COUNT), np.ones(len(lags)), 0).models()
    if temporal[0].matrix is not None:
        matrices = np.tensordot(shares, np.array([t.matrix for t in temporal]), 1)
        for model, matrix in zip(models, matrices, strict=True):
            model.matrix = matrix
    return models
