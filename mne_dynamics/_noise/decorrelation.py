"""Bands of frequency, and components that are uncorrelated in each."""

import numpy as np

from .._utils.limits import MAX_ROUNDS

_N_BANDS = 10
_DAMPING = 1e-2  # keeps the step finite between components of the same spectrum


def split_bands(spectra: np.ndarray) -> list[np.ndarray]:
    """Cut the last axis into bands that widen with frequency."""
    edges = np.unique(np.linspace(0, 1, _N_BANDS + 1) ** 2 * spectra.shape[-1] // 1)
    return np.split(spectra, edges[1:-1].astype(int), axis=-1)


def joint_diagonalizer(
    matrices: np.ndarray, weights: np.ndarray, start: np.ndarray, tol: float
) -> np.ndarray:
    """Maximise log |det B| - Σ_b w_b log det diag(B C_b B') / 2, from ``start``.

    That is the Gaussian likelihood of components that are uncorrelated in every band
    b (Pham, 2001). The steps are quasi-Newton ones (Ablin et al., 2018), and end
    with one that gains less than ``tol``.
    """
    unmixing, matrices, identity = start, start @ matrices @ start.T, np.eye(len(start))
    for _ in range(MAX_ROUNDS):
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
