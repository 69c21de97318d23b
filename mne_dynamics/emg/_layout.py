"""Where the samples of a Raw or of Epochs lie in the recording."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np


@dataclass
class Layout:
    """Epochs laid end to end. A Raw is one epoch, and has no positions.

    A data index counts along them. The recording's clock counts seconds from its
    sample 0, as events and ``raw.annotations`` do.
    """

    sfreq: float
    n_times: int  # of each epoch
    tmin: float
    starts: np.ndarray  # (n_epochs,), the first sample of each on the recording's clock
    event_sfreq: float  # at which events count, which decimation does not change
    meas_date: datetime | None
    positions: np.ndarray | None = None  # (n_epochs,), in the user's Epochs
    selection: np.ndarray | None = None  # (n_epochs,), as in Epochs

    def epoch_of(self, limits: np.ndarray) -> np.ndarray:
        """Find the epoch of each burst."""
        return limits[:, 0] // self.n_times

    def elapsed(self, limits: np.ndarray) -> np.ndarray:
        """Convert bursts to seconds from the first sample of their epochs."""
        return (limits - self.n_times * self.epoch_of(limits)[:, None]) / self.sfreq

    def clock(self, limits: np.ndarray) -> np.ndarray:
        """Convert bursts to the recording's clock."""
        return self.starts[self.epoch_of(limits), None] + self.elapsed(limits)

    def samples(self, limits: np.ndarray) -> np.ndarray:
        """Convert bursts to the samples of events."""
        return np.round(self.clock(limits) * self.event_sfreq).astype(int)

    def locate(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Convert bursts from the clock, once for each epoch that holds the onset.

        Returns their limits, and the row of ``times`` that each came from.
        """
        limits, rows = [], []
        for epoch, start in enumerate(self.starts):
            index = np.round((times - start) * self.sfreq).astype(int)
            inside = np.flatnonzero((index[:, 0] >= 0) & (index[:, 0] < self.n_times))
            index[:, 1] = np.clip(index[:, 1], index[:, 0] + 1, self.n_times)
            limits.append(index[inside] + epoch * self.n_times)
            rows.append(inside)
        return np.concatenate(limits), np.concatenate(rows)

    @property
    def annotation_origin(self) -> float:
        """The time from which ``raw.set_annotations`` takes onsets to count."""
        undated_raw = self.meas_date is None and self.positions is None
        return float(self.starts[0]) if undated_raw else 0.0
