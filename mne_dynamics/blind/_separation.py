"""From a recording to the signals of its sites, cleaned of what ignores a stimulus."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._ar.lags import lag_products
from .._data.picks import pick_names
from .._data.series import Series
from .._utils.log import warn
from ._periodic import subtract_locked
from ._sites import Sites, site_weights
from ._sobi import SOBI, select_locked, stimulus_trials, whole_signals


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
    """Take the sites as they were recorded."""
    names = [name for members in sites.values() for name in members]
    series = Series(inst, names, reject, subtract_evoked)
    series.check_distinct()
    matrix = site_weights(sites, names, series.covariance)
    return Signals(series.segments(matrix), names, matrix)


def remixed_signals(
    raw: Any,
    sites: Sites,
    freq: Any,
    events: Any,
    n_components: int | None,
    reject: bool,
    subtract_evoked: bool,
) -> Signals:
    """Separate all channels of the sites' types; remix what follows the stimulus."""
    own = [name for members in sites.values() for name in members]
    others = pick_names(raw.info, sorted(set(raw.get_channel_types(own))))
    sobi = SOBI().fit(raw, sorted({*own, *others}), reject_by_annotation=reject)
    (unmixing, mixing), series = (
        sobi._matrices(),
        Series(raw, sobi.ch_names, reject, project=False),
    )
    sources = whole_signals(series, unmixing)
    trials = stimulus_trials(raw, sources, freq, events)
    chosen, scores = select_locked(sources, trials)
    if not chosen:
        raise ValueError(
            "No component follows the stimulus more than chance would. Check freq, use "
            "events if the stimuli are jittered, or give neither."
        )
    if not len(sites) <= (n_components or len(sites)) <= len(scores):
        raise ValueError(
            f"{len(sites)} sites need at least as many components, and the data have "
            f"{len(scores)}. Change n_components or picks."
        )
    if n_components is not None:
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
