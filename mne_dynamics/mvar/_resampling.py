"""Bootstrap intervals and permutation tests, from the lagged sums of separate parts."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from .._ar.autoregression import Regression
from .._ar.lags import LagSums
from .._data.subspace import scales_by_type
from .._utils.parallel import run_jobs
from ._measures import measure, phased_measure
from ._noise import denoised
from ._parts import PartSums
from ._sample import Sample
from ._space import Space

BATCH = 25  # resamples in a job
N_PARTS = 200  # into which the bootstrap cuts the data, unless trials are more
_LEAST_PARTS = 10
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
    # The RMS that each channel's errors are given, and the groups scaled together.
    sizes: np.ndarray | None = None
    groups: tuple[str, ...] = ()

    def __call__(self, sums: LagSums, phased: bool = False) -> np.ndarray:
        """Fit, and compute the measure or the complex value behind it."""
        space = self.space
        process = plain = Regression(sums, len(space.unmixing), self.ridge).process()
        if self.noisy_order:
            process = denoised(process, space, sums.count, self.noisy_order)
        if self.sizes is not None:
            gains = self.sizes / channel_sizes(space, plain.cov, self.groups)
            space = space.rescaled(gains)
        function = phased_measure if phased else measure
        return function(
            self.method, process, space, self.freqs / self.sfreq, self.sfreq
        )


def channel_sizes(
    space: Space, power: np.ndarray, groups: tuple[str, ...]
) -> np.ndarray:
    """Get the RMS of each channel's group, from the covariance of the components."""
    return scales_by_type(np.sum(space.mixing @ power * space.mixing, axis=1), groups)


def bootstrap(refit: Refit, parts: PartSums, draws: np.ndarray) -> np.ndarray:
    """Get the complex values for each row of drawn parts."""
    return np.array([refit(parts.sums(drawn), phased=True) for drawn in draws])


def bootstrap_bands(
    sample: Sample,
    refit: Refit,
    level: float,
    n_resamples: int,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Bound a measure by resampling trials, or stretches of them."""
    order = sample.order
    parts = PartSums(sample.cut(max(sample.count // N_PARTS, 2 * order)).blocks, order)
    if (size := len(parts.counts)) < _LEAST_PARTS:
        raise ValueError(
            f"The data are too short for a bootstrap at order {order}: they make "
            f"{size} parts of the {_LEAST_PARTS} needed. Use more data."
        )
    draws = rng.integers(size, size=(n_resamples, size))
    jobs = [(refit, parts, draws[k : k + BATCH]) for k in range(0, n_resamples, BATCH)]
    value = refit(parts.sums(np.arange(size)), phased=True)
    deviations = np.concatenate(run_jobs(bootstrap, jobs, n_jobs, "Bootstrap")) - value
    # Few parts understate a variance, and leave it uncertain as in Student's t.
    tail = (1 + level) / 2
    deviations *= np.sqrt(size / (size - 1) / sample.share)
    deviations *= stats.t.ppf(tail, size - 1) / stats.norm.ppf(tail)
    return interval(refit.method, value, deviations, level)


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
    refits: list[Refit], parts: PartSums, n_first: int, orders: np.ndarray
) -> np.ndarray:
    """Subtract the measure of the other trials from that of each order's first."""
    return np.array(
        [
            refits[0](parts.sums(k[:n_first])) - refits[1](parts.sums(k[n_first:]))
            for k in orders
        ]
    )


def moments(
    refits: list[Refit], parts: PartSums, n_first: int, orders: np.ndarray
) -> np.ndarray:
    """Sum those differences, and their squared moduli."""
    values = differences(refits, parts, n_first, orders)
    return np.array([values.sum(axis=0), np.sum(abs(values) ** 2, axis=0)])


def largest_scores(
    refits: list[Refit],
    parts: PartSums,
    n_first: int,
    orders: np.ndarray,
    center: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """Get each order's largest standardised difference over links and frequencies."""
    scores = abs(differences(refits, parts, n_first, orders) - center) * weights
    return scores.max(axis=(1, 2, 3))
