"""From a recording to the signals of its sites, cleaned of what ignores a stimulus.

A site is a single channel, or a pair of planar gradiometers as one signal.
"""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from .._ar.lags import lag_products
from .._data.instances import projected_copy
from .._data.picks import pick_names
from .._data.segments import Segments
from .._data.series import Series, are_joined_trials, signal_names
from .._data.whitening import channel_rows
from .._utils.checks import check_recording, check_type
from .._utils.log import warn
from ._periodic import NOTHING_LOCKED, find_locked, subtract_locked
from ._sobi import SOBI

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


@dataclass
class Signals:
    """The sites' signals, and how they were made."""

    segments: list[np.ndarray]  # each (n_times, n_trials, n_sites)
    names: list[str]
    matrix: np.ndarray  # (n_sites, n_names)
    sobi: SOBI | None = None
    components: list[int] | None = None


def plain_signals(
    inst: Any, sites: Sites, reject: bool, subtract_evoked: bool
) -> Signals:
    """Take the sites as they were recorded, less any average of several trials."""
    if isinstance(inst, mne.BaseEpochs):
        repeated = np.unique(inst.events[:, 2], return_counts=True)[1].min() > 1
    else:
        repeated = are_joined_trials(inst)
    names = [name for members in sites.values() for name in members]
    series = Series(inst, names, reject, subtract_evoked and repeated)
    series.check_distinct()
    matrix = site_weights(sites, names, series.covariance)
    return Signals(series.segments(matrix), names, matrix)


def remixed_signals(
    raw: Any,
    sites: Sites,
    reject: bool,
    subtract_evoked: bool,
    freq: Any,
    events: Any,
    n_components: Any,
) -> Signals:
    """Separate all channels of the sites' types; remix what follows the stimulus."""
    check_type("With freq or events, inst", raw, mne.io.BaseRaw, "a Raw")
    own = [name for members in sites.values() for name in members]
    others = pick_names(raw.info, sorted(set(raw.get_channel_types(own))))
    sobi = SOBI().fit(raw, sorted({*own, *others}), reject_by_annotation=reject)
    unmixing, mixing = sobi._matrices()
    series = Series(raw, sobi.ch_names, reject, project=False)
    sources, trials, chosen, scores = find_locked(series, unmixing, freq, events)
    if not chosen:
        raise ValueError(NOTHING_LOCKED)
    count = len(sites) if n_components == "auto" else n_components
    if not len(sites) <= count <= len(scores):
        raise ValueError(
            f"{len(sites)} sites need at least as many components, and the data have "
            f"{len(scores)}. Change n_components or picks."
        )
    if n_components != "auto":
        chosen = np.argsort(-scores)[:n_components].tolist()
    if len(chosen) < len(sites):
        warn(
            f"Only {len(chosen)} component(s) follow the stimulus, for {len(sites)} "
            "sites. The most closely coupled are added, but may be noise: check "
            "sobi_ and components_."
        )
    while len(chosen) < len(sites):
        chosen.append(_most_coupled(sources, chosen, sobi.lags_ * series.sfreq))
    patterns = mixing[:, chosen]
    weights = site_weights(sites, sobi.ch_names, patterns @ patterns.T) @ patterns
    signals = weights @ sources[chosen]
    if subtract_evoked:
        signals = subtract_locked(signals, trials)
    parts = [signals[:, slice(*span)] for span in series.spans]
    segments = [part[:, np.isfinite(part[0])].T[:, None] for part in parts]
    return Signals(segments, sobi.ch_names, weights @ unmixing[chosen], sobi, chosen)


def _most_coupled(sources: np.ndarray, chosen: list[int], lags: np.ndarray) -> int:
    """Find the component whose changes are most related to those of the chosen.

    Coupled sources can respond so alike that one component holds all the response.
    """
    changes = np.nan_to_num(np.diff(sources))
    block = (changes / changes.std(axis=1, keepdims=True)).T[:, None]
    power = np.sum(
        lag_products(block, np.round(lags[:20]).astype(int).tolist()) ** 2, axis=0
    )
    coupling = (power + power.T)[chosen].sum(axis=0)
    coupling[chosen] = -1
    return int(coupling.argmax())
