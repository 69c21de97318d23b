"""The portmanteau test of residuals, of shape (n_times, n_trials, n_signals)."""

import numpy as np
from scipy import stats

from .._ar.autoregression import Process
from .._ar.lags import lag_products
from ._confounds import inflation, lag_counts
from ._sample import Sample

# A shift of so many standard deviations moves an error rate of 5% by a point at most.
_NEGLIGIBLE = 0.1


def _portmanteau(residuals: list[np.ndarray], n_lags: int) -> float:
    """Sum the squared correlations with Ljung and Box's weights.

    The sum is divided by what shared changes of variance would add to it.
    """
    counts = lag_counts(residuals, n_lags)
    mean = sum(e.sum(axis=(0, 1)) for e in residuals) / counts[0]
    products = np.sum([lag_products(e - mean, range(n_lags + 1)) for e in residuals], 0)
    white = np.linalg.inv(np.linalg.cholesky(products[0] / counts[0]))
    squares = (white @ products[1:] @ white.T) ** 2 / counts[1:, None, None]
    factors = inflation([(e - mean) @ white.T for e in residuals], n_lags)
    return float(np.sum(squares / factors))


def _absorbed_shares(
    process: Process, past: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Find how much of the tested correlations a fit has removed, along each axis.

    These are the squared canonical correlations of the regressors, whose covariance
    is ``past``, with the lagged residuals. In long data all are 1. In short trials
    the regressors also hold innovations from before the first residual.
    """
    impulse = np.eye(len(past), len(process.cov)) @ np.linalg.cholesky(process.cov)
    responses = process.free_run(impulse, len(counts) - 2)
    lagged = np.hstack(list(responses * np.sqrt(counts[1:, None, None] / counts[0])))
    values, vectors = np.linalg.eigh(past)
    white = (vectors / np.sqrt(np.maximum(values, 1e-10))).T @ lagged
    return np.clip(np.linalg.eigvalsh(white @ white.T), 0, 1)


def whiteness(
    sample: Sample, process: Process, order: int, n_lags: int
) -> tuple[float, float]:
    """Get the statistic, and its p-value by the scaled χ² of its mean and variance.

    A residual k samples back holds the errors of k n coefficients that reach beyond
    the regressors. So lag k, up to the order, adds n² k n / (count - regressors).
    """
    n, sums, residuals = sample.n, sample.sums()[0], sample.errors(process)
    statistic, count = _portmanteau(residuals, n_lags) * sample.share, sums.count
    absorbed = np.ones(n * order)
    if sample.order == order:  # or else there is sensor noise
        past = sums.centered()[n:, n:] / count + sample.ridge * np.eye(n * order)
        absorbed = _absorbed_shares(process, past, lag_counts(residuals, n_lags))
    dof, left, size = n * (n * n_lags - len(absorbed)), 1 - absorbed, len(absorbed)
    overfit = n * size * (size + n) / 2 / max(count - size, count / 2)
    mean = dof + n * left.sum() + overfit
    scale = (dof + n * left @ left + overfit) / mean
    if mean - dof < _NEGLIGIBLE * np.sqrt(2 * dof):
        mean, scale = dof, 1
    return statistic, float(stats.chi2.sf(statistic / scale, mean / scale))
