"""Autoregressions of components, which have shape (n, n_trials, n_times)."""

from functools import cached_property

import numpy as np

from .._ar.burg import MAX_ORDER, Autoregressions, burg
from .._ar.lags import LagProducts
from .._ar.temporal import Temporal

_FILTER_ORDER = 32  # what it takes to follow the edge of a filter


def max_order(n_times: int) -> int:
    """Allow half the window, or for a short one nearly all of it."""
    return min(max(n_times // 2, _FILTER_ORDER), MAX_ORDER, n_times - 2)


def products_for_fit(x: np.ndarray, plain: LagProducts, centered: bool) -> LagProducts:
    """Give series that have lost their level one as strong as their slowest wave.

    A model would otherwise take slow noise to be rare.
    """
    if not centered:
        return plain
    n_times = x.shape[2]
    slowest = np.cos(np.pi * (np.arange(n_times) + 0.5) / n_times) * 2**0.5 / n_times
    return plain.with_level(np.mean((x @ slowest) ** 2, axis=1))


def fit_pooled(x: np.ndarray, centered: bool) -> Temporal:
    """Fit one autoregression to all of some series."""
    products = products_for_fit(
        x, LagProducts.of_series(x, max_order(x.shape[2])), centered
    )
    pooled = products.combined(np.ones((1, len(x))))
    return burg(pooled, np.array([len(x) * x.shape[1]])).models()[0]


class ComponentSeries:
    """Components, ready for their exact likelihood under any autoregressions."""

    def __init__(self, x: np.ndarray, centered: bool) -> None:
        self.x, self.centered = x, centered
        self.products = LagProducts.of_series(x, max_order(x.shape[2]))

    @cached_property
    def _forms(self) -> np.ndarray:
        return self.products.quadratic_forms()

    def distances(self, fits: Autoregressions, which: np.ndarray) -> np.ndarray:
        """Get the mean x' Σ⁻¹ x of each component under the (n, n_tries) given fits.

        An unknown level takes away (1' Σ⁻¹ x)² / 1' Σ⁻¹ 1.
        """
        taps = fits.taps[which]
        distances = np.vecdot(taps @ self._forms, taps)
        if self.centered:
            weights = fits.level_weights(self.x.shape[2])
            levels = weights[which] @ self.x.mT
            distances -= np.mean(levels**2, axis=2) / weights.sum(axis=1)[which]
        return distances

    def log_dets(self, fits: Autoregressions) -> np.ndarray:
        """Get the log determinant of each fit, within the span of the series."""
        n_times = self.x.shape[2]
        log_dets = fits.log_dets(n_times)
        if self.centered:
            log_dets += np.log(fits.level_weights(n_times).mean(axis=1))
        return log_dets
