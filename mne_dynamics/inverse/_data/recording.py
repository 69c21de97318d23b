"""Either kind of recording."""

from collections.abc import Sequence
from typing import Any

import mne

from ..._data.whitening import Whitener
from .continuous import Continuous
from .trials import Trials
from .window import Timing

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
