"""Choosing channels as MNE does, through its public API alone."""

from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from .._utils.checks import list_names

_TYPES = tuple(mne.io.get_channel_type_constants())


def _types_in(group: str) -> tuple[str, ...]:
    """Ask MNE for the channel types that a word such as "data" picks.

    Reference magnetometers are left out, as they are in MNE's ICA.
    """
    info = mne.create_info(len(_TYPES), 1.0, list(_TYPES), verbose=False)
    found = mne.channel_indices_by_type(info, group)
    return tuple(kind for kind in found if len(found[kind]) and kind != "ref_meg")


_GROUPS = {group: _types_in(group) for group in ("data", "meg", "fnirs", "eyetrack")}
DATA_TYPES = _GROUPS["data"]


def signal_types(info: mne.Info) -> list[str]:
    """List the channels' types, with "dipole" for any that holds a source's current."""
    pairs = zip(info["chs"], info.get_channel_types(), strict=True)
    return ["dipole" if c["unit"] == FIFF.FIFF_UNIT_AM else kind for c, kind in pairs]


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
        known = {"all", *_GROUPS, *_TYPES}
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
