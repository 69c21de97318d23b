"""Bootstrap intervals and permutation tests, from the lagged sums of separate parts."""

from dataclasses import dataclass

import numpy as np

from .._ar.autoregression import Regression
from .._ar.lags import LagSums
from ._measures import measure, phased_measure
from ._noise import denoised
from ._parts import PartSums
from ._space import Space

_BOUNDED = ("coh", "imcoh", "pcoh", "pdc", "gpdc", "dtf")


@dataclass(frozen=True)
class Refit:
    """The way from lagged sums to a measure, as [frequency, target, source]."""

    space: Space
    ridge: float
    noisy_order: int | None  # of the signals, if the sensors add noise
    method: str
    freqs: np.ndarray  # Hz
    sfreq: float

    def __call__(self, sums: LagSums, phased: bool = False) -> np.ndarray:
        """Fit, and compute the measure or the complex value behind it."""
        process = Regression(sums, len(self.space.unmixing), self.ridge).process()
        if self.noisy_order:
            process = denoised(process, self.space, sums.count, self.noisy_order)
        function = phased_measure if phased else measure
        return function(
            self.method, process, self.space, self.freqs / self.sfreq, self.sfreq
        )


def bootstrap(refit: Refit, parts: PartSums, draws: np.ndarray) -> np.ndarray:
    """Get the complex values for each row of drawn parts."""
    return np.array([refit(parts.sums(drawn), phased=True) for drawn in draws])


def interval(
    method: str, value: np.ndarray, deviations: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Bound a measure, given its complex value and the bootstrap's deviations from it.

    A modulus is biased upwards, so percentiles would never reach an absent link's 0.
    Instead a true modulus r is accepted if the estimate is no further from it than
    |r + deviation| mostly is. At 0 that is a test of both parts of the complex value.
    """
    most = 1 if method in _BOUNDED else np.inf

    def quantile(distances: np.ndarray) -> np.ndarray:
        return np.quantile(abs(distances), level, axis=0, method="weibull")

    if method == "imcoh":
        radius = quantile(deviations.imag)
        return np.maximum(value.imag - radius, -1), np.minimum(value.imag + radius, 1)
    size, turned = abs(value), deviations * np.exp(-1j * np.angle(value))

    def reach(true: np.ndarray) -> np.ndarray:
        return quantile(abs(true + turned) - true)

    radius = reach(size)
    lower = np.maximum(size - reach(np.maximum(size - radius, 0)), 0)
    lower[size <= quantile(turned)] = 0
    upper = np.minimum(size + radius, most)
    return (lower**2, upper**2) if method == "gc" else (lower, upper)


def differences(
    refit: Refit, parts: PartSums, n_first: int, orders: np.ndarray
) -> np.ndarray:
    """Subtract the measure of the other trials from that of each order's first."""
    return np.array(
        [
            refit(parts.sums(k[:n_first])) - refit(parts.sums(k[n_first:]))
            for k in orders
        ]
    )


def moments(
    refit: Refit, parts: PartSums, n_first: int, orders: np.ndarray
) -> np.ndarray:
    """Sum those differences, and their squared moduli."""
    values = differences(refit, parts, n_first, orders)
    return np.array([values.sum(axis=0), np.sum(abs(values) ** 2, axis=0)])


def largest_scores(
    refit: Refit,
    parts: PartSums,
    n_first: int,
    orders: np.ndarray,
    center: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """Get each order's largest standardised difference over links and frequencies."""
    scores = abs(differences(refit, parts, n_first, orders) - center) * weights
    return scores.max(axis=(1, 2, 3))
