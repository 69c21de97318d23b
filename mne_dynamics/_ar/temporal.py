"""Covariances in time: stationary ones as autoregressions, and full matrices."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import signal, sparse
from scipy.sparse.linalg import spsolve_triangular

# No band is taken to be weaker than this share of the mean power. Low-passed data
# would otherwise have a singular covariance.
FLOOR = 1e-6
_DENSE = 600  # the most samples for which a filter is a dense matrix


def step_up(reflections: np.ndarray) -> Iterator[np.ndarray]:
    """Run Levinson's recursion along the last axis: a <- a + k J a, where J reverses.

    It yields one array of taps, updated in place for each order from 0.
    """
    taps = np.zeros((*reflections.shape[:-1], reflections.shape[-1] + 1))
    taps[..., 0] = 1
    yield taps
    for m in range(1, taps.shape[-1]):
        taps[..., : m + 1] += reflections[..., m - 1, None] * taps[..., m::-1]
        yield taps


@dataclass
class Temporal:
    """One group's covariance in time.

    The autoregression has unit variance. It serves every window but one of the
    length of ``matrix``, if there is such a matrix.
    """

    reflections: np.ndarray  # (order,)
    matrix: np.ndarray | None = None

    def _predictors(self) -> np.ndarray:
        """Give the filters of each order that make errors of unit variance."""
        rows = np.array([taps.copy() for taps in step_up(self.reflections)])
        variances = np.cumprod(np.r_[1, 1 - self.reflections**2])
        return rows / np.sqrt(variances)[:, None]

    def is_full(self, n_times: int) -> bool:
        """Tell whether the full matrix serves a window."""
        return self.matrix is not None and len(self.matrix) == n_times

    def root(self, n_times: int) -> Any:
        """Get the lower triangular matrix that whitens a window."""
        if self.is_full(n_times):
            return np.linalg.inv(np.linalg.cholesky(np.asarray(self.matrix)))
        rows = self._predictors()[:n_times, :n_times]
        t, lag = np.arange(n_times)[:, None], np.arange(len(rows))
        values = rows[np.minimum(t, len(rows) - 1), lag]
        # Older SciPy solves triangular systems only with 32-bit indices.
        t, lag = np.array(np.nonzero(lag <= t), np.int32)
        if n_times > _DENSE:
            return sparse.csr_array((values[t, lag], (t, t - lag)))
        root = np.zeros((n_times, n_times))
        root[t, t - lag] = values[t, lag]
        return root

    def autocovariance(self, n_lags: int) -> np.ndarray:
        """Get the autocovariance of the autoregression from lag 0."""
        rows = self._predictors()
        start = np.ones(len(rows))
        for m in range(1, len(rows)):
            start[m] = -rows[m, 1 : m + 1] @ start[m - 1 :: -1] / rows[m, 0]
        drive = np.zeros(max(n_lags, len(rows)))
        drive[: len(rows)] = np.convolve(rows[-1], start)[: len(rows)]
        return signal.lfilter([1], rows[-1], drive)[:n_lags]

    def spectrum(self, freqs: np.ndarray) -> np.ndarray:
        """Get its spectrum, of mean 1, at frequencies in cycles a sample."""
        taps = self._predictors()[-1]
        return abs(np.polyval(taps[::-1], np.exp(-2j * np.pi * freqs))) ** -2


class TemporalFilter:
    """Whitening of one window in time, along the last axis.

    With ``centered``, a constant is unknown: only differences between samples
    count. They are the same whatever baseline has been subtracted.
    """

    def __init__(self, root: Any, centered: bool) -> None:
        self.root, self.centered = root, centered
        n_times = root.shape[0]
        self.rank = n_times - centered
        self.log_det = -2 * float(np.log(root.diagonal()).sum())
        self.constant, self._whitener = np.zeros(n_times), root
        if centered:
            self.constant = root @ np.ones(n_times)
            self.log_det += np.log(self.constant @ self.constant / n_times)
            self.constant /= np.linalg.norm(self.constant)
            if not sparse.issparse(root):
                self._whitener = root - np.outer(self.constant, self.constant @ root)

    def whiten(self, x: np.ndarray) -> np.ndarray:
        """Make a series white."""
        white = x.reshape(-1, x.shape[-1]) @ self._whitener.T
        if self.centered and self._whitener is self.root:
            white -= np.outer(white @ self.constant, self.constant)
        return white.reshape(x.shape)

    def solve(self, x: np.ndarray) -> np.ndarray:
        """Apply the precision."""
        return (self.whiten(x).reshape(-1, x.shape[-1]) @ self.root).reshape(x.shape)

    def color(self, white: np.ndarray) -> np.ndarray:
        """Give a white series this covariance."""
        solve = spsolve_triangular if sparse.issparse(self.root) else np.linalg.solve
        x = solve(self.root, white.reshape(-1, white.shape[-1]).T).T
        return (x - self.centered * x.mean(axis=1, keepdims=True)).reshape(white.shape)


def full_matrix(scatter: np.ndarray, centered: bool) -> np.ndarray:
    """Make a scatter matrix a covariance of mean variance 1 that can be inverted."""
    # The added constant is one that a centred filter ignores.
    matrix = scatter * (len(scatter) / np.trace(scatter)) + centered / len(scatter)
    try:
        np.linalg.cholesky(matrix - FLOOR * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        matrix[np.diag_indices_from(matrix)] += FLOOR
    return matrix
