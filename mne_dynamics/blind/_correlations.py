"""The correlations of the sites' signals, in parts that a bootstrap can resample."""

from dataclasses import dataclass, replace

import numpy as np

from .._ar.autoregression import Regression
from .._ar.lags import LagSums, lag_sums
from .._ar.sensor_noise import Whittle
from .._data.spans import chunk_spans
from ._realization import Hankel

_N_PARTS = 40
MAX_SIZE = 200  # of the Hankel matrix


@dataclass
class Correlations:
    """Sums of products of (y[t], ..., y[t-2h]) over separate parts of the data."""

    grams: np.ndarray  # (n_parts, size, size)
    counts: np.ndarray  # (n_parts,)
    n: int
    truncated: bool  # whether the signals remember more than the horizon holds

    @property
    def horizon(self) -> int:
        """Count the samples of past, and of future."""
        return self.grams.shape[1] // self.n // 2

    @property
    def count(self) -> int:
        """Count the samples."""
        return int(self.counts.sum())

    def resampled(self, weights: np.ndarray) -> "Correlations":
        """Count each part so many times."""
        gram = np.tensordot(weights[None], self.grams, 1)
        return replace(self, grams=gram, counts=weights[None] @ self.counts)

    def hankel(self) -> Hankel:
        """Decompose the correlations between past and future."""
        return Hankel(self.grams.sum(axis=0) / self.count, self.n)

    def likelihood(self) -> Whittle:
        """Get Whittle's likelihood, from a long autoregression."""
        gram = self.grams.sum(axis=0)
        long = Regression(LagSums(gram, np.zeros(len(gram)), self.count), self.n, 0)
        return Whittle(long.process(), self.count)


def _count(segments: list[np.ndarray], lag: int) -> int:
    return sum(max(len(x) - lag, 0) * x.shape[1] for x in segments)


def correlate(segments: list[np.ndarray], least_order: int) -> Correlations:
    """Correlate standardised (n_times, n_trials, n) segments, as far as they remember.

    The horizon is half as long again as the best autoregression.
    """
    n, total = segments[0].shape[2], _count(segments, 0)
    least = max(-(-least_order // n), 2)
    possible = [
        horizon
        for horizon in range(least, max(MAX_SIZE // n, least) + 1)
        if _count(segments, 2 * horizon)
        >= max(20 * n * horizon, total / 3 * (horizon > least))
    ]
    if not possible:
        raise ValueError(
            f"The data are too short: {n} sites at this order need {20 * n * least} "
            f"samples in spans longer than {2 * least}. Use more data, fewer sites or "
            "a lower order."
        )
    longest = possible[-1]
    sums = lag_sums([x for x in segments if len(x) > longest], longest)
    memory = Regression(sums, n, 0).criteria()["aic"].argmin()
    lag = 2 * int(np.clip(max(1.5 * memory, 20 / n), least, longest))

    size, blocks = max(_count(segments, lag) // _N_PARTS, 1), []
    for x in segments:
        for a, b in chunk_spans([(lag, len(x))], size):
            blocks += [x[a - lag : b, [trial]] for trial in range(x.shape[1])]
    ends = np.cumsum([len(block) - lag for block in blocks])
    labels = np.minimum((ends - 1) // size, _N_PARTS - 1)
    parts = [
        lag_sums([blocks[k] for k in np.flatnonzero(labels == label)], lag)
        for label in np.unique(labels)
    ]
    grams, counts = map(np.array, zip(*((p.gram, p.count) for p in parts), strict=True))
    return Correlations(grams, counts, n, bool(1.5 * memory > longest))
