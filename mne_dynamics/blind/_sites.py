"""Sites: single channels, or pairs of planar gradiometers as one signal."""

from typing import Any

import mne
import numpy as np

from .._shared.checks import check_finite, check_type
from .._shared.instances import loaded_epochs, projected_copy
from .._shared.picks import pick_names
from .._shared.series import Series, signal_names
from .._shared.whitening import channel_rows

Sites = dict[str, list[str]]


def _pair_up(info: mne.Info, names: list[str]) -> list[list[str]]:
    """Join the planar gradiometers that share a position."""
    rows = channel_rows(info["ch_names"], names)
    points = np.array([info["chs"][row]["loc"][:3] for row in rows])
    planar = (np.array(info.get_channel_types(rows)) == "grad") & points.any(axis=1)
    groups, taken = [], set()
    for k, name in enumerate(names):
        together = (
            planar & planar[k] & (np.linalg.norm(points - points[k], axis=1) < 0.002)
        )
        members = [names[j] for j in np.flatnonzero(together)]
        if name not in taken:
            groups.append(sorted(members) if len(members) == 2 else [name])
            taken.update(groups[-1])
    return groups


def find_sites(info: mne.Info, picks: Any) -> Sites:
    """Name each site, and list its one or two channels."""
    if isinstance(picks, list | tuple) and any(np.ndim(pick) for pick in picks):
        groups = [pick_names(info, pick) for pick in picks]
        if any(len(group) > 2 for group in groups):
            raise ValueError(f"A site is one channel or a pair, got {picks!r}.")
        pick_names(info, [name for group in groups for name in group])
    else:
        groups = _pair_up(info, signal_names(info, picks))
    return {"+".join(group): group for group in groups}


def site_weights(sites: Sites, names: list[str], covariance: np.ndarray) -> np.ndarray:
    """Weigh channels into each site's principal component, largest weight positive."""
    weights = np.zeros((len(sites), len(names)))
    for row, members in zip(weights, sites.values(), strict=True):
        rows = channel_rows(names, members)
        axis = np.linalg.eigh(covariance[np.ix_(rows, rows)])[1][:, -1]
        row[rows] = axis * np.sign(axis[abs(axis).argmax()])
    return weights


def as_sites(inst: Any, sites: Sites, names: list[str], matrix: np.ndarray) -> Any:
    """Copy data as (n_sites, n_channels) combinations, each at its site's position."""
    result = projected_copy(inst, names)
    data = matrix @ result.get_data()
    firsts = [members[0] for members in sites.values()]
    info = mne.create_info(
        list(sites), inst.info["sfreq"], result.get_channel_types(firsts)
    )
    for new, row in zip(info["chs"], channel_rows(names, firsts), strict=True):
        new["loc"] = result.info["chs"][row]["loc"].copy()
    info["dev_head_t"] = inst.info["dev_head_t"]
    info.set_meas_date(inst.info["meas_date"])
    band = {edge: float(inst.info[edge]) for edge in ("highpass", "lowpass")}
    info = mne.Info.from_json_dict(info.to_json_dict() | band)
    if isinstance(inst, mne.Evoked):
        return mne.EvokedArray(
            data, info, inst.times[0], inst.comment, inst.nave, verbose=False
        )
    if isinstance(inst, mne.BaseEpochs):
        options = dict(metadata=result.metadata, on_missing="ignore", verbose=False)
        return mne.EpochsArray(
            data, info, result.events, result.tmin, result.event_id, **options
        )
    raw, notes = (
        mne.io.RawArray(data, info, inst.first_samp, verbose=False),
        inst.annotations,
    )
    raw.annotations.append(notes.onset, notes.duration, notes.description)
    return raw


def combine_planar_pairs(inst: Any, *, picks: Any = "grad") -> Any:
    """Reduce each pair of planar gradiometers to its principal component.

    Unlike the usual root mean square, the result is linear and has a sign.

    Parameters
    ----------
    inst : mne.io.Raw | mne.Epochs | mne.Evoked
        The data. The components are found outside BAD spans.
    picks : str | list
        The channels. Two gradiometers at one position, or a tuple of two names
        within a list, are a pair. Other channels stay as they are.

    Returns
    -------
    combined : mne.io.Raw | mne.Epochs | mne.Evoked
        One channel for each pair, named ``"first+second"``. The channel that
        contributes more keeps its sign.
    """
    kinds = mne.io.BaseRaw, mne.BaseEpochs, mne.Evoked
    check_type("inst", inst, kinds, "Raw, Epochs or Evoked")
    sites = find_sites(inst.info, picks)
    names = [name for members in sites.values() for name in members]
    if isinstance(inst, mne.Evoked):
        data = projected_copy(inst, names).data
        check_finite(data, names)
        covariance = data @ data.T
    else:
        inst = inst if isinstance(inst, mne.io.BaseRaw) else loaded_epochs(inst)
        covariance = Series(inst, names).covariance
    return as_sites(inst, sites, names, site_weights(sites, names, covariance))
