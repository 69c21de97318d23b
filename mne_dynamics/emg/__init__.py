"""Movement onsets from the electromyogram.

Data flow from ``_reading`` through ``_cleaning``, one of the ``_detectors`` and
``_bursts`` into a ``_result``, which ``_corrections`` revises.
"""

from ._detector import EMGOnsetDetector, find_emg_events
from ._ranking import rank_channels
from ._record import read_emg_detector

__all__ = ["EMGOnsetDetector", "find_emg_events", "rank_channels", "read_emg_detector"]
