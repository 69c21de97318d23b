"""Scaling a trace by the level of rest, and whitening it by rest's colour."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import signal

from .._trace import Trace, decibels, frames, moving_mean
from .floor import WINDOW, find_floor
from .heart import cardiac_variance

# A level for every sample leaves no frames for cropping to shift. Long recordings can
# afford only so many levels, but have one at least every so many seconds.
_MAX_LEVELS, _MAX_HOP = 200_000, 0.01
_ORDER, _MEMORY = 12, 0.02  # lags and seconds, at most, of the model of rest
_RIDGE = 3e-3  # of the variance, so that no band is raised by more than 25 dB
_MAX_ROWS = 50_000  # of rest, which fix the model to within 1%
_NOTCH = [1, 1], [1, 0.7]  # a zero at the Nyquist frequency, narrowed by a pole


@dataclass
class Rest:
    """A trace scaled to unit variance at rest."""

    trace: Trace
    mask: np.ndarray  # the samples that are surely rest
    scale: np.ndarray  # the standard deviation that was divided out, for each sample
    redundancy: float  # the samples that tell as much of the variance as a white one


def find_rest(trace: Trace, max_duration: float) -> Rest:
    """Scale a trace by its changing noise floor."""
    hop = min(len(trace.data) // _MAX_LEVELS + 1, trace.samples(_MAX_HOP))
    rate, cardiac = trace.sfreq / hop, cardiac_variance(trace)
    power = frames(trace.data**2 / cardiac, hop).mean(axis=1)
    unit = np.median(power) or power.mean()
    power = moving_mean(power / unit, round(WINDOW * rate))
    floor, quiet = find_floor(decibels(power), rate, max_duration)
    floor = 10 ** (floor / 10)
    # From the median power to the mean, which an odd frame must not move.
    floor *= np.mean(np.clip(power[quiet] / floor[quiet], 0.1, 10))

    def by_sample(values: np.ndarray) -> np.ndarray:
        return np.pad(np.repeat(values, hop), (0, len(trace.data) % hop), "edge")

    scale, mask = np.sqrt(cardiac * by_sample(unit * floor)), by_sample(quiet)
    scaled = replace(trace, data=trace.data / scale)
    return Rest(scaled, mask, scale, _redundancy(scaled, mask))


def _redundancy(trace: Trace, mask: np.ndarray) -> float:
    """Get 1 + 2 * the sum of the squared autocorrelations of rest."""
    if trace.envelope:
        return 1.0
    x = trace.data[mask][: 8 * _MAX_ROWS]
    lags = range(1, trace.samples(_MEMORY) + 1)
    return 1 + 2 * float(sum((x[k:] @ x[:-k]) ** 2 for k in lags) / (x @ x) ** 2)


def whiten(trace: Trace, rest: Rest) -> Trace:
    """Take the errors of an autoregressive model of rest, which is causal.

    The ridge keeps empty bands, where a filter has left only ringing, from being
    raised. A narrow notch at the Nyquist frequency removes the ringing that
    resampling spreads before each burst.
    """
    if trace.envelope:
        return trace
    order = min(_ORDER, trace.samples(_MEMORY))
    usable = rest.mask.copy()
    usable[trace.edges[:-1, None] + np.arange(order)] = False
    rows = np.flatnonzero(usable)
    rows = rows[:: max(len(rows) // _MAX_ROWS, 1)]
    lagged = rest.trace.data[rows[:, None] - np.arange(order + 1)]
    gram = lagged.T @ lagged
    gram += _RIDGE * max(gram[0, 0], 1) * np.eye(order + 1)
    taps = np.r_[1, -np.linalg.solve(gram[1:, 1:], gram[1:, 0])]

    def errors(x: np.ndarray) -> np.ndarray:
        white = np.pad(signal.lfilter(taps, 1, x)[order:], (order, 0), "symmetric")
        return signal.lfilter(*_NOTCH, white)

    return trace.map(errors)
