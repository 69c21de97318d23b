"""Sites: single channels, or pairs of planar gradiometers as one signal."""

from typing import Any

import mne
import numpy as np

from .._data.instances import projected_copy
from .._data.picks import pick_names
from .._data.segments import Segments
from .._data.series import Series, signal_names
from .._data.whitening import channel_rows
from .._utils.checks import check_recording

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
    # Changing a copy keeps all that MNE knows of the times, trials and recording.
    result.pick(channel_rows(names, [members[0] for members in sites.values()]))
    result.apply_function(lambda _: data, "all", channel_wise=False, verbose=False)
    # Projectors and compensators describe the sensors, not their combinations.
    result.info = mne.Info(dict(result.info) | dict(projs=[], comps=[], bads=[]))
    result.rename_channels(dict(zip(result.ch_names, sites, strict=True)))
    if isinstance(inst, mne.io.BaseRaw):
        # Picking has dropped the annotations of other channels, BAD ones too.
        old, new = inst.annotations, result.annotations
        new.delete(np.arange(len(new)))
        marked = [
            [site for site, members in sites.items() if set(members) & set(channels)]
            for channels in old.ch_names
        ]
        new.append(old.onset, old.duration, old.description, marked, extras=old.extras)
    return result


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

    Examples
    --------
    >>> import mne
    >>> import numpy as np
    >>> import mne_dynamics as md
    >>> info = md.simulation.make_info()
    >>> noise = 1e-12 * np.random.default_rng(0).normal(size=(306, 100))
    >>> raw = mne.io.RawArray(noise, info, verbose=False)
    >>> len(md.combine_planar_pairs(raw).ch_names)
    102
    """
    check_recording(inst)
    sites = find_sites(inst.info, picks)
    names = [name for members in sites.values() for name in members]
    if isinstance(inst, mne.Evoked):
        data = Segments(projected_copy(inst, names), names).get()[0]
        covariance = data @ data.T
    else:
        series = Series(inst, names)
        inst, covariance = series.inst, series.covariance
    return as_sites(inst, sites, names, site_weights(sites, names, covariance))
