"""Reading from and writing to Evoked, Epochs and Raw, without changing them."""

from typing import Any

import mne
import numpy as np

from .._utils.checks import check_number
from .._utils.limits import check_duration
from .spans import split_raw
from .whitening import channel_rows


def loaded_epochs(epochs: mne.BaseEpochs) -> mne.BaseEpochs:
    """Get epochs that can be read: reading drops rejected ones from the caller's."""
    epochs = epochs if epochs.preload else epochs.copy().drop_bad(verbose=False)
    if not len(epochs):
        raise ValueError("There are no epochs left: check epochs.drop_log.")
    return epochs


def projected_copy(inst: Any, names: list[str]) -> Any:
    """Copy some channels in the given order, with the projectors applied."""
    inst = inst.copy()
    with mne.use_log_level("error"):
        if not isinstance(inst, mne.Evoked):
            inst.load_data()
        if broken := [name for name in inst.info["bads"] if name not in names]:
            # A projector ignores bad channels, but would still spread their NaN.
            inst.drop_channels(broken)
        return inst.apply_proj().pick(channel_rows(inst.ch_names, names))


def with_data(inst: Any, names: list[str], data: np.ndarray) -> Any:
    """Make a copy that holds new data for some channels, in the order of inst."""
    result = projected_copy(inst, names)
    result.apply_function(lambda _: data, "all", channel_wise=False, verbose=False)
    kept = set(names)
    return result.reorder_channels([name for name in inst.ch_names if name in kept])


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
