"""From Raw or Epochs to the trace of each muscle."""

from functools import reduce
from itertools import pairwise
from typing import Any

import mne
import numpy as np

from .._data.picks import pick_names
from .._data.segments import Segments
from .._utils.checks import check_not_flat
from ._bursts import Muscle
from ._cleaning.gaps import fill_lost_samples, make_trace
from ._layout import Layout
from ._trace import MIN_SFREQ, Trace

_MIN_SIGNAL = 0.5  # s, which can hold a burst and some rest
_MIN_OVERLAP = 20  # samples, which do not agree by chance


def name_channels(info: mne.Info, picks: Any) -> list[Muscle]:
    """Name and number each signal, with the one or two channels that make it."""
    mixed = isinstance(picks, list | tuple) and any(np.ndim(pick) for pick in picks)
    found: dict[str, list[str]] = {}
    for pick in picks if mixed else [picks]:
        names = pick_names(info, pick)
        if not (mixed and np.ndim(pick)):
            by_type = isinstance(picks, str | None)
            found |= {name: [name] for name in (sorted(names) if by_type else names)}
        elif len(names) == 2:
            found["-".join(names)] = names
        else:
            raise ValueError(f"A bipolar pair needs two channels, got {pick!r}.")
    return [Muscle(name, code, found[name]) for code, name in enumerate(found, 1)]


def _overlap_as_placed(data: np.ndarray, starts: np.ndarray) -> bool:
    """Tell whether epochs that start at these samples agree where they overlap.

    They must agree far better than a sample earlier or later. The events of an
    EpochsArray may just number the epochs, or be made up.
    """
    order, steps, votes = np.argsort(starts), np.diff(data), []
    for first, second in pairwise(order):
        offset = starts[second] - starts[first]
        lag = round(offset)
        # Decimated epochs that are out of step hold different samples.
        in_step = abs(offset - lag) <= 0.25 or offset < 2
        if in_step and (length := steps.shape[1] - lag - 2) >= _MIN_OVERLAP:
            shared = steps[second, 1 : 1 + length]
            early, exact, late = (
                np.var(steps[first, k : k + length] - shared)
                for k in range(lag, lag + 3)
            )
            votes.append(2 * exact <= min(early, late))
    return 2 * sum(votes) > len(votes) or not votes


class Reader:
    """The unbroken spans of a Raw, or the good epochs, one channel at a time.

    The channel ``probe`` shows whether the events of Epochs are places in a recording.
    """

    def __init__(self, inst: Any, reject_by_annotation: bool, probe: str) -> None:
        sfreq, date = inst.info["sfreq"], inst.info["meas_date"]
        if sfreq < MIN_SFREQ:
            raise ValueError(
                f"EMG needs at least {MIN_SFREQ:g} Hz, got {sfreq:g} Hz. Detect "
                "before resampling, and pass the events to raw.resample."
            )
        lazy = isinstance(inst, mne.BaseEpochs) and not inst.preload
        self._inst = good = inst.copy().load_data() if lazy else inst
        segments = Segments(good, [probe])
        self._reject = reject_by_annotation
        if segments.is_raw:
            starts = np.array([inst.first_samp / sfreq])
            self.layout = Layout(sfreq, int(inst.n_times), 0.0, starts, sfreq, date)
            return
        n_times, tmin = len(good.times), float(good.times[0])
        # MNE has no public name for the rate at which the events of Epochs count.
        event_sfreq = float(np.squeeze(getattr(good, "_raw_sfreq", sfreq)))
        starts = good.events[:, 0] / event_sfreq + tmin
        data = segments.unchecked()[:, 0]
        numbered = good.events[:, 0].max() < len(good.drop_log) and starts.min() < 0
        if numbered or not _overlap_as_placed(
            np.nan_to_num(data, posinf=0, neginf=0), starts * sfreq
        ):
            starts, event_sfreq = np.arange(len(good)) * n_times / sfreq, sfreq
        self.layout = Layout(sfreq, n_times, tmin, starts, event_sfreq, date)
        self.layout.selection = good.selection.copy()
        self.layout.positions = np.flatnonzero(np.isin(inst.selection, good.selection))

    def read(self, muscle: Muscle, rate: float, envelope: bool | None) -> Trace:
        """Get a channel or a bipolar pair, at a working rate of at least ``rate``."""
        segments = Segments(self._inst, muscle.channels, self._reject)
        name = muscle.name
        spans = []
        for start, stop in segments.spans:
            for k, part in enumerate(segments.get(start, stop)):
                x = [fill_lost_samples(row, segments.sfreq) for row in part]
                spans.append((start + k * self.layout.n_times, reduce(np.subtract, x)))
        if spans:
            segments.check_live()
            check_not_flat(np.array([max(np.ptp(x) for _, x in spans)]), [name])
            trace = make_trace(spans, self.layout, rate, envelope)
        if not spans or len(trace.data) < _MIN_SIGNAL * trace.sfreq:
            raise ValueError(
                f"{name!r} has less than {_MIN_SIGNAL} s of signal outside BAD spans "
                "and dropouts, in pieces of 0.1 s or more, which is too short to find "
                "its rest. Use a longer recording or longer epochs."
            )
        return trace
