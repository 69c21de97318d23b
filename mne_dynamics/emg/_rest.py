"""Finding the rest between bursts, its level, and its colour."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, signal

from ._trace import Trace, frame_means

_FRAME = 0.05  # s
_SHORT = 41  # frames, in which a quarter must be rest for it to be seen directly
_ORDER = 12


@dataclass
class Rest:
    """A trace scaled to unit variance at rest."""

    trace: Trace
    mask: np.ndarray  # the samples that are surely rest
    scale: np.ndarray  # the standard deviation that was divided out, for each sample

    def redundancy(self) -> float:
        """Count the samples that tell as much of the variance as one white one."""
        x = np.where(self.mask, self.trace.data, 0)[:400_000]
        lags = range(1, self.trace.samples(0.02) + 1)
        return 1 + 2 * float(sum((x[k:] @ x[:-k] / (x @ x)) ** 2 for k in lags))


def _opening(level: np.ndarray, size: int) -> np.ndarray:
    """Cut off whatever is raised for fewer than ``size`` frames, even at an end."""
    size = min(size, len(level)) - 1 | 1
    lowest = ndimage.minimum_filter1d(level, size, mode="nearest")
    lowest[: size // 2] = lowest[len(level) - size // 2 :] = level.min()
    return ndimage.maximum_filter1d(lowest, size, mode="nearest")


def _bridge(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Spread the values of known frames, taking the higher side across a gap."""
    before = np.maximum(np.cumsum(known) - 1, 0)
    after = np.minimum(np.cumsum(known) - known, len(values) - 1)
    return np.maximum(values[before], values[after])


def _rough_floor(level: np.ndarray, longest: int) -> np.ndarray:
    """Follow the lower edge of levels in dB, but not up onto a hold.

    A hold is a plateau that jumps bound on both sides, and that ends in time. The
    noise floor changes gradually, or else for good.
    """
    short = ndimage.percentile_filter(level, 25, _SHORT, mode="reflect")
    # Between bursts that follow closely, rest is only a brief, deep dip.
    dips = ndimage.grey_opening(ndimage.median_filter(level, 3), _SHORT)
    short = np.where(dips < short - 5.5, dips + 1, short)
    long = np.minimum(_opening(short, longest), _opening(short, 4 * longest) + 15)
    steady = ndimage.morphological_gradient(short, 21, mode="nearest") < 3.5
    labels, count = ndimage.label(steady)
    grounded = np.bincount(labels, short < long + 2, count + 1) > 0
    grounded[0] = False
    known = grounded[labels] | (short < long + 2)
    return _bridge(short[known], known)


def _cardiac_scale(trace: Trace) -> np.ndarray:
    """Follow the noise that is left around each heartbeat, as beats differ."""
    variance = np.ones(len(trace.data))
    if len(trace.beats):
        half = trace.samples(0.4)
        rows = trace.beats[:, None] + np.arange(-half, half + 1)
        rows = np.clip(rows, 0, len(variance) - 1)
        power = trace.data[rows[:: -(-len(rows) // 500)]] ** 2
        power = ndimage.uniform_filter1d(power, max(trace.samples(0.01), 3), axis=1)
        around = np.median(power, axis=1)
        profile = np.quantile(power[around <= np.median(around)], 0.8, axis=0)
        profile /= np.quantile(profile, 0.3) + 1e-12 * profile.max()
        for lag in np.flatnonzero(profile > 2):
            variance[rows[:, lag]] = np.maximum(variance[rows[:, lag]], profile[lag])
    return np.sqrt(variance)


def find_rest(trace: Trace, max_duration: float) -> Rest:
    """Scale a trace by its changing noise floor."""
    width, n_times = trace.samples(_FRAME), len(trace.data)
    cardiac = _cardiac_scale(trace)
    power = frame_means((trace.data / cardiac) ** 2, width)
    level = 10 * np.log10(power + 1e-12 * power.mean())
    quiet = level < _rough_floor(level, max(round(max_duration / _FRAME), 1)) + 5
    if (inner := ndimage.binary_erosion(quiet, border_value=1)).mean() > 0.1:
        quiet = inner
    # The higher of the medians to either side keeps a step from passing for a burst.
    medians = ndimage.median_filter(level[quiet], 31, mode="reflect")
    medians = np.pad(medians, 15, "edge")
    floor = 10 ** (_bridge(np.maximum(medians[:-30], medians[30:]), quiet) / 10)
    floor *= max(np.mean(power[quiet] / floor[quiet]), 1e-3)
    scale = cardiac * np.repeat(np.sqrt(floor), width)[:n_times]
    scaled = replace(trace, data=trace.data / scale)
    return Rest(scaled, np.repeat(quiet, width)[:n_times], scale)


def whiten(trace: Trace, rest: Rest) -> Trace:
    """Take the errors of an autoregressive model of rest, which is causal.

    The ridge keeps empty bands, where a filter has left only ringing, from being
    raised. A narrow notch at the Nyquist frequency removes the ringing that
    resampling spreads before each burst.
    """
    order = min(_ORDER, trace.samples(0.02))
    rows = np.flatnonzero(rest.mask[order:]) + order
    rows = rows[:: max(len(rows) // 50_000, 1)]
    lagged = rest.trace.data[rows[:, None] - np.arange(order + 1)]
    gram = lagged.T @ lagged
    gram += 3e-3 * gram[0, 0] * np.eye(order + 1)
    taps = np.r_[1, -np.linalg.solve(gram[1:, 1:], gram[1:, 0])]

    def errors(x: np.ndarray) -> np.ndarray:
        white = np.pad(signal.lfilter(taps, 1, x)[order:], (order, 0), "symmetric")
        return signal.lfilter([1, 1], [1, 0.7], white)

    return trace.map(errors)
