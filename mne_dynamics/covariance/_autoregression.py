"""Fitting and scoring many scalar autoregressions, from a few sums of products.

Series have shape (n_components, n_trials, n_times). Once their sums are taken, the
cost of a fit or of its exact likelihood does not depend on the amount of data.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.linalg import toeplitz

from ._temporal import FLOOR, Temporal

MAX_ORDER = 64
_FILTER_ORDER = 32  # what it takes to follow the edge of a filter


def max_order(n_times: int) -> int:
    """Allow half the window, or for a short one nearly all of it."""
    return min(max(n_times // 2, _FILTER_ORDER), MAX_ORDER, n_times - 2)


@dataclass
class LagProducts:
    """Products of each component with itself, as means over trials of T samples.

    lags[l] = Σ_t x[t] x[t + l], and edges[u, v] = x[u] x[v] + x[T-1-u] x[T-1-v].
    """

    lags: np.ndarray  # (n, order + 1)
    edges: np.ndarray  # (n, order + 1, order + 1)
    n_times: int

    @classmethod
    def of_series(cls, x: np.ndarray) -> "LagProducts":
        """Take the products of some series."""
        n, n_trials, n_times = x.shape
        size = max_order(n_times) + 1
        n_fft = fft.next_fast_len(n_times + size - 1, real=True)
        power, edges = np.empty((n, n_fft // 2 + 1)), np.empty((n, size, size))
        for k, trials in enumerate(x):  # one at a time stays in the cache
            parts = fft.rfft(trials, n_fft).view(float)
            power[k] = np.einsum("nf,nf->f", parts, parts).reshape(-1, 2).sum(axis=1)
            ends = np.vstack([trials[:, :size], trials[:, ::-1][:, :size]])
            edges[k] = ends.T @ ends
        lags = fft.irfft(power, n_fft)[:, :size]
        return cls(lags / n_trials, edges / n_trials, n_times)

    @classmethod
    def expected(cls, autocovariances: np.ndarray, n_times: int) -> "LagProducts":
        """Get the products that stationary processes have on average."""
        counts = n_times - np.arange(autocovariances.shape[1])
        edges = 2 * np.array([toeplitz(row) for row in autocovariances])
        return cls(counts * autocovariances, edges, n_times)

    def with_level(self, power: np.ndarray) -> "LagProducts":
        """Add to each component a constant of the given mean square."""
        counts = self.n_times - np.arange(self.lags.shape[1])
        edges = self.edges + 2 * power[:, None, None]
        return LagProducts(self.lags + np.outer(power, counts), edges, self.n_times)

    def combined(self, weights: np.ndarray) -> "LagProducts":
        """Take weighted sums over components; ``weights`` may be a sparse matrix."""
        edges = weights @ self.edges.reshape(len(self.edges), -1)
        edges = edges.reshape(-1, *self.edges.shape[1:])
        return LagProducts(weights @ self.lags, edges, self.n_times)

    def quadratic_forms(self) -> np.ndarray:
        """Get each D for which x' Σ⁻¹ x = a' D a, under any autoregression a.

        By the formula of Gohberg and Semencul for the inverse of a Toeplitz matrix,
        D[i, i + l] = lags[l] - Σ_{u < i} edges[u, u + l].
        """
        forms = np.empty_like(self.edges)
        forms[:, 0] = forms[:, :, 0] = self.lags
        for i in range(1, forms.shape[1]):
            forms[:, i, 1:] = forms[:, i - 1, :-1] - self.edges[:, i - 1, :-1]
        return forms

    def error_forms(self) -> np.ndarray:
        """Get each E for which a' E a is the mean square error of prediction.

        Errors are taken forward and backward in time, at the T - order samples that
        have a full past: E = (D + J D J) / 2 (T - order), where J reverses.
        """
        forms = self.quadratic_forms()
        count = self.n_times - (forms.shape[1] - 1)
        return (forms + forms[:, ::-1, ::-1]) / (2 * count)


@dataclass
class Autoregressions:
    """Several autoregressions of unit variance, padded with zeros to one order."""

    reflections: np.ndarray  # (n, order + 1), from order 0

    def __post_init__(self) -> None:
        taps = np.zeros_like(self.reflections)
        taps[:, 0] = 1
        for m in range(1, taps.shape[1]):
            taps[:, : m + 1] += self.reflections[:, m, None] * taps[:, m::-1]
        self._log_shrink = np.log1p(-(self.reflections**2))
        # The filters whose errors have unit variance.
        self.taps = taps * np.exp(-self._log_shrink.sum(axis=1, keepdims=True) / 2)

    def models(self) -> list[Temporal]:
        """Give each as a covariance in time."""
        return [Temporal(np.trim_zeros(row[1:], "b")) for row in self.reflections]

    def log_dets(self, n_times: int) -> np.ndarray:
        """Get log det Σ = Σ_m (T - m) log(1 - k_m²) for a window."""
        return self._log_shrink @ (n_times - np.arange(self.taps.shape[1]))

    def level_weights(self, n_times: int) -> np.ndarray:
        """Get Σ⁻¹ 1, by which the level of a window is estimated."""
        padding = (0, 0), (0, n_times - self.taps.shape[1])
        sums = np.cumsum(np.pad(self.taps, padding), axis=1)
        return sums[:, -1:] * (sums + sums[:, ::-1] - sums[:, -1:])


def burg(
    products: LagProducts, n_series: np.ndarray, floor: float = FLOOR
) -> Autoregressions:
    """Run Burg's lattice, to the order that Akaike's criterion picks for each row.

    Stage m takes k = -a' J Φ a / a' Φ a, where Φ sums the forward and backward
    products of every m + 1 adjacent samples, and J reverses. Φ a is updated in
    place of Φ. White noise of ``floor`` times the variance is added first.
    """
    lags, edges, n_times = products.lags, products.edges, products.n_times
    n, size = lags.shape
    white = floor * lags[:, :1] / n_times
    taps, row, image, reflections = np.zeros((4, n, size))  # a, Φ[0], Φ a and k
    taps[:, 0] = 1
    row[:, :1] = image[:, :1] = 2 * (lags[:, :1] + n_times * white)
    for m in range(1, size):
        # A longer stretch fits one time less at each end.
        backward = np.ascontiguousarray(taps[:, m - 1 :: -1])
        lost = np.matvec(edges[:, :m, :m], backward) + 2 * white * backward
        image[:, :m] -= lost[:, ::-1]
        row[:, :m] -= edges[:, m - 1, m - 1 :: -1]
        row[:, :1] -= 2 * white
        row[:, m] = 2 * lags[:, m]
        image[:, m] = np.vecdot(row[:, 1 : m + 1], backward)
        a, b = taps[:, : m + 1], image[:, : m + 1]
        reflections[:, m] = -np.vecdot(a[:, ::-1], b) / np.vecdot(a, b)
        a += reflections[:, m, None] * a[:, ::-1]
        b += reflections[:, m, None] * b[:, ::-1]
    orders = np.arange(size)
    misfit = np.cumsum((n_times - orders) * np.log1p(-(reflections**2)), axis=1)
    best = np.argmin(n_series[:, None] * misfit + 2 * orders, axis=1)
    return Autoregressions(np.where(orders <= best[:, None], reflections, 0))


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
    products = products_for_fit(x, LagProducts.of_series(x), centered)
    pooled = products.combined(np.ones((1, len(x))))
    return burg(pooled, np.array([len(x) * x.shape[1]])).models()[0]


class Series:
    """Components, ready for their exact likelihood under any autoregressions."""

    def __init__(self, x: np.ndarray, centered: bool) -> None:
        self.x, self.centered = x, centered
        self.products = LagProducts.of_series(x)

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
