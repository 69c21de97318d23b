"""The window in which a stimulus has an effect, and how finely the data resolve it.

The edges of the data's band are in cycles a sample.
"""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from ..._data import band
from ..._data.band import NYQUIST
from ..._data.noise_level import MIN_BASELINE

_RAW_TMAX = 0.5  # s, which holds the common evoked responses
_MIN_QUIET_SHARE = 0.05  # of the data, which a zero level needs

# Beyond an edge, whitened data are far below the noise, whose variance is 1. So the
# flank of a very strong, slow response does not pass for one.
_QUIET = 0.03
# A response has at most this many independent time points, which bounds the cost.
MAX_RESOLUTION = 512
WELCH_WINDOW = 2.0  # s, which resolves a spectrum to half a hertz


@dataclass(frozen=True, kw_only=True)
class Timing:
    """How a model meets the samples of a recording."""

    sfreq: float
    decim: int  # the model steps through the multiples of this sample
    lags: np.ndarray  # the samples after a stimulus on which it acts
    onset: int  # where the baseline ends, and the lags of B begin
    center: bool  # whether Raw loses its level outside the responses
    center_trials: bool = False  # and trials too, as in format versions 1 and 2


def response_lags(inst: Any, tmin: float | None, tmax: float | None) -> range:
    """List the lags of B, which by default start where the baseline ends."""
    sfreq = inst.info["sfreq"]
    if isinstance(inst, mne.io.BaseRaw):
        first = round((tmin or 0) * sfreq)
        last = round((_RAW_TMAX if tmax is None else tmax) * sfreq)
    else:
        first, last = samples_of(inst)[[0, -1]]
        if tmin is None:
            tmin = min(inst.baseline[1], 0) if inst.baseline else 0
            tmin = tmin if round(tmin * sfreq) < last else first / sfreq
        first = max(first, round(tmin * sfreq))
        last = last if tmax is None else min(last, round(tmax * sfreq))
    if last <= first:
        raise ValueError(
            f"tmin={tmin} and tmax={tmax} leave fewer than two samples for the "
            "response. Choose a longer window within the data."
        )
    return range(first, last + 1)


def samples_of(inst: Any) -> np.ndarray:
    """Count the samples of an Evoked or Epochs from the stimulus."""
    return round(inst.times[0] * inst.info["sfreq"]) + np.arange(len(inst.times))


def is_enough(n_quiet: int, total: int) -> bool:
    """Tell whether the mean of the samples outside responses is a sound zero level."""
    return bool(n_quiet >= max(MIN_BASELINE, _MIN_QUIET_SHARE * total))


def find_edge(segments: np.ndarray) -> float:
    """Find where the spectrum of (n, n_times, n_components) whitened trials ends."""
    return band.find_edge(segments, _QUIET)


def resolution(n_lags: int, edge: float) -> int:
    """Count the cosines that a window needs, up to an edge."""
    return min(int(np.ceil(2 * n_lags * edge)) + 1, n_lags, MAX_RESOLUTION)


def redundancy(edge: float) -> int:
    """Count the samples that one can stand for, up to an edge."""
    # The edge is 25 dB down, and found to a bin, so a little may fold over.
    return int(1.1 * NYQUIST / edge)
