"""The posterior distribution of each onset, as a change point of the variance."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._cleaning import Rest

_RAMPS = (0.0, 0.005, 0.01, 0.02)  # s, in which a burst leaves the noise
_LEVELS = (2.0, 4.0, 8.0, 16.0, 32.0, 64.0)  # added variance, over the background
# Only the departure from rest matters, not how a strong burst grows on.
_MAX_POWER = 1.5 * _LEVELS[-1]
_SEARCH = 0.05  # s to either side of the first guess
# More than so many seconds before it, a sample counts as three deviations at most, so
# that the lone spike of a motor unit does not draw the onset across a silence.
_EARLY, _MAX_EARLY = 0.015, 9.0
_N_ITERATIONS, _PRIOR_COUNT = 20, 0.5  # for the shares of the ramps: Jeffreys' prior


def onset_posteriors(
    rest: Rest, bursts: np.ndarray, backgrounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Get the shifts of an onset, and their probabilities for each burst.

    From the onset the variance v rises from 1 in a step or a ramp, which gains
    sum(x² (1 - 1 / v) - log v) / 2 over rest. How often each length of ramp occurs
    is learned from all bursts together.
    """
    trace, reach = rest.trace, rest.trace.samples(_SEARCH)
    shifts = np.arange(-reach, reach + 1)
    age = np.arange(2 * reach + 1) + 0.5
    ramps = np.minimum(
        age / np.maximum(trace.sfreq * np.array(_RAMPS), 0.5)[:, None], 1
    )
    variances = 1 + np.multiply.outer(_LEVELS, ramps**2).reshape(-1, len(age)).T
    gains, costs = 1 - 1 / variances, np.cumsum(np.log(variances), axis=0)
    weight, spans = 0.5 / rest.redundancy, trace.span_of(bursts[:, 0])
    earliest = np.maximum(trace.edges[spans], np.r_[0, bursts[:-1, 1]])
    latest = np.minimum(trace.edges[spans + 1], bursts[:, 1])
    joint = np.empty((len(bursts), len(shifts), len(_RAMPS)))
    power = np.zeros(2 * len(shifts) - 1)
    windows = sliding_window_view(power, len(shifts))
    early = power[: reach - trace.samples(_EARLY)]
    for k, start in enumerate(bursts[:, 0]):
        first, last = max(start - reach, earliest[k]), min(start + reach + 1, latest[k])
        offset, power[:] = first - start + reach, 0
        power[offset : offset + last - first] = np.minimum(
            trace.data[first:last] ** 2 / backgrounds[k], _MAX_POWER
        )
        np.minimum(early, _MAX_EARLY, out=early)
        counts = last - start - shifts
        fit = weight * (windows @ gains - costs[counts - 1])
        fit[(counts <= 0) | (start + shifts < first)] = -np.inf
        fit = np.exp(fit - fit.max())
        joint[k] = fit.reshape(len(shifts), len(_LEVELS), -1).sum(axis=1)
    by_ramp, shares = joint.sum(axis=1), np.ones(len(_RAMPS))
    for _ in range(_N_ITERATIONS):
        counts = shares * np.sum(by_ramp / (by_ramp @ shares)[:, None], axis=0)
        shares = _PRIOR_COUNT + counts
    posteriors = joint @ shares
    return shifts, posteriors / posteriors.sum(axis=1, keepdims=True)


def midmean(shifts: np.ndarray, posteriors: np.ndarray) -> np.ndarray:
    """Average the middle third of each posterior, to the nearest sample.

    Like the median this ignores the tails, but it does not jump between two modes.
    """
    middle = np.clip(np.cumsum(posteriors, axis=1), 1 / 3, 2 / 3)
    return np.round(3 * np.diff(middle, prepend=1 / 3) @ shifts).astype(int)
