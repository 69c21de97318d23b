"""One muscle's signal at a working rate, and bursts in it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter

from .._data.spans import runs

MIN_SFREQ = 100.0  # Hz; at less, little is left above the high-pass
TINY = 1e-12  # keeps a ratio finite, in the unit of a trace, whose mean magnitude is 1
WEAKEST = 5.0  # dB over the noise floor, below which nearly all rest lies
ENOUGH = 30_000  # samples, which fix a statistic to within 1%
BATCH = 150_000  # values of a temporary array, so that memory stays small
MAX_ESTIMATES = 10_000  # of a slow quantity, beyond which windows overlap by only half
NEGLIGIBLE = 0.01  # of a signal's usual change, which noise exceeds


def empty() -> Any:
    """Make a field of a dataclass whose array is empty by default."""
    return field(default_factory=lambda: np.empty(0, int))


class Columns:
    """A dataclass of columns, from which rows can be taken."""

    def __getitem__(self, rows: np.ndarray) -> Self:
        return type(self)(*(column[rows] for column in vars(self).values()))


@dataclass
class Trace:
    """The unbroken spans of a signal, laid end to end."""

    data: np.ndarray = empty()
    edges: np.ndarray = empty()  # (n_spans + 1,), where the spans meet in data
    origins: np.ndarray = empty()  # (n_spans,), the data index at which each starts
    decim: int = 1  # samples of the recording that were averaged into one
    sfreq: float = 1.0
    beats: np.ndarray = empty()  # of the heart
    # What follows is known only while bursts are sought.
    unit: np.ndarray = empty()  # of each span's data, in that of the recording
    ticks: np.ndarray = empty()  # each span's first sample, on the recording's clock
    resumes: np.ndarray = empty()  # whether each span follows a brief dropout
    envelope: bool = False  # with alternating signs, which make it a signal
    lift: float = 0.0  # what was added to an envelope
    band: float = np.inf  # Hz, above which the signal is empty
    period: int = 0  # samples, of an artefact that was subtracted
    notches: list[float] = field(default_factory=list)  # Hz, of earlier filters

    def samples(self, seconds: float) -> int:
        """Count the samples in a duration, at least one."""
        return max(round(seconds * self.sfreq), 1)

    def split(self, series: np.ndarray | None = None) -> list[np.ndarray]:
        """Cut the data, or a series on the same samples, into the spans."""
        return np.split(self.data if series is None else series, self.edges[1:-1])

    def by_sample(self, values: np.ndarray) -> np.ndarray:
        """Give each sample the value of its span."""
        return np.repeat(values, np.diff(self.edges))

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Trace":
        """Transform each span alone."""
        return replace(self, data=joined([function(x) for x in self.split()]))

    def slower(self, factor: int, skips: np.ndarray | None = None) -> "Trace":
        """Average so many samples into one, by default in step with the clock."""
        if factor == 1:
            return self
        skips = -self.ticks % factor if skips is None else skips
        weights = np.full(factor, 1 / factor, self.data.dtype)
        parts = [
            blocks(x[k:], factor) @ weights
            for x, k in zip(self.split(), skips, strict=True)
        ]
        shift = skips * self.decim + (self.decim * factor) // 2 - self.decim // 2
        return replace(
            self,
            data=joined(parts),
            edges=np.cumsum([0, *map(len, parts)]),
            origins=self.origins + shift,
            ticks=(self.ticks + skips) // factor,
            decim=self.decim * factor,
            sfreq=self.sfreq / factor,
        )

    def span_of(self, index: np.ndarray) -> np.ndarray:
        """Find the span of each sample."""
        return np.searchsorted(self.edges, index, "right") - 1

    def in_recording(self, index: np.ndarray) -> np.ndarray:
        """Convert sample numbers to data indices of the recording."""
        span = self.span_of(index)
        return self.origins[span] + (index - self.edges[span]) * self.decim

    def from_recording(self, index: np.ndarray) -> np.ndarray:
        """Find the first sample at or after each data index of the recording."""
        span = np.maximum(np.searchsorted(self.origins, index, "right") - 1, 0)
        inside = np.maximum(-((self.origins[span] - index) // self.decim), 0)
        return np.minimum(self.edges[span] + inside, self.edges[span + 1])


@dataclass
class Detection:
    """What a method finds in a trace."""

    bursts: np.ndarray  # (n_bursts, 2), first sample and the one after the last
    statistic: np.ndarray  # the power that was judged, over that of rest
    threshold: np.ndarray  # on the same samples
    # For the mixture: forward and backward; dynamic and diffusive; samples.
    components: np.ndarray = field(default_factory=lambda: np.empty((2, 2, 0)))


def joined(parts: list[np.ndarray]) -> np.ndarray:
    """Lay spans end to end, without a copy if there is just one."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts or [np.empty(0)])


def runs_by_span(trace: Trace, mask: np.ndarray) -> np.ndarray:
    """Find the true runs, which end where a span does."""
    parts = zip(trace.edges, trace.split(mask), strict=False)
    return np.concatenate([start + runs(part) for start, part in parts])


def trailing_mean(series: np.ndarray, width: int) -> np.ndarray:
    """Average the ``width`` samples up to each; the first window serves the start."""
    width = min(width, len(series))
    means = np.convolve(series, np.full(width, 1 / width), "valid")
    return np.pad(means, (width - 1, 0), "edge")


def moving_mean(series: np.ndarray, width: int) -> np.ndarray:
    """Average the ``width`` samples around each, of a series that is not negative."""
    # A running sum leaves rounding errors of either sign after a large value.
    return np.maximum(uniform_filter1d(series, width, mode="reflect"), 0)


def causal(b: ArrayLike, a: ArrayLike, x: np.ndarray) -> np.ndarray:
    """Filter forward in time, in the precision of the data."""
    return lfilter(np.asarray(b, x.dtype), np.asarray(a, x.dtype), x)


def blocks(series: np.ndarray, width: int) -> np.ndarray:
    """Cut a series into whole blocks, shape (n_blocks, width)."""
    return series[: len(series) // width * width].reshape(-1, width)


def batches(n_rows: int, size: int) -> list[slice]:
    """Group rows that each need so many temporary values."""
    step = BATCH // size + 1
    return [slice(first, first + step) for first in range(0, n_rows, step)]


def median(rows: np.ndarray) -> np.ndarray:
    """Give the median over the rows, in a quarter of the time of ``np.median``."""
    ordered, middle = np.sort(rows, axis=0), len(rows) // 2
    return (ordered[middle] + ordered[-1 - middle]) / 2


def thinned(series: np.ndarray) -> np.ndarray:
    """Take enough evenly spaced values for a statistic."""
    return series[:: len(series) // ENOUGH + 1]


def decibels(power: np.ndarray | float) -> np.ndarray:
    """Convert a ratio of powers, which may be zero."""
    return 10 * np.log10(power + TINY)
