"""Fitting and scoring many scalar autoregressions, from a few sums of products.

Series have shape (n_components, n_trials, n_times). Once their sums are taken, the
cost of a fit or of its exact likelihood does not depend on the amount of data.
"""

from dataclasses import dataclass

import numpy as np

from .lags import LagProducts
from .temporal import FLOOR, Temporal, step_up

MAX_ORDER = 64


@dataclass
class Autoregressions:
    """Several autoregressions of unit variance, padded with zeros to one order."""

    reflections: np.ndarray  # (n, order + 1), from order 0

    def __post_init__(self) -> None:
        *_, taps = step_up(self.reflections[:, 1:])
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
    The libraries' versions take one series at a time, and cannot pool trials.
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
