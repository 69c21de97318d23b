"""Refitting a measure to any choice of trials, and its bootstrap confidence band."""

from dataclasses import dataclass

import numpy as np

from .._ar.autoregression import Regression
from .._ar.lags import LagSums, TrialSums
from .._stats.resampling import Bootstrap
from .._stats.surrogates import LEAST_TRIALS
from ._measures import measure
from ._sample import Sample
from ._sensor_noise import likelihood
from ._space import Space

N_PARTS = 200  # into which the bootstrap cuts the data, unless trials are more
_MEMORY = 0.25  # s, for which the residuals of a rhythm like alpha stay correlated
_BOUNDED = ("coh", "imcoh", "pcoh", "pdc", "gpdc", "dtf")


@dataclass(frozen=True)
class Refit:
    """The way from lagged sums to a measure, as [frequency, target, source]."""

    space: Space
    ridge: float
    noisy_order: int  # of the signals if the sensors add noise, and else 0
    method: str
    freqs: np.ndarray  # Hz
    sfreq: float
    # The RMS that each channel's residuals are given, and the groups scaled together.
    sizes: np.ndarray | None = None
    groups: tuple[str, ...] = ()

    def __call__(self, sums: LagSums, phased: bool = False) -> np.ndarray:
        """Fit, and compute the measure or the complex value behind it."""
        space = self.space
        process = Regression(sums, len(space.unmixing), self.ridge).process()
        if self.sizes is not None:
            space = space.rescaled(self.sizes / space.sizes(process.cov, self.groups))
        if self.noisy_order:
            whittle = likelihood(sums, space.unit_mixing, self.ridge, sums.count)
            process = whittle.fit(self.noisy_order).process
            process = process.transformed(np.linalg.inv(space.unit_mixing))
        freqs = self.freqs / self.sfreq
        return measure(self.method, process, space, freqs, self.sfreq, phased)


def bootstrap_band(sample: Sample, refit: Refit, bootstrap: Bootstrap) -> np.ndarray:
    """Get a measure's lower and upper bound, by resampling trials or parts of them."""
    order, count = sample.order, sample.count()
    longest = count // (LEAST_TRIALS + len(sample.trials()))  # that leaves enough parts
    length = max(count // N_PARTS, 2 * order, min(int(_MEMORY * sample.sfreq), longest))
    parts = TrialSums(sample.cut(length).blocks, order)
    if (size := len(parts.counts)) < LEAST_TRIALS:
        raise ValueError(
            f"The data are too short for a bootstrap at order {order}: they make "
            f"{size} parts of the {LEAST_TRIALS} needed. Use more data."
        )

    def values(rows: np.ndarray) -> np.ndarray:
        return np.array([refit(parts.sums(row), phased=True) for row in rows])

    value, errors = bootstrap.errors(values, size)
    return _interval(refit.method, value, errors / sample.share**0.5, bootstrap.level)


def _interval(
    method: str, value: np.ndarray, errors: np.ndarray, level: float
) -> np.ndarray:
    """Bound a measure, given its complex value and draws of the error of that.

    A modulus is biased upwards, so percentiles would never reach an absent link's 0.
    Instead a true modulus r is accepted if the estimate is no further from it than
    |r + error| mostly is. At 0 that is a test of both parts of the complex value.
    """

    def quantile(distances: np.ndarray) -> np.ndarray:
        return np.quantile(abs(distances), level, axis=0, method="weibull")

    if method == "imcoh":
        radius = quantile(errors.imag)
        return np.clip([value.imag - radius, value.imag + radius], -1, 1)
    size, rotated = abs(value), errors * np.exp(-1j * np.angle(value))

    def reach(true: np.ndarray) -> np.ndarray:
        return quantile(abs(true + rotated) - true)

    radius = reach(size)
    lower = (size - reach(np.maximum(size - radius, 0))) * (size > quantile(errors))
    band = np.clip([lower, size + radius], 0, 1 if method in _BOUNDED else None)
    return band**2 if method == "gc" else band
