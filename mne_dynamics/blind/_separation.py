"""From a recording to the signals of its sites, cleaned of what ignores a stimulus."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from .._ar.lags import lag_products
from .._data.picks import pick_names
from .._data.series import Series, are_joined_trials
from .._utils.checks import check_type
from .._utils.log import warn
from ._periodic import NOTHING_LOCKED, find_locked, subtract_locked
from ._sites import Sites, site_weights
from ._sobi import SOBI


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
