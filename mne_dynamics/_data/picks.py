"""Choosing channels as MNE does, through its public API alone."""

from typing import Any

import mne
import numpy as np

from .._utils.checks import list_names

DATA_TYPES = tuple("mag grad eeg csd seeg ecog dbs hbo hbr".split())
_GROUPS = dict(meg=("mag", "grad"), data=DATA_TYPES)


def pick_names(info: mne.Info, picks: Any) -> list[str]:
    """List the picked channels; None means the data channels.

    Types leave bad channels out. Names and indices are taken as given.
    """
    names, types = info["ch_names"], info.get_channel_types()
    if isinstance(picks, slice):
        picks = range(len(names))[picks]
    items = np.atleast_1d(["data"] if picks is None else picks).tolist()
    if all(type(item) is int for item in items):
        if not all(-len(names) <= item < len(names) for item in items):
            raise ValueError(f"picks must be below {len(names)}, got {picks!r}.")
        found = [names[item] for item in items]
    elif not all(isinstance(item, str) for item in items):
        raise TypeError(f"picks must be names, types or indices, got {picks!r}.")
    elif set(items) <= set(names):
        found = items
    else:
        known = {"all", *_GROUPS, *mne.io.get_channel_type_constants()}
        if unknown := [item for item in items if item not in known.union(names)]:
            raise ValueError(
                f"picks holds {list_names(unknown)}, which is neither a channel type "
                f"nor among the channels {list_names(names)}."
            )
        wanted = {kind for item in items for kind in _GROUPS.get(item, [item])}
        found = [
            name
            for name, kind in zip(names, types, strict=True)
            if name in items or (wanted & {kind, "all"} and name not in info["bads"])
        ]
    if not found:
        raise ValueError(
            f"picks={picks!r} matches no good channel. Name the channels in picks, "
            f"from {list_names(names)}, or set their types."
        )
    if len(set(found)) < len(found):
        raise ValueError(f"picks names a channel twice: {list_names(found)}.")
    return found
