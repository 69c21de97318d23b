"""The default detector: the likeliest sequence of rest and activity."""

from math import isqrt

import numpy as np

from .._cleaning import Rest
from .._trace import Detection, moving_mean, runs_by_span

_RATIO = 4.0  # the variance, over rest, that is looked for: twice the amplitude
EVEN = np.log(_RATIO) / (1 - 1 / _RATIO)  # the power that favours neither state
_SWITCH = 9.0  # nats that each start and end must earn, which noise does not in hours
_SPIKE = 0.005  # s, in which no spike, however large, earns more than part of a switch
_MAX_EARNED = 0.7 * _SWITCH
_SHOWN = 0.025  # s, over which the power is averaged for plots


def best_path(evidence: np.ndarray, switch: float) -> np.ndarray:
    """Choose the samples that maximise their evidence less a cost for each switch.

    This is Viterbi's algorithm, which for two states follows just their difference:
    lead[t] = evidence[t] + clip(lead[t - 1], -switch, switch). Any run of such steps
    is again a shift and a clip, so blocks of samples can advance together.
    """
    n_times, size = len(evidence), isqrt(len(evidence)) // 2 + 1
    steps = np.pad(evidence, (0, -n_times % size)).reshape(-1, size).T.copy()

    def advance(lead: np.ndarray, gains: np.ndarray) -> np.ndarray:
        return gains + np.minimum(np.maximum(lead, -switch), switch)

    bounds = np.array([[-switch], [switch]])
    for gains in steps:
        bounds = advance(bounds, gains)
    # Being active at either end costs half a switch.
    starts = [-switch / 2]
    for shift, low, high in zip(steps.sum(axis=0), *bounds, strict=True):
        starts.append(min(max(starts[-1] + shift, low), high))
    lead = np.array(starts[:-1])
    for gains in steps:
        gains[:] = lead = advance(lead, gains)
    lead = steps.T.ravel()[:n_times]
    lead[-1] -= switch / 2
    decided = np.flatnonzero(np.r_[abs(lead[:-1]) > switch, True])
    return np.repeat(lead[decided] > 0, np.diff(decided, prepend=-1))


def detect(rest: Rest) -> Detection:
    """Find the stretches in which the whitened variance is raised."""
    trace, width = rest.trace, rest.trace.samples(_SPIKE)
    weight = (1 - 1 / _RATIO) / (2 * rest.redundancy)

    def active(x: np.ndarray) -> np.ndarray:
        evidence = weight * (moving_mean(x**2, width) - EVEN)
        return best_path(np.minimum(evidence, _MAX_EARNED / width), _SWITCH)

    power = trace.map(lambda x: moving_mean(x**2, trace.samples(_SHOWN))).data
    bursts = runs_by_span(trace, trace.map(active).data)
    return Detection(bursts, power, np.full(len(power), EVEN))
