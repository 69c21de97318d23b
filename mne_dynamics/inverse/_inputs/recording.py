"""Either kind of recording."""

import warnings
from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
from numpy.exceptions import ComplexWarning

from ..._data.instances import loaded_epochs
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
