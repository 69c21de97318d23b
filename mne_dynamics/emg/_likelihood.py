"""The default detector: the likeliest bursts, then a change point for each onset."""

from itertools import accumulate

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import softmax

from ._rest import Rest
from ._trace import Detection, frame_means, runs_by_span, trailing_mean

_RATIOS = (4.0, 16.0)  # the range of the variance, over rest, that is looked for
_SWITCH = 9.0  # nats that each start and each end of a burst must earn
_RAMPS = (0.0, 0.005, 0.01, 0.02)  # s
_LEVELS = (2.0, 4.0, 8.0, 16.0, 32.0, 64.0)  # added variance, over that of rest
_SEARCH = 0.05  # s to either side of the first guess


def best_path(evidence: np.ndarray, switch: float) -> np.ndarray:
    """Choose the frames that maximise their evidence less a cost for each switch.

    This is Viterbi's algorithm, which for two states follows just their difference.
    """

    def step(lead: float, gain: float) -> float:
        return gain + (switch if lead > switch else -switch if lead < -switch else lead)

    start = -switch / 2
    lead = np.fromiter(accumulate(evidence.tolist(), step, initial=start), float)[1:]
    lead[-1] += start
    decided = np.flatnonzero(np.r_[abs(lead[:-1]) > switch, True])
    return np.repeat(lead[decided] > 0, np.diff(decided, prepend=-1))


def detect(rest: Rest) -> Detection:
    """Find the stretches in which the whitened variance is raised."""
    trace, width = rest.trace, rest.trace.samples(0.005)
    weight = width / rest.redundancy() / 2
    power = trace.map(lambda x: trailing_mean(x**2, trace.samples(0.025))).data
    # Where bursts are strong, the stray firing of single units counts as rest.
    loud = power[power > _RATIOS[0]]
    ratio = np.clip(np.sqrt(np.quantile(loud, 0.75)) if len(loud) else 0, *_RATIOS)
    even = np.log(ratio) / (1 - 1 / ratio)

    def active(x: np.ndarray) -> np.ndarray:
        evidence = weight * (1 - 1 / ratio) * (frame_means(x**2, width) - even)
        # No single spike, however large, makes a burst.
        path = best_path(np.minimum(evidence, 0.7 * _SWITCH), _SWITCH)
        return np.repeat(path, width)[: len(x)]

    bursts = runs_by_span(trace, trace.map(active).data)
    return Detection(bursts, power, np.full(len(power), even))


def onset_posteriors(rest: Rest, bursts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Get the shifts of an onset, and their probabilities for each burst.

    From the onset the amplitude rises in a step or a ramp. How often each length
    of ramp occurs is learned from all bursts together.
    """
    trace, reach = rest.trace, rest.trace.samples(_SEARCH)
    shifts = np.arange(-reach, reach + 1)
    age = np.arange(2 * reach + 1) + 0.5
    ramps = np.minimum(
        age / np.maximum(trace.sfreq * np.array(_RAMPS), 0.5)[:, None], 1
    )
    variances = 1 + np.multiply.outer(_LEVELS, ramps**2).reshape(-1, len(age)).T
    gains, costs = 1 - 1 / variances, np.cumsum(np.log(variances), axis=0)
    weight, spans = 0.5 / rest.redundancy(), trace.span_of(bursts[:, 0])
    earliest = np.maximum(trace.edges[spans], np.r_[0, bursts[:-1, 1]])
    joint = np.empty((len(bursts), len(shifts), len(_RAMPS)))
    for k, (start, stop) in enumerate(bursts):
        # Only the departure from rest matters, not how a strong burst grows on.
        first, last = max(start - reach, earliest[k]), min(start + reach + 1, stop)
        power = np.zeros(2 * len(shifts) - 1)
        offset = first - start + reach
        power[offset : offset + last - first] = trace.data[first:last] ** 2
        power = np.minimum(power, 1.5 * _LEVELS[-1])
        counts = last - start - shifts
        allowed = (counts > 0) & (start + shifts >= first)
        fit = sliding_window_view(power, len(shifts)) @ gains - costs[counts - 1]
        fit = softmax(np.where(allowed[:, None], weight * fit, -np.inf))
        joint[k] = fit.reshape(len(shifts), len(_LEVELS), -1).sum(axis=1)
    by_ramp, shares = joint.sum(axis=1), np.ones(len(_RAMPS))
    for _ in range(20):
        shares = 0.5 + shares * np.sum(by_ramp / (by_ramp @ shares)[:, None], axis=0)
    posteriors = joint @ shares
    return shifts, posteriors / posteriors.sum(axis=1, keepdims=True)
