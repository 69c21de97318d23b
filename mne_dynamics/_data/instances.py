"""Reading from and writing to Evoked, Epochs and Raw, without changing them."""

from typing import Any

import mne
import numpy as np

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
