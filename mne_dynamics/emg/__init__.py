"""Movement onsets from the electromyogram."""

from ._detector import EMGOnsetDetector, find_emg_events, read_emg_detector
from ._ranking import rank_channels

__all__ = ["EMGOnsetDetector", "find_emg_events", "rank_channels", "read_emg_detector"]
