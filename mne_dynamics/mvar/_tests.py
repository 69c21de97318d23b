"""Statistical tests of a fitted model."""

import numpy as np
from scipy import stats

from .._shared.autoregression import Regression
from .._shared.lags import lag_products, lag_sums
from .._shared.series import combine


def link_statistics(
    segments: list[np.ndarray], order: int, ridge: float
) -> tuple[np.ndarray, int]:
    """Get the F statistic of each link in channels of unit variance, and its dof."""
    n = segments[0].shape[2]
    covariance = sum(lag_products(segment, [0])[0] for segment in segments)
    covariance /= sum(segment.size for segment in segments) / n
    unmixing = np.linalg.inv(np.linalg.cholesky(covariance))
    sums = lag_sums((combine(segment, unmixing) for segment in segments), order)
    return Regression(sums, n, ridge).f_statistics(unmixing)


def count_larger(
    segments: list[np.ndarray],
    order: int,
    ridge: float,
    observed: np.ndarray,
    generators: list[np.random.Generator],
) -> np.ndarray:
    """Count the surrogates whose statistic reaches the observed one.

    Each channel keeps its own dynamics. Its trials are shuffled, or, where there
    are too few, it is rotated in time.
    """
    counts = np.zeros(observed.shape, int)
    for rng in generators:
        surrogates = []
        for segment in segments:
            n_times, n_trials, n = segment.shape
            if n_trials >= 10:
                trials = rng.permuted(np.tile(np.arange(n_trials), (n, 1)), axis=1)
                surrogates.append(segment[:, trials.T, np.arange(n)])
            else:
                times = np.arange(n_times)[:, None, None] + rng.integers(
                    n_times, size=(n_trials, n)
                )
                surrogates.append(np.take_along_axis(segment, times % n_times, axis=0))
        counts += link_statistics(surrogates, order, ridge)[0] >= observed
    return counts


def adjust(pvalues: np.ndarray, correction: str | None) -> np.ndarray:
    """Control the false discovery rate over the links; the diagonal becomes 1."""
    links, result = ~np.eye(len(pvalues), dtype=bool), np.ones_like(pvalues)
    result[links] = (
        stats.false_discovery_control(pvalues[links]) if correction else pvalues[links]
    )
    return result


def portmanteau(
    residuals: list[np.ndarray], order: int, n_lags: int
) -> tuple[float, float]:
    """Test residuals for whiteness, with Ljung and Box's weights."""
    lags, n = range(n_lags + 1), residuals[0].shape[2]
    counts = np.array(
        [sum(max(len(e) - lag, 0) * e.shape[1] for e in residuals) for lag in lags]
    )
    mean = sum(e.sum(axis=(0, 1)) for e in residuals) / counts[0]
    products = np.sum([lag_products(e - mean, lags) for e in residuals], axis=0)
    white = np.linalg.inv(np.linalg.cholesky(products[0] / counts[0]))
    squares = np.sum((white @ products[1:] @ white.T) ** 2, axis=(1, 2))
    statistic = float(np.sum(squares / counts[1:]))
    return statistic, float(stats.chi2.sf(statistic, n**2 * (n_lags - order)))
