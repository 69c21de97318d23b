"""The window in which a stimulus has an effect."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from ..._data.noise_level import MIN_BASELINE

_RAW_TMAX = 0.5  # s, which holds the common evoked responses
_MIN_QUIET_SHARE = 0.05  # of the data, which a zero level needs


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
