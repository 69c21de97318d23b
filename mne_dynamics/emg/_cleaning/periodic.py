"""Finding an artefact with a fixed period, such as the gradients of an MR scanner."""

from dataclasses import replace

import numpy as np
from scipy import fft, signal

from .._trace import TINY, Trace, blocks, median, moving_mean
from .templates import HALF, MIN_COUNT, match, most_typical, outlasts, subtract, windows

_PERIODS = 0.035, 2.5  # s, from a slice to a volume; a faster artefact is a few lines
_N_BLOCKS = 8  # of three such volumes, in which a period is sought
# Standard errors of the autocorrelation after a quarter of a second or more, by when a
# motor unit has lost its phase.
_SIGNIFICANT = 6.0


def _normalized(x: np.ndarray, width: int) -> np.ndarray:
    """Divide by the moving root mean square, so that bursts count as little as rest."""
    return x / np.sqrt(moving_mean(x**2, width) + TINY)


def _find_period(trace: Trace) -> tuple[int, int]:
    """Find the samples after which a waveform may repeat, or else 0, and where."""
    shortest, longest = map(trace.samples, _PERIODS)
    x = blocks(trace.data, size := min(3 * longest, len(trace.data)))
    x = _normalized(x[:: (step := len(x) // _N_BLOCKS + 1)], longest // 5)
    # The autocorrelation's envelope shows a period that is no whole number of samples.
    length = fft.next_fast_len(size + longest, True)
    lagged = abs(fft.ifft(abs(fft.rfft(x, length)) ** 2, length))[:, : size // 3]
    early, late = np.split(lagged, [size // 30], axis=1)
    # By Bartlett's formula. The artefact may be in only some of the blocks.
    least = _SIGNIFICANT * np.sqrt(TINY + np.vecdot(early, early) / size)
    best = np.argmax(late.max(axis=1) / least)
    if (peak := late[best].max()) < least[best]:
        return 0, 0
    # The first peak is at lag 0. Those close to a higher one are its side lobes, and
    # those without prominence are noise on its flank.
    curve, height = np.r_[0, lagged[best]], max(least[best], peak / 2)
    lags = signal.find_peaks(curve, height, distance=shortest, prominence=height / 2)[0]
    return int(lags[1]) - 1 if len(lags) > 1 else 0, int(best) * step * size


def remove_periodic(trace: Trace) -> Trace:
    """Subtract each repetition of a periodic artefact, if there is one."""
    period, start = _find_period(trace)
    if not period:
        return trace
    half, apart = min(period // 2 + 1, trace.samples(HALF)), 2 * period / 3
    margins = trace.edges.repeat(period + half)  # of zeros, which keep spans apart
    data = np.insert(trace.data, margins, 0)
    # A heart has a period too, but keeps it less well. An excerpt shows that cheaply,
    # and holds to either side twice the repetitions that are needed.
    start += int(np.searchsorted(margins, start))
    reach = 4 * MIN_COUNT * trace.samples(max(_PERIODS))
    x = _normalized(excerpt := data[max(start - reach, 0) : start + reach], 3 * period)
    centers = signal.find_peaks(moving_mean(x**2, half), distance=apart)[0]
    template = most_typical(x, centers, half)
    for part in (excerpt, data):
        centers = match(x := _normalized(part, 3 * period), template, apart)[0]
        on_time = (np.diff(centers) + 1) % period <= 2
        if on_time.sum() < max(2 * MIN_COUNT, 0.75 * len(on_time)):
            return trace
        template = median(windows(x, half)[centers])
    if 2 * half < period and outlasts(template):
        return trace
    # Where a burst or a gap covers a repetition, its neighbour tells its time.
    for step in (period, -period):
        near = np.searchsorted(centers, centers[:, None] + step + [-apart, apart])
        centers = np.union1d(centers, centers[near[:, 0] == near[:, 1]] + step)
    data = subtract(data, centers.clip(0, len(data) - 1), np.ones(2 * half + 1))
    data = np.delete(data, margins + np.arange(len(margins)))
    return replace(trace, data=data, period=period)
