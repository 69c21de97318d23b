"""Reading from and writing to Evoked, Epochs and Raw, without changing them."""

from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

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


def with_currents(
    inst: Any, names: list[str], data: np.ndarray, kept: list[str]
) -> Any:
    """Make a copy with (n_trials, n_names, n_times) currents and the kept channels."""
    # MNE's functions pass over any type that is not of a sensor, so these are virtual
    # depth electrodes, whose unit tells that they hold currents.
    info = mne.create_info(names, inst.info["sfreq"], "seeg")
    for channel in info["chs"]:
        channel["unit"] = FIFF.FIFF_UNIT_AM
    result = inst.copy()
    carried = kept or [n for n in inst.ch_names if n not in names][:1]
    result.del_proj([k for k, p in enumerate(inst.info["projs"]) if not p["active"]])
    if isinstance(inst, mne.Evoked):
        new = mne.EvokedArray(data[0], info, inst.tmin)
    elif isinstance(inst, mne.io.BaseRaw):
        new = mne.io.RawArray(data[0], info, inst.first_samp)
        result.pick(carried).load_data()
    else:
        new = mne.EpochsArray(data, info, tmin=inst.tmin)
        result.load_data()
    result.pick(carried).add_channels([new], force_update_info=True)
    # add_channels leaves MNE's cached projector too small, and no public call drops it.
    result._projector = None
    return result.pick(names + kept)
