"""The one reader of Evoked, Epochs and Raw."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np

from .._utils.checks import check_average, check_finite
from .instances import loaded_epochs
from .picks import signal_types
from .spans import Span, split_raw
from .whitening import channel_rows, check_live


class Segments:
    """Some channels of a recording, as unbroken segments that are read on demand.

    Raw is one trial, whose ``spans`` end at BAD annotations and at the joins of runs.
    Each epoch is a trial with one span, as is an average. Spans hold data indices.
    Data must be ``real``, unless that is False.
    """

    def __init__(
        self,
        inst: Any,
        names: Sequence[str],
        reject_by_annotation: bool = True,
        window: slice = slice(None),
        real: bool = True,
    ) -> None:
        check_average(inst)
        self._real = real
        self.inst = loaded_epochs(inst) if isinstance(inst, mne.BaseEpochs) else inst
        self.names, self.rows = list(names), channel_rows(inst.ch_names, names)
        self.types = np.take(signal_types(inst.info), self.rows).tolist()
        self.sfreq = float(inst.info["sfreq"])
        self.is_raw = isinstance(inst, mne.io.BaseRaw)
        self.n_segments = len(self.inst) if isinstance(inst, mne.BaseEpochs) else 1
        self.spread = np.zeros(len(names))  # the largest range read in each channel
        self.bad: list[Span] = []
        n_times = int(inst.n_times) if self.is_raw else len(inst.times)
        spans, self.runs = [(0, n_times)], [0]  # the first index of each run
        if self.is_raw:
            spans, self.bad = split_raw(inst, reject_by_annotation)
            self.runs = [0] + [a for a, _ in split_raw(inst, False)[0][1:]]
        first, last, _ = window.indices(n_times)
        spans = [(max(a, first), min(b, last)) for a, b in spans]
        self.spans = [(a, b) for a, b in spans if b > a]

    def run(self, index: int) -> int:
        """Find the run that holds a sample."""
        return int(np.searchsorted(self.runs, index, "right")) - 1

    def unchecked(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Copy samples, which may be missing, as (n_trials, n_channels, n_times)."""
        inst = self.inst
        if self.is_raw:
            data = inst.get_data(self.rows, start, stop, verbose=False)[None]
        elif isinstance(inst, mne.Evoked):
            data = inst.data[None, self.rows, start:stop]
        else:
            data = inst.get_data(copy=False, verbose=False)
            if data.shape[2] != len(inst.times):
                raise ValueError(
                    f"The data have {data.shape[2]} samples but {len(inst.times)} "
                    "times, since tmin lies half a sample off the grid. Make them with "
                    "a tmin that is a multiple of 1 / sfreq."
                )
            data = data[..., start:stop].take(self.rows, axis=1)
        if self._real and np.iscomplexobj(data):
            raise ValueError(
                "The data are complex, but must be real here. Pass the recording as it "
                "was before the Hilbert transform."
            )
        return data

    def get(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Do the same for samples that must be finite, in double precision."""
        data = self.unchecked(start, stop)
        check_finite(data, self.names)
        self.spread[:] = np.maximum(self.spread, np.ptp(data.real, 2).max(axis=0))
        return data.astype(np.result_type(data, float), copy=False)

    def check_live(self) -> None:
        """Refuse channels that were flat in all that has been read."""
        check_live(self.spread, self.names, self.inst.info)
