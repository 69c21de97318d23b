"""Movement onsets from the electromyogram."""

from ._detector import EMGOnsetDetector, find_emg_events
from ._ranking import rank_channels
from ._record import read_emg_detector

__all__ = ["EMGOnsetDetector", "find_emg_events", "rank_channels", "read_emg_detector"]
