"""Refusing a fit whose responses are too long or too many."""

from typing import Any

import mne
import numpy as np

from .._utils.limits import check_size
from ._inputs.averages import MAX_DEVIATIONS
from ._inputs.band import MAX_RESOLUTION
from ._inputs.continuous import BLOCK
from ._inputs.evokeds import Evokeds

_MAX_CONDITIONS = 500  # beyond which each has too few trials for an average
_MAX_RAW_WINDOW = 60.0  # s, far beyond any evoked response


def check_fit_size(
    inst: Any,
    events: np.ndarray | None,
    lags: range,
    n_cosines: int,
    gain_shape: tuple[int, ...],
    with_prior: bool,
    n_regressors: int,
) -> None:
    """Check the conditions and the window, whose responses need so many cosines."""
    sfreq, is_raw = inst.info["sfreq"], isinstance(inst, mne.io.BaseRaw)
    events = inst.events if isinstance(inst, mne.BaseEpochs) else events
    rank, n_states = gain_shape
    n_events = 0 if events is None else len(events)
    count = int(not is_raw) if events is None else len(np.unique(events[:, 2]))
    count = len(inst.names) if isinstance(inst, Evokeds) else count + n_regressors

    def n_bytes(n_conditions: float, n_lags: float) -> float:
        # A response has a column over the states for each lag, and B several.
        total = (2 if with_prior else 4) * 8.0 * n_states * n_conditions * n_lags
        # The averages and the deviations, whole and in halves.
        total += (
            4 * 8.0 * rank * n_lags * (n_conditions + min(n_events, MAX_DEVIATIONS))
        )
        # The frame's atoms and the peaks that are scanned for, in time.
        total += 8.0 * 16 * min(n_lags, MAX_RESOLUTION) * n_lags * min(n_conditions, 1)
        if is_raw:
            # The Gram matrix that separates responses, and its sparse sums.
            total += 8 * (n_conditions * min(n_cosines, n_lags)) ** 2
            overlap = min(n_events * n_lags / inst.n_times, n_events) + 1
            total += 64 * min(n_events * overlap * n_lags, (n_conditions * n_lags) ** 2)
            total += 64 * min(n_regressors, n_conditions) * n_lags * (BLOCK + n_lags)
        return total

    check_size(
        "tmax",
        lags.stop - lags.start,
        lambda n_lags: n_bytes(min(count, 1), n_lags),
        most=round(_MAX_RAW_WINDOW * sfreq) + 1 if is_raw else None,
        seconds=lambda n_lags: (lags.start + n_lags - 1) / sfreq,
        remedy="Or raise tmin, or resample the data.",
    )
    check_size(
        "The number of conditions",
        count,
        lambda n_conditions: n_bytes(n_conditions, len(lags)),
        most=_MAX_CONDITIONS,
        remedy="Join event codes with mne.merge_events, or lower tmax.",
    )
