"""Opening either kind of recording, and refusing one too short or too large to fit."""

import warnings
from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
from numpy.exceptions import ComplexWarning

from ..._data.instances import loaded_epochs
from ..._data.whitening import Whitener
from ..._utils.limits import check_size
from .averages import MAX_DEVIATIONS
from .continuous import BLOCK, Continuous
from .timing import MAX_RESOLUTION, Timing
from .trials import Evokeds, Trials

Recording = Trials | Continuous
_MIN_STEPS = 8  # from which any dynamics can be learned


def open_recording(
    inst: Any,
    whitener: Whitener,
    timing: Timing,
    reject_by_annotation: bool = True,
    regressors: Sequence[str] = (),
) -> Recording:
    """Open averages, Epochs or Raw. Raw takes its events and regressors later."""
    if isinstance(inst, mne.io.BaseRaw):
        return Continuous(inst, whitener, timing, reject_by_annotation)
    return Trials(inst, whitener, timing, regressors)


def check_length(recording: Recording) -> None:
    """Refuse data that are too short for a fit."""
    if recording.n_usable < _MIN_STEPS:
        raise ValueError(
            f"The recording is too short: it has {recording.n_usable} usable samples "
            f"and dynamics need at least {_MIN_STEPS}. Crop or decimate less, or "
            "check the BAD annotations."
        )


def real_parts(inst: Any) -> list[Any]:
    """Give a recording, or else copies with its real and its imaginary part."""
    if isinstance(inst, mne.BaseEpochs):
        inst = loaded_epochs(inst)
    first = inst.get_data(picks=[0], tmax=inst.times[0] + 1 / inst.info["sfreq"])
    if not np.iscomplexobj(first):
        return [inst]
    parts = [inst.copy(), inst.copy()]
    for part, take in zip(parts, (np.real, np.imag), strict=True):
        if isinstance(part, mne.Evoked):
            part.data = take(part.data)
        else:
            with warnings.catch_warnings(action="ignore", category=ComplexWarning):
                data = take(part.load_data().get_data(picks="all"))
                part.apply_function(
                    lambda _, x=data: x, "all", float, channel_wise=False
                )
    return parts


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
