"""Trials from a continuous recording."""

from typing import Any

import mne
import numpy as np

from .._data.spans import split_raw
from .._utils.checks import check_number
from .._utils.limits import check_duration


def cut_epochs(
    raw: Any, events: np.ndarray, tmin: float, tmax: float, reject_by_annotation: bool
) -> mne.BaseEpochs:
    """Cut the trials that lie within one clean span of Raw, with no baseline."""
    if not isinstance(raw, mne.io.BaseRaw):
        raise ValueError("events go with Raw only: Epochs and Evoked have their own.")
    check_number("tmax", tmax, check_number("tmin", tmin), strict=True)
    ends = (
        events[:, :1]
        - raw.first_samp
        + np.round(np.array([tmin, tmax]) * raw.info["sfreq"])
    )
    usable = np.zeros(len(events), bool)
    for start, stop in split_raw(raw, reject_by_annotation)[0]:
        usable |= (ends[:, 0] >= start) & (ends[:, 1] < stop)
    if not usable.any():
        raise ValueError(
            f"None of the {len(events)} events has clean data from {tmin:g} to "
            f"{tmax:g} s around it. Event samples must include raw.first_samp."
        )
    each = 2 * 8.0 * usable.sum() * raw.info["nchan"]
    check_duration("tmax - tmin", int(np.ptp(ends[0])), raw.info["sfreq"], each)
    options = dict(baseline=None, proj=False, preload=True, event_repeated="drop")
    return mne.Epochs(
        raw,
        events[usable],
        None,
        tmin,
        tmax,
        reject_by_annotation=False,
        verbose="error",
        **options,
    )
